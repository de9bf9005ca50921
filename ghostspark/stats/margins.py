"""A loss as a function of the model's margins, with its derivatives, so that margins can be recalibrated.

Margins have the shape (model, output, row), where the first axis runs over several versions of the model.
The losses of generalised linear models have their derivatives in closed form, and any other gets differences.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ghostspark.errors import GhostsparkError
from ghostspark.stats.labels import Labels
from ghostspark.stats.links import IDENTITY, LOG, LOGIT, SOFTMAX, Link
from ghostspark.stats.losses import MIN_PROBABILITY, Loss, sum_outputs

# A forest can give a probability of exactly 0, whose margin would outweigh all others in a fit. It counts as
# half of the least other probability, and as this at most.
_MAX_PROBABILITY_FLOOR = 1e-3
# Second differences span this much of the log or logit scale, and otherwise this share of the median error.
# That is wide enough to smooth the corner of a quantile loss, and too narrow to move its minimum.
_STEP_OF_LOG_MARGINS = 0.25
_STEP_SHARE_OF_ERROR = 0.5
# The slope at a point is taken over this share of that step, which is small but far above rounding.
_NARROW_STEP_SHARE = 1e-4
# The exponential of a larger margin would overflow once it is squared.
_MAX_EXPONENT = 300.0


@dataclass(frozen=True)
class Derivatives:
    """Each row's loss, (model, row), and its first and second derivatives in each margin."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    coupling: np.ndarray | None = None
    """Under softmax, the probabilities p. A row's Hessian is then diag(curvature) - p p'."""


