"""Reduces a batch's effects A to mergeable sums: A'A, and what the intervals, losses and checks need.

A holds, for each variable and row, the prediction minus the prediction with that variable replaced.
`SumEffects` runs on each batch, in a task or on the driver. The merged `Sums` become the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ghostspark.replacement.base import Effects
from ghostspark.replacement.fitter import VariableSet
from ghostspark.scoring.assessing import Assessment, Positions, TargetSums
from ghostspark.scoring.kept_rows import Excerpt, KeptRows, RowKeeper
from ghostspark.scoring.passes import BatchEffects, MethodKey
from ghostspark.scoring.protected import Grouping
from ghostspark.stats.effects import EffectSums, TopRows
from ghostspark.stats.leverage import LeverageSample
from ghostspark.stats.merging import merge, merge_all, merge_fields
from ghostspark.stats.moments import Average, MeanVariance
from ghostspark.stats.ranking import RankChanges
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import draw_extreme_rows


@dataclass(frozen=True)
class Sums:
    """The summary of pass 2, which merges across batches.

    A `MethodKey` is a method's name, or a layer: a tuple of disjoint sets of variables, each replaced as a
    whole.
    """

    by_segment: dict[tuple[MethodKey, int], EffectSums]
    """The sums for each method and segment. Without the `by` option, every row is in segment 0."""
    top: dict[MethodKey, TopRows]
    """For each method, the ids of the rows with the largest effects. Empty if the table has no ids."""
    kept_rows: dict[MethodKey, KeptRows]
    """For each method, the individual rows that the result's checks examine."""
    outputs: MeanVariance | None = None
    """The variance of the model's output, if that was asked for."""
    extreme_rows: LeverageSample[Rows] | None = None
    """A sample that favours rows with extreme predictions, if that was asked for."""
    target: dict[int | None, TargetSums | None] = field(default_factory=dict)
    """How well the model predicts the target in each segment and, under None, in all rows."""
    by_protected_group: dict[str, np.ndarray] = field(default_factory=dict)
    """For each protected column, `Grouping.sums` of the outputs and then of the ghost method's effects."""

    merge = merge_fields

    def of(self, method: MethodKey, segment: int | None = None) -> EffectSums | None:
        """Return a method's sums for one segment, or by default over all. None if it has no rows there."""
        parts = self.by_segment.items()
        return merge_all(sums for (key, number), sums in parts if key == method and segment in (None, number))

    def of_set(self, members: VariableSet, segment: int | None) -> float:
        """Return the joint relevance of a set of variables, which must be in a layer that was scored."""
        layer = next(key for key, _ in self.by_segment if isinstance(key, tuple) and members in key)
        sums = self.of(layer, segment)
        assert sums is not None
        return float(sums.relevance.mean[layer.index(members)])


