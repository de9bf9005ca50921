"""XGBoost's entry in the registry."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ghostspark.models.base import Categories, Model
from ghostspark.models.description import Predictor
from ghostspark.models.library import Estimator, Library, first_text
from ghostspark.models.xgboost.categories import recorded_categories
from ghostspark.models.xgboost.model import (
    UNLINKED_BINARY,
    XGBoostBooster,
    XGBoostWrapper,
    booster_of,
    objective_of,
)
from ghostspark.models.xgboost.trees import describe_trees
from ghostspark.system.byte_order import decode_text

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class XGBoost(Library):
    pinned_as = "xgboost"
    skops_types = ("xgboost.",)
    mlflow_flavour = "xgboost"
    pyfunc_attribute = "xgb_model"
    reads_category_codes = True
    sparse_zeros_are_missing = True
    by_column_parameters = ("monotone_constraints", "interaction_constraints", "feature_types")

    def adapt(self, native: Estimator) -> Model:
        return XGBoostWrapper(native) if hasattr(native, "fit") else XGBoostBooster(native)

    def load_path(self, path: Path, spark: SparkSession | None) -> object | None:
        if not first_text(path).startswith("{"):
            return None
        import xgboost  # noqa: PLC0415 (optional)

        # UBJSON opens with a brace too, and is not text.
        content = path.read_bytes()
        content = content if content.startswith(b"{") else decode_text(content).encode()
        return xgboost.Booster(model_file=bytearray(content))

    def describe(self, estimator: Estimator, margin: bool) -> Predictor:
        return describe_trees(estimator)

    def categories(self, estimator: Estimator, n_features: int) -> dict[int, Categories]:
        return recorded_categories(booster_of(estimator))

    def gap_value(self, estimator: Estimator) -> float | None:
        missing = getattr(estimator, "missing", None)
        return None if missing is None or missing != missing else float(missing)

    def unlinked_margins(self, estimator: Estimator) -> Callable[[object], object] | None:
        is_unlinked = objective_of(booster_of(estimator)) in UNLINKED_BINARY
        return partial(estimator.predict, output_margin=True) if is_unlinked else None

    def unfitted(self, estimator: Estimator) -> Estimator:
        fresh = super().unfitted(estimator)
        if (best := booster_of(estimator).attr("best_iteration")) is None:
            return fresh
        others = [one for one in fresh.callbacks or () if type(one).__name__ != "EarlyStopping"]
        return fresh.set_params(
            n_estimators=int(best) + 1, early_stopping_rounds=None, callbacks=others or None
        )

    def limit_threads(self, estimator: Estimator, cores: int) -> None:
        estimator.set_params(n_jobs=cores)


LIBRARY = XGBoost()
