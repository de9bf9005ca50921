"""Fits donor ghosts: the linear parts on the driver, and the rest for each variable in parallel."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ghostspark.replacement.auto.ghosts import DonorGhosts, Lines
from ghostspark.replacement.auto.predictors import Predictors
from ghostspark.replacement.auto.responses import outcomes_of, responses_of, responses_of_text
from ghostspark.replacement.auto.sample import DonorSample, Membership, draw_sample
from ghostspark.replacement.auto.work import Problem, Work
from ghostspark.replacement.design import Design
from ghostspark.replacement.pools import Pools, collect_pools, gists
from ghostspark.stats.moments import Moments
from ghostspark.stats.regression import Regressions
from ghostspark.system import threads
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

_FEWEST_ROWS = 4


@dataclass(frozen=True)
class DonorFitter:
    """What the fits for any variables of one table share."""

    table: SurveyedTable
    sample: DonorSample
    predictors: Predictors
    wild: np.ndarray
    pools: Pools
    gists: dict[int, np.ndarray]
    terms: np.ndarray
    typos: np.ndarray
    bins: np.ndarray
    """These three are of the sample."""

    @classmethod
    def of(
        cls,
        table: SurveyedTable,
        design: Design,
        predict: Callable[[Rows], np.ndarray],
        seed: int,
        with_target: bool,
        among: Rows | None = None,
    ) -> DonorFitter:
        sample = draw_sample(
            table, design.n_linear + 2 * len(table.layout.columns), Membership(seed, with_target), among
        )
        predictors, wild = Predictors.of(design, table.layout, sample.x, sample.weight.sum(axis=0))
        pools = collect_pools(table, sample.x)
        of_texts, (terms, typos) = (
            gists(table, pools, sample.x, predict),
            predictors.terms_and_typos(sample.x),
        )
        return cls(
            table, sample, predictors, wild, pools, of_texts, terms, typos, predictors.binned(sample.x)
        )

    def fit(
        self,
        blocks: list[np.ndarray],
        exact: set[int],
        for_test: bool = False,
        without: Iterable[int] = (),
        on_driver: bool = False,
    ) -> DonorGhosts:
        """The variables in `exact` are determined by the others, and so keep their own values.

        `for_test` also prepares the draws of the conditional test. The inputs in `without` predict nothing.
        """
        sample, layout, design = self.sample, self.table.layout, self.predictors.design
        terms, without = self.terms, list(without)
        weight = sample.weight.sum(axis=0) * ~self.wild
        outcomes = outcomes_of(sample.y, layout.roles.target_is_label) if for_test else sample.y[:0]
        problems, first = [], 0
        for v, block in enumerate(blocks):
            if v not in exact and not layout.roles.unread.issuperset(layout.names[block]):
                own = np.isin(design.owner, [*block, *without])
                if len(block) == 1 and (gist := self.gists.get(block[0])) is not None:
                    responses = responses_of_text(gist, sample.x[block[0]])
                else:
                    responses = responses_of(
                        block, layout, sample.x, terms, ~own, weight + 1e-9 * weight.max()
                    )
                problems.append(Problem.of(v, block, responses, outcomes, np.flatnonzero(own), first, weight))
                first = problems[-1].span.stop
        lines = [_fit_lines(terms, problems, own * ~self.wild, sample.copies) for own in sample.weight]
        pooled = {
            f.columns[0]: len(f.bucket) + 1
            for f in design.factors
            if len(f.rare) and f.columns[0] not in without
        }
        work = Work(
            sample,
            problems,
            linear=np.array([line(terms) for line in lines], np.float32),
            bins=self.bins,
            is_category=np.array([column.levels is not None for column in layout.columns]),
            inputs=np.array([j for j in layout.predictors if j not in without], int),
            pooled=pooled,
            wild=self.wild,
            for_test=for_test,
            typos=self.typos,
            in_threads=on_driver and len(problems) == 1,
        )
        if on_driver or not problems:
            parts = list(threads.ordered_map(work, range(work.n_tasks)))
        else:
            parts = self.table.source.each("Fitting the ghosts", work, work.n_tasks)
        variables = sorted((variable for part in parts for variable in part), key=lambda found: found.number)
        return DonorGhosts(sample, self.predictors, lines, list(pooled), variables, self.pools)


def _fit_lines(terms: np.ndarray, problems: list[Problem], weight: np.ndarray, copies: np.ndarray) -> Lines:
    """A ridge for every response, from one factorisation for each set of rows that has some."""
    count = problems[-1].span.stop if problems else 0
    lines = Lines(terms.mean(axis=1), np.zeros((count, len(terms))), np.zeros(count))
    by_rows = defaultdict(list)
    for problem in problems:
        for place, values in enumerate([*problem.scaled, *problem.outcomes], problem.span.start):
            by_rows[np.isnan(values).tobytes()].append((place, values, problem.excluded))
    for members in by_rows.values():
        places, values, excluded = zip(*members)
        rows = np.flatnonzero((weight > 0) & ~np.isnan(values[0]))
        if len(rows) < _FEWEST_ROWS or not len(terms):
            continue
        moments, d = (
            Moments.of(np.vstack([terms[:, rows], *(own[rows] for own in values)]), weight[rows]),
            len(terms),
        )
        assert moments is not None
        size = weight[rows].sum() ** 2 / (weight[rows] ** 2 / copies[rows]).sum()
        fits = Regressions(moments, d, np.ones(d), size).fit(
            [(np.array([d + k]), e) for k, e in enumerate(excluded)]
        )
        slopes = np.vstack([fit.coefficients for fit in fits])
        lines.coefficients[list(places)] = slopes
        lines.intercept[list(places)] = moments.mean[d:] + slopes @ (lines.centre - moments.mean[:d])
    return lines
