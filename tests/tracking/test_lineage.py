"""A run names its data, and its model shows its metrics."""

import json
from pathlib import Path

import joblib
import mlflow
import mlflow.data
import mlflow.sklearn
import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import PERMISSION_DENIED
from sklearn.linear_model import LinearRegression

from ghostspark import Result, relevance
from ghostspark.sources.lineage import origin_of
from ghostspark.sources.source import Source
from ghostspark.tracking.lineage import dataset_of
from ghostspark.tracking.store import as_current_store

pytestmark = pytest.mark.usefixtures("no_pictures")
JOB = ("run", "--engine=local", "--data=test.parquet", "--target=y")


def last_run(store):
    return store.search_runs([store.get_experiment_by_name("ghostspark").experiment_id])[0]


def test_the_run_has_the_dataset_and_the_table(store, table, command):
    assert command(*JOB, "--model=model.joblib", "--by=region", "--where=id < 500")[0] == 0
    run = last_run(store)
    (used,) = run.inputs.dataset_inputs
    assert pd.read_parquet(mlflow.data.get_source(used).load()).equals(table)
    assert json.loads(used.dataset.profile) == {"num_rows": 500, "where": "id < 500"}
    schema = mlflow.types.Schema.from_json(json.dumps(json.loads(used.dataset.schema)["mlflow_colspec"]))
    assert dict(zip(schema.input_names(), (kind.name for kind in schema.input_types()))) == {
        **dict.fromkeys("abcy", "double"),
        "region": "string",
    }
    with as_current_store(store.tracking_uri):
        logged = store.load_table(run.info.experiment_id, "ghostspark/relevance_table.json")
    logged = logged.set_index("variable")
    assert logged.relevance.to_dict() == pytest.approx(
        Result.load("ghostspark-output").table.relevance.to_dict()
    )


def test_the_digest_follows_the_rows_and_not_their_order(store, table):
    model = joblib.load("model.joblib")
    frames = (table, table[::-1], table.assign(a=table.a.where(table.id != 7, 0.5)))
    runs = (store.get_run(relevance(model, frame).log_to_mlflow()) for frame in frames)
    first, reversed_, changed = (run.inputs.dataset_inputs[0].dataset.digest for run in runs)
    assert first == reversed_ != changed


@pytest.mark.parametrize(
    ("source", "kind", "place"),
    [
        (Source("s3a://key:secret@lake/t"), "s3", {"uri": "s3a://lake/t"}),
        (
            Source("s3://lake/t", delta_version=0),
            "delta_table",
            {"path": "s3://lake/t", "delta_table_version": 0},
        ),
        (
            Source("`my-main`.db.t", format="table", delta_version=4),
            "delta_table",
            {"delta_table_name": "my-main.db.t", "delta_table_version": 4},
        ),
        (Source("db.t", format="table"), "spark", {"table_name": "`db`.`t`"}),
        (Source(query="SELECT 1"), "spark", {"sql": "SELECT 1"}),
    ],
)
def test_each_kind_of_source(source, kind, place, table):
    result = relevance(lambda f: f.a, table[["a", "b"]])
    result.provenance["dataset"].update(origin_of(source))
    dataset = dataset_of(result)
    assert (dataset.source_type, json.loads(dataset.source)) == (kind, place)
    assert "secret" not in dataset.name


@pytest.fixture
def model_id(store, table):
    if not hasattr(store, "get_logged_model"):
        pytest.skip("Logged models came with MLflow 3")
    with as_current_store(store.tracking_uri), mlflow.start_run(experiment_id=store.create_experiment("fit")):
        kept = {"pip_requirements": ["numpy"], "serialization_format": "cloudpickle"}
        model = joblib.load("model.joblib")
        return mlflow.sklearn.log_model(model, name="rent", registered_model_name="rent", **kept).model_id


