"""Lets Spark's tasks read plain Parquet files with pyarrow, skipping the JVM's copy of every row."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import pyarrow as pa
import pyarrow.parquet as pq

from ghostspark.engines import hive
from ghostspark.engines.spark.checksums import open_checked
from ghostspark.engines.spark.listing import Listing
from ghostspark.errors import GhostsparkError
from ghostspark.limits import MB

DECLINED = "pyarrow would not read these files as Spark does"

_TASK_BYTES = 512 * MB
_OPEN_COST = 1 * MB
_FEW_FILES = 100
# Each column has a buffer of its own. Small reads keep the memory low however large a row group is.
_BUFFER_BYTES = 16 * 1024
# Beyond these spellings, Spark's reading of a folder's value is not Python's.
_PLAIN_VALUES = {
    "int": r"-?[0-9]+",
    "date32[day]": r"[0-9]{4}-[0-9]{2}-[0-9]{2}",
    "string": r"([^%]|%[2-7][0-9A-Fa-f])+",
}


@dataclass(frozen=True)
class Span:
    """The row groups of a file whose middle byte lies in [start, stop)."""

    path: str
    start: int
    stop: int


@dataclass(frozen=True)
class ParquetFiles:
    types: dict[str, pa.DataType]
    partition_columns: tuple[str, ...]
    tasks: list[list[Span]]
    verified: frozenset[str] = frozenset()
    """The columns that a pass has held to the files' checksums. Later ones must find the same rows."""

    @classmethod
    def of(cls, listing: Listing, types: dict[str, pa.DataType]) -> ParquetFiles:
        return cls(types, listing.partition_columns, _plan(listing.sizes, listing.cores))

    def having_read(self, columns: Sequence[str]) -> ParquetFiles:
        return replace(self, verified=self.verified.union(columns))

    def reads(self, columns: Sequence[str]) -> bool:
        """Stored dates, times, decimals and nested types are left to Spark, which has rules of its own."""
        is_a = pa.types
        stored = (is_a.is_integer, is_a.is_floating, is_a.is_boolean, is_a.is_string)
        in_path = (is_a.is_integer, is_a.is_string, is_a.is_date32)
        return not set(columns) <= set(self.partition_columns) and all(
            any(test(self.types[name]) for test in (in_path if name in self.partition_columns else stored))
            for name in columns
        )

    def batches(self, task: int, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        try:
            for span in self.tasks[task]:
                yield from self._read(span, columns, rows)
                pa.default_memory_pool().release_unused()
        except (OSError, KeyError, ValueError, OverflowError, pa.ArrowException) as error:
            raise GhostsparkError(DECLINED) from error

    def count(self) -> int | None:
        """From the footers. None if Spark would be quicker, or one cannot be read."""
        paths = {span.path for spans in self.tasks for span in spans}
        try:
            return (
                sum(pq.read_metadata(path).num_rows for path in paths) if len(paths) <= _FEW_FILES else None
            )
        except (OSError, pa.ArrowException):
            return None

    def first_batch(self, columns: Sequence[str], rows: int) -> list[pa.RecordBatch]:
        """Empty when the files have no rows."""
        batches = (batch for task in range(len(self.tasks)) for batch in self.batches(task, columns, rows))
        return list(filter(None, [next(batches, None)]))

    def _read(self, span: Span, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        stored = [name for name in columns if name not in self.partition_columns]
        in_path = {
            name: self._from_path(span.path, name) for name in columns if name in self.partition_columns
        }
        with (
            (pa.OSFile if self.verified.issuperset(columns) else open_checked)(span.path) as source,
            pq.ParquetFile(source, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file,
        ):
            groups = [g for g in range(file.num_row_groups) if span.start <= _middle(file, g) < span.stop]
            for batch in file.iter_batches(rows, groups, stored, use_threads=False) if groups else ():
                found = dict(zip(batch.schema.names, batch.columns))
                found.update({name: pa.repeat(value, batch.num_rows) for name, value in in_path.items()})
                yield pa.RecordBatch.from_arrays(
                    [_as(found[n], self.types[n]) for n in columns], list(columns)
                )

    def _from_path(self, path: str, name: str) -> pa.Scalar:
        folder = PurePosixPath(path).parent.parts[
            self.partition_columns.index(name) - len(self.partition_columns)
        ]
        kind, (_, value) = self.types[name], hive.folder_value(folder) or ("", "")
        spelling = _PLAIN_VALUES["int" if pa.types.is_integer(kind) else str(kind)]
        if value is not None and not re.fullmatch(spelling, folder.partition("=")[2]):
            raise ValueError(f"{folder} is left to Spark")
        return hive.typed_value(value, kind)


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
