"""Summaries as rows of a DataFrame.

A pickled summary travels in small pieces. Spark sizes an Arrow batch by its rows, so whole
summaries would reach a merging task thousands at a time.
"""

import hashlib
import pickle
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from ghostspark.errors import GhostsparkError
from ghostspark.stats.merging import Summary, merge_all

SCHEMA = "origin long, label long, piece long, pieces long, content binary"
ORDER = ("origin", "label", "piece")
"""The origin fixes the order of merging. The label keeps two summaries of one origin apart.

It is a hash of the content, because Spark aborts a job in which a retried task writes other bytes.
"""
LOST = "Spark lost or doubled a partial result. Run the job again, and if this recurs use another engine."
Row = tuple[int, int, int, int, bytes]

_PIECE_BYTES = 4096
_BATCH_BYTES = 4096 * _PIECE_BYTES


def encode(origin: int, summary: Summary | None) -> Iterator[pa.RecordBatch]:
    if summary is None:
        return
    content = pa.py_buffer(pickle.dumps(summary, protocol=5))
    label = int.from_bytes(hashlib.sha256(content).digest()[:7], "big")
    for start in range(0, len(content), _BATCH_BYTES):
        part = content[start : start + _BATCH_BYTES]
        edges = np.append(np.arange(0, len(part), _PIECE_BYTES), len(part)).astype(np.int32)
        numbers = start // _PIECE_BYTES + np.arange(len(edges) - 1, dtype=np.int64)
        yield pa.RecordBatch.from_pydict(
            {
                "origin": np.full_like(numbers, origin),
                "label": np.full_like(numbers, label),
                "piece": numbers,
                "pieces": np.full_like(numbers, -(-len(content) // _PIECE_BYTES)),
                "content": pa.Array.from_buffers(
                    pa.binary(), len(numbers), [None, pa.py_buffer(edges), part]
                ),
            }
        )


def decode(rows: Iterable[Row]) -> Iterator[tuple[int, Any]]:
    """Origins and their summaries, one at a time, from rows in `ORDER`."""
    for (origin, _), group in groupby(rows, key=lambda row: row[:2]):
        _, _, numbers, counts, pieces = zip(*group)
        # Equal partitions that a server gives one number have equal summaries, and so one label.
        copies = len(numbers) // counts[0]
        if numbers != tuple(number for number in range(counts[0]) for _ in range(copies)):
            raise GhostsparkError(LOST)
        content, pieces = b"".join(pieces[::copies]), ()
        yield from ((origin, pickle.loads(content)) for _ in range(copies))


def merge_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """In a task: many summaries in, one out. It takes the first one's origin."""
    origins = []

    def summaries() -> Iterator[Summary]:
        for origin, summary in decode(row for batch in batches for row in zip(*batch.to_pydict().values())):
            origins.append(origin)
            yield summary

    if (merged := merge_all(summaries())) is not None:
        yield from encode(origins[0], merged)