def test_the_logged_model_has_the_relevances(store, model_id, command):
    assert command(*JOB, "--model=models:/rent/1")[0] == 0
    run, metrics = (
        last_run(store),
        {metric.key: metric for metric in store.get_logged_model(model_id).metrics},
    )
    wanted = Result.load("ghostspark-output").table.relevance["a"]
    assert metrics["relevance/a"].value == run.data.metrics["relevance/a"] == wanted
    assert metrics["relevance/a"].dataset_digest == run.inputs.dataset_inputs[0].dataset.digest
    assert [used.model_id for used in store.get_run(run.info.run_id).inputs.model_inputs] == [model_id]


def test_a_reviewer_who_may_not_write_to_the_model_gets_the_run(store, model_id, command, monkeypatch):
    log_batch = MlflowClient.log_batch

    def as_a_reader(self, run_id, metrics=(), **more):
        """MLflow's server refuses the whole batch."""
        if any(metric.model_id for metric in metrics):
            raise MlflowException("Permission denied", PERMISSION_DENIED)
        return log_batch(self, run_id, metrics, **more)

    monkeypatch.setattr(MlflowClient, "log_batch", as_a_reader)
    code, printed = command(*JOB, f"--model=models:/{model_id}")
    run = last_run(store)
    assert (code, run.info.status, "relevance/a" in run.data.metrics) == (0, "FINISHED", True)
    assert "on the run alone" in printed
    assert "Permission denied" in run.data.tags["ghostspark.model_metrics"]
    assert not store.get_logged_model(model_id).metrics


def test_a_model_of_another_store(store, table):
    result = relevance(joblib.load("model.joblib"), table)
    result.provenance["model_id"] = "m-" + "0" * 32
    run = store.get_run(result.log_to_mlflow())
    assert "relevance/a" in run.data.metrics
    assert run.data.tags["ghostspark.model_metrics"].startswith("Not logged.")


def test_a_schedule_leaves_the_models_quota_to_its_owner(store, model_id):
    wide = pd.DataFrame(np.random.default_rng(0).standard_normal((200, 40))).add_prefix("x")
    result = relevance(lambda rows: rows @ np.arange(40), wide, hierarchy=False)
    result.provenance["model_id"] = model_id
    counts = []
    for model_metrics in (False, *[True] * 7):
        run = store.get_run(result.log_to_mlflow(model_metrics=model_metrics))
        assert sum(key.startswith("relevance/") for key in run.data.metrics) == 40
        counts.append(len(store.get_logged_model(model_id).metrics or ()))
    assert counts == [0, 20, 40, 60, 80, 100, 100, 100]
    assert "relevance/x39" in {metric.key for metric in store.get_logged_model(model_id).metrics}
    assert "--no-model-metrics" in run.data.tags["ghostspark.model_metrics"]


def test_the_flag_keeps_the_metrics_off_the_model(store, model_id, command):
    assert command(*JOB, "--model=models:/rent/1", "--no-model-metrics")[0] == 0
    assert "relevance/a" in last_run(store).data.metrics
    assert not store.get_logged_model(model_id).metrics


def test_a_moved_alias_is_recorded_and_noted(store, table, command):
    kept = {"pip_requirements": ["numpy"], "serialization_format": "cloudpickle"}
    store.create_registered_model("price")
    for version in (1, 2):
        mlflow.sklearn.save_model(
            LinearRegression().fit(table[["a", "b"]], version * table.y), f"m{version}", **kept
        )
        store.create_model_version("price", Path(f"m{version}").absolute().as_uri())
    for night, version in enumerate("112"):
        store.set_registered_model_alias("price", "champion", version)
        flags = ("--model=models:/price@champion", "--compare-with=last", f"--run-key={night}")
        code, printed = command(*JOB, *flags)
        assert (code, last_run(store).data.params["ghostspark.model_version"]) == (0, version)
        assert ("different models: version 1, and then version 2" in printed) == (version == "2")
