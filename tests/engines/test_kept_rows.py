"""Rows that come through the JVM are converted once, and nothing stays cached."""

import pytest
from pyspark.sql import functions as F

from ghostspark import GhostsparkError, effects, relevance
from ghostspark.engines.spark import kept_rows
from tests import brute, tables
from tests.tables import to_spark

X = tables.numeric(3_000)[0]


@pytest.fixture(autouse=True)
def small_tables_too(monkeypatch):
    monkeypatch.setattr(kept_rows, "FEWEST_CELLS", 0)


def model(frame):
    return frame.a * frame.b + (frame.shop == "x") * frame.c


def cached(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


def test_three_passes_read_the_table_once(spark):
    table, rows_read = X.assign(shop=["x", "y", "zé"] * 1_000), spark.sparkContext.accumulator(0)
    counting = F.udf(lambda value: rows_read.add(1) or value, "double")
    frame, before = to_spark(spark, table).withColumn("a", counting("a")), cached(spark)
    brute.assert_same(relevance(model, frame), brute.matrix(model, table))
    # A look at the first rows reads some more.
    assert len(X) <= rows_read.value <= 2 * len(X)
    assert cached(spark) <= before


@pytest.mark.thorough
def test_nothing_stays_cached_after_an_error_or_behind_lazy_effects(spark):
    frame, before = to_spark(spark, X.assign(shop="x")), cached(spark)
    with pytest.raises(GhostsparkError, match="infinit"):
        relevance(model, frame.withColumn("d", F.expr("IF(a > 2.5, double('inf'), d)")))
    assert effects(model, frame).count() == len(X)
    assert cached(spark) <= before
