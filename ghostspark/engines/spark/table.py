"""A Spark table. Only the DataFrame API is required, so it runs on Spark Connect too."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from inspect import signature
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from ghostspark.engines import arrow
from ghostspark.engines.base import Field, Scan, Table, unique_names
from ghostspark.engines.spark import broadcast as shipping
from ghostspark.engines.spark import summary_rows as transport
from ghostspark.engines.spark import tasks
from ghostspark.engines.spark.faults import plain_errors
from ghostspark.engines.spark.parquet import DECLINED, ParquetFiles
from ghostspark.errors import GhostsparkError
from ghostspark.limits import MB
from ghostspark.stats.moments import merge_all
from ghostspark.system import progress

# The tasks in each round of merging. The driver receives at most one summary from each in the last.
_SMALL_MERGE, _LARGE_MERGE = (4,), (64, 1)
_SMALL_SUMMARY = 4 * MB
# Older releases take timestamps to be in UTC, and newer ones must be told.
_IN_UTC: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}


class SparkTable(Table):
    engine = "spark"

    def __init__(self, frame: DataFrame) -> None:
        if frame.isStreaming:
            raise GhostsparkError("The data is a stream. Pass a DataFrame of the rows to analyse.")
        self.frame = frame
        self.spark = frame.sparkSession
        self.types = dict(zip(unique_names(frame.columns), (field.dataType for field in frame.schema)))
        self._arrow_types = {name: _arrow_type(kind) for name, kind in self.types.items()}
        self.fields = {
            name: Field("other", None) if pa.types.is_null(kind) else arrow.field_of(kind)
            for name, kind in self._arrow_types.items()
        }
        self.files = ParquetFiles.behind(frame, self._arrow_types)

    @cached_property
    def time_zone(self) -> str:
        return str(self.spark.conf.get("spark.sql.session.timeZone"))

    def head(self, columns: Sequence[str], rows: int) -> pd.DataFrame:
        return self._either_way(partial(self._head, columns, rows))

    def _head(self, columns: Sequence[str], rows: int) -> pd.DataFrame:
        if files := self._files_for(columns):
            batches = (
                batch for task in range(len(files.tasks)) for batch in files.batches(task, columns, rows)
            )
            frames = list(arrow.to_frames(filter(None, [next(batches, None)]), columns, rows, self.time_zone))
        elif all(self.fields[name].kind != "other" for name in columns):
            # `take` stops at the first partitions that suffice, where a task would open every one.
            with plain_errors():
                values = zip(*self._select(columns).take(rows))
            kinds = (pa.float64() if _is_fraction(self.types[n]) else self._arrow_types[n] for n in columns)
            arrays = [pa.array(column, kind) for column, kind in zip(values, kinds)]
            taken = [pa.RecordBatch.from_arrays(arrays, list(columns))] if arrays else []
            frames = list(arrow.to_frames(taken, columns, rows, self.time_zone))
        else:
            scan = Scan("", columns, rows, tasks.gather)
            frames = merge_all(self._collect(self._select(columns).limit(rows), self._fold_task(scan), ()))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=list(columns))

    def count(self) -> int:
        with plain_errors():
            return self.frame.count()

    def fold(self, scan: Scan) -> Any:
        with self._step(scan.label):
            return self._either_way(partial(self._fold, scan))

    def _fold(self, scan: Scan) -> Any:
        files = self._files_for(scan.columns)
        rounds: Sequence[int] = _SMALL_MERGE if scan.summary_bytes <= _SMALL_SUMMARY else _LARGE_MERGE
        if files and len(files.tasks) <= rounds[-1]:
            rounds = ()
        return merge_all(self._collect(self._source(scan.columns), self._fold_task(scan, files), rounds))

    def derive(self, scan: Scan, columns: dict[str, str | type]) -> DataFrame:
        plain = {int: T.LongType(), float: T.DoubleType()}
        kinds = [self.types[like] if isinstance(like, str) else plain[like] for like in columns.values()]
        kinds = [T.DoubleType() if _is_fraction(kind) else kind for kind in kinds]
        schema = T.StructType([T.StructField(name, kind) for name, kind in zip(columns, kinds)])
        reader = tasks.Reader(scan, self._files_for(scan.columns), self.time_zone)
        # Never released: the DataFrame is lazy, and Spark frees the broadcast along with it.
        parcel = shipping.pack(partial(tasks.derive, reader, arrow_schema(schema)), self.spark)
        # Spark matches a result's columns by name, which dots and case would confuse.
        numbered = T.StructType([T.StructField(f"c{i}", kind) for i, kind in enumerate(kinds)])
        return self._source(scan.columns).mapInArrow(partial(tasks.run, parcel), numbered).toDF(*columns)

    def each(self, label: str, function: Callable[[int], Any], count: int) -> list[Any]:
        with self._step(label):
            wrapped = self._collect(self._numbers(count), partial(tasks.each, function), ())
            return [result for (result,) in wrapped]

    def _either_way(self, read: Callable[[], Any]) -> Any:
        try:
            return read()
        except GhostsparkError as error:
            if str(error) != DECLINED:
                raise
        self.files = None
        return read()

    def _files_for(self, columns: Sequence[str]) -> ParquetFiles | None:
        return self.files if self.files and self.files.reads(columns) else None

    def _fold_task(self, scan: Scan, files: ParquetFiles | None = None) -> tasks.Task:
        return partial(tasks.fold, tasks.Reader(scan, files, self.time_zone))

    def _source(self, columns: Sequence[str]) -> DataFrame:
        files = self._files_for(columns)
        return self._numbers(len(files.tasks)) if files else self._select(columns)

    def _numbers(self, count: int) -> DataFrame:
        return self.spark.range(0, count, 1, count)

    def _select(self, columns: Sequence[str]) -> DataFrame:
        """By position, so that no name has to be quoted."""
        numbered = {name: f"c{i}" for i, name in enumerate(self.types)}
        # Arrow's cast from decimal does not round to the nearest double, and Spark's does.
        chosen = [
            f"CAST({numbered[name]} AS DOUBLE)" if _is_fraction(self.types[name]) else numbered[name]
            for name in columns
        ]
        return self.frame.toDF(*numbered.values()).selectExpr(*chosen)

    def _collect(self, source: DataFrame, task: tasks.Task, rounds: Sequence[int]) -> list[Any]:
        parcel = shipping.pack(task, self.spark)
        try:
            pieces = source.mapInArrow(partial(tasks.run, parcel), transport.SCHEMA)
            for width in rounds:
                # Sorted, so that the summaries merge in the same order on every run.
                pieces = pieces.repartition(width, F.col("origin")).sortWithinPartitions("origin", "piece")
                pieces = pieces.mapInArrow(transport.merge_batches, transport.SCHEMA)
            with plain_errors():
                rows = sorted(pieces.collect(), key=lambda row: row[:2])
        finally:
            parcel.release()
        return [summary for _, summary in transport.decode(tuple(row) for row in rows)]

    @contextmanager
    def _step(self, label: str) -> Iterator[None]:
        with progress.step(label) as advance:
            if not progress.is_watched() or shipping.is_connect(self.spark):
                yield
                return
            done = threading.Event()
            threading.Thread(target=self._watch, args=(advance, done), daemon=True).start()
            try:
                yield
            finally:
                done.set()

    def _watch(self, advance: progress.Advance, done: threading.Event) -> None:
        """Follow the first stage that runs: it reads the table, and those after it only merge."""
        tracker, first = self.spark.sparkContext.statusTracker(), None
        while not done.wait(0.5):
            try:
                first = min(tracker.getActiveStageIds(), default=None) if first is None else first
                if first is not None and (stage := tracker.getStageInfo(first)) and not done.is_set():
                    advance(stage.numCompletedTasks, stage.numTasks)
            except Exception:
                return  # The session went away; the pass itself reports that.


def _is_fraction(kind: T.DataType) -> bool:
    return isinstance(kind, T.DecimalType) and kind.scale > 0


def arrow_schema(schema: T.StructType) -> pa.Schema:
    return pa.schema([(field.name, _arrow_type(field.dataType)) for field in schema])


def _arrow_type(kind: T.DataType) -> pa.DataType:
    try:
        return to_arrow_type(kind, **_IN_UTC)
    except TypeError:
        return pa.null()
