"""Estimates how well the other inputs predict a quantity, such as a variable's effects.

`poor_ghosts` uses it on a sample of rows, to see whether a ghost missed something. There are two estimators:
small boosted trees that are cross-fitted on two folds, and differences between rows that are neighbours in
one input.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ghostspark.replacement.binning import BinnedRows, BinnedSample, Bins
from ghostspark.replacement.boosting import BoostedTrees, BoostingSettings
from ghostspark.replacement.screening import screen_features
from ghostspark.stats.folds import Folds
from ghostspark.table.layout import Layout
from ghostspark.table.rarity import predictor_weight_factors
from ghostspark.table.rows import Rows

# Few and shallow trees, since they are fitted for many variables in every run.
_N_BINS = 64
_GROWTH = BoostingSettings(max_features=6, depth=4, max_trees=16, rate=0.5, patience=2, min_leaf_weight=6.0)
# The trees' gain counts only if it is over this many standard errors, so that noise rarely passes.
_MIN_STANDARD_ERRORS = 3.0
# An input with fewer usable pairs of neighbours gives too noisy a variance, and is skipped.
_MIN_PAIRS = 50
# If the trees explain less than this share in a fold, the estimate is 0. That saves fitting the other fold.
_MIN_FOLD_SHARE = 0.08


class Predictability:
    """Predicts quantities from the inputs of a sample of rows.

    `oversampled` gives, for each input with rare values, how many times more likely it made each row to be
    sampled. In the methods, `block` holds the positions of the inputs that may not be used.
    """

    def __init__(self, rows: Rows, layout: Layout, oversampled: dict[int, np.ndarray]) -> None:
        self._rows, self._layout, self._oversampled = rows, layout, oversampled
        self._weight = np.ones(len(rows)) if rows.weight is None else rows.weight / rows.weight.mean()
        self._inputs = np.array(layout.predictors, int)
        self._cluster = rows.keys if rows.cluster is None else rows.cluster
        folds = Folds.plan(rows.keys, rows.cluster, rows.weight, in_time=bool(layout.roles.time))
        second = folds(rows.keys, rows.cluster) == 1
        self._folds = np.flatnonzero(~second), np.flatnonzero(second)

    @cached_property
    def _binned(self) -> BinnedSample:
        binned = np.zeros(self._rows.x.shape, np.uint8)
        for j in self._inputs:
            x, levels = self._rows.x[j], self._layout.columns[j].levels
            binned[j] = Bins.of_column(x, levels, _N_BINS)(x)
        return BinnedSample(binned, np.array([c.levels is not None for c in self._layout.columns]), _N_BINS)

    @cached_property
    def _orders(self) -> np.ndarray:
        """The order of the rows when they are sorted by each predictor, as a (predictor, row) array."""
        return np.argsort(self._rows.x[self._inputs], axis=1, kind="stable")

    def between_neighbours(self, values: np.ndarray, block: np.ndarray, is_level: bool) -> float:
        """Return the variance of `values` that remains given the best single input outside `block`.

        It is half the mean squared difference between rows that are adjacent when sorted by that input. This
        detects fine lookups, as when a flight's distance determines its destination. If `is_level`, the
        values are category codes, and two different levels are at a squared distance of 2, as their
        indicators are.
        """
        orders = self._orders[~np.isin(self._inputs, block)]
        differences = np.diff(values[orders], axis=1)
        squares = 2.0 * (differences != 0) if is_level else differences**2
        # Rows of one cluster are alike for other reasons, so such pairs do not count.
        squares[np.diff(self._cluster[orders], axis=1) == 0] = np.nan
        # Add one large difference, so that a few rare values that happen to be neighbours cannot give 0.
        totals = np.nansum(squares, axis=1) + (2.0 if is_level else np.nanmax(squares, initial=0) / 4)
        pairs = (~np.isnan(squares)).sum(axis=1)
        return float((totals[pairs >= _MIN_PAIRS] / pairs[pairs >= _MIN_PAIRS]).min(initial=np.inf) / 2)

    def share(self, values: np.ndarray, block: np.ndarray, hints: np.ndarray) -> float:
        """Return the share of the mean square of `values` that the inputs outside `block` predict.

        The share is measured out of fold, and is 0 unless it is clearly more than noise. `values` is (series,
        row). `hints` is (hint, row), and holds further predictors, which must be functions of the inputs
        outside `block`.
        """
        if not min(map(len, self._folds)):
            return 0.0
        hint_bins = np.array([Bins.of_number(hint, _N_BINS)(hint) for hint in hints], np.uint8)
        hint_bins, others = hint_bins.reshape(len(hints), len(self._rows)), np.setdiff1d(self._inputs, block)
        errors, squares = np.array(values, float), (values**2).sum(axis=0) * self._weight
        weight = self._weight * predictor_weight_factors(block, self._oversampled, len(self._rows))
        for train, test in (self._folds, self._folds[::-1]):
            order = np.concatenate([train, test])
            rows, further = BinnedRows(self._binned, order, weight[order], len(train)), hint_bins[:, order]
            for series, target in enumerate(values[:, order]):
                residual = target - np.average(target[: len(train)], weights=self._weight[train])
                used = screen_features(rows, others, residual, _GROWTH.max_features, ()).features
                trees = BoostedTrees.fit(rows, used, further, target, residual, _GROWTH, np.inf)
                errors[series, test] = residual[len(train) :] - trees(rows.validation, hint_bins[:, test])
            if (errors[:, test] ** 2).sum(axis=0) @ self._weight[test] > (1 - _MIN_FOLD_SHARE) * squares[
                test
            ].sum():
                return 0.0
        gain = squares - (errors**2).sum(axis=0) * self._weight
        is_significant = gain.sum() > _MIN_STANDARD_ERRORS * gain.std() * np.sqrt(len(gain))
        return float(gain.sum() / squares.sum()) if is_significant else 0.0
