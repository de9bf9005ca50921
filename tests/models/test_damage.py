"""A model file that is cut or corrupted gives a result or exit code 2, and never kills the process."""

import pickle
import shutil
import struct
from pathlib import Path

import catboost as cb
import joblib
import lightgbm as lgb
import mlflow.catboost
import mlflow.lightgbm
import mlflow.sklearn
import mlflow.xgboost
import numpy as np
import pytest
import sklearn.base
import skops.io
import xgboost as xgb
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression

from ghostspark import GhostsparkError, Result, relevance
from tests import brute, tables

pytestmark = pytest.mark.usefixtures("own_working_folder", "no_pictures", "trial_loads")
X, Y = tables.numeric(200)


def forest():
    return RandomForestRegressor(3, max_depth=4, random_state=0).fit(X, Y)


def lightgbm():
    return lgb.train({"verbose": -1}, lgb.Dataset(X, Y), 5)


def xgboost():
    return xgb.train({"max_depth": 3}, xgb.DMatrix(X, Y), 5)


def catboost():
    return cb.CatBoostRegressor(5, depth=3, verbose=0, allow_writing_files=False).fit(X, Y)


def in_mlflow(flavour, fit, **options):
    return lambda path: flavour.save_model(fit(), path, pip_requirements=[], **options)


SAVERS = {
    "lightgbm.txt": lambda path: lightgbm().save_model(path),
    "xgboost.json": lambda path: xgboost().save_model(path),
    "xgboost.ubj": lambda path: xgboost().save_model(path),
    "catboost.cbm": lambda path: catboost().save_model(path),
    "catboost.json": lambda path: catboost().save_model(path, "json"),
    "forest.joblib": lambda path: joblib.dump(forest(), path),
    "packed.joblib": lambda path: joblib.dump(forest(), path, compress=3),
    "boosting.pkl": lambda path: Path(path).write_bytes(
        pickle.dumps(HistGradientBoostingRegressor(max_iter=5).fit(X, Y))
    ),
    "lightgbm.pkl": lambda path: Path(path).write_bytes(pickle.dumps(lightgbm())),
    "xgboost.pkl": lambda path: Path(path).write_bytes(pickle.dumps(xgboost())),
    "forest.skops": lambda path: skops.io.dump(forest(), path),
    "mlflow": in_mlflow(mlflow.sklearn, forest, serialization_format="cloudpickle"),
    "mlflow-lightgbm": in_mlflow(mlflow.lightgbm, lightgbm),
    "mlflow-xgboost": in_mlflow(mlflow.xgboost, xgboost),
    "mlflow-catboost": in_mlflow(mlflow.catboost, catboost),
    "statsmodels.pkl": lambda path: pytest.importorskip("statsmodels.api").OLS(Y, X).fit().save(path),
}


def damaged(content, seed):
    """Cut short, with some bytes changed, with a span zeroed or removed, or with some digits changed."""
    rng, values = np.random.default_rng(seed), np.frombuffer(content, np.uint8).copy()
    start, length = rng.integers(len(values)), rng.integers(1, 200)
    match seed % 5:
        case 0:
            return content[:start]
        case 1:
            values[rng.integers(len(values), size=3)] = rng.integers(256, size=3)
        case 2:
            values[start : start + length] = 0
        case 3:
            return content[:start] + content[start + length :]
        case 4:
            digits = np.flatnonzero(np.isin(values, list(b"0123456789")))
            values[rng.choice(digits, 8)] = rng.choice(list(b"0123456789"), 8)
    return values.tobytes()


def check_damage(name, seeds, command):
    X.assign(y=Y).to_parquet("test.parquet")
    SAVERS[name](name)
    parts = [*Path(name).glob("model.*"), Path(name, "MLmodel")] if Path(name).is_dir() else [Path(name)]
    for seed in seeds:
        path = parts[seed % len(parts)]
        path.write_bytes(damaged(sound := path.read_bytes(), seed))
        code, printed = command("run", "--data=test.parquet", f"--model={name}", "--target=y", "--no-mlflow",
                                "--engine=local")  # fmt: skip
        assert code in (0, 2), f"seed {seed}: {printed}"
        if code == 0:
            assert Result.load("ghostspark-output").n_rows == len(X)
            shutil.rmtree("ghostspark-output")
        path.write_bytes(sound)


@pytest.mark.thorough
@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.sweep(3)
def test_damage_at_random(name, command):
    first = 5 * list(SAVERS).index(name)
    check_damage(name, [first, first + 1 + first % 4], command)


@pytest.mark.thorough
def test_damaged_parameters_of_a_catboost_model_are_found_on_loading():
    SAVERS["mlflow-catboost"]("logged")
    path = Path("logged/model.cb")
    path.write_bytes(path.read_bytes().replace(b"sampling_frequency", b"sampling_freque5cy"))
    with pytest.raises(GhostsparkError, match="is damaged: CatBoost cannot read it"):
        relevance("logged", X)


