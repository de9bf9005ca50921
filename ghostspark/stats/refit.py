"""Estimates how much more loss a refit without a variable would have, from the model and its ghost alone.

Write r for the margin with the variable replaced, and d for what the variable adds to it. A refit without the
variable is taken to be a + b r, and one with it a + b r + t d, each with its best coefficients. The estimate
is the difference in their losses, and 0 if the best t is negative. So it holds for a model that is
miscalibrated, or that moves too much or too little with the variable.

A sample gives a and b at two values of t: 0, and the model's own. Every row then gives the loss at both, and
its slope at the second. The parabola through those three finds the best t. For squared error that is exact,
and is the square of Zhang and Janson's floodgate statistic.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ghostspark.stats.assessing import RefitEstimator
from ghostspark.stats.labels import Labels
from ghostspark.stats.lines import fit_lines, on_lines
from ghostspark.stats.margins import MarginLoss

# A refit is credited with at most this many times the model's own use of a variable. Further out, the
# parabola is a poor guide, and the estimate for a variable that the model hardly uses would be all noise.
_MAX_SCALE = 5.0
# Variables are taken in groups of about this many values, which stay in the processor's cache.
_VALUES_AT_ONCE = 60_000
# The lines' own error adds noise like that of a mean over (sample rows)² / this many rows. It is a generous
# count of their coefficients, and matters only for a table of many millions.
_LINE_NOISE = 16


@dataclass(frozen=True)
class RefitByLines(RefitEstimator):
    """For each variable, the calibration lines of the model without it and with it."""

    loss: MarginLoss
    centre: np.ndarray
    """The sample's mean margins, (output, 1). Lines apply to margins less this and the offset."""
    lines_without: np.ndarray
    lines_with: np.ndarray
    own_slope: float
    """The t at which the lines with the variable were fitted: the slope of the model's calibration."""
    sample_rows: int

    @classmethod
    def fit(
        cls,
        loss: MarginLoss,
        centre: np.ndarray,
        line: np.ndarray,
        precision: np.ndarray | None,
        predicted: np.ndarray,
        replaced: np.ndarray,
        labels: Labels,
    ) -> RefitByLines:
        """Fit the lines to a sample, from the model's own `line`. Without `precision` they stay at it."""
        lines, own_slope = np.tile(line, (2, len(replaced), 1)), float(abs(line[-1]) or 1)
        for group in _groups(replaced) if precision is not None else ():
            assert precision is not None
            margins = loss.centred(replaced[group], centre, labels)
            added = own_slope * (loss.centred(predicted[None], centre, labels) - margins)
            lines[0, group] = fit_lines(loss, margins, labels, line, precision)
            lines[1, group] = fit_lines(loss, margins, labels, line, precision, added)
        return cls(loss, centre, lines[0], lines[1], own_slope, len(labels) if precision is not None else 0)

    def terms(self, predicted: np.ndarray, replaced: np.ndarray, labels: Labels) -> np.ndarray:
        terms = np.empty((2, len(replaced), len(labels)))
        own = self.loss.centred(predicted[None], self.centre, labels)
        for group in _groups(replaced):
            margins = self.loss.centred(replaced[group], self.centre, labels)
            without = on_lines(self.lines_without[group], margins, labels.offset)
            with_it = on_lines(self.lines_with[group], margins, labels.offset)
            with_it += np.multiply(np.subtract(own, margins, out=margins), self.own_slope, out=margins)
            value, slope = self.loss.value_and_slope(with_it, labels.y)
            np.subtract(self.loss.value(without, labels.y), value, out=terms[0, group])
            with_it -= without
            np.einsum("jki,jki->ji", with_it, slope, out=terms[1, group])
        return terms

    def estimate(self, means: np.ndarray, reach: np.ndarray, rows: int) -> np.ndarray:
        increase, slope = means
        if 0 < self.sample_rows < rows:
            reach = reach * np.sqrt(1 + _LINE_NOISE * rows / self.sample_rows**2)
        # At s times the model's own use of the variable, the loss falls by `linear` s - `quadratic` s².
        quadratic = increase + slope
        linear = increase + quadratic + np.array([np.zeros_like(reach), -reach, reach])
        with np.errstate(all="ignore"):
            scale = np.where(quadratic > 0, np.clip(linear / (2 * quadratic), 0, _MAX_SCALE), 1)
            return np.maximum(scale * linear - scale**2 * quadratic, 0) + 0.0  # Adding 0 turns -0 into 0.


def _groups(replaced: np.ndarray) -> Iterator[slice]:
    size = max(_VALUES_AT_ONCE // max(replaced[0].size, 1), 1) if len(replaced) else 1
    return (slice(start, start + size) for start in range(0, len(replaced), size))
