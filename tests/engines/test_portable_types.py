"""Session time zones and interval types that pandas does not know."""

import numpy as np
import pytest

from ghostspark import effects
from ghostspark.engines.spark.table import SparkTable


@pytest.fixture
def in_zone(spark):
    yield lambda zone: spark.conf.set("spark.sql.session.timeZone", zone)
    spark.conf.set("spark.sql.session.timeZone", "UTC")


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "-03:30", "GMT+8", "UTC-08:00", "PST", "+8", "Z", "EST"])
def test_a_time_has_the_hour_that_spark_gives_it(spark, in_zone, zone):
    in_zone(zone)
    frame = spark.range(0, 40, 1, 1).selectExpr("timestamp_seconds(1600000000 + id * 999999) AS t")
    head = SparkTable(frame.selectExpr("t", "hour(t) AS hour")).head(["t", "hour"], 40)
    assert head.t.dt.hour.tolist() == head.hour.tolist()


def test_times_and_intervals_reach_the_model_and_come_back_as_ids(spark, in_zone):
    in_zone("GMT+8")
    frame = spark.range(0, 200, 1, 1).selectExpr(
        "sin(id) AS a",
        "timestamp_seconds(id * 99999) AS t",
        "timestamp_seconds(id * 99999) AS at",
        "make_ym_interval(0, CAST(id AS INT)) AS age",
    )
    found = effects(lambda rows: rows.a * rows.t.dt.hour, frame, features=["a", "t"], ids=["at", "age"])
    assert [found.schema[name].dataType for name in ("at", "age")] == [
        frame.schema[name].dataType for name in ("at", "age")
    ]
    rows = found.selectExpr("CAST(age AS INT) AS id", "unix_seconds(at) AS at", "hour(at) AS hour", "a")
    rows = rows.toPandas().sort_values("id")
    assert rows["at"].tolist() == [99999 * k for k in range(200)]
    a = np.sin(np.arange(200))
    np.testing.assert_allclose(rows.a, (a - a.mean()) * rows.hour, atol=1e-12)
