"""How XGBoost's models are called, and what they read."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from ghostspark.models.base import Categories
from ghostspark.models.boosters import BoostedModel, classes_for
from ghostspark.models.library import Estimator
from ghostspark.models.outputs import as_matrix
from ghostspark.models.sklearn.model import EstimatorModel
from ghostspark.stats.effects import probabilities
from ghostspark.system import threads

if TYPE_CHECKING:
    from xgboost import Booster, XGBModel

# These objectives predict a label or a score, not a probability.
_UNLINKED = ("multi:softmax", "binary:logitraw", "binary:hinge")


def booster_of(model: Estimator) -> Booster:
    return model.get_booster() if hasattr(model, "fit") else model


def recorded_categories(booster: Booster) -> dict[int, Categories]:
    positions = [j for j, kind in enumerate(booster.feature_types or ()) if kind == "c"]
    recorded = []
    if positions and hasattr(booster, "get_categories"):
        recorded = booster.get_categories(export_to_arrow=True).to_arrow() or []
    return {j: _intact(recorded[j][1]) if recorded else None for j in positions}


def _intact(categories: pa.Array | None) -> Categories:
    """XGBoost cuts its stored categories in the wrong places when one of them is not ASCII."""
    try:
        values = categories.to_pylist() if categories else None
    except UnicodeDecodeError:
        return None
    return values if values and all(str(value).isascii() for value in values) else None


class _XGBoostModel(BoostedModel):
    def _read_names(self) -> None:
        booster = booster_of(self.native)
        self._take_names(booster.feature_names, booster.num_features())

    def _recorded_categories(self) -> dict[int, Categories]:
        return recorded_categories(booster_of(self.native))


class XGBoostWrapper(_XGBoostModel, EstimatorModel):
    native: XGBModel

    def __init__(self, native: XGBModel) -> None:
        super().__init__(native)
        self._read_names()
        self._takes_array = self.inputs is None

    def _margin(self, x: pd.DataFrame | np.ndarray) -> object:
        return self.native.predict(x, output_margin=True)


class XGBoostBooster(_XGBoostModel):
    native: Booster

    def __init__(self, native: Booster) -> None:
        super().__init__(native)
        self._read_names()
        self.kind = "XGBoost Booster"
        learner = json.loads(native.save_config())["learner"]
        self._objective = learner["objective"]["name"]
        self.classes = classes_for(self._objective, int(learner["learner_model_param"]["num_class"]))

    def _call(self, frame: pd.DataFrame) -> object:
        import xgboost  # noqa: PLC0415 (optional)

        margin, cores = self.response == "margin" and self.classes is not None, threads.task_cores()
        if cores:
            self.native.set_param({"nthread": cores})
        matrix = xgboost.DMatrix(frame, enable_categorical=True, nthread=cores or -1)
        unlinked = not margin and self._objective in _UNLINKED
        raw = self.native.predict(matrix, output_margin=margin or unlinked, validate_features=False)
        return probabilities(as_matrix(raw, len(frame))).T if unlinked else raw
