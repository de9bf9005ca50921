"""Reads the test table from wherever it is kept, for either engine."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ghostspark.engines.base import AnyFrame
from ghostspark.sources import local
from ghostspark.sources.source import Source

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def read_table(
    source: Source, spark: SparkSession | None, wanted: Sequence[str] = (), text: Sequence[str] = ()
) -> tuple[AnyFrame, list[str]]:
    """The table, and notes for the user on what was renamed, skipped or read as missing.

    The table is a Spark DataFrame, or a pandas one when `spark` is None. A header that differs from one
    of `wanted` only by case or spaces is renamed to it, and only those columns (all, when there are none)
    can fail the read by mixing numbers and words. The columns in `text` are categories, and may mix them.
    """
    source.check()
    source = replace(source, location=os.path.expanduser(source.location) if source.location else None)
    if spark is None:
        return local.read(source, wanted, text)
    from ghostspark.sources import spark as on_spark  # noqa: PLC0415 (PySpark is optional)

    return on_spark.read(source, spark, wanted, text)
