"""Reads a source into a Spark DataFrame, through the DataFrame API alone."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Sequence
from functools import partial

from pyspark.sql import DataFrame, DataFrameReader, SparkSession

from ghostspark.engines.spark.faults import explained
from ghostspark.errors import GhostsparkError
from ghostspark.sources import catalog, cluster, delta, jsonl
from ghostspark.sources.csv.spark import read_csv
from ghostspark.sources.disk import not_found
from ghostspark.sources.files import Files, is_glob
from ghostspark.sources.names import PANDAS_INDEX, has_stray_index, match_names
from ghostspark.sources.source import Source
from ghostspark.system.redaction import public_location


def read(
    source: Source, spark: SparkSession, wanted: Sequence[str], text: Sequence[str]
) -> tuple[DataFrame, list[str]]:
    notes: list[str] = []
    location = source.location
    if location is None:
        with explained("Spark cannot run --query", "Correct the query."):
            frame = _analysed(spark.sql(str(source.query).strip().rstrip(";")))
    elif catalog.names_a_table(source, spark):
        source.check_fits("table")
        with explained(f"Spark cannot read the table {location!r}", "Check --data and your access to it."):
            frame = _table(_versioned(spark, source), location)
    else:
        remedy = "Check that the files are complete, that Spark may read them, and that --format fits them."
        with explained(f"Spark cannot read {public_location(location)!r}", remedy):
            frame = _files(spark, location, source, wanted, text, notes)
    if has_stray_index(frame.columns, wanted, notes):
        frame = frame.drop(PANDAS_INDEX)
    names = match_names(frame.columns, [*wanted, *text], notes)
    if names != frame.columns:
        frame = frame.toDF(*names)
    if source.where:
        with explained("Spark cannot apply --where", "Give a SQL condition, with odd names in `backticks`."):
            frame = _analysed(frame.where(source.where))
    return frame, notes


def _analysed(frame: DataFrame) -> DataFrame:
    # Spark Connect finds mistakes only when asked for a schema, and a filter inherits a known one.
    _ = frame.selectExpr("*").schema
    return frame


def _versioned(spark: SparkSession, source: Source) -> DataFrameReader:
    return (
        spark.read if source.delta_version is None else spark.read.option("versionAsOf", source.delta_version)
    )


def _table(reader: DataFrameReader, name: str) -> DataFrame:
    try:
        return _analysed(reader.table(catalog.quoted_name(name)))
    except Exception as error:
        if "TABLE_OR_VIEW_NOT_FOUND" in str(error):
            raise not_found(name, on_spark=True) from None
        raise


def _files(
    spark: SparkSession,
    location: str,
    source: Source,
    wanted: Sequence[str],
    text: Sequence[str],
    notes: list[str],
) -> DataFrame:
    root = cluster.delta_root(spark, location)
    if root or source.format == "delta":
        source.check_fits("delta")
        delta.check_whole(location, root or location, source.format)
        return _delta(_versioned(spark, source), location)
    pattern = cluster.literal_path(location) if os.path.exists(location) else location
    files = Files.of(pattern, cluster.list_files(spark, pattern), source.format, partial(cluster.peek, spark))
    source.check_fits(files.format)
    if files.format == "csv":
        frame, found = read_csv(spark, files, source, wanted, text)
        notes += found
        return frame
    reader = _reader(spark, files)
    if files.format == "json":
        with explained(f"Spark cannot read {public_location(location)!r}", jsonl.REMEDY):
            return _analysed(jsonl.read_on_spark(spark, reader, files, wanted, text, notes))
    return _analysed(reader.parquet(pattern) if files.format == "parquet" else reader.orc(pattern))


def _reader(spark: SparkSession, files: Files) -> DataFrameReader:
    """A reader that misses none of the files, with no option where none is needed."""
    if files.partitions.types:
        base = files.partitions.base(files.first)
        return spark.read.option("basePath", base) if is_glob(files.location) else spark.read
    # Left to itself, Spark passes over the files in folders below the first level.
    name = posixpath.basename(files.location.rstrip("/"))
    is_flat = len(set(map(posixpath.dirname, files.paths))) == 1 and name in files.first.split("/")[-2:]
    return spark.read if is_flat else spark.read.option("recursiveFileLookup", True)


def _delta(reader: DataFrameReader, location: str) -> DataFrame:
    try:
        return _analysed(reader.format("delta").load(location))
    except Exception as error:
        if not any(sign in str(error) for sign in ("DATA_SOURCE_NOT_FOUND", "DELTA_CONFIGURE_SPARK_SESSION")):
            raise
        raise GhostsparkError(
            f"{public_location(location)} is read as a Delta table, and this Spark session has no Delta. "
            "Start it with the io.delta:delta-spark package, "
            "spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension and "
            "spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog."
        ) from None
