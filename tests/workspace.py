"""Fixtures for tests that run the command, or write folders and MLflow runs."""

import shutil

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from ghostspark.cli import main


@pytest.fixture
def own_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("MLFLOW_EXPERIMENT_ID", "MLFLOW_EXPERIMENT_NAME", "MLFLOW_RUN_ID", "MLFLOW_TRACKING_URI"):
        monkeypatch.setenv(name, "")  # So that what MLflow sets during a test is undone.
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Creating the tables takes seconds, so tests copy this file."""
    from mlflow import MlflowClient

    folder = tmp_path_factory.mktemp("store")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        MlflowClient(f"sqlite:///{folder}/mlflow.db").search_experiments()
    return folder / "mlflow.db"


@pytest.fixture
def store(empty_store, tmp_path):
    """A client of the default store: mlflow.db in the working folder."""
    from mlflow import MlflowClient

    shutil.copy(empty_store, tmp_path / "mlflow.db")
    return MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing is most of a log's time, and one test of it is enough."""
    monkeypatch.setattr("ghostspark.tracking.tracker.figures", lambda result: {})
    monkeypatch.setattr("ghostspark.report.files.render_report", lambda result: "")


@pytest.fixture
def table(tmp_path):
    """The test table, saved as test.parquet beside model.joblib, for which y = 3 a + b + 0.5 c."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((600, 3)), columns=["a", "b", "c"])
    frame["b"] += frame["a"] / 2
    signal = frame @ [3, 1, 0.5]
    joblib.dump(LinearRegression().fit(frame, signal), tmp_path / "model.joblib")
    frame = frame.assign(y=signal + rng.standard_normal(600), id=np.arange(600), region=["n", "s"] * 300)
    frame.to_parquet(tmp_path / "test.parquet")
    return frame


@pytest.fixture
def command(capsys):
    """Runs `ghostspark` in this process, and returns its exit code and all that it printed."""

    def call(*words):
        try:
            code = 0 if main([str(word) for word in words]) is None else None
        except SystemExit as stop:
            code = stop.code
            assert code, "even sys.exit(0) fails a Databricks job"
        return code, "".join(capsys.readouterr())

    return call
