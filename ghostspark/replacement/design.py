"""The design matrix of the ghosts' regressions, and its sufficient statistics.

A term is one row of that matrix: a number, an indicator, or a spline basis function. Tasks compute a `Gram`
for each batch, and the driver solves every regression from the merged one.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ghostspark import limits
from ghostspark.replacement.factors import Factor
from ghostspark.stats.codes import look_up
from ghostspark.stats.levels import LevelPairs, LevelSums
from ghostspark.stats.merging import merge_all, merge_fields
from ghostspark.stats.moments import Moments
from ghostspark.stats.splines import SplineBasis
from ghostspark.table.rows import Rows

# Sparse products are the faster ones once under a tenth of the terms in a row differ from 0.
_MIN_TERMS_PER_STORED = 10
# They hold the rows this many times over: plain, weighted and transposed, each with its indices.
_COPIES_OF_SPARSE_ROWS = 5


@dataclass(frozen=True)
class TermSums:
    """The sufficient statistics of a design's terms over some rows."""

    moments: Moments
    by_level: dict[int, LevelSums] = field(default_factory=dict)
    """For each category in `Design.slots`, the sums of the terms within each of its levels."""

    merge = merge_fields

    def without(self, part: TermSums) -> TermSums | None:
        """Subtract the statistics of a subset of the rows. Returns None if no rows remain."""
        if (moments := self.moments.without(part.moments)) is None:
            return None
        return TermSums(moments, {j: sums.without(part.by_level[j]) for j, sums in self.by_level.items()})


@dataclass(frozen=True)
class Gram:
    """A summary with all that the linear ghosts are solved from."""

    total: TermSums | None
    """The statistics of all the rows, or None if there are none."""
    where_missing: dict[tuple[int, ...], TermSums | None] = field(default_factory=dict)
    """For some sets of inputs, the statistics of the rows in which any of them is missing.

    Subtracting these from `total` gives the statistics of the complete cases.
    """
    pairs: dict[tuple[int, int], LevelPairs] = field(default_factory=dict)
    """The cross-tabulation of each pair of categories of which one may be nested in the other."""

    merge = merge_fields


