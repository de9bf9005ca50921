"""Weighted means, variances and covariances that merge across batches without loss of precision.

Sums are kept about the mean, so a column with a large mean keeps its variance. Arrays hold a variable in each
row and an observation in each column.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghostspark.stats.clusters import ClusterSums
from ghostspark.stats.merging import merge_fields

# The quick formula, raw sum of squares less the mean's part, is used if it leaves at least this share of the
# raw sum. Cancellation then costs at most two digits.
MIN_SHARE_ABOUT_MEAN = 0.01
# A column that keeps no more than this share of its sum of squares after a subtraction is taken as constant.
# What is left is rounding noise.
_MAX_NOISE_SHARE = 1e-12


def row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each row of `first` with that of `second`. It is faster than `einsum`."""
    return (first[:, None, :] @ second[:, :, None])[:, 0, 0]


@dataclass(frozen=True)
class Moments:
    """Weighted means, and the co-moment matrix: the weighted sums of products of deviations from them."""

    rows: int
    weight: float
    mean: np.ndarray
    comoment: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray | None = None) -> Moments | None:
        """Return the moments of `x`, which is (variable, row), or None if it has no rows."""
        if not x.shape[1]:
            return None
        total = float(x.shape[1] if weights is None else weights.sum())
        # Shifting by one observation first leaves a constant column exactly zero.
        centred = x - x[:, :1]
        shift = (centred.sum(axis=1) if weights is None else centred @ weights) / total
        centred -= shift[:, None]
        if weights is not None:
            centred *= np.sqrt(weights)
        return cls(x.shape[1], total, x[:, 0] + shift, centred @ centred.T)

    @classmethod
    def of_sparse(cls, by_row: sparse.csr_matrix, origin: np.ndarray, weights: np.ndarray | None) -> Moments:
        """Return the moments of `by_row`, which is (row, variable) less an `origin` near the mean."""
        weights = np.ones(by_row.shape[0]) if weights is None else weights
        total, weighted = float(weights.sum()), by_row.T.multiply(weights).tocsr()
        raw, shift = (weighted @ by_row).toarray(), weights @ by_row / total
        comoment = (raw + raw.T) / 2 - total * np.outer(shift, shift)
        # A constant column gets exactly its value and no variance, so that it stays constant when merged.
        varies = np.diag(comoment) > _MAX_NOISE_SHARE * np.diag(raw)
        mean = origin + np.where(varies, shift, by_row[0].toarray()[0])
        return cls(len(weights), total, mean, comoment * np.outer(varies, varies))

    def merge(self, other: Moments) -> Moments:
        weight = self.weight + other.weight
        delta = other.mean - self.mean
        comoment = np.outer(delta, delta)
        comoment *= self.weight * other.weight / weight
        comoment += self.comoment
        comoment += other.comoment
        return Moments(self.rows + other.rows, weight, self.mean + delta * (other.weight / weight), comoment)

    def without(self, part: Moments) -> Moments | None:
        """Return the moments of the rows that are not in `part`, or None if there are none."""
        if part.rows == self.rows:
            return None
        weight = self.weight - part.weight
        delta = (self.mean - part.mean) * (self.weight / weight)
        comoment = (
            self.comoment - part.comoment - np.outer(delta, delta) * (weight * part.weight / self.weight)
        )
        varies = np.diag(comoment) > _MAX_NOISE_SHARE * np.diag(self.comoment)
        return Moments(self.rows - part.rows, weight, part.mean + delta, comoment * np.outer(varies, varies))

    def select(self, columns: np.ndarray) -> Moments:
        return Moments(self.rows, self.weight, self.mean[columns], self.comoment[np.ix_(columns, columns)])

    def about_zero(self) -> Moments:
        """Return the uncentred moments, which a regression without an intercept uses."""
        raw = self.comoment + self.weight * np.outer(self.mean, self.mean)
        return Moments(self.rows, self.weight, np.zeros_like(self.mean), raw)


@dataclass(frozen=True)
class MeanVariance:
    """Weighted means and the sums of squares about them, which are the diagonal of `Moments`."""

    weight: float
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray | None) -> MeanVariance:
        total = float(x.shape[1] if weights is None else weights.sum())
        mean = (x.sum(axis=1) if weights is None else x @ weights) / total
        raw = row_products(x, x if weights is None else x * weights)
        squares = raw - total * mean**2
        if (inexact := ~(squares >= MIN_SHARE_ABOUT_MEAN * raw)).any():
            centred = x[inexact] - mean[inexact, None]
            squares[inexact] = row_products(centred, centred if weights is None else centred * weights)
        return cls(total, mean, squares)

    @classmethod
    def of_sums(cls, weight: float, total: np.ndarray, squares: np.ndarray) -> MeanVariance:
        """Take weighted sums about 0. That is precise enough where a mean is not large beside its spread."""
        return cls(weight, total / weight, np.maximum(squares - total**2 / weight, 0))

    @property
    def total_variance(self) -> float:
        return float(self.squares.sum() / self.weight)

    def merge(self, other: MeanVariance) -> MeanVariance:
        weight = self.weight + other.weight
        delta = other.mean - self.mean
        squares = self.squares + other.squares + delta**2 * (self.weight * other.weight / weight)
        return MeanVariance(weight, self.mean + delta * (other.weight / weight), squares)


@dataclass(frozen=True)
class Average:
    """Weighted means, with the sufficient statistics for their standard errors."""

    rows: int
    by_weight: MeanVariance
    by_squared_weight: MeanVariance
    """The same sums under squared weights, which the standard error under sampling weights needs."""
    by_cluster: ClusterSums | None = None
    by_crossed_cluster: ClusterSums | None = None
    """The sums by a second kind of cluster that cuts across the first, as stores do across blocks of time."""

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray | None) -> Average | None:
        if not x.shape[1]:
            return None
        spread = MeanVariance.of(x, weights)
        return cls(x.shape[1], spread, spread if weights is None else MeanVariance.of(x, weights**2))

    merge = merge_fields

    @property
    def mean(self) -> np.ndarray:
        return self.by_weight.mean

    def standard_error_and_df(self, weights_are_counts: bool) -> tuple[np.ndarray, float]:
        """Return the standard errors, cluster-robust if there are clusters, and their degrees of freedom."""
        if self.by_cluster is None:
            return self.standard_error(weights_are_counts), np.inf
        error, clusters = self.by_cluster.standard_error()
        if self.by_crossed_cluster is None:
            return error, clusters - 1
        # Two-way clustering (Cameron, Gelbach and Miller, 2011). Both sums count each row's own variance.
        # The exact formula takes away that of the intersections, which is seldom smaller, so this errs wide.
        crossed, n_crossed = self.by_crossed_cluster.standard_error()
        both = error**2 + crossed**2 - self.standard_error(weights_are_counts) ** 2
        return np.sqrt(np.max([both, error**2, crossed**2], axis=0)), min(clusters, n_crossed) - 1

    def standard_error(self, weights_are_counts: bool) -> np.ndarray:
        """Return the standard errors for independent rows, or NaN if there is only one observation.

        A weight that is a count stands for that many observations. Any other is a sampling weight.
        """
        total, second = self.by_weight.weight, self.by_squared_weight
        if weights_are_counts:
            size, squares = total, self.by_weight.squares
        else:
            size, squares = self.rows, second.squares + second.weight * (second.mean - self.mean) ** 2
        return np.sqrt(squares * size / (size - 1)) / total if size > 1 else np.full_like(self.mean, np.nan)
