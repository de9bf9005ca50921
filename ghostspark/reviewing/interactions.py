"""Measures how much of the output's variance two variables carry only together, on the driver's sample.

Replace one variable, the other, and then both. If their effects just add up, the second difference
f - f(first replaced) - f(second replaced) + f(both replaced) is exactly 0, however correlated they are. Its
mean over the replacements, squared, is the variance of their interaction.

Each of the two takes its values from donors that resemble the row in the other. So two near-copies are never
pulled apart, where a model says nothing that the data could have taught it. The remaining variables play no
part in the match, or a variable with a near-copy could hardly move, and would seem to interact with nothing.
A model that reads the difference of two near-copies then leaves its range, and such a pair is left out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from ghostspark.errors import quoted
from ghostspark.replacement.base import Effects, Method, Perturbation, Replacement
from ghostspark.replacement.fitter import Layer, VariableSet, pack_disjoint_sets
from ghostspark.replacement.pools import collect_pools, with_token_values
from ghostspark.reviewing.rows import bins_of, weights_of
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.passes import BatchEffects, MethodKey
from ghostspark.stats import inference
from ghostspark.stats.hashing import uniform
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.moments import Average, MeanVariance
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

MAX_VARIABLES = 8
"""Every pair of this many leading variables is measured."""
# All the pairs are scored on a few rows, and then the strongest again on many.
_SCREENING_ROWS, _ROWS, _MAX_REFINED_PAIRS = 1_500, 10_000, 4
# A pair whose interval ends below this share is not worth measuring again.
_NEGLIGIBLE_SHARE = 0.002
_N_DRAWS = 3
# A share below this is the rounding error of a model in single precision.
_ROUNDING_SHARE = 1e-10
# The model has left its range if a replacement multiplies its variance by more than this. A pair's strength
# is then not believed if it is over this part of the excess, or over the whole variance.
_MAX_VARIANCE_RATIO, _MAX_PART_OF_EXCESS = 1.5, 0.25


class _SimilarIn:
    """Draws donors that are in a row's own bin of one variable. A group of columns has a single bin."""

    def __init__(self, donors: Rows, block: np.ndarray, layout: Layout) -> None:
        is_binned = len(block) == 1 and block[0] in layout.predictors
        self._input, self._bins = block[0], bins_of(donors, block[0], layout) if is_binned else None
        bins = self._bins_in(donors)
        self._order = np.argsort(bins, kind="stable")
        self._cumulative = np.append(0, np.cumsum(weights_of(donors)[self._order]))
        self._starts = np.searchsorted(bins[self._order], np.arange(bins.max() + 2))

    def _bins_in(self, rows: Rows) -> np.ndarray:
        return self._bins(rows.x[self._input]).astype(np.intp) if self._bins else np.zeros(len(rows), np.intp)

    def draw(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        """Return the position of a donor for each row, by its uniform draw. The rows must be donors too."""
        bins = self._bins_in(rows)
        first, stop = self._starts[bins], self._starts[bins + 1]
        low, high = self._cumulative[first], self._cumulative[stop]
        chosen = np.searchsorted(self._cumulative, low + draws * (high - low), side="right") - 1
        return self._order[np.clip(chosen, first, stop - 1)]


class _PairDraws(Replacement):
    """Replaces the variables of some disjoint pairs, one at a time or `together`, by the same draws."""

    turns, turns_are_draws = _N_DRAWS, True

    def __init__(
        self, layout: Layout, pairs: Layer, together: bool, donors: Rows, similar: dict[int, _SimilarIn]
    ) -> None:
        super().__init__(
            layout, layout.blocks_of(pairs if together else [(v,) for pair in pairs for v in pair])
        )
        self._pairs, self._donors, self._similar = pairs, donors, similar

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        z, blocks = rows.x.copy(), self.layout.blocks
        shares = {v: np.full(len(rows), 1 / self.turns) for v in range(self.n_variables)}
        for turn in range(self.turns):
            for v, other in (each for pair in self._pairs for each in (pair, pair[::-1])):
                donors = self._similar[other].draw(rows, uniform(rows.keys, "pair", v, turn))
                z[blocks[v]] = self._donors.x[np.ix_(blocks[v], donors)]
            yield Perturbation(
                self.layout.conform_replacements(z, rows.x), dict(enumerate(self.blocks)), shares
            )


@dataclass(frozen=True)
class _PairSums:
    squares: Average | None
    outputs: MeanVariance
    replaced: dict[int, MeanVariance]
    """The outputs with one variable replaced, by its position among those of the pairs."""

    merge = merge_fields


def pair_interactions(
    evaluator: Evaluator, leading: Sequence[int], are_classes: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Return `Result.interactions`, and a warning of any pairs that are left out.

    With `are_classes`, only differences between the outputs count.
    """
    pairs: list[VariableSet] = list(combinations(leading[:MAX_VARIABLES], 2))
    found = _measure(evaluator, pairs, _SCREENING_ROWS, are_classes)
    if evaluator.table.survey.rows > _SCREENING_ROWS:
        by_upper_end = sorted(found, key=lambda pair: -round(np.nan_to_num(found[pair][2]), 9))
        strongest = [pair for pair in by_upper_end[:_MAX_REFINED_PAIRS] if found[pair][2] > _NEGLIGIBLE_SHARE]
        found |= _measure(evaluator, strongest, _ROWS, are_classes)
    names = list(evaluator.ghosts.layout.variables)
    table = pd.DataFrame(
        [[names[v] for v in pair] for pair in found], columns=["first", "second"], dtype=object
    )
    table[["strength", "ci_low", "ci_high"]] = np.reshape(list(found.values()), (-1, 3))
    left_out = table[table["strength"].isna()]
    involved = dict.fromkeys([*left_out["first"], *left_out["second"]])
    warning = (
        f"Some interactions among {quoted(involved)} could not be measured, and their shares may be off: "
        "the model leaves its range when a variable is parted from those that it is correlated with. Put "
        "such variables in one of `groups`."
    )
    table = table.dropna().sort_values("strength", ascending=False, kind="stable", ignore_index=True)
    return table, [warning] if len(left_out) else []


def _measure(
    evaluator: Evaluator, pairs: list[VariableSet], size: int, are_classes: bool
) -> dict[VariableSet, np.ndarray]:
    """Return each pair's share of the variance, and the two ends of its interval, or NaN for all three."""
    if not pairs:
        return {}
    layout, rows = evaluator.ghosts.layout, evaluator.table.sample().weighted(size)
    similar = {v: _SimilarIn(rows, layout.blocks[v], layout) for v in {v for pair in pairs for v in pair}}
    pools, on_driver = collect_pools(evaluator.table.for_method("ghost"), rows.x), evaluator.on_driver(rows)
    found: dict[VariableSet, np.ndarray] = {}
    for layer in pack_disjoint_sets(pairs):
        methods: dict[MethodKey, Method] = {
            name: with_token_values(_PairDraws(layout, layer, name == "together", rows, similar), pools)
            for name in ("alone", "together")
        }
        sums = evaluator.evaluate(methods, lambda batch: _sum_pairs(batch, are_classes), on_driver)
        assert sums.squares
        error, freedom = sums.squares.standard_error_and_df(weights_are_counts=False)
        reach = np.outer(error * inference.quantile(freedom), [0, -1, 1])
        variance = sums.outputs.total_variance or np.inf
        shares = (sums.squares.mean[:, None] + reach) / variance
        replaced = np.array([sums.replaced[k].total_variance for k in range(2 * len(layer))])
        ratio = replaced.reshape(-1, 2).max(axis=1) / variance
        is_inflated = (shares[:, 1] > _MAX_PART_OF_EXCESS * (ratio - 1)) | (shares[:, 0] > 1)
        shares[(ratio > _MAX_VARIANCE_RATIO) & is_inflated] = np.nan
        found |= dict(zip(layer, np.where(shares < _ROUNDING_SHARE, 0, shares)))
    return found


def _sum_pairs(batch: BatchEffects, are_classes: bool) -> _PairSums:
    alone, together = (batch.by_method(name, 0, False).draws for name in ("alone", "together"))
    assert alone is not None and together is not None
    differences, predicted = alone[:, ::2] + alone[:, 1::2] - together, batch.predicted()
    replaced = predicted - alone[0]
    if are_classes:
        # Adding one amount to the margins of all the classes changes no probability.
        differences -= differences.mean(axis=2, keepdims=True)
        predicted = predicted - predicted.mean(axis=0)
        replaced -= replaced.mean(axis=1, keepdims=True)
    squares = Effects(differences.mean(axis=0), draws=differences).squares().sum(axis=1)
    weight = batch.rows.weight
    by_variable = {k: MeanVariance.of(outputs, weight) for k, outputs in enumerate(replaced)}
    return _PairSums(batch.average(squares, slice(None)), MeanVariance.of(predicted, weight), by_variable)
