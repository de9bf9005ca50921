"""Chooses the ghosts' terms, and measures their moments: from pass 1 if it can, else in a further pass."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ghostspark import limits
from ghostspark.errors import GhostsparkError
from ghostspark.replacement.design import Design, Gram
from ghostspark.replacement.factors import Factor, factor_columns
from ghostspark.replacement.ghosts import columns_with_gaps, find_targets
from ghostspark.stats.splines import MAX_KNOTS, Curves
from ghostspark.table.surveyed import SurveyedTable

# Past this many terms a spline gets fewer knots, to keep the factorisation within seconds.
_SPLINE_TERMS = 2_000


def plan_design(table: SurveyedTable, with_curves: bool) -> Design:
    layout, survey = table.layout, table.survey

    def factor(columns: tuple[int, ...]) -> Factor:
        return Factor.surveyed(columns, layout, survey) or Factor.sampled(columns, table.sample.rows)

    features = np.concatenate(layout.blocks).tolist()
    numbers = np.array([j for j in features if layout.columns[j].is_number], int)
    weight = survey.observed_weight[numbers]
    grouped = [columns for block in layout.blocks if len(columns := factor_columns(block, layout)) > 1]
    design = Design(
        numbers=numbers,
        fill=survey.total[numbers] / np.where(weight > 0, weight, 1),
        factors=[factor((j,)) for j in features if not layout.columns[j].is_number],
        flagged=[j for j in features if survey.missing[j]],
        joint=[factor(columns) for columns in grouped],
    )
    if with_curves:
        knots = int(np.clip(2 + _SPLINE_TERMS // max(len(numbers), 1), 3, MAX_KNOTS))
        curves = {j: Curves.through(table.sample.rows.x[j], knots) for j in numbers.tolist()}
        design = replace(design, curves={j: curve for j, curve in curves.items() if curve})
    if design.width > limits.MAX_DESIGN:
        raise GhostsparkError(
            f"The ghosts would be regressed on {design.width:,} terms (numbers, levels, missing flags "
            f"and curves); the limit is {limits.MAX_DESIGN:,}. Analyse fewer `features`."
        )
    return design


def measure_gram(table: SurveyedTable, design: Design) -> tuple[Gram, list[str]]:
    """The moments of the design over the whole table, and warnings."""
    layout, survey, warnings = table.layout, table.survey, []
    if design.is_plain and survey.moments and survey.moments.rows == survey.rows:
        return Gram(survey.moments), []
    gaps = columns_with_gaps(find_targets(layout.blocks, design, layout), layout)
    size = 8 * design.width**2
    if gaps and (len(gaps) + 1) * size > limits.MAX_GRAM_BYTES:
        warnings, gaps = _sample_instead(table, len(gaps), design.width), []
    gram = table.fold(
        "Measuring the moments",
        partial(design.gram, gaps=gaps),
        width=design.width,
        summary_bytes=(len(gaps) + 1) * size,
    )
    assert gram is not None
    return gram, warnings


def _sample_instead(table: SurveyedTable, n_gaps: int, width: int) -> list[str]:
    """Too many columns have gaps for each to keep its own Gram matrix over the whole table."""
    if n_gaps * width**3 > limits.MAX_GAP_WORK:
        raise GhostsparkError(
            f"{n_gaps:,} columns have missing values, and each needs its own regression on "
            f"{width:,} terms, which is past the limit. Fill the gaps as the model does, "
            "or analyse fewer `features`."
        )
    if (sampled := len(table.sample.rows)) >= table.survey.rows:
        return []
    return [
        f"{n_gaps:,} columns have missing values, so their ghosts are fitted on a random sample of "
        f"{sampled:,} rows."
    ]
