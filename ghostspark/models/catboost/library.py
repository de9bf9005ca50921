"""Implements `Library` for CatBoost: loads its CBM and JSON files, inspects its models and
prepares refits.
"""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from ghostspark.models.base import Categories, Model
from ghostspark.models.catboost.model import CatBoostModel
from ghostspark.models.catboost.trees import describe_trees
from ghostspark.models.description import FinalEstimator
from ghostspark.models.library import Estimator, Library, failure_means_damage, first_bytes
from ghostspark.models.objectives import RANKING_SCORE, SURVIVAL_SCORE, Objective
from ghostspark.stats.links import IDENTITY, LOG, LOGIT
from ghostspark.system.byte_order import decode_text

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# The first key tells CatBoost's JSON from XGBoost's.
_JSON_MODEL_START = re.compile(
    r'\{\s*"(ctr_data|features_info|model_info|(oblivious_)?trees|scale_and_bias)"'
)
# Enough of a file to reach that key, even in UTF-16 or after indentation.
_JSON_START_BYTES = 256
_LOSSES = {"Quantile": "quantile", "MultiQuantile": "quantile", "Expectile": "expectile", "MAE": "absolute"}
_LINKS = {"Poisson": LOG, "Tweedie": LOG, "Logloss": LOGIT, "CrossEntropy": LOGIT, "Focal": LOGIT}
_TREE_COUNT_PARAMETERS = ("iterations", "n_estimators", "num_boost_round", "num_trees")
_BY_COLUMN_PARAMETERS = (
    "monotone_constraints",
    "ignored_features",
    "feature_weights",
    "first_feature_use_penalties",
    "per_object_feature_penalties",
    "per_float_feature_quantization",
    "per_feature_ctr",
    "embedding_features",
    "fixed_binary_splits",
    "input_borders",
)
# Parameters for early stopping and logging. A refit has a fixed number of trees, and is silent.
_NOT_FOR_REFITS = (
    "early_stopping_rounds",
    "od_type",
    "od_wait",
    "od_pval",
    "use_best_model",
    "verbose",
    "silent",
    "logging_level",
)


class CatBoost(Library):
    pinned_pip_name = "catboost"
    mlflow_flavour = "catboost"
    pyfunc_attribute = "cb_model"
    by_column_parameters = _BY_COLUMN_PARAMETERS
    offset_argument = "baseline"

    def adapt(self, native: Estimator) -> Model | None:
        if not hasattr(native, "predict"):
            return None
        if native.is_fitted():
            # CatBoost loads a model whose parameters are damaged, and fails only when they are read.
            with failure_means_damage("CatBoost"):
                native.get_all_params()
        return CatBoostModel(native)

    def load_path(self, path: Path, spark: SparkSession | None) -> object | None:
        if first_bytes(path).startswith(b"CBM"):
            return _load(path, "cbm")
        if not _JSON_MODEL_START.match(decode_text(first_bytes(path, _JSON_START_BYTES), "replace")):
            return None
        with tempfile.TemporaryDirectory() as folder:
            utf8_copy = Path(folder, "model.json")
            utf8_copy.write_text(decode_text(path.read_bytes()), "utf-8")
            return _load(utf8_copy, "json")

    def objective(self, estimator: Estimator) -> Objective:
        stated = estimator.get_all_params().get("loss_function", "RMSE")
        name, alpha = stated.partition(":")[0], re.search(r"alpha=([\d.,eE-]+)", stated)
        loss = _LOSSES.get(name)
        is_ranker = name not in ("RMSE", "Logloss") and estimator._is_ranking_objective(stated)
        return Objective(
            loss=loss,
            levels=tuple(map(float, alpha[1].split(","))) if loss and alpha else (0.5,),
            score=SURVIVAL_SCORE if name in ("Cox", "SurvivalAft") else RANKING_SCORE if is_ranker else None,
            has_variance=name == "RMSEWithUncertainty",
            link=_LINKS.get(name, IDENTITY),
            takes_offset=True,
        )

    def describe(self, estimator: Estimator, margin: bool) -> FinalEstimator:
        return describe_trees(estimator, None)

    def width(self, estimator: Estimator) -> int:
        return len(estimator.feature_names_)

    def categories(self, estimator: Estimator, n_features: int) -> dict[int, Categories]:
        return dict.fromkeys(estimator.get_cat_feature_indices())

    def unfitted(self, estimator: Estimator) -> Estimator:
        by_column = ("cat_features", "text_features")
        params = {
            k: v
            for k, v in estimator.get_params().items()
            if k not in (*_TREE_COUNT_PARAMETERS, *_NOT_FOR_REFITS, *by_column, "eta")
        }
        # Left unset, the learning rate would follow from the number of trees.
        params |= {"iterations": estimator.tree_count_, "learning_rate": estimator.learning_rate_}
        params |= {"logging_level": "Silent", "allow_writing_files": False}
        return (
            type(estimator)(params) if type(estimator).__name__ == "CatBoost" else type(estimator)(**params)
        )

    def fit_arguments(self, estimator: Estimator) -> dict[str, object]:
        found = {
            "cat_features": estimator.get_cat_feature_indices(),
            "text_features": estimator.get_text_feature_indices(),
        }
        return {name: positions for name, positions in found.items() if positions}

    def limit_threads(self, estimator: Estimator, cores: int) -> None:
        if not estimator.is_fitted():
            estimator.set_params(thread_count=cores)


def _load(path: Path, format: str) -> object:
    """Load a file as a ranker, a classifier or a regressor, according to its loss function.

    The file does not say which class saved it, and each class predicts in its own way.
    """
    import catboost  # noqa: PLC0415 (optional)

    with failure_means_damage("CatBoost"):
        model = catboost.CatBoost().load_model(str(path), format)
    loss = model.get_all_params().get("loss_function", "RMSE")
    if model._is_ranking_objective(loss):
        return model
    model_class = (
        catboost.CatBoostClassifier
        if model._is_classification_objective(loss)
        else catboost.CatBoostRegressor
    )
    return model_class().load_model(str(path), format)


LIBRARY = CatBoost()
