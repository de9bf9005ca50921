"""Columns as one-byte bins, which is all that the ghosts' boosted trees see of them.

An outlier is then just the largest value. A sample is binned once, and all the fits on it share the result.
A column is called a feature here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ghostspark.replacement.ordering import centred_ranks
from ghostspark.stats.codes import as_codes

# Screening merges a number's bins down towards this many. Fewer give a stronger test but a coarser shape.
N_COARSE_BINS = 16
# A number that fills only some of its bins is merged less, so that about this many remain.
_MIN_COARSE_BINS = 8
# Rough bins are set by this many values each, which is far quicker than sorting them all.
_ROWS_PER_ROUGH_BIN = 8


class BinsByFeature(Protocol):
    """Some rows' bins. An array of the shape (feature, row) is one."""

    def __getitem__(self, feature: int, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Bins:
    """Maps a column to `count` bins: a number by quantile, a category by frequency. Missing is last."""

    count: int
    edges: np.ndarray | None
    """For a number, the boundaries between its bins."""
    of_level: np.ndarray | None
    """For a category, the bin of each level and then of a missing value. The rarest levels share one."""

    @classmethod
    def of_number(cls, values: np.ndarray, count: int) -> Bins:
        return cls.of_ascending(np.sort(values[~np.isnan(values)]), count)

    @classmethod
    def of_ascending(cls, present: np.ndarray, count: int) -> Bins:
        distinct = present[np.diff(present, prepend=-np.inf) != 0]
        if len(distinct) < count:
            return cls(count, distinct[:-1] / 2 + distinct[1:] / 2, None)
        # A value that many rows share would use up the quantiles, so those of the distinct values fill in.
        edges = np.unique(_quantiles(present, count - 2))
        return cls(count, np.union1d(edges, _quantiles(distinct, count - 2 - len(edges))), None)

    @classmethod
    def of_category(cls, codes: np.ndarray, n_levels: int, count: int) -> Bins:
        frequency = np.bincount(codes[~np.isnan(codes)].astype(np.intp), minlength=n_levels)
        rank = np.argsort(np.argsort(-frequency, kind="stable"))
        return cls(count, None, np.append(np.minimum(rank, count - 2), count - 1).astype(np.uint8))

    @classmethod
    def of_column(cls, values: np.ndarray, levels: Sequence[object] | None, count: int) -> Bins:
        return cls.of_number(values, count) if levels is None else cls.of_category(values, len(levels), count)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        from ghostspark.kernels.screening import find_bins  # noqa: PLC0415 (numba is slow)

        if self.edges is None:
            assert self.of_level is not None
            return self.of_level[as_codes(values)]
        bins = np.empty(len(values), np.uint8)
        find_bins(np.require(values, float, ["C", "W"]), self.edges.copy(), self.count - 1, bins)
        return bins


def _quantiles(ascending: np.ndarray, count: int) -> np.ndarray:
    return ascending[np.arange(1, count + 1) * len(ascending) // (count + 1)]


def rough_bins(values: np.ndarray, count: int) -> np.ndarray:
    """Bin values that are in random order, by the quantiles of the first few."""
    ascending = np.sort(values[: _ROWS_PER_ROUGH_BIN * count])
    return Bins(count, _quantiles(ascending, count - 2) if len(values) else ascending, None)(values)


def rough_ranks(values: np.ndarray) -> np.ndarray:
    """Return the ranks of values that are in random order, to about a hundredth, between -1/2 and 1/2."""
    return centred_ranks(rough_bins(values, 256))


@dataclass(frozen=True)
class BinnedSample:
    """The bins of a sample's features."""

    bins: np.ndarray
    """(feature, row)"""
    is_category: np.ndarray
    """Whether each feature is a category."""
    n_bins: int

    @cached_property
    def coarse(self) -> tuple[np.ndarray, np.ndarray]:
        """The merged bins that screening reads, as (row, feature), and how many each feature has."""
        merged = self.bins.copy()
        for bins in (merged[j] for j in np.flatnonzero(~self.is_category)):
            if (filled := int(np.count_nonzero(np.bincount(bins)))) > N_COARSE_BINS:
                bins //= min(self.n_bins // N_COARSE_BINS, filled // _MIN_COARSE_BINS)
        return np.ascontiguousarray(merged.T), merged.max(axis=1, initial=0).astype(np.int64) + 1


@dataclass(frozen=True)
class BinnedRows:
    """The rows of one fit: `n_train` training rows, followed by the validation rows for early stopping."""

    sample: BinnedSample
    positions: np.ndarray
    """Their positions in the sample."""
    weight: np.ndarray
    """Their weights, scaled so that one observation has about 1."""
    n_train: int

    def __getitem__(self, feature: int) -> np.ndarray:
        return self.sample.bins[feature].take(self.positions)

    def take(self, kept: np.ndarray) -> BinnedRows:
        """Return the rows that the boolean mask `kept` marks."""
        n_train = np.count_nonzero(kept[: self.n_train])
        return BinnedRows(self.sample, self.positions[kept], self.weight[kept], int(n_train))

    @property
    def validation(self) -> BinnedRows:
        n = self.n_train
        return replace(self, positions=self.positions[n:], weight=self.weight[n:], n_train=0)
