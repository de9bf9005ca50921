"""Measures the joint relevance of the sets in a tree, on the driver, from the root down.

Sets that share no variable are fitted and scored together, as the variables of one run are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ghostspark import limits
from ghostspark.errors import GhostsparkError, first_line
from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.factors import factor_columns
from ghostspark.replacement.methods import by_ghosts
from ghostspark.replacement.sets import SetFitter
from ghostspark.scoring.base import Scorer
from ghostspark.scoring.on_driver import DriverRows, average_over
from ghostspark.scoring.predict import PredictScorer
from ghostspark.scoring.watching import Watched
from ghostspark.stats.association import Branch
from ghostspark.stats.hashing import canonical, hash_rows
from ghostspark.stats.moments import Average
from ghostspark.system.blame import is_refusal
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

# In a table of more variables than this, a set with less than this share of the variance is not opened.
_NARROW, _NEGLIGIBLE = 30, 0.002
_MOST_SETS = 150
# Where each column takes a fit: the columns of all the sets, for each variable and at the least.
_FITS_A_VARIABLE, _LEAST_FITS = 2, 40
# The work of one layer. By a shortcut, in cells; else in predictions, or as a share of those of pass 2.
_CELLS, _PREDICTIONS, _SHARE = 1_500_000, 2_000, 0.03
_FEWEST_ROWS = 400


@dataclass(frozen=True)
class MeasuredSet:
    relevance: Average
    place: int
    """Its entry in `relevance`."""
    is_sampled: bool
    misfit: float
    """As in `GhostDiagnostics`."""


@dataclass(frozen=True)
class MeasuredTree:
    tree: Branch
    sets: dict[Branch, MeasuredSet]
    refused: dict[Branch, str]
    """Why a set could not be replaced."""
    variance: float
    """Of the model's output."""


