"""Tells which rows a typo would mislead, so that donor ghosts can leave them as they are.

A score is the prediction of a variable from the others. `predictors.py` finds the values that look like
typos.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.replacement.auto.predictors import Typos

# In a row with a typo in another column, a score this many standard errors off is blamed on that typo.
# Normal errors are hardly ever so large.
_MIN_MISLED_ERRORS = 4.0
# The other columns can confirm a typo only if they predict its column to within this many of its standard
# deviations, which is an R² of 0.96.
_MAX_ERROR_TO_CONFIRM_TYPO = 0.2
# The value must then be this many standard errors off. It is strict, since a confirmed typo loses its effect.
_MIN_CONFIRMED_TYPO_ERRORS = 15.0


@dataclass(frozen=True)
class NumericInput:
    """A numeric input, whose response is its value minus `centre` and divided by `unit`."""

    input: int
    centre: float
    unit: float
    error: float
    """The root mean squared error of its score, on the scale of the response."""
    distinct_values: np.ndarray | None
    """Its distinct values, if there are enough of them for a donor's value to be shifted."""

    def standardised_error(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return how far each row's value is from its score, in multiples of `error`."""
        return np.abs((x[self.input] - self.centre) / self.unit - score) / max(self.error, 1e-100)

    def is_confirmed_typo(self, typos: Typos, score: np.ndarray) -> np.ndarray:
        """For each row of `typos`, whether this value is one, and its `score` shows that it is wrong."""
        is_far = self.standardised_error(typos.x, score) > _MIN_CONFIRMED_TYPO_ERRORS
        return (self.error <= _MAX_ERROR_TO_CONFIRM_TYPO) & typos.is_typo[self.input] & is_far


def misled_rows(
    numbers: list[NumericInput], block: np.ndarray, typos: Typos, scores: np.ndarray
) -> np.ndarray:
    """Return the rows whose score is far off because of a typo. They get no donors and keep their value.

    Otherwise a typo in one column would count as relevance of another. A variable's own outlier does
    count, unless the other variables predict it so well that they show the value to be wrong.
    """
    if not len(typos.rows):
        return typos.rows
    is_misled, in_others = (
        np.zeros(len(typos.rows), bool),
        np.delete(typos.is_typo, block, axis=0).any(axis=0),
    )
    for number, score in zip(numbers, scores[:, typos.rows]):
        is_misled |= in_others & (number.standardised_error(typos.x, score) > _MIN_MISLED_ERRORS)
        is_misled |= number.is_confirmed_typo(typos, score)
    return typos.rows[is_misled]
