"""Lets Spark's tasks read plain Parquet files with pyarrow, skipping the JVM's copy of every row."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlparse

import pyarrow as pa
import pyarrow.parquet as pq

from ghostspark.engines import hive
from ghostspark.errors import GhostsparkError
from ghostspark.limits import MB

if TYPE_CHECKING:
    from py4j.java_gateway import JavaObject
    from pyspark.sql import DataFrame

DECLINED = "pyarrow would not read these files as Spark does"

_TASK_BYTES = 512 * MB
_OPEN_COST = 1 * MB
_HARMLESS_OPTIONS = {"path", "paths", "basepath", "mergeschema", "recursivefilelookup", "pathglobfilter"}


@dataclass(frozen=True)
class Span:
    """The row groups of a file whose middle byte lies in [start, stop)."""

    path: str
    start: int
    stop: int


@dataclass(frozen=True)
class ParquetFiles:
    types: dict[str, pa.DataType]
    partition_columns: frozenset[str]
    tasks: list[list[Span]]

    @classmethod
    def behind(cls, frame: DataFrame, types: dict[str, pa.DataType]) -> ParquetFiles | None:
        """The files that `frame` reads, if it does nothing else and every process sees them as files."""
        try:
            relation = _bare_relation(frame)
            uris = [urlparse(uri) for uri in frame.inputFiles()] if relation is not None else []
            if relation is None or not uris or any(uri.scheme != "file" or uri.netloc for uri in uris):
                return None
            sizes = {path: os.path.getsize(path) for path in sorted(unquote(uri.path) for uri in uris)}
            partition_columns = frozenset(relation.partitionSchema().fieldNames())
            cores = frame.sparkSession.sparkContext.defaultParallelism
        except Exception:
            # Spark Connect and restricted clusters show no plan, and vendors change its classes.
            return None
        return cls(types, partition_columns, _plan(sizes, cores)) if len(sizes) == len(uris) else None

    def reads(self, columns: Sequence[str]) -> bool:
        """Stored dates, times, decimals and nested types are left to Spark, which has rules of its own."""
        is_a = pa.types
        stored = (is_a.is_integer, is_a.is_floating, is_a.is_boolean, is_a.is_string)
        in_path = (is_a.is_integer, is_a.is_string, is_a.is_date32)
        return not self.partition_columns.issuperset(columns) and all(
            any(test(self.types[name]) for test in (in_path if name in self.partition_columns else stored))
            for name in columns
        )

    def batches(self, task: int, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        try:
            for span in self.tasks[task]:
                yield from self._read(span, columns, rows)
                pa.default_memory_pool().release_unused()
        except (OSError, KeyError, ValueError, pa.ArrowException) as error:
            raise GhostsparkError(DECLINED) from error

    def first_batch(self, columns: Sequence[str], rows: int) -> list[pa.RecordBatch]:
        """Empty when the files have no rows."""
        batches = (batch for task in range(len(self.tasks)) for batch in self.batches(task, columns, rows))
        return list(filter(None, [next(batches, None)]))

    def _read(self, span: Span, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        stored = [name for name in columns if name not in self.partition_columns]
        in_path = {
            name: self._from_path(span.path, name) for name in columns if name in self.partition_columns
        }
        # Small buffered reads keep the memory low however large a row group is.
        with pq.ParquetFile(span.path, buffer_size=64 * 1024, pre_buffer=False) as file:
            groups = [g for g in range(file.num_row_groups) if span.start <= _middle(file, g) < span.stop]
            for batch in file.iter_batches(rows, groups, stored, use_threads=False) if groups else ():
                found = dict(zip(batch.schema.names, batch.columns))
                found.update({name: pa.repeat(value, batch.num_rows) for name, value in in_path.items()})
                yield pa.RecordBatch.from_arrays(
                    [_as(found[n], self.types[n]) for n in columns], list(columns)
                )

    def _from_path(self, path: str, name: str) -> pa.Scalar:
        pairs = filter(None, map(hive.folder_value, PurePosixPath(path).parent.parts))
        (text,) = (value for key, value in pairs if key == name)
        return hive.typed_value(text, self.types[name])


def _bare_relation(frame: DataFrame) -> JavaObject | None:
    plan = frame._jdf.queryExecution().optimizedPlan()
    if plan.nodeName() == "Project":
        # Only a choice of columns: nothing computed and nothing renamed.
        if not plan.outputSet().subsetOf(plan.child().outputSet()):
            return None
        plan = plan.child()
    if plan.nodeName() != "LogicalRelation" or plan.isStreaming() or plan.catalogTable().isDefined():
        return None
    relation = plan.relation()
    # Delta's format is a subclass, so only the exact class will do.
    file_format = relation.fileFormat().getClass().getName()
    options = set(filter(None, relation.options().keys().mkString("\n").lower().split("\n")))
    plain = file_format == "org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat"
    by_name = frame.sparkSession.conf.get("spark.sql.parquet.fieldId.read.enabled", "false") == "false"
    return relation if plain and by_name and options <= _HARMLESS_OPTIONS else None


def _plan(sizes: dict[str, int], cores: int) -> list[list[Span]]:
    """Cut the files into equal shares, a whole number of them for each core."""
    total = sum(size + _OPEN_COST for size in sizes.values())
    count = cores * -(-total // (cores * _TASK_BYTES))
    share = -(-total // count)
    tasks: list[list[Span]] = [[] for _ in range(count)]
    offset = 0
    for path, size in sizes.items():
        for task in range(offset // share, (offset + size) // share + 1):
            tasks[task].append(Span(path, task * share - offset, (task + 1) * share - offset))
        offset += size + _OPEN_COST
    return [spans for spans in tasks if spans]


def _middle(file: pq.ParquetFile, group: int) -> int:
    metadata = file.metadata.row_group(group)
    first, last = metadata.column(0), metadata.column(metadata.num_columns - 1)
    return (first.data_page_offset + last.data_page_offset) // 2


def _as(array: pa.Array, wanted: pa.DataType) -> pa.Array:
    """Arrow's own ways to store text and unsigned numbers are cast. Any other difference is refused."""
    if array.type == wanted:
        return array
    if pa.types.is_dictionary(array.type):
        return _as(array.dictionary_decode(), wanted)
    if (pa.types.is_large_string(array.type) and pa.types.is_string(wanted)) or (
        pa.types.is_unsigned_integer(array.type) and pa.types.is_integer(wanted)
    ):
        return array.cast(wanted)
    raise ValueError(f"found {array.type}, expected {wanted}")
