import os
import shutil

import pytest

from tests.conftest import ROOT
from tests.release.comparison import Records
from tests.release.record import assert_imported_from
from tests.release.trees import TODAY, unpack_release


@pytest.fixture(autouse=True)
def _this_tree_in_an_empty_folder(tmp_path, monkeypatch):
    assert_imported_from(ROOT)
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
    """A client of runs.db in the working folder, where only a tracking URI leads."""
    from mlflow import MlflowClient

    return MlflowClient(f"sqlite:///{shutil.copy(empty_store, tmp_path / 'runs.db')}")


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    try:
        return unpack_release(tmp_path_factory.mktemp("release"))
    except LookupError as error:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))


@pytest.fixture(scope="module")
def records(request, release, tmp_path_factory):
    """Runs the module's selected cases, so `-k` saves time. This tree's cases find the release's files."""
    tests = [
        item for item in request.session.items if item.path == request.path and hasattr(item, "callspec")
    ]
    names = list(dict.fromkeys(item.callspec.params["case"] for item in tests))
    folder = tmp_path_factory.mktemp("records")
    return Records(release.record(names, folder / "release"), TODAY.record(names, folder / "today"))
