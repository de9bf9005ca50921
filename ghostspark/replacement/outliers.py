"""Outlier scores: how far a number is from its column, and from what the rest of its row predicts.

Donor ghosts use them to keep typos out of their fits, and the checks use them to name the rows at fault.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostspark.replacement.design import Design
from ghostspark.stats.moments import Moments
from ghostspark.stats.regression import Regressions
from ghostspark.table.layout import Layout

# A level or missing flag is rare below this share of the rows, where it hardly shows in a residual variance.
_MAX_RARE_SHARE = 0.025
# In a small sample, a level with up to this many rows is rare too.
_MAX_RARE_ROWS = 20
# A level explains a value if most of its other rows are this near, as a share of the value's own deviation.
_MAX_PEER_DISTANCE = 0.25
# "Most" is this share, so that a few rows that disagree do not decide.
_MIN_NEAR_PEER_SHARE = 0.75
# Nine tenths of a normal variable lie within this many standard deviations.
_NORMAL_90_HALF_WIDTH = 1.645


def centre_and_spread(values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """Return a column's weighted median, and a standard deviation that outliers do not inflate.

    Values equal to the median are left out of the latter, so that a mostly constant column has a spread.
    """
    median = _quantile(values, weight, 0.5)
    distance = np.abs(values - median)
    if not (differs := distance > 0).any():
        return median, 1e-200
    return median, _quantile(distance[differs], weight[differs], 0.9) / _NORMAL_90_HALF_WIDTH


def _quantile(values: np.ndarray, weight: np.ndarray, level: float) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weight[order])
    return float(np.interp(level * cumulative[-1], cumulative - weight[order] / 2, values[order]))


@dataclass(frozen=True)
class Residuals:
    """The linear regressions of some numeric inputs, each on the other inputs, for scoring outliers."""

    inputs: np.ndarray
    """The positions of the numeric inputs that are predicted."""
    mean: np.ndarray
    """The means of the design's linear terms."""
    coefficients: np.ndarray
    """(number, term): multiplied by the centred terms, they give the residuals."""
    variance: np.ndarray
    """The residual variance of each number."""
    unusable_terms: np.ndarray
    """The indicators that mark an input as unusable in a row: a rare missing value, or an unseen level."""
    lost_variance: np.ndarray
    """(number, unusable term): the variance that this input would have explained."""

    @classmethod
    def fit(cls, moments: Moments, design: Design, inputs: np.ndarray) -> Residuals:
        n_terms, input_of_term = design.n_linear, design.input_of_term[: design.n_linear]
        terms = np.array([design.number_term[j] for j in inputs.tolist()], int)
        problems = [(np.array([t]), np.flatnonzero(input_of_term == j)) for t, j in zip(terms, inputs)]
        fits = Regressions(moments, n_terms).fit(problems)
        slopes = np.array([fit.coefficients[0] for fit in fits]).reshape(len(fits), n_terms)
        covariance, mean = moments.comoment[:n_terms, :n_terms] / moments.weight, moments.mean[:n_terms]
        residual_variance = (
            np.maximum([fit.unexplained[0] for fit in fits], 1e-12) * np.diag(covariance)[terms]
        )
        min_mean = np.where(np.arange(n_terms) < design.n_value_terms, 1e-12, _MAX_RARE_SHARE)
        unusable = np.flatnonzero((mean < min_mean) & (np.arange(n_terms) >= len(design.numbers)))
        lost = np.zeros((len(terms), len(unusable)))
        for k, term in enumerate(unusable):
            same_input = np.flatnonzero(input_of_term == input_of_term[term])
            lost[:, k] = (
                (slopes[:, same_input] @ covariance[np.ix_(same_input, same_input)]) * slopes[:, same_input]
            ).sum(axis=1)
            lost[inputs == input_of_term[term], k] = 1e200  # A number that is itself missing has no score.
        coefficients = -slopes
        coefficients[np.arange(len(terms)), terms] = 1
        return cls(inputs, mean, coefficients, np.maximum(residual_variance, 1e-200), unusable, lost)

    def __call__(self, terms: np.ndarray) -> np.ndarray:
        """Return each value minus its prediction, (number, row), from the design matrix `terms`."""
        return self.coefficients @ (terms[: len(self.mean)] - self.mean[:, None])

    def of_input(self, number: int, design: Design) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from rows, (input, row), to their residuals in the input `number`."""
        k = self.inputs.tolist().index(number)
        return lambda x: self.coefficients[k] @ (design.matrix(x)[: len(self.mean)] - self.mean[:, None])

    def scores(self, terms: np.ndarray) -> np.ndarray:
        """Return the outlier scores, (number, row): the absolute residuals in standard deviations.

        The standard deviation is larger in a row where a predictor is unusable.
        """
        variance = self.variance[:, None]
        if len(self.unusable_terms):
            variance = variance + self.lost_variance @ terms[self.unusable_terms]
        scores = self(terms)
        return np.divide(np.abs(scores, out=scores), np.sqrt(variance), out=scores)

    def unusable_input(self, terms: np.ndarray, number: int, max_score: float, design: Design) -> int | None:
        """Return the unusable input that accounts for one row's large residual in the input `number`.

        It is None unless allowing for unusable inputs brings the row's score below `max_score`.
        """
        k = self.inputs.tolist().index(number)
        lost = self.lost_variance[k] * terms[self.unusable_terms]
        if lost.any() and self.scores(terms[:, None])[k, 0] < max_score:
            return int(design.input_of_term[self.unusable_terms[lost.argmax()]])
        return None


class RareLevels:
    """Tells whether an outlying value is usual for a rare level or flag that its row has."""

    def __init__(self, x: np.ndarray, weight: np.ndarray, layout: Layout) -> None:
        self._x, self._rare = x, dict[int, set[float]]()
        for j in layout.predictors:
            if layout.columns[j].levels is not None or _has_two_values(x[j]):
                values, which, rows = np.unique(x[j], return_inverse=True, return_counts=True)
                is_rare = (rows <= _MAX_RARE_ROWS) | (
                    np.bincount(which, weight) < _MAX_RARE_SHARE * weight.sum()
                )
                self._rare[j] = set(values[is_rare].tolist())

    def explaining(
        self, row: np.ndarray, number: int, deviation: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[int, float] | None:
        """Find a rare level of `row` whose other rows deviate about as it does in the input `number`.

        `deviation` takes inputs as (input, row), and gives what makes a value an outlier, such as its
        residual. Returns that level's input and value, or None. Exact copies of `row` are not counted.
        """
        for j, rare in self._rare.items():
            if j != number and row[j] in rare:
                peers = self._x[:, (self._x[j] == row[j]) & ~np.isnan(self._x[number])]
                peers = peers[:, (np.nan_to_num(peers - row[:, None]) != 0).any(axis=0)]
                own, *others = deviation(np.column_stack([row, peers]))
                distance = np.abs(np.array(others) - own)
                if others and np.quantile(distance, _MIN_NEAR_PEER_SHARE) <= _MAX_PEER_DISTANCE * abs(own):
                    return j, float(row[j])
        return None


def _has_two_values(values: np.ndarray) -> bool:
    """Whether there are at most two distinct values, not counting missing ones."""
    return not ((values > np.fmin.reduce(values)) & (values < np.fmax.reduce(values))).any()
