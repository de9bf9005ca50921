"""The job in a process of its own, with real spark-submit, signals and servers."""

import json
import os
import re
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from ghostspark import Result, Selection, relevance
from tests import brute
from tests.conftest import ROOT
from tests.processes import connect_server, finish, free_port, mlflow_server, started, wait_for
from tests.release.commands import succeed

GHOSTSPARK = (sys.executable, "-m", "ghostspark")


@pytest.fixture(autouse=True)
def _no_surrounding_spark(monkeypatch):
    for name in ("SPARK_REMOTE", "SPARK_LOCAL_REMOTE", "SPARK_CONNECT_MODE_ENABLED"):
        monkeypatch.delenv(name, raising=False)


def runs(client, experiment="ghostspark"):
    return client.search_runs([client.get_experiment_by_name(experiment).experiment_id])


@pytest.fixture
def paused_job(table, tmp_path):
    """The flags of a job whose model makes the file `scoring`, then waits for the file `go`."""

    def model(rows):
        (tmp_path / "scoring").touch()
        while not (tmp_path / "go").exists():
            time.sleep(0.05)
        return 3 * rows["a"] + rows["b"]

    Path("paused.pkl").write_bytes(cloudpickle.dumps(model))
    return (*GHOSTSPARK, "run", "--data=test.parquet", "--model=paused.pkl", "--features=a,b")


def rent_model(kind, reference):
    if kind == "linear":
        train = pd.read_csv(reference / "train.csv")
        return LinearRegression().fit(train.drop(columns="log.price"), train["log.price"])
    net = {
        name: np.array(value) for name, value in json.loads((reference / "network.json").read_text()).items()
    }

    def network(rows):
        scaled = (rows[net["features"]].to_numpy(float) - net["mean"]) / net["scale"]
        hidden = 1 / (1 + np.exp(-(scaled @ net["hidden_weights"] + net["hidden_bias"])))
        return net["output_bias"] + hidden @ net["output_weights"]

    return network


@pytest.mark.parametrize(
    "kind",
    [pytest.param("linear", marks=pytest.mark.thorough), pytest.param("network", marks=pytest.mark.drill)],
)
def test_spark_submit_reproduces_the_rent_study(kind, reference, store):
    Path("model.pkl").write_bytes(cloudpickle.dumps(rent_model(kind, reference)))
    job = (
        "spark-submit",
        "--master=local[2]",
        "--conf=spark.ui.enabled=false",
        ROOT / "jobs" / "relevance.py",
    )
    with started(
        *job, "--data", reference / "test.csv", "--model=model.pkl", "--target=log.price"
    ) as process:
        code, printed = finish(process)
    assert code == 0, printed
    assert " INFO " not in printed
    expected = pd.read_csv(reference / f"{kind}_V.csv", index_col=0)
    matrix = pd.read_csv("ghostspark-output/matrix.csv", index_col="variable")
    pd.testing.assert_frame_equal(matrix, expected, rtol=0, atol=1e-9 * expected.to_numpy().max())
    (run,) = runs(store)
    assert (run.info.status, run.data.params["ghostspark.engine"]) == ("FINISHED", "spark")
    assert run.data.metrics["relevance/log.size"] == pytest.approx(expected["log.size"]["log.size"], rel=1e-9)


@pytest.mark.thorough
def test_the_demo_starts_its_own_spark_and_leaves_no_noise_or_litter(store, monkeypatch):
    monkeypatch.setenv("PYSPARK_PYTHON", "no-such-python")
    with started(*GHOSTSPARK, "demo") as process:
        code, printed = finish(process)
    assert code == 0, printed
    assert not re.search(r"WARN|INFO|log4j|incubator|\x1b|\r", printed)
    assert "report.html" in printed
    assert "mlflow ui --backend-store-uri sqlite:///" in printed
    assert sorted(os.listdir()) == ["ghostspark-demo", "mlflow.db", "mlruns"]
    assert runs(store, "ghostspark-demo")[0].data.params["ghostspark.engine"] == "spark"


