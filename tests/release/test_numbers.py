"""The local engine gives the release's whole Result, and its effects."""

import pytest

from tests.release.cases import columns, methods, model_files, models
from tests.release.comparison import each_case

pytestmark = pytest.mark.release


@each_case(models, model_files, methods, columns)
def test_numbers(records, case):
    records.assert_same(case)
