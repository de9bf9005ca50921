"""Finds a value that many rows share, far from all the others: most likely an undeclared marker for a gap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.scoring.watching import Excerpt
from ghostspark.table.layout import Layout

# In standard deviations of the other values, from the nearest of them.
_FAR = 7.0
_FEWEST_ROWS, _MOST_ROWS = 3, 0.3
# Of the variable's relevance.
_MUCH = 0.3


@dataclass(frozen=True)
class FarValue:
    variable: int
    column: str
    value: float
    of_rows: float

    @property
    def warning(self) -> str:
        return (
            f"{self.column!r} is {self.value:.10g} in about {100 * self.of_rows:.2g}% of the rows, far from "
            "all its other values, which distorts its relevance. If that marks a missing value, make it "
            "null, and give the model what it had for a gap in training."
        )


def find_far_values(excerpt: Excerpt, layout: Layout, variables: list[int], poor: set[int]) -> list[FarValue]:
    """In a variable with a `poor` ghost, such a value does its harm to the other rows."""
    rows, _, effects = excerpt.unpacked
    weight, found = np.ones(len(rows)) if rows.weight is None else rows.weight, []
    for v in variables:
        squares = weight * (effects[v] ** 2).sum(axis=0)
        for j in layout.blocks[v]:
            if layout.columns[j].is_number and (value := _far_value(rows.x[j])) is not None:
                has = rows.x[j] == value
                if v in poor or squares[has].sum() > _MUCH * squares.sum():
                    found.append(FarValue(v, layout.columns[j].name, value, weight[has].sum() / weight.sum()))
    return found


def _far_value(values: np.ndarray) -> float | None:
    values = values[~np.isnan(values)]
    for end in (values.min(), values.max()) if len(values) else ():
        rest = values[values != end]
        if _FEWEST_ROWS <= len(values) - len(rest) <= _MOST_ROWS * len(values) and len(np.unique(rest)) > 2:
            # In a column that is mostly one value, the spread is that of the others.
            apart = np.abs(rest - np.median(rest))
            if np.abs(rest - end).min() > _FAR * np.sqrt(np.mean(apart[apart > 0] ** 2)):
                return float(end)
    return None
