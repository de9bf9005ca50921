"""Finds the few rows whose outliers, such as typos, distort a relevance, and names the column at fault.

An outlier can do harm in two ways: its row makes much of a variable's relevance, or it pulls a linear ghost's
fit away from the other rows. The check reads two things that the scoring pass kept: the influential rows,
which have a large share of some sum of squares, and the excerpt, a random sample that shows what is usual.
Arrays named `x` are (input, row).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ghostspark.errors import counted, quoted
from ghostspark.replacement.fitting import GhostDiagnostics
from ghostspark.replacement.linear import LinearSolver
from ghostspark.replacement.outliers import RareLevels, Residuals, centre_and_spread
from ghostspark.scoring.kept_rows import InfluentialRows, KeptRows
from ghostspark.stats.codes import look_up
from ghostspark.stats.moments import Moments
from ghostspark.stats.regression import Regressions
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

# A value is an outlier from this many standard deviations off its column's median, or off its prediction
# from the rest of its row. Normal data practically never get that far.
_MIN_ODD_SCORE = 7.0
# A row is examined if it makes this share of a sum of squares. Smaller ones hardly move a result.
_MIN_ROW_SHARE = 0.03
# It must also make this many times an average row's share, since in a small table every share is large.
_MIN_TIMES_AVERAGE = 25.0
# Outliers are reported only if they do real harm: if their rows make this share of a relevance,
_MIN_SHARE_OF_RELEVANCE = 0.3
# or if they multiply a ghost's squared error on the other rows by this factor.
_MIN_ERROR_FACTOR = 1.5
# At most this many rows, and this share of the table, are examined. More are a heavy tail, not a few typos.
_MAX_ODD_ROWS = 50
_MAX_ODD_SHARE = 0.02
# Two columns that predict each other get about equal scores from one typo. So every column with this
# share of a row's top score is a suspect, and the one farthest from its own median is blamed.
_MIN_SHARE_OF_TOP_SCORE = 0.7
# To stay short, the warning describes this many rows, each by its ids or by this many other values.
_MAX_SHOWN_ROWS = 3
_MAX_SHOWN_VALUES = 4


@dataclass(frozen=True)
class OddRows:
    """The rows with outliers, and the harm that they do. Variables are given by their positions."""

    table: pd.DataFrame
    """The rows' ids and inputs, indexed by the column at fault. It becomes `Result.odd_rows`."""
    shares: dict[int, float]
    """The share of a variable's relevance that these rows make, where that is large."""
    error_factors: dict[int, float]
    """The factor by which they raise a ghost's squared error on the other rows, where that is large."""
    descriptions: list[str]
    """A phrase for each of the first few rows, for the warning."""

    def warning(self, names: list[str], suggest_auto: bool) -> str:
        harms = []
        if self.shares:
            largest = f"{'up to ' * (len(self.shares) > 1)}{max(self.shares.values()):.0%}"
            harms.append(
                f"{largest} of the relevance of {quoted(names[v] for v in self.shares)} comes from there"
            )
        if self.error_factors:
            distorted = quoted(names[v] for v in self.error_factors)
            harms.append(f"the ghosts of {distorted} are distorted, which inflates their relevance")
        columns = quoted(dict.fromkeys(self.table.index))
        shown = "; ".join(self.descriptions[:_MAX_SHOWN_ROWS])
        remedy = ", or use ghost='auto' (--ghost auto), whose ghosts they do not distort" * suggest_auto
        return (
            f"Odd values in {columns}, in just {counted(len(self.table), 'row')}, distort the result and its "
            f"intervals: {', and '.join(harms)}. See result.odd_rows of relevance() or review(): {shown}. "
            f"Correct or filter out what is wrong{remedy}."
        )


