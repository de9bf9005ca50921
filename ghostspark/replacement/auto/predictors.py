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


@dataclass(frozen=True)
class Predictors:
    design: Design
    low: np.ndarray
    high: np.ndarray
    """Of each number, over the rows that are not wild."""
    bins: dict[int, Bins]
    """By input."""

    @classmethod
    def of(
        cls, design: Design, layout: Layout, x: np.ndarray, weight: np.ndarray
    ) -> tuple[Predictors, np.ndarray]:
        """Also says which rows are wild."""
        present = [values[~np.isnan(values)] for values in x[design.numbers]]
        fill = np.array([np.median(values) if len(values) else 0.0 for values in present])
        design = replace(design, fill=fill, joint=[], slots={})
        terms = design.matrix(x)
        wild = _wild_rows(terms, design, weight)
        numbers = terms[: len(design.numbers), ~wild]
        bins = {}
        for j in np.concatenate(layout.blocks).tolist():
            levels = layout.columns[j].levels
            bins[j] = (
                Bins.of_number(x[j], N_BINS)
                if levels is None
                else Bins.of_category(x[j], len(levels), N_BINS)
            )
        return cls(design, numbers.min(axis=1), numbers.max(axis=1), bins), wild

    def terms(self, x: np.ndarray) -> np.ndarray:
        terms, count = np.array(self.design.matrix(x), float), len(self.low)
        np.clip(terms[:count], self.low[:, None], self.high[:, None], out=terms[:count])
        return terms

    def beyond(self, x: np.ndarray) -> np.ndarray:
        """Marks the numbers outside the range of the rows that are not wild."""
        numbers, found = self.design.numbers, np.zeros(x.shape, bool)
        found[numbers] = (x[numbers] < self.low[:, None]) | (x[numbers] > self.high[:, None])
        return found

    def binned(self, x: np.ndarray) -> np.ndarray:
        binned = np.zeros(x.shape, np.uint8)
        for j, bins in self.bins.items():
            binned[j] = bins(x[j])
        return binned


def _wild_rows(terms: np.ndarray, design: Design, weight: np.ndarray) -> np.ndarray:
    """Found in rounds, since the wildest row hides the next."""
    wild = np.zeros(terms.shape[1], bool)
    # In a column that is mostly one value, the others are what it has to say.
    numbers = terms[: len(design.numbers)]
    spread_out = np.flatnonzero([np.ptp(np.percentile(values, [25, 75])) > 0 for values in numbers])
    room = max(int(_MOST_WILD * len(wild)), 2)
    problems = [(np.array([t]), np.flatnonzero(design.owner == design.numbers[t])) for t in spread_out]
    for _ in range(_ROUNDS if problems and len(wild) > 2 * len(terms) else 0):
        moments = Moments.of(terms[:, ~wild], weight[~wild])
        assert moments is not None
        fits = Regressions(moments, len(terms)).fit(problems)
        centred = terms - moments.mean[:, None]
        residuals = centred[spread_out] - np.vstack([fit.coefficients for fit in fits]) @ centred
        left = np.maximum(np.concatenate([fit.unexplained for fit in fits]), 1e-12)
        variance = np.maximum(left * np.diag(moments.comoment)[spread_out] / moments.weight, 1e-300)
        size = np.where(wild, 0, (residuals**2 / variance[:, None]).max(axis=0))
        worst = np.argsort(-size, kind="stable")[: room - wild.sum()]
        if not len(worst := worst[size[worst] > _WILD**2]):
            break
        wild[worst] = True
    return wild
