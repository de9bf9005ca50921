"""The driver's side of the Spark engine, in which each pass over the table is one `mapInArrow`.

The driver broadcasts the scan. Tasks (`tasks.py`) run it on their partitions and emit pickled summaries,
which further stages merge before the driver collects them. The rows normally reach Python through the JVM,
but for a plain read of Parquet files the tasks read the files directly (`parquet.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from inspect import signature
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from ghostspark.engines import arrow
from ghostspark.engines.base import (
    TABLE_CHANGED_ADVICE,
    ArrayShape,
    ColumnTypes,
    Field,
    Frames,
    Scan,
    Table,
    unique_names,
)
from ghostspark.engines.spark import summary_rows, tasks
from ghostspark.engines.spark.broadcast import Broadcast, broadcast
from ghostspark.engines.spark.bundles import Bundles
from ghostspark.engines.spark.faults import translating_spark_errors
from ghostspark.engines.spark.first_rows import take_as_arrow
from ghostspark.engines.spark.listing import plain_parquet_listing
from ghostspark.engines.spark.parquet import DIRECT_READ_DECLINED, ParquetFiles
from ghostspark.engines.spark.portable_types import cast_to, portable, type_in_python
from ghostspark.engines.spark.stages import reporting_progress
from ghostspark.errors import GhostsparkError
from ghostspark.limits import MB
from ghostspark.stats.merging import Collected, S, merge_all

V = TypeVar("V")

# The number of tasks in each round of merging. The driver gets at most one summary from each task of the
# last round. Small summaries take one round, which saves a shuffle.
_SMALL_MERGE_ROUNDS = (4,)
# Large ones are spread over more tasks and then merged into one, which spares the driver's memory.
_LARGE_MERGE_ROUNDS = (64, 1)
# At this size, the four summaries that the driver collects are still only 16 MB.
_MAX_SMALL_SUMMARY_BYTES = 4 * MB
# The partition's number travels as a column, because not every server gives its tasks a TaskContext.
_PARTITION_COLUMN = "spark_partition_id() AS partition"
# Older PySpark releases take timestamps to be in UTC, and newer ones must be told.
_IN_UTC: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}


class SparkTable(Table):
    """A Spark DataFrame as a `Table`.

    `pinned` maps import names to pip names, for the packages that executors must have in the driver's
    version. `files` is None unless tasks can read the table's Parquet files directly.
    """

    engine = "spark"

    def __init__(self, frame: DataFrame, pinned: Mapping[str, str] | None = None) -> None:
        if frame.isStreaming:
            raise GhostsparkError("The data is a stream. Pass a DataFrame of the rows to analyse.")
        self.frame = frame
        self.spark = frame.sparkSession
        self.pinned = pinned or {}
        self.types = dict(zip(unique_names(frame.columns), (field.dataType for field in frame.schema)))
        self.time_zone = str(self.spark.conf.get("spark.sql.session.timeZone"))
        self._read_types = {name: type_in_python(kind, self.time_zone) for name, kind in self.types.items()}
        self._arrow_types = {
            name: _arrow_type(portable(kind, self.time_zone)) for name, kind in self.types.items()
        }
        self.fields = {
            name: Field("other", None) if pa.types.is_null(kind) else arrow.field_of(kind)
            for name, kind in self._arrow_types.items()
        }
        listing = plain_parquet_listing(frame)
        self.files = ParquetFiles.of(listing, self._arrow_types) if listing else None

    def head(self, columns: Sequence[str], rows: int) -> pd.DataFrame:
        batches = self._with_jvm_fallback(partial(self._first_batch, columns, rows))
        frames = arrow.to_frames(batches, columns, rows, self.time_zone)
        first = next(frames, None)
        return pd.DataFrame(columns=list(columns)) if first is None else first

    def _first_batch(self, columns: Sequence[str], rows: int) -> list[pa.RecordBatch]:
        if files := self._files_for(columns):
            return files.first_batch(columns, rows)
        schema = pa.schema([(name, _arrow_type(self._read_types[name])) for name in columns])
        with translating_spark_errors():
            return [take_as_arrow(self._select(columns), schema, rows)]

    def count(self) -> int:
        return (self.files and self.files.count()) or self._counted_by_spark

    @cached_property
    def _counted_by_spark(self) -> int:
        with translating_spark_errors():
            return self.frame.count()

    def array_shapes(self, columns: Sequence[str]) -> dict[str, ArrayShape]:
        """This is one aggregation in the JVM, which reads only these columns."""
        sizes = [F.when(F.col(f"c{i}").isNotNull(), F.size(f"c{i}")) for i in range(len(columns))]
        summaries = (F.struct(F.min(size), F.max(size), F.avg((size == 0).cast("int"))) for size in sizes)
        with translating_spark_errors():
            (found,) = self._select(columns).agg(*summaries).collect()
        shapes = {}
        for name, (shortest, longest, empty_share) in zip(columns, found):
            dtype = np.dtype(self._arrow_types[name].value_type.to_pandas_dtype())
            shapes[name] = ArrayShape(shortest or 0, longest or 0, dtype, empty_share or 0.0)
        return shapes

    def fold(self, scan: Scan[S | None]) -> S | None:
        with reporting_progress(self.spark, scan.label):
            return self._with_jvm_fallback(partial(self._fold, scan))

    def _fold(self, scan: Scan[S | None]) -> S | None:
        """Run one pass, and check that every share of the files, or if asked every row, was read once."""
        files = self._files_for(scan.columns)
        rounds: Sequence[int] = (
            _SMALL_MERGE_ROUNDS if scan.summary_bytes <= _MAX_SMALL_SUMMARY_BYTES else _LARGE_MERGE_ROUNDS
        )
        if files and len(files.tasks) <= rounds[-1]:
            rounds = ()
        task = partial(tasks.fold, self._reader(scan))
        merged: tasks.PartialResult[S] | None = merge_all(
            self._collect(self._task_input(scan.columns), task, rounds)
        )
        read_log = merged.read_log if merged else tasks.ReadLog()
        if files:
            _check_each_once(read_log.shares, len(files.tasks))
            self.files = files.with_verified(scan.columns)
        elif scan.verify_row_count and read_log.rows != self._counted_by_spark:
            raise GhostsparkError(
                f"The table changed between the passes, or Spark lost or doubled a partial result: it counts "
                f"{self._counted_by_spark:,} rows, and its tasks report {read_log.rows:,}. "
                + TABLE_CHANGED_ADVICE
            )
        return merged.summary if merged else None

    def derive(self, scan: Scan[Frames], columns: ColumnTypes) -> DataFrame:
        spark_types = {int: T.LongType(), float: T.DoubleType(), bytes: T.BinaryType()}
        kinds = [
            self._read_types[like] if isinstance(like, str) else spark_types[like]
            for like in columns.values()
        ]
        schema = T.StructType([T.StructField(name, kind) for name, kind in zip(columns, kinds)])
        reader = self._reader(scan)
        # This is never released: the DataFrame is lazy, and Spark frees the broadcast along with it.
        shared = self._broadcast(partial(tasks.derive, reader, arrow_schema(schema)))
        # Spark matches a result's columns by name, which dots and case would confuse.
        numbered = T.StructType([T.StructField(f"c{i}", kind) for i, kind in enumerate(kinds)])
        derived = self._task_input(scan.columns).mapInArrow(partial(tasks.run, shared), numbered)
        original_types = [
            self.types[like] if isinstance(like, str) else spark_types[like] for like in columns.values()
        ]
        # A decimal that was read as a double stays one, so that a ghost's value is not rounded.
        kinds = [
            read if isinstance(read, T.DoubleType) else kind for kind, read in zip(original_types, kinds)
        ]
        return cast_to(derived, kinds).toDF(*columns)

    def each(self, label: str, function: Callable[[int], V], count: int) -> list[V]:
        with reporting_progress(self.spark, label):
            parts: list[Collected[tuple[int, V]]]
            parts = self._collect(self._one_number_per_task(count), partial(tasks.each, function), ())
        found = [item for part in parts for item in part.items]
        _check_each_once([number for number, _ in found], count)
        return [value for _, value in found]

    def _broadcast(self, task: tasks.Task) -> Broadcast[tasks.Task]:
        return broadcast(task, self.spark, self.pinned)

    def _with_jvm_fallback(self, read: Callable[[], V]) -> V:
        """Call `read`. If pyarrow declines the files, repeat it through the JVM, as all later reads will."""
        try:
            return read()
        except GhostsparkError as error:
            if str(error) != DIRECT_READ_DECLINED:
                raise
        self.files = None
        return read()

    def _files_for(self, columns: Sequence[str]) -> ParquetFiles | None:
        """Return the Parquet files if tasks can read these columns directly, or else None."""
        return self.files if self.files and self.files.reads(columns) else None

    def _reader(self, scan: Scan[V]) -> tasks.Reader[V]:
        return tasks.Reader(scan, self._files_for(scan.columns), self._bundles(scan.columns), self.time_zone)

    def _bundles(self, columns: Sequence[str]) -> Bundles:
        return Bundles.of([self._read_types[name] for name in columns])

    def _task_input(self, columns: Sequence[str]) -> DataFrame:
        """Return the DataFrame that tasks map over: the table's rows, or the numbers of the file shares."""
        if files := self._files_for(columns):
            return self._one_number_per_task(len(files.tasks))
        numbered = [f"c{i}" for i in range(len(columns))]
        return self._select(columns).selectExpr(
            *self._bundles(columns).expressions(numbered), _PARTITION_COLUMN
        )

    def _one_number_per_task(self, count: int) -> DataFrame:
        """Return a DataFrame of the numbers 0 to `count` - 1, each in a partition of its own."""
        return self.spark.range(0, count, 1, count).selectExpr("id", "id AS partition")

    def _select(self, columns: Sequence[str]) -> DataFrame:
        """Select the columns in the types that Python reads, renamed c0, c1... so that none needs quoting."""
        position = {name: i for i, name in enumerate(self.types)}
        numbered = self.frame.toDF(*(f"c{i}" for i in position.values()))
        chosen = numbered.selectExpr(*(f"c{position[name]} AS c{i}" for i, name in enumerate(columns)))
        return cast_to(chosen, [self._read_types[name] for name in columns])

    def _collect(self, source: DataFrame, task: tasks.Task, rounds: Sequence[int]) -> list[S]:
        """Run `task` on each partition of `source`, merge the summaries, and collect what remains.

        `rounds` gives the number of tasks in each round of merging. With no rounds, every summary is
        collected.
        """
        shared = self._broadcast(task)
        try:
            pieces = source.mapInArrow(partial(tasks.run, shared), summary_rows.SCHEMA)
            for n_tasks in rounds:
                # Sorted, so that the summaries merge in the same order on every run.
                pieces = pieces.repartition(n_tasks, F.col("origin")).sortWithinPartitions(
                    *summary_rows.ORDER
                )
                pieces = pieces.mapInArrow(summary_rows.merge_batches, summary_rows.SCHEMA)
            if rounds and rounds[-1] > 1:
                # If an upstream shuffle reorders rows, a retried task's sums differ in their last bits. Spark
                # can then rerun the later stages only if no task of the final stage has finished, so that
                # stage gets a single task.
                pieces = pieces.repartition(1)
            with translating_spark_errors():
                rows = sorted(pieces.collect(), key=lambda row: row[:3])
        finally:
            shared.release()
        return [summary for _, summary in summary_rows.decode(tuple(row) for row in rows)]


def _check_each_once(numbers: list[int], count: int) -> None:
    """Raise unless `numbers` holds each of 0 to `count` - 1 exactly once."""
    if sorted(numbers) != list(range(count)):
        raise GhostsparkError(summary_rows.LOST)


def arrow_schema(schema: T.StructType) -> pa.Schema:
    return pa.schema([(field.name, _arrow_type(field.dataType)) for field in schema])


def _arrow_type(kind: T.DataType) -> pa.DataType:
    """Return the Arrow type for a Spark type, or the null type if there is none."""
    try:
        return to_arrow_type(kind, **_IN_UTC)
    except TypeError:
        return pa.null()
