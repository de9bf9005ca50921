import pytest


@pytest.fixture(autouse=True)
def _in_own_working_folder(own_working_folder):
    pass
