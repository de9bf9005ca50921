"""A category of many levels that lies within another's, as a county does in a zip code.

Neither a pooled ghost nor donors can follow so many levels, so it would get relevance that the finer one
leaves it none of. Instead, a row keeps its value wherever the finer level all but gives it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ghostspark import limits
from ghostspark.replacement.base import Perturbation, Replacement
from ghostspark.replacement.design import Design
from ghostspark.stats.codes import as_codes
from ghostspark.stats.levels import LevelPairs
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

Pair = tuple[int, int]
"""Two inputs: the finer category, then the coarser."""

# With more pairs than this for each of the finer levels, the two are not nested.
_PAIRS_A_LEVEL = 8
# The finer level must leave at most this share of the doubt about the coarser.
_LEFT = 0.1
# A level with one row says nothing. This many rows, and this share of them, must share one with another.
_SPARE_ROWS, _SPARE_SHARE = 30, 0.1


@dataclass(frozen=True)
class Nesting:
    variable: int
    finer: int
    coarser: int
    usual: np.ndarray
    """For each finer code, the coarser one that most of its rows have; -1 if there is none."""
    explained: float
    """1 if no row has another."""

    def holds(self, x: np.ndarray) -> np.ndarray:
        return self.usual[_codes(x[self.finer])] == _codes(x[self.coarser])


def _codes(values: np.ndarray) -> np.ndarray:
    return as_codes(values) + 1


def pairs_to_count(design: Design, layout: Layout) -> dict[Pair, int]:
    """The pooled categories that could be nested, with the most pairs of levels to count for each."""
    sizes = {f.columns[0]: len(f.bucket) for f in design.factors if len(f.rare)}
    alone = {int(block[0]) for block in layout.blocks if len(block) == 1}
    chosen, room = {}, limits.MAX_LEVEL_BYTES // 16
    for finer, coarser in permutations(sorted(sizes, key=sizes.__getitem__), 2):
        limit = _PAIRS_A_LEVEL * sizes[finer]
        if coarser in alone and 2 * sizes[finer] >= sizes[coarser] and limit <= room:
            chosen[finer, coarser], room = limit, room - limit
    return chosen


def count_pairs(pairs: Mapping[Pair, int], weights_are_counts: bool, rows: Rows) -> dict[Pair, LevelPairs]:
    counts = rows.weight if weights_are_counts and rows.weight is not None else np.ones(len(rows))
    return {
        (finer, coarser): LevelPairs.of(limit, _codes(rows.x[finer]), _codes(rows.x[coarser]), counts)
        for (finer, coarser), limit in pairs.items()
    }


def find_nestings(counted: Mapping[Pair, LevelPairs], layout: Layout) -> list[Nesting]:
    """For each variable that has any, the closest."""
    variable_of = {int(block[0]): v for v, block in enumerate(layout.blocks)}
    found = []
    for (finer, coarser), pairs in counted.items():
        rows, by_finer = pairs.counts.sum(), np.bincount(pairs.first, pairs.counts)
        if (spare := rows - np.count_nonzero(by_finer)) < max(_SPARE_ROWS, _SPARE_SHARE * rows):
            continue
        is_usual = pairs.counts > by_finer[pairs.first] / 2
        doubt = 1 - np.bincount(pairs.second, pairs.counts).max() / rows
        if (left := pairs.counts[~is_usual].sum() / spare / doubt) <= _LEFT:
            usual = np.full(len(layout.columns[finer].levels or ()) + 1, -1)
            usual[pairs.first[is_usual]] = pairs.second[is_usual]
            found.append(Nesting(variable_of[coarser], finer, coarser, usual, float(1 - left)))
    return list({one.variable: one for one in sorted(found, key=lambda one: one.explained)}.values())


def keeping_nested(inner: Replacement, nestings: list[Nesting]) -> Replacement:
    return _KeepingNested(inner, nestings) if nestings else inner


class _KeepingNested(Replacement):
    """Another replacement, but for the values that a finer category gives."""

    def __init__(self, inner: Replacement, nestings: list[Nesting]) -> None:
        super().__init__(inner.layout, inner.blocks)
        self._inner, self._nestings = inner, nestings
        self.repeats, self.width, self.copies = inner.repeats, inner.width, inner.copies
        self.needs_keys, self.thread_safe = inner.needs_keys, inner.thread_safe
        self.has_residuals = inner.has_residuals

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        kept = {nesting.coarser: nesting.holds(rows.x) for nesting in self._nestings}
        for perturbation in self._inner.perturbations(rows, repeat):
            for j, where in kept.items():
                np.copyto(perturbation.z[j], rows.x[j], where=where)
            yield perturbation
