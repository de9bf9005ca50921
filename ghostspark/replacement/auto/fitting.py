"""Fits donor ghosts on a sample of the table.

The driver encodes each variable as a few numeric responses, and fits their ridge regressions on each
cross-fitting fold. The rest of each variable's fit, in `work.py`, runs in parallel in tasks or threads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.auto.predictors import N_BINS, Predictors, Typos
from ghostspark.replacement.auto.responses import outcomes_of, responses_of, responses_of_text
from ghostspark.replacement.auto.ridges import Ridge, RidgeFitter
from ghostspark.replacement.auto.sample import ContentKeys, DonorSample, draw_donors
from ghostspark.replacement.auto.work import FitProblem, VariableFitter
from ghostspark.replacement.binning import BinnedSample
from ghostspark.replacement.design import Design
from ghostspark.replacement.ordering import Distinct
from ghostspark.replacement.pools import Pools, collect_pools, text_scores
from ghostspark.stats.merging import T
from ghostspark.system import threads
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable


@dataclass(frozen=True)
class Donors:
    """A sample of donors, prepared so that the ghosts of any variables can be fitted on it."""

    table: SurveyedTable
    sample: DonorSample
    predictors: Predictors
    terms: np.ndarray
    binned: BinnedSample
    typos: Typos
    """These three are the sample, preprocessed by `predictors`."""
    distinct: dict[int, Distinct]
    """The values of each input that is not a category."""
    ridge_fitters: list[RidgeFitter]
    """One for each fold."""
    is_outlier: np.ndarray
    """Whether each sampled row is left out of the fits."""
    pools: Pools
    """The donors' texts and times, which `sample.x` holds only numeric codes for."""
    text_scores: dict[int, np.ndarray]
    """For each free-text input, the model's standardised prediction with each donor's text."""
    spares_typos: bool = True
    """Whether the fitted ghosts leave a value as it is where a typo would mislead them."""

    @classmethod
    def draw(
        cls,
        table: SurveyedTable,
        design: Design,
        predict: Callable[[Rows], np.ndarray],
        keys_of: ContentKeys,
        size: int | None,
    ) -> Donors:
        """Sample and preprocess the donors. `predict` calls the model, and `size` is as in `draw_donors`."""
        sample = draw_donors(table, design.n_linear + 2 * len(table.layout.columns), keys_of, size)
        numbers = [j for j, column in enumerate(table.layout.columns) if column.levels is None]
        distinct = dict(zip(numbers, list(threads.ordered_map(Distinct.of, (sample.x[j] for j in numbers)))))
        predictors, is_outlier = Predictors.fit(
            design, table.layout, sample.x, distinct, sample.weight.sum(axis=0)
        )
        pools = collect_pools(table, sample.x)
        of_texts = text_scores(table, pools, sample.x, predict)
        values, bins = predictors.read(sample.x), np.zeros(sample.x.shape, np.uint8)
        for j in predictors.bins:
            bins[j] = values.bins[j]
        binned = BinnedSample(bins, np.array([c.levels is not None for c in table.layout.columns]), N_BINS)
        ridges = [
            RidgeFitter(values.terms, in_fold * ~is_outlier, sample.copies) for in_fold in sample.weight
        ]
        return cls(
            table,
            sample,
            predictors,
            values.terms,
            binned,
            values.typos,
            distinct,
            ridges,
            is_outlier,
            pools,
            of_texts,
        )

    def fit(
        self,
        blocks: dict[int, np.ndarray],
        without: Iterable[int] = (),
        for_test: bool = False,
        on_engine: bool = False,
    ) -> DonorGhosts:
        """Fit the ghosts of some variables. `blocks` maps each variable's number to its inputs.

        The inputs in `without` predict nothing. `for_test` also prepares the draws of the conditional test.
        `on_engine` runs the fits as tasks of the table's engine, rather than in the driver's threads.
        """
        sample, layout, design = self.sample, self.table.layout, self.predictors.design
        problems = self._problems(blocks, without := list(without), for_test)
        responses = [values for problem in problems for values in (*problem.scaled, *problem.outcomes)]
        excluded = [p.excluded for p in problems for _ in range(p.span.start, p.span.stop)]

        def fit_ridge(fitter: RidgeFitter) -> tuple[Ridge, np.ndarray]:
            return (ridge := fitter.fit(responses, excluded)), ridge(self.terms)

        ridges, linear = map(list, zip(*threads.ordered_map(fit_ridge, self.ridge_fitters)))
        pooled = {
            f.columns[0]: len(f.bucket) + 1
            for f in design.factors
            if len(f.rare) and f.columns[0] not in without
        }
        work = VariableFitter(
            sample,
            problems,
            linear=linear,
            binned=self.binned,
            distinct_values={j: self.distinct[j].values for p in problems for j in p.responses.numbers},
            inputs=np.array([j for j in layout.predictors if j not in without], int),
            pooled=pooled,
            is_outlier=self.is_outlier,
            for_test=for_test,
            typos=self.typos,
            in_threads=not on_engine and len(problems) == 1,
        )
        if count := work.n_tasks_for_wide_sets:
            means = self._each(work.fit_wide_sets, count, on_engine)
            work = replace(work, fitted_means={key: mean for part in means for key, mean in part.items()})
        # What is left for a few wide sets is not worth shipping the sample again.
        parts = self._each(work, work.n_tasks, on_engine and len(problems) > count)
        variables = sorted((fit for part in parts for fit in part), key=lambda fit: fit.number)
        return DonorGhosts(sample, self.predictors, ridges, list(pooled), variables, self.spares_typos)

    def _problems(
        self, blocks: dict[int, np.ndarray], without: list[int], for_test: bool
    ) -> list[FitProblem]:
        """Encode each variable that the model reads as the responses that are to be predicted."""
        sample, layout, design = self.sample, self.table.layout, self.predictors.design
        weight = sample.weight.sum(axis=0) * ~self.is_outlier
        outcomes = outcomes_of(sample.y, layout.roles.target_is_label) if for_test else sample.y[:0]

        def problem_of(v: int) -> FitProblem:
            block = blocks[v]
            is_excluded = np.isin(design.input_of_term, [*block, *without])
            if len(block) == 1 and (scores := self.text_scores.get(block[0])) is not None:
                responses = responses_of_text(scores, sample.x[block[0]])
            else:
                positive = weight + 1e-9 * weight.max()
                responses = responses_of(block, sample.x, self.distinct, self.terms, ~is_excluded, positive)
            return FitProblem.of(v, block, responses, outcomes, np.flatnonzero(is_excluded), weight)

        read = (v for v, block in blocks.items() if not layout.roles.unread.issuperset(layout.names[block]))
        problems, start = [], 0
        for problem in threads.ordered_map(problem_of, read):
            problems.append(replace(problem, span=slice(start, start := start + problem.span.stop)))
        return problems

    def _each(self, function: Callable[[int], T], count: int, on_engine: bool) -> list[T]:
        if on_engine:
            return self.table.source.each("Fitting the ghosts", function, count)
        return list(threads.ordered_map(function, range(count)))
