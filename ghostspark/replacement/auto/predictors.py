"""The inputs as predictors: linear terms that no wild value bends, and bins."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ghostspark.replacement.boosting import Bins
from ghostspark.replacement.design import Design
from ghostspark.stats.moments import Moments
from ghostspark.stats.regression import Regressions
from ghostspark.table.layout import Layout

N_BINS = 256
# A row is wild when one of its numbers is this many standard deviations from its linear prediction.
_WILD, _MOST_WILD, _ROUNDS = 8.0, 0.005, 4
# A number within its range is taken for a typo at this distance, and in at most this share of the rows.
_TYPO, _MOST_TYPOS = 15.0, 0.002
_RARE_GAP = 0.025


@dataclass(frozen=True)
class Surprise:
    """How far some numbers are from their linear predictions, in standard deviations."""

    inputs: np.ndarray
    centre: np.ndarray
    weights: np.ndarray
    excuses: np.ndarray
    """The flags of rare gaps. A row that lacks a close predictor is far off with nothing wrong in it."""

    def __call__(self, terms: np.ndarray) -> np.ndarray:
        return np.abs(self.weights @ (terms - self.centre[:, None])) * ~terms[self.excuses].any(axis=0)


@dataclass(frozen=True)
class Predictors:
    design: Design
    low: np.ndarray
    high: np.ndarray
    """Of each number, over the rows that are not wild."""
    bins: dict[int, Bins]
    """By input."""
    surprise: Surprise | None
    typo: float
    """The surprise from which a number is taken for one."""

    @classmethod
    def of(
        cls, design: Design, layout: Layout, x: np.ndarray, weight: np.ndarray
    ) -> tuple[Predictors, np.ndarray]:
        """Also says which rows are wild."""
        present = [values[~np.isnan(values)] for values in x[design.numbers]]
        fill = np.array([np.median(values) if len(values) else 0.0 for values in present])
        design = replace(design, fill=fill, joint=[], slots={})
        terms = design.matrix(x)
        wild, surprise = _wild_rows(terms, design, weight)
        sizes = surprise(terms).max(axis=0) if surprise else np.zeros(1)
        typo = max(_TYPO, 1.001 * float(np.quantile(sizes, 1 - _MOST_TYPOS)))
        numbers = terms[: len(design.numbers), ~wild]
        bins = {j: Bins.of_column(x[j], layout.columns[j].levels, N_BINS) for j in layout.predictors}
        return cls(design, numbers.min(axis=1), numbers.max(axis=1), bins, surprise, typo), wild

    def terms_and_typos(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms, count = np.array(self.design.matrix(x), float), len(self.low)
        typos = self._typos(x, terms)
        np.clip(terms[:count], self.low[:, None], self.high[:, None], out=terms[:count])
        return terms, typos

    def terms_of(self, inputs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Just those of the terms that come from these inputs."""
        design, own = self.design, np.isin(self.design.numbers, inputs)
        factors = [factor for factor in design.factors if factor.columns[0] in inputs]
        part = Design(
            design.numbers[own], design.fill[own], factors, [j for j in design.flagged if j in inputs]
        )
        terms, count = np.array(part.matrix(x), float), own.sum()
        np.clip(terms[:count], self.low[own, None], self.high[own, None], out=terms[:count])
        return terms

    def _typos(self, x: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Marks the numbers outside the range of the rows that are not wild, or far from their prediction."""
        numbers, found = self.design.numbers, np.zeros(x.shape, bool)
        found[numbers] = (x[numbers] < self.low[:, None]) | (x[numbers] > self.high[:, None])
        if self.surprise:
            sizes, inputs = self.surprise(terms), self.surprise.inputs
            rows = np.flatnonzero((sizes.max(axis=0) > self.typo) | found[inputs].any(axis=0))
            # One typo makes its whole row surprising, so only the most surprising number is blamed, and one
            # out of range before any other. Rounding keeps the choice between equals the same.
            blame = np.log1p(sizes[:, rows]).round(6) + 1e3 * found[np.ix_(inputs, rows)]
            found[np.ix_(inputs, rows)] = blame.argmax(axis=0) == np.arange(len(inputs))[:, None]
        return found

    def binned(self, x: np.ndarray) -> np.ndarray:
        binned = np.zeros(x.shape, np.uint8)
        for j, bins in self.bins.items():
            binned[j] = bins(x[j])
        return binned


def _wild_rows(terms: np.ndarray, design: Design, weight: np.ndarray) -> tuple[np.ndarray, Surprise | None]:
    """Found in rounds, since the wildest row hides the next."""
    wild, surprise = np.zeros(terms.shape[1], bool), None
    # In a column that is mostly one value, the others are what it has to say.
    numbers = terms[: len(design.numbers)]
    spread_out = np.flatnonzero([np.ptp(np.percentile(values, [25, 75])) > 0 for values in numbers])
    excuses = design.n_values + np.flatnonzero(terms[design.n_values :].mean(axis=1) < _RARE_GAP)
    room = max(int(_MOST_WILD * len(wild)), 2)
    problems = [(np.array([t]), np.flatnonzero(design.owner == design.numbers[t])) for t in spread_out]
    for _ in range(_ROUNDS if problems and len(wild) > 2 * len(terms) else 0):
        moments = Moments.of(terms[:, ~wild], weight[~wild])
        assert moments is not None
        fits = Regressions(moments, len(terms)).fit(problems)
        residual = -np.vstack([fit.coefficients for fit in fits])
        residual[np.arange(len(fits)), spread_out] = 1
        left = np.maximum(np.concatenate([fit.unexplained for fit in fits]), 1e-12)
        variance = np.maximum(left * np.diag(moments.comoment)[spread_out] / moments.weight, 1e-200)
        scaled = residual / np.sqrt(variance)[:, None]
        surprise = Surprise(design.numbers[spread_out], moments.mean, scaled, excuses)
        size = np.where(wild, 0, surprise(terms).max(axis=0))
        worst = np.argsort(-size, kind="stable")[: room - wild.sum()]
        if not len(worst := worst[size[worst] > _WILD]):
            break
        wild[worst] = True
    return wild, surprise
