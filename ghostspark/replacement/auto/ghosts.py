"""Fitted donor ghosts, which are shipped to the tasks, and how a batch of rows finds its donors there.

A variable is encoded as a few numeric responses, and their predictions from the other variables are its
scores. A row's scores lead to a cell, a group of sampled rows (donors) with similar scores, whose values the
row takes. Each cross-fitting fold has its own cells, and is scored by the fit on the other fold.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ghostspark.errors import counted, quoted
from ghostspark.replacement.auto.cells import Cells
from ghostspark.replacement.auto.drawing import Match
from ghostspark.replacement.auto.predictors import Predictors, PredictorValues
from ghostspark.replacement.auto.ridges import Ridge
from ghostspark.replacement.auto.sample import DonorSample
from ghostspark.replacement.auto.scores import ScoreModel, level_codes
from ghostspark.replacement.auto.typos import NumericInput, misled_rows
from ghostspark.replacement.binning import BinsByFeature
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

# On fewer rows a relevance is often twice too high, since each fold's fit has half of them.
_MIN_RELIABLE_ROWS = 100


@dataclass(frozen=True)
class Matcher:
    """The models that score one fold's rows for one variable, and the cells that those scores lead to."""

    means: list[ScoreModel]
    """The prediction of each response."""
    spread: ScoreModel | None
    """For a single number, the prediction of the size of its residual."""
    cells: Cells
    outcomes: list[ScoreModel] = field(default_factory=list)
    test_cells: Cells | None = None
    """For the conditional test: cells that also match on the `outcomes`, the predictions of the target."""


def all_scores(
    means: list[ScoreModel],
    spread: ScoreModel | None,
    linear: np.ndarray,
    codes: dict[int, np.ndarray],
    bins: BinsByFeature,
) -> np.ndarray:
    """Return the scores, (score, row): the prediction of each response, then of the first one's spread.

    They are rounded to float32, like the ridge's predictions `linear`.
    """
    scores = np.empty((len(means) + bool(spread), linear.shape[1]))
    for out, score, line in zip(scores, means, linear):
        out[:] = score(line.astype(float), codes, bins).astype(np.float32)
    if spread:
        scores[-1] = spread(scores[0], codes, bins).astype(np.float32)
    return scores


@dataclass(frozen=True)
class VariableFit:
    """The fitted donor ghost of one variable."""

    number: int
    block: np.ndarray
    span: slice
    """The rows of the `Ridge` that predict its responses."""
    matchers: list[Matcher]
    """One for the rows of each fold."""
    numbers: list[NumericInput]
    r_squared: float
    fold_disagreement: float
    """The mean squared difference of the two folds' fits over their mean squared error, in the worst
    response.
    """
    confirmed_typos: list[tuple[int, int, float]]
    """The typos in the sample that the other columns confirm, each as (row, input, predicted value)."""

    @property
    def turns(self) -> int:
        """The most strata in any of its cells. The ghost method makes one perturbation for each."""
        return max(matcher.cells.turns for matcher in self.matchers)


