"""Chooses the terms of the ghosts' regressions, and measures their moments (the Gram matrix).

The terms are chosen on the driver, from the survey. If the survey already has their moments, those are used.
Otherwise one more pass computes them in tasks.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.replacement.design import Design, Gram, TermSums
from ghostspark.replacement.factors import Factor, factor_columns
from ghostspark.replacement.ghosts import find_targets
from ghostspark.replacement.nesting import PAIR_BYTES, Pair, count_pairs
from ghostspark.stats.moments import Moments
from ghostspark.stats.splines import MAX_KNOTS, SplineBasis
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

# Each spline gets fewer knots if all together would pass this, to keep the factorisation within seconds.
_MAX_SPLINE_TERMS = 2_000


def plan_design(table: SurveyedTable, with_curves: bool) -> Design:
    """Choose the terms for the table's predictors, with splines if `with_curves`. Raises if too many."""
    layout, survey = table.layout, table.survey

    def factor(columns: tuple[int, ...]) -> Factor:
        return Factor.surveyed(columns, layout, survey) or Factor.sampled(
            columns, layout, table.sample().weighted()
        )

    predictors = list(layout.predictors)
    numbers = np.array([j for j in predictors if not layout.columns[j].is_discrete], int)
    weight = survey.observed_weight[numbers]
    grouped = [columns for block in layout.blocks if len(columns := factor_columns(block, layout)) > 1]
    design = Design(
        numbers=numbers,
        fill=survey.total[numbers] / np.where(weight > 0, weight, 1),
        factors=[factor((j,)) for j in predictors if layout.columns[j].is_discrete],
        flagged=[j for j in predictors if survey.missing[j]],
        joint=[factor(columns) for columns in grouped],
        missing_states=frozenset(j for j in predictors if layout.columns[j].replaces_missing),
    )
    if with_curves:
        knots = int(np.clip(2 + _MAX_SPLINE_TERMS // max(len(numbers), 1), 3, MAX_KNOTS))
        curves = {j: SplineBasis.through(table.sample().uniform.x[j], knots) for j in numbers.tolist()}
        design = replace(design, curves={j: curve for j, curve in curves.items() if curve})
    if design.width > limits.MAX_DESIGN_TERMS:
        raise GhostsparkError(
            f"The ghosts would be regressed on {design.width:,} terms (numbers, levels, missing flags "
            f"and curves); the limit is {limits.MAX_DESIGN_TERMS:,}. Analyse fewer `features`."
        )
    return design


def with_level_slots(design: Design, table: SurveyedTable) -> tuple[Design, list[str]]:
    """Extend the design with sums for each level of the categories whose rare levels share an indicator.

    A ghost can then have an intercept for each level. Where the limits on time or memory leave out a
    category, or its rarest levels, a warning is returned with the design.
    """
    pooled = [factor for factor in design.factors if len(factor.rare)]
    if not pooled:
        return design, []
    # Those with the most weight in rare levels come first.
    pooled.sort(key=lambda factor: -round(factor.weights[factor.rare].sum() / factor.weights.sum(), 9))
    max_categories = limits.MAX_FACTORISING_WORK // ((len(design.flagged) + 1) * design.width**3)
    free_slots = limits.MAX_LEVEL_BYTES // (8 * design.width)
    slots, truncated = {}, pooled[max_categories:]
    for done, factor in enumerate(chosen := sorted(pooled[:max_categories], key=lambda f: len(f.bucket))):
        count = min(len(factor.bucket), free_slots // (len(chosen) - done))
        # The `count` most frequent levels get a slot each. Then one is for the rest, and one for missing.
        rank = np.argsort(np.argsort(-factor.weights, kind="stable"))
        slots[factor.columns[0]] = np.append(np.minimum(rank, count), count + 1)
        free_slots -= count
        truncated += [factor] * (count < len(factor.bucket))
    note = (
        f"There are too many levels in {quoted(table.layout.columns[f.columns[0]].name for f in truncated)} "
        "for all of them to predict the other variables. A variable that follows the rarest gets too much "
        "relevance. Analyse fewer `features`."
    )
    return replace(design, slots=slots), [note] if truncated else []


def measure_gram(table: SurveyedTable, design: Design, pairs: dict[Pair, int]) -> tuple[Gram, list[str]]:
    """Return the design's statistics over the whole table, with `pairs` cross-tabulated, and warnings."""
    layout, warnings = table.layout, []
    if moments := _moments_from_survey(table, design):
        return Gram(TermSums(moments)), []
    targets = find_targets(layout.blocks, design, layout)
    incomplete = list(dict.fromkeys(target.required_inputs for target in targets if target.required_inputs))
    size = 8 * design.width * (design.width + sum(int(slots.max()) for slots in design.slots.values()))
    if incomplete and (len(incomplete) + 1) * size > limits.MAX_GRAM_BYTES:
        warnings, incomplete = _sample_fallback_warnings(table, len(incomplete), design.width), []
    gram = table.fold(
        "Measuring the moments",
        partial(_gram_of, design, incomplete, pairs, layout.roles.weights_are_counts),
        width=design.gram_width,
        summary_bytes=(len(incomplete) + 1) * size + PAIR_BYTES * sum(pairs.values()),
    )
    assert gram is not None
    return gram, warnings


def _gram_of(
    design: Design,
    incomplete: list[tuple[int, ...]],
    pairs: dict[Pair, int],
    weights_are_counts: bool,
    rows: Rows,
) -> Gram:
    """Summarise one batch, in a task."""
    return replace(design.gram(rows, incomplete), pairs=count_pairs(pairs, weights_are_counts, rows))


def _moments_from_survey(table: SurveyedTable, design: Design) -> Moments | None:
    """Return the terms' moments from the survey, or None if they need another pass.

    The survey has the moments of complete numbers. The indicator of a two-valued number is that number,
    rescaled.
    """
    moments, roles = table.survey.moments, table.layout.roles
    position = {j: k for k, j in enumerate(table.layout.names.get_indexer(pd.Index(roles.numbers)).tolist())}
    if not moments or moments.rows != table.survey.rows or design.curves or design.joint:
        return None
    if not position.keys() >= set(design.input_of_term.tolist()):
        return None
    if design.is_plain and list(position) == design.numbers.tolist():
        return moments
    ends = [(0.0, 1.0)] * len(design.numbers) + [tuple(factor.levels[0]) for factor in design.factors]
    low, high = np.array(ends).T
    moments, span = moments.select(np.array([position[j] for j in design.input_of_term.tolist()])), high - low
    return replace(
        moments, mean=(moments.mean - low) / span, comoment=moments.comoment / span / span[:, None]
    )


def _sample_fallback_warnings(table: SurveyedTable, n_incomplete: int, width: int) -> list[str]:
    """Return the warning that the ghosts of incomplete columns are fitted on the sample, if that is partial.

    It is called when their Gram matrices, one each, would not fit in a task. It raises if even solving them
    would take too long.
    """
    if n_incomplete * width**3 > limits.MAX_FACTORISING_WORK:
        raise GhostsparkError(
            f"{n_incomplete:,} columns have missing values, and each needs its own regression on "
            f"{width:,} terms, which is past the limit. Fill the missing values as the model does, "
            "or analyse fewer `features`."
        )
    if (sampled := len(table.sample().uniform)) >= table.survey.rows:
        return []
    return [
        f"{n_incomplete:,} columns have missing values, so their ghosts are fitted on a random sample of "
        f"{sampled:,} rows."
    ]
