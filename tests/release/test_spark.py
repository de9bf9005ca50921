"""Spark gives the release's numbers, and a results table that the release made goes on being used."""

from collections import Counter

import pytest

from tests.release.cases import spark
from tests.release.comparison import each_case

pytestmark = pytest.mark.release


@each_case(spark)
def test_on_spark(records, case):
    records.assert_same(case)


@pytest.mark.parametrize("case", ["spark/results_table"])
def test_the_releases_table_keeps_its_rows_and_a_rerun_replaces_its_own(records, case):
    before, after = records.outcomes(case)[1].values()

    def runs(rows):
        return Counter((row["run_key"], row["method"], row["model_source"]) for row in rows)

    kept = {("kept", "conditional", "model.joblib"): 4, ("kept", "ghost", "model.joblib"): 4}
    replaced = {("retried", "ghost", "model.joblib"): 4, ("retried", "permutation", "model.joblib"): 4}
    added = {("retried", "ghost", "other.joblib"): 4, ("new", "ghost", "model.joblib"): 4}
    assert (runs(before), runs(after)) == (kept | replaced, kept | added)
    assert all(old.items() <= new.items() for old, new in zip(before[:8], after))
