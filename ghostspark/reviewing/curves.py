"""Measures the shape of each variable's effect, as accumulated local effects (Apley and Zhu, 2020).

A number's range is cut into intervals. Each row is moved to the two ends of its own interval, and the mean
changes in the output are added up from left to right. No row moves far, so the model is asked only about rows
like those of the table, even where inputs are correlated. A category's levels are put in an order in which
neighbours have similar rows, and each row is moved to the levels beside its own. This runs on the driver.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ghostspark.replacement.base import Method, Perturbation, Replacement
from ghostspark.replacement.pools import Pools, collect_pools, with_token_values
from ghostspark.reviewing.rows import weights_of
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.passes import BatchEffects, MethodKey
from ghostspark.stats.merging import merge_fields
from ghostspark.system.blame import is_model_rejection
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

_N_INTERVALS = 20
# Each interval then has about a thousand rows.
_ROWS = 20_000
# The levels of a category are ordered by their means of up to this many other numbers.
_MAX_ORDERING_INPUTS = 50


@dataclass(frozen=True)
class Grid:
    """The values at which one input's curve is measured, in their order along it."""

    input: int
    values: np.ndarray
    """Values of `Rows.x`: numbers that occur, or the positions of levels."""
    is_category: bool
    typical: int
    """The position of the value that a missing one is compared with."""

    def place(self, x: np.ndarray) -> np.ndarray:
        """Return the position of each row's level, or of the upper end of its interval. Missing is last."""
        if self.is_category:
            place = pd.Index(self.values).get_indexer(pd.Index(x))
            return np.where(place < 0, len(self.values), place)
        return np.searchsorted(self.values, x)  # NaN is sorted to the end.

    def ends(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the two values that each row is moved to."""
        last = len(self.values) - 1
        upper = np.minimum(place + 1 if self.is_category else np.maximum(place, 1), last)
        lower = np.maximum(place - 1 if self.is_category else upper - 1, 0)
        return np.where(place > last, self.typical, lower), np.where(place > last, self.typical, upper)


class _ToEnds(Replacement):
    """Moves each row to the lower end of its interval in the first repeat, and to the upper in the second."""

    repeats = 2

    def __init__(self, layout: Layout, grids: Sequence[Grid]) -> None:
        super().__init__(layout, [np.array([grid.input]) for grid in grids])
        self._grids = grids

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        z = rows.x.copy()
        for grid in self._grids:
            z[grid.input] = grid.values[grid.ends(grid.place(rows.x[grid.input]))[repeat]]
        yield Perturbation(z, dict(enumerate(self.blocks)))


@dataclass(frozen=True)
class _StepSums:
    """For each grid, sums by place: the weight, then the changes on moving down, then those on moving up."""

    by_grid: dict[int, np.ndarray]

    merge = merge_fields


def effect_curves(evaluator: Evaluator, outputs: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Return `Result.curves`, and a warning for each variable that the model would not let move."""
    table, layout = evaluator.table, evaluator.ghosts.layout
    rows = table.sample().weighted(_ROWS)
    singles = {name: int(block[0]) for name, block in layout.variables.items() if len(block) == 1}
    grids = {name: grid for name, j in singles.items() if (grid := _grid_of(rows, j, layout))}
    pools, on_driver = collect_pools(table.for_method("ghost"), rows.x), evaluator.on_driver(rows)
    curves, warnings = list[pd.DataFrame](), list[str]()

    def measure(names: list[str]) -> None:
        """Measure these variables together. On failure, bisect them to find those that fail."""
        own = [grids[name] for name in names]
        methods: dict[MethodKey, Method] = {"ends": with_token_values(_ToEnds(layout, own), pools)}
        try:
            sums = evaluator.evaluate(methods, lambda batch: _sum_steps(own, batch), on_driver)
        except Exception as error:
            if not is_model_rejection(error):
                raise
            if len(names) == 1:
                return warnings.append(f"{names[0]!r} has no curve, since the model fails when it is moved.")
            measure(names[: len(names) // 2])
            return measure(names[len(names) // 2 :])
        for k, (name, grid) in enumerate(zip(names, own)):
            effects = _accumulated(grid, sums.by_grid[k], rows)
            values, counts = _shown_values(grid, layout, pools), _table_rows(grid, rows, evaluator)
            for output, effect in zip(outputs, effects):
                points = {"value": values, "effect": effect, "rows": counts, "output": output}
                curves.append(pd.DataFrame({"variable": name, **points})[: None if counts[-1] else -1])

    if grids:
        measure(list(grids))
    empty = pd.DataFrame({"variable": [], "value": [], "effect": [], "rows": [], "output": []})
    found = pd.concat(curves, ignore_index=True) if curves else empty
    found = found.astype({"variable": object, "value": object, "rows": int, "output": object})
    return found if len(outputs) > 1 else found.drop(columns="output"), warnings


def _grid_of(rows: Rows, j: int, layout: Layout) -> Grid | None:
    """Return the grid of an input, or None for free text or a column with no value."""
    column, present = layout.columns[j], ~np.isnan(rows.x[j])
    if column.token == "text" or not present.any():
        return None
    values, which = np.unique(rows.x[j, present], return_inverse=True)
    weight = np.bincount(which, weights_of(rows)[present])
    if column.levels is not None:
        order = _level_order(rows.take(present), which, values, j, layout)
        return Grid(j, values[order], True, int(weight[order].argmax()))
    cumulative = np.cumsum(weight) / weight.sum()
    if len(values) > _N_INTERVALS + 1:
        # A common value, such as 0, counts for at most one interval, so that the others keep the rest.
        for _ in range(_N_INTERVALS):
            weight = np.minimum(weight, weight.sum() / _N_INTERVALS)
        # The small allowance keeps a quantile on its value, however the weights were rounded.
        quantiles = np.arange(_N_INTERVALS) / _N_INTERVALS - 1e-12
        chosen = np.searchsorted(np.cumsum(weight) / weight.sum(), quantiles)
        chosen = np.unique(np.append(chosen, len(values) - 1))
        values, cumulative = values[chosen], cumulative[chosen]
    return Grid(j, values, False, int(np.searchsorted(cumulative, 0.5)))


def _level_order(rows: Rows, which: np.ndarray, codes: np.ndarray, j: int, layout: Layout) -> np.ndarray:
    """Order the levels as their dtype does, or else along the direction in which their rows differ most."""
    column, dtype = layout.columns[j], layout.roles.fields[layout.columns[j].name].dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and column.levels:
        return np.argsort(
            dtype.categories.get_indexer(pd.Index([column.levels[int(code)] for code in codes]))
        )
    numbers = [k for k in layout.predictors if layout.columns[k].is_number][:_MAX_ORDERING_INPUTS]
    if len(codes) <= 2 or not numbers:
        return np.arange(len(codes))
    ranks = pd.DataFrame(rows.x[numbers].T).rank(pct=True).fillna(0.5).to_numpy() - 0.5
    weight = weights_of(rows)
    totals = np.bincount(which, weight)
    means = np.array([np.bincount(which, weight * each) / totals for each in ranks.T])
    direction = np.linalg.eigh((means * totals) @ means.T)[1][:, -1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    return np.argsort((direction @ means).round(9), kind="stable")


def _sum_steps(grids: Sequence[Grid], batch: BatchEffects) -> _StepSums:
    down, up = (batch.by_method("ends", repeat, False).values for repeat in (0, 1))
    weight, sums = weights_of(batch.rows), {}
    for k, grid in enumerate(grids):
        place, size = grid.place(batch.rows.x[grid.input]), len(grid.values) + 1
        sums[k] = np.array([np.bincount(place, weight * each, size) for each in (1, *down[k], *up[k])])
    return _StepSums(sums)


def _accumulated(grid: Grid, sums: np.ndarray, rows: Rows) -> np.ndarray:
    """Return the curve, (output, place), with a mean of 0 over the rows. The missing value is last."""
    weight, (down, up) = sums[0], np.split(sums[1:], 2)
    # An effect is the row's own output less that at the end, so these are the rises to each next value.
    if grid.is_category:
        rises, counts = down[:, 1:-1] - up[:, :-2], weight[1:-1] + weight[:-2]
    else:
        rises, counts = (down - up)[:, 1:-1], weight[1:-1].copy()
        # The rows at the lowest value belong to the first interval.
        rises[:, :1] += (down - up)[:, :1]
        counts[:1] += weight[0]
    curve = np.cumsum(np.hstack([np.zeros((len(down), 1)), rises / np.maximum(counts, 1e-300)]), axis=1)
    curve = np.column_stack([curve, curve[:, grid.typical] + down[:, -1] / max(weight[-1], 1e-300)])
    x = rows.x[grid.input]
    at_rows = curve[:, grid.place(x)]
    if not grid.is_category:
        at_rows = np.where(np.isnan(x), at_rows, [np.interp(x, grid.values, each[:-1]) for each in curve])
    return curve - np.average(at_rows, axis=1, weights=weights_of(rows))[:, None]


def _shown_values(grid: Grid, layout: Layout, pools: Pools) -> pd.Series:
    """Return the grid's values as the user's table has them, then None for a missing one."""
    if levels := layout.columns[grid.input].levels:
        values = [levels[int(code)] for code in grid.values]
    else:
        values = (pools[grid.input][grid.values] if grid.input in pools else grid.values).tolist()
    return pd.Series([*values, None], dtype=object)


def _table_rows(grid: Grid, rows: Rows, evaluator: Evaluator) -> np.ndarray:
    """Return how many of the table's rows each place stands for, by their weight."""
    weight = np.bincount(grid.place(rows.x[grid.input]), weights_of(rows), len(grid.values) + 1)
    survey, roles = evaluator.table.survey, evaluator.table.layout.roles
    total = survey.weight if roles.weights_are_counts else survey.rows
    return np.where(weight > 0, np.maximum(np.round(weight * total / weight.sum()), 1), 0).astype(int)
