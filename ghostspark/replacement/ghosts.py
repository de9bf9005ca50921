"""Ghosts: the fitted prediction of each variable from the others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ghostspark.replacement.design import Design
from ghostspark.replacement.factors import Factor, factor_columns
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows


@dataclass(frozen=True, eq=False)
class Target:
    """What one regression predicts: a number, or the indicators of a factor."""

    variable: int
    columns: tuple[int, ...]
    factor: Factor | None
    terms: np.ndarray
    """Its place in the design."""
    span: slice
    """Its place in the predictions."""
    excluded: np.ndarray
    """The predictors that come from its own variable."""

    def observed(self, x: np.ndarray) -> np.ndarray:
        return ~np.isnan(x[list(self.columns)]).any(axis=0)


def find_targets(blocks: list[np.ndarray], design: Design, layout: Layout) -> list[Target]:
    """The numbers first, then the factors."""
    wanted: list[tuple[int, tuple[int, ...]]]
    wanted = [(v, (int(j),)) for v, block in enumerate(blocks) for j in block if layout.columns[j].is_number]
    wanted += [(v, columns) for v, block in enumerate(blocks) if (columns := factor_columns(block, layout))]
    own = [np.flatnonzero(np.isin(design.owner, block)) for block in blocks]
    targets, start = [], 0
    for variable, columns in wanted:
        factor, terms = design.placed[columns]
        targets.append(
            Target(variable, columns, factor, terms, slice(start, start + len(terms)), own[variable])
        )
        start += len(terms)
    return targets


def columns_with_gaps(targets: list[Target], layout: Layout) -> list[tuple[int, ...]]:
    """Of each target that some rows lack, and whose regression so has rows of its own."""
    return [t.columns for t in targets if any(layout.columns[j].has_gaps for j in t.columns)]


@dataclass(eq=False)
class Ghosts(ABC):
    is_learned: ClassVar[bool] = False
    """Whether regressors predict. They pick a row's model by its key, and may not be thread safe."""

    design: Design
    targets: list[Target]
    unexplained: np.ndarray
    """1 - R² for each predicted term. Where it is 0 the ghost is the variable itself, to the last bit."""

    @cached_property
    def terms(self) -> np.ndarray:
        return np.concatenate([target.terms for target in self.targets])

    @cached_property
    def numbers(self) -> np.ndarray:
        return np.array([target.columns[0] for target in self.targets if target.factor is None], int)

    def predict(self, rows: Rows) -> np.ndarray:
        terms = self.design.matrix(rows.x)
        predicted = self._predict(terms[: self.design.n_predictors], rows.keys)
        exact = np.flatnonzero(self.unexplained == 0)
        predicted[exact] = terms[self.terms[exact]]
        return predicted

    @abstractmethod
    def _predict(self, predictors: np.ndarray, keys: np.ndarray) -> np.ndarray: ...

    def put_numbers(self, predicted: np.ndarray, x: np.ndarray) -> np.ndarray:
        """`x` with the ghost of each number in its place."""
        if np.array_equal(self.numbers, np.arange(len(x))):
            return predicted
        z = x.copy()
        z[self.numbers] = predicted[: len(self.numbers)]
        return z

    def r_squared(self, n_variables: int) -> np.ndarray:
        """For a group or a category, the mean over its terms."""
        variables = np.concatenate([np.full(len(target.terms), target.variable) for target in self.targets])
        terms = np.maximum(np.bincount(variables, minlength=n_variables), 1)
        return 1 - np.bincount(variables, self.unexplained, n_variables) / terms


@dataclass(eq=False)
class LinearGhosts(Ghosts):
    centre: np.ndarray
    coefficients: np.ndarray
    intercept: np.ndarray

    def _predict(self, predictors: np.ndarray, keys: np.ndarray) -> np.ndarray:
        predicted = self.coefficients @ (predictors - self.centre[:, None])
        predicted += self.intercept[:, None]
        return predicted


def bucket_weights(indicators: np.ndarray) -> np.ndarray:
    return np.vstack([1 - indicators.sum(axis=0), indicators])


def bucket_chances(indicators: np.ndarray) -> np.ndarray:
    chances = np.maximum(bucket_weights(indicators), 0)
    return chances / chances.sum(axis=0)
