"""What `select`, the search for variables to drop, judges a replacement by.

The cost is the loss that a refit would add, as in `stats/refit.py`, or without a target the mean squared
change in the output. It may reach the user's tolerance times a baseline: the calibrated model's loss, or else
the output's variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ghostspark.replacement.base import Effects
from ghostspark.scoring.assessing import Assessment
from ghostspark.stats.assessing import RefitEstimator
from ghostspark.stats.losses import Loss
from ghostspark.table.rows import Rows

# A row's loss is an outlier from this many times the mean of the others: ten standard deviations for squared
# error, which a normal error never reaches.
_MIN_LOSS_RATIO = 100
# That row must also add this share to the table's total loss. A large table dilutes a smaller one.
_MIN_ADDED_SHARE = 0.02
# At most this share of the non-zero targets can be outliers. More are a heavy tail or a rare event.
_MAX_OUTLIER_SHARE = 0.01
# A small table may still have this many, as long as it has twenty rows for each. One is always allowed.
_MAX_OUTLIERS_IN_SMALL_TABLE = 5
# Together the outliers must make this share of the loss. A smaller one hardly moves the tolerance.
_MIN_SHARE_OF_LOSS = 1 / 3
# A classifier's log loss is above this only where it gave the observed class a probability of about 0.
_MAX_LOG_LOSS = -np.log(1e-9)
# The model is clearly wrong in a row with this many times the usual loss: three standard deviations.
_MIN_WRONG_RATIO = 9


@dataclass(frozen=True)
class Criterion:
    """Computes each row's cost of a replacement twice: as it is, and in a robust form to decide by.

    The two differ in a row whose own loss is an outlier, as with a mistyped target, since any change to its
    prediction would outweigh the other rows. In the robust form it gains nothing, and loses at most what it
    would if the model were right. The caller also leaves such rows out of the robust baseline.
    """

    loss: Loss | None
    """The loss function, or None to judge by the squared change in the output."""
    median_output: np.ndarray
    """Without a target, a row's own loss is its squared distance from this, (output, 1)."""
    max_row_loss: float = np.inf
    """A row whose own loss is above this is an outlier."""
    wrong_row_loss: float = np.inf
    """A row whose own loss is above this has a target that contradicts the model."""
    assessment: Assessment | None = None
    """The model's calibration, from rows that are no outliers. Without it, losses are taken as they are."""

    @classmethod
    def fit(
        cls,
        loss: Loss | None,
        predicted: np.ndarray,
        y: np.ndarray | None,
        weight: np.ndarray,
        table_rows: int,
    ) -> Criterion:
        """Find the thresholds on a weighted sample, which stands for `table_rows` rows of the table."""
        plain = cls(loss, np.median(predicted, axis=1, keepdims=True))
        if loss and loss.is_ranking:
            return plain  # No row can outweigh the others in a ranking.
        losses = plain.own_loss(predicted, y)
        if loss and loss.classes is not None:
            limit = _MAX_LOG_LOSS if loss.kind == "log" else np.inf
        else:
            nonzero = 1.0 if y is None else float(np.average(y.any(axis=0), weights=weight))
            limit = _outlier_threshold(losses, weight, table_rows, nonzero)
        with np.errstate(all="ignore"):
            usual = np.average(np.where(losses > limit, 0, losses), weights=weight)
        return replace(plain, max_row_loss=limit, wrong_row_loss=_MIN_WRONG_RATIO * usual if loss else np.inf)

    @property
    def max_fitted_loss(self) -> float:
        """Rows with a higher loss are left out of calibrations.

        A classifier keeps all its rows: without its confident mistakes, it would seem far surer than it is.
        """
        return np.inf if self.loss and self.loss.classes is not None else self.max_row_loss

    def own_loss(self, predicted: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        """Return each row's loss with nothing replaced."""
        if self.loss is None or y is None:
            return ((predicted - self.median_output) ** 2).sum(axis=0)
        return np.zeros(y.shape[1]) if self.loss.is_ranking else self.loss(predicted[None], y)[0]

    @property
    def needs_extremes(self) -> bool:
        """Whether the loss needs each row's range of outputs over the levels, to bound their mixture."""
        judged_by = self.assessment or self.loss
        return judged_by is not None and judged_by.needs_extremes

    def terms(
        self,
        estimator: RefitEstimator | None,
        predicted: np.ndarray,
        effects: Effects,
        rows: Rows,
        outliers: np.ndarray,
    ) -> np.ndarray:
        """Return each row's terms of the plain and the robust costs, (2, 2, variable, row).

        The two terms are those of `RefitEstimator.terms`. Without an estimator, they are the rise in the loss
        and 0. `outliers` are positions of rows.
        """
        costs = np.array([self._mean_terms(estimator, predicted, effects, rows)] * 2)
        if len(outliers) and self.loss:
            outputs = predicted[:, outliers]
            as_right = replace(rows.take(outliers), y=self.loss.as_target(outputs))
            if_right = self._mean_terms(estimator, outputs, effects.take(outliers), as_right)[0]
            costs[1, 0][:, outliers] = np.clip(costs[0, 0][:, outliers], 0, np.maximum(if_right, 0))
            costs[1, 1][:, outliers] = 0
        return costs

    def _mean_terms(
        self, estimator: RefitEstimator | None, predicted: np.ndarray, effects: Effects, rows: Rows
    ) -> np.ndarray:
        """Return the terms as (2, variable, row).

        `effects.values` is each row's change in output. Where that is a mean over two or more random draws,
        `effects.draws` has each one. A mean of draws is a valid output, so it needs no bounds.
        """
        terms = partial(self._terms, estimator, predicted, rows)
        if effects.draws is None:
            return terms(effects.values, effects.extremes if self.needs_extremes else None)
        # The noise in a mean of few draws adds to the cost. The jackknife removes it, for squares exactly.
        count = len(effects.draws)
        left_out = sum(terms((count * effects.values - draw) / (count - 1)) for draw in effects.draws)
        return count * terms(effects.values) - (count - 1) / count * left_out

    def _terms(
        self,
        estimator: RefitEstimator | None,
        predicted: np.ndarray,
        rows: Rows,
        effects: np.ndarray,
        extremes: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        if estimator and self.assessment:
            return self.assessment.terms(estimator, predicted, Effects(effects, extremes), rows)
        if self.loss is None or rows.y is None:
            increase = (effects**2).sum(axis=1)
        else:
            increase = self.loss.increase(predicted, effects, rows.y, extremes)
        return np.array([increase, np.zeros_like(increase)])


def _outlier_threshold(losses: np.ndarray, weight: np.ndarray, table_rows: int, nonzero: float) -> float:
    """Return a loss that separates a few far larger ones from the rest, or infinity if there is none.

    `nonzero` is the share of the rows whose target is not 0.
    """
    in_small_table = np.clip(table_rows // 20, 1, _MAX_OUTLIERS_IN_SMALL_TABLE)
    max_count = int(max(_MAX_OUTLIER_SHARE * nonzero * table_rows, in_small_table))
    order = np.argsort(-losses, kind="stable")
    losses, weight = losses[order], weight[order]
    with np.errstate(all="ignore"):
        # Entry k is over the rows that remain without the k largest losses.
        totals, weights = (np.cumsum(values[::-1])[::-1] for values in (losses * weight, weight))
        limits = totals / weights * max(_MIN_LOSS_RATIO, _MIN_ADDED_SHARE * table_rows)
        is_clear = (losses[1:] <= limits[1:]) & (limits[1:] < losses[:-1])
        is_clear &= totals[1:] <= (1 - _MIN_SHARE_OF_LOSS) * totals[0]
    counts = 1 + np.flatnonzero(is_clear[:max_count])
    return float(limits[counts[-1]]) if len(counts) else np.inf
