"""Solves the linear, ridge and additive ghosts on the driver, from the moments of their terms."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghostspark.replacement.design import Design, Gram
from ghostspark.replacement.factors import Factor, factor_columns
from ghostspark.replacement.ghosts import LinearGhosts, columns_with_gaps, find_targets
from ghostspark.stats.moments import Moments
from ghostspark.stats.regression import Regressions
from ghostspark.table.surveyed import SurveyedTable

# A ghost with more degrees of freedom than this share of its rows follows its own variable's noise.
_OVERFIT = 0.25


@dataclass(frozen=True)
class LinearSolver:
    table: SurveyedTable
    design: Design
    gram: Gram
    kind: str

    @property
    def moments(self) -> Moments:
        assert self.gram.total is not None
        return self.gram.total

    @cached_property
    def linear(self) -> Regressions:
        """Without curves or penalty: the source of partial correlations and collinear sets."""
        return Regressions(self.moments, self.design.n_linear)

    @property
    def saturated(self) -> bool:
        """Whether there are so few rows that any column is a linear function of the others."""
        return self.linear.rank >= self.moments.rows - 1

    def for_variables(self) -> tuple[LinearGhosts, list[str]]:
        return self._fit(self.table.layout.blocks, self.design, self.gram)

    def for_sets(self, blocks: list[np.ndarray]) -> LinearGhosts:
        """For sets that were found after the pass, whose joint levels only the sample can tell."""
        joint = [columns for block in blocks if len(columns := factor_columns(block, self.table.layout)) > 1]
        if all(columns in self.design.placed for columns in joint):
            return self._fit(blocks, self.design, self.gram)[0]
        sample = self.table.sample.rows
        design = replace(self.design, joint=[Factor.sampled(columns, sample) for columns in joint])
        return self._fit(blocks, design, design.gram_in_parts(sample))[0]

    def _observed(self, columns: tuple[int, ...], design: Design, gram: Gram) -> Moments | None:
        """The moments of the rows that have all of `columns`."""
        if columns and columns not in gram.with_gaps:
            sample = self.table.sample.rows
            return design.gram_in_parts(sample.take(~np.isnan(sample.x[list(columns)]).any(axis=0))).total
        missing = gram.with_gaps.get(columns)
        return gram.total.without(missing) if gram.total and missing else gram.total

    def _regressions(self, moments: Moments, design: Design) -> Regressions:
        size = moments.weight * self.table.survey.size / self.table.survey.weight
        if self.kind != "ridge":
            plain = self.linear if moments is self.moments else Regressions(moments, design.n_linear)
            if plain.rank < moments.rows - 1:
                if not design.curves:
                    return plain
                penalty = np.concatenate(
                    [np.zeros(design.n_linear), *(c.penalty for c in design.curves.values())]
                )
                return Regressions(moments, design.n_predictors, penalty, size)
        return Regressions(moments, design.n_predictors, np.ones(design.n_predictors), size)

    def _fit(self, blocks: list[np.ndarray], design: Design, gram: Gram) -> tuple[LinearGhosts, list[str]]:
        """The ghosts, and the columns whose ghosts overfit."""
        targets = find_targets(blocks, design, self.table.layout)
        gaps, by_rows = set(columns_with_gaps(targets, self.table.layout)), defaultdict(list)
        for target in targets:
            by_rows[target.columns if target.columns in gaps else ()].append(target)
        n_terms, centre = targets[-1].span.stop, self.moments.mean[: design.n_predictors]
        coefficients = np.zeros((n_terms, design.n_predictors))
        intercept, unexplained = np.zeros((2, n_terms))
        overfitted = []
        for columns, members in by_rows.items():
            if (moments := self._observed(columns, design, gram)) is None:
                continue
            fits = self._regressions(moments, design).fit([(t.terms, t.excluded) for t in members])
            for target, fit in zip(members, fits):
                coefficients[target.span], unexplained[target.span] = fit.coefficients, fit.unexplained
                shift = fit.coefficients @ (centre - moments.mean[: design.n_predictors])
                intercept[target.span] = moments.mean[target.terms] + shift
                if fit.degrees_of_freedom > _OVERFIT * moments.rows:
                    overfitted += [self.table.layout.columns[j].name for j in target.columns]
        ghosts = LinearGhosts(design, targets, unexplained, centre, coefficients, intercept)
        if self.kind == "ridge" and not self.saturated:
            self._keep_collinear_exact(ghosts)
        return ghosts, overfitted

    def _keep_collinear_exact(self, ghosts: LinearGhosts) -> None:
        """A ridge leaves a small residual even where the other columns leave none."""
        targets = [t for t in ghosts.targets if (t.terms < self.design.n_linear).all()]
        for target, fit in zip(targets, self.linear.fit([(t.terms, t.excluded) for t in targets])):
            ghosts.unexplained[target.span] *= fit.unexplained > 0
