"""The AUC and the average precision, which judge only the order of a model's scores.

Neither is a mean over rows. Their values come from histograms of the score in each class, which merge. Their
standard errors come from each row's influence on the value, as in DeLong's method.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostspark.stats.assessing import Assessor, Averager, Performance, PerformanceSums, RefitEstimator
from ghostspark.stats.labels import Labels
from ghostspark.stats.losses import Loss
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.moments import Average

MAX_BINS = 16_384
"""Scores in one bin count as tied. With this many, that moves an AUC by about a millionth."""
# The narrowest bins are this wide. Scores that differ only by rounding then count as tied.
_FINEST_BIN = 2.0**-30
# Added to the bins' numbers, so that all are positive. It is far above that of any margin.
_BIN_OF_ZERO = 2**50
# The logits of the probabilities 0 and 1 are taken as this, which is beyond that of any other double.
_MAX_LOGIT = 750.0
# The relative error of a sum over many trees.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class ScoreScale:
    """An increasing function that spreads a model's scores, so that bins of equal width suit them."""

    are_probabilities: bool
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, loss: Loss, scores: np.ndarray) -> ScoreScale:
        """Choose the scale from a sample of the scores."""
        if loss.classes is not None and not loss.of_margins:
            return cls(True)
        return cls(False, float(scores.mean()), float(scores.std() or 1)) if scores.size else cls(False)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        if not self.are_probabilities:
            return np.arcsinh((scores - self.centre) / self.spread)
        # A mixture of levels can leave [0, 1], and keeps its order there too.
        inside = np.where(scores < 1 - _ROUNDING, np.maximum(scores, 0), 1)
        with np.errstate(divide="ignore"):
            return np.clip(np.log(inside / (1 - inside)), -_MAX_LOGIT, _MAX_LOGIT) + (scores - inside)


@dataclass(frozen=True)
class ScoreHistogram:
    """The weight of each class in each occupied bin of the score.

    Bins double in width until at most `limit` are occupied. That does not depend on the order of the merges.
    """

    limit: int
    doublings: int
    bins: np.ndarray
    weights: np.ndarray
    """(class, bin), with the negative class first."""

    @classmethod
    def of(cls, scores: np.ndarray, labels: Labels, limit: int = MAX_BINS) -> ScoreHistogram:
        """Count one or more rows, whose `scores` are already on a `ScoreScale`."""
        weights = np.array([1 - labels.y[0], labels.y[0]]) * (1 if labels.weight is None else labels.weight)
        return cls._compacted(limit, 0, _finest_bins(scores), weights)

    def merge(self, other: ScoreHistogram) -> ScoreHistogram:
        doublings = max(self.doublings, other.doublings)
        bins = np.concatenate([part.bins >> (doublings - part.doublings) for part in (self, other)])
        return self._compacted(self.limit, doublings, bins, np.hstack([self.weights, other.weights]))

    @classmethod
    def _compacted(cls, limit: int, doublings: int, bins: np.ndarray, weights: np.ndarray) -> ScoreHistogram:
        order = np.argsort(bins)
        bins, weights = bins[order], weights.take(order, axis=1)
        # Neighbours stay apart for as many doublings as the highest bit in which they differ.
        differences = bins[1:] ^ bins[:-1]
        more = int(np.partition(differences, -limit)[-limit]).bit_length() if len(differences) >= limit else 0
        starts = np.flatnonzero(np.append(True, differences >> more))
        return cls(limit, doublings + more, bins[starts] >> more, np.add.reduceat(weights, starts, axis=1))

    def value(self, kind: str) -> float:
        """Return the "auc" or the "average_precision". It is NaN if the rows have only one class."""
        positive = self.weights[1]
        has_both = self.weights.any(axis=1).all()
        return float(positive @ self._credit(kind) / positive.sum()) if has_both else np.nan

    def by_chance(self, kind: str) -> float:
        """Return the value for a constant score."""
        return 0.5 if kind == "auc" else float(self.weights[1].sum() / self.weights.sum())

    def influence(self, kind: str) -> np.ndarray:
        """Return each row's influence on the value, (class, bin). Its weighted mean over the rows is 0."""
        (negative, positive), value = self.weights, self.value(kind)
        if np.isnan(value):
            return np.zeros_like(self.weights)
        credit = self._credit(kind)
        if kind == "auc":
            outranking = (positive.sum() - np.cumsum(positive) + positive / 2) / positive.sum()
            by_class = [(outranking - value) * positive.sum() / negative.sum(), credit - value]
        else:
            # A row also changes the precision of every positive row that it outranks.
            share = positive / _from_top(negative + positive)
            by_class = [-np.cumsum(share * credit), credit - value + np.cumsum(share * (1 - credit))]
        return np.array(by_class) * self.weights.sum() / positive.sum()

    def _credit(self, kind: str) -> np.ndarray:
        """Return what a positive row in each bin earns: the share of negatives below it, or its precision."""
        negative, positive = self.weights
        if kind == "auc":
            return (np.cumsum(negative) - negative / 2) / negative.sum()
        return _from_top(positive) / _from_top(negative + positive)


def _finest_bins(scores: np.ndarray) -> np.ndarray:
    return np.rint(scores / _FINEST_BIN).astype(np.int64) + _BIN_OF_ZERO


