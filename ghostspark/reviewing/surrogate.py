"""Fits the surrogate game of `stats/surrogate_game.py` to a model, on the driver's sample.

The additive part needs only the model's predictions. To learn which variables interact, pairs of rows swap
their values of one variable. If its effect is additive, the two predictions change by opposite amounts. So
the sum of the two changes measures its interactions with all the others, as Friedman's H does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ghostspark.replacement.base import Perturbation, Replacement
from ghostspark.replacement.pools import collect_pools, with_token_values
from ghostspark.reviewing.rows import bins_of, weights_of
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.passes import BatchEffects
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.surrogate_game import SurrogateGame
from ghostspark.system.blame import is_model_rejection
from ghostspark.table.layout import Layout
from ghostspark.table.reading import numbers
from ghostspark.table.rows import Rows

_ROWS_FOR_FIT, _ROWS_FOR_SWAPS = 10_000, 2_000


class _Swaps(Replacement):
    """Gives each row its partner's values. A row's key is its position, and its partner is half-way round."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        super().__init__(layout, layout.blocks)
        self._of_partners = np.roll(rows.x, len(rows) // 2, axis=1)

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        z = self._of_partners.take(rows.keys.astype(np.intp), axis=1)
        yield Perturbation(self.layout.conform_replacements(z, rows.x), dict(enumerate(self.blocks)))


@dataclass(frozen=True)
class _SwapEffects:
    by_row: np.ndarray
    """(variable, output, row), with 0 in the rows of other batches."""

    merge = merge_fields


def fit_surrogate(evaluator: Evaluator, relevance: np.ndarray) -> SurrogateGame:
    """Return the game. `relevance` has the variables' own, in the output's squared units."""
    layout, rows = evaluator.ghosts.layout, _rows_at_one_offset(evaluator, _ROWS_FOR_FIT)
    predicted = evaluator.scorer.predict(rows)
    is_predicted = ~np.isnan(predicted).any(axis=0)
    rows, predicted = rows.take(is_predicted), predicted[:, is_predicted]
    weight, predictors = weights_of(rows), set(layout.predictors)
    blocks = [[j for j in block.tolist() if j in predictors] for block in layout.with_all_predictors().blocks]

    def number_in(block: list[int]) -> np.ndarray | None:
        """Return the values of a variable that is one number, with its lowest in place of a missing one."""
        if len(block) != 1 or layout.columns[block[0]].levels is not None:
            return None
        lowest, _ = evaluator.table.survey.leverage.range_of(block[0])
        return np.nan_to_num(rows.x[block[0]], nan=np.nan_to_num(lowest))

    bins = [[bins_of(rows, j, layout)(rows.x[j]).astype(np.intp) for j in block] for block in blocks]
    game = SurrogateGame.fit(
        predicted, weight, bins, list(map(number_in, blocks)), len(blocks) - len(relevance)
    )
    variance = np.trace(np.atleast_2d(np.cov(predicted, aweights=weight, ddof=0))) or 1
    try:
        alone, in_interactions = _variances_by_swaps(evaluator) / variance
    except Exception as error:
        if not is_model_rejection(error):
            raise
        alone, in_interactions = np.zeros((2, len(relevance)))
    # The swaps are on few rows, and can miss a variable that matters only in rare ones.
    return game.completed(np.maximum(alone, relevance / variance), in_interactions)


def _rows_at_one_offset(evaluator: Evaluator, count: int) -> Rows:
    """Return rows of the sample, all with the median offset or exposure if the model has one.

    Otherwise an input that resembles the exposure would be credited with the exposure's effect.
    """
    layout, rows = evaluator.ghosts.layout, evaluator.table.sample().weighted(count)
    if (name := layout.roles.offset) is None:
        return rows
    median = np.argsort(numbers(rows.extra[name]), kind="stable")[len(rows) // 2]
    x = np.where((layout.names == name)[:, None], rows.x[:, [median]], rows.x)
    return replace(rows, x=x, extra=rows.extra.assign(**{name: rows.extra[name].iloc[median]}))


def _variances_by_swaps(evaluator: Evaluator) -> np.ndarray:
    """Return the variance of each variable's own effect, and that of its interactions, as (2, variable)."""
    layout, rows = evaluator.ghosts.layout, _rows_at_one_offset(evaluator, _ROWS_FOR_SWAPS)
    # In the order of their random keys, so that the pairs do not depend on the table's order.
    rows = rows.take(np.argsort(rows.keys, kind="stable")[: len(rows) // 2 * 2])
    rows = replace(rows, keys=np.arange(len(rows), dtype=np.uint64))

    def by_row(batch: BatchEffects) -> _SwapEffects:
        effects = batch.by_method("swaps", 0, False).values
        placed = np.zeros((*effects.shape[:2], len(rows)))
        placed[..., batch.rows.keys] = effects
        return _SwapEffects(placed)

    swaps = with_token_values(
        _Swaps(layout, rows), collect_pools(evaluator.table.for_method("ghost"), rows.x)
    )
    effects = evaluator.evaluate({"swaps": swaps}, by_row, evaluator.on_driver(rows)).by_row
    first, second = np.split(effects, 2, axis=2)
    squares = np.array([(first - second) ** 2 / 8, (first + second) ** 2 / 4]).sum(axis=2)
    return np.average(squares, axis=2, weights=np.prod(np.split(weights_of(rows), 2), axis=0))
