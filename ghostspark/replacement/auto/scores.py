"""Fits the prediction of one numeric response from the other variables, for donor ghosts.

The prediction, called a score, starts from a ridge regression. Intercepts for the levels of large categories
are added, and then boosted trees, each only if it lowers the error on the other cross-fitting fold. No tree
is tried where screening finds the residual to be noise. `work.py` calls this for each variable.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from ghostspark.replacement.auto.predictors import N_BINS
from ghostspark.replacement.binning import BinnedRows, Bins, BinsByFeature
from ghostspark.replacement.boosting import BoostedTrees, BoostingSettings
from ghostspark.replacement.screening import screen_features
from ghostspark.stats.codes import one_based_codes

# The trees for a response's mean are the largest, since donors are matched mainly on it.
MEAN_TREES = BoostingSettings(max_features=16, depth=4, max_trees=150, rate=0.2, patience=6)
# Those for the size of its residual, and for the target, only refine the match, so they trade fit for time.
SPREAD_TREES = BoostingSettings(
    max_features=8, depth=3, max_trees=40, rate=0.25, patience=3, min_leaf_weight=30.0
)
OUTCOME_TREES = BoostingSettings(max_features=12, depth=3, max_trees=60, rate=0.25, patience=3)
# Trees must take this share off the held-out error to be worth their time.
_MIN_TREE_GAIN = 0.005
# If trees cut the error to below this share, the linear fit is poor enough to try a second fit without it.
_MAX_ERROR_RATIO_FOR_REFIT = 0.8
# Huber's loss turns linear at twice this quantile of the absolute residuals, so only outliers are damped.
_HUBER_QUANTILE = 0.998


@dataclass(frozen=True)
class TrainValidationRows:
    """The training rows of one fold, followed by the other fold's rows, which serve for validation."""

    rows: BinnedRows
    inputs: np.ndarray
    """The inputs that may predict."""
    codes: dict[int, tuple[np.ndarray, int]]
    """For each of them that has very many levels: each row's level code, and the number of possible codes."""

    def take(self, kept: np.ndarray) -> TrainValidationRows:
        """Return the rows that the boolean mask `kept` marks."""
        codes = {j: (levels[kept], count) for j, (levels, count) in self.codes.items()}
        return TrainValidationRows(self.rows.take(kept), self.inputs, codes)


@dataclass(frozen=True)
class ScoreModel:
    """The fitted prediction of one response: a rescaled linear prediction, level intercepts and trees."""

    low: float
    high: float
    """The prediction before the trees is clipped to between `low` and `high`."""
    slope: float = 1.0
    intercept: float = 0.0
    offsets: dict[int, np.ndarray] = field(default_factory=dict)
    """For some categories, by input, the intercept of each level code."""
    base_bins: Bins | None = None
    """Bins one more column for the trees: the prediction before them, or `linear` if the slope is 0."""
    trees: BoostedTrees | None = None
    adds_to_base: bool = True
    """Whether the trees' output is added to the prediction before them, rather than replacing it."""
    leaves_only_noise: bool = False
    """Whether screening found that no input predicts the residual, nor its size."""

    def __call__(self, linear: np.ndarray, codes: dict[int, np.ndarray], bins: BinsByFeature) -> np.ndarray:
        """Predict from the rows' linear prediction, their level codes, and their inputs' bins."""
        score = self.intercept + self.slope * linear
        for j, offsets in self.offsets.items():
            score += offsets[codes[j]]
        score = np.clip(score, self.low, self.high)
        if self.trees and self.base_bins:
            further = self.base_bins(score if self.slope else linear)[None]
            score = score * self.adds_to_base + self.trees(bins, further)
        return score


def level_codes(x: np.ndarray, categories: list[int]) -> dict[int, np.ndarray]:
    """Return the rows' levels in each of `categories` as integers from 1, with 0 for a missing value."""
    return {j: one_based_codes(x[j]) for j in categories}


