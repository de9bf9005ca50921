"""Shuffle files are lost while summaries merge, as when a spot node is taken away."""

import threading
from contextlib import contextmanager

import pytest
from pyspark.sql import SparkSession

from ghostspark import relevance
from tests.brute import assert_same

pytestmark = pytest.mark.drill
PARTITIONS, MERGING_TASKS = 12, 4


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("blocks")


@pytest.fixture(scope="module")
def spark(scratch):
    settings = {"local.dir": str(scratch), "ui.enabled": "false", "ui.liveUpdate.period": "0"}
    session = SparkSession.builder.master("local[1,4]")
    session = session.config(map={f"spark.{key}": value for key, value in settings.items()}).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@contextmanager
def losing_files(spark, scratch):
    """Delete every shuffle file once in each pass, when some merging tasks have finished and some not."""
    tracker, done, struck = spark.sparkContext.statusTracker(), threading.Event(), []

    def watch():
        jobs = set()
        while not done.wait(0.002):
            for stage in filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())):
                job = frozenset(tracker.getActiveJobsIds())
                if stage.numTasks == MERGING_TASKS and 0 < stage.numCompletedTasks < 3 and job not in jobs:
                    jobs.add(job)
                    for path in scratch.glob("blockmgr-*/*/shuffle_*"):
                        path.unlink(missing_ok=True)
                        struck.append(path)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield struck
    finally:
        done.set()
        watcher.join()


@pytest.mark.parametrize("is_shuffled_upstream", [False, True])
def test_the_result_is_the_same(spark, scratch, is_shuffled_upstream):
    frame = spark.range(0, 6000, 1, PARTITIONS).selectExpr("sin(id) AS a", "cos(id * 3) AS b")
    frame = frame.repartition(PARTITIONS, "a") if is_shuffled_upstream else frame

    def measure():
        return relevance(lambda rows: rows.a * rows.b, frame, method=["ghost", "permutation"])

    expected = measure()
    with losing_files(spark, scratch) as struck:
        found = measure()
    assert struck
    assert_same(found, expected)
    assert_same(found.others["permutation"], expected.others["permutation"])
