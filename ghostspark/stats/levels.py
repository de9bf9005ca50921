"""Mergeable sums by the levels of a category.

`LevelSums` lets a regression have an intercept for each level (fixed effects) without an indicator column for
each. `LevelPairs` is a sparse contingency table of two categories.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghostspark.stats.merging import merge_fields
from ghostspark.stats.moments import Moments

# A term that keeps no more than this share of its variance within levels is left with rounding noise alone.
_MAX_NOISE_SHARE = 1e-11


@dataclass(frozen=True)
class LevelSums:
    """The number of rows, the weight and the sums of a regression's terms, for each level of a category."""

    rows: np.ndarray
    weight: np.ndarray
    totals: np.ndarray
    """The weighted sums, with shape (level, term)."""

    @classmethod
    def of(
        cls,
        by_row: np.ndarray | sparse.csr_matrix,
        weight: np.ndarray | None,
        level: np.ndarray,
        n_levels: int,
    ) -> LevelSums:
        """Sum `by_row`, which is (row, term), by each row's `level`."""
        weight = np.ones(len(level)) if weight is None else weight
        members = sparse.csc_matrix((weight, level, np.arange(len(level) + 1)), (n_levels, len(level)))
        totals = (members.tocsr() @ by_row).toarray() if sparse.issparse(by_row) else members @ by_row
        return cls(np.bincount(level, None, n_levels), np.bincount(level, weight, n_levels), totals)

    merge = merge_fields

    def without(self, part: LevelSums) -> LevelSums:
        """Return the sums over the rows that are not in `part`."""
        has_rows = self.rows > part.rows
        return LevelSums(
            self.rows - part.rows,
            (self.weight - part.weight) * has_rows,
            (self.totals - part.totals) * has_rows[:, None],
        )

    def deviations(self) -> np.ndarray:
        """Return each level's mean less the overall mean, as (level, term). It is 0 for an empty level."""
        seen, mean = self.rows > 0, self.totals.sum(axis=0) / self.weight.sum()
        return (self.totals / np.where(seen, self.weight, 1)[:, None] - mean) * seen[:, None]

    def within(self, moments: Moments) -> Moments:
        """Turn the `moments` of the same rows into moments about each level's own mean.

        The row count goes down by the degrees of freedom that the levels' means use up.
        """
        between = self.deviations() * np.sqrt(self.weight)[:, None]
        comoment = moments.comoment - between.T @ between
        varies = np.diag(comoment) > _MAX_NOISE_SHARE * np.diag(moments.comoment)
        rows = moments.rows - int((self.rows > 0).sum()) + 1
        return Moments(rows, moments.weight, moments.mean, comoment * np.outer(varies, varies))

    def replicated_share(self) -> np.ndarray:
        """Return the share of each term's between-level variation that is in levels with several rows."""
        squares = self.deviations() ** 2 * self.weight[:, None]
        total = squares.sum(axis=0)
        return np.divide(squares[self.rows > 1].sum(axis=0), total, out=np.ones_like(total), where=total > 0)


@dataclass(frozen=True)
class LevelPairs:
    """How often each pair of levels of two categories occurs."""

    limit: int
    keys: np.ndarray
    """The pairs in ascending order, each as the first level times 2**32 plus the second."""
    counts: np.ndarray
    """The number of observations of each pair."""
    weights: np.ndarray
    """The total weight of each pair, which differs from its count under sampling weights."""
    is_whole: bool = True
    """False once there are more than `limit` distinct pairs. The arrays are then empty."""

    @classmethod
    def of(
        cls, limit: int, first: np.ndarray, second: np.ndarray, counts: np.ndarray, weights: np.ndarray
    ) -> LevelPairs:
        return cls._summed(limit, first.astype(np.int64) << 32 | second, counts, weights)

    def merge(self, other: LevelPairs) -> LevelPairs:
        if not (self.is_whole and other.is_whole):
            return other if self.is_whole else self
        parts = zip((self.keys, self.counts, self.weights), (other.keys, other.counts, other.weights))
        return self._summed(self.limit, *map(np.concatenate, parts))

    @classmethod
    def _summed(cls, limit: int, keys: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> LevelPairs:
        """Add up the counts and weights of equal keys."""
        # Unrelated categories pass the limit within their first few rows, which spares sorting the rest.
        distinct, which = np.unique(keys[: 2 * limit], return_inverse=True)
        if len(distinct) <= limit and len(which) < len(keys):
            distinct, which = np.unique(keys, return_inverse=True)
        if len(distinct) > limit:
            return cls(limit, np.empty(0, np.int64), np.empty(0), np.empty(0), is_whole=False)
        return cls(limit, distinct, np.bincount(which, counts), np.bincount(which, weights))

    @property
    def first(self) -> np.ndarray:
        return self.keys >> 32

    @property
    def second(self) -> np.ndarray:
        return self.keys & (2**32 - 1)