@dataclass(frozen=True)
class SumEffects:
    """A function from one batch's effects to its `Sums`.

    Only named methods get a loss and kept rows. Layers of sets get just the sums of their effects.
    """

    assessment: Assessment | None = None
    keeper: RowKeeper | None = None
    with_outputs: bool = False
    """Whether to measure the variance of the model's output too."""
    extreme_rows: float = 0.0
    """The `rows_per_value` of the `LeverageSample` of extreme predictions, or 0 to draw none."""
    protected: Sequence[Grouping] = ()

    def __call__(self, batch: BatchEffects) -> Sums:
        rows, sums = batch.rows, Sums({}, {}, {})
        segments: dict[int, Positions] = {0: slice(None)}
        if rows.segment is not None:
            segments = {
                int(number): np.flatnonzero(rows.segment == number) for number in np.unique(rows.segment)
            }
        for method in batch.methods:
            (self if isinstance(method, str) else SumEffects())._add(sums, batch, method, segments)
        if self.assessment:
            for part, chosen in [(None, slice(None)), *(() if rows.segment is None else segments.items())]:
                sums.target[part] = self.assessment.target_sums(batch, _labelled(rows, chosen), part)
        if self.with_outputs:
            sums = replace(sums, outputs=MeanVariance.of(batch.predicted(), rows.weight))
        if self.extreme_rows:
            sums = replace(sums, extreme_rows=draw_extreme_rows(rows, batch.predicted(), self.extreme_rows))
        return sums

    def _add(
        self, sums: Sums, batch: BatchEffects, method: MethodKey, segments: dict[int, Positions]
    ) -> None:
        """Add one method to `sums`. Its arrays are freed on return, before the next method's are made."""
        rows, products = batch.rows, self._products(batch, method, segments)
        error = None
        if self.assessment and self.assessment.loss.has_error and rows.y is not None:
            error = self.assessment.loss.squared_error(batch.predicted(), rows.y)
        for segment, chosen in segments.items():
            sums.by_segment[method, segment] = _segment_sums(products, error, batch, segment, chosen)
        if self.protected and method == "ghost":
            values = np.vstack([batch.predicted(), *products.effects])
            for grouping in self.protected:
                sums.by_protected_group[grouping.column] = grouping.sums(rows.extra, rows.weight, values)
        if keeper := self.keeper:
            sums.kept_rows[method] = keeper(rows, products.excerpt, products.row_effects, products.residuals)
            if keeper.ids:
                sums.top[method] = TopRows.of(
                    products.row_effects, rows.extra[list(keeper.ids)].astype(object).to_numpy()
                )

    def _products(self, batch: BatchEffects, method: MethodKey, segments: dict[int, Positions]) -> _Products:
        """Score every repeat of a method, and average the products of its effects over the repeats."""
        rows, repeats = batch.rows, batch.methods[method].repeats
        root_weight = None if rows.weight is None else np.sqrt(rows.weight)
        cross: dict[int, np.ndarray] = {}
        squares = excerpt = None
        losses = _Losses(self.assessment, batch, method, segments) if self.assessment else None
        with_extremes = self.assessment is not None and self.assessment.needs_extremes
        for repeat in range(repeats):
            scored = batch.by_method(method, repeat, with_extremes)
            effects = scored.values
            predicted = batch.predicted() if scored.baseline is None else scored.baseline
            if not repeat and self.keeper:
                excerpt = self.keeper.excerpt(rows, predicted, effects)
            weighted = effects if root_weight is None else effects * root_weight
            for segment, chosen in segments.items():
                a = weighted[:, :, chosen].reshape(len(effects), -1)
                cross[segment] = _accumulate(cross.get(segment), a @ a.T, repeats)
            squares = _accumulate(squares, scored.squares(), repeats)
            if losses:
                losses.add(predicted, scored)
        assert squares is not None
        signed = effects[:, 0] if repeats == 1 and effects.shape[1] == 1 else None
        return _Products(cross, squares, losses, effects, signed, scored.residuals, excerpt)


def _segment_sums(
    products: _Products, error: np.ndarray | None, batch: BatchEffects, segment: int, chosen: Positions
) -> EffectSums:
    """Sum the products over a segment's rows, `chosen`. Losses leave out rows with a missing target."""
    rows, losses = batch.rows, products.losses
    relevance = batch.average(products.row_squares, chosen)
    assert relevance is not None
    if products.squares.shape[1] == 1:
        by_output = relevance.mean[:, None] * relevance.by_weight.weight
    else:
        squares = products.squares[:, :, chosen]
        by_output = squares.sum(axis=2) if rows.weight is None else squares @ rows.weight[chosen]
    if losses is None:
        return EffectSums(products.cross[segment], by_output, relevance, None, None)
    labelled = _labelled(rows, chosen)
    refit_increase, refit_slope = losses.refit.get(segment, (None, None))
    return EffectSums(
        product=products.cross[segment],
        by_output=by_output,
        relevance=relevance,
        loss_increase=batch.average(losses.increase, labelled),
        squared_error=batch.average(error, labelled, by_cluster=False),
        refit_increase=refit_increase,
        refit_slope=refit_slope,
        ranks=losses.ranks.get(segment),
    )


