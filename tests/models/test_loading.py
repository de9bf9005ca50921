"""Models from files and from a real MLflow store."""

import itertools
import pickle

import joblib
import lightgbm as lgb
import mlflow
import numpy as np
import pytest
import skops.io
import xgboost as xgb
import yaml
from mlflow.models import infer_signature
from pyspark.ml import Pipeline, feature, regression
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ghostspark import GhostsparkError, compare, relevance
from tests import brute, tables
from tests.brute import assert_same
from tests.tables import to_spark

X, Y = tables.mixed(200)
X = X[["a", "b", "rooms"]].assign(floor=np.round(2 * X.a + X.d).astype("int32"))
# Naming the requirements spares MLflow a subprocess to infer them.
LOGGED = {"pip_requirements": ["numpy"]}


class Opaque(mlflow.pyfunc.PythonModel):
    def __init__(self, function):
        self.function = function

    def predict(self, context, model_input, params=None):
        return self.function(model_input)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    yield mlflow.create_experiment("models", artifact_location=(folder / "artifacts").as_uri())
    mlflow.set_tracking_uri(None)


def test_files(tmp_path):
    model = HistGradientBoostingRegressor(max_iter=5).fit(X, Y)
    joblib.dump(model, tmp_path / "m.joblib", compress=3)
    (tmp_path / "m.pkl").write_bytes(pickle.dumps(model))
    skops.io.dump(model, tmp_path / "m.skops")
    light = lgb.train({"verbose": -1}, lgb.Dataset(X, Y), 5).save_model(tmp_path / "m.txt")
    extreme = xgb.train({}, xgb.DMatrix(X, Y), 5)
    for name in ("m.json", "m.ubj"):
        extreme.save_model(tmp_path / name)
    saved = {
        "m.joblib": model,
        "m.pkl": model,
        "m.skops": model,
        "m.txt": light,
        "m.json": extreme,
        "m.ubj": extreme,
    }
    for name, original in saved.items():
        assert_same(relevance(tmp_path / name, X), relevance(original, X))
    for name, encoding in itertools.product(("m.txt", "m.json"), ("utf-8-sig", "utf-16")):
        (tmp_path / "edited").write_text((tmp_path / name).read_text().replace("\n", " \r\n"), encoding)
        assert_same(relevance(tmp_path / "edited", X), relevance(saved[name], X))


def doubled(x):
    return 2 * x


def test_files_that_cannot_be_trusted_or_read(tmp_path):
    skops.io.dump(
        make_pipeline(FunctionTransformer(doubled), LinearRegression()).fit(X, Y), tmp_path / "m.skops"
    )
    with pytest.raises(GhostsparkError, match="doubled', which could run any code"):
        relevance(tmp_path / "m.skops", X)
    (tmp_path / "pickle.skops").write_bytes(pickle.dumps(LinearRegression().fit(X, Y)))
    with pytest.raises(GhostsparkError, match="not a skops file"):
        relevance(tmp_path / "pickle.skops", X)
    for content in (b"", b"a,b\n1,2\n", pickle.dumps(LinearRegression())[:40]):
        (tmp_path / "m.pkl").write_bytes(content)
        with pytest.raises(GhostsparkError, match=r"cannot be loaded|is damaged"):
            relevance(tmp_path / "m.pkl", X)


def test_the_native_flavour_by_run_version_and_alias(store):
    model = HistGradientBoostingRegressor(max_iter=5).fit(X.to_numpy(), Y)
    with mlflow.start_run(experiment_id=store) as run:
        signature = infer_signature(X, Y.to_numpy())
        mlflow.sklearn.log_model(
            model,
            "model",
            signature=signature,
            registered_model_name="rent",
            serialization_format="cloudpickle",
            **LOGGED,
        )
    mlflow.MlflowClient().set_registered_model_alias("rent", "champion", "1")
    expected = brute.matrix(lambda frame: model.predict(frame.to_numpy()), X)
    uris = (f"runs:/{run.info.run_id}/model", "models:/rent/1", "models:/rent@champion")
    for source in (*uris, mlflow.pyfunc.load_model(uris[1])):
        result = relevance(source, X.iloc[:, ::-1])
        assert result.scorer == "trees"
        assert_same(result, expected)
    with pytest.raises(GhostsparkError, match="models:/rent/7 cannot be loaded"):
        relevance("models:/rent/7", X)


@pytest.mark.thorough
def test_an_integer_signature_does_not_truncate_the_ghosts(spark, tmp_path):
    model = LinearRegression().fit(X, Y)
    signature = infer_signature(X, Y.to_numpy())
    mlflow.pyfunc.save_model(
        tmp_path / "m", python_model=Opaque(model.predict), signature=signature, **LOGGED
    )
    for groups in (None, {"whole": ["rooms", "floor"]}):
        assert_same(relevance(tmp_path / "m", X, groups=groups), relevance(model, X, groups=groups))
    assert_same(relevance(tmp_path / "m", to_spark(spark, X)), relevance(model, X))


def test_an_opaque_model_is_interpolated_between_neighbouring_integers(tmp_path):
    def cubic(frame):
        return frame.a * frame.rooms**3

    def interpolated(frame):
        whole = np.arange(-20, 20)
        return frame.a * np.interp(frame.rooms, whole, whole**3)

    mlflow.pyfunc.save_model(
        tmp_path / "m", python_model=Opaque(cubic), signature=infer_signature(X), **LOGGED
    )
    assert_same(relevance(mlflow.pyfunc.load_model(tmp_path / "m"), X), brute.matrix(interpolated, X))


