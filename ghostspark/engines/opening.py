"""Picks the engine for a DataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeGuard

import pandas as pd

from ghostspark.engines.base import Table
from ghostspark.engines.local import LocalTable
from ghostspark.errors import GhostsparkError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def is_spark_frame(data: object) -> TypeGuard[DataFrame]:
    return any(
        cls.__module__.startswith("pyspark.sql") and cls.__name__ == "DataFrame" for cls in type(data).__mro__
    )


def open_table(data: object, argument: str = "data", pinned: Mapping[str, str] | None = None) -> Table:
    """`pinned`: the packages of which a worker must have the driver's version, each with pip's name."""
    if isinstance(data, pd.DataFrame):
        return LocalTable(data)
    if is_spark_frame(data):
        from ghostspark.engines.spark.table import SparkTable  # noqa: PLC0415 (PySpark is optional)

        return SparkTable(data, pinned)
    raise GhostsparkError(
        f"{argument} must be a pandas or a Spark DataFrame, not {type(data).__name__}. "
        "Read a file with pandas or Spark first, and give an array column names with pandas.DataFrame."
    )
