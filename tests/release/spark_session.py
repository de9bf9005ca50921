"""A Spark session whose workers import the same tree as the driver. Any release can import this module."""

from functools import cache
from pathlib import Path

import ghostspark


@cache
def session():
    """One core, so that tasks end in one order and the sums are the same to the last bit."""
    from pyspark.sql import SparkSession

    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.default.parallelism": "2",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": str(Path.cwd().parent / "warehouse"),
    }
    spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    spark.sparkContext.setLogLevel("OFF")
    on_worker = spark.sparkContext.parallelize([0], 1).map(lambda _: ghostspark.__file__).first()
    assert on_worker == ghostspark.__file__, on_worker
    return spark
