import os
import shutil

import pytest

from tests.conftest import ROOT
from tests.release.comparison import Records
from tests.release.record import assert_imported_from
from tests.release.trees import TODAY, unpack_release


@pytest.fixture(autouse=True)
def _this_tree_in_an_empty_folder(own_working_folder):
    assert_imported_from(ROOT)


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
