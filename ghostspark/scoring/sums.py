"""From a batch's effects A to the sums that merge: A'A, and what the intervals and losses need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghostspark.scoring.passes import BatchEffects
from ghostspark.scoring.watching import Excerpt, Watched, Watcher
from ghostspark.stats.clusters import ClusterSums
from ghostspark.stats.effects import EffectSums, TopRows
from ghostspark.stats.losses import Loss
from ghostspark.stats.merging import merge_all, merge_fields
from ghostspark.stats.moments import Average, Spread
from ghostspark.table.rows import Rows

Selection = slice | np.ndarray


@dataclass(frozen=True)
class Sums:
    """The summary of pass 2."""

    by_segment: dict[tuple[str, int], EffectSums]
    """By method and segment. Without `by`, every row is in segment 0."""
    top: dict[str, TopRows]
    watched: dict[str, Watched]
    outputs: Spread | None
    """Of the model's predictions, if that was asked for."""

    merge = merge_fields

    def of(self, method: str, segment: int | None = None) -> EffectSums | None:
        """For one segment, or for all."""
        parts = self.by_segment.items()
        return merge_all(
            sums for (name, number), sums in parts if name == method and segment in (None, number)
        )


@dataclass(frozen=True)
class SumEffects:
    """Summarises one batch, for every method."""

    repeats: dict[str, int]
    """By method."""
    loss: Loss | None
    ids: tuple[str, ...]
    watchers: dict[str, Watcher]
    """For the methods whose results are checked."""
    cluster_limit: int
    with_outputs: bool

    def __call__(self, batch: BatchEffects) -> Sums:
        rows, sums = batch.rows, Sums({}, {}, {}, None)
        segments: dict[int, Selection] = {0: slice(None)}
        if rows.segment is not None:
            segments = {int(s): np.flatnonzero(rows.segment == s) for s in np.unique(rows.segment)}
        for method in self.repeats:
            self._add(sums, batch, method, segments)
        return replace(sums, outputs=Spread.of(batch.predicted(), rows.weight)) if self.with_outputs else sums

    def _add(self, sums: Sums, batch: BatchEffects, method: str, segments: dict[int, Selection]) -> None:
        """A call for each method, so that its arrays are freed before the next one's are made."""
        rows, products = batch.rows, self._products(batch, method, segments)
        error = (
            self.loss.squared_error(batch.predicted(), rows.y) if self.loss and rows.y is not None else None
        )
        for segment, chosen in segments.items():
            sums.by_segment[method, segment] = self._segment_sums(products, error, rows, segment, chosen)
        if watch := self.watchers.get(method):
            sums.watched[method] = watch(rows, products.excerpt, products.row_squares, products.residuals)
        if self.ids:
            sums.top[method] = TopRows.of(products.size, rows.extra[list(self.ids)].astype(object).to_numpy())

    def _products(self, batch: BatchEffects, method: str, segments: dict[int, Selection]) -> _Products:
        rows, repeats = batch.rows, self.repeats[method]
        root_weight = None if rows.weight is None else np.sqrt(rows.weight)
        cross: dict[int, np.ndarray] = {}
        squares = increase = excerpt = None
        with_extremes = self.loss is not None and self.loss.needs_extremes
        for repeat in range(repeats):
            scored = batch.by_method(method, repeat, with_extremes)
            effects = scored.values
            predicted = batch.predicted() if scored.baseline is None else scored.baseline
            if not repeat and method in self.watchers:
                excerpt = self.watchers[method].excerpt(rows, predicted, effects)
            weighted = effects if root_weight is None else effects * root_weight
            for segment, chosen in segments.items():
                a = weighted[:, :, chosen].reshape(len(effects), -1)
                cross[segment] = _accumulate(cross.get(segment), a @ a.T, repeats)
            squares = _accumulate(squares, effects**2, repeats)
            if self.loss and rows.y is not None:
                more = self.loss.increase(predicted, effects, rows.y, scored.extremes)
                increase = _accumulate(increase, more, repeats)
        assert squares is not None
        signed = effects[:, 0] if repeats == 1 and effects.shape[1] == 1 else None
        return _Products(cross, squares, increase, signed, scored.residuals, excerpt)

    def _segment_sums(
        self, products: _Products, error: np.ndarray | None, rows: Rows, segment: int, chosen: Selection
    ) -> EffectSums:
        weight, squares = None if rows.weight is None else rows.weight[chosen], products.squares[:, :, chosen]
        relevance = self._average(products.row_squares, rows, chosen)
        assert relevance is not None
        labelled = chosen
        if rows.y is not None and (unlabelled := np.isnan(rows.y[:, chosen]).any(axis=0)).any():
            labelled = np.arange(len(rows))[chosen][~unlabelled]
        return EffectSums(
            product=products.cross[segment],
            by_output=squares.sum(axis=2) if weight is None else squares @ weight,
            relevance=relevance,
            loss_increase=self._average(products.loss_increase, rows, labelled),
            squared_error=self._average(error, replace(rows, cluster=None), labelled),
        )

    def _average(self, values: np.ndarray | None, rows: Rows, chosen: Selection) -> Average | None:
        if values is None:
            return None
        values, weight = values[:, chosen], None if rows.weight is None else rows.weight[chosen]
        if (average := Average.of(values, weight)) is None or rows.cluster is None:
            return average
        return replace(
            average, by_cluster=ClusterSums.of(values, weight, rows.cluster[chosen], self.cluster_limit)
        )


@dataclass(frozen=True)
class _Products:
    """Of one method's effects in a batch. Repeats average these, never the effects themselves."""

    cross: dict[int, np.ndarray]
    """By segment, A'WA: the batch's part of V."""
    squares: np.ndarray
    """(variable, output, row)"""
    loss_increase: np.ndarray | None
    signed: np.ndarray | None
    """(variable, row): the effects, where a row has just one for each variable."""
    residuals: np.ndarray | None
    excerpt: Excerpt | None

    @cached_property
    def row_squares(self) -> np.ndarray:
        return self.squares[:, 0] if self.squares.shape[1] == 1 else self.squares.sum(axis=1)

    @property
    def size(self) -> np.ndarray:
        """How far each variable moves each row."""
        return np.sqrt(self.row_squares) if self.signed is None else self.signed


def _accumulate(total: np.ndarray | None, fresh: np.ndarray, repeats: int) -> np.ndarray:
    if repeats > 1:
        fresh /= repeats
    return fresh if total is None else np.add(total, fresh, out=total)
