"""Lists and samples files through Spark."""

from __future__ import annotations

import os
import posixpath
import re
from typing import TYPE_CHECKING
from urllib.parse import unquote

from ghostspark.engines.hive import is_hidden
from ghostspark.sources.disk import Disk, not_found
from ghostspark.sources.files import is_glob

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def literal_path(path: str) -> str:
    """Spark takes every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def list_files(spark: SparkSession, location: str) -> list[str]:
    try:
        listing = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(_quietly(location))
        paths = {unquote(uri) for uri in listing.inputFiles()}
        # Spark's listing keeps Parquet's summaries, such as _metadata.
        return sorted(path for path in paths if not is_hidden(posixpath.basename(path)))
    except Exception as error:
        if "PATH_NOT_FOUND" in str(error):
            raise not_found(location, on_spark=True) from None
        raise


def delta_commits(spark: SparkSession, folder: str) -> list[str]:
    listing = spark.read.format("binaryFile").load(_quietly(f"{folder.rstrip('/')}/_delta_log/*.json"))
    return listing.inputFiles()


def first_lines(spark: SparkSession, path: str, count: int) -> list[bytes]:
    lines = spark.read.option("recursiveFileLookup", True).text(literal_path(path))
    return [bytes(row[0]) for row in lines.selectExpr("binary(value)").limit(count).collect()]


def peek(spark: SparkSession, path: str) -> bytes:
    return b"".join(line + b"\n" for line in first_lines(spark, path, 5))


def delta_root(spark: SparkSession, location: str) -> str | None:
    """The Delta table that the location is, or lies in."""
    if os.path.exists(location):
        return Disk(location).delta_root()
    path = location.rstrip("/")
    for depth in range(path.count("/") + 1):
        if not is_glob(path) and _has_delta_log(spark, path):
            return path
        name = posixpath.basename(path)
        if "=" not in name and not is_glob(path) and (depth or not name.endswith(".parquet")):
            break
        path = posixpath.dirname(path) or "."
    return None


def _has_delta_log(spark: SparkSession, folder: str) -> bool:
    try:
        return bool(delta_commits(spark, folder))
    except Exception as error:
        # Databricks refuses to read a Delta table in another format. Other failures recur in the real read.
        return "[DELTA_" in str(error)


def _quietly(location: str) -> list[str]:
    # Given one path that is a glob or absent, Spark logs a stack trace. Given two, it does not.
    return [location, location]
