"""Keeps a table's rows on the executors as Arrow's own bytes, so that the JVM converts them only once.

Spark copies a table to Arrow value by value, which costs more than all that a pass does with it. Bytes it
copies in bulk. Each batch becomes an Arrow stream, in pieces that are the rows of a cached DataFrame.
"""

from __future__ import annotations

import io
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame

from ghostspark.engines.spark.summary_rows import in_pieces

Batches = Iterator[pa.RecordBatch]
# Below the first, the copy costs less than a further task. The second is about 1 GB of disk for each core.
FEWEST_CELLS, MOST_CELLS_A_CORE = 20_000_000, 125_000_000
_PIECE_BYTES = 2_048


@dataclass(frozen=True)
class KeptRows:
    frame: DataFrame
    columns: tuple[str, ...]

    @classmethod
    def of(cls, rows: DataFrame, columns: Sequence[str]) -> KeptRows:
        """The next pass fills it. On disk, so that it takes the place of nothing that the user has cached."""
        # With a mark of its own, or Spark could answer from the cache of an earlier run on the same plan.
        packed = rows.mapInArrow(partial(_pack, uuid.uuid4().hex), "piece binary")
        return cls(packed.persist(StorageLevel.DISK_ONLY), tuple(columns))

    def positions(self, columns: Sequence[str]) -> list[int] | None:
        place = {name: j for j, name in enumerate(self.columns)}
        return [place[name] for name in columns] if place.keys() >= set(columns) else None


def _pack(mark: str, batches: Batches) -> Batches:
    for batch in batches:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        yield pa.RecordBatch.from_arrays([in_pieces(sink.getvalue(), _PIECE_BYTES)], ["piece"])


def unpacked(batches: Batches) -> Batches:
    source = io.BufferedReader(_Joined(batches))
    while source.peek(1):
        yield from pa.ipc.open_stream(source)


class _Joined(io.RawIOBase):
    """The pieces, end to end."""

    def __init__(self, batches: Batches) -> None:
        self._batches, self._rest = batches, np.empty(0, np.uint8)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        while not len(self._rest) and (batch := next(self._batches, None)) is not None:
            pieces = batch.column(0)
            _, offsets, data = pieces.buffers()
            edges = np.frombuffer(offsets, np.int64 if pieces.type == pa.large_binary() else np.int32)
            self._rest = np.frombuffer(data, np.uint8)[
                edges[pieces.offset] : edges[pieces.offset + len(pieces)]
            ]
        given, self._rest = np.split(self._rest, [len(buffer)])
        np.frombuffer(buffer, np.uint8)[: len(given)] = given
        return len(given)
