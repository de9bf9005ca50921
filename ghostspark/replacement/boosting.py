"""Boosted trees on inputs cut into bins. They see only ranks, so a wild value is just the largest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostspark.stats.codes import as_codes


@dataclass(frozen=True)
class Bins:
    """A number by its quantile, or a category by its most frequent levels. A gap is the last bin."""

    count: int
    edges: np.ndarray | None
    of_level: np.ndarray | None

    @classmethod
    def of_number(cls, values: np.ndarray, count: int) -> Bins:
        present = np.sort(values[~np.isnan(values)])
        distinct = present[np.flatnonzero(np.diff(present, prepend=-np.inf))]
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
        if self.edges is None:
            assert self.of_level is not None
            return self.of_level[as_codes(values)]
        return np.where(np.isnan(values), self.count - 1, np.searchsorted(self.edges, values)).astype(
            np.uint8
        )


def _quantiles(ascending: np.ndarray, count: int) -> np.ndarray:
    return ascending[np.arange(1, count + 1) * len(ascending) // (count + 1)]


@dataclass(frozen=True)
class Growth:
    n_bins: int
    most_features: int
    depth: int
    most_trees: int
    rate: float
    patience: int
    least_rows: float = 8.0


@dataclass(frozen=True)
class Binned:
    """Rows to learn from, then rows that say when to stop."""

    bins: np.ndarray
    """(feature, row)"""
    is_category: np.ndarray
    weight: np.ndarray
    """With about 1 for an observation."""
    n_train: int


@dataclass(frozen=True)
class Boosted:
    used: np.ndarray
    orders: dict[int, np.ndarray]
    """For a category, by its place in `used`: each bin's rank in the mean response."""
    features: np.ndarray
    cuts: np.ndarray
    leaves: np.ndarray

    @classmethod
    def fit(
        cls,
        rows: Binned,
        used: np.ndarray,
        response: np.ndarray,
        residual: np.ndarray,
        growth: Growth,
        clip: float,
    ) -> Boosted:
        """Of `residual`, from the features `used`."""
        from ghostspark.kernels import boosting  # noqa: PLC0415 (numba is slow)

        n, weight = rows.n_train, rows.weight
        orders = {
            place: _order(rows.bins[feature, :n], response[:n], weight[:n], growth.n_bins)
            for place, feature in enumerate(used)
            if rows.is_category[feature]
        }
        shape = (growth.most_trees, 2**growth.depth - 1)
        trees = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8), np.zeros((shape[0], shape[1] + 1))
        settings = (n, growth.rate, growth.least_rows, float(clip), growth.patience)
        bins = np.column_stack(_columns(rows.bins, used, orders))
        kept = boosting.grow(bins, growth.n_bins, np.array(residual, float), weight, *settings, *trees)
        return cls(used, orders, *(part[:kept].copy() for part in trees))

    def __call__(self, bins: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        from ghostspark.kernels import boosting  # noqa: PLC0415 (numba is slow)

        total = np.zeros(len(bins[0]))
        if len(self.leaves):
            # One signature for the kernel: arrays that were unpickled may be read-only.
            features, cuts, leaves = self.features.copy(), self.cuts.copy(), self.leaves.copy()
            boosting.add_trees(
                np.array(_columns(bins, self.used, self.orders)), features, cuts, leaves, total
            )
        return total


def most_telling(rows: Binned, candidates: np.ndarray, residual: np.ndarray, growth: Growth) -> np.ndarray:
    """The features that tell most of the residual or of its size. An interaction shows in the size."""
    if len(candidates) <= growth.most_features:
        return candidates
    n, coarse = rows.n_train, max(growth.n_bins // 16, 1)
    ranks = [
        np.argsort(np.argsort(v, kind="stable")) - (n - 1) / 2 for v in (residual[:n], np.abs(residual[:n]))
    ]
    told = np.zeros(len(candidates))
    for place, feature in enumerate(candidates):
        bins = rows.bins[feature, :n]
        if not rows.is_category[feature] and len(used := np.flatnonzero(np.bincount(bins))) > 16:
            bins = bins // max(min(coarse, len(used) // 8), 1)
        counts = np.bincount(bins)
        free = max(int(np.count_nonzero(counts)) - 1, 1)
        for rank in ranks:
            statistic = (np.bincount(bins, rank) ** 2 / np.maximum(counts, 1)).sum() * 12 / n**2
            told[place] += (statistic - free) / np.sqrt(free)
    return np.sort(candidates[np.argsort(-told, kind="stable")[: growth.most_features]])


def _order(bins: np.ndarray, response: np.ndarray, weight: np.ndarray, n_bins: int) -> np.ndarray:
    centred = response - np.average(response, weights=weight)
    means = np.bincount(bins, centred * weight, n_bins) / (np.bincount(bins, weight, n_bins) + 4)
    return np.argsort(np.argsort(means, kind="stable")).astype(np.uint8)


def _columns(
    bins: Sequence[np.ndarray] | np.ndarray, used: np.ndarray, orders: dict[int, np.ndarray]
) -> list[np.ndarray]:
    return [orders[k][bins[j]] if k in orders else bins[j] for k, j in enumerate(used)]
