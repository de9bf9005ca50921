"""scikit-learn estimators, and anything else with `predict`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Model, as_matrix
from ghostspark.models.pipelines import Trace, unwrap
from ghostspark.stats.effects import probabilities
from ghostspark.system import threads

LIBRARIES = ("sklearn", "lightgbm", "xgboost")


class EstimatorModel(Model):
    def __init__(self, native: Any) -> None:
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
        self.category_sets = {inputs[j]: categories for j, categories in trace.category_sets.items()}

    def learn_outputs(self, frame: pd.DataFrame, targets: Sequence[str], target_is_text: bool) -> None:
        super().learn_outputs(frame, targets, target_is_text)
        if self.response == "margin" and self.has_margin:
            self.margin_is_log_odds = hasattr(self.native, "predict_proba") and np.allclose(
                probabilities(self.predict(frame))[-1],
                as_matrix(self.native.predict_proba(self._argument(frame)), len(frame))[-1],
                atol=1e-5,
            )

    @property
    def has_margin(self) -> bool:
        return hasattr(self.native, "decision_function")

    def _call(self, frame: pd.DataFrame) -> Any:
        if (cores := threads.task_cores()) and not self._threads_limited:
            # This is the worker's own copy, and n_jobs overrides the limits on thread pools.
            limit_jobs(self.native, cores)
            self._threads_limited = True
        if self.response == "margin" and self.has_margin:
            return self._margin(self._argument(frame))
        chances = self.classes is not None and hasattr(self.native, "predict_proba")
        return (self.native.predict_proba if chances else self.native.predict)(self._argument(frame))

    def _margin(self, x: Any) -> Any:
        return self.native.decision_function(x)

    def _argument(self, frame: pd.DataFrame) -> Any:
        return frame.to_numpy() if self._takes_array and not self.category_sets else frame


def fit_clone(estimator: Any, x: Any, y: Any, weight: np.ndarray | None, seed: int) -> Any:
    """A clone, fitted. Whatever in it is random and unseeded gets `seed`, so that a retry fits the same."""
    estimator = clone(estimator)
    unseeded = [
        key for key, value in estimator.get_params().items() if key.endswith("random_state") and value is None
    ]
    estimator.set_params(**dict.fromkeys(unseeded, seed % 2**31))
    if cores := threads.task_cores():
        limit_jobs(estimator, cores)
    return estimator.fit(x, y, **({} if weight is None else {weight_argument(estimator): weight}))


def weight_argument(estimator: Any) -> str:
    if isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{weight_argument(estimator.steps[-1][1])}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if hasattr(estimator, "estimator"):
        return weight_argument(estimator.estimator)
    raise GhostsparkError(
        f"{type(estimator).__name__} cannot be fitted with weights. Use an estimator that takes "
        "sample_weight, or leave `weight` out."
    )


def limit_jobs(estimator: Any, cores: int) -> None:
    for part in _parts(estimator):
        if type(part).__module__.startswith("xgboost"):
            part.set_params(n_jobs=cores)
        elif hasattr(part, "n_jobs") and (
            part.n_jobs is not None or type(part).__module__.startswith("lightgbm")
        ):
            part.n_jobs = cores


def _parts(obj: Any) -> Iterator[Any]:
    """An estimator and all those inside it."""
    if isinstance(obj, BaseEstimator):
        yield obj
        yield from _parts(list(vars(obj).values()))
    elif isinstance(obj, list | tuple):
        for item in obj:
            yield from _parts(item)


def _check_fitted(estimator: Any) -> None:
    # Other classes need not follow the convention that this check rests on.
    if type(estimator).__module__.partition(".")[0] in LIBRARIES:
        try:
            check_is_fitted(estimator)
        except NotFittedError:
            raise GhostsparkError(
                f"The model, {type(estimator).__name__}, is not fitted. "
                "Call its `fit` on the training data first."
            ) from None
