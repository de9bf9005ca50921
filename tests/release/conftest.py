import shutil

import pytest

from tests.conftest import ROOT
from tests.release.trees import assert_imported_from


@pytest.fixture(autouse=True)
def _this_tree_in_an_empty_folder(own_working_folder):
    assert_imported_from(ROOT)


@pytest.fixture
def store(empty_store, tmp_path):
    """A client of runs.db in the working folder, where only a tracking URI leads."""
    from mlflow import MlflowClient

    return MlflowClient(f"sqlite:///{shutil.copy(empty_store, tmp_path / 'runs.db')}")