@dataclass(frozen=True)
class SetScorer:
    table: SurveyedTable
    scorer: Scorer
    fit: SetFitter
    predictions: int
    """How many pass 2 would have taken without a shortcut."""
    outliers: np.ndarray
    """The inputs of rows that a sample must not miss."""
    _refused: dict[Branch, str] = field(default_factory=dict)

    def measure(self, tree: Branch, variance: float, with_singles: bool) -> MeasuredTree:
        n_variables, level = len(tree.members), [tree]
        found: dict[Branch, MeasuredSet] = {}
        sets, fits = _MOST_SETS, max(_FITS_A_VARIABLE * n_variables, _LEAST_FITS) + n_variables
        while level:
            chosen = []
            for branch in sorted((b for b in level if b.children), key=lambda b: -len(b.members)):
                if sets and (len(branch.members) <= fits or not self.fit.is_slow):
                    chosen.append(branch)
                    sets, fits = sets - 1, fits - len(branch.members)
            found |= self._layer(chosen)
            sizes = {branch: own.relevance.mean[own.place] for branch, own in found.items()}
            level = [
                child
                for branch in level
                if n_variables <= _NARROW or sizes.get(branch, np.inf) >= _NEGLIGIBLE * variance
                for child in branch.children
            ]
        if with_singles:
            found |= self._layer([branch for branch in tree.walk() if not branch.children])
        return MeasuredTree(tree, found, dict(self._refused), variance)

    def _layer(self, branches: list[Branch]) -> Iterator[tuple[Branch, MeasuredSet]]:
        layout = self.table.layout
        blocks = dict(zip(branches, layout.blocks_of(branch.members for branch in branches)))
        # A set with states takes a turn for each, and so gets fewer rows. The others need not.
        has_states = {
            b: bool(factor_columns(block, layout)) and not self.fit.donors for b, block in blocks.items()
        }
        for kind in sorted(set(has_states.values())):
            yield from self._or_halves({b: block for b, block in blocks.items() if has_states[b] == kind})

    def _or_halves(self, blocks: dict[Branch, np.ndarray]) -> list[tuple[Branch, MeasuredSet]]:
        try:
            return list(zip(blocks, self._together(list(blocks.values()))))
        except Exception as error:
            if not is_refusal(error):
                raise
            # A model may refuse these rows in any way, and that must not cost the result of pass 2.
            if len(blocks) == 1:
                self._refused.update(dict.fromkeys(blocks, first_line(error.__cause__ or error).rstrip(".")))
            items, middle = list(blocks.items()), len(blocks) // 2
            halves = (items[:middle], items[middle:]) if middle else ()
            return [found for half in halves for found in self._or_halves(dict(half))]

    def _together(self, blocks: list[np.ndarray]) -> list[MeasuredSet]:
        ghosts, (pool, n_outliers) = self.fit(blocks), self._pool
        method = by_ghosts(self.table, blocks, ghosts, self.scorer.predict)
        rows = pool.rows.take(
            slice(n_outliers + self._affordable(method.turns, method.n_variables + method.copies))
        )
        squares = (pool.effects(method, len(rows)).values ** 2).sum(axis=1)
        if is_sampled := len(rows) < self.table.survey.rows:
            # An outlier stands for itself, and the other rows for the rest of the table.
            weight = np.ones(len(rows)) if rows.weight is None else rows.weight.copy()
            weight[n_outliers:] *= (self.table.survey.weight - weight[:n_outliers].sum()) / (
                weight[n_outliers:].sum() or 1
            )
            rows = replace(rows, weight=weight)
        kept = np.flatnonzero(~np.isnan(squares).any(axis=0))
        if (average := average_over(squares[:, kept], rows.take(kept))) is None:
            raise GhostsparkError("The pipeline drops every row.")
        misfit = (
            ghosts.disagreement(len(blocks)) if isinstance(ghosts, DonorGhosts) else np.zeros(len(blocks))
        )
        return [MeasuredSet(average, k, is_sampled, float(own)) for k, own in enumerate(misfit)]

    def _affordable(self, turns: int, copies: int) -> int:
        """How many rows a layer gets."""
        if isinstance(self.scorer, PredictScorer):
            rows = max(_PREDICTIONS, _SHARE * self.predictions) / copies
        else:
            rows = _CELLS / (len(self.table.layout.columns) * turns)
        return max(int(rows), _FEWEST_ROWS)

    @cached_property
    def _pool(self) -> tuple[DriverRows, int]:
        """The outliers and then the sample, and how many the former are."""
        rows, x, weight = self.table.small_sample, self.outliers[:-1], self.outliers[-1]
        is_outlier = (
            np.isin(_content(rows.x), content := _content(x)) if len(weight) else np.zeros(len(rows), bool)
        )
        first = rows.take(is_outlier)
        if len(rows) < self.table.survey.rows and len(weight):
            hosts = rows.take(np.zeros(len(weight), int))
            cluster, own = (
                None if part is None else new
                for part, new in ((rows.cluster, content), (rows.weight, weight))
            )
            first = replace(hosts, x=x, weight=own, keys=content, cluster=cluster)
        # A model without a shortcut is given them all in one call.
        room = min(self._affordable(1, 1), max(limits.batch_rows(len(rows.x)) - len(first), 1))
        rest = rows.take(np.flatnonzero(~is_outlier)[:room])
        return DriverRows(self.scorer, Rows.joined([first, rest]) if len(first) else rest), len(first)


def _content(x: np.ndarray) -> np.ndarray:
    return hash_rows(map(canonical, x), x.shape[1])


def outliers_of(watched: Watched | None, table: SurveyedTable) -> np.ndarray:
    """The inputs, then the weight, of the rows that pass 2 found to carry much of some variable.

    Pass 2 does not keep their texts and times, so a table with such inputs has none.
    """
    columns = table.layout.columns
    if watched is None or any(column.carried for column in columns):
        return np.empty((len(columns) + 1, 0))
    found = [np.vstack([own.x, own.weight]) for own in (watched.effects, watched.residuals) if own]
    first, *rest = ((rows, _content(rows[:-1])) for rows in found)
    return np.hstack([first[0], *(rows[:, ~np.isin(keys, first[1])] for rows, keys in rest)])
