"""Networks on Spark, by spark-submit and from MLflow's registry."""

import os
import sys
from pathlib import Path

import mlflow
import numpy as np
import onnx
import pytest
import torch
from mlflow.models import infer_signature

from ghostspark import Result, relevance
from tests import brute, tables
from tests.conftest import ROOT
from tests.networks import nets
from tests.processes import finish, started

pytestmark = [pytest.mark.networks, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


@pytest.fixture(scope="module")
def case():
    net, (x, _) = nets.trained().eval(), nets.flats()
    return net, x, brute.matrix(nets.caller(net, nets.tensors), x, categorical=nets.CODES)


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{Path('mlflow.db').absolute()}")
    yield uri
    mlflow.set_tracking_uri(None)


def registered(flavour, model, **arguments):
    experiment = mlflow.create_experiment("nets", Path("artifacts").absolute().as_uri())
    with mlflow.start_run(experiment_id=experiment):
        flavour.log_model(model, name="net", registered_model_name="net", pip_requirements=[], **arguments)
    return "models:/net/1"


def test_every_form_reaches_the_workers(spark, case):
    net, x, expected = case
    table, example = tables.to_spark(spark, x, 2), nets.tensors(x[:3])
    session = nets.session(nets.to_onnx(net, example, ["codes", "numbers"]))
    for model in (net, torch.jit.script(net), nets.exported(net, example), session):
        brute.assert_same(relevance(model, table, hierarchy=False), expected, 1e-5)


def test_a_worker_opens_one_session_with_its_share_of_the_threads(spark, case):
    from ghostspark.engines.spark.table import SparkTable
    from ghostspark.models.loading import load_model

    model = load_model(nets.to_onnx(case[0], nets.tensors(case[1]), ["codes", "numbers"]))

    def look(_):
        session = model._session
        session.uses = getattr(session, "uses", 0) + 1
        return os.getpid(), session.uses, session.get_session_options().intra_op_num_threads

    table = SparkTable(spark.range(1))
    seen = [entry for _ in range(2) for entry in table.each("Looking", look, 6)]
    assert {threads for *_, threads in seen} == {1}
    assert sum(uses == 1 for _, uses, _ in seen) == len({pid for pid, *_ in seen}) < 6


@pytest.mark.sweep(0)
@pytest.mark.parametrize("library", ["pytorch", "onnx"])
def test_spark_submit_with_a_registered_model(library, case, store):
    net, x, expected = case
    x.to_parquet("test.parquet")
    if library == "onnx":
        uri = registered(mlflow.onnx, onnx.load(nets.to_onnx(net, nets.tensors(x), ["codes", "numbers"])))
    else:
        uri = registered(mlflow.pytorch, net, serialization_format="pickle")
    flags = f"--data=test.parquet --model={uri} --tracking-uri={store} --output=out --engine=spark".split()
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "PYSPARK_DRIVER_PYTHON": sys.executable}
    with started(
        "spark-submit", "--master=local[2]", ROOT / "jobs" / "relevance.py", *flags, env=environment
    ) as job:
        code, printed = finish(job)
    assert code == 0, printed
    result = Result.load("out")
    brute.assert_same(result, expected, 1e-5)
    assert (result.provenance["engine"], result.provenance["model_version"]) == ("spark", "1")


@pytest.mark.parametrize("kind", ["exported", "pickled", "onnx"])
def test_mlflow_flavours_get_the_shortcut_by_uri_and_as_a_pyfunc(kind, store):
    net, (x, _) = nets.dense(), tables.numeric()
    example, rows = x.to_numpy(np.float32)[:5], x
    if kind == "exported":
        uri = registered(mlflow.pytorch, net, serialization_format="pt2", input_example=example)
    elif kind == "pickled":
        signature, rows = infer_signature(x), x[["d", "c", "b", "a"]].assign(other=1.0)
        uri = registered(mlflow.pytorch, net, serialization_format="pickle", signature=signature)
    else:
        uri = registered(mlflow.onnx, onnx.load(nets.to_onnx(net, nets.matrix(x), ["input"])))
    for model in (uri, mlflow.pyfunc.load_model(uri)):
        brute.assert_same(result := relevance(model, rows), brute.matrix(nets.caller(net), x), 1e-5)
        assert result.scorer == "network"
