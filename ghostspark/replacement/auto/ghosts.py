"""Fitted donor ghosts, and how a batch of rows finds its donors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ghostspark.errors import counted, quoted
from ghostspark.replacement.auto.cells import STRATA, Cells
from ghostspark.replacement.auto.predictors import Predictors
from ghostspark.replacement.auto.sample import DonorSample
from ghostspark.replacement.auto.scores import Score, level_codes
from ghostspark.replacement.pools import Pools
from ghostspark.stats.hashing import uniform
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

# In errors of a score; and the error, in standard deviations, of a number that the others all but determine.
_FAR_OFF, _WRONG, _TIED = 4.0, 15.0, 0.2
_ENOUGH_ROWS = 100
_ATTEMPTS = 4


def rounded(scores: np.ndarray) -> np.ndarray:
    """BLAS rounds a row's sum by its place in the batch, and equal rows must get equal donors."""
    return scores.astype(np.float32).astype(float)


@dataclass(frozen=True)
class Lines:
    """The linear prediction of every response."""

    centre: np.ndarray
    coefficients: np.ndarray
    intercept: np.ndarray

    def __call__(self, terms: np.ndarray) -> np.ndarray:
        return self.of_centred(terms - self.centre[:, None])

    def of_centred(self, terms: np.ndarray) -> np.ndarray:
        # On a fixed grid first: near 0, a float32 would keep the very digits that BLAS is free to change.
        return rounded(np.round(self.coefficients @ terms + self.intercept[:, None], 6))


@dataclass(frozen=True)
class Matcher:
    """For one variable, and the rows of one half."""

    means: list[Score]
    spread: Score | None
    cells: Cells
    outcomes: list[Score] = field(default_factory=list)
    for_test: Cells | None = None
    """Cut along the outcomes' scores as well."""


def all_scores(
    means: list[Score],
    spread: Score | None,
    linear: np.ndarray,
    codes: dict[int, np.ndarray],
    bins: np.ndarray,
) -> np.ndarray:
    scores = [rounded(score(line, codes, bins)) for score, line in zip(means, linear)]
    scores += [rounded(spread(scores[0], codes, bins))] if spread else []
    return np.array(scores).reshape(-1, bins.shape[1])


