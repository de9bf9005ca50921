"""Sums by cluster, for standard errors that let the rows of a cluster depend on each other."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ghostspark.stats.inference import quantile

# Blocks of time are joined into no fewer than this many. Below it, Student's t makes an interval useless.
_MIN_JOINED_BLOCKS = 4


@dataclass(frozen=True)
class ClusterSums:
    """The weighted sums of some variables in each cluster, for cluster-robust standard errors.

    If there are more than `limit` clusters, they are pooled by their hashes into that many. Unions of
    independent clusters are independent too, so the errors stay valid and the memory bounded.
    """

    limit: int
    keys: list[np.ndarray]
    """The clusters' hashes, in one array for each part that has been merged in but not yet added up."""
    sums: list[np.ndarray]
    """For each part, a (cluster, 1 + variable) array: the total weight, then the weighted sums."""
    is_pooled: bool = False
    in_time: bool = False
    """Whether the keys are the numbers of consecutive blocks of time."""

    @classmethod
    def of(cls, x: np.ndarray, weight: np.ndarray | None, cluster: np.ndarray, limit: int) -> ClusterSums:
        """Sum `x`, which is (variable, row), by the hash of each row's `cluster`."""
        by_row = np.column_stack([np.ones(len(cluster)), x.T])
        return cls(limit, [cluster], [by_row if weight is None else by_row * weight[:, None]])._compacted()

    def merge(self, other: ClusterSums) -> ClusterSums:
        is_pooled = self.is_pooled or other.is_pooled
        both = replace(self, keys=self.keys + other.keys, sums=self.sums + other.sums, is_pooled=is_pooled)
        return both._compacted() if sum(map(len, both.keys)) > 2 * self.limit else both

    def _compacted(self) -> ClusterSums:
        """Return the same sums as a single part with one entry for each cluster, pooled if over the limit."""
        keys, which = np.unique(np.concatenate(self.keys), return_inverse=True)
        if is_pooled := self.is_pooled or len(keys) > self.limit:
            keys, pooled = np.unique(keys % np.uint64(self.limit), return_inverse=True)
            which = pooled[which]
        members = sparse.csc_matrix((np.ones(len(which)), which, np.arange(len(which) + 1)))
        return replace(self, keys=[keys], sums=[members @ np.vstack(self.sums)], is_pooled=is_pooled)

    def standard_error(self) -> tuple[np.ndarray, float]:
        """Return the standard errors of the weighted means, and the effective number of clusters.

        The errors are NaN if there is only one cluster. Dependence may outlast a block of time, so those are
        also joined in twos and in fours, and the error is that of the widest of the three intervals.
        """
        (sums,) = self._compacted().sums
        error, effective_clusters = _sandwich(sums)
        for length in (2, 4) if self.in_time and len(sums) > _MIN_JOINED_BLOCKS else ():
            count = max(len(sums) // length, _MIN_JOINED_BLOCKS)
            longer, fewer = _sandwich(np.add.reduceat(sums, np.arange(count) * len(sums) // count))
            error = np.maximum(error, longer * quantile(fewer - 1) / quantile(effective_clusters - 1))
        return error, effective_clusters


def _sandwich(sums: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the cluster-robust errors and the effective number of clusters, from each cluster's sums."""
    weight, totals, count = sums[:, 0], sums[:, 1:], len(sums)
    effective_clusters = float(weight.sum() ** 2 / (weight**2).sum())
    if count < 2:
        return np.full(totals.shape[1], np.nan), effective_clusters
    deviations = totals - weight[:, None] * (totals.sum(axis=0) / weight.sum())
    return np.sqrt((deviations**2).sum(axis=0) * count / (count - 1)) / weight.sum(), effective_clusters
