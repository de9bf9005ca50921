"""How LightGBM's models are called, and what they read."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ghostspark.engines.base import Field
from ghostspark.models.base import Categories
from ghostspark.models.boosters import BoostedModel, classes_for
from ghostspark.models.library import Estimator
from ghostspark.models.sklearn.model import EstimatorModel
from ghostspark.system import threads

if TYPE_CHECKING:
    from lightgbm import Booster, LGBMModel


def booster_of(model: Estimator) -> Booster:
    return model.booster_ if hasattr(model, "fit") else model


def recorded_categories(booster: Booster) -> dict[int, Categories]:
    listed = re.search(r"^\[categorical_feature: ([\d,]*)\]", booster.model_to_string(num_iteration=1), re.M)
    positions = sorted(int(text) for text in listed[1].split(",") if text) if listed else []
    sets = booster.pandas_categorical or []
    return dict(zip(positions, sets)) if len(sets) == len(positions) else dict.fromkeys(positions)


class _LightGBMModel(BoostedModel):
    def _read_names(self) -> None:
        booster = booster_of(self.native)
        self._take_names(booster.feature_name(), booster.num_feature())

    def _recorded_categories(self) -> dict[int, Categories]:
        return recorded_categories(booster_of(self.native))

    def inputs_in(self, fields: dict[str, Field]) -> list[str] | None:
        if self.inputs is None:
            return None
        # LightGBM stores a name with underscores for its spaces.
        stored_as = {name.replace(" ", "_"): name for name in fields}
        return [name if name in fields else stored_as.get(name, name) for name in self.inputs]

    def _category_sets(
        self, inputs: list[str], recorded: dict[str, Categories], text: list[str]
    ) -> dict[str, Categories]:
        # It lists the sets of all category columns, in order, whether or not it splits on them as such.
        sets = booster_of(self.native).pandas_categorical or []
        for candidates in ([name for name in inputs if name in recorded or name in text], text):
            if len(candidates) == len(sets):
                return dict(zip(candidates, sets))
        return super()._category_sets(inputs, recorded, text)


class LightGBMWrapper(_LightGBMModel, EstimatorModel):
    native: LGBMModel

    def __init__(self, native: LGBMModel) -> None:
        super().__init__(native)
        self._read_names()
        self._takes_array = self.inputs is None

    def _margin(self, x: pd.DataFrame | np.ndarray) -> object:
        return self.native.predict(x, raw_score=True)


class LightGBMBooster(_LightGBMModel):
    native: Booster

    def __init__(self, native: Booster) -> None:
        super().__init__(native)
        self._read_names()
        self.kind = "LightGBM Booster"
        stated = re.search(r"^objective=(\S+)", native.model_to_string(num_iteration=1), re.M)
        objective = stated[1] if stated else "custom"
        self.classes = classes_for(objective, native.num_model_per_iteration())
        self.margin_is_log_odds = objective != "multiclassova"

    def _call(self, frame: pd.DataFrame) -> object:
        margin = self.response == "margin" and self.classes is not None
        if cores := threads.task_cores():
            return self.native.predict(frame, raw_score=margin, num_threads=cores)
        return self.native.predict(frame, raw_score=margin)
