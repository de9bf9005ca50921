import os

import pytest

from tests.release.comparison import Records
from tests.release.trees import TODAY, unpack_release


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
