"""Calibrates a model's margin before judging it, and measures its performance beside the best constant.

Class weights, undersampling or drift leave a model's outputs too high or too low. Any averaging of them then
lowers its loss, and every variable seems to do harm. An intercept and a slope on the margin take that out.
They are fitted on a sample, and one step of Newton's method on the whole table's sums finishes the fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghostspark.stats.assessing import Assessor, Averager, Performance, PerformanceSums
from ghostspark.stats.labels import Labels
from ghostspark.stats.lines import Expansion, expand, fit_lines, on_lines
from ghostspark.stats.links import IDENTITY, LOG, Link
from ghostspark.stats.losses import Loss
from ghostspark.stats.margins import MarginLoss
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.moments import Average
from ghostspark.stats.refit import RefitByLines

MAX_CALIBRATED_OUTPUTS = 50
"""A model with more outputs is judged as it is. A sample is too small for so many intercepts."""
# A line is drawn toward no change with this share of the sample's weight. That keeps it finite where the
# classes are separated, and has no other effect to speak of.
_PRIOR_SHARE = 3e-5


@dataclass(frozen=True)
class Calibration(Assessor):
    """The calibration line of a model, and the line of the best constant, which has a slope of 0."""

    loss: Loss
    margin_loss: MarginLoss
    centre: np.ndarray
    """The sample's mean margins, (output, 1). Lines apply to margins less this and the offset."""
    line: np.ndarray
    constant: np.ndarray
    precision: np.ndarray | None
    """The prior's precision for each coefficient, for a total weight of 1. None if no lines are fitted."""

    @classmethod
    def fit(cls, loss: Loss, predicted: np.ndarray, labels: Labels, link: Link | None = None) -> Calibration:
        """Fit both lines to a sample. `link` is the model's own, which is needed if it has an offset."""
        margin_loss = MarginLoss.of(loss, predicted, labels, link)
        margins = margin_loss.margins(predicted) - (0 if labels.offset is None else labels.offset)
        centre = labels.mean(margins) if len(labels) else np.zeros(len(margins))
        line, constant = np.append(centre, 1), np.append(_first_constant(margin_loss, centre, labels), 0)
        unfitted = cls(loss, margin_loss, centre[:, None], line, constant, None)
        if len(centre) > MAX_CALIBRATED_OUTPUTS:
            return unfitted
        if not len(labels):
            return replace(unfitted, precision=np.zeros(len(line)))
        margins, labels = unfitted.centred(predicted[None], labels), _with_total_weight_1(labels)
        with np.errstate(all="ignore"):
            hessian = expand(margin_loss, line[None], margins, labels).hessian[0]
        precision = np.nan_to_num(_PRIOR_SHARE * np.abs(np.diag(hessian)))
        return replace(
            unfitted,
            line=fit_lines(margin_loss, margins, labels, line, precision)[0],
            constant=fit_lines(margin_loss, 0 * margins, labels, constant, 0 * precision)[0],
            precision=precision,
        )

    @property
    def needs_extremes(self) -> bool:  # type: ignore[override]
        return self.margin_loss.link != IDENTITY and not self.loss.of_margins

    def replaced(
        self, predicted: np.ndarray, effects: np.ndarray, extremes: Sequence[np.ndarray] | None
    ) -> np.ndarray:
        """Keep a mixture, whose weights can be negative, at least half as far from 0 and 1 as its levels."""
        replaced = predicted - effects
        if extremes and self.needs_extremes:
            np.maximum(replaced, (predicted - extremes[1]) / 2, out=replaced)
            if self.margin_loss.link.is_of_probabilities:
                np.minimum(replaced, (1 + predicted - extremes[0]) / 2, out=replaced)
        return replaced

    def centred(self, predicted: np.ndarray, labels: Labels) -> np.ndarray:
        """Return the margins that lines apply to, from predictions of the shape (model, output, row)."""
        return self.margin_loss.centred(predicted, self.centre, labels)

    def losses(self, predicted: np.ndarray, labels: Labels) -> np.ndarray:
        margins = on_lines(self.line[None], self.centred(predicted[None], labels), labels.offset)
        return self.margin_loss.value(margins, labels.y)[0]

    def sums(self, predicted: np.ndarray, labels: Labels, average: Averager) -> CalibrationSums:
        margins = self.centred(predicted[None], labels)
        both = np.concatenate([margins, 0 * margins])
        moved, expansion = on_lines(np.array([self.line, self.constant]), both, labels.offset), None
        with np.errstate(all="ignore"):
            if self.precision is None:
                calibrated, constant = self.margin_loss.value(moved, labels.y)
            else:
                at = self.margin_loss.derivatives(moved, labels.y)
                (calibrated, constant), expansion = at.value, Expansion.of(at, both, labels.weight)
            model = self.loss(predicted[None], labels.y)[0]
            differences = (constant - model, constant - calibrated, model - calibrated)
            losses = average(np.array([model, calibrated, constant, *differences]))
        assert losses is not None
        return CalibrationSums(losses, expansion, _Start(float(self.line[-1])))

    def refit_estimator(self, predicted: np.ndarray, replaced: np.ndarray, labels: Labels) -> RefitByLines:
        precision = self.precision if len(labels) else None
        labels = _with_total_weight_1(labels)
        return RefitByLines.fit(
            self.margin_loss, self.centre, self.line, precision, predicted, replaced, labels
        )


