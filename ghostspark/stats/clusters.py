"""Sums by cluster, for standard errors that let the rows of a cluster depend on each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class ClusterSums:
    """Past `limit` clusters, they are joined by their hashes into that many.

    Unions of independent clusters are independent too, so the errors stay valid and the memory bounded.
    """

    limit: int
    keys: list[np.ndarray]
    sums: list[np.ndarray]
    """(cluster, 1 + variable): the weight, then the weighted values. Parts are added up only now and then."""
    is_joined: bool = False

    @classmethod
    def of(cls, x: np.ndarray, weight: np.ndarray | None, cluster: np.ndarray, limit: int) -> ClusterSums:
        by_row = np.column_stack([np.ones(len(cluster)), x.T])
        return cls(limit, [cluster], [by_row if weight is None else by_row * weight[:, None]])._added()

    def merge(self, other: ClusterSums) -> ClusterSums:
        both = ClusterSums(
            self.limit, self.keys + other.keys, self.sums + other.sums, self.is_joined or other.is_joined
        )
        return both._added() if sum(map(len, both.keys)) > 2 * self.limit else both

    def _added(self) -> ClusterSums:
        keys, which = np.unique(np.concatenate(self.keys), return_inverse=True)
        if is_joined := self.is_joined or len(keys) > self.limit:
            keys, joined = np.unique(keys % np.uint64(self.limit), return_inverse=True)
            which = joined[which]
        members = sparse.csc_matrix((np.ones(len(which)), which, np.arange(len(which) + 1)))
        return ClusterSums(self.limit, [keys], [members @ np.vstack(self.sums)], is_joined)

    def standard_error(self) -> tuple[np.ndarray, float]:
        """Of the weighted means, NaN for one cluster; and how many equal clusters these are worth."""
        (sums,) = self._added().sums
        weight, totals, count = sums[:, 0], sums[:, 1:], len(sums)
        worth = float(weight.sum() ** 2 / (weight**2).sum())
        if count < 2:
            return np.full(totals.shape[1], np.nan), worth
        deviations = totals - weight[:, None] * (totals.sum(axis=0) / weight.sum())
        return np.sqrt((deviations**2).sum(axis=0) * count / (count - 1)) / weight.sum(), worth
