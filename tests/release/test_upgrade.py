"""Each release, from git history, stores folders, MLflow runs and a table. This tree goes on from them."""

import json
import os
import shutil
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from mlflow import MlflowClient

from ghostspark import Result, Selection
from tests.release.commands import command, logged, succeed
from tests.release.released_jobs import JOB, ON_FLAGS, into_table, rows_of
from tests.release.test_stored import assert_whole, document
from tests.release.trees import RELEASES, unpack_release

pytestmark = pytest.mark.release


@pytest.fixture(
    scope="module", params=[pytest.param(own, marks=pytest.mark.xdist_group("upgrade")) for own in RELEASES]
)
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def left_behind(commit, tmp_path_factory):
    home = tmp_path_factory.mktemp(commit)
    try:
        release = unpack_release(commit, home / "release")
    except LookupError as error:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))
    (home / "work").mkdir()
    code, printed = release.python("-m", "tests.release.released_jobs", release.root, folder=home / "work")
    assert code == 0, printed
    return home / "work"


@pytest.fixture
def seen(left_behind, tmp_path):
    """The release's files are copied to the working folder, links and all."""
    shutil.copytree(left_behind, tmp_path, symlinks=True, dirs_exist_ok=True)
    return json.loads(Path("seen.json").read_text())


@pytest.fixture
def client(seen, tmp_path):
    return MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")


def newest_run(client, experiment):
    return client.search_runs([client.get_experiment_by_name(experiment).experiment_id])[0]


def test_its_folder_opens_and_is_saved_over(seen):
    Path("out/notes.txt").write_text("mine")
    assert_whole(Result.load("out"), document("out"))

    ran = succeed("run", *JOB, "--no-mlflow", "--output=out", "--compare-with=out", "--model=other.joblib")

    assert "The relevance of 'a' fell" in ran.out
    assert Result.load("out").provenance["model_source"] == "other.joblib"
    assert Path("out/notes.txt").read_text() == "mine"
    assert not any(os.path.lexists(f"out/{name}") for name in ("top_rows.csv", "matrix_permutation.csv"))
    if "selection" in seen["runs"]:
        assert_whole(Selection.load("out"), document("out", "selection"))


def test_its_runs_open_and_serve_as_baselines(seen, client):
    first = seen["runs"]["first"]["id"]
    folder = client.download_artifacts(first, "ghostspark")
    assert_whole(Result.load(folder), document("out"))
    if selection := seen["runs"].get("selection"):
        folder = client.download_artifacts(selection["id"], "ghostspark")
        assert_whole(Selection.load(folder), document("out", "selection"))
    for name in (first, f"runs:/{first}"):
        assert "No change beyond sampling noise" in succeed("compare", name, "out", "--threshold=0").out

    ran = command("run", *JOB, "--model=other.joblib", "--compare-with=last", "--threshold=0.2")

    assert ran.code == 3, ran.err
    assert newest_run(client, "ghostspark").data.tags["ghostspark.compare.baseline"] == f"runs:/{first}"


def test_the_same_jobs_still_log_all_that_they_did(seen, client):
    jobs = {
        "first": ("run", "--ids=id", "--method=ghost,permutation"),
        "selection": ("select", "--tolerance=0.2"),
    }
    for key, old in seen["runs"].items():
        succeed(*jobs[key], *JOB, f"--run-key={key}")
        new = logged(client, newest_run(client, "ghostspark"))
        for kind in ("params", "metrics", "tags", "artifacts"):
            assert set(old[kind]) <= set(new[kind]), kind
        assert old["params"].items() <= new["params"].items()


def test_a_changed_measure_is_said_and_does_not_fail_the_job(commit, client):
    ran = command("run", *ON_FLAGS, "--compare-with=last", "--threshold=0")

    tags = newest_run(client, "flags").data.tags
    assert (ran.code, tags["ghostspark.compare.outcome"]) == (0, "unchanged")
    was, now = (Result.load(folder).table.relevance for folder in ("flags", "ghostspark-output"))
    if commit == RELEASES[0]:
        assert (was.flag > 10 * now.flag, now.d > 2 * was.d) == (True, True)
        assert "The measure changed for 'd', 'flag'" in tags["ghostspark.compare.notes"]
    else:
        pd.testing.assert_series_equal(was, now, rtol=1e-9)
        assert "ghostspark.compare.notes" not in tags

    pd.read_parquet("flags.parquet").eval("a = a / 3").to_parquet("flags.parquet")
    assert command("run", *ON_FLAGS, "--no-mlflow", "--compare-with=flags", "--threshold=0.2").code == 3


def test_its_table_keeps_its_rows_and_a_rerun_replaces_its_own(commit, left_behind, seen, spark):
    # The catalog ended with the release's process, so the table is declared again as it was.
    name = f"history_{commit}"
    location = Path(shutil.copytree(left_behind.parent / "warehouse" / "made", "table")).absolute().as_uri()
    spark.sql(f"{seen['declared'].replace('spark_catalog.default.made', name)} LOCATION '{location}'")
    spark.sql(f"MSCK REPAIR TABLE {name}")
    assert rows_of(spark, name) == seen["rows"]

    into_table(spark, name, "retried", "--model=other.joblib")
    into_table(spark, name, "new")

    rows = rows_of(spark, name)
    assert Counter((row["run_key"], row["method"], row["model_source"]) for row in rows) == {
        ("kept", "conditional", "model.joblib"): 4,
        ("kept", "ghost", "model.joblib"): 4,
        ("retried", "ghost", "other.joblib"): 4,
        ("new", "ghost", "model.joblib"): 4,
    }
    assert all(old.items() <= new.items() for old, new in zip(seen["rows"][:8], rows))
