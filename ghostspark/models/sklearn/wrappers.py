"""Looks inside pipelines, searches and other estimators that wrap one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import compose, pipeline

from ghostspark.models import registry
from ghostspark.models.library import Estimator

_NAMES = ("feature_names_in_", "feature_name_", "feature_names_")
# The wrappers whose prediction is that of the estimator inside them.
_TRANSPARENT = {"best_estimator_": "sklearn.model_selection", "estimator": "sklearn.frozen"}


def unwrap(model: Estimator) -> tuple[list[Estimator], Estimator]:
    """The transformers that come first, and the estimator that predicts."""
    for attribute, module in _TRANSPARENT.items():
        if type(model).__module__.startswith(module) and hasattr(model, attribute):
            return unwrap(getattr(model, attribute))
    if is_pipeline(model):
        steps, last = unwrap(model.steps[-1][1])
        return transformers_of(model.steps[:-1]) + steps, last
    return [], model


def classes_of(estimator: Estimator) -> Any:
    """Its `classes_`, or None. A wrapper for any task may raise when it was fitted to regress."""
    try:
        return estimator.classes_
    except (AttributeError, NotImplementedError):
        return None


def is_pipeline(model: Estimator) -> bool:
    """imbalanced-learn's predicts as scikit-learn's does. Any other subclass may not."""
    package = registry.package_of(type(model))
    return isinstance(model, pipeline.Pipeline) and package in ("sklearn", "imblearn")


def transformers_of(steps: Sequence[tuple[str, Estimator]]) -> list[Estimator]:
    # A sampler only acts in the fit.
    return [
        step for _, step in steps if step not in (None, "passthrough") and not hasattr(step, "fit_resample")
    ]


def transformed(steps: Sequence[Estimator], x: Any) -> Any:
    for step in steps:
        x = step.transform(x)
    return x


def all_features(model: Estimator, x: Any) -> Iterator[Any]:
    """What each of the estimators at the end of its steps is given."""
    steps, last = unwrap(model)
    x, members = transformed(steps, x), inner_models(last)
    if not members or getattr(last, "passthrough", False):
        yield x
    for member in members:
        yield from all_features(member, x.copy())


def reads_absent_as_missing(model: Estimator, sparse_row: Any) -> bool:
    """Whether a sparse row reaches, still sparse, an estimator that takes its absent cells for missing."""
    steps, last = unwrap(model)
    members = inner_models(last)
    if not (members or registry.library_of(last).sparse_zeros_are_missing):
        return False
    try:
        row = transformed(steps, sparse_row)
    except (TypeError, ValueError, AttributeError, LookupError):
        return False  # Its steps take no sparse rows.
    return sparse.issparse(row) and (not members or any(reads_absent_as_missing(m, row) for m in members))


def omissible(model: Estimator) -> set[str]:
    """The columns that a ColumnTransformer at the very front drops. It finds the others by name."""
    first: Estimator = next(iter(unwrap(model)[0]), None)
    if type(first) is not compose.ColumnTransformer or not hasattr(first, "feature_names_in_"):
        return set()
    used = (
        first._transformer_to_input_indices[name] for name, inner, _ in first.transformers_ if inner != "drop"
    )
    return set(np.delete(first.feature_names_in_, [j for positions in used for j in positions]).tolist())


def later_names(model: Estimator) -> list[str]:
    """Of the first step that kept any. LightGBM does not check them, and goes by position."""
    steps, last = unwrap(model)
    found = (getattr(one, name, None) for one in (*steps, last) for name in _NAMES)
    return next(([str(name) for name in names] for names in found if names is not None), [])


def overriding(estimator: Estimator) -> str | None:
    """The method by which a subclass predicts otherwise than the library."""
    for cls in type(estimator).__mro__:
        if registry.package_of(cls) not in registry.PACKAGES:
            for name in ("predict", "predict_proba", "decision_function"):
                if name in vars(cls):
                    return f"{cls.__name__}.{name}"
    return None


def is_plain(estimator: Estimator) -> bool:
    """Whether it is a library's own, with no pipeline or foreign estimator among its parameters."""
    if registry.known_package(estimator) is None or overriding(estimator) or is_pipeline(estimator):
        return False
    inner = (
        value for value in vars(estimator).values() if hasattr(value, "fit") and hasattr(value, "predict")
    )
    return all(map(is_plain, inner))


def inner_models(model: Estimator) -> list[Estimator]:
    """The fitted models inside a wrapper that hands each of them its input unchanged."""
    name = type(model).__name__
    if name == "CalibratedClassifierCV":
        return [calibrated.estimator for calibrated in model.calibrated_classifiers_]
    if name == "TransformedTargetRegressor":
        return [model.regressor_]
    if name.endswith("ThresholdClassifier") or name == "TunedThresholdClassifierCV":
        return [getattr(model, "estimator_", model.estimator)]
    several = name.startswith(("Voting", "Stacking", "MultiOutput", "OneVsRest"))
    return [inner for inner in getattr(model, "estimators_", ()) if hasattr(inner, "fit")] if several else []
