"""Lists and samples files through Spark, and puts Spark's failures in plain words."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING
from urllib.parse import unquote

from ghostspark.errors import GhostsparkError
from ghostspark.sources.disk import Disk, not_found
from ghostspark.sources.files import is_glob, shown

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_OURS = re.compile(r"GhostsparkError: (.+)")
_NO_PACKAGE = "No module named 'ghostspark"
_CAUSE = re.compile(r"(?:^|: )((?:[a-z]\w*\.)+\w*(?:Exception|Error)): (.+)", re.MULTILINE)


def literal_path(path: str) -> str:
    """Spark takes every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def list_files(spark: SparkSession, location: str) -> list[str]:
    try:
        listing = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(_quietly(location))
        return sorted({unquote(uri) for uri in listing.inputFiles()})
    except Exception as error:
        if "PATH_NOT_FOUND" in str(error):
            raise not_found(location, on_spark=True) from None
        raise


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
        return bool(
            spark.read.format("binaryFile").load(_quietly(f"{folder}/_delta_log/*.json")).inputFiles()
        )
    except Exception as error:
        # Databricks refuses to read a Delta table in another format. Other failures recur in the real read.
        return "[DELTA_" in str(error)


def _quietly(location: str) -> list[str]:
    # Given one path that is a glob or absent, Spark logs a stack trace. Given two, it does not.
    return [location, location]


@contextmanager
def explained(what: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except GhostsparkError:
        raise
    except Exception as error:
        if not type(error).__module__.startswith(("pyspark", "py4j")):
            raise
        report = str(error)
        if ours := _OURS.findall(report):
            raise GhostsparkError(ours[-1].strip()) from None
        if _NO_PACKAGE in report:
            remedy = "Install ghostspark on the executors, or ship it with --py-files or --archives."
            raise GhostsparkError(f"The executors' Python cannot import 'ghostspark'. {remedy}") from None
        raise GhostsparkError(f"{what}: {_cause(report)}. {remedy}") from None


def _cause(report: str) -> str:
    """Spark's own sentence; for a failed task, that of the deepest cause."""
    lines = [line.strip() for line in report.splitlines() if line.strip()] or [""]
    sentence = lines[0]
    if not sentence.startswith("[") or "FAILED_READ_FILE" in sentence:
        causes = _CAUSE.findall(report)
        sentence = causes[-1][1] if causes else sentence
    sentence = re.sub(r"^\[[\w.]+\] |\s*SQLSTATE: \w+|; line \d+ pos \d+", "", sentence)
    return " ".join(map(shown, sentence.split(" ")))[:400].rstrip(".;: ")
