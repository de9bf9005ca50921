"""What pass 2 keeps of single rows, so that its result can be checked without calling the model again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ghostspark.stats.hashing import hash_rows
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.sketches import Distinct
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import priority
from ghostspark.table.survey import Survey

OUTLYING_SHARE = 0.01
_MOST_CELLS = 1_000_000
_EXCERPT_ROWS, _LEAST_EXCERPT_ROWS = 3_000, 600
_OUTPUTS = 3


@dataclass(frozen=True)
class Outliers:
    """The rows that each make `OUTLYING_SHARE` of some sum of squares.

    A row's share only falls as batches merge, so none that qualifies in the end is lost on the way.
    """

    totals: np.ndarray
    squares: np.ndarray
    """(sum, row), weighted."""
    x: np.ndarray
    weight: np.ndarray
    ids: np.ndarray
    """(id, row)"""

    @classmethod
    def of(cls, squares: np.ndarray, rows: Rows, ids: tuple[str, ...]) -> Outliers:
        squares = squares if rows.weight is None else squares * rows.weight
        if np.isnan(totals := squares @ np.ones(len(rows))).any():
            totals = (squares := np.nan_to_num(squares)).sum(axis=1)
        kept = _outlying(squares, totals, len(rows.x))
        weight = np.ones(len(kept)) if rows.weight is None else rows.weight[kept]
        named = np.empty((len(ids), len(kept)), object)
        if named.size:
            named = rows.extra[list(ids)].iloc[kept].astype(object).to_numpy().T
        return cls(totals, squares[:, kept], rows.x[:, kept], weight, named)

    def merge(self, other: Outliers) -> Outliers:
        totals, squares = self.totals + other.totals, np.hstack([self.squares, other.squares])
        kept = _outlying(squares, totals, len(self.x))
        rest = ((self.x, other.x), (self.weight, other.weight), (self.ids, other.ids))
        return Outliers(totals, squares[:, kept], *(np.hstack(pair)[..., kept] for pair in rest))

    @property
    def shares(self) -> np.ndarray:
        return self.squares / np.where(self.totals > 0, self.totals, np.inf)[:, None]


def _outlying(squares: np.ndarray, totals: np.ndarray, width: int) -> np.ndarray:
    bounds = OUTLYING_SHARE * totals
    reached = squares.max(axis=1, initial=0) > bounds
    rows = np.flatnonzero((squares[reached] > bounds[reached, None]).any(axis=0))
    if len(rows) < 2:
        return rows
    largest = (squares[:, rows] / np.where(totals > 0, totals, np.inf)[:, None]).max(axis=0)
    return rows[np.argsort(-largest, kind="stable")[: _MOST_CELLS // (width + len(totals))]]


@dataclass(frozen=True)
class Excerpt:
    """Some random distinct rows, with their predictions and effects."""

    n_inputs: int
    n_outputs: int
    parts: list[Distinct]

    def merge(self, other: Excerpt) -> Excerpt:
        both = replace(self, parts=self.parts + other.parts)
        crowded = sum(len(part.keys) for part in both.parts) > 2 * self.parts[0].limit
        return replace(self, parts=[Distinct.joined(both.parts)]) if crowded else both

    @cached_property
    def unpacked(self) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The rows, the predictions (output, row) and the effects (variable, output, row).

        In a table without clusters, each row is one.
        """
        found = Distinct.joined(self.parts)
        labels, x, predicted, effects = np.split(found.values, np.cumsum([2, self.n_inputs, self.n_outputs]))
        keys, cluster = np.ascontiguousarray(labels).view(np.uint64)
        rows = Rows(x, pd.DataFrame(index=range(len(keys))), None, found.totals[1], None, keys, cluster)
        return rows, predicted, effects.reshape(-1, self.n_outputs, len(rows))


@dataclass(frozen=True)
class Watched:
    """For one method."""

    excerpt: Excerpt | None
    effects: Outliers
    residuals: Outliers | None

    merge = merge_fields


@dataclass(frozen=True)
class Watcher:
    ids: tuple[str, ...]
    rows: int
    fraction: float

    @classmethod
    def of(cls, survey: Survey, n_inputs: int, ids: tuple[str, ...]) -> Watcher:
        rows = int(np.clip(_MOST_CELLS // (3 * n_inputs), _LEAST_EXCERPT_ROWS, _EXCERPT_ROWS))
        return cls(ids, rows, rows / survey.distinct_rows.count)

    def excerpt(self, rows: Rows, predicted: np.ndarray, effects: np.ndarray) -> Excerpt | None:
        # By the priority that `precision` scores in, so that these rows are scored first.
        if not len(chosen := np.flatnonzero(priority(rows.keys) < self.fraction)):
            return None
        outputs = np.concatenate([predicted[None][..., chosen], effects[..., chosen]])
        if len(predicted) > _OUTPUTS:
            # A few random combinations of many outputs keep their sums of squares in proportion.
            outputs = np.random.default_rng(0).standard_normal((_OUTPUTS, len(predicted))) @ outputs
        x, keys = rows.x[:, chosen], rows.keys[chosen]
        cluster = keys if rows.cluster is None else rows.cluster[chosen]
        values = np.vstack([keys.view(float), cluster.view(float), x, outputs.reshape(-1, len(chosen))])
        weight = np.ones(len(chosen)) if rows.weight is None else rows.weight[chosen]
        # Rows with equal inputs are kept once, or each would seem to be predicted by its twin.
        distinct = Distinct.of(self.rows, hash_rows(x, len(chosen)), weight, values)
        return Excerpt(len(x), outputs.shape[1], [distinct])

    def __call__(
        self, rows: Rows, excerpt: Excerpt | None, squares: np.ndarray, residuals: np.ndarray | None
    ) -> Watched:
        """`squares` are those of the effects."""
        of_residuals = (
            None if residuals is None else Outliers.of(np.square(residuals, out=residuals), rows, self.ids)
        )
        return Watched(excerpt, Outliers.of(squares, rows, self.ids), of_residuals)
