"""Sums by level, from which a regression gets an intercept for each of any number of levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghostspark.stats.merging import merge_fields
from ghostspark.stats.moments import Moments


@dataclass(frozen=True)
class LevelSums:
    rows: np.ndarray
    weight: np.ndarray
    totals: np.ndarray
    """(level, term)"""

    @classmethod
    def of(cls, by_row: np.ndarray, weight: np.ndarray | None, level: np.ndarray, n_levels: int) -> LevelSums:
        """`by_row` is (row, term)."""
        weight = np.ones(len(level)) if weight is None else weight
        members = sparse.csc_matrix((weight, level, np.arange(len(level) + 1)), (n_levels, len(level)))
        return cls(np.bincount(level, None, n_levels), np.bincount(level, weight, n_levels), members @ by_row)

    merge = merge_fields

    def without(self, part: LevelSums) -> LevelSums:
        left = self.rows > part.rows
        return LevelSums(
            self.rows - part.rows,
            (self.weight - part.weight) * left,
            (self.totals - part.totals) * left[:, None],
        )

    def deviations(self) -> np.ndarray:
        """(level, term): each level's mean less the overall one; 0 for a level with no rows."""
        seen, mean = self.rows > 0, self.totals.sum(axis=0) / self.weight.sum()
        return (self.totals / np.where(seen, self.weight, 1)[:, None] - mean) * seen[:, None]

    def within(self, moments: Moments) -> Moments:
        """The moments of the same rows about their levels' means, with a row spent on each level."""
        between = self.deviations() * np.sqrt(self.weight)[:, None]
        comoment = moments.comoment - between.T @ between
        # A term that the level determines is left with rounding noise alone.
        varies = np.diag(comoment) > 1e-11 * np.diag(moments.comoment)
        rows = moments.rows - int((self.rows > 0).sum()) + 1
        return Moments(rows, moments.weight, moments.mean, comoment * np.outer(varies, varies))

    def replicated_share(self) -> np.ndarray:
        """Of each term's variation between levels, the share in levels that have several rows."""
        squares = self.deviations() ** 2 * self.weight[:, None]
        total = squares.sum(axis=0)
        return np.divide(squares[self.rows > 1].sum(axis=0), total, out=np.ones_like(total), where=total > 0)
