"""Solves the linear, ridge and additive ghosts on the driver, from the moments of their terms.

Each ghost is a regression on the terms of the other variables. A pooled category, one whose rare levels share
an indicator, can also give a ghost an intercept for every level (fixed effects), if that cross-validates
better.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ghostspark import limits
from ghostspark.replacement.design import Design, Gram, TermSums
from ghostspark.replacement.factors import Factor, factor_columns
from ghostspark.replacement.ghosts import LevelOffsets, LinearGhosts, Target, find_targets
from ghostspark.replacement.nesting import Nesting, find_nestings
from ghostspark.stats.moments import Moments
from ghostspark.stats.regression import Fit, Regressions
from ghostspark.system import threads
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

# A ghost with more degrees of freedom than this share of its rows follows its own variable's noise.
_MAX_DF_SHARE = 0.25
# The user did not ask for intercepts by level, so the overfitting warning comes sooner with them.
_MAX_DF_SHARE_BY_LEVEL = 0.1
# A level with one row fits that row exactly. So intercepts by level must leave this many degrees of freedom.
_MIN_WITHIN_LEVEL_ROWS = 30
# For the same reason, levels with several rows must hold this share of the variation between levels.
_MIN_REPLICATED_SHARE = 0.1
# A second pooled category earns a warning if, alone, it gains this share of the error that the chosen one
# leaves. A lower value would warn of smaller biases.
_MIN_OTHER_CATEGORY_GAIN = 0.3
# With fewer sampled rows than this for each term, a ghost would follow the noise of its own set.
_MIN_ROWS_PER_TERM = 20
# A mean of this many standard deviations costs a ghost one digit. Below it, centring is not worth its time.
_MAX_UNCENTRED_MEAN = 10


@dataclass(frozen=True)
class LinearSolver:
    """Fits regression ghosts for any variables or sets, from one table's sufficient statistics."""

    table: SurveyedTable
    design: Design
    gram: Gram
    kind: str
    """One of "linear", "ridge" and "additive"."""
    warnings: list[str]
    """The warnings from measuring `gram`."""

    @property
    def moments(self) -> Moments:
        assert self.gram.total is not None
        return self.gram.total.moments

    @cached_property
    def linear(self) -> Regressions:
        """The regressions with no splines or penalty, which give partial correlations and collinear sets."""
        return Regressions(self.moments, self.design.n_linear)

    @property
    def saturated(self) -> bool:
        """Whether there are so few rows that any column is a linear function of the others."""
        return self.linear.rank >= self.moments.rows - 1

    @cached_property
    def nestings(self) -> list[Nesting]:
        return find_nestings(self.gram.pairs, self.table.layout)

    @cached_property
    def for_variables(self) -> tuple[LinearGhosts, list[str]]:
        """The variables' ghosts, and the columns whose ghosts overfit."""
        return self._fit(self.table.layout.blocks, self.design)

    def for_sets(self, blocks: list[np.ndarray]) -> LinearGhosts:
        """Fit the ghosts of sets of inputs that were chosen after the moments were measured.

        The moments lack the indicators of a new set's combinations of levels, so those are fitted on the
        sample.
        """
        table = self.table
        joint = [columns for block in blocks if len(columns := factor_columns(block, table.layout)) > 1]
        if all(columns in self.design.states for columns in joint):
            return self._fit(blocks, self.design)[0]
        size = limits.small_sample_rows(n_inputs := len(table.layout.columns))
        if size < min(_MIN_ROWS_PER_TERM * self.design.width, table.survey.rows):
            size = limits.sample_rows(n_inputs)
        rows = table.sample(size).weighted(size)
        design = replace(
            self.design, joint=[Factor.sampled(columns, table.layout, rows) for columns in joint]
        )
        return self._fit(blocks, design, rows)[0]

    def without(self, blocks: list[np.ndarray], inputs: np.ndarray) -> LinearGhosts:
        """Fit the ghosts of `blocks` with `inputs` left out of the predictors."""
        return self._fit(blocks, self.design, without=inputs)[0]

    def _complete_case_sums(
        self, columns: tuple[int, ...], design: Design, sample: Rows | None
    ) -> TermSums | None:
        """Return the statistics of the rows in which all of `columns` are present.

        They come from `sample` if it is given, else from the whole table if it was measured for these
        columns, else from the table's own sample.
        """
        gram = self.gram
        if sample is None and (not columns or columns in gram.where_missing):
            missing = gram.where_missing.get(columns)
            return gram.total.without(missing) if gram.total and missing else gram.total
        sample = self.table.sample().weighted() if sample is None else sample
        return design.gram_in_batches(sample.take(~np.isnan(sample.x[list(columns)]).any(axis=0))).total

    def _n_observations(self, moments: Moments) -> float:
        """Return how many observations the weight in `moments` stands for, for cross-validation."""
        return moments.weight * self.table.survey.size(self.table.layout.roles) / self.table.survey.weight

    def _regressions(self, moments: Moments, design: Design) -> Regressions:
        """Factorise `moments` with this kind's penalty, or with a ridge if the rows are too few."""
        size = self._n_observations(moments)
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

    def _fit(
        self,
        blocks: list[np.ndarray],
        design: Design,
        sample: Rows | None = None,
        without: Iterable[int] = (),
    ) -> tuple[LinearGhosts, list[str]]:
        """Return the ghosts of `blocks`, and the names of the columns whose ghosts overfit.

        A group's combinations of levels are fitted on `sample`, if it is given.
        """
        targets = find_targets(blocks, design, self.table.layout, without)
        # Targets that are fitted on the same rows share one factorisation.
        by_rows = defaultdict(list)
        for position, target in enumerate(targets):
            by_rows[target.required_inputs, sample is not None and len(target.columns) > 1].append(position)
        n_terms, mean = sum(len(target.terms) for target in targets), self.moments.mean[: design.n_predictors]
        spread = np.sqrt(np.diag(self.moments.comoment)[: len(mean)] / self.moments.weight)
        centre = mean if (np.abs(mean) > _MAX_UNCENTRED_MEAN * spread).any() else None
        coefficients = np.zeros((n_terms, design.n_predictors))
        intercept, unexplained = np.zeros((2, n_terms))
        overfitted, offsets = [], {}
        for (required_inputs, is_sampled), positions in by_rows.items():
            if (
                sums := self._complete_case_sums(required_inputs, design, sample if is_sampled else None)
            ) is None:
                continue
            moments, members = sums.moments, [targets[position] for position in positions]
            for position, target, (fit, by_level) in zip(
                positions, members, self._best_fits(members, sums, design)
            ):
                coefficients[target.span], unexplained[target.span] = fit.coefficients, fit.unexplained
                shift = fit.coefficients @ (
                    (0 if centre is None else centre) - moments.mean[: design.n_predictors]
                )
                intercept[target.span] = moments.mean[target.terms] + shift
                if by_level:
                    offsets[position] = by_level
                max_df = (_MAX_DF_SHARE_BY_LEVEL if by_level else _MAX_DF_SHARE) * moments.rows
                if fit.degrees_of_freedom > max_df and (not by_level or fit.unexplained.any()):
                    overfitted += [self.table.layout.columns[j].name for j in target.columns]
        ghosts = LinearGhosts(design, targets, unexplained, centre, coefficients, intercept, offsets)
        if self.kind == "ridge" and not self.saturated:
            self._keep_collinear_exact(ghosts)
        return ghosts, list(dict.fromkeys(overfitted))

    def _best_fits(
        self, targets: list[Target], sums: TermSums, design: Design
    ) -> list[tuple[Fit, LevelOffsets | None]]:
        """Fit each target, with intercepts for one pooled category's levels if that lowers the error."""
        size, problems = self._n_observations(sums.moments), [(t.terms, t.excluded) for t in targets]
        best: list[tuple[Fit, LevelOffsets | None]]
        best = [(fit, None) for fit in self._regressions(sums.moments, design).fit(problems)]

        def gcv_error(fit: Fit) -> float:
            """Return the generalised cross-validation error, up to a constant factor."""
            residual_df = size - 1 - fit.degrees_of_freedom
            return fit.unexplained.sum() / residual_df**2 if residual_df > 0 else np.inf

        plain_errors, gains = [gcv_error(fit) for fit, _ in best], [dict[int, float]() for _ in best]
        fits_within = partial(self._fits_within, targets, sums, design)
        for category, fits in zip(sums.by_level, threads.ordered_map(fits_within, sums.by_level)):
            for k, fit in fits.items():
                gains[k][category] = plain_errors[k] - gcv_error(fit)
                if gcv_error(fit) < gcv_error(best[k][0]):
                    deviations = sums.by_level[category].deviations()
                    explained = fit.coefficients @ deviations[:, : design.n_predictors].T
                    best[k] = fit, LevelOffsets(category, deviations[:, targets[k].terms].T - explained)
        for k, (fit, chosen) in enumerate(best):
            if chosen and (remaining_error := gcv_error(fit)):
                other_categories = [
                    j
                    for j, gain in gains[k].items()
                    if j != chosen.category and gain > _MIN_OTHER_CATEGORY_GAIN * remaining_error
                ]
                best[k] = fit, replace(chosen, other_categories=tuple(other_categories))
        return best

    def _fits_within(
        self, targets: list[Target], sums: TermSums, design: Design, category: int
    ) -> dict[int, Fit]:
        """Fit with an intercept for each level of `category`, by position among the targets that allow it."""
        by_level = sums.by_level[category]
        replicated = by_level.replicated_share()
        allowed = {
            k: target
            for k, target in enumerate(targets)
            if category not in design.input_of_term[target.excluded]
            and (replicated[target.terms] >= _MIN_REPLICATED_SHARE).all()
        }
        if not allowed or (within := by_level.within(sums.moments)).rows < _MIN_WITHIN_LEVEL_ROWS:
            return {}
        total, n_intercepts = np.diag(sums.moments.comoment), sums.moments.rows - within.rows
        within_share = np.diag(within.comoment) / np.where(total > 0, total, 1)
        fits = self._regressions(within, design).fit([(t.terms, t.excluded) for t in allowed.values()])
        return {
            k: Fit(
                fit.coefficients,
                fit.unexplained * within_share[t.terms],
                fit.degrees_of_freedom + n_intercepts,
            )
            for (k, t), fit in zip(allowed.items(), fits)
        }

    def _keep_collinear_exact(self, ghosts: LinearGhosts) -> None:
        """Mark as exact the ghosts of collinear columns, in which a ridge would leave a small residual."""
        targets = [t for t in ghosts.targets if (t.terms < self.design.n_linear).all()]
        for target, fit in zip(targets, self.linear.fit([(t.terms, t.excluded) for t in targets])):
            ghosts.unexplained[target.span] *= fit.unexplained > 0
