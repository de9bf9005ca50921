"""scikit-learn estimators, and anything else with `predict`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.utils.validation import check_is_fitted

from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError
from ghostspark.models import registry
from ghostspark.models.base import LeastSquaresFit, Model, Unfitted
from ghostspark.models.description import Description, Input
from ghostspark.models.library import Estimator
from ghostspark.models.outputs import as_matrix
from ghostspark.models.sklearn.describing import describe_pipeline
from ghostspark.models.sklearn.fitting import UnfittedEstimator, limit_jobs
from ghostspark.models.sklearn.pipelines import Trace, unwrap
from ghostspark.stats.effects import probabilities
from ghostspark.system import threads


class EstimatorModel(Model):
    native: Estimator

    def __init__(self, native: Estimator) -> None:
        super().__init__(native)
        _check_fitted(unwrap(native)[1])
        names = getattr(native, "feature_names_in_", None)
        self.inputs = None if names is None else [str(name) for name in names]
        self.width = getattr(native, "n_features_in_", None)
        # One that was fitted on an array warns about a frame.
        self._takes_array = names is None and self.width is not None
        self._threads_limited = False
        classes = getattr(native, "classes_", None)
        if isinstance(classes, list) and classes and np.ndim(classes[0]):
            raise GhostsparkError(
                "The model classifies several targets at once. Pass a function that returns the "
                "probabilities for one of them."
            )
        if classes is not None:
            self.classes = np.asarray(classes).tolist()
            self.numbers_its_classes = self.classes == list(range(len(self.classes)))
        if self.inputs:
            self._trace(self.inputs)

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        self._trace(inputs)
        if self.classes is not None and not hasattr(self.native, "predict_proba"):
            if self.response == "probability" or not self.has_margin:
                remedy = "Use response='margin'" if self.has_margin else "Calibrate it"
                raise GhostsparkError(f"{self.kind} gives no probabilities. {remedy}.")
            self.response = "margin"

    def _trace(self, inputs: list[str]) -> None:
        trace = Trace.through_model(self.native, len(inputs))
        self.categorical = {inputs[j] for j in trace.encoded}
        self.missing_markers = {inputs[j]: marker for j, marker in trace.missing_markers.items()}
        self.gap_values = {inputs[j]: value for j, value in trace.gap_values.items()}
        self.category_sets = {inputs[j]: categories for j, categories in trace.category_sets.items()}

    def _learn_outputs(self, frame: pd.DataFrame, targets: Sequence[str], target_is_text: bool) -> None:
        super()._learn_outputs(frame, targets, target_is_text)
        if self.response == "margin" and self.has_margin:
            self.margin_is_log_odds = hasattr(self.native, "predict_proba") and np.allclose(
                probabilities(self.predict(frame))[-1],
                as_matrix(self.native.predict_proba(self._argument(frame)), len(frame))[-1],
                atol=1e-5,
            )

    @property
    def has_margin(self) -> bool:
        return hasattr(self.native, "decision_function")

    def _call(self, frame: pd.DataFrame) -> object:
        if (cores := threads.task_cores()) and not self._threads_limited:
            # This is the worker's own copy, and n_jobs overrides the limits on thread pools.
            limit_jobs(self.native, cores)
            self._threads_limited = True
        if self.response == "margin" and self.has_margin:
            return self._margin(self._argument(frame))
        chances = self.classes is not None and hasattr(self.native, "predict_proba")
        return (self.native.predict_proba if chances else self.native.predict)(self._argument(frame))

    def _margin(self, x: pd.DataFrame | np.ndarray) -> object:
        return self.native.decision_function(x)

    def _argument(self, frame: pd.DataFrame) -> pd.DataFrame | np.ndarray:
        return frame.to_numpy() if self._takes_array and not self.category_sets else frame

    def describe(self, inputs: Sequence[Input]) -> Description:
        if registry.known_package(self.native) is None:
            return super().describe(inputs)
        return describe_pipeline(self.native, len(inputs), self.response == "margin")

    def unfitted(self) -> Unfitted:
        return UnfittedEstimator.of(self.native) if hasattr(self.native, "get_params") else super().unfitted()

    def as_least_squares(self) -> LeastSquaresFit | None:
        if type(self.native) is not LinearRegression or self.native.positive:
            return None
        return LeastSquaresFit(np.atleast_2d(self.native.coef_), bool(self.native.fit_intercept))


def _check_fitted(estimator: Estimator) -> None:
    # Other classes need not follow the convention that this check rests on.
    if registry.package_of(type(estimator)) in registry.PACKAGES:
        try:
            check_is_fitted(estimator)
        except NotFittedError:
            raise GhostsparkError(
                f"The model, {type(estimator).__name__}, is not fitted. "
                "Call its `fit` on the training data first."
            ) from None
