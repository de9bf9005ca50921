"""Summaries as rows of a DataFrame.

A pickled summary travels in small pieces. Spark sizes an Arrow batch by its rows, so whole
summaries would reach a merging task thousands at a time.
"""

import pickle
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from ghostspark.stats.merging import Summary, merge_all

SCHEMA = "origin long, piece long, content binary"
_PIECE_BYTES = 4096
_BATCH_BYTES = 4096 * _PIECE_BYTES


def encode(origin: int, summary: Summary | None) -> Iterator[pa.RecordBatch]:
    if summary is None:
        return
    content = pa.py_buffer(pickle.dumps(summary, protocol=5))
    for start in range(0, len(content), _BATCH_BYTES):
        part = content[start : start + _BATCH_BYTES]
        edges = np.append(np.arange(0, len(part), _PIECE_BYTES), len(part)).astype(np.int32)
        numbers = start // _PIECE_BYTES + np.arange(len(edges) - 1, dtype=np.int64)
        pieces = pa.Array.from_buffers(pa.binary(), len(numbers), [None, pa.py_buffer(edges), part])
        yield pa.RecordBatch.from_pydict(
            {"origin": np.full_like(numbers, origin), "piece": numbers, "content": pieces}
        )


def decode(rows: Iterable[tuple[int, int, bytes]]) -> Iterator[tuple[int, Any]]:
    """Origins and their summaries, one at a time, from rows sorted by origin and piece."""
    for origin, pieces in groupby(rows, key=lambda row: row[0]):
        yield origin, pickle.loads(b"".join(content for _, _, content in pieces))


def merge_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """In a task: many summaries in, one out. It takes the first one's origin."""
    origins = []

    def summaries() -> Iterator[Summary]:
        for origin, summary in decode(row for batch in batches for row in zip(*batch.to_pydict().values())):
            origins.append(origin)
            yield summary

    if (merged := merge_all(summaries())) is not None:
        yield from encode(origins[0], merged)
