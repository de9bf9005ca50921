"""Fits clones of an estimator: for refits, and for ghosts from a regressor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ghostspark.errors import GhostsparkError
from ghostspark.models import registry
from ghostspark.models.library import Estimator
from ghostspark.models.sklearn.pipelines import unwrap
from ghostspark.system import threads


@dataclass(frozen=True)
class UnfittedEstimator:
    estimator: Estimator
    can_drop_columns: bool

    @classmethod
    def of(cls, fitted: Estimator) -> UnfittedEstimator:
        steps, last = unwrap(fitted)
        by_column = [name for library in registry.libraries() for name in library.by_column_parameters]
        can_drop_columns = (
            last is fitted
            and not steps
            and isinstance(getattr(last, "categorical_features", None), str | None)
            and not any(getattr(last, name, None) is not None for name in by_column)
            and not any("__" in key for key in fitted.get_params())
        )
        return cls(clone(fitted), can_drop_columns)

    def fit(self, x: pd.DataFrame, y: np.ndarray, weight: np.ndarray | None, seed: int) -> object:
        return fit_clone(self.estimator, x, y, weight, seed)


def fit_clone(
    estimator: Estimator, x: pd.DataFrame | np.ndarray, y: np.ndarray, weight: np.ndarray | None, seed: int
) -> Estimator:
    """A clone, fitted. Whatever in it is random and unseeded gets `seed`, so that a retry fits the same."""
    estimator = clone(estimator)
    unseeded = [
        key for key, value in estimator.get_params().items() if key.endswith("random_state") and value is None
    ]
    estimator.set_params(**dict.fromkeys(unseeded, seed % 2**31))
    if cores := threads.task_cores():
        limit_jobs(estimator, cores)
    return estimator.fit(x, y, **({} if weight is None else {weight_argument(estimator): weight}))


def weight_argument(estimator: Estimator) -> str:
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


def limit_jobs(estimator: Estimator, cores: int) -> None:
    for part in _parts(estimator):
        registry.library_of(part).limit_threads(part, cores)


def _parts(obj: object) -> Iterator[Estimator]:
    """An estimator and all those inside it."""
    if isinstance(obj, BaseEstimator):
        yield obj
        yield from _parts(list(vars(obj).values()))
    elif isinstance(obj, list | tuple):
        for item in obj:
            yield from _parts(item)