@dataclass(frozen=True, eq=False)
class Design:
    """Defines the terms. In order: numbers, level indicators, missing flags, splines, joint indicators.

    Joint indicators mark the combinations of levels in a group. They are predicted, but never predict.
    """

    numbers: np.ndarray
    """The positions of the numeric inputs."""
    fill: np.ndarray
    """The value imputed for each number. Its missing flag is a term too, so the fit does not depend on it."""
    factors: list[Factor]
    """The levels of each discrete input."""
    flagged: list[int]
    """The inputs that have missing values, and so a missing flag."""
    curves: dict[int, SplineBasis] = field(default_factory=dict)
    """The spline basis of each number, for additive ghosts."""
    joint: list[Factor] = field(default_factory=list)
    """The combinations of levels of each group of inputs."""
    missing_states: frozenset[int] = frozenset()
    """The flagged inputs whose missing flag gets a ghost too."""
    slots: dict[int, np.ndarray] = field(default_factory=dict)
    """For a category whose rare levels share one indicator: the row of `LevelSums` that each level adds to.

    The last entry is for a missing value.
    """

    @cached_property
    def input_of_term(self) -> np.ndarray:
        """For each term that predicts, the input that it comes from."""
        indicators = [f.columns[0] for f in self.factors for _ in range(f.n_buckets - 1)]
        curved = [j for j, curves in self.curves.items() for _ in curves.penalty]
        return np.array([*self.numbers, *indicators, *self.flagged, *curved], int)

    @property
    def n_predictors(self) -> int:
        """The number of terms that predict, which is all but the joint indicators."""
        return len(self.input_of_term)

    @property
    def n_value_terms(self) -> int:
        """The number of terms that are numbers or level indicators."""
        return len(self.numbers) + sum(factor.n_buckets - 1 for factor in self.factors)

    @property
    def n_linear(self) -> int:
        """The number of terms before the splines."""
        return self.n_value_terms + len(self.flagged)

    @property
    def width(self) -> int:
        return self.n_predictors + sum(factor.n_buckets - 1 for factor in self.joint)

    @property
    def is_plain(self) -> bool:
        """Whether the terms are just numbers, with no missing values."""
        return not (self.factors or self.flagged or self.curves)

    @cached_property
    def number_term(self) -> dict[int, int]:
        """For each numeric input, the position of its term."""
        return {int(j): term for term, j in enumerate(self.numbers)}

    @cached_property
    def _first_terms(self) -> list[tuple[Factor, int]]:
        """Each factor, single or joint, with the position of its first indicator."""
        placed = []
        for start, factors in ((len(self.numbers), self.factors), (self.n_predictors, self.joint)):
            for factor in factors:
                placed.append((factor, start))
                start += factor.n_buckets - 1
        return placed

    @cached_property
    def states(self) -> dict[tuple[int, ...], tuple[Factor, np.ndarray]]:
        """For each discrete or incomplete input, and each group: its `Factor`, and its indicator terms."""
        placed = {f.columns: (f, start + np.arange(f.n_buckets - 1)) for f, start in self._first_terms}
        for flag, j in enumerate(self.flagged, self.n_value_terms):
            if j in self.missing_states and j in self.number_term:
                placed[(j,)] = (Factor.of_missingness(j), np.array([flag]))
            elif j in self.missing_states:
                factor, terms = placed[(j,)]
                placed[(j,)] = (factor.with_missing(), np.append(terms, flag))
        return placed

    @cached_property
    def origin(self) -> np.ndarray:
        """A point near the terms' means. The sums by level are taken about it, to keep their precision."""
        return np.concatenate([self.fill, np.zeros(self.width - len(self.fill))])

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """Return the design matrix of the rows `x`, as (term, row). It may be `x` itself, not a copy."""
        numbers = x if np.array_equal(self.numbers, np.arange(len(x))) else x[self.numbers]
        if self.is_plain:
            return numbers
        if self.flagged:
            numbers = np.where(np.isnan(numbers), self.fill[:, None], numbers)
        curved = (curves(numbers[self.number_term[j]]) for j, curves in self.curves.items())
        return np.vstack(
            [
                numbers,
                *(factor.indicators(x) for factor in self.factors),
                np.isnan(x[self.flagged]),
                *curved,
                *(factor.indicators(x) for factor in self.joint),
            ]
        )

    @cached_property
    def _dense_terms(self) -> tuple[Design, np.ndarray]:
        """The design without its level indicators, and the positions of its terms in this one."""
        is_dense = np.arange(self.width) < self.n_predictors
        is_dense[len(self.numbers) : self.n_value_terms] = False
        return replace(self, factors=[], joint=[]), np.flatnonzero(is_dense)

    @property
    def _n_stored(self) -> int:
        """The most terms that are not 0 in one row."""
        return len(self._dense_terms[1]) + len(self.factors) + len(self.joint)

    @property
    def is_sparse(self) -> bool:
        """Whether so many of the terms are level indicators that `sparse_rows` is faster than `matrix`."""
        return self.width > _MIN_TERMS_PER_STORED * self._n_stored

    @property
    def gram_width(self) -> int:
        """About how many numbers `gram` holds for each row."""
        return _COPIES_OF_SPARSE_ROWS * self._n_stored if self.is_sparse else self.width

    def sparse_rows(self, x: np.ndarray) -> sparse.csr_matrix:
        """Return the design matrix less `origin`, as (row, term), with one entry for each factor's level."""
        (dense, positions), shape = self._dense_terms, (x.shape[1], self._n_stored)
        values, terms, k = np.empty(shape), np.empty(shape, np.int32), len(positions)
        values[:, :k], terms[:, :k] = dense.matrix(x).T - self.origin[positions], positions
        for entry, (factor, start) in enumerate(self._first_terms, k):
            bucket = factor.buckets_of(x)
            values[:, entry], terms[:, entry] = bucket > 0, np.where(bucket > 0, start + bucket - 1, 0)
        ends = np.arange(shape[0] + 1) * shape[1]
        rows = sparse.csr_matrix((values.ravel(), terms.ravel(), ends), (shape[0], self.width))
        rows.eliminate_zeros()
        return rows

    def gram(self, rows: Rows, incomplete: Iterable[tuple[int, ...]]) -> Gram:
        """Summarise a batch. Each set of inputs in `incomplete` gets an entry in `Gram.where_missing`."""
        terms = self.sparse_rows(rows.x) if self.is_sparse else self.matrix(rows.x)

        def sums(chosen: slice | np.ndarray) -> TermSums | None:
            weight = None if rows.weight is None else rows.weight[chosen]
            by_row: np.ndarray | sparse.csr_matrix
            if isinstance(terms, sparse.csr_matrix):
                by_row = taken = terms[np.arange(len(rows))[chosen]]
                moments = Moments.of_sparse(taken, self.origin, weight) if taken.shape[0] else None
            else:
                moments = Moments.of(part := terms[:, chosen], weight)
                by_row = np.subtract(part.T, self.origin, order="C") if self.slots else part
            if moments is None:
                return None
            by_level = {
                j: LevelSums.of(by_row, weight, look_up(slots, rows.x[j, chosen]), slots.max() + 1)
                for j, slots in self.slots.items()
            }
            return TermSums(moments, by_level)

        where_missing = {columns: sums(np.isnan(rows.x[list(columns)]).any(axis=0)) for columns in incomplete}
        return Gram(sums(slice(None)), where_missing)

    def gram_in_batches(self, rows: Rows) -> Gram:
        """Summarise rows on the driver in batches, since their whole design matrix may not fit in memory."""
        parts = rows.split(limits.batch_rows(self.gram_width))
        return merge_all(self.gram(part, []) for part in parts) or Gram(None)
