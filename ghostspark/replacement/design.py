"""The terms that ghosts are regressed on, and their moments over the table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ghostspark import limits
from ghostspark.replacement.factors import Factor
from ghostspark.stats.merging import merge_all, merge_fields
from ghostspark.stats.moments import Moments
from ghostspark.stats.splines import Curves
from ghostspark.table.rows import Rows


@dataclass(frozen=True)
class Gram:
    """The moments of a design's terms."""

    total: Moments | None
    with_gaps: dict[tuple[int, ...], Moments | None] = field(default_factory=dict)
    """For some inputs, the moments of the rows in which one of them is missing."""

    merge = merge_fields


@dataclass(frozen=True, eq=False)
class Design:
    """The terms, in order: numbers, level indicators, missing flags, curves, then joint indicators.

    Joint indicators, of the combinations that a group of categories takes, are only ever predicted.
    """

    numbers: np.ndarray
    fill: np.ndarray
    """What a missing number is replaced by. With its flag among the terms, the fit does not depend on it."""
    factors: list[Factor]
    flagged: list[int]
    curves: dict[int, Curves] = field(default_factory=dict)
    joint: list[Factor] = field(default_factory=list)

    @cached_property
    def owner(self) -> np.ndarray:
        """The input that each predictor comes from."""
        indicators = [f.columns[0] for f in self.factors for _ in range(f.n_buckets - 1)]
        curved = [j for j, curves in self.curves.items() for _ in curves.penalty]
        return np.array([*self.numbers, *indicators, *self.flagged, *curved], int)

    @property
    def n_predictors(self) -> int:
        return len(self.owner)

    @property
    def n_values(self) -> int:
        """The numbers and indicators."""
        return len(self.numbers) + sum(factor.n_buckets - 1 for factor in self.factors)

    @property
    def n_linear(self) -> int:
        return self.n_values + len(self.flagged)

    @property
    def width(self) -> int:
        return self.n_predictors + sum(factor.n_buckets - 1 for factor in self.joint)

    @property
    def is_plain(self) -> bool:
        return not (self.factors or self.flagged or self.curves)

    @cached_property
    def placed(self) -> dict[tuple[int, ...], tuple[Factor | None, np.ndarray]]:
        """For each number, category and joint category: its factor if it has one, and its terms."""
        placed: dict[tuple[int, ...], tuple[Factor | None, np.ndarray]] = {
            (int(j),): (None, np.array([term])) for term, j in enumerate(self.numbers)
        }
        for start, factors in ((len(self.numbers), self.factors), (self.n_predictors, self.joint)):
            for factor in factors:
                placed[factor.columns] = (factor, start + np.arange(factor.n_buckets - 1))
                start += factor.n_buckets - 1
        return placed

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """(term, row). It may be `x` itself."""
        numbers = x if np.array_equal(self.numbers, np.arange(len(x))) else x[self.numbers]
        if self.is_plain:
            return numbers
        if self.flagged:
            numbers = np.where(np.isnan(numbers), self.fill[:, None], numbers)
        curved = (curves(numbers[self.placed[(j,)][1][0]]) for j, curves in self.curves.items())
        return np.vstack(
            [
                numbers,
                *(factor.indicators(x) for factor in self.factors),
                np.isnan(x[self.flagged]),
                *curved,
                *(factor.indicators(x) for factor in self.joint),
            ]
        )

    def gram(self, rows: Rows, gaps: Iterable[tuple[int, ...]]) -> Gram:
        terms = self.matrix(rows.x)
        with_gaps = {}
        for columns in gaps:
            missing = np.isnan(rows.x[list(columns)]).any(axis=0)
            weight = None if rows.weight is None else rows.weight[missing]
            with_gaps[columns] = Moments.of(terms[:, missing], weight)
        return Gram(Moments.of(terms, rows.weight), with_gaps)

    def gram_in_parts(self, rows: Rows) -> Gram:
        """For rows on the driver, which may be too many to expand at once."""
        parts = rows.split(limits.batch_rows(self.width))
        return merge_all(self.gram(part, []) for part in parts) or Gram(None)