def _from_top(weights: np.ndarray) -> np.ndarray:
    return np.cumsum(weights[::-1])[::-1]


@dataclass(frozen=True)
class _LinearLoss:
    """1 less the AUC or average precision, to first order about a sample, which makes it a mean over rows."""

    doublings: int
    bins: np.ndarray
    losses: np.ndarray
    """(class, bin)"""

    @classmethod
    def of(cls, kind: str, scores: np.ndarray, labels: Labels) -> _LinearLoss:
        if not len(labels):
            return cls(0, np.zeros(1), np.zeros((2, 1)))
        counts = ScoreHistogram.of(scores, labels)
        return cls(
            counts.doublings, counts.bins, np.nan_to_num(1 - counts.value(kind) - counts.influence(kind))
        )

    def __call__(self, scores: np.ndarray, labels: Labels) -> np.ndarray:
        bins, losses = _finest_bins(scores) >> self.doublings, np.empty(len(scores))
        for label, of_class in enumerate(self.losses):
            rows = labels.y[0] == label
            losses[rows] = np.interp(bins[rows], self.bins, of_class)
        return losses


@dataclass(frozen=True)
class Ranking(Assessor):
    """Judges a score by 1 less its AUC or average precision. No calibration changes those."""

    kind: str
    scale: ScoreScale
    own: _LinearLoss

    @classmethod
    def fit(cls, loss: Loss, predicted: np.ndarray, labels: Labels) -> Ranking:
        scale = ScoreScale.of(loss, predicted[0])
        return cls(loss.name, scale, _LinearLoss.of(loss.name, scale(predicted[0]), labels))

    def replaced(
        self, predicted: np.ndarray, effects: np.ndarray, extremes: Sequence[np.ndarray] | None
    ) -> np.ndarray:
        replaced = predicted - effects
        if self.scale.are_probabilities:
            # On the logit scale, the rounding of that subtraction would break the ties at 0.
            replaced[np.abs(replaced) <= _ROUNDING * predicted] = 0
        return replaced

    def losses(self, predicted: np.ndarray, labels: Labels) -> np.ndarray:
        return self.own(self.scale(predicted[0]), labels)

    def sums(self, predicted: np.ndarray, labels: Labels, average: Averager) -> RankingSums:
        losses = average(self.losses(predicted, labels)[None])
        assert losses is not None
        return RankingSums(self.kind, ScoreHistogram.of(self.scale(predicted[0]), labels), losses)

    def refit_estimator(self, predicted: np.ndarray, replaced: np.ndarray, labels: Labels) -> RefitByRanks:
        own, *others = (_LinearLoss.of(self.kind, self.scale(s[0]), labels) for s in (predicted, *replaced))
        return RefitByRanks(self.scale, own, others)


@dataclass(frozen=True)
class RankingSums(PerformanceSums):
    kind: str
    histogram: ScoreHistogram
    losses: Average

    def merge(self, other: RankingSums) -> RankingSums:  # type: ignore[override]
        return RankingSums(self.kind, self.histogram.merge(other.histogram), self.losses.merge(other.losses))

    def read(self, weights_are_counts: bool) -> Performance:
        model, constant = 1 - self.histogram.value(self.kind), 1 - self.histogram.by_chance(self.kind)
        (error,), _ = self.losses.standard_error_and_df(weights_are_counts)
        with np.errstate(all="ignore"):
            score = float((constant - model) / error) if model < constant else 0.0
            error = float(error / constant)
        return Performance(model, min(model, constant), constant, error, error, score, 0.0)


@dataclass(frozen=True)
class RefitByRanks(RefitEstimator):
    """Takes the fall in the AUC or average precision, when a variable is replaced, for that of a refit."""

    scale: ScoreScale
    own: _LinearLoss
    without: list[_LinearLoss]

    def terms(self, predicted: np.ndarray, replaced: np.ndarray, labels: Labels) -> np.ndarray:
        terms, own = np.zeros((2, len(replaced), len(labels))), self.own(self.scale(predicted[0]), labels)
        for increase, loss, scores in zip(terms[0], self.without, replaced):
            np.subtract(loss(self.scale(scores[0]), labels), own, out=increase)
        return terms

    def estimate(self, means: np.ndarray, reach: np.ndarray, rows: int) -> np.ndarray:
        return np.maximum([means[0], means[0] - reach, means[0] + reach], 0)


@dataclass(frozen=True)
class RankChanges:
    """The histograms of the model's score, and of its score with each variable replaced, by position."""

    own: ScoreHistogram
    replaced: dict[int, ScoreHistogram]

    merge = merge_fields

    @classmethod
    def of(
        cls, scale: ScoreScale, predicted: np.ndarray, replaced: np.ndarray, labels: Labels, bins: int
    ) -> RankChanges:
        own, *others = (ScoreHistogram.of(scale(s[0]), labels, bins) for s in (predicted, *replaced))
        return cls(own, dict(enumerate(others)))

    def falls(self, kind: str) -> np.ndarray:
        """Return how far replacing each variable lowers the "auc" or the "average_precision"."""
        return self.own.value(kind) - np.array([counts.value(kind) for counts in self.replaced.values()])
