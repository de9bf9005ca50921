"""Prepares the inputs from which donor ghosts predict: linear terms for the ridge, and bins for the trees.

It also finds outlying rows, which are left out of the fits, and values that look like typos. `Predictors` is
fitted on the driver, on the sample of donors, and tasks apply it to each batch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ghostspark.replacement.binning import Bins
from ghostspark.replacement.design import Design
from ghostspark.replacement.ordering import Distinct
from ghostspark.replacement.outliers import RareLevels, Residuals
from ghostspark.stats.moments import Moments
from ghostspark.table.layout import Layout

# The trees hold a bin in one byte.
N_BINS = 256
# A row is left out of the fits when an outlier score is above this. Normal data never reach it.
_MIN_OUTLIER_SCORE = 8.0
# If more of the rows than this reach it, the tails are simply heavy, and only the worst are left out.
_MAX_OUTLIER_SHARE = 0.005
# The largest outlier inflates the variance and hides the next, so they are found in rounds.
_OUTLIER_ROUNDS = 4
# A value within its column's range may well be real, so it is treated as a typo only above this score.
_MIN_TYPO_SCORE = 15.0
# With heavy tails that threshold is raised, until at most this share of the rows are above it.
_MAX_TYPO_SHARE = 0.002


class BinsOnDemand(dict[int, np.ndarray]):
    """Some rows' bins by input. An input is binned when a tree first reads it, and many never are."""

    def __init__(self, x: np.ndarray, binnings: dict[int, Bins]) -> None:
        self._x, self._binnings = x, binnings

    def __missing__(self, j: int) -> np.ndarray:
        return self.setdefault(j, self._binnings[j](self._x[j]))


@dataclass(frozen=True)
class Typos:
    """The few rows that seem to hold a typo."""

    rows: np.ndarray
    """Their positions."""
    x: np.ndarray
    is_typo: np.ndarray
    """Shaped like `x`, which is (input, row): whether a value looks like a typo."""

    @classmethod
    def among(cls, x: np.ndarray, is_typo: np.ndarray) -> Typos:
        rows = np.flatnonzero(is_typo.any(axis=0))
        return cls(rows, x[:, rows], is_typo[:, rows])

    def tiled(self, times: int, n_rows: int) -> Typos:
        """Return the typos of `n_rows` rows that are repeated `times` times over."""
        rows = (self.rows + n_rows * np.arange(times)[:, None]).ravel()
        return Typos(rows, np.tile(self.x, times), np.tile(self.is_typo, times))


@dataclass(frozen=True)
class PredictorValues:
    """Some rows, in the forms that the ridge and the trees read."""

    x: np.ndarray
    terms: np.ndarray
    """(term, row), centred, with each number clipped to its usual range."""
    bins: BinsOnDemand
    typos: Typos