def _labelled(rows: Rows, chosen: Positions) -> Positions:
    """Return those of the `chosen` rows that have a target."""
    has_target = rows.has_target[chosen]
    return chosen if has_target.all() else np.arange(len(rows))[chosen][has_target]


class _Losses:
    """Collects what one method's replacements do to the loss in a batch, averaged over its repeats."""

    def __init__(
        self, assessment: Assessment, batch: BatchEffects, method: MethodKey, segments: dict[int, Positions]
    ) -> None:
        self._assessment, self._estimator = assessment, assessment.estimators.get(method)
        self._batch, self._repeats = batch, batch.methods[method].repeats
        self._labelled = {segment: _labelled(batch.rows, chosen) for segment, chosen in segments.items()}
        self.increase: np.ndarray | None = None
        """How much each replacement raises each row's loss, (variable, row)."""
        self.refit: dict[int, tuple[Average | None, Average | None]] = {}
        """For each segment, the means of `RefitEstimator.terms`, under a loss that is a mean over rows."""
        self.ranks: dict[int, RankChanges | None] = {}
        """For each segment, under a loss that ranks."""

    def add(self, predicted: np.ndarray, effects: Effects) -> None:
        assessment, loss, rows = self._assessment, self._assessment.loss, self._batch.rows
        assert rows.y is not None
        if loss.is_ranking:
            return self._add_ranks(predicted, effects)
        extremes = effects.extremes if loss.needs_extremes else None
        increase = loss.increase(predicted, effects.values, rows.y, extremes)
        self.increase = _accumulate(self.increase, increase, self._repeats)
        if estimator := self._estimator:  # Only the ghost method has one, and it has no repeats.
            for segment, chosen in self._labelled.items():
                self.refit[segment] = assessment.mean_terms(
                    estimator, self._batch, predicted, effects, chosen
                )

    def _add_ranks(self, predicted: np.ndarray, effects: Effects) -> None:
        assessment, rows = self._assessment, self._batch.rows
        assert assessment.scale and self._estimator
        increase = assessment.terms(self._estimator, predicted, effects, rows)[0]
        self.increase = _accumulate(self.increase, increase, self._repeats)
        replaced = assessment.assessor.replaced(predicted, effects.values, effects.extremes)
        for segment, chosen in self._labelled.items():
            if len(labels := assessment.labels(rows, chosen)):
                scores = predicted[:, chosen], replaced[..., chosen]
                changes = RankChanges.of(assessment.scale, *scores, labels, assessment.bins)
                self.ranks[segment] = merge(self.ranks.get(segment), changes)


@dataclass(frozen=True)
class _Products:
    """The squares and cross-products of one method's effects in a batch.

    A random method is repeated. These products are averaged over the repeats, never the effects themselves.
    """

    cross: dict[int, np.ndarray]
    """For each segment, A'WA with row weights W: the batch's part of the relevance matrix V."""
    squares: np.ndarray
    """The squared effects, (variable, output, row)."""
    losses: _Losses | None
    effects: np.ndarray
    """Those of the last repeat, (variable, output, row)."""
    signed: np.ndarray | None
    """The effects themselves, (variable, row), if there is only one output and one repeat."""
    residuals: np.ndarray | None
    """Each numeric input minus its ghost, if the method predicts single values."""
    excerpt: Excerpt | None
    """A random sample of the batch's rows, with their effects in the first repeat."""

    @cached_property
    def row_squares(self) -> np.ndarray:
        """The squared effects summed over the outputs, (variable, row)."""
        return self.squares[:, 0] if self.squares.shape[1] == 1 else self.squares.sum(axis=1)

    @cached_property
    def row_effects(self) -> np.ndarray:
        """One number for each (variable, row): the signed effect if there is one, otherwise its norm."""
        return np.sqrt(self.row_squares) if self.signed is None else self.signed


def _accumulate(total: np.ndarray | None, addend: np.ndarray, repeats: int) -> np.ndarray:
    """Add one repeat's share to a running mean over the repeats. Both arrays may be overwritten."""
    if repeats > 1:
        addend /= repeats
    return addend if total is None else np.add(total, addend, out=total)
