"""A Spark table: each pass is one `mapInArrow`, whose summaries merge on the executors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from inspect import signature
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from ghostspark.engines import arrow
from ghostspark.engines.base import TABLE_CHANGED, ColumnTypes, Field, Frames, Scan, Table, unique_names
from ghostspark.engines.spark import summary_rows, tasks
from ghostspark.engines.spark.broadcast import Broadcast, broadcast
from ghostspark.engines.spark.bundles import Bundles
from ghostspark.engines.spark.faults import explained
from ghostspark.engines.spark.first_rows import take_as_arrow
from ghostspark.engines.spark.listing import bare_listing
from ghostspark.engines.spark.parquet import DECLINED, ParquetFiles
from ghostspark.engines.spark.portable_types import as_read, cast_to, portable
from ghostspark.engines.spark.stages import following_stages
from ghostspark.errors import GhostsparkError
from ghostspark.limits import MB
from ghostspark.stats.merging import Collected, S, merge_all

V = TypeVar("V")

# The tasks in each round of merging. The driver receives at most one summary from each in the last.
_SMALL_MERGE, _LARGE_MERGE = (4,), (64, 1)
_SMALL_SUMMARY = 4 * MB
# Not every server gives a task a context that would tell.
_PARTITION = "spark_partition_id() AS partition"
# Older releases take timestamps to be in UTC, and newer ones must be told.
_IN_UTC: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}


class SparkTable(Table):
    engine = "spark"

    def __init__(self, frame: DataFrame, pinned: Mapping[str, str] | None = None) -> None:
        if frame.isStreaming:
            raise GhostsparkError("The data is a stream. Pass a DataFrame of the rows to analyse.")
        self.frame = frame
        self.spark = frame.sparkSession
        self.pinned = pinned or {}
        self.types = dict(zip(unique_names(frame.columns), (field.dataType for field in frame.schema)))
        self.time_zone = str(self.spark.conf.get("spark.sql.session.timeZone"))
        self._read_types = {name: as_read(kind, self.time_zone) for name, kind in self.types.items()}
        self._arrow_types = {
            name: _arrow_type(portable(kind, self.time_zone)) for name, kind in self.types.items()
        }
        self.fields = {
            name: Field("other", None) if pa.types.is_null(kind) else arrow.field_of(kind)
            for name, kind in self._arrow_types.items()
        }
        listing = bare_listing(frame)
        self.files = ParquetFiles.of(listing, self._arrow_types) if listing else None

    def head(self, columns: Sequence[str], rows: int) -> pd.DataFrame:
        batches = self._direct_or_not(partial(self._first_batch, columns, rows))
        frames = arrow.to_frames(batches, columns, rows, self.time_zone)
        first = next(frames, None)
        return pd.DataFrame(columns=list(columns)) if first is None else first

    def _first_batch(self, columns: Sequence[str], rows: int) -> list[pa.RecordBatch]:
        if files := self._files_for(columns):
            return files.first_batch(columns, rows)
        schema = pa.schema([(name, _arrow_type(self._read_types[name])) for name in columns])
        with explained():
            return [take_as_arrow(self._select(columns), schema, rows)]

    def count(self) -> int:
        return (self.files and self.files.count()) or self._counted_by_spark

    @cached_property
    def _counted_by_spark(self) -> int:
        with explained():
            return self.frame.count()

    def fold(self, scan: Scan[S | None]) -> S | None:
        with following_stages(self.spark, scan.label):
            return self._direct_or_not(partial(self._fold, scan))

    def _fold(self, scan: Scan[S | None]) -> S | None:
        files = self._files_for(scan.columns)
        rounds: Sequence[int] = _SMALL_MERGE if scan.summary_bytes <= _SMALL_SUMMARY else _LARGE_MERGE
        if files and len(files.tasks) <= rounds[-1]:
            rounds = ()
        task = partial(tasks.fold, self._reader(scan))
        whole: tasks.Partial[S] | None = merge_all(self._collect(self._source(scan.columns), task, rounds))
        receipt = whole.receipt if whole else tasks.Receipt()
        if files:
            _check_each_once(receipt.shares, len(files.tasks))
            self.files = files.having_read(scan.columns)
        elif scan.is_counted and receipt.rows != self._counted_by_spark:
            raise GhostsparkError(
                f"The table changed between the passes, or Spark lost or doubled a partial result: it counts "
                f"{self._counted_by_spark:,} rows, and its tasks report {receipt.rows:,}. {TABLE_CHANGED}"
            )
        return whole.summary if whole else None

    def derive(self, scan: Scan[Frames], columns: ColumnTypes) -> DataFrame:
        plain = {int: T.LongType(), float: T.DoubleType(), bytes: T.BinaryType()}
        kinds = [
            self._read_types[like] if isinstance(like, str) else plain[like] for like in columns.values()
        ]
        schema = T.StructType([T.StructField(name, kind) for name, kind in zip(columns, kinds)])
        reader = self._reader(scan)
        # Never released: the DataFrame is lazy, and Spark frees the broadcast along with it.
        shared = self._broadcast(partial(tasks.derive, reader, arrow_schema(schema)))
        # Spark matches a result's columns by name, which dots and case would confuse.
        numbered = T.StructType([T.StructField(f"c{i}", kind) for i, kind in enumerate(kinds)])
        derived = self._source(scan.columns).mapInArrow(partial(tasks.run, shared), numbered)
        own = [self.types[like] if isinstance(like, str) else plain[like] for like in columns.values()]
        # A fraction stays a double, in which a ghost's value is not rounded.
        kinds = [read if isinstance(read, T.DoubleType) else kind for kind, read in zip(own, kinds)]
        return cast_to(derived, kinds).toDF(*columns)

    def each(self, label: str, function: Callable[[int], V], count: int) -> list[V]:
        with following_stages(self.spark, label):
            parts: list[Collected[tuple[int, V]]]
            parts = self._collect(self._numbers(count), partial(tasks.each, function), ())
        found = [item for part in parts for item in part.items]
        _check_each_once([number for number, _ in found], count)
        return [value for _, value in found]

    def _broadcast(self, task: tasks.Task) -> Broadcast[tasks.Task]:
        return broadcast(task, self.spark, self.pinned)

    def _direct_or_not(self, read: Callable[[], V]) -> V:
        """Should pyarrow decline the files, this read and all later ones go through the JVM."""
        try:
            return read()
        except GhostsparkError as error:
            if str(error) != DECLINED:
                raise
        self.files = None
        return read()

    def _files_for(self, columns: Sequence[str]) -> ParquetFiles | None:
        return self.files if self.files and self.files.reads(columns) else None

    def _reader(self, scan: Scan[V]) -> tasks.Reader[V]:
        return tasks.Reader(scan, self._files_for(scan.columns), self._bundles(scan.columns), self.time_zone)

    def _bundles(self, columns: Sequence[str]) -> Bundles:
        return Bundles.of([self._read_types[name] for name in columns])

    def _source(self, columns: Sequence[str]) -> DataFrame:
        """What `tasks.Reader` is handed: the rows, or the numbers of the file shares to read itself."""
        if files := self._files_for(columns):
            return self._numbers(len(files.tasks))
        numbered = [f"c{i}" for i in range(len(columns))]
        return self._select(columns).selectExpr(*self._bundles(columns).expressions(numbered), _PARTITION)

    def _numbers(self, count: int) -> DataFrame:
        return self.spark.range(0, count, 1, count).selectExpr("id", "id AS partition")

    def _select(self, columns: Sequence[str]) -> DataFrame:
        """The columns in the types that Python reads. They are c0, c1..., so no name has to be quoted."""
        position = {name: i for i, name in enumerate(self.types)}
        numbered = self.frame.toDF(*(f"c{i}" for i in position.values()))
        chosen = numbered.selectExpr(*(f"c{position[name]} AS c{i}" for i, name in enumerate(columns)))
        return cast_to(chosen, [self._read_types[name] for name in columns])

    def _collect(self, source: DataFrame, task: tasks.Task, rounds: Sequence[int]) -> list[S]:
        """The summaries that `task` makes, after a round of merging on each number of tasks in `rounds`."""
        shared = self._broadcast(task)
        try:
            pieces = source.mapInArrow(partial(tasks.run, shared), summary_rows.SCHEMA)
            for width in rounds:
                # Sorted, so that the summaries merge in the same order on every run.
                pieces = pieces.repartition(width, F.col("origin")).sortWithinPartitions(*summary_rows.ORDER)
                pieces = pieces.mapInArrow(summary_rows.merge_batches, summary_rows.SCHEMA)
            if rounds and rounds[-1] > 1:
                # If an upstream shuffle reorders rows, a retried task's sums differ in their last bits. Spark
                # then repeats the later stages, unless some tasks of the last have reported. So it has one.
                pieces = pieces.repartition(1)
            with explained():
                rows = sorted(pieces.collect(), key=lambda row: row[:3])
        finally:
            shared.release()
        return [summary for _, summary in summary_rows.decode(tuple(row) for row in rows)]


def _check_each_once(numbers: list[int], count: int) -> None:
    if sorted(numbers) != list(range(count)):
        raise GhostsparkError(summary_rows.LOST)


def arrow_schema(schema: T.StructType) -> pa.Schema:
    return pa.schema([(field.name, _arrow_type(field.dataType)) for field in schema])


def _arrow_type(kind: T.DataType) -> pa.DataType:
    try:
        return to_arrow_type(kind, **_IN_UTC)
    except TypeError:
        return pa.null()
