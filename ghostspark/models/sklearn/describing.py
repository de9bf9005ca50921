"""Describes an estimator and the steps before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ghostspark.models import registry
from ghostspark.models.description import Description, FrameSteps, NoShortcut, NoSteps, Steps, check_expansion
from ghostspark.models.library import Estimator
from ghostspark.models.sklearn.pipelines import MIXED, Columns, Trace, unwrap

_PREDICTING = ("predict", "predict_proba", "decision_function")


def describe_pipeline(model: Estimator, n_inputs: int, margin: bool) -> Description:
    """`model` may also be a bare estimator, of any library."""
    transformers, estimator = unwrap(model)
    library = registry.library_of(estimator)
    predictor = library.describe(estimator, margin)
    source = _sources_after(transformers, n_inputs)
    if getattr(estimator, "_preprocessor", None) is not None:
        # Histogram boosting encodes its categories itself, and puts them first.
        transformers = [*transformers, estimator._preprocessor]
        source = np.concatenate([source[estimator.is_categorical_], source[~estimator.is_categorical_]])
    steps: Steps = NoSteps(library.reads_category_codes)
    if transformers:
        steps = FrameSteps(_Transformers(transformers, library.sparse_zeros_are_missing), source)
    return Description(steps, predictor, _overridden(estimator))


@dataclass(frozen=True)
class _Transformers:
    steps: list[Estimator]
    zeros_are_missing: bool

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        features = frame if hasattr(self.steps[0], "feature_names_in_") else frame.to_numpy()
        for step in self.steps:
            features = step.transform(features)
        if sparse.issparse(features):
            entries = sparse.coo_matrix(features)
            dense = np.full(entries.shape[::-1], np.nan if self.zeros_are_missing else 0.0)
            dense[entries.col, entries.row] = entries.data
            return dense
        if isinstance(features, pd.DataFrame) and (features.dtypes == "category").any():
            raise NoShortcut("the pipeline hands pandas categories to its estimator")
        return np.ascontiguousarray(np.asarray(features, float).T)


def _sources_after(steps: list[Estimator], n_inputs: int) -> np.ndarray:
    trace = Trace()
    columns = trace.steps(steps, Columns.inputs(n_inputs))
    if columns is None or MIXED in columns.source:
        raise NoShortcut(f"the pipeline's {trace.mixing_steps[0]} does not act column by column")
    check_expansion(len(columns.source), n_inputs)
    return columns.source


def _overridden(estimator: Estimator) -> str | None:
    for cls in type(estimator).__mro__:
        if registry.package_of(cls) not in registry.PACKAGES:
            for name in _PREDICTING:
                if name in vars(cls):
                    return f"{cls.__name__}.{name} overrides the library's own"
    return None
