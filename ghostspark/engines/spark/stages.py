"""Reports how far Spark has come with a pass."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from ghostspark.engines.spark.broadcast import is_connect
from ghostspark.system import progress


@contextmanager
def following_stages(spark: SparkSession, label: str) -> Iterator[None]:
    with progress.step(label) as advance:
        if not progress.is_watched() or is_connect(spark):
            yield
            return
        done = threading.Event()
        threading.Thread(target=_watch, args=(spark, advance, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()


def _watch(spark: SparkSession, advance: progress.Advance, done: threading.Event) -> None:
    """Follow the first stage that runs: it reads the table, and those after it only merge."""
    tracker, first = spark.sparkContext.statusTracker(), None
    while not done.wait(0.5):
        try:
            first = min(tracker.getActiveStageIds(), default=None) if first is None else first
            if first is not None and (stage := tracker.getStageInfo(first)) and not done.is_set():
                advance(stage.numCompletedTasks, stage.numTasks)
        except Exception:
            return  # The session went away; the pass itself reports that.
