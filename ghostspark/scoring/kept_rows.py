"""The individual rows that pass 2 keeps, so that the result can be checked without calling the model again.

There are two kinds: the influential rows, which dominate a sum of squares, and the excerpt, a random sample
of rows with their effects. Tasks pick both from each batch, and they merge like any other summary.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.stats.hashing import hash_rows, uniform
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.sketches import DistinctSketch
from ghostspark.table.rarity import Oversampling, rows_per_value
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import priority
from ghostspark.table.surveyed import SurveyedTable

# A row is influential above this share of a sum of squares, so each sum has at most a hundred such rows.
_MIN_INFLUENCE = 0.01
# Each kind of kept rows may take about this many numbers (8 MB) in a task's summary.
_MAX_KEPT_VALUES = 1_000_000
# The checks fit small models to the excerpt, which need this many rows.
_MIN_EXCERPT_ROWS = 600
# Those models gain little from more rows than this.
_MAX_EXCERPT_ROWS = 3_000
# To bound its size, the excerpt of a model with more outputs holds this many random projections of them.
_MAX_EXCERPT_OUTPUTS = 3


@dataclass(frozen=True)
class InfluentialRows:
    """The rows that each contribute more than `_MIN_INFLUENCE` of some variable's sum of squares.

    The squares are those of effects, or of the ghosts' residuals. A row's share only falls as batches merge,
    so no row that qualifies in the end is lost on the way.
    """

    totals: np.ndarray
    """Each weighted sum of squares, over all rows and not only the kept ones."""
    squares: np.ndarray
    """The kept rows' weighted terms in those sums, (sum, row)."""
    x: np.ndarray
    """The kept rows' inputs, (input, row)."""
    weight: np.ndarray
    ids: np.ndarray
    """The kept rows' ids, (id column, row)."""

    @classmethod
    def of(cls, values: np.ndarray, rows: Rows, ids: tuple[str, ...]) -> InfluentialRows:
        """Pick the influential rows of a batch, from the `values` that are squared, (sum, row)."""
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        totals, largest = _total_and_largest_square(values, weight)
        bounds = _MIN_INFLUENCE * totals
        reached = largest > bounds
        kept = np.flatnonzero((values[reached] ** 2 * weight > bounds[reached, None]).any(axis=0))
        squares = np.nan_to_num(values[:, kept] ** 2 * weight[kept])
        order = _influential(squares, totals, len(rows.x))
        kept, squares = kept[order], squares[:, order]
        id_values = np.empty((len(ids), len(kept)), object)
        if id_values.size:
            id_values = rows.extra[list(ids)].iloc[kept].astype(object).to_numpy().T
        return cls(totals, squares, rows.x[:, kept], weight[kept], id_values)

    def merge(self, other: InfluentialRows) -> InfluentialRows:
        totals, squares = self.totals + other.totals, np.hstack([self.squares, other.squares])
        kept = _influential(squares, totals, len(self.x))
        rest = ((self.x, other.x), (self.weight, other.weight), (self.ids, other.ids))
        return InfluentialRows(totals, squares[:, kept], *(np.hstack(pair)[..., kept] for pair in rest))

    @property
    def shares(self) -> np.ndarray:
        """Each kept row's share of each sum, (sum, row)."""
        return self.squares / np.where(self.totals > 0, self.totals, np.inf)[:, None]


