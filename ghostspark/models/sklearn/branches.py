"""Lets the branches of a pipeline skip the rows in which their columns are as they were."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import compose, impute, pipeline, preprocessing

from ghostspark.models import registry
from ghostspark.models.base import Memory
from ghostspark.models.library import Estimator
from ghostspark.models.sklearn.wrappers import is_pipeline

# Where scikit-learn's wrappers keep the fitted estimators that they call.
_INNER = (
    *("steps", "transformers_", "transformer_list", "calibrated_classifiers_"),
    *("best_estimator_", "estimator", "estimator_", "estimators_", "regressor_"),
)
# These cost no more than finding out whether they are needed.
_CHEAP = (
    impute.SimpleImputer,
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.RobustScaler,
    preprocessing.StandardScaler,
)


def with_remembered_branches(estimator: Estimator, memory: Memory) -> Estimator:
    """A copy that shares all that is fitted; the estimator itself if it has no branch."""
    if registry.package_of(type(estimator)) != "sklearn" and not is_pipeline(estimator):
        return estimator
    visit: Callable[[Estimator, Memory], Estimator] = with_remembered_branches
    if isinstance(estimator, compose.ColumnTransformer):
        visit = _branch
    elif isinstance(estimator, pipeline.FeatureUnion):
        visit = _after_its_selector
    held = {name: own for name in _INNER if (own := getattr(estimator, "__dict__", {}).get(name)) is not None}
    changed = {name: new for name, own in held.items() if (new := _each(own, visit, memory)) is not own}
    if changed and visit is not with_remembered_branches:
        changed["n_jobs"] = None  # Another process would forget.
    return _copy_with(estimator, **changed) if changed else estimator


def _each(held: Any, visit: Callable[[Estimator, Memory], Estimator], memory: Memory) -> Any:
    """`held` is an estimator, a tuple of a name and an estimator and perhaps more, or several of either."""
    if isinstance(held, tuple) and len(held) > 1 and isinstance(held[0], str):
        new = visit(held[1], memory)
        return held if new is held[1] else (held[0], new, *held[2:])
    if isinstance(held, list | tuple):
        found = [_each(one, visit, memory) for one in held]
        return held if all(new is old for new, old in zip(found, held)) else found
    return visit(held, memory)


def _branch(step: Estimator, memory: Memory) -> Estimator:
    if (nested := with_remembered_branches(step, memory)) is not step:
        return nested
    passes_on = type(step) is preprocessing.FunctionTransformer and step.func is None
    if passes_on or type(step) in _CHEAP or not (hasattr(step, "transform") and hasattr(step, "__dict__")):
        return step
    return _copy_with(step, transform=_Remembered(step.transform, memory))


def _after_its_selector(step: Estimator, memory: Memory) -> Estimator:
    """A union's branch is given every column, and its first step usually picks some."""
    if (nested := with_remembered_branches(step, memory)) is not step or not is_pipeline(step):
        return nested
    return _copy_with(step, steps=[step.steps[0], *_each(list(step.steps[1:]), _branch, memory)])


def _copy_with(estimator: Estimator, /, **changed: object) -> Estimator:
    # Not by `copy`, which would go through the class's way of pickling.
    copy = object.__new__(type(estimator))
    vars(copy).update(vars(estimator), **changed)
    return copy


class _Remembered:
    """A `transform`. It compares each row with its origin, so it needs no word of what was replaced."""

    def __init__(self, transform: Callable[..., Any], memory: Memory) -> None:
        self._transform, self._memory = transform, memory
        self._given: pd.DataFrame | None = None
        self._answer: Any = None

    def __call__(self, x: Any, **settings: object) -> Any:
        if settings or not isinstance(x, pd.DataFrame | pd.Series | np.ndarray) or x.ndim > 2:
            return self._transform(x, **settings)
        if (origin := self._memory.origin) is None:
            given, answer = pd.DataFrame(x).copy(), self._transform(x)
            if isinstance(answer, pd.DataFrame | np.ndarray) or sparse.issparse(answer):
                self._given, self._answer = given, deepcopy(answer)
            return answer
        # Whatever stands in the way, such as cells that cannot be compared, the step can still be run whole.
        with suppress(Exception):
            if len(changed := self._changed(x, origin)) < len(x):
                return self._mended(x, origin, changed)
        return self._transform(x)

    def _changed(self, x: Any, origin: np.ndarray) -> np.ndarray:
        if self._given is None or self._answer.shape[0] != len(self._given):
            return np.arange(len(x))
        now, then = (frame.reset_index(drop=True) for frame in (pd.DataFrame(x), self._given.take(origin)))
        same = (now == then).fillna(False) | (now.isna() & then.isna())
        return np.flatnonzero(~same.to_numpy(bool).all(axis=1))

    def _mended(self, x: Any, origin: np.ndarray, changed: np.ndarray) -> Any:
        parts, rows = [self._answer], origin.copy()
        if len(changed):
            parts.append(self._transform(x[changed] if isinstance(x, np.ndarray) else x.take(changed)))
            if _form(parts[1]) != _form(parts[0]) or parts[1].shape[0] != len(changed):
                return self._transform(x)
            rows[changed] = parts[0].shape[0] + np.arange(len(changed))
        if isinstance(self._answer, np.ndarray):
            return np.concatenate(parts)[rows]
        if isinstance(self._answer, pd.DataFrame):
            return pd.concat(parts).take(rows).set_axis(getattr(x, "index", pd.RangeIndex(len(x))))
        return sparse.vstack(parts, format="csr")[rows].asformat(self._answer.format)


def _form(answer: Any) -> tuple[object, ...]:
    dtypes = list(answer.dtypes.items()) if isinstance(answer, pd.DataFrame) else answer.dtype
    return type(answer), answer.shape[1:], dtypes
