"""Fits many regressions, each on all the predictors but a few, from one factorisation of their moments.

Linear, additive and ridge ghosts are fitted this way. Leaving predictors out is imposed as a linear
constraint on the full regression, so no problem needs a factorisation of its own. In the einsum subscripts, r
is a direction in which the predictors vary, s a ridge strength and t a target.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy.sparse.csgraph import connected_components

from ghostspark.stats.moments import Moments

# An eigenvalue up to this share of the largest is rounding noise: the columns are exactly collinear.
_MAX_NULL_EIGENVALUE_SHARE = 1e-13
# Up to this condition number a matrix is surely not singular, so it needs no eigenvalues.
_MAX_CONDITION_FOR_CHOLESKY = 1e10
# A smaller block of a triangle is not worth splitting.
_MIN_BLOCK = 32
# The ridge strengths to try, on the correlation scale: from almost no penalty to an almost constant fit.
_RIDGE_STRENGTHS = np.logspace(-6, 5, 34)
# Two predictors are in one collinear set if their null-space loadings have a cosine above this. For unrelated
# ones it is 0 but for rounding.
_MIN_COLLINEAR_COSINE = 1e-6
# Ridge strengths are tried together, as far as their arrays stay within this many numbers.
_MAX_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True)
class Fit:
    """A fitted regression: target = its mean + coefficients @ (predictors - their means)."""

    coefficients: np.ndarray
    """The slopes, with shape (target, predictor). They are 0 for the excluded predictors."""
    unexplained: np.ndarray
    """The share of each target's variance that the fit leaves; exactly 0 when it leaves none."""
    degrees_of_freedom: float


