"""The same input gets the release's words and exit code."""

import pytest

from tests.release.cases import messages, refusals
from tests.release.comparison import each_case

pytestmark = pytest.mark.release


@each_case(refusals, messages)
def test_messages(records, case):
    records.assert_same(case)
