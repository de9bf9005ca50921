"""Every regression on "all the predictors but a few", from one factorisation of their moments.

Indices: d predictor, r direction in which the predictors vary, e excluded predictor, t target.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy.sparse.csgraph import connected_components

from ghostspark.stats.moments import Moments

# An eigenvalue this small beside the largest is rounding noise: the columns are exactly collinear.
_NULL = 1e-13
# Ridge strengths on the correlation scale, from next to none to all but a flat fit.
_STRENGTHS = np.logspace(-6, 5, 34)


@dataclass(frozen=True)
class Fit:
    """target = its mean + coefficients @ (predictors - their means)"""

    coefficients: np.ndarray
    unexplained: np.ndarray
    """The share of each target's variance that the fit leaves; exactly 0 when it leaves none."""
    degrees_of_freedom: float


class Regressions:
    """Regressions among the columns of `moments`, whose first `n_predictors` may predict.

    With `penalty`, a weight of at most 1 for each predictor, each regression is a ridge whose strength
    generalised cross-validation on `size` observations chooses.
    """

    def __init__(
        self, moments: Moments, n_predictors: int, penalty: np.ndarray | None = None, size: float = 0
    ) -> None:
        spread = np.sqrt(np.diag(moments.comoment))
        self._spread = spread
        self._inverse_spread = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        self._size = size
        correlation = moments.comoment[:n_predictors] * self._inverse_spread
        correlation *= self._inverse_spread[:n_predictors, None]
        self.correlation = correlation[:, :n_predictors]
        penalty = np.zeros(n_predictors) if penalty is None else penalty
        self._penalised = bool(penalty.any())

        values, vectors = np.linalg.eigh(self.correlation + np.diag(penalty))
        self._noise = _NULL * max(values[-1], 1.0) if n_predictors else 0.0
        varies = values > self._noise
        self._null = vectors[:, ~varies]
        # In this basis the correlation matrix and the penalty are both diagonal.
        self._basis = np.ascontiguousarray(vectors[:, varies] / np.sqrt(values[varies]))
        self._penalty = np.zeros(self.rank)
        if self._penalised:
            self._penalty, rotation = np.linalg.eigh(self._basis.T @ (penalty[:, None] * self._basis))
            self._penalty = np.clip(self._penalty, 0, 1)
            self._basis = self._basis @ rotation
        self._cross = correlation.T @ self._basis

    @property
    def rank(self) -> int:
        return self._basis.shape[1]

    def fit(self, problems: list[tuple[np.ndarray, np.ndarray]]) -> list[Fit]:
        """For each (targets, excluded): regress those columns on the predictors that are not excluded."""
        fits: list[Fit] = []
        # The members of a group exclude the same predictors, and so share the costly part.
        runs = [list(run) for _, run in groupby(problems, key=lambda problem: problem[1].tobytes())]
        splits = [self._split(run[0][1]) for run in runs]
        solved = [self._solve([targets for targets, _ in run], free) for run, (free, _) in zip(runs, splits)]
        if not solved:
            return fits
        # One large product; one for each problem would read the basis from memory every time.
        stacked = np.vstack([theta for theta, _, _ in solved]) @ self._basis.T
        parts = np.split(stacked, np.cumsum([len(theta) for theta, _, _ in solved])[:-1])
        for run, (_, tied), slopes, (_, left, freedom) in zip(runs, splits, parts, solved):
            targets, excluded = np.concatenate([targets for targets, _ in run]), run[0][1]
            if tied.shape[1]:
                # A collinear set can carry an excluded column's weight on its other members.
                null = tied.T @ self._null[excluded]
                slopes = slopes - slopes[:, excluded] @ tied @ np.linalg.pinv(null).T @ self._null.T
            slopes[:, excluded] = 0
            slopes *= self._spread[targets, None] * self._inverse_spread[: slopes.shape[1]]
            left, ends = (
                np.where(left > 10 * self._noise, left, 0.0),
                np.cumsum([len(t) for t, _ in run])[:-1],
            )
            fits += map(Fit, np.split(slopes, ends), np.split(left, ends), freedom.tolist())
        return fits

    def _split(self, excluded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constraints that leaving `excluded` out imposes, and its combinations that others supply."""
        rows = self._basis[excluded]
        if not self._null.shape[1] or not len(excluded):
            return rows, np.empty((len(excluded), 0))
        null = self._null[excluded]
        involvement, directions = np.linalg.eigh(null @ null.T)
        tied = involvement > self._noise * max((rows**2).sum(axis=1).max(), 1.0)
        return directions[:, ~tied].T @ rows, directions[:, tied]

    def _solve(
        self, problems: list[np.ndarray], free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the targets of all the `problems`, each of which gets its own strength and freedom."""
        targets, sizes = np.concatenate(problems), [len(own) for own in problems]
        problem = np.repeat(np.arange(len(problems)), sizes)
        cross, fit_share = self._cross[targets], 1 - self._penalty
        total = (self._spread[targets] > 0).astype(float)
        best = np.zeros_like(cross), total.copy(), np.zeros(len(problems))
        least = np.full(len(problems), np.inf)
        for tried, strength in enumerate(_STRENGTHS[::-1] if self._penalised else [0.0]):
            shrink = 1 / (fit_share + strength * self._penalty)
            shrunk = free * shrink
            correction = np.linalg.solve(shrunk @ free.T, shrunk) if len(free) else shrunk
            theta = cross * shrink - (cross @ shrunk.T) @ correction
            left = total - np.einsum("tr,tr->t", theta, 2 * cross - theta * fit_share)
            freedom = float(fit_share @ shrink - np.einsum("er,er->", correction, shrunk * fit_share))
            # Near interpolation the criterion is 0 / 0, and the ghost a copy of its variable.
            if tried and freedom > self._size / 2:
                break
            score = np.bincount(problem, left, len(problems)) / max(self._size - 1 - freedom, 1e-9) ** 2
            own = (better := (score < least) | (not tried))[problem]
            best[0][own], best[1][own], best[2][better], least[better] = (
                theta[own],
                left[own],
                freedom,
                score[better],
            )
        return best

    def partial_correlations(self) -> np.ndarray:
        """Of each two predictors given the rest; NaN for one that the rest determine."""
        precision = self._basis @ self._basis.T
        scale = np.sqrt(np.where(self._determined(), np.nan, np.diag(precision)))
        partial = -precision / scale / scale[:, None]
        np.fill_diagonal(partial, scale / scale)
        return partial

    def collinear_sets(self) -> list[np.ndarray]:
        """Sets of predictors that an exact linear relation ties together. A constant is a set of one."""
        members = np.flatnonzero(self._determined())
        null = self._null[members]
        null = null / np.linalg.norm(null, axis=1, keepdims=True)
        return [members[part] for part in components(np.abs(null @ null.T) > 1e-6)]

    def _determined(self) -> np.ndarray:
        return (self._null**2).sum(axis=1) > self._noise * np.maximum((self._basis**2).sum(axis=1), 1.0)


def components(linked: np.ndarray) -> list[np.ndarray]:
    """The connected parts of the graph whose adjacency matrix is `linked`."""
    if not len(linked):
        return []
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]
