"""Tables that strain the driver and the workers."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import SparkSession
from sklearn.linear_model import LinearRegression

from benchmarks.scale import largest_worker_mb
from ghostspark import relevance, simulate
from ghostspark.engines.spark.table import SparkTable
from tests.brute import assert_same

pytestmark = pytest.mark.drill
P = 300
NAMES = [f"x{j + 1}" for j in range(P)]
MODEL = LinearRegression().fit(pd.DataFrame(np.eye(P + 1, P), columns=NAMES), np.arange(P + 1))


@pytest.fixture(scope="module")
def spark():
    settings = {"driver.maxResultSize": "256m", "driver.memory": "2g", "ui.showConsoleProgress": "false"}
    session = SparkSession.builder.master("local[2]")
    session = session.config(map={f"spark.{key}": value for key, value in settings.items()}).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


def through_the_jvm(frame, partitions):
    assert SparkTable(frame).files is None
    assert frame.rdd.getNumPartitions() == partitions
    result = relevance(MODEL, frame)
    print(f"{partitions} partitions: largest worker {(peak := largest_worker_mb())} MB")
    assert peak < 1024
    return result


def test_one_partition_with_95_percent_of_the_rows(spark, tmp_path):
    """Its numbers alone take 1.4 GB."""
    x = simulate.workload(600_000, P)[NAMES]
    x[:570_000].to_parquet(tmp_path / "large.parquet", index=False, row_group_size=20_000)
    x[570_000:].to_parquet(tmp_path / "small.parquet", index=False)
    large, small = (spark.read.parquet(str(tmp_path / f"{name}.parquet")) for name in ("large", "small"))
    assert_same(through_the_jvm(large.coalesce(1).union(small.repartition(9)), 10), relevance(MODEL, x))


def test_5000_partitions(spark, tmp_path):
    """A p x p summary from each would bring the driver 3.6 GB."""
    x = simulate.workload(20_000, P)[NAMES]
    x.to_parquet(tmp_path / "table.parquet", index=False)
    # Spark would write code for 300 columns in every task, to run it on four rows.
    spark.conf.set("spark.sql.codegen.factoryMode", "NO_CODEGEN")
    frame = spark.read.parquet(str(tmp_path / "table.parquet")).repartition(5000).localCheckpoint()
    assert_same(through_the_jvm(frame, 5000), relevance(MODEL, x))
