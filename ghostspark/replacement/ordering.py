"""Orders and ranks for fitting donor ghosts, which takes thousands of them.

They come from a radix sort. It is stable, and several times faster than NumPy's `argsort`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


def stable_order(values: np.ndarray) -> np.ndarray:
    """Return the positions of integers or floats in ascending order, with the missing ones last."""
    from ghostspark.kernels.sorting import radix_order  # noqa: PLC0415 (numba is slow)

    if not len(values):
        return np.empty(0, np.int64)
    if values.dtype.kind == "f":
        # Positive floats are in the order of their bits, and negative ones in the reverse.
        bits = np.where(np.isnan(values), np.nan, values + 0).astype(values.dtype).view(f"i{values.itemsize}")
        values = bits ^ (bits >> 8 * values.itemsize - 1 & np.iinfo(bits.dtype).max)
    keys = values.astype(np.uint64) - values.min(keepdims=True).astype(np.uint64)
    return radix_order(keys, int(keys.max()).bit_length())


@dataclass(frozen=True)
class Distinct:
    """The distinct values of a column, without missing ones, and which of them each row has."""

    values: np.ndarray
    """In ascending order."""
    of_row: np.ndarray
    """Each row's position in `values`, or one past the last if its value is missing."""
    order: np.ndarray
    """The rows, sorted by their values."""

    @classmethod
    def of(cls, column: np.ndarray) -> Distinct:
        ascending = column.take(order := stable_order(column))
        is_first, of_row = np.ones(len(column), bool), np.empty(len(column), np.intp)
        is_first[1:] = (ascending[1:] != ascending[:-1]) & (ascending[:-1] == ascending[:-1])
        of_row[order] = np.cumsum(is_first) - 1
        return cls(ascending[is_first & (ascending == ascending)], of_row, order)

    @property
    def ascending(self) -> np.ndarray:
        """The values that are present, sorted, with their repeats."""
        return np.repeat(self.values, np.bincount(self.of_row)[: len(self.values)])


def centred_ranks(ids: np.ndarray) -> np.ndarray:
    """Return the ranks of small whole numbers, scaled to between -1/2 and 1/2. Equal ones share a rank."""
    counts = np.bincount(ids)
    return ((np.cumsum(counts) - (counts - 1) / 2) / (len(ids) + 1) - 0.5).take(ids)