class Regressions:
    """Regressions among the columns of `moments`, of which the first `n_predictors` are the predictors.

    `penalty` gives each predictor a weight of at most 1. With it, each regression is a ridge whose strength
    is chosen by generalised cross-validation on `size` observations.
    """

    def __init__(
        self, moments: Moments, n_predictors: int, penalty: np.ndarray | None = None, size: float = 0
    ) -> None:
        scale = np.sqrt(np.diag(moments.comoment))
        self._scale = scale
        self._inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        self._size = size
        correlation = moments.comoment[:n_predictors] * self._inverse_scale
        correlation *= self._inverse_scale[:n_predictors, None]
        self.correlation = correlation[:, :n_predictors]
        penalty = np.zeros(n_predictors) if penalty is None else penalty
        self._penalised = bool(penalty.any())
        self._is_constant = scale[:n_predictors] == 0
        varying = np.flatnonzero(~self._is_constant)
        matrix = self.correlation[np.ix_(varying, varying)] + np.diag(penalty[varying])
        *parts, self._noise = _whiten_by_cholesky(matrix) or _whiten_by_eigenvectors(matrix)
        # In this basis the correlation matrix and the penalty are both diagonal.
        self._basis, self._null_space = (np.zeros((n_predictors, part.shape[1])) for part in parts)
        self._basis[varying], self._null_space[varying] = parts
        self._penalty = np.zeros(self.rank)
        if self._penalised:
            self._penalty, rotation = np.linalg.eigh(self._basis.T @ (penalty[:, None] * self._basis))
            self._penalty = np.clip(self._penalty, 0, 1)
            self._basis = self._basis @ rotation
        self._cross = correlation.T @ self._basis

    def with_targets(self, comoment: np.ndarray, squares: np.ndarray) -> Regressions:
        """Return the regressions of other targets on the same predictors, without a new factorisation.

        `comoment` is (target, predictor), and `squares` are the targets' sums of squares about their means.
        The targets are numbered after the predictors.
        """
        other, count, scale = copy(self), len(self._basis), np.sqrt(squares)
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        other._scale = np.append(self._scale[:count], scale)
        cross = (comoment * inverse[:, None] * self._inverse_scale[:count]) @ self._basis
        other._cross = np.vstack([self._cross[:count], cross])
        return other

    @property
    def rank(self) -> int:
        return self._basis.shape[1]

    def fit(self, problems: list[tuple[np.ndarray, np.ndarray]]) -> list[Fit]:
        """For each (targets, excluded): regress those columns on the predictors that are not excluded."""
        fits: list[Fit] = []
        # The members of a group exclude the same predictors, and so share the costly part.
        problems = [(targets, excluded[~self._is_constant[excluded]]) for targets, excluded in problems]
        runs = [list(run) for _, run in groupby(problems, key=lambda problem: problem[1].tobytes())]
        splits = [self._constraints(run[0][1]) for run in runs]
        solved = [
            self._solve([targets for targets, _ in run], constraints)
            for run, (constraints, _) in zip(runs, splits)
        ]
        if not solved:
            return fits
        # One large product; one for each problem would read the basis from memory every time.
        stacked = np.vstack([theta for theta, _, _ in solved]) @ self._basis.T
        parts = np.split(stacked, np.cumsum([len(theta) for theta, _, _ in solved])[:-1])
        for run, (_, collinear), slopes, (_, unexplained, freedom) in zip(runs, splits, parts, solved):
            targets, excluded = np.concatenate([targets for targets, _ in run]), run[0][1]
            if collinear.shape[1]:
                # A collinear set can carry an excluded column's weight on its other members.
                null = collinear.T @ self._null_space[excluded]
                slopes = (
                    slopes - slopes[:, excluded] @ collinear @ np.linalg.pinv(null).T @ self._null_space.T
                )
            slopes[:, excluded] = 0
            slopes *= self._scale[targets, None] * self._inverse_scale[: slopes.shape[1]]
            unexplained = np.where(unexplained > 10 * self._noise, unexplained, 0.0)
            ends = np.cumsum([len(t) for t, _ in run])[:-1]
            fits += map(Fit, np.split(slopes, ends), np.split(unexplained, ends), freedom.tolist())
        return fits

    def _constraints(self, excluded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the constraints that exclude these predictors, and the combinations that need none.

        The constraints are (constraint, direction). The combinations, (excluded, combination), are those that
        the other predictors reproduce exactly, so that leaving them out does not change the fit.
        """
        rows = self._basis[excluded]
        if not self._null_space.shape[1] or not len(excluded):
            return rows, np.empty((len(excluded), 0))
        null = self._null_space[excluded]
        involvement, directions = np.linalg.eigh(null @ null.T)
        collinear = involvement > self._noise * max((rows**2).sum(axis=1).max(), 1.0)
        return directions[:, ~collinear].T @ rows, directions[:, collinear]

    def _solve(
        self, problems: list[np.ndarray], constraints: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Solve several problems, each an array of targets, under the same constraints.

        Returns the coefficients in the basis as (target, direction), each target's unexplained share of
        variance, and each problem's degrees of freedom. Each problem gets its own ridge strength.
        """
        targets, sizes = np.concatenate(problems), [len(columns) for columns in problems]
        problem = np.repeat(np.arange(len(problems)), sizes)
        cross, total = self._cross[targets], (self._scale[targets] > 0).astype(float)
        strengths = _RIDGE_STRENGTHS[::-1] if self._penalised else np.zeros(1)
        at_once = max(_MAX_VALUES_AT_ONCE // max(cross.size + constraints.size, 1), 1)
        best = np.zeros_like(cross), total.copy(), np.zeros(len(problems))
        best_score = np.full(len(problems), np.inf)
        for first in range(0, len(strengths), at_once):
            theta, explained, freedom = self._at_strengths(
                strengths[first : first + at_once], cross, constraints
            )
            unexplained, residual_df = total - explained, np.maximum(self._size - 1 - freedom, 1e-9)
            scores = unexplained @ (problem[:, None] == np.arange(len(problems))) / residual_df[:, None] ** 2
            # Near interpolation the criterion is 0 / 0, and the ghost a copy of its variable.
            is_too_free = (freedom > self._size / 2) & (first + np.arange(len(freedom)) > 0)
            scores[is_too_free] = np.inf
            chosen = scores.argmin(axis=0)
            better = (scores.min(axis=0) < best_score) | (not first)
            improved = np.flatnonzero(better[problem])
            best[0][improved] = theta[chosen[problem[improved]], improved]
            best[1][improved] = unexplained[chosen[problem[improved]], improved]
            best[2][better], best_score[better] = freedom[chosen[better]], scores.min(axis=0)[better]
            if is_too_free.any():
                break
        return best

    def _at_strengths(
        self, strengths: np.ndarray, cross: np.ndarray, constraints: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the coefficients, the explained shares and the degrees of freedom at each strength."""
        fit_share = 1 - self._penalty
        shrink = 1 / (fit_share + strengths[:, None, None] * self._penalty)
        theta, freedom = cross * shrink, shrink[:, 0] @ fit_share
        if len(constraints):
            shrunk = constraints * shrink
            gram = shrunk @ constraints.T
            # The Lagrange multipliers of the constraints, which take their share of the degrees of freedom.
            theta -= np.linalg.solve(gram, shrunk @ cross.T).swapaxes(1, 2) @ shrunk
            if self._penalised:
                lost = np.linalg.solve(gram, (shrunk * fit_share) @ shrunk.swapaxes(1, 2))
                freedom -= np.trace(lost, axis1=1, axis2=2)
            else:
                freedom -= len(constraints)
        return theta, np.einsum("str,str->st", theta, 2 * cross - theta * fit_share), freedom

    def partial_correlations(self) -> np.ndarray:
        """Return the correlation of each pair of predictors given the rest, or NaN for a collinear one."""
        precision = self._basis @ self._basis.T
        scale = np.sqrt(np.where(self._is_collinear(), np.nan, np.diag(precision)))
        partial = -precision / scale / scale[:, None]
        np.fill_diagonal(partial, scale / scale)
        return partial

    def collinear_sets(self) -> list[np.ndarray]:
        """Return the sets of predictors that have an exact linear relation. A constant is a set of one."""
        members = np.flatnonzero(self._is_collinear())
        null = self._null_space[members]
        null = null / np.where(self._is_constant[members], 1, np.linalg.norm(null, axis=1))[:, None]
        return [members[part] for part in components(np.abs(null @ null.T) > _MIN_COLLINEAR_COSINE)]

    def _is_collinear(self) -> np.ndarray:
        """Return whether each predictor is constant or an exact linear function of the others."""
        noise = self._noise * np.maximum((self._basis**2).sum(axis=1), 1.0)
        return self._is_constant | ((self._null_space**2).sum(axis=1) > noise)


def _whiten_by_eigenvectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a basis in which `matrix` is the identity, its null space, and its rounding noise."""
    values, vectors = np.linalg.eigh(matrix)
    varies = values > (noise := _MAX_NULL_EIGENVALUE_SHARE * values.max(initial=1.0))
    return vectors[:, varies] / np.sqrt(values[varies]), vectors[:, ~varies], noise


def _whiten_by_cholesky(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Return the same several times faster, or None unless `matrix` is far from singular."""
    try:
        basis = _inverse_of_upper(np.linalg.cholesky(matrix).T)
    except np.linalg.LinAlgError:
        return None
    # These two sums bound the largest eigenvalue and the inverse of the smallest.
    largest = np.abs(matrix).sum(axis=0).max(initial=1.0)
    if not largest * (basis**2).sum() < _MAX_CONDITION_FOR_CHOLESKY:
        return None
    return basis, basis[:, :0], _MAX_NULL_EIGENVALUE_SHARE * largest


def _inverse_of_upper(triangle: np.ndarray) -> np.ndarray:
    """Invert an upper triangle by halves. SciPy's routine would start threads that compete with NumPy's."""
    if (half := len(triangle) // 2) < _MIN_BLOCK:
        return np.linalg.inv(triangle)
    first, second = _inverse_of_upper(triangle[:half, :half]), _inverse_of_upper(triangle[half:, half:])
    return np.block(
        [[first, -first @ triangle[:half, half:] @ second], [np.zeros((len(second), half)), second]]
    )


def components(linked: np.ndarray) -> list[np.ndarray]:
    """Return the connected components of the graph whose adjacency matrix is `linked`."""
    if not len(linked):
        return []
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]