@dataclass(frozen=True)
class MarginLoss:
    """A loss, and the link by which the model's outputs become margins."""

    loss: Loss
    """It takes outputs, even if the model gives margins."""
    link: Link
    model_gives_margins: bool
    floor: float
    """Outputs are kept to at least this, and probabilities as far from 1."""
    step: float
    """The step of the second differences, for a loss that needs them."""

    @classmethod
    def of(cls, loss: Loss, predicted: np.ndarray, labels: Labels, link: Link | None) -> MarginLoss:
        """Set up the loss from a sample's predictions, (output, row). `link` overrides the loss's own."""
        predicted = loss.judged(predicted)
        link = link or _natural_link(loss, predicted, labels.y)
        floor, step = -np.inf, _STEP_OF_LOG_MARGINS
        if link.is_of_probabilities:
            tails = np.minimum(predicted, 1 - predicted) if link != SOFTMAX else predicted
            is_saturated = not loss.of_margins and (tails <= 0).any()
            floor = tails[tails > 0].min(initial=2 * _MAX_PROBABILITY_FLOOR) / 2 if is_saturated else 0.0
            floor = max(floor, MIN_PROBABILITY)
        elif link == LOG or loss.power is not None or (callable(loss.kind) and (predicted > 0).all()):
            floor = float(np.finfo(np.float32).tiny)  # A user's function may take the logarithm.
        if link == IDENTITY and len(labels):
            errors = np.abs(loss.judged(labels.y) - predicted)
            step = _STEP_SHARE_OF_ERROR * float(np.median(errors) or errors.mean() or 1)
        return cls(replace(loss, of_margins=False), link, loss.of_margins, floor, step)

    def margins(self, predicted: np.ndarray) -> np.ndarray:
        """Return the margins of the model's predictions."""
        predicted = self.loss.judged(predicted)
        return predicted if self.model_gives_margins else self.link.forward(self.in_range(predicted))

    def centred(self, predicted: np.ndarray, centre: np.ndarray, labels: Labels) -> np.ndarray:
        """Return the margins less `centre` and the rows' offsets. Calibration lines apply to those."""
        margins = self.margins(predicted) - centre
        return margins if labels.offset is None else np.subtract(margins, labels.offset, out=margins)

    def in_range(self, outputs: np.ndarray) -> np.ndarray:
        if self.link.is_of_probabilities:
            return np.clip(outputs, self.floor, 1 - self.floor)
        return np.maximum(outputs, self.floor) if np.isfinite(self.floor) else outputs

    @property
    def closed_form(self) -> Link | None:
        """The link, if the loss is that of a generalised linear model with this link."""
        kind, link = self.loss.kind, self.link
        is_squared = kind == "squared" and self.loss.classes is None
        by_link = {
            IDENTITY: is_squared,
            LOG: is_squared or self.loss.power is not None,
            LOGIT: kind == "log",
            SOFTMAX: kind == "log",
        }
        return link if by_link.get(link) else None

    def value(self, margins: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each row's loss, (model, row). It is NaN where a user's function rejects the outputs."""
        if self.closed_form in (IDENTITY, LOGIT):
            return self._with_slope(margins, y, wanted=False)[0]
        try:
            return self.loss(self._outputs(margins), y, is_replaced=True)
        except GhostsparkError:
            return np.full((len(margins), y.shape[1]), np.nan)

    def value_and_slope(self, margins: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's loss, and its exact slope in each margin. At a corner or a jump that is 0."""
        if self.closed_form:
            return self._with_slope(margins, y)
        value, step = self.value(margins, y), self.step * _NARROW_STEP_SHARE
        left, right = self._one_sided_slopes(margins, y, value, step)
        return value, np.clip(0, np.minimum(left, right), np.maximum(left, right))

    def derivatives(self, margins: np.ndarray, y: np.ndarray) -> Derivatives:
        """Return what Newton's method needs. Without a closed form, they are of a slightly smoothed loss."""
        if not (link := self.closed_form):
            left, right = self._one_sided_slopes(margins, y, value := self.value(margins, y), self.step)
            return Derivatives(value, (left + right) / 2, (right - left) / self.step)
        value, slope = self._with_slope(margins, y)
        if link == IDENTITY:
            return Derivatives(value, slope, np.full_like(slope, 2))
        if link == LOG:
            power, mean = self.loss.power or 0, self._outputs(margins)
            # The observed curvature of squared error can be negative, so it gets the expected one.
            observed = (power - 1) * y + (2 - power) * mean if 1 <= power <= 2 else mean
            return Derivatives(value, slope, 2 * mean ** (1 - power) * observed)
        p = slope + self.loss.as_outputs(y, margins.shape[1])
        return Derivatives(value, slope, p, p) if link == SOFTMAX else Derivatives(value, slope, p * (1 - p))

    def _outputs(self, margins: np.ndarray) -> np.ndarray:
        bounded = margins if self.link == IDENTITY else np.clip(margins, -_MAX_EXPONENT, _MAX_EXPONENT)
        outputs = self.link.inverse(bounded)
        return outputs if self.link.is_of_probabilities else self.in_range(outputs)

    def _with_slope(
        self, margins: np.ndarray, y: np.ndarray, wanted: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss and, if `wanted`, its slope, in closed form."""
        y = self.loss.judged(y)
        if self.link == IDENTITY:
            errors = margins - y
            return sum_outputs(errors**2), np.add(errors, errors, out=errors) if wanted else errors
        if self.link == LOGIT:
            sign = 1 - 2 * y
            odds_against = margins * sign
            np.exp(np.minimum(odds_against, _MAX_EXPONENT, out=odds_against), out=odds_against)
            total = 1 + odds_against
            if wanted:
                odds_against /= total
                odds_against *= sign
            return sum_outputs(np.log(total, out=total)), odds_against
        outputs = self._outputs(margins)
        slope = outputs - self.loss.as_outputs(y, margins.shape[1])
        if self.link == LOG:
            slope *= 2 * outputs ** (1 - (self.loss.power or 0))
        return self.loss(outputs, y, is_replaced=True), slope

    def _one_sided_slopes(
        self, margins: np.ndarray, y: np.ndarray, value: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss's backward and forward differences in each margin."""
        shifts = step * np.eye(margins.shape[1])[:, :, None]
        left = np.stack([value - self.value(margins - shift, y) for shift in shifts], axis=1)
        right = np.stack([self.value(margins + shift, y) - value for shift in shifts], axis=1)
        return left / step, right / step


def _natural_link(loss: Loss, predicted: np.ndarray, y: np.ndarray) -> Link:
    """Return the link under which any margin gives an output that the loss accepts."""
    if loss.classes is not None:
        return LOGIT if len(predicted) == 1 else SOFTMAX
    looks_binary = callable(loss.kind) and np.isin(y, (0, 1)).all() and (np.abs(predicted - 0.5) <= 0.5).all()
    if loss.kind in ("log", "brier") or looks_binary:
        return LOGIT
    return IDENTITY if loss.power is None else LOG
