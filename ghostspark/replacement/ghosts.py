"""Fitted point ghosts: the prediction of each variable from the others, by regression.

A number is predicted directly. A discrete variable is predicted through the indicators of its buckets, each
of which is one frequent level or all the rare ones. The ghosts are fitted in `linear.py` or `learned.py`, and
shipped to the tasks, which call `predict` on each batch.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from ghostspark.replacement.design import Design
from ghostspark.replacement.factors import Factor, factor_columns
from ghostspark.stats.codes import look_up
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows


@dataclass(frozen=True, eq=False)
class Target:
    """What one regression predicts: a number, or the indicators of a discrete variable."""

    variable: int
    columns: tuple[int, ...]
    factor: Factor | None
    """The levels of a discrete target. It is None for a number."""
    terms: np.ndarray
    """The rows of the design matrix that it predicts."""
    span: slice
    """The rows of `Ghosts.predict` that hold its predictions."""
    excluded: np.ndarray
    """The terms that may not predict it, such as those of its own variable."""
    required_inputs: tuple[int, ...]
    """The inputs with missing values that a row must have to count in this regression."""

    def observed(self, x: np.ndarray) -> np.ndarray:
        """Return whether each row has all the inputs in `required_inputs`."""
        return ~np.isnan(x[list(self.required_inputs)]).any(axis=0)


def find_targets(
    blocks: list[np.ndarray], design: Design, layout: Layout, without: Iterable[int] = ()
) -> list[Target]:
    """List the regressions for these variables, numbers first. The inputs in `without` predict none."""
    wanted: list[tuple[int, tuple[int, ...], Factor | None, np.ndarray]] = [
        (v, (j,), None, np.array([design.number_term[j]]))
        for v, block in enumerate(blocks)
        for j in block.tolist()
        if j in design.number_term
    ]
    wanted += [
        (v, columns, *design.states[columns])
        for v, block in enumerate(blocks)
        if (columns := factor_columns(block, layout))
    ]
    excluded = [np.flatnonzero(np.isin(design.input_of_term, [*block, *without])) for block in blocks]
    targets, start = [], 0
    for variable, columns, factor, terms in wanted:
        incomplete = (j for j in columns if layout.columns[j].has_missing)
        required_inputs = tuple(j for j in incomplete if factor is None or layout.columns[j].missing_stays)
        span = slice(start, start + len(terms))
        targets.append(Target(variable, columns, factor, terms, span, excluded[variable], required_inputs))
        start += len(terms)
    return targets


@dataclass(eq=False)
class Ghosts(ABC):
    """The fitted regressions of some variables."""

    is_learned: ClassVar[bool] = False
    """Whether the user's regressor predicts. That needs the rows' random keys, and may not be thread safe."""

    design: Design
    targets: list[Target]
    unexplained: np.ndarray
    """1 - R² for each predicted term. Where it is 0 the ghost is the variable itself, to the last bit."""

    @cached_property
    def terms(self) -> np.ndarray:
        """The row of the design matrix that each row of `predict` estimates."""
        return np.concatenate([np.empty(0, int), *(target.terms for target in self.targets)])

    @cached_property
    def numbers(self) -> np.ndarray:
        """The numeric inputs that have ghosts. Their predictions come first."""
        return np.array([target.columns[0] for target in self.targets if target.factor is None], int)

    def predict(self, rows: Rows) -> np.ndarray:
        """Return the ghosts, (predicted term, row)."""
        predicted = self._predict(rows)
        terms = self.design.matrix(rows.x) if self._exact else predicted
        for target in self._exact:
            is_exact = (self.unexplained[target.span] == 0)[:, None] & target.observed(rows.x)
            np.copyto(predicted[target.span], terms[target.terms], where=is_exact)
        return predicted

    @cached_property
    def _exact(self) -> list[Target]:
        """The targets with a term that the other variables determine exactly."""
        return [target for target in self.targets if not self.unexplained[target.span].all()]

    @abstractmethod
    def _predict(self, rows: Rows) -> np.ndarray:
        """Return the regressions' predictions, (predicted term, row)."""

    def with_ghost_numbers(self, predicted: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return `x` with each number replaced by its ghost. It may be a view of `predicted`."""
        if self._replaces_all(x):
            return predicted[: len(x)]
        z = x.copy()
        z[self.numbers] = predicted[: len(self.numbers)]
        return z

    def residuals(self, predicted: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return each of `numbers` minus its ghost, with NaN where the value is missing."""
        return (x if self._replaces_all(x) else x[self.numbers]) - predicted[: len(self.numbers)]

    def _replaces_all(self, x: np.ndarray) -> bool:
        return np.array_equal(self.numbers, np.arange(len(x)))

    def determined(self) -> set[int]:
        """Return the variables that the others determine exactly."""
        inexact = (
            t for t in self.targets if self.unexplained[t.span].any() or (t.factor and len(t.factor.rare))
        )
        return {target.variable for target in self.targets} - {target.variable for target in inexact}

    def r_squared(self, n_variables: int) -> np.ndarray:
        """Return each variable's R², averaged over its terms. A single column's missing flag is left out."""
        variables = np.array([target.variable for target in self.targets for _ in target.terms], int)
        is_averaged = (self.terms < self.design.n_value_terms) | (self.terms >= self.design.n_linear)
        n_terms = np.maximum(np.bincount(variables, is_averaged, n_variables), 1)
        return 1 - np.bincount(variables, self.unexplained * is_averaged, n_variables) / n_terms


@dataclass(frozen=True)
class LevelOffsets:
    """An intercept for every level of a category with many levels, in the ghost of one target."""

    category: int
    values: np.ndarray
    """(predicted term, slot), where `Design.slots` gives each level its slot."""
    other_categories: tuple[int, ...] = ()
    """Other such categories that also explain much of the target, but get no intercepts."""


@dataclass(eq=False)
class LinearGhosts(Ghosts):
    """Ghosts that are linear in the design's terms: the linear, ridge and additive kinds."""

    centre: np.ndarray | None
    """What is subtracted from the terms first, if they lie so far from 0 that digits would be lost."""
    coefficients: np.ndarray
    """(predicted term, predicting term)"""
    intercept: np.ndarray
    offsets: dict[int, LevelOffsets] = field(default_factory=dict)
    """The intercepts by level, for the targets that have them, by position in `targets`."""

    @cached_property
    def _for_sparse_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients as (term, predicted term), and the prediction at the design's origin."""
        slopes, count = np.zeros((self.design.width, len(self.intercept))), self.design.n_predictors
        slopes[:count], origin = self.coefficients.T, self.design.origin[:count]
        return slopes, self.intercept + self.coefficients @ (
            origin - (0 if self.centre is None else self.centre)
        )

    def _predict(self, rows: Rows) -> np.ndarray:
        if self.design.is_sparse:
            slopes, at_origin = self._for_sparse_rows
            predicted = np.add((self.design.sparse_rows(rows.x) @ slopes).T, at_origin[:, None], order="C")
        else:
            terms = self.design.matrix(rows.x)[: self.design.n_predictors]
            predicted = self.coefficients @ (terms if self.centre is None else terms - self.centre[:, None])
            predicted += self.intercept[:, None]
        for position, offsets in self.offsets.items():
            slots = look_up(self.design.slots[offsets.category], rows.x[offsets.category])
            predicted[self.targets[position].span] += offsets.values[:, slots]
        return predicted


def bucket_weights(indicators: np.ndarray) -> np.ndarray:
    """Prepend the reference bucket to predicted indicators. The weights sum to 1, but may be negative."""
    return np.vstack([1 - indicators.sum(axis=0), indicators])


def bucket_probabilities(indicators: np.ndarray) -> np.ndarray:
    """Turn predicted indicators into probabilities, (bucket, row), by clipping at 0 and rescaling."""
    weights = np.maximum(bucket_weights(indicators), 0)
    return weights / weights.sum(axis=0)
