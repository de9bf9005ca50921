"""The part of fitting donor ghosts that is done for each variable, in a task or in a thread on the driver.

On each cross-fitting fold it fits the scores: the predictions of the variable's responses, which are the few
numbers that encode it. It then groups the other fold's donors into cells with similar scores. It uses no
BLAS, whose sums vary by machine.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from ghostspark.replacement.auto.cells import DonorCandidates, make_cells
from ghostspark.replacement.auto.ghosts import Matcher, VariableFit, all_scores
from ghostspark.replacement.auto.predictors import Typos
from ghostspark.replacement.auto.responses import Responses
from ghostspark.replacement.auto.sample import DonorSample
from ghostspark.replacement.auto.scores import (
    MEAN_TREES,
    OUTCOME_TREES,
    SPREAD_TREES,
    ScoreModel,
    TrainValidationRows,
    fit_score,
    level_codes,
)
from ghostspark.replacement.auto.typos import NumericInput, misled_rows
from ghostspark.replacement.binning import BinnedRows, BinnedSample, rough_ranks
from ghostspark.system import threads
from ghostspark.table.rarity import predictor_weight_factors

# More variables than this share tasks, which trades parallelism against the overhead of each task.
_MAX_TASKS = 64
# A set with more responses has their fits spread over tasks, or it alone would set the time.
_MAX_RESPONSES_PER_TASK = 16
# Smaller cells would match rows more closely, but the mean of their donors would be noisier.
_MIN_DONORS_PER_CELL = 16.0
# The conditional test draws a single donor and takes no mean, so its cells can be much smaller.
_MIN_DONORS_PER_TEST_CELL = 3.0
# A number with more values than this is near enough to continuous for a donor's value to be shifted.
_MAX_DISCRETE_VALUES = 16


@dataclass(frozen=True)
class FitProblem:
    """What is to be predicted for one variable, in the rows of the sample."""

    number: int
    """The variable's number."""
    block: np.ndarray
    responses: Responses
    scaled: np.ndarray
    """The standardised responses, (response, row): minus `centre`, and divided by `scale`."""
    centre: np.ndarray
    scale: np.ndarray
    outcomes: np.ndarray
    """For the conditional test, the encoded target. It too is predicted from the other variables."""
    excluded: np.ndarray
    """The terms of the design that may not predict it."""
    span: slice
    """The position of its responses and outcomes among those of all variables."""

    @classmethod
    def of(
        cls,
        number: int,
        block: np.ndarray,
        responses: Responses,
        outcomes: np.ndarray,
        excluded: np.ndarray,
        weight: np.ndarray,
    ) -> FitProblem:
        """Standardise the responses by `weight`. Its span starts at 0."""
        is_missing = np.isnan(responses.values)
        values, known = np.where(is_missing, 0, responses.values), weight * ~is_missing
        known /= np.maximum(known.sum(axis=1, keepdims=True), 1e-300)
        centre = (known * values).sum(axis=1, keepdims=True)
        scale = np.sqrt((known * (values - centre) ** 2).sum(axis=1))
        scale = np.where(scale > 0, scale, 1.0)
        scaled = (responses.values - centre) / scale[:, None]
        return cls(
            number,
            block,
            responses,
            scaled,
            centre[:, 0],
            scale,
            outcomes,
            excluded,
            slice(0, len(values) + len(outcomes)),
        )


