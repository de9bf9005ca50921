"""LightGBM's entry in the registry."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING

from ghostspark.models.base import Categories, Model
from ghostspark.models.description import Predictor
from ghostspark.models.library import Estimator, Library, first_text
from ghostspark.models.lightgbm.model import LightGBMBooster, LightGBMWrapper, booster_of, recorded_categories
from ghostspark.models.lightgbm.trees import describe_trees
from ghostspark.system.byte_order import decode_text

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class LightGBM(Library):
    pinned_as = "lightgbm"
    skops_types = ("lightgbm.",)
    mlflow_flavour = "lightgbm"
    pyfunc_attribute = "lgb_model"
    reads_category_codes = True
    by_column_parameters = ("monotone_constraints", "interaction_constraints")

    def adapt(self, native: Estimator) -> Model:
        return LightGBMWrapper(native) if hasattr(native, "fit") else LightGBMBooster(native)

    def load_path(self, path: Path, spark: SparkSession | None) -> object | None:
        if not re.match(r"tree\s", first_text(path)):
            return None
        import lightgbm  # noqa: PLC0415 (optional)

        lines = re.split(r"\r\n?|\n", decode_text(path.read_bytes()))
        return lightgbm.Booster(model_str="\n".join(line.rstrip(" ") for line in lines))

    def describe(self, estimator: Estimator, margin: bool) -> Predictor:
        return describe_trees(booster_of(estimator), margin)

    def categories(self, estimator: Estimator, n_features: int) -> dict[int, Categories]:
        return recorded_categories(booster_of(estimator))

    def gap_value(self, estimator: Estimator) -> float | None:
        saved = booster_of(estimator).model_to_string(num_iteration=1)
        return 0.0 if "\n[zero_as_missing: 1]" in saved else None

    def limit_threads(self, estimator: Estimator, cores: int) -> None:
        estimator.n_jobs = cores  # Left unset, it takes every core.


LIBRARY = LightGBM()