@dataclass(frozen=True)
class Number:
    """An input that is a response as it is, less `centre` and over `unit`."""

    input: int
    centre: float
    unit: float
    error: float
    """Of its score, in units."""
    occurring: np.ndarray | None
    """Its values, if there are enough of them for a donor's to be moved."""

    @property
    def is_tied(self) -> bool:
        return self.error <= _TIED

    def errors_off(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        return np.abs((x[self.input] - self.centre) / self.unit - score) / max(self.error, 1e-100)

    def is_contradicted(self, x: np.ndarray, typos: np.ndarray, score: np.ndarray) -> np.ndarray:
        """By row: whether its value looks like a typo, and the other variables show it to be one."""
        return self.is_tied & typos[self.input] & (self.errors_off(x, score) > _WRONG)


def misled(
    numbers: list[Number], block: np.ndarray, x: np.ndarray, typos: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """The rows whose score is far off because of what looks like a typo. No row is like these.

    Were they given donors, a typo in one column would count as relevance of another. A variable's own odd
    value does count, unless the others all but determine the variable, and so show the value to be wrong.
    """
    found, suspect = np.zeros(x.shape[1], bool), np.flatnonzero(typos.any(axis=0))
    x, typos = x[:, suspect], typos[:, suspect]
    in_others = np.delete(typos, block, axis=0).any(axis=0)
    for number, score in zip(numbers, scores[:, suspect]):
        found[suspect] |= in_others & (number.errors_off(x, score) > _FAR_OFF)
        found[suspect] |= number.is_contradicted(x, typos, score)
    return found


@dataclass(frozen=True)
class Variable:
    number: int
    block: np.ndarray
    span: slice
    """Its responses' place in `Lines`."""
    matchers: list[Matcher]
    """By half."""
    numbers: list[Number]
    r_squared: float
    disagreement: float
    """The mean squared difference of the two halves' fits, over their mean squared error."""
    contradicted: list[tuple[int, int, float]]
    """The sample's cells whose own odd value is not counted: the row, the input and its prediction."""

    @property
    def turns(self) -> int:
        return max(matcher.cells.turns for matcher in self.matchers)


@dataclass(frozen=True)
class Match:
    """Some rows of a batch, in their cells for one variable."""

    variable: Variable
    cells: Cells
    rows: np.ndarray
    cell: np.ndarray
    scores: np.ndarray

    def draw_another(
        self, sample: DonorSample, keys: np.ndarray, luck: np.ndarray, repeat: int
    ) -> np.ndarray:
        """One donor from each row's cell. `keys` tell the rows among the donors, and `luck` draws."""
        first, label = self.cell * STRATA, int(self.variable.block[0])
        drawn = self.cells.draw(first, STRATA, uniform(luck, "one donor", label, repeat))
        # A row that draws itself tries again, or small cells would shrink the effects.
        again = np.arange(len(drawn))
        for attempt in range(_ATTEMPTS):
            donors = self.cells.donors[drawn[again]]
            if not len(again := again[(sample.keys[donors] == keys[again]) & (sample.copies[donors] == 1)]):
                break
            drawn[again] = self.cells.draw(
                first[again], STRATA, uniform(luck[again], "another", label, repeat, attempt)
            )
        return drawn

    def put(self, z: np.ndarray, values: np.ndarray, drawn: np.ndarray) -> None:
        """Gives the rows the `values` of the donors `drawn`."""
        donors = self.cells.donors[drawn]
        for j in self.variable.block:
            z[j, self.rows] = values[j, donors]
        movable = [
            (r, n.input, n.unit, n.occurring)
            for r, n in enumerate(self.variable.numbers)
            if n.occurring is not None
        ]
        for k, (response, j, unit, occurring) in enumerate(movable[: len(self.cells.moves)]):
            moved = np.flatnonzero(self.cells.moves[k, self.cell] & ~np.isnan(values[j, donors]))
            apart = self.scores[response, moved] - self.cells.donor_scores[k, drawn[moved]]
            z[j, self.rows[moved]] = _nearest(occurring, values[j, donors[moved]] + unit * apart)


def _nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    above = np.clip(np.searchsorted(ascending, values), 1, len(ascending) - 1)
    return ascending[above - (values - ascending[above - 1] < ascending[above] - values)]


@dataclass(frozen=True)
class DonorGhosts:
    sample: DonorSample
    predictors: Predictors
    lines: list[Lines]
    """By the half that they were fitted on."""
    pooled: list[int]
    variables: list[Variable]
    """Those that the others do not determine."""
    pools: Pools

    @property
    def width(self) -> int:
        return self.predictors.design.width + 2 * len(self.lines[0].intercept)

    def r_squared(self, n_variables: int) -> np.ndarray:
        found = np.ones(n_variables)
        found[[variable.number for variable in self.variables]] = [v.r_squared for v in self.variables]
        return found

    def warnings(self, layout: Layout) -> list[str]:
        return self._few_rows() + self._typos(layout)

    def _few_rows(self) -> list[str]:
        if (rows := self.sample.copies @ (self.sample.weight > 0).sum(axis=0)) >= _ENOUGH_ROWS:
            return []
        return [
            f"Donor ghosts learn from half of the rows, and {rows:.0f} are too few: a variable that the "
            "others predict gets too much relevance, and the intervals may not hold. Use more rows."
        ]

    def _typos(self, layout: Layout) -> list[str]:
        if not (cells := [cell for variable in self.variables for cell in variable.contradicted]):
            return []
        x, names = self.sample.x, layout.roles.inputs
        cells.sort(key=lambda cell: -abs(x[cell[1], cell[0]] - cell[2]) / np.nanstd(x[cell[1]]))
        shown = "; ".join(
            f"{names[j]} = {x[j, i]:.10g} where about {mean:.3g} is expected" for i, j, mean in cells[:3]
        )
        rows = counted(len({cell[0] for cell in cells}), "row") + " of the sample" * (
            self.sample.membership.share < 1
        )
        return [
            f"Odd values in {quoted(dict.fromkeys(names[cell[1]] for cell in cells))}, in {rows}, "
            f"contradict the other columns: {shown}. They are taken for typos, so they add nothing to the "
            "relevance of their column, nor to that of a column whose ghost they would mislead. If such "
            "values are real and the model relies on them, ghost='linear' counts them."
        ]

    def disagreement(self, n_variables: int) -> np.ndarray:
        found = np.zeros(n_variables)
        found[[variable.number for variable in self.variables]] = [v.disagreement for v in self.variables]
        return found

    def matches(self, rows: Rows, keys: np.ndarray, for_test: bool) -> Iterator[Match]:
        """No row meets a fit that has seen it. A row that is in no match of a variable keeps its value."""
        halves = self.sample.membership.halves(keys, rows.cluster)
        for half in (0, 1):
            if not len(chosen := np.flatnonzero(halves == half)):
                continue
            x = rows.x.take(chosen, axis=1)
            terms, typos = self.predictors.terms_and_typos(x)
            linear = self.lines[1 - half](terms)
            codes, bins = level_codes(x, self.pooled), self.predictors.binned(x)
            for variable in self.variables:
                matcher = variable.matchers[half]
                scores = all_scores(matcher.means, matcher.spread, linear[variable.span], codes, bins)
                cells = matcher.cells
                if for_test and matcher.for_test:
                    cells, lines = matcher.for_test, linear[variable.span][len(matcher.means) :]
                    scores = np.vstack([scores, all_scores(matcher.outcomes, None, lines, codes, bins)])
                kept = ~misled(variable.numbers, variable.block, x, typos, scores)
                scores = scores.compress(kept, axis=1)
                yield Match(variable, cells, chosen[kept], cells.find(scores), scores)
