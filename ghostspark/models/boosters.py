"""LightGBM and XGBoost, as scikit-learn wrappers and as native boosters."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ghostspark.engines.base import Field
from ghostspark.errors import quoted
from ghostspark.models.base import Model, as_matrix, library_of
from ghostspark.models.estimators import EstimatorModel
from ghostspark.stats.effects import probabilities
from ghostspark.system import threads


def adapt_booster(model: Any) -> Model:
    return BoosterWrapper(model) if hasattr(model, "fit") else NativeBooster(model)


def booster_of(model: Any) -> Any:
    if not hasattr(model, "fit"):
        return model
    return model.booster_ if library_of(model, "lightgbm") else model.get_booster()


def recorded_categories(model: Any) -> dict[int, Sequence[Any] | None]:
    """The categorical features by position, each with its pandas categories where those are known."""
    booster = booster_of(model)
    if library_of(model, "lightgbm"):
        listed = re.search(
            r"^\[categorical_feature: ([\d,]*)\]", booster.model_to_string(num_iteration=1), re.M
        )
        positions = sorted(int(text) for text in listed[1].split(",") if text) if listed else []
        sets = booster.pandas_categorical or []
        return dict(zip(positions, sets)) if len(sets) == len(positions) else dict.fromkeys(positions)
    positions = [j for j, kind in enumerate(booster.feature_types or ()) if kind == "c"]
    recorded: list[Any] = []
    if positions and hasattr(booster, "get_categories"):
        recorded = booster.get_categories(export_to_arrow=True).to_arrow() or []
    return {j: _intact(recorded[j][1]) if recorded else None for j in positions}


def _intact(categories: Any) -> list[Any] | None:
    """XGBoost cuts its stored categories in the wrong places when one of them is not ASCII."""
    try:
        values = categories.to_pylist() if categories else None
    except UnicodeDecodeError:
        return None
    return values if values and all(str(value).isascii() for value in values) else None


class _Boosted(Model):
    """What wrappers and native boosters share: the booster knows the names and the categories."""

    def _read_booster(self) -> None:
        booster = booster_of(self.native)
        self._is_lightgbm = library_of(booster, "lightgbm")
        names = booster.feature_name() if self._is_lightgbm else booster.feature_names
        self.width = booster.num_feature() if self._is_lightgbm else booster.num_features()
        self.inputs = (
            None if not names or names == [f"Column_{j}" for j in range(len(names))] else list(names)
        )
        self.categorical = {self.inputs[j] for j in recorded_categories(booster)} if self.inputs else set()

    def inputs_in(self, fields: dict[str, Field]) -> list[str] | None:
        if self.inputs is None or not self._is_lightgbm:
            return self.inputs
        # LightGBM stores a name with underscores for its spaces.
        stored_as = {name.replace(" ", "_"): name for name in fields}
        return [name if name in fields else stored_as.get(name, name) for name in self.inputs]

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        recorded = {inputs[j]: categories for j, categories in recorded_categories(self.native).items()}
        text = [name for name in inputs if fields[name].kind == "text"]
        self.category_sets = {
            name: known for name, known in recorded.items() if known is not None or name in text
        }
        if self._is_lightgbm:
            # It lists the sets of all category columns, in order, whether or not it splits on them as such.
            sets = booster_of(self.native).pandas_categorical or []
            for candidates in ([name for name in inputs if name in recorded or name in text], text):
                if len(candidates) == len(sets):
                    self.category_sets = dict(zip(candidates, sets))
                    break
        self.categorical = set(recorded) | set(self.category_sets)
        guessed = [
            n for n, known in self.category_sets.items() if known is None and fields[n].dtype != "category"
        ]
        if guessed:
            self.warnings.append(
                f"The model did not record the categories of {quoted(guessed)}, so they are taken to be the "
                "table's values in sorted order. That is wrong if the training table had others."
            )

    @property
    def has_margin(self) -> bool:
        return True


class BoosterWrapper(_Boosted, EstimatorModel):
    def __init__(self, native: Any) -> None:
        super().__init__(native)
        self._read_booster()
        self._takes_array = self.inputs is None

    def _margin(self, x: Any) -> Any:
        return self.native.predict(x, **{"raw_score" if self._is_lightgbm else "output_margin": True})


class NativeBooster(_Boosted):
    def __init__(self, native: Any) -> None:
        super().__init__(native)
        self._read_booster()
        self.kind = "LightGBM Booster" if self._is_lightgbm else "XGBoost Booster"
        if self._is_lightgbm:
            stated = re.search(r"^objective=(\S+)", native.model_to_string(num_iteration=1), re.M)
            self._objective, n_classes = stated[1] if stated else "custom", native.num_model_per_iteration()
        else:
            learner = json.loads(native.save_config())["learner"]
            self._objective, n_classes = (
                learner["objective"]["name"],
                int(learner["learner_model_param"]["num_class"]),
            )
        if self._objective.startswith(("binary", "multi")):
            self.classes = list(range(max(n_classes, 2)))
        self.margin_is_log_odds = self._objective != "multiclassova"

    def _call(self, frame: pd.DataFrame) -> Any:
        margin, cores = self.response == "margin" and self.classes is not None, threads.task_cores()
        if self._is_lightgbm:
            return self.native.predict(frame, raw_score=margin, **({"num_threads": cores} if cores else {}))
        import xgboost

        if cores:
            self.native.set_param({"nthread": cores})
        matrix = xgboost.DMatrix(frame, enable_categorical=True, nthread=cores or -1)
        # These objectives predict a label or a score, not a probability.
        unlinked = not margin and self._objective in ("multi:softmax", "binary:logitraw", "binary:hinge")
        raw = self.native.predict(matrix, output_margin=margin or unlinked, validate_features=False)
        return probabilities(as_matrix(raw, len(frame))).T if unlinked else raw