@dataclass(frozen=True)
class VariableFitter:
    """All that the tasks need. Calling it with a task's number fits that task's share of the variables."""

    sample: DonorSample
    problems: list[FitProblem]
    linear: list[np.ndarray]
    """For each fold, the predictions of the ridges that were fitted on it, (response, row)."""
    binned: BinnedSample
    distinct_values: dict[int, np.ndarray]
    """Those of each number among the variables' inputs."""
    inputs: np.ndarray
    """The inputs that may predict."""
    pooled: dict[int, int]
    """For each category with so many levels that the rare ones share an indicator, its number of codes."""
    is_outlier: np.ndarray
    for_test: bool
    """Whether to build the finer cells of the conditional test too."""
    typos: Typos
    in_threads: bool
    """Whether a variable's two folds are fitted side by side."""
    fitted_means: dict[tuple[int, int, int], ScoreModel] = field(default_factory=dict)
    """What `fit_wide_sets` gave, by variable, fold and response."""

    @property
    def n_tasks(self) -> int:
        return min(len(self.problems), _MAX_TASKS)

    def __call__(self, task: int) -> list[VariableFit]:
        return [self._fit_variable(problem) for problem in self.problems[task :: self.n_tasks]]

    @property
    def n_tasks_for_wide_sets(self) -> int:
        return min(-(-len(self._wide_responses) // _MAX_RESPONSES_PER_TASK), _MAX_TASKS)

    def fit_wide_sets(self, task: int) -> dict[tuple[int, int, int], ScoreModel]:
        """Fit one task's share of the means of the variables that have too many responses for one task."""
        share = self._wide_responses[task :: self.n_tasks_for_wide_sets]
        fitted = {}
        for (place, fold), same_rows in groupby(share, key=lambda entry: entry[:2]):
            problem = self.problems[place]
            split = self._split(problem, fold, self._codes(problem))
            for *_, response in same_rows:
                fitted[problem.number, fold, response] = self._fit_mean(problem, fold, response, split)
        return fitted

    @property
    def _wide_responses(self) -> list[tuple[int, int, int]]:
        """The position in `problems`, the fold and the response of each fit that `fit_wide_sets` makes."""
        counts = {place: len(problem.scaled) for place, problem in enumerate(self.problems)}
        wide = (place for place, count in counts.items() if count > _MAX_RESPONSES_PER_TASK)
        return [(place, fold, k) for place in wide for fold in (0, 1) for k in range(counts[place])]

    def _codes(self, problem: FitProblem) -> dict[int, np.ndarray]:
        """Return the sample's levels in the categories with very many, which may predict this variable."""
        return level_codes(self.sample.x, [j for j in self.pooled if j not in problem.block])

    def _fit_variable(self, problem: FitProblem) -> VariableFit:
        """Fit one variable's scores and cells on both folds, and measure the out-of-fold error."""
        sample, responses = self.sample, problem.responses
        codes = self._codes(problem)
        linear = [of_fold[problem.span] for of_fold in self.linear]
        map_folds: Callable[..., Iterator[Any]] = threads.ordered_map if self.in_threads else map
        fits: list[tuple[list[ScoreModel], ScoreModel | None]]
        fits = list(map_folds(lambda fold: self._fit_scores(problem, fold, codes), (0, 1)))
        by_fit = [all_scores(*fit, linear[fold], codes, self.binned.bins) for fold, fit in enumerate(fits)]
        first, second = (scores[: len(problem.scaled)] for scores in by_fit)
        out_of_fold = np.where(sample.weight[0] > 0, second, first)
        weight = sample.weight.sum(axis=0) * ~self.is_outlier
        mean_squared_error, fold_difference = np.zeros((2, len(first)))
        for k, values in enumerate(problem.scaled):
            known = weight * ~np.isnan(values)
            total = max(known.sum(), 1e-300)
            mean_squared_error[k] = (known * np.fmax((values - out_of_fold[k]) ** 2, 0)).sum() / total
            fold_difference[k] = (known * (first[k] - second[k]) ** 2).sum() / total
        numbers = []
        for k, j in enumerate(responses.numbers):
            values = self.distinct_values[j]
            distinct_values = values if len(values) > _MAX_DISCRETE_VALUES else None
            numbers.append(
                NumericInput(
                    j, problem.centre[k], problem.scale[k], np.sqrt(mean_squared_error[k]), distinct_values
                )
            )

        confirmed_typos = [
            (row, number.input, float(number.centre + number.unit * score[row]))
            for number, score in zip(numbers, out_of_fold)
            for row in self.typos.rows[number.is_confirmed_typo(self.typos, score[self.typos.rows])].tolist()
        ]

        def matcher_for(fold: int) -> Matcher:
            candidates = self._candidates(problem, numbers, fold, by_fit[1 - fold])
            matcher = Matcher(*fits[1 - fold], make_cells(candidates, _MIN_DONORS_PER_CELL))
            return (
                self._with_test_cells(matcher, candidates, problem, 1 - fold, codes)
                if self.for_test
                else matcher
            )

        matchers = list(map_folds(matcher_for, (0, 1)))
        frequencies = np.bincount(responses.value_id, sample.weight.sum(axis=0)) / sample.weight.sum()
        impurity = np.mean([matcher.cells.impurity for matcher in matchers]) / max(
            1 - (frequencies**2).sum(), 1e-12
        )
        return VariableFit(
            problem.number,
            problem.block,
            problem.span,
            matchers,
            numbers,
            r_squared=float(
                1
                - (
                    mean_squared_error[: len(numbers) or 1].mean()
                    if numbers or responses.is_ordered
                    else impurity
                )
            ),
            fold_disagreement=float((fold_difference / np.maximum(mean_squared_error, 1e-12)).max(initial=0)),
            confirmed_typos=confirmed_typos,
        )

    def _split(self, problem: FitProblem, fold: int, codes: dict[int, np.ndarray]) -> TrainValidationRows:
        """Return the rows for a fit on `fold`, which is validated on the other."""
        train, other = self.sample.rows_in(fold), self.sample.rows_in(1 - fold)
        rows = np.concatenate([train, other])
        weight = np.concatenate([self.sample.weight[fold, train], self.sample.weight[1 - fold, other]])
        weight *= predictor_weight_factors(problem.block, self.sample.oversampled, len(self.is_outlier))[rows]
        weight *= self.sample.copies[rows].sum() / weight.sum()
        binned = BinnedRows(self.binned, rows, weight, len(train))
        pooled = {j: (levels[rows], self.pooled[j]) for j, levels in codes.items()}
        return TrainValidationRows(binned, np.setdiff1d(self.inputs, problem.block), pooled)

    def _with_test_cells(
        self,
        matcher: Matcher,
        candidates: DonorCandidates,
        problem: FitProblem,
        fitted_on: int,
        codes: dict[int, np.ndarray],
    ) -> Matcher:
        """Add the conditional test's cells, which are finer and also match on the predicted target.

        A draw misleads the test only if the variable and the target still vary together within a cell. So the
        test is valid if either of their predictions is right. No value is shifted: that could make a row
        unlike any real one, on which the model does worse for that reason alone.
        """
        split = self._split(problem, fitted_on, codes)
        rows = split.rows.positions
        linear = self.linear[fitted_on][problem.span][len(problem.scaled) :].astype(float)
        outcomes = [
            fit_score(split, *pair, OUTCOME_TREES) for pair in zip(problem.outcomes[:, rows], linear[:, rows])
        ]
        scores = all_scores(outcomes, None, linear, codes, self.binned.bins)[:, candidates.rows]
        extended = replace(
            candidates,
            shiftable=candidates.shiftable[:0],
            cluster=None,
            scores=np.vstack([candidates.scores, scores]),
            responses=np.vstack([candidates.responses, problem.outcomes[:, candidates.rows]]),
        )
        return replace(matcher, outcomes=outcomes, test_cells=make_cells(extended, _MIN_DONORS_PER_TEST_CELL))

    def _fit_scores(
        self, problem: FitProblem, fold: int, codes: dict[int, np.ndarray]
    ) -> tuple[list[ScoreModel], ScoreModel | None]:
        """Fit, on the rows of `fold`, the mean of each response, and the spread of a single number."""
        split = self._split(problem, fold, codes)
        means = [
            self.fitted_means.get((problem.number, fold, k)) or self._fit_mean(problem, fold, k, split)
            for k in range(len(problem.scaled))
        ]
        if not problem.responses.is_ordered or means[0].leaves_only_noise:
            return means, None
        values, linear = self._response(problem, fold, 0, split.rows.positions)
        codes = {j: levels for j, (levels, _) in split.codes.items()}
        (score,) = all_scores(means[:1], None, linear[None], codes, split.rows)
        sizes = np.concatenate(
            [_absolute_residual_ranks(part) for part in np.split(values - score, [split.rows.n_train])]
        )
        return means, fit_score(split, sizes, score, SPREAD_TREES, slope=0.0)

    def _fit_mean(
        self, problem: FitProblem, fold: int, response: int, split: TrainValidationRows
    ) -> ScoreModel:
        return fit_score(split, *self._response(problem, fold, response, split.rows.positions), MEAN_TREES)

    def _response(
        self, problem: FitProblem, fold: int, response: int, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a response in these rows, NaN in the outliers, and its prediction by the ridge of `fold`."""
        values = np.where(self.is_outlier, np.nan, problem.scaled[response]).take(rows)
        return values, self.linear[fold][problem.span.start + response].take(rows).astype(float)

    def _candidates(
        self, problem: FitProblem, numbers: list[NumericInput], fold: int, scores: np.ndarray
    ) -> DonorCandidates:
        """Return the donors of `fold` with their `scores`, except those whose scores a typo has spoiled."""
        sample, rows = self.sample, self.sample.rows_in(fold)
        is_misled = np.isin(rows, misled_rows(numbers, problem.block, self.typos, scores))
        rows = rows if is_misled.all() else rows[~is_misled]
        values, scores = problem.scaled.take(rows, axis=1), scores.take(rows, axis=1)
        if len(scores) > len(values):  # The last score is that of the spread.
            values = np.vstack([values, _absolute_residual_ranks(values[0] - scores[0])])
        return DonorCandidates(
            rows=rows,
            values=np.array([sample.x[j].take(rows) for j in problem.block]),
            scores=scores,
            responses=values,
            weight=sample.weight[fold, rows],
            copies=sample.copies[rows],
            cluster=None if sample.cluster is None else sample.cluster[rows],
            value_id=problem.responses.value_id[rows],
            shiftable=np.flatnonzero([number.distinct_values is not None for number in numbers]),
            is_ordered=problem.responses.is_ordered,
        )


def _absolute_residual_ranks(residuals: np.ndarray) -> np.ndarray:
    """Return the centred ranks of the absolute residuals.

    Rows with the same mean may differ in spread, so this is predicted too. Ranks have no outliers.
    """
    ranks, known = np.full(len(residuals), np.nan), ~np.isnan(residuals)
    ranks[known] = rough_ranks(np.abs(residuals[known]))
    return ranks