@dataclass(frozen=True)
class Predictors:
    """The fitted preprocessing that turns rows into `PredictorValues`."""

    design: Design
    low: np.ndarray
    high: np.ndarray
    """`low` and `high` are the range of each number, without the outliers."""
    centre: np.ndarray
    """The mean of each term."""
    bins: dict[int, Bins]
    """The binning of each predictor, by the input's position."""
    residuals: Residuals | None
    """The regressions that give outlier scores. None with too few rows, or if no number varies enough."""
    typo_score: float
    """A value whose outlier score is above this is treated as a typo."""
    explaining: frozenset[tuple[int, float]]
    """The rare levels, as (input, level), that account for outlying values. Their rows have no typos."""

    @classmethod
    def fit(
        cls, design: Design, layout: Layout, x: np.ndarray, distinct: dict[int, Distinct], weight: np.ndarray
    ) -> tuple[Predictors, np.ndarray]:
        """Returns the predictors for the sample `x`, and whether each of its rows is an outlier.

        `distinct` has the values of each input that is not a category.
        """
        ascending = {j: of_input.ascending for j, of_input in distinct.items()}
        fill = np.array([_median(ascending[j]) for j in design.numbers])
        design = replace(design, fill=fill, joint=[], slots={})
        terms = np.array(design.matrix(x), float)
        is_outlier, residuals = _find_outliers(terms, design, weight)
        explaining = set[tuple[int, float]]()
        if residuals and is_outlier.any():
            explaining = _explaining_levels(
                residuals, design, x[:, is_outlier], RareLevels(x, weight, layout)
            )
            is_outlier &= ~_has_any_level(x, explaining)
        scores = residuals.scores(terms).max(axis=0) if residuals else np.zeros(1)
        typo_score = max(_MIN_TYPO_SCORE, 1.001 * float(np.quantile(scores, 1 - _MAX_TYPO_SHARE)))
        numbers = terms[: len(design.numbers)]
        ordinary = numbers.compress(~is_outlier, axis=1)
        low, high = ordinary.min(axis=1), ordinary.max(axis=1)
        np.clip(numbers, low[:, None], high[:, None], out=numbers)
        bins = {
            j: Bins.of_ascending(ascending[j], N_BINS)
            if j in ascending
            else Bins.of_column(x[j], layout.columns[j].levels, N_BINS)
            for j in layout.predictors
        }
        predictors = cls(
            design, low, high, terms.mean(axis=1), bins, residuals, typo_score, frozenset(explaining)
        )
        return predictors, is_outlier

    def read(self, x: np.ndarray, with_typos: bool = True) -> PredictorValues:
        """Preprocess the rows `x`, which is (input, row). Without `with_typos`, none is looked for."""
        terms = np.array(self.design.matrix(x), float)
        typos = Typos.among(x, self._typos(x, terms) if with_typos else np.zeros((len(x), 0), bool))
        return PredictorValues(x, self._standardised(terms), BinsOnDemand(x, self.bins), typos)

    def of_inputs(self, inputs: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return the positions of these inputs' terms, and a function from rows to just those terms."""
        design, is_chosen = self.design, np.isin(self.design.numbers, inputs)
        factors = [factor for factor in design.factors if factor.columns[0] in inputs]
        flagged = [j for j in design.flagged if j in inputs]
        positions = np.flatnonzero(np.isin(design.input_of_term, inputs))
        part = replace(
            self,
            design=Design(design.numbers[is_chosen], design.fill[is_chosen], factors, flagged),
            low=self.low[is_chosen],
            high=self.high[is_chosen],
            centre=self.centre[positions],
            bins={},
            residuals=None,
        )
        return positions, part.terms

    def terms(self, x: np.ndarray) -> np.ndarray:
        """Return what `read` gives as the terms."""
        return self._standardised(np.array(self.design.matrix(x), float))

    def _standardised(self, terms: np.ndarray) -> np.ndarray:
        """Clip and centre a design matrix, in place."""
        numbers = terms[: len(self.low)]
        np.clip(numbers, self.low[:, None], self.high[:, None], out=numbers)
        return np.subtract(terms, self.centre[:, None], out=terms)

    def _typos(self, x: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Mark the numbers that are outside their usual range, or far from their prediction."""
        numbers, is_typo = self.design.numbers, np.zeros(x.shape, bool)
        is_typo[numbers] = (x[numbers] < self.low[:, None]) | (x[numbers] > self.high[:, None])
        if self.residuals:
            scores, inputs = self.residuals.scores(terms), self.residuals.inputs
            rows = np.flatnonzero((scores.max(axis=0) > self.typo_score) | is_typo[inputs].any(axis=0))
            # One typo raises all the scores of its row. So only the highest is blamed, and a value out of
            # range before any other. Rounding makes the choice between equal scores repeatable.
            blame = np.log1p(scores[:, rows]).round(6) + 1e3 * is_typo[np.ix_(inputs, rows)]
            is_typo[np.ix_(inputs, rows)] = blame.argmax(axis=0) == np.arange(len(inputs))[:, None]
        is_typo[:, _has_any_level(x, self.explaining)] = False
        return is_typo


def _median(ascending: np.ndarray) -> float:
    middle = (len(ascending) - 1) // 2
    return (ascending[middle] + ascending[-1 - middle]) / 2 if len(ascending) else 0.0


def _find_outliers(
    terms: np.ndarray, design: Design, weight: np.ndarray
) -> tuple[np.ndarray, Residuals | None]:
    """Returns whether each row is an outlier, and the regressions on the other rows."""
    is_outlier, residuals = np.zeros(terms.shape[1], bool), None
    # In a column that is mostly one value, the other values are its signal and not its outliers.
    numbers, median = terms[: len(design.numbers)], design.fill[:, None]
    on_one_side = np.maximum((numbers < median).sum(axis=1), (numbers > median).sum(axis=1))
    varies = on_one_side > (terms.shape[1] - 1) // 4  # The quartiles differ.
    limit = max(int(_MAX_OUTLIER_SHARE * len(is_outlier)), 2)
    for _ in range(_OUTLIER_ROUNDS if any(varies) and len(is_outlier) > 2 * len(terms) else 0):
        moments = Moments.of(terms.compress(~is_outlier, axis=1), weight[~is_outlier])
        assert moments is not None
        residuals = Residuals.fit(moments, design, design.numbers[varies])
        scores = np.where(is_outlier, 0, residuals.scores(terms).max(axis=0))
        far = np.flatnonzero(scores > _MIN_OUTLIER_SCORE)
        if not len(worst := far[np.argsort(-scores[far], kind="stable")[: limit - is_outlier.sum()]]):
            break
        is_outlier[worst] = True
    return is_outlier, residuals


def _explaining_levels(
    residuals: Residuals, design: Design, x: np.ndarray, levels: RareLevels
) -> set[tuple[int, float]]:
    """Return the rare levels that explain the highest outlier score of any of the rows `x`."""
    worst = residuals.inputs[residuals.scores(design.matrix(x)).argmax(axis=0)].tolist()
    found = (levels.explaining(row, j, residuals.of_input(j, design)) for row, j in zip(x.T, worst))
    return set(filter(None, found))


def _has_any_level(
    x: np.ndarray, levels: frozenset[tuple[int, float]] | set[tuple[int, float]]
) -> np.ndarray:
    """Return whether each row has any of these (input, level) pairs."""
    return np.any([np.zeros(x.shape[1], bool), *(x[j] == level for j, level in levels)], axis=0)