@dataclass(frozen=True)
class _Start:
    """The slope at which a table's sums were taken. It is the same in every batch."""

    slope: float

    def merge(self, other: _Start) -> _Start:
        return self


@dataclass(frozen=True)
class CalibrationSums(PerformanceSums):
    losses: Average
    """The mean losses of the model, the calibrated model and the constant. Then come three differences: the
    constant's less each of the other two, and the model's less the calibrated one's.
    """
    expansion: Expansion | None
    """That of the calibration line, and that of the constant."""
    start: _Start

    merge = merge_fields  # type: ignore[assignment]

    def read(self, weights_are_counts: bool) -> Performance:
        mean, error = self.losses.mean, self.losses.standard_error_and_df(weights_are_counts)[0]
        model, fitted, slope = float(mean[0]), mean[1:3], self.start.slope
        if self.expansion:
            step, gain = self.expansion.newton_step()
            fitted, slope = fitted - gain / self.losses.by_weight.weight, slope + step[0, -1]
        # A user's loss may be negative. No other is, though a step can promise that.
        calibrated, constant = np.where(mean[1:3] >= 0, np.maximum(fitted, 0), fitted).tolist()
        # A model that predicts the reverse of the target has no skill.
        calibrated = min(calibrated, constant, model) if slope > 0 else min(constant, model)
        with np.errstate(all="ignore"):
            # The saving in loss is quadratic in the slope, and its noise is linear in the sample's slope.
            noise = error[4] * np.abs(np.float64(slope) / self.start.slope) / 2
            return Performance(
                model,
                calibrated,
                constant,
                skill_error=_ratio_error(calibrated, constant, error[[1, 2, 4]]),
                loss_ratio_error=_ratio_error(model, constant, error[[0, 2, 3]]),
                skill_score=float((constant - calibrated) / noise) if calibrated < constant else 0.0,
                miscalibration_score=float((model - calibrated) / error[5]) if calibrated < model else 0.0,
            )


def _ratio_error(above: float, below: float, errors: np.ndarray) -> float:
    """Return the standard error of a ratio of means, from the errors of the two and of their difference."""
    ratio, (first, second, difference) = np.float64(above) / below, errors**2
    variance = first + ratio**2 * second - ratio * (first + second - difference)
    return float(np.sqrt(np.maximum(variance, 0)) / np.abs(below))


def _with_total_weight_1(labels: Labels) -> Labels:
    weight = np.ones(len(labels)) if labels.weight is None else labels.weight
    return replace(labels, weight=weight / (weight.sum() or 1))


def _first_constant(loss: MarginLoss, centre: np.ndarray, labels: Labels) -> np.ndarray:
    """Return the margins of the target's mean or quantile, from which the best constant is searched."""
    if not len(labels):
        return centre
    y = np.broadcast_to(
        loss.loss.as_outputs(loss.loss.judged(labels.y), len(centre)), (len(centre), len(labels))
    )
    if labels.offset is not None and loss.link != LOG:
        return centre
    y = y * 1.0 if labels.offset is None else y / np.exp(labels.offset)
    typical = labels.mean(y)
    if loss.loss.kind in ("quantile", "absolute") and not loss.link.is_of_probabilities:
        levels = np.broadcast_to(loss.loss.levels, len(y))
        typical = np.array([np.quantile(values, level) for values, level in zip(y, levels)])
    if loss.link.is_of_probabilities:
        typical = np.clip(typical, 0.5 / len(labels) ** 2, 1 - 0.5 / len(labels) ** 2)
    return loss.link.forward(typical if loss.link.is_of_probabilities else loss.in_range(typical))
