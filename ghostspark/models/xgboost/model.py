"""How XGBoost's models are called, and what they read."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Categories
from ghostspark.models.boosters import BareBooster, BoostedModel, classes_for
from ghostspark.models.library import Estimator
from ghostspark.models.sklearn.model import EstimatorModel
from ghostspark.models.xgboost.categories import garbled_categories, recorded_categories
from ghostspark.system import threads

if TYPE_CHECKING:
    from xgboost import Booster, XGBModel

X = TypeVar("X", bound="_XGBoostModel")

UNLINKED_BINARY = ("binary:logitraw", "binary:hinge")
"""These predict a score or a label, not a probability. So does multi:softmax, but for in a wrapper."""


def booster_of(model: Estimator) -> Booster:
    return model.get_booster() if hasattr(model, "fit") else model


def _learner(booster: Booster) -> dict[str, Any]:
    return json.loads(booster.save_config())["learner"]


def objective_of(booster: Booster) -> str:
    return str(_learner(booster)["objective"]["name"])


def best_rounds(booster: Booster) -> int | None:
    """The rounds that early stopping found best. A linear booster keeps only its last coefficients."""
    best = booster.attr("best_iteration")
    return (
        None if best is None or _learner(booster)["gradient_booster"]["name"] == "gblinear" else int(best) + 1
    )


class _XGBoostModel(BoostedModel):
    def _read_names(self) -> None:
        booster = booster_of(self.native)
        self._take_names(booster.feature_names, booster.num_features())
        self._garbled = garbled_categories(booster)
        self.misreads_categories = bool(self._garbled)
        if self.inputs:
            self.likely_levels = {self.inputs[j]: own.whole_names for j, own in self._garbled.items()}

    def _recorded_categories(self) -> dict[int, Categories]:
        return recorded_categories(booster_of(self.native))

    def _recoverable(self, inputs: list[str]) -> set[str]:
        return {inputs[j] for j in self._garbled}

    def knowing(self: X, levels: Mapping[str, Sequence[Hashable]]) -> X:
        model, names = self._copy(), self.inputs or []
        for j, garbled in self._garbled.items():
            if (restored := garbled.restored(levels.get(names[j], ()))) is None:
                raise GhostsparkError(
                    f"XGBoost has lost some of the names of the categories of {names[j]!r}, as it does when "
                    "they are not ASCII, and the table's levels do not settle them. Pass that column as a "
                    "pandas category with the training set's categories, or train on ASCII names."
                )
            model.category_sets = {**model.category_sets, names[j]: restored}
        if self._garbled:
            model.corrections.append("Categories that XGBoost garbles are restored.")
        # It sends a level that it does not know down some known one's path.
        recorded = ((name, known) for name, known in self.category_sets.items() if known)
        model.misreads_categories |= any(set(levels.get(name, ())) - set(known) for name, known in recorded)
        return model

    def _coded(self, frame: pd.DataFrame) -> np.ndarray:
        """Given an array of codes, XGBoost does not match the levels itself."""
        codes = {str(name): frame[name].cat.codes for name in frame.select_dtypes("category")}
        return (
            frame.assign(**{name: own.where(own >= 0) for name, own in codes.items()})
            .astype(float)
            .to_numpy()
        )


class XGBoostWrapper(_XGBoostModel, EstimatorModel):
    native: XGBModel

    def __init__(self, native: XGBModel) -> None:
        super().__init__(native)
        self._read_names()
        self._takes_array = self.inputs is None

    def _argument(self, frame: pd.DataFrame) -> pd.DataFrame | np.ndarray:
        return self._coded(frame) if self._garbled else super()._argument(frame)

    def _margin(self, x: pd.DataFrame | np.ndarray) -> object:
        return self.native.predict(x, output_margin=True)


class XGBoostBooster(_XGBoostModel, BareBooster):
    native: Booster

    def __init__(self, native: Booster) -> None:
        super().__init__(native)
        self._read_names()
        if (rounds := best_rounds(native)) and rounds < native.num_boosted_rounds():
            self._stop_as_its_owner_does(rounds)
        self.kind = "XGBoost Booster"
        learner = _learner(native)
        objective, sizes = learner["objective"]["name"], learner["learner_model_param"]
        # With several labels it gives a probability for each, as a regressor of several targets would.
        self._has_labels = int(sizes.get("num_target", 1)) > 1
        if not self._has_labels:
            self.classes = classes_for(objective, int(sizes["num_class"]))
        self._is_unlinked = objective in (*UNLINKED_BINARY, "multi:softmax")
        # A custom objective leaves the default's name in the model.
        self._may_be_custom = objective == "reg:squarederror"

    @property
    def absent_is_missing(self) -> bool:
        return True

    def _stop_as_its_owner_does(self, rounds: int) -> None:
        if self.native.attr("scikit_learn"):
            # The file of a wrapper, which predicts with the best rounds.
            self.native = self.native[:rounds]
            self.corrections.append("It predicts with the trees up to its best iteration.")
        else:
            self.warnings.append(
                f"The booster was best after {rounds:,} rounds, but its `predict` uses them all, and so does "
                f"this run. To measure the best, pass booster[:{rounds}]."
            )

    def _predict(self, frame: pd.DataFrame, margin: bool) -> object:
        import xgboost  # noqa: PLC0415 (optional)

        if cores := threads.task_cores():
            self.native.set_param({"nthread": cores})
        matrix = xgboost.DMatrix(
            self._coded(frame) if self._garbled else frame, enable_categorical=True, nthread=cores or -1
        )
        return self.native.predict(matrix, output_margin=margin, validate_features=False)