def _total_and_largest_square(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the sum and the largest of each series' weighted squares. Missing values count as 0."""
    if values.size < limits.MIN_CELLS_TO_COMPILE:
        squares = np.nan_to_num(values**2 * weight)
        return np.array([squares.sum(axis=1), squares.max(axis=1, initial=0)])
    from ghostspark.kernels.squares import total_and_largest_square  # noqa: PLC0415 (numba is slow)

    found = np.empty((2, len(values)))
    total_and_largest_square(np.ascontiguousarray(values), np.array(weight), found)
    return found


def _influential(squares: np.ndarray, totals: np.ndarray, n_inputs: int) -> np.ndarray:
    """Return the positions of the influential rows, largest share first, as many as the memory allows."""
    rows = np.flatnonzero((squares > _MIN_INFLUENCE * totals[:, None]).any(axis=0))
    if len(rows) < 2:
        return rows
    largest = (squares[:, rows] / np.where(totals > 0, totals, np.inf)[:, None]).max(axis=0)
    return rows[np.argsort(-largest, kind="stable")[: _MAX_KEPT_VALUES // (n_inputs + len(totals))]]


@dataclass(frozen=True)
class Excerpt:
    """A weighted random sample of distinct rows, with their predictions and effects.

    Rows with rare values are oversampled, and weighted down to match.
    """

    n_inputs: int
    n_outputs: int
    parts: list[DistinctSketch]
    """The batches' samples, joined only once they grow large. Each row's values are its key, cluster, inputs,
    predictions and effects.
    """

    def merge(self, other: Excerpt) -> Excerpt:
        both = replace(self, parts=self.parts + other.parts)
        is_too_large = sum(len(part.keys) for part in both.parts) > 2 * self.parts[0].limit
        return replace(self, parts=[DistinctSketch.joined(both.parts)]) if is_too_large else both

    @cached_property
    def unpacked(self) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The rows, their predictions (output, row) and their effects (variable, output, row).

        If the table has no clusters, each row is its own cluster.
        """
        sample = DistinctSketch.joined(self.parts)
        hashes, x, predicted, effects = np.split(sample.values, np.cumsum([2, self.n_inputs, self.n_outputs]))
        keys, cluster = np.ascontiguousarray(hashes).view(np.uint64)
        rows = Rows(x, pd.DataFrame(index=range(len(keys))), None, sample.totals[1], None, keys, cluster)
        return rows, predicted, effects.reshape(-1, self.n_outputs, len(rows))


@dataclass(frozen=True)
class KeptRows:
    """The rows kept for one method: a sample, and those with outlying effects or ghost residuals."""

    excerpt: Excerpt | None
    effects: InfluentialRows
    residuals: InfluentialRows | None

    merge = merge_fields


@dataclass(frozen=True)
class RowKeeper:
    """Picks the rows to keep from each batch."""

    ids: tuple[str, ...]
    """The names of the id columns."""
    max_rows: int
    """The largest size of the excerpt."""
    design: Oversampling
    """The sampling design of the excerpt."""
    share_of_sample: float | None
    """If the batches are already a weighted sample, the share of its ordinary rows that the excerpt takes."""

    @classmethod
    def of(cls, table: SurveyedTable, sample_rows: int | None) -> RowKeeper:
        """Size the excerpt of a table, or of a sample of it. Rare values may add half as many rows again."""
        roles = table.layout.roles
        # With its effects, a row takes roughly three numbers for each input.
        rows = int(np.clip(_MAX_KEPT_VALUES // (3 * len(roles.inputs)), _MIN_EXCERPT_ROWS, _MAX_EXCERPT_ROWS))
        fraction = min(rows / table.survey.distinct_rows.count, 1)
        design = Oversampling(table.rarity, fraction, rows_per_value(roles, rows))
        has_rare_values = (table.survey.leverage.largest[: len(roles.inputs)] > design.min_leverage).any()
        return cls(
            roles.ids,
            rows + rows // 2 * bool(has_rare_values),
            design,
            min(rows / sample_rows, 1) if sample_rows else None,
        )

    def excerpt(self, rows: Rows, predicted: np.ndarray, effects: np.ndarray) -> Excerpt | None:
        """Draw a batch's part of the excerpt. Returns None if no row is drawn."""
        ordinary = self.share_of_sample or self.design.fraction
        probability = np.maximum(self.design.fraction * self.design.factor(rows.x), ordinary)
        # A run with `precision` scores rows in order of priority, so it reaches these first. A sample was
        # itself drawn by priority, and needs other random numbers.
        draws = uniform(rows.keys, "excerpt") if self.share_of_sample else priority(rows.keys)
        if not len(chosen := np.flatnonzero(draws < probability)):
            return None
        outputs = np.concatenate([predicted[None][..., chosen], effects[..., chosen]])
        if len(predicted) > _MAX_EXCERPT_OUTPUTS:
            # Random projections keep the sums of squares roughly in proportion.
            outputs = (
                np.random.default_rng(0).standard_normal((_MAX_EXCERPT_OUTPUTS, len(predicted))) @ outputs
            )
        x, keys = rows.x[:, chosen], rows.keys[chosen]
        cluster = keys if rows.cluster is None else rows.cluster[chosen]
        values = np.vstack([keys.view(float), cluster.view(float), x, outputs.reshape(-1, len(chosen))])
        weight = (1 if rows.weight is None else rows.weight[chosen]) / (probability[chosen] / ordinary)
        # Rows with equal inputs are kept once, or a check's model could predict each from its duplicate.
        distinct = DistinctSketch.of(self.max_rows, hash_rows(x, len(chosen)), weight, values)
        return Excerpt(len(x), outputs.shape[1], [distinct])

    def __call__(
        self, rows: Rows, excerpt: Excerpt | None, effects: np.ndarray, residuals: np.ndarray | None
    ) -> KeptRows:
        """Return a batch's kept rows. `effects` has one number for each variable and row."""
        of_residuals = None if residuals is None else InfluentialRows.of(residuals, rows, self.ids)
        return KeptRows(excerpt, InfluentialRows.of(effects, rows, self.ids), of_residuals)