def test_an_opaque_classifier_with_named_probabilities():
    def chances(frame):
        yes = 1 / (1 + np.exp(-frame.a * frame.b))
        return yes.to_frame("yes").assign(no=1 - yes)[["no", "yes"]]

    labels = np.where(Y > 1, "yes", "no")
    result = relevance(chances, X.assign(y=labels), target="y")
    assert_same(result, brute.matrix(lambda frame: chances(frame).yes, X))
    assert result.mspe == pytest.approx((((labels == "yes") - chances(X).yes) ** 2).mean())


def test_a_spark_pipeline_from_mlflow(spark, store):
    frame = to_spark(spark, X.assign(label=Y))
    stages = [feature.VectorAssembler(inputCols=list(X), outputCol="features"), regression.LinearRegression()]
    model = Pipeline(stages=stages).fit(frame)
    with mlflow.start_run(experiment_id=store):
        uri = mlflow.spark.log_model(model, "model", **LOGGED).model_uri
    assert_same(relevance(uri, frame), brute.matrix(lambda f: f @ model.stages[-1].coefficients.toArray(), X))


def test_a_three_part_name_on_databricks_is_looked_up_in_unity_catalog(tmp_path, monkeypatch):
    joblib.dump(LinearRegression().fit(X, Y), tmp_path / "model")
    asked = []

    def download(artifact_uri, dst_path):
        asked.append(mlflow.get_registry_uri())
        return tmp_path / "model"

    monkeypatch.setattr("mlflow.artifacts.download_artifacts", download)
    monkeypatch.setattr("mlflow.tracking._model_registry.utils._registry_uri", "databricks")
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", "databricks")
    for name in ("main.rent.price/1", "price/1"):
        relevance(f"models:/{name}", X)
    assert asked == ["databricks-uc", "databricks"]


@pytest.mark.parametrize("name", ["model.joblib", "logged"])
def test_a_model_on_s3a_comes_by_sparks_own_file_system(spark, tmp_path, name):
    """Hadoop's mount table stands in for the S3 connector, whose jars pip does not have."""
    joblib.dump(model := LinearRegression().fit(X, Y), tmp_path / "model.joblib")
    mlflow.sklearn.save_model(model, tmp_path / "logged", serialization_format="cloudpickle", **LOGGED)
    hadoop, bucket = spark.sparkContext._jsc.hadoopConfiguration(), name.partition(".")[0]
    settings = {
        "fs.s3a.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme",
        f"fs.viewfs.mounttable.{bucket}.link./models": tmp_path.as_uri(),
    }
    with pytest.MonkeyPatch.context() as patch:
        # Were the JVM to fail, no other client may go looking for S3.
        patch.setattr("ghostspark.models.fetching._by_fsspec", None)
        patch.setattr("ghostspark.models.fetching.download", None)
        for key, value in settings.items():
            hadoop.set(key, value)
        try:
            assert_same(relevance(f"s3a://{bucket}/models/{name}", X), brute.matrix(model.predict, X))
        finally:
            for key in settings:
                hadoop.unset(key)


def test_a_feature_store_model_is_measured_by_the_model_inside(tmp_path):
    inner, model = tmp_path / "data" / "feature_store", LinearRegression().fit(X.to_numpy(), Y)
    mlflow.sklearn.save_model(model, inner / "raw_model", serialization_format="cloudpickle", **LOGGED)
    wrapper = {"loader_module": "databricks.feature_store.mlflow_model", "data": "data/feature_store"}
    mlflow.models.Model(flavors={"python_function": wrapper}).save(tmp_path / "MLmodel")
    looked_up = {"source": "feature_store", "table_name": "main.rent.homes", "lookup_key": ["home"]}
    columns = [{"home": {"source": "training_data", "include": False}}]
    columns += [
        {name: looked_up if name in ("rooms", "floor") else {"source": "training_data"}} for name in X
    ]
    (inner / "feature_spec.yaml").write_text(yaml.safe_dump({"input_columns": columns}))

    expected = brute.matrix(lambda frame: model.predict(frame.to_numpy()), X)
    assert_same(relevance(tmp_path, X.iloc[:, ::-1].assign(home=1)), expected)
    with pytest.raises(GhostsparkError, match=r"lacks 'rooms', 'floor', which .* in 'main\.rent\.homes'"):
        relevance(tmp_path, X[["a", "b"]].assign(home=1))


@pytest.mark.thorough
def test_a_spark_folder_on_the_driver_when_the_default_file_system_is_another(spark, tmp_path):
    """Hadoop's mount table stands in for HDFS."""
    frame = to_spark(spark, X.assign(label=Y))
    stages = [feature.VectorAssembler(inputCols=list(X), outputCol="features"), regression.LinearRegression()]
    (model := Pipeline(stages=stages).fit(frame)).save(str(tmp_path / "model"))
    (tmp_path / "dfs").mkdir()
    hadoop = spark.sparkContext._jsc.hadoopConfiguration()
    hadoop.set("fs.viewfs.mounttable.mock.linkFallback", (tmp_path / "dfs").as_uri())
    hadoop.set("fs.defaultFS", "viewfs://mock/")
    try:
        result = relevance(tmp_path / "model", frame)
    finally:
        hadoop.set("fs.defaultFS", "file:///")
    assert_same(result, brute.matrix(lambda rows: rows @ model.stages[-1].coefficients.toArray(), X))
    other = Pipeline(stages=stages).fit(frame)
    assert "different models" in compare(result, relevance(other, frame, hierarchy=False)).notes[0]
