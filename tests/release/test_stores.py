"""This tree stores what the release stored, and goes on from the release's folders and MLflow runs."""

import pytest

from tests.release.cases import stores
from tests.release.comparison import each_case

pytestmark = pytest.mark.release


@each_case(stores)
def test_stores(records, case):
    records.assert_same(case)