def test_the_example_file_runs_on_a_terminal_without_a_jvm(command, monkeypatch):
    assert command("demo", "--engine=local", "--no-mlflow")[0] == 0
    monkeypatch.setenv("JAVA_HOME", "nowhere")
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = os.openpty()
    words = ("run", "--config", ROOT / "conf" / "relevance.yaml", "--engine=local", "--no-mlflow")
    shown = b""
    with started(*GHOSTSPARK, *words, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        with suppress(OSError):
            while piece := os.read(screen, 4096):
                shown += piece
        assert process.wait() == 0
    os.close(screen)
    assert "━" in shown.decode()
    assert "lipids" in Result.load("ghostspark-output").table.index


@pytest.mark.service
def test_sigterm_during_a_spark_pass_leaves_a_killed_run(paused_job, store):
    with started(*paused_job, "--engine=spark") as process:
        wait_for(Path("scoring").exists, process)
        process.terminate()
        code, printed = finish(process)
    assert (code, printed.splitlines()[-1]) == (1, "Error: Interrupted.")
    assert "Traceback" not in printed
    assert [run.info.status for run in runs(store)] == ["KILLED"]


@pytest.mark.service
def test_a_server_stopped_mid_run_loses_nothing(paused_job, store, command, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
    port = free_port()
    uri = f"http://me:hunter2@127.0.0.1:{port}"
    job = (*paused_job, "--engine=local", f"--tracking-uri={uri}")
    assert command(*job[len(GHOSTSPARK) :])[0] == 2
    assert not Path("scoring").exists()

    with ExitStack() as stack:
        with mlflow_server(port):
            process = stack.enter_context(started(*job, "--verbose"))
            wait_for(Path("scoring").exists, process)
        Path("go").touch()
        code, printed = finish(process)
    assert code == 1
    assert "ghostspark log ghostspark-output" in printed
    assert "hunter2" not in printed

    with mlflow_server(port):
        assert command("log", "ghostspark-output", "--tracking-uri", uri)[0] == 0
        (run,) = runs(MlflowClient(uri))
        assert command("compare", run.info.run_id, "ghostspark-output", "--tracking-uri", uri)[0] == 0
    assert run.info.status == "FINISHED"
    assert run.data.metrics["relevance/a"] == Result.load("ghostspark-output").table["relevance"]["a"]


def assert_donors_clusters_and_select_agree(table, url):
    """The Connect server at `url` gives what the local engine does."""
    forest = RandomForestRegressor(5, random_state=0).fit(table[["a", "b", "c"]], table.y)
    joblib.dump(forest, "forest.joblib")
    table.assign(customer=np.arange(len(table)) // 6).to_parquet("panel.parquet")
    job = ("run", "--data=panel.parquet", "--model=forest.joblib", "--no-mlflow", "--target=y")
    job = (*job, "--ghost=auto", "--cluster=customer", "--method=ghost,conditional")
    # More rows than the search takes, so that the engine must check the answer.
    large = pd.DataFrame(np.random.default_rng(0).standard_normal((30_000, 3)), columns=list("abc"))
    large.to_parquet("large.parquet")
    joblib.dump(LinearRegression().fit(large, large @ [1, 1, 0.05]), "linear.joblib")
    selecting = ("select", "--data=large.parquet", "--model=linear.joblib", "--no-mlflow")
    for words in (job, selecting):
        with started(*GHOSTSPARK, *words, f"--remote={url}", "--output=remote") as process:
            succeed(*words, "--engine=local", "--output=local")
            code, printed = finish(process)
        assert code == 0, printed
    on_connect = Selection.load("remote")
    assert (on_connect.drop, on_connect.n_rows) == (["c"], len(large))
    pd.testing.assert_frame_equal(on_connect.path, Selection.load("local").path, rtol=1e-9)
    remote, local = Result.load("remote"), Result.load("local")
    for found, wanted in ((remote, local), (remote.others["conditional"], local.others["conditional"])):
        pd.testing.assert_frame_equal(found.table, wanted.table, rtol=1e-9)


@pytest.mark.service
def test_spark_connect(table, tmp_path):
    # A forest is too large to travel in the plan, so it goes as one of the session's files.
    forest = RandomForestRegressor(20, random_state=0).fit(table[["a", "b", "c"]], table.y)
    joblib.dump(forest, "forest.joblib")
    job = (*GHOSTSPARK, "run", "--data=test.parquet", "--model=forest.joblib", "--no-mlflow", "--ids=id")
    job = (*job, f"--effects={tmp_path}/effects", "--results-table=history", "--run-key=k")
    with connect_server() as (spark, url):
        for flags, variables in (([f"--remote={url}"], {}), ([], {"SPARK_REMOTE": url})):
            with started(*job, *flags, env={**os.environ, **variables}) as process:
                code, printed = finish(process)
            assert code == 0, printed
        assert spark.poll() is None
        assert_donors_clusters_and_select_agree(table, url)
    effects, result = pd.read_parquet("effects").set_index("id"), Result.load("ghostspark-output")
    np.testing.assert_allclose(effects.T @ effects / 600, result.matrix, atol=1e-12)
    brute.assert_same(result, brute.matrix(forest.predict, table[["a", "b", "c"]]))
    assert (
        pd.read_parquet("spark-warehouse/history")["relevance"].tolist() == result.table["relevance"].tolist()
    )


@pytest.mark.service
@pytest.mark.sweep(0)
def test_spark_ml_from_mlflow_on_spark_connect(spark, table, tmp_path):
    import mlflow.spark
    from pyspark.ml import Pipeline, feature, regression

    stages = [
        feature.StringIndexer(inputCol="region", outputCol="code"),
        feature.VectorAssembler(inputCols=["a", "b", "code"], outputCol="features"),
        regression.GBTRegressor(labelCol="y", maxIter=2, maxDepth=3),
    ]
    model = Pipeline(stages=stages).fit(frame := spark.read.parquet(str(tmp_path / "test.parquet")))
    mlflow.spark.save_model(model, "logged", pip_requirements=["numpy"], dfs_tmpdir=str(tmp_path / "dfs"))
    wanted = relevance(model, frame)
    job = (*GHOSTSPARK, "run", "--data=test.parquet", "--model=logged", "--no-mlflow")

    def run(url, staging, *flags):
        variables = {**os.environ, "MLFLOW_DFS_TMP": staging}
        with started(*job, f"--remote={url}", *flags, env=variables) as process:
            return finish(process)

    with connect_server() as (_, url):
        for staging, scorer in (("", "auto"), ("staging", "predict")):
            code, printed = run(url, staging, f"--scorer={scorer}")
            assert code == 0, printed
            brute.assert_same(Result.load("ghostspark-output"), wanted)
        code, printed = run(url, "test.parquet/staging")
    assert (code, "Set MLFLOW_DFS_TMP" in printed, "Reading the table" in printed) == (2, True, False), (
        printed
    )
    assert os.listdir("staging") == []