def find_odd_rows(
    kept: KeptRows, layout: Layout, ghosts: GhostDiagnostics | None, matters: np.ndarray, n_rows: int
) -> OddRows | None:
    """Return the rows with harmful outliers, or None if there are none.

    `matters` is a mask of the variables that are relevant enough for a warning, and `n_rows` counts all
    scored rows.
    """
    candidates = [_dominant_rows(kept.effects, matters, n_rows)]
    candidates += [_dominant_rows(kept.residuals, slice(None), n_rows)] if kept.residuals else []
    x, weight, ids, influence = map(np.hstack, zip(*candidates))
    if not len(influence) or kept.excerpt is None:
        return None
    # A row may be influential by its effects and by its residuals, so duplicates are dropped. Ties are
    # broken by the rows' values, so that the order does not depend on the partitioning.
    order = np.lexsort((*np.nan_to_num(x), -influence.round(9)))
    distinct = {(x[:, row].tobytes(), repr(ids[:, row].tolist())): row for row in order}
    rows = [*distinct.values()][: int(np.clip(_MAX_ODD_SHARE * n_rows, 1, _MAX_ODD_ROWS))]
    x, weight, ids = x[:, rows], weight[rows], ids[:, rows]

    # Score each value against its column and, with ghosts, against its prediction from the rest of its row.
    excerpt = kept.excerpt.unpacked[0]
    expected, z_scores = _robust_z_scores(x, excerpt, layout)
    scores, residuals = z_scores.copy(), None
    if ghosts and (refit := _Refit.without(ghosts.solver, x, weight)):
        design = ghosts.solver.design
        residuals, terms = Residuals.fit(refit.rest, design, design.numbers), design.matrix(x)
        expected[design.numbers] = terms[: len(design.numbers)] - residuals(terms)
        scores[design.numbers] = np.abs(residuals(terms)) / np.sqrt(residuals.variance)[:, None]
        scores[np.isnan(z_scores)] = np.nan
    z_scores, scores, each_row = (np.nan_to_num(z_scores), np.nan_to_num(scores), np.arange(len(rows)))
    column = np.where(scores >= _MIN_SHARE_OF_TOP_SCORE * scores.max(axis=0), z_scores, -1).argmax(axis=0)
    outlier_score = np.maximum(scores, z_scores)[column, each_row]

    # Clear the values that have an innocent cause, such as being usual for a rare level in their row.
    assert excerpt.weight is not None
    levels = RareLevels(np.hstack([excerpt.x, x]), np.append(excerpt.weight, weight * 0), layout)
    for i in np.flatnonzero(outlier_score >= _MIN_ODD_SCORE):
        j = column[i]
        if residuals and z_scores[j, i] < _MIN_ODD_SCORE:
            deviation = residuals.of_input(j, design)
        else:
            deviation = partial(_above, j, np.nanmedian(excerpt.x[j]))
        if levels.explaining(x[:, i], j, deviation):
            outlier_score[i] = 0
        elif residuals and z_scores[j, i] < _MIN_ODD_SCORE:
            # Only the prediction is far off, perhaps because it could not use one of the row's inputs.
            # If that input is missing it takes the blame, and otherwise the row is cleared.
            unusable = residuals.unusable_input(terms[:, i], j, _MIN_ODD_SCORE, design)
            if unusable is not None:
                column[i], outlier_score[i] = unusable, outlier_score[i] * np.isnan(x[unusable, i])
    odd = np.argsort(-outlier_score.round(6), kind="stable")[: (outlier_score >= _MIN_ODD_SCORE).sum()]
    if not len(odd):
        return None

    # Measure the harm that the remaining rows do.
    odd_inputs = {row.tobytes() for row in x.T[odd]}
    odd_share = kept.effects.shares[:, [row.tobytes() in odd_inputs for row in kept.effects.x.T]].sum(axis=1)
    shares = {
        int(v): float(odd_share[v]) for v in np.flatnonzero(matters & (odd_share >= _MIN_SHARE_OF_RELEVANCE))
    }
    error_factors = {}
    # Refit without the outliers only. Other influential rows, as those of a rare flag, belong in the fit.
    if ghosts and kept.residuals and (refit := _Refit.without(ghosts.solver, x[:, odd], weight[odd])):
        error_factors = {
            v: factor
            for v, factor in refit.error_factors().items()
            if matters[v] and factor >= _MIN_ERROR_FACTOR
        }
    if not (shares or error_factors):
        return None
    table = _table(x[:, odd], ids[:, odd], column[odd], layout)
    descriptions = [
        _describe(
            table.astype(object).iloc[place], layout.columns[column[i]].name, expected[column[i], i], layout
        )
        for place, i in enumerate(odd[:_MAX_SHOWN_ROWS])
    ]
    return OddRows(table, shares, error_factors, descriptions)


def _above(j: int, median: float, x: np.ndarray) -> np.ndarray:
    """Return how far above `median` the input `j` is in each of the rows `x`."""
    return x[j] - median