@dataclass(frozen=True)
class DonorGhosts:
    """The fitted donor ghosts of some variables, with the sample that their donors come from."""

    sample: DonorSample
    predictors: Predictors
    ridges: list[Ridge]
    """The ridge regressions of all the responses, by the fold that they were fitted on."""
    pooled: list[int]
    """The categories with many levels, for which a score may have an intercept for each level."""
    variables: list[VariableFit]
    """The fits. A variable that the others determine exactly has none, and keeps its values."""
    spares_typos: bool
    """Whether a row keeps its value where a typo would mislead the ghost. See `misled_rows`."""

    @property
    def width(self) -> int:
        """About how many numbers are held for each row of a batch."""
        return self.predictors.design.width + 2 * len(self.ridges[0].intercept)

    def only(self, number: int) -> DonorGhosts:
        """Return the ghost of one variable, renumbered as variable 0."""
        found = [variable for variable in self.variables if variable.number == number]
        span = found[0].span if found else slice(0)
        variables = [replace(variable, number=0, span=slice(None)) for variable in found]
        return replace(self, ridges=[ridge.take(span) for ridge in self.ridges], variables=variables)

    def holding(self, parts: dict[int, DonorGhosts]) -> DonorGhosts:
        """Return ghosts on the same donors, for other variables. `parts` has what `only` gives for each."""
        variables, start = [], 0
        for number, part in parts.items():
            span = slice(start, start := start + len(part.ridges[0].intercept))
            variables += [replace(variable, number=number, span=span) for variable in part.variables]
        ridges = [
            Ridge.stacked([ridge.take(slice(0)), *(part.ridges[fold] for part in parts.values())])
            for fold, ridge in enumerate(self.ridges)
        ]
        return replace(self, ridges=ridges, variables=variables)

    def r_squared(self, n_variables: int) -> np.ndarray:
        found = np.ones(n_variables)
        found[[variable.number for variable in self.variables]] = [v.r_squared for v in self.variables]
        return found

    def bias(self, n_variables: int) -> np.ndarray:
        """Return by what fraction each relevance may be too high, and too low, as (2, variable).

        A fit's error can only raise a relevance. The correction for the draws' noise can err either way.
        """
        found = np.zeros((2, n_variables))
        for variable in self.variables:
            noise = np.mean([matcher.cells.draw_noise_error for matcher in variable.matchers])
            found[:, variable.number] = variable.fold_disagreement + noise, noise
        return found

    def warnings(self, layout: Layout) -> list[str]:
        return self._few_rows_warnings() + self._typo_warnings(layout)

    def _few_rows_warnings(self) -> list[str]:
        in_folds = (self.sample.weight > 0).sum(axis=0)
        # On a tiny table both folds hold every row, which still counts once.
        if (
            rows := np.where(self.sample.copies == 1, 1, self.sample.copies * in_folds).sum()
        ) >= _MIN_RELIABLE_ROWS:
            return []
        return [
            f"Donor ghosts learn from half of the rows, and {rows:.0f} are too few: a variable that the "
            "others predict gets too much relevance, and the intervals may not hold. Use more rows."
        ]

    def _typo_warnings(self, layout: Layout) -> list[str]:
        if not (typos := [typo for variable in self.variables for typo in variable.confirmed_typos]):
            return []
        x, names = self.sample.x, layout.roles.inputs
        typos.sort(key=lambda typo: -abs(x[typo[1], typo[0]] - typo[2]) / np.nanstd(x[typo[1]]))
        shown = "; ".join(
            f"{names[j]} = {x[j, i]:.10g} where about {mean:.3g} is expected" for i, j, mean in typos[:3]
        )
        rows = counted(len({typo[0] for typo in typos}), "row") + " of the sample" * (self.sample.share < 1)
        return [
            f"Odd values in {quoted(dict.fromkeys(names[typo[1]] for typo in typos))}, in {rows}, "
            f"contradict the other columns: {shown}. They are taken for typos, so they add nothing to the "
            "relevance of their column, nor to that of a column whose ghost they would mislead. If such "
            "values are real and the model relies on them, relevance(ghost='linear') counts them."
        ]

    def spared(self, rows: Rows) -> np.ndarray:
        """Mark, as (input, row), the values that are left as they are because of a typo."""
        is_spared = np.zeros(rows.x.shape, bool)
        for fold, chosen, values in self.by_fold(rows, self.sample.keys_of(rows)):
            for match in self.matches(fold, chosen, values) if len(values.typos.rows) else ():
                is_spared[np.ix_(match.block, np.setdiff1d(chosen, match.rows))] = True
        return is_spared

    def by_fold(self, rows: Rows, keys: np.ndarray) -> Iterator[tuple[int, np.ndarray, PredictorValues]]:
        """Split a batch, whose content keys are given. Yields each fold, its rows' positions and values."""
        folds = self.sample.folds(keys, rows.cluster)
        for fold in np.unique(folds).tolist():
            chosen = np.flatnonzero(folds == fold)
            yield fold, chosen, self.predictors.read(rows.x.take(chosen, axis=1), self.spares_typos)

    def matches(
        self,
        fold: int,
        positions: np.ndarray,
        values: PredictorValues,
        for_test: bool = False,
        linear: np.ndarray | None = None,
    ) -> Iterator[Match]:
        """Find the cells of one fold's rows, by the fit on the other. A row in no match keeps its value.

        `linear` is the prediction of that fit's ridge, if the caller has it already.
        """
        linear = self.ridges[1 - fold](values.terms) if linear is None else linear
        codes = level_codes(values.x, self.pooled)
        for variable in self.variables:
            matcher, lines, rows = variable.matchers[fold], linear[variable.span], positions
            cells = matcher.cells
            scores = all_scores(matcher.means, matcher.spread, lines, codes, values.bins)
            if for_test and matcher.test_cells:
                outcomes = all_scores(matcher.outcomes, None, lines[len(matcher.means) :], codes, values.bins)
                cells, scores = matcher.test_cells, np.vstack([scores, outcomes])
            if len(misled := misled_rows(variable.numbers, variable.block, values.typos, scores)):
                rows, scores = (
                    np.delete(rows, misled),
                    np.ascontiguousarray(np.delete(scores, misled, axis=1)),
                )
            yield Match(
                variable.number,
                variable.block,
                variable.numbers,
                fold,
                cells,
                rows,
                cells.find(scores),
                scores,
            )