@pytest.mark.drill
@pytest.mark.parametrize("name", SAVERS)
def test_much_damage_at_random(name, command):
    check_damage(name, range(100, 110), command)


@pytest.mark.thorough
def test_a_damaged_spark_ml_folder(spark):
    from pyspark.ml import Pipeline, feature, regression

    table = tables.to_spark(spark, X.assign(label=Y))
    stages = [feature.VectorAssembler(inputCols=list(X), outputCol="features"), regression.LinearRegression()]
    Pipeline(stages=stages).fit(table).save(folder := str(Path("pipeline").absolute()))
    for checksum in Path(folder).rglob("*.crc"):  # Copies often lack them, and they would catch everything.
        checksum.unlink()
    files = sorted(path for path in Path(folder).rglob("part-*") if path.stat().st_size)
    for seed in range(5):
        path = files[seed % len(files)]
        path.write_bytes(damaged(sound := path.read_bytes(), seed))
        try:
            assert relevance(folder, table, hierarchy=False).n_rows == len(X)
        except GhostsparkError as error:
            assert folder in str(error), seed
        path.write_bytes(sound)


@pytest.fixture(params=["file", "MLflow"])
def cut_lightgbm(request):
    """Saves a booster in text that ends before the given words, and returns where."""

    def save(booster, end):
        mlflow.lightgbm.save_model(booster, "logged", pip_requirements=[])
        text = (path := Path("logged/model.lgb")).read_text()
        path.write_text(text[: text.index(end)])
        return path if request.param == "file" else path.parent

    return save


def test_lightgbm_text_that_ends_early_is_not_taken_for_a_smaller_model(cut_lightgbm):
    with pytest.raises(GhostsparkError, match="is damaged: it ends before its last tree"):
        relevance(cut_lightgbm(lightgbm(), "Tree=3"), X)


class Wrapper:
    def __init__(self, model):
        self.parts = {"regions": [model]}

    def predict(self, rows):
        return self.parts["regions"][0].predict(rows)


@pytest.mark.parametrize("wrap", [lambda model: model, Wrapper])
def test_a_pickle_that_would_crash_its_library(wrap):
    model = forest()
    model.estimators_[1].tree_.children_left[0] = 10**9
    joblib.dump(wrap(model), "model.joblib")
    with pytest.raises(GhostsparkError, match=r"model\.joblib is damaged"):
        relevance("model.joblib", X)


def test_xgboosts_old_binary_format_is_named():
    words = b"".join(struct.pack("<Q", len(word)) + word for word in (b"reg:squarederror", b"gbtree"))
    Path("model.bin").write_bytes(struct.pack("<fI", 0.5, 4).ljust(136, b"\0") + words)
    with pytest.raises(GhostsparkError, match=r"old binary format.*save it again as JSON"):
        relevance("model.bin", X)


def test_a_model_of_another_scikit_learn_names_the_version(monkeypatch):
    model = LinearRegression().fit(X, Y)
    del model.intercept_
    with monkeypatch.context() as patch:
        patch.setattr(sklearn.base, "__version__", "0.24.2")
        joblib.dump(model, "model.joblib")
    with (
        pytest.warns(UserWarning, match=r"0\.24\.2"),
        pytest.raises(GhostsparkError, match=r"scikit-learn 0\.24\.2"),
    ):
        relevance("model.joblib", X)


def test_a_linear_booster_that_stopped_early_is_sound():
    valid, truth = tables.numeric(200, seed=1)
    model = xgb.XGBRegressor(booster="gblinear", n_estimators=200, early_stopping_rounds=2, n_jobs=1)
    model.fit(X, Y, eval_set=[(valid, truth)], verbose=False).save_model("model.json")
    assert model.best_iteration < 199
    for source in (model, "model.json"):
        brute.assert_same(relevance(source, X), brute.matrix(model.predict, X), 1e-5)


def test_lightgbm_text_that_ends_within_a_parameter():
    text = lightgbm().model_to_string()
    Path("model.txt").write_text(text[: text.index("[num_leaves") + 6])
    with pytest.raises(GhostsparkError, match="its list of parameters is cut short"):
        relevance("model.txt", X)


def test_lightgbm_text_that_has_lost_its_categories_is_warned_of(cut_lightgbm):
    x = X.assign(a=(10 * np.digitize(X.a, [-1, 0, 1])))
    booster = lgb.train(
        {"verbose": -1, "min_data_per_group": 5}, lgb.Dataset(x.astype({"a": "category"}), Y), 5
    )
    warnings = relevance(cut_lightgbm(booster, "pandas_categorical"), x).warnings
    assert any("lacks its last line" in warning for warning in warnings)
