"""Loss functions, computed row by row, and the increase in loss when a variable is replaced.

Unless stated otherwise, predictions have the shape (variable, output, row), with one slice for each replaced
variable. The target `y` is (target, row), and for a classifier it holds the class's number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ghostspark.errors import GhostsparkError, first_line

RowLoss = Callable[[np.ndarray, np.ndarray], object]
"""A user's loss function. It takes the target and the predictions, rows first, and gives each row's loss."""

MIN_PROBABILITY = 1e-15
"""Probabilities are clipped here, near the precision of a double, so that the log loss stays finite."""
RANKING_LOSSES = ("auc", "average_precision")
"""These are not means over rows, so a `Loss` of these kinds cannot be called. See `ranking.py`."""
_WORDS = {
    "squared": "squared error",
    "absolute": "absolute error",
    "brier": "Brier score",
    "poisson": "Poisson deviance",
    "gamma": "gamma deviance",
    "auc": "1 - AUC",
    "average_precision": "1 - average precision",
}


def loss_in_words(name: str) -> str:
    """Return what a sentence calls the loss with this `Loss.name`, such as "log loss"."""
    return _WORDS.get(name, f"{name} loss")


def probabilities(margins: np.ndarray) -> np.ndarray:
    """Turn log odds into probabilities. The outputs are on the second axis from the end."""
    if margins.shape[-2] > 1:
        return special.softmax(margins, axis=-2)
    # Several times faster than SciPy's `expit`. An overflow rightly gives 0.
    odds_against = np.negative(margins, dtype=float)
    with np.errstate(over="ignore"):
        np.exp(odds_against, out=odds_against)
    odds_against += 1
    return np.reciprocal(odds_against, out=odds_against)


@dataclass(frozen=True)
class Loss:
    """A loss function, with what it must know of the model's output."""

    kind: str | RowLoss
    """One of the names in `options.LOSSES`, "quantile", "expectile" or "tweedie", or a user's function."""
    classes: np.ndarray | None = None
    """A classifier's labels, in the order of the class numbers. None for any other model."""
    of_margins: bool = False
    """Whether the predictions are log odds, which are turned into probabilities first."""
    levels: tuple[float, ...] = (0.5,)
    """The level of a quantile or expectile: one for all outputs, or one for each."""
    power: float | None = None
    """The power of a Tweedie deviance, which is 1 for Poisson's and 2 for the gamma's. Otherwise None."""
    first_output_only: bool = False
    """Whether only the first output predicts the target, as when the second is its variance."""
    has_error: bool = True
    """Whether the output is on the target's scale, and so has a squared error. A mere score has none."""

    @property
    def name(self) -> str:
        """The loss as users spell it, such as "quantile:0.9"."""
        if callable(self.kind):
            return getattr(self.kind, "__name__", "a function")
        if self.kind in ("quantile", "expectile"):
            return f"{self.kind}:{','.join(f'{level:g}' for level in self.levels)}"
        return f"tweedie:{self.power:g}" if self.kind == "tweedie" else self.kind

    @property
    def is_ranking(self) -> bool:
        return self.kind in RANKING_LOSSES

    def judged(self, values: np.ndarray) -> np.ndarray:
        """Return the outputs or targets that the loss is of. They are on the second axis from the end."""
        return values[..., :1, :] if self.first_output_only else values

    def squared_error(self, predicted: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the squared error, (1, row), of predictions that are (output, row), whatever `kind` is.

        Of several quantiles of one target, the one nearest to the median counts.
        """
        predicted, y = self.judged(probabilities(predicted) if self.of_margins else predicted), self.judged(y)
        if len(self.levels) > len(y):
            predicted = predicted[[np.abs(np.subtract(self.levels, 0.5)).argmin()]]
        return ((self.as_outputs(y, len(predicted)) - predicted) ** 2).sum(axis=0, keepdims=True)

    @property
    def needs_extremes(self) -> bool:
        """Whether the loss takes only probabilities or positive means, so `increase` needs `extremes`."""
        return self.power is not None or (self._takes_probabilities and not self.of_margins)

    @property
    def _takes_probabilities(self) -> bool:
        return self.kind == "log" or (callable(self.kind) and self.classes is not None)

    def increase(
        self,
        predicted: np.ndarray,
        effects: np.ndarray,
        y: np.ndarray,
        extremes: Sequence[np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return the increase in loss, (variable, row), when `effects` are subtracted from `predicted`.

        `predicted` is (output, row), and a row without a target gets NaN.

        A category's effect is a mixture over its levels, whose weights can be negative, so it can take a
        prediction out of the loss's domain. `extremes` are the least and the greatest of the effects that
        were mixed. With them, the true class's probability, or a Poisson mean, is kept to at least half of
        what the worst level gives.
        """
        if self.kind == "squared" and self.classes is None:
            effects = self.judged(effects)
            increase = effects + 2 * self.judged(y - predicted)
            return sum_outputs(np.multiply(increase, effects, out=increase))
        replaced = predicted - effects
        if extremes:
            floor, ceiling = (predicted - extremes[1]) / 2, (1 + predicted - extremes[0]) / 2
            is_other_class = self._takes_probabilities and len(predicted) == 1 and y == 0
            replaced = np.where(is_other_class, np.minimum(replaced, ceiling), np.maximum(replaced, floor))
        own, losses = self(predicted[None], y), self(replaced, y, is_replaced=True)
        return np.subtract(losses, own, out=losses)

    def __call__(self, predicted: np.ndarray, y: np.ndarray, is_replaced: bool = False) -> np.ndarray:
        """Return the loss as (variable, row), with NaN for a row without a target.

        `is_replaced` says that the predictions were made with a variable replaced, and so may be out of
        range.
        """
        if (unknown := np.isnan(y).any(axis=0)).any():
            losses = np.full((len(predicted), len(unknown)), np.nan)
            if not unknown.all():
                losses[:, ~unknown] = self(predicted[..., ~unknown], y[:, ~unknown], is_replaced)
            return losses
        predicted, y = self.judged(probabilities(predicted) if self.of_margins else predicted), self.judged(y)
        if callable(self.kind):
            return self._user_loss(self.kind, predicted, y)
        if self.kind in ("log", "brier") and self.classes is None:
            _check_binary(self.kind, None if is_replaced else predicted, y)
        if self.kind == "log":
            return _log_loss(predicted, y)
        if self.power is not None:
            _check_deviance(self.name, self.power, predicted, y, is_replaced)
            return _tweedie_deviance(self.power, predicted, y).sum(axis=1)
        errors = self.as_outputs(y, predicted.shape[1]) - predicted
        if self.kind in ("quantile", "expectile"):
            levels = np.array(self.levels)[:, None]
            pinball = np.maximum(levels * errors, (levels - 1) * errors)
            return (pinball if self.kind == "quantile" else pinball * np.abs(errors)).sum(axis=1)
        return (np.abs(errors) if self.kind == "absolute" else errors**2).sum(axis=1)

    def as_target(self, predicted: np.ndarray) -> np.ndarray:
        """Return the target that the rows would have if these predictions, (output, row), were right."""
        predicted = probabilities(predicted) if self.of_margins else predicted
        if self.classes is not None and len(predicted) > 1:
            return predicted.argmax(axis=0)[None] * 1.0
        return predicted.round() if self.classes is not None or self.kind in ("log", "brier") else predicted

    def as_outputs(self, y: np.ndarray, n_outputs: int) -> np.ndarray:
        """Return the target in the form of the outputs, which is one-hot if there is one for each class."""
        return y if self.classes is None or n_outputs == 1 else y == np.arange(n_outputs)[:, None]

    def _user_loss(self, function: RowLoss, predicted: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Call the user's function on each variable's predictions, and check what it returns."""
        if self.classes is not None:
            y, predicted = self.classes[y.astype(np.intp)], np.clip(predicted, 0, 1)
        all_losses = np.empty((len(predicted), y.shape[1]))
        for losses, prediction in zip(all_losses, predicted):
            try:
                given = np.asarray(function(_rows_first(y), _rows_first(prediction)), float)
            except Exception as error:
                raise GhostsparkError(
                    f"The loss function failed ({first_line(error)}). It is called as "
                    "loss(target, predicted), with NumPy arrays."
                ) from error
            if given.shape not in (losses.shape, (len(losses), 1)):
                raise GhostsparkError(
                    f"The loss function gave the shape {given.shape} for {len(losses):,} rows. It must give "
                    "one number for each row, not their mean."
                )
            losses[:] = given.ravel()
        if not np.isfinite(all_losses).all():
            raise GhostsparkError(
                "The loss function gave a missing or infinite value. Clip what it divides by or takes the "
                "logarithm of."
            )
        return all_losses


def sum_outputs(values: np.ndarray) -> np.ndarray:
    """Sum (variable, output, row) values over the outputs, without a copy if there is only one."""
    return values[:, 0] if values.shape[1] == 1 else values.sum(axis=1)


def _rows_first(values: np.ndarray) -> np.ndarray:
    """Return a copy with the rows on the first axis, which the user's function is free to change."""
    return np.array(values[0] if len(values) == 1 else values.T)


def _log_loss(predicted: np.ndarray, y: np.ndarray) -> np.ndarray:
    if predicted.shape[1] == len(y):
        of_true_class = predicted * (2 * y - 1)
        of_true_class += 1 - y
    else:
        of_true_class = predicted[:, y[0].astype(int), np.arange(y.shape[1])][:, None]
    np.log(np.clip(of_true_class, MIN_PROBABILITY, 1, out=of_true_class), out=of_true_class)
    return sum_outputs(np.negative(of_true_class, out=of_true_class))


def _check_binary(kind: str, predicted: np.ndarray | None, y: np.ndarray) -> None:
    """Raise unless the target is all 0 or 1, and any predictions given are probabilities."""
    if not np.isin(y, (0, 1)).all() or (predicted is not None and (np.abs(predicted - 0.5) > 0.5).any()):
        raise GhostsparkError(
            f"loss={kind!r} needs a classifier, or a model that gives probabilities for a target of 0 and 1. "
            "Use 'squared' or 'absolute'."
        )


def _check_deviance(name: str, power: float, predicted: np.ndarray, y: np.ndarray, is_replaced: bool) -> None:
    """Raise unless the target and the predictions are in the domain of this Tweedie deviance."""
    if y.min() < 0 or (power >= 2 and y.min() == 0):
        kind = "counts" if power == 1 else "amounts of 0 or more" if power < 2 else "amounts above 0"
        remedy = "'tweedie:1.5'" if y.min() == 0 else "'squared' or 'absolute'"
        raise GhostsparkError(
            f"loss={name!r} is for {kind}, and the target holds {y.min():.4g}. Use {remedy}."
        )
    if predicted.min() <= 0:
        raise GhostsparkError(
            f"loss={name!r} needs predictions above 0, and the model gives {predicted.min():.4g}"
            f"{' with a variable replaced' * is_replaced}. Use a model with a log link, or another loss."
        )


def _tweedie_deviance(power: float, mean: np.ndarray, y: np.ndarray) -> np.ndarray:
    if power == 1:
        return 2 * (special.xlogy(y, y / mean) - y + mean)
    if power == 2:
        return 2 * (np.log(mean / y) + y / mean - 1)
    at_best = y ** (2 - power) / ((1 - power) * (2 - power))
    return 2 * (at_best + mean ** (1 - power) * (mean / (2 - power) - y / (1 - power)))