def _dominant_rows(rows: InfluentialRows, sums: np.ndarray | slice, n_rows: int) -> tuple[np.ndarray, ...]:
    """Return the inputs, weights, ids and largest share of each row that dominates a sum of squares.

    `sums` selects which of the sums count. Rows are on the last axis of each array.
    """
    shares = rows.shares[sums]
    rest = 1 - np.where(shares >= _MIN_ROW_SHARE, shares, 0).sum(axis=1, keepdims=True)
    influence = np.where(
        shares >= np.maximum(_MIN_ROW_SHARE, _MIN_TIMES_AVERAGE * rest / n_rows), shares, 0
    ).max(axis=0, initial=0)
    return tuple(part[..., influence > 0] for part in (rows.x, rows.weight, rows.ids, influence))


def _robust_z_scores(x: np.ndarray, sample: Rows, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each value in `x`, its column's median and its robust z-score against `sample`.

    Both arrays are shaped like `x`. They are NaN for a category or a flag, whose rare values are no outliers.
    """
    assert sample.weight is not None
    centre, distance = np.full((2, *x.shape), np.nan)
    for j in layout.predictors:
        present, values = ~np.isnan(sample.x[j]), x[j][~np.isnan(x[j])]
        if (
            layout.columns[j].is_number
            and present.any()
            and len(np.union1d(sample.x[j, present], values)) > 2
        ):
            centre[j], spread = centre_and_spread(sample.x[j, present], sample.weight[present])
            distance[j] = np.minimum(np.abs(x[j] - centre[j]), 1e100 * spread) / spread
    return centre, distance


@dataclass(frozen=True)
class _Refit:
    """The sufficient statistics for fitting the linear ghosts again without some rows."""

    solver: LinearSolver
    rest: Moments
    """The means and cross products of the regressions' terms over the remaining rows."""

    @classmethod
    def without(cls, solver: LinearSolver, x: np.ndarray, weight: np.ndarray) -> _Refit | None:
        """Subtract the rows `x` from the solver's moments. Return None if too few rows remain for a fit."""
        part = Moments.of(solver.design.matrix(x), weight)
        rest = solver.moments.without(part) if part else None
        return None if rest is None or rest.rows < 2 * solver.design.n_linear else cls(solver, rest)

    def error_factors(self) -> dict[int, float]:
        """Return, by variable, its ghost's squared error on the remaining rows divided by a refit's."""
        # The first d terms are the predictors. `added` is the squared error that the old fit has in excess.
        d, moments, rest = self.solver.design.n_linear, self.solver.moments, self.rest
        targets, factors = self.solver.for_variables[0].targets, dict[int, float]()
        problems, shift = ([(t.terms, t.excluded[t.excluded < d]) for t in targets], rest.mean - moments.mean)
        for target, old, new in zip(targets, *(Regressions(m, d).fit(problems) for m in (moments, rest))):
            change, total = old.coefficients - new.coefficients, np.diag(rest.comoment)[target.terms]
            offset = shift[target.terms] - old.coefficients @ shift[:d]
            added = ((change @ rest.comoment[:d, :d]) * change).sum() + rest.weight * (offset**2).sum()
            factor = 1 + added / max(np.maximum(new.unexplained, 1e-6) @ total, 1e-6 * added, 1e-300)
            factors[target.variable] = max(factors.get(target.variable, 1.0), float(factor))
        return factors


def _table(x: np.ndarray, ids: np.ndarray, column: np.ndarray, layout: Layout) -> pd.DataFrame:
    """Return the rows' ids and decoded inputs. `column` is the position of each row's input at fault."""
    columns = dict(zip(layout.roles.ids, ids))
    for values, input_column in zip(x, layout.columns):
        if not input_column.carried:
            columns[input_column.name] = (
                values
                if input_column.levels is None
                else look_up(np.array([*input_column.levels, None], object), values)
            )
    index = pd.Index([layout.columns[j].name for j in column], name="odd column")
    return pd.DataFrame(columns, index).infer_objects()


def _describe(row: pd.Series, column: str, expected: float, layout: Layout) -> str:
    """Return a phrase such as "y = 58.9 where about 8.1 is expected (id = 7)"."""

    def shown(value: object) -> str:
        return (
            f"{value:.10g}"
            if isinstance(value, float)
            else repr(value)
            if isinstance(value, str)
            else str(value)
        )

    identifying = list(layout.roles.ids) or [name for name in row.index if name != column][:_MAX_SHOWN_VALUES]
    where = ", ".join(f"{name} = {shown(row[name])}" for name in identifying)
    what = f"= {shown(row[column])} where about {expected:.3g} is expected"
    return f"{column} {'is missing' if pd.isna(row[column]) else what}" + (f" ({where})" if where else "")