def fit_score(
    split: TrainValidationRows,
    response: np.ndarray,
    linear: np.ndarray,
    growth: BoostingSettings,
    slope: float = 1.0,
) -> ScoreModel:
    """Fit the prediction of `response`, starting from `slope` times the prediction `linear`.

    `response` has a spread of about 1, and is NaN in the rows to leave out.
    """
    if not (known := ~np.isnan(response)).all():
        split, response, linear = split.take(known), response[known], linear[known]
    rows, n = split.rows, split.rows.n_train
    if min(rows.weight[:n].sum(), rows.weight[n:].sum()) < 2 * growth.min_leaf_weight or not len(
        split.inputs
    ):
        return ScoreModel(-np.inf, np.inf, slope)
    codes = {j: levels for j, (levels, _) in split.codes.items()}
    score = ScoreModel(response.min(), response.max(), slope)
    before_trees = score(linear, codes, rows)
    clip = cache(partial(_huber_threshold, left := response - before_trees))

    def validation_loss(candidate: ScoreModel) -> float:
        """Return Huber's loss on the validation rows."""
        size = np.abs(
            response[n:] - candidate(linear[n:], {j: c[n:] for j, c in codes.items()}, rows.validation)
        )
        clipped = np.minimum(size, clip())
        return float((rows.weight[n:] * clipped * (2 * size - clipped)).sum())

    for j in split.codes:
        score = min(score, *_with_level_intercepts(score, j, split, response, linear), key=validation_loss)
        before_trees = score(linear, codes, rows)
        left = response - before_trees
    tree_input = before_trees if score.slope else linear
    if score.slope:
        # In its own training rows a ridge leaves a residual that rises with its prediction: no signal.
        left = left - _slope(tree_input[:n], left[:n]) * tree_input
    screening = screen_features(rows, split.inputs, left, growth.max_features, [tree_input])
    if not screening.has_signal:
        return replace(score, leaves_only_noise=not split.codes)
    bins = Bins.of_number(tree_input[:n], N_BINS)
    further = bins(tree_input)[None]

    def boosted(adds_to_base: bool) -> ScoreModel:
        residual = response - before_trees * adds_to_base
        threshold = _huber_threshold(residual)
        trees = BoostedTrees.fit(rows, screening.features, further, response, residual, growth, threshold)
        return replace(score, base_bins=bins, trees=trees, adds_to_base=adds_to_base)

    before, best = validation_loss(score), boosted(True)
    if (after := validation_loss(best)) >= before * (1 - _MIN_TREE_GAIN):
        return score
    # Where the linear fit is far off, trees may do better on their own than by correcting it.
    return (
        min(best, boosted(False), key=validation_loss)
        if after < _MAX_ERROR_RATIO_FOR_REFIT * before and slope
        else best
    )


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    centred = x - x.mean()
    return float((centred * y).sum() / max((centred**2).sum(), 1e-9))


def _huber_threshold(residual: np.ndarray) -> float:
    """Return the size of residual at which Huber's loss turns from squared to linear."""
    place = round(_HUBER_QUANTILE * (len(residual) - 1))
    return max(2 * float(np.partition(np.abs(residual), place)[place]), 1e-9)


def _with_level_intercepts(
    score: ScoreModel, j: int, split: TrainValidationRows, response: np.ndarray, linear: np.ndarray
) -> list[ScoreModel]:
    """Return two candidates that add a random intercept for each level of the category `j` to `score`.

    One keeps the slope, and the other estimates it again within the levels.
    """
    n = split.rows.n_train
    (codes, count), weight = split.codes[j], split.rows.weight[:n]
    codes, linear, level_weight = codes[:n], linear[:n], np.bincount(codes[:n], weight, count)
    response = response[:n] - sum(offsets[split.codes[k][0][:n]] for k, offsets in score.offsets.items())
    residual_df = weight.sum() - np.count_nonzero(level_weight)

    def within(values: np.ndarray) -> np.ndarray:
        level_means = np.bincount(codes, weight * values, count) / np.where(level_weight > 0, level_weight, 1)
        return values - level_means[codes]

    linear_within, candidates = within(linear), []
    squares = (weight * linear_within**2).sum()
    for slope in (
        score.slope,
        (weight * linear_within * within(response)).sum() / squares if squares > 1e-9 else 0.0,
    ):
        residual = response - slope * linear
        intercept = np.average(residual, weights=weight)
        noise = (weight * within(residual) ** 2).sum() / max(residual_df, 1)
        between = max(np.average((residual - intercept) ** 2, weights=weight) - noise, 1e-12)
        offsets = np.bincount(codes, weight * (residual - intercept), count) / (
            level_weight + noise / between + 1e-12
        )
        candidates.append(
            replace(score, slope=slope, intercept=intercept, offsets={**score.offsets, j: offsets})
        )
    return candidates
