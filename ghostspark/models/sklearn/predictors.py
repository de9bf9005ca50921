"""Extracts the trees, linear coefficients or network layers of scikit-learn's estimators, for shortcuts."""

from __future__ import annotations

import numpy as np
from sklearn import linear_model, svm
from sklearn.linear_model._base import LinearClassifierMixin, LinearModel
from sklearn.linear_model._glm import _GeneralizedLinearRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor

from ghostspark.models.description import Activation, Coefficients, FinalEstimator, Layers
from ghostspark.models.library import Estimator
from ghostspark.models.sklearn import trees

_LINEAR = (
    LinearModel,
    LinearClassifierMixin,
    _GeneralizedLinearRegressor,
    linear_model.SGDRegressor,
    svm.LinearSVR,
)


def describe_estimator(estimator: Estimator) -> FinalEstimator | None:
    """Return the fitted structure of `estimator` in library-neutral form, or None if its class has none."""
    if isinstance(estimator, trees.HISTOGRAM):
        return trees.describe_histogram(estimator)
    if isinstance(estimator, trees.BOOSTED):
        return trees.describe_boosted(estimator)
    if isinstance(estimator, trees.SINGLE + trees.AVERAGED):
        return trees.describe_averaged(estimator)
    if isinstance(estimator, MLPRegressor | MLPClassifier):
        return _layers(estimator)
    return _slopes(estimator) if isinstance(estimator, _LINEAR) else None


def _layers(network: Estimator) -> Layers:
    return Layers(
        weights=[np.ascontiguousarray(layer.T, float) for layer in network.coefs_],
        biases=[bias.astype(float) for bias in network.intercepts_],
        activations=[Activation(network.activation)] * (len(network.coefs_) - 1),
        single_precision=network.coefs_[0].dtype == np.float32,
    )


def _slopes(model: Estimator) -> Coefficients:
    coefficients = np.atleast_2d(model.coef_.toarray() if hasattr(model.coef_, "toarray") else model.coef_)
    intercept = np.broadcast_to(model.intercept_, len(coefficients))
    return Coefficients(coefficients.astype(float), intercept.astype(float), coefficients.dtype == np.float32)
