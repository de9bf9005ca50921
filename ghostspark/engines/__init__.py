"""Where the rows are: a pandas or a Spark table behind one interface. An engine knows no statistics."""

from typing import Any

import pandas as pd

from ghostspark.engines.base import Table
from ghostspark.engines.local import LocalTable
from ghostspark.errors import GhostsparkError


def is_spark_frame(data: Any) -> bool:
    return any(
        cls.__module__.startswith("pyspark.sql") and cls.__name__ == "DataFrame" for cls in type(data).__mro__
    )


def open_table(data: Any, argument: str = "data") -> Table:
    if isinstance(data, pd.DataFrame):
        return LocalTable(data)
    if is_spark_frame(data):
        from ghostspark.engines.spark.table import SparkTable

        return SparkTable(data)
    raise GhostsparkError(
        f"{argument} must be a pandas or a Spark DataFrame, not {type(data).__name__}. "
        "Read a file with pandas or Spark first, and give an array column names with pandas.DataFrame."
    )
