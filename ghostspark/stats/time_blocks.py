"""Cuts a table's times into consecutive blocks, each of which is then treated as one cluster of rows.

Rows that are close in time depend on each other, and long blocks are nearly independent. Standard errors from
the blocks' sums are the method of batch means (Bester, Conley and Hansen, 2011). The cuts come from a sketch
that merges across partitions, so the table is never sorted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ghostspark.stats.hashing import hash_rows
from ghostspark.stats.sketches import DistinctSketch

# Up to this many distinct times the cuts are exact. Beyond it, they come from a random sample of this many.
_MAX_SKETCHED_TIMES = 4_096
# Few, long blocks allow for a long memory, at the price of wider intervals. With 20, Student's t widens them
# by only 7 %. Four give each cross-fitting fold two.
_MIN_BLOCKS, _MAX_BLOCKS = 4, 20


def sketch_times(times: np.ndarray) -> DistinctSketch:
    """Return a mergeable random sample of the distinct times of a batch."""
    distinct = np.unique(times[np.isfinite(times)]) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    return DistinctSketch.of(_MAX_SKETCHED_TIMES, hash_rows([distinct], len(distinct)), values=distinct[None])


@dataclass(frozen=True)
class TimeBlocks:
    """Consecutive spans of time, with about equally many periods (distinct times) in each."""

    starts: np.ndarray
    """The first time of each block but the first."""
    n_periods: int

    @classmethod
    def of(cls, sketch: DistinctSketch) -> TimeBlocks:
        """Make about as many blocks as each has periods, so that both grow with the table."""
        times = np.sort(sketch.values[0])
        count = min(max(math.isqrt(len(times)) // 2 * 2, _MIN_BLOCKS), _MAX_BLOCKS, len(times))
        return cls(times[np.arange(1, count) * len(times) // count], round(sketch.count))

    def __len__(self) -> int:
        return len(self.starts) + 1

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the number of each time's block, from 0."""
        return np.searchsorted(self.starts, times, side="right").astype(np.uint64)
