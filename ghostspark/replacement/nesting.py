"""A category of many levels that lies within another's, as a county does in a zip code.

Neither a pooled ghost nor donors can follow so many levels, so it would get relevance that the finer one
leaves it none of. Instead it is looked up by the finer level, wherever that all but gives it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from ghostspark import limits
from ghostspark.replacement.base import Amendment, Perturbation, Replacement
from ghostspark.replacement.design import Design
from ghostspark.stats.codes import from_one
from ghostspark.stats.hashing import uniform
from ghostspark.stats.levels import LevelPairs
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

Pair = tuple[int, int]
"""Two inputs: the finer category, then the coarser."""

PAIR_BYTES = 24
# With more pairs than this for each of the finer levels, the two are not nested.
_PAIRS_A_LEVEL = 8
# The finer level must leave at most this share of the doubt about the coarser.
_LEFT = 0.1
# A level with one row says nothing. This many rows, and this share of them, must share one with another.
_SPARE_ROWS, _SPARE_SHARE = 30, 0.1
# Donors tell this many levels apart by themselves.
_FEW_LEVELS = 4


@dataclass(frozen=True)
class Nesting:
    variable: int
    finer: int
    coarser: int
    pairs: LevelPairs
    """Of their codes, in which 0 is a gap."""
    usual: np.ndarray
    """For each finer code, the coarser one that most of its rows with one have; -1 if there is none."""
    share: np.ndarray
    """Of each finer code's weight, how much has the usual one."""
    explained: float
    """1 if the finer level leaves no doubt in any row."""

    @cached_property
    def _running(self) -> tuple[np.ndarray, np.ndarray]:
        return np.append(0, np.cumsum(self.pairs.weights)), self.pairs.first

    def draw(self, finer: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """For each finer code, the coarser one of a random row that has it."""
        cumulative, first = self._running
        start, stop = np.searchsorted(first, finer), np.searchsorted(first, finer, side="right")
        at = cumulative[start] + uniforms * (cumulative[stop] - cumulative[start])
        return self.pairs.second[np.minimum(np.searchsorted(cumulative, at, side="right"), stop) - 1]


def pairs_to_count(design: Design, layout: Layout, by_donors: bool) -> dict[Pair, int]:
    """The categories that could be nested, with the most pairs of levels to count for each.

    A linear ghost with an intercept for each finer level follows a category that is not pooled.
    """
    sizes = {f.columns[0]: len(f.bucket) for f in design.factors}
    pooled = {f.columns[0] for f in design.factors if len(f.rare)}
    alone = {int(block[0]) for block in layout.blocks if len(block) == 1}
    in_need = alone & ({j for j, size in sizes.items() if size > _FEW_LEVELS} if by_donors else pooled)
    chosen, room = {}, limits.MAX_LEVEL_BYTES // PAIR_BYTES
    for finer, coarser in permutations(sorted(pooled | in_need, key=lambda j: (sizes[j], j)), 2):
        limit = _PAIRS_A_LEVEL * sizes[finer] + sizes[coarser]
        if finer in pooled and coarser in in_need and 2 * sizes[finer] >= sizes[coarser] and limit <= room:
            chosen[finer, coarser], room = limit, room - limit
    return chosen


def count_pairs(pairs: Mapping[Pair, int], weights_are_counts: bool, rows: Rows) -> dict[Pair, LevelPairs]:
    weights = np.ones(len(rows)) if rows.weight is None else rows.weight
    counts = weights if weights_are_counts else np.ones(len(rows))
    return {
        (finer, coarser): LevelPairs.of(
            limit, from_one(rows.x[finer]), from_one(rows.x[coarser]), counts, weights
        )
        for (finer, coarser), limit in pairs.items()
    }


def find_nestings(counted: Mapping[Pair, LevelPairs], layout: Layout) -> list[Nesting]:
    """For each variable that has any, the closest."""
    found = filter(None, (_nesting(*pair, pairs, layout) for pair, pairs in counted.items()))
    return list({one.variable: one for one in sorted(found, key=lambda one: one.explained)}.values())


def _nesting(finer: int, coarser: int, pairs: LevelPairs, layout: Layout) -> Nesting | None:
    """Judged on the rows that have both, since gaps say nothing against it."""
    first, second, n_codes = pairs.first, pairs.second, len(layout.columns[finer].levels or ()) + 1
    has_both = (first > 0) & (second > 0)
    observed = np.bincount(first, pairs.counts * has_both)
    rows = observed.sum()
    if (spare := rows - np.count_nonzero(observed)) < max(_SPARE_ROWS, _SPARE_SHARE * rows):
        return None
    weights, complete = pairs.weights, pairs.weights * has_both
    totals = np.bincount(first, weights)
    is_usual = (complete > np.bincount(first, complete)[first] / 2) | (np.bincount(first)[first] == 1)
    strays, doubt = complete[~is_usual].sum(), complete.sum() - np.bincount(second, complete).max()
    if strays >= _LEFT * doubt * spare / rows:
        return None
    usual, share = np.full(n_codes, -1), np.zeros(n_codes)
    usual[first[is_usual]] = second[is_usual]
    share[first[is_usual]] = weights[is_usual] / totals[first[is_usual]]
    # The chance that two rows differ in the coarser level: if they share the finer one, and at all.
    within = (weights * (1 - weights / totals[first])).sum() / totals.sum()
    overall = 1 - ((np.bincount(second, weights) / totals.sum()) ** 2).sum()
    variable = next(v for v, block in enumerate(layout.blocks) if block[0] == coarser)
    return Nesting(variable, finer, coarser, pairs, usual, share, float(1 - within / overall))


def with_lookups(inner: Replacement, nestings: list[Nesting], draws: bool) -> Replacement:
    """`draws`: whether `inner` is the conditional method."""
    return _WithLookups(inner, nestings, draws) if nestings else inner


class _WithLookups(Amendment):
    """Takes the values that a finer category gives."""

    def __init__(self, inner: Replacement, nestings: list[Nesting], draws: bool) -> None:
        super().__init__(inner)
        self._nestings, self._draws = nestings, draws
        self.needs_keys |= draws

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        lookups = [self._look_up(nesting, rows, repeat) for nesting in self._nestings]
        for turn, perturbation in enumerate(self.inner.perturbations(rows, repeat)):
            shares = dict(perturbation.shares)
            for nesting, (known, values, scale) in zip(self._nestings, lookups):
                perturbation.z[nesting.coarser, known] = values
                if nesting.variable in shares:
                    own = shares[nesting.variable] = shares[nesting.variable].copy()
                    own[known] = 0 if turn else scale
                if perturbation.states and (span := perturbation.states.spans.get(nesting.variable)):
                    perturbation.state_shares[span, known] = 0
            yield replace(perturbation, shares=shares)

    def _look_up(self, nesting: Nesting, rows: Rows, repeat: int) -> tuple[np.ndarray, ...]:
        """The rows whose finer level tells, their replacements, and what to scale their effects by."""
        finer, own = from_one(rows.x[nesting.finer]), rows.x[nesting.coarser]
        known = np.flatnonzero(nesting.usual[finer] >= 0)
        finer, own = finer[known], own[known]
        if self._draws:
            codes = nesting.draw(finer, uniform(rows.keys[known], "nested", nesting.coarser, repeat))
        else:
            codes = nesting.usual[finer]
        values = np.where(codes > 0, codes - 1.0, np.nan)
        if self.layout.columns[nesting.coarser].gaps_stay:
            values = np.where(np.isnan(own + values), own, values)
        # A share 1 - q of the rows differ from the usual by some d. Their variance is q (1 - q) d².
        return known, values, np.sqrt(nesting.share[finer])
