"""A schedule that compares itself with the release's last run."""

import joblib
import lightgbm as lgb
import pytest

from ghostspark import Result
from ghostspark.results.comparison import compare
from tests import tables
from tests.release import samples
from tests.release.commands import command
from tests.release.write_stored import STORED

RUN = (
    "run",
    "--engine=local",
    "--data=test.parquet",
    "--model=model.joblib",
    "--tracking-uri=sqlite:///runs.db",
)


def test_a_stored_result_is_compared_on_what_both_measure_alike():
    old, new = Result.load(STORED / "rich"), samples.rich()
    for comparison in (compare(old, new), compare(new, old)):
        assert set(comparison.table.index) == set(old.table.index) - {"b"}
        assert "The measure changed for 'b'" in comparison.notes[0]
        assert not comparison.changes()
    assert "b" in compare(new, new).table.index


@pytest.mark.release
def test_a_changed_measure_is_said_and_does_not_fail_the_job(release, store, tmp_path):
    x, y = tables.numeric(3000)
    x = x.assign(flag=(x.index % 30 == 0) * 1, d=x.d.mask(x.index % 4 == 0))
    joblib.dump(lgb.LGBMRegressor(verbose=-1).fit(x, y + 3 * x.flag + 3 * x.d.isna()), "model.joblib")
    x.to_parquet("test.parquet")
    release.python("-m", "ghostspark", *RUN, "--output=before", folder=tmp_path)

    ran = command(*RUN, "--compare-with=last", "--threshold=0")

    was, now = (Result.load(folder).table.relevance for folder in ("before", "ghostspark-output"))
    assert (was.flag > 10 * now.flag, now.d > 2 * was.d, ran.code) == (True, True, 0)
    tags = store.search_runs([store.get_experiment_by_name("ghostspark").experiment_id])[0].data.tags
    assert tags["ghostspark.compare.outcome"] == "unchanged"
    assert "The measure changed for 'd', 'flag'" in tags["ghostspark.compare.notes"]

    x.assign(a=x.a / 3).to_parquet("test.parquet")
    assert command(*RUN, "--compare-with=before", "--threshold=0.2").code == 3
