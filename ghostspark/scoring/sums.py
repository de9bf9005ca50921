"""From a batch's effects A to the sums that merge: A'A, and what the intervals and losses need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.scoring.passes import BatchEffects
from ghostspark.stats.effects import EffectSums, Loss, TopRows
from ghostspark.stats.merging import merge_all, merge_fields
from ghostspark.stats.moments import Average
from ghostspark.table.rows import Rows

Selection = slice | np.ndarray


@dataclass(frozen=True)
class Sums:
    """The summary of pass 2."""

    by_segment: dict[tuple[str, int], EffectSums]
    """By method and segment. Without `by`, every row is in segment 0."""
    top: dict[str, TopRows]

    merge = merge_fields

    def of(self, method: str, segment: int | None = None) -> EffectSums | None:
        """For one segment, or for all."""
        parts = self.by_segment.items()
        return merge_all(
            sums for (name, number), sums in parts if name == method and segment in (None, number)
        )


@dataclass(frozen=True)
class SumEffects:
    repeats: dict[str, int]
    """By method."""
    loss: Loss | None
    ids: tuple[str, ...]

    def __call__(self, batch: BatchEffects) -> Sums:
        rows, sums = batch.rows, Sums({}, {})
        segments: dict[int, Selection] = {0: slice(None)}
        if rows.segment is not None:
            segments = {int(s): np.flatnonzero(rows.segment == s) for s in np.unique(rows.segment)}
        for method in self.repeats:
            self._add(method, batch, segments, sums)
        return sums

    def _add(self, method: str, batch: BatchEffects, segments: dict[int, Selection], sums: Sums) -> None:
        """Repeats average the products of the effects, never the effects."""
        rows, repeats = batch.rows, self.repeats[method]
        root_weight = None if rows.weight is None else np.sqrt(rows.weight)
        products: dict[int, np.ndarray] = {}
        squares = increase = None
        for repeat in range(repeats):
            effects = batch.effects(method, repeat)
            weighted = effects if root_weight is None else effects * root_weight
            for segment, chosen in segments.items():
                flat = weighted[:, :, chosen].reshape(len(effects), -1)
                products[segment] = _accumulate(products.get(segment), flat @ flat.T, repeats)
            squares = _accumulate(squares, effects**2, repeats)
            if self.loss and rows.y is not None:
                labels = np.nan_to_num(rows.y)
                increase = _accumulate(
                    increase, self.loss.increase(batch.predicted(), effects, labels), repeats
                )
        assert squares is not None
        per_row = squares[:, 0] if squares.shape[1] == 1 else squares.sum(axis=1)
        error = (
            self.loss.squared_error(batch.predicted(), rows.y) if self.loss and rows.y is not None else None
        )
        for segment, chosen in segments.items():
            weight = None if rows.weight is None else rows.weight[chosen]
            relevance = Average.of(per_row[:, chosen], weight)
            assert relevance is not None
            sums.by_segment[method, segment] = EffectSums(
                product=products[segment],
                by_output=squares[:, :, chosen].sum(axis=2)
                if weight is None
                else squares[:, :, chosen] @ weight,
                relevance=relevance,
                loss_increase=_over_labelled(increase, rows, chosen),
                squared_error=_over_labelled(error, rows, chosen),
            )
        if self.ids:
            signed = effects[:, 0] if repeats == 1 and effects.shape[1] == 1 else np.sqrt(per_row)
            sums.top[method] = TopRows.of(signed, rows.extra[list(self.ids)].astype(object).to_numpy())


def _accumulate(total: np.ndarray | None, fresh: np.ndarray, repeats: int) -> np.ndarray:
    if repeats > 1:
        fresh /= repeats
    return fresh if total is None else np.add(total, fresh, out=total)


def _over_labelled(values: np.ndarray | None, rows: Rows, chosen: Selection) -> Average | None:
    if values is None or rows.y is None:
        return None
    if (unlabelled := np.isnan(rows.y[:, chosen]).any(axis=0)).any():
        chosen = np.arange(len(rows))[chosen][~unlabelled]
    return Average.of(values[:, chosen], None if rows.weight is None else rows.weight[chosen])
