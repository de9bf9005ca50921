"""Checks the survey of pass 1 and turns it into a layout, on the driver.

This decides which inputs can be replaced, which are predictors, their levels, and the dtypes that the model
is given.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.engines.base import Dtype
from ghostspark.errors import GhostsparkError, counted, quoted
from ghostspark.models.base import Model, TableModel
from ghostspark.stats.time_blocks import TimeBlocks
from ghostspark.table.layout import DROPPED, NOT_A_FEATURE, Column, Layout, in_order
from ghostspark.table.roles import Roles
from ghostspark.table.survey import Survey
from ghostspark.table.tokens import TokenKind

# Text is an id or free text if its distinct values exceed both this number and this share of the rows. The
# number keeps a real category in a tiny table from being taken for an id.
_MAX_LEVELS_ALWAYS_CATEGORY = 20
_MAX_DISTINCT_SHARE = 0.8
# A line fits two rows exactly, so with fewer than three a ghost would only copy its variable.
_MIN_TABLE_ROWS = 3
# Columns that an error message lists by name, so that it stays readable.
_MAX_LISTED_COLUMNS = 12


def check_values(survey: Survey, roles: Roles) -> None:
    """Raise if pass 1 found bad weights or labels, infinities, too many segments or too few rows."""
    if survey.bad_weights:
        raise GhostsparkError(
            f"The weight column {roles.weight!r} is negative, missing or infinite in {survey.bad_weights:,} "
            "rows. Give every row a weight of 0 or more, or filter those rows out."
        )
    check_offsets(survey.bad_offsets, roles, "table")
    if survey.missing_clusters:
        raise GhostsparkError(
            f"The cluster column {roles.cluster!r} is missing in {counted(survey.missing_clusters, 'row')}. "
            "Give each such row a cluster, of its own if it is independent, or filter those rows out."
        )
    if survey.missing_times:
        raise GhostsparkError(
            f"The time column {roles.time!r} is missing in {counted(survey.missing_times, 'row')}. Give "
            "every row its time, or filter those rows out."
        )
    if not survey.rows:
        raise GhostsparkError(
            f"All {survey.fingerprint.rows:,} rows have a missing input or a weight of 0, so none is left. "
            "Check the weights, or fill the missing values."
        )
    measured = set(roles.measured)
    infinite = {name: count for name, count in zip(roles.inputs, survey.infinite) if name in measured}
    infinite[", ".join(roles.targets)] = survey.infinite_targets
    if any(infinite.values()):
        raise GhostsparkError(
            f"The table has infinite values in {rows_by_column(infinite)}. "
            "Filter those rows out, or make the values null."
        )
    if roles.by:
        segments = survey.levels[(roles.by,)].weights
        if segments is None or len(segments) > limits.MAX_SEGMENTS:
            raise GhostsparkError(
                f"by={roles.by!r} has more than {limits.MAX_SEGMENTS} values, the limit on segments. "
                "Use a coarser column, such as the month in place of the day."
            )
    if survey.rows < _MIN_TABLE_ROWS:
        raise GhostsparkError(f"The table has {survey.rows} usable rows. Give it at least {_MIN_TABLE_ROWS}.")


def check_offsets(n_bad: int, roles: Roles, table: str) -> None:
    """Raise if any rows have an offset or exposure that cannot be used. `table` is a word for the message."""
    if n_bad:
        kind, fault = (
            ("exposure", "negative, 0, missing") if roles.offset_is_exposure else ("offset", "missing")
        )
        raise GhostsparkError(
            f"The {kind} column {roles.offset!r} is {fault} or infinite in {counted(n_bad, 'row')} of the "
            f"{table}. Correct those rows, or filter them out."
        )


def rows_by_column(counts: Mapping[str, int]) -> str:
    """Format the nonzero counts for a message, as in "'age' (3 rows), 'income' (1 row)"."""
    listed = [f"{name!r} ({counted(count, 'row')})" for name, count in counts.items() if count]
    return ", ".join(listed[:_MAX_LISTED_COLUMNS]) + (
        f" and {len(listed) - _MAX_LISTED_COLUMNS:,} more columns"
        if len(listed) > _MAX_LISTED_COLUMNS
        else ""
    )


def plan_layout(survey: Survey, roles: Roles, model: Model, class_of: dict[Hashable, int]) -> Layout:
    """Decide how each input is stored, and which variables and predictors there are.

    `class_of` gives the class number of each value of the target.
    """
    measured, may_predict = set(roles.measured), set(roles.predictors)
    columns, passed_through, predicting = [], {}, set()
    for j, name in enumerate(roles.inputs):
        levels, reason, token = _classify_input(survey, roles, j)
        can_predict = not reason or (token == "time" and roles.uses_donors)
        if name in may_predict and can_predict and not survey.infinite[j]:
            predicting.add(name)
        is_used = name in measured or name in predicting
        if reason or name not in measured:
            passed_through[name] = (name in measured and reason) or NOT_A_FEATURE
        carried = levels is None and (bool(reason) or not is_used)
        has_missing = bool(survey.missing[j])
        columns.append(
            Column(
                name,
                _model_dtype(survey, roles, model, j, levels, is_number=levels is None and not carried),
                levels,
                carried,
                missing_marker(survey, model, name),
                is_categorical=name in roles.categorical,
                has_missing=has_missing,
                missing_code=roles.missing_codes.get(name) if has_missing else None,
                token=token if is_used and roles.draws_values else None,
            )
        )

    position = {name: j for j, name in enumerate(roles.inputs)}
    variables, needing_draws = {}, {}
    for variable, names in roles.variables.items():
        ghostless = [name for name in names if name in passed_through]
        if ghostless and all(columns[position[name]].token for name in ghostless):
            needing_draws[variable] = passed_through[ghostless[0]]
            passed_through = {name: why for name, why in passed_through.items() if name not in ghostless}
        elif len(names) > 1 and ghostless:
            raise GhostsparkError(f"The group {variable!r} holds a column of ids or free text. Take it out.")
        elif ghostless:
            continue
        variables[variable] = np.array([position[name] for name in names])
    passed_through |= {
        name: DROPPED for name in roles.fields if name in roles.unread and name not in measured
    }
    predictors = tuple(position[name] for name in roles.predictors if name in predicting)
    segments = in_order(value for (value,) in survey.levels[(roles.by,)].weights or ()) if roles.by else ()
    blocks = TimeBlocks.of(survey.distinct_times) if roles.time and survey.distinct_times else None
    layout = Layout(roles, tuple(columns), variables, class_of, tuple(segments), passed_through, predictors)
    return replace(layout, needing_draws=needing_draws, time_blocks=blocks)


def within_design_limit(layout: Layout) -> tuple[Layout, list[str]]:
    """Return the layout, and a warning if its predictors had to be cut down to the measured inputs.

    That happens when all the predictors together would give the ghosts' design too many terms.
    """
    columns = [layout.columns[j] for j in layout.predictors]
    terms = sum(min(len(c.levels), limits.MAX_EXACT_LEVELS) - 1 if c.levels else 1 for c in columns)
    measured = {int(j) for block in layout.blocks for j in block}
    if terms + sum(c.has_missing for c in columns) <= limits.MAX_DESIGN_TERMS or measured.issuperset(
        layout.predictors
    ):
        return layout, []
    note = (
        f"The model's inputs have over {limits.MAX_DESIGN_TERMS:,} terms, so the ghosts are predicted from "
        "`features` alone. A variable that the other inputs predict gets too much relevance."
    )
    return replace(layout, predictors=tuple(j for j in layout.predictors if j in measured)), [note]


def match_classes(survey: Survey, roles: Roles, model: Model) -> tuple[dict[Hashable, int], list[str]]:
    """Return the class number of each value of the target, and a warning if the order had to be guessed."""
    if not roles.target_is_label or model.classes is None:
        return {}, []
    labels = in_order(label for (label,) in survey.levels[roles.targets].weights or ())
    number = {key: k for k, label in enumerate(model.classes) for key in (_canonical_text(label), label)}
    matched = {label: number.get(label, number.get(_canonical_text(label), -1)) for label in labels}
    unmatched = [label for label, k in matched.items() if k < 0]
    if not unmatched and survey.levels[roles.targets].weights is not None:
        return matched, []
    if model.classes_are_positions and len(labels) == len(model.classes):
        note = (
            f"The model does not name its classes, so they are taken to be {quoted(labels)}, in that order. "
            "If that is wrong, recode the target to the classes' numbers."
        )
        return {label: k for k, label in enumerate(labels)}, [note]
    remedy = "Recode the target to those, or filter the rows out."
    if model.classes_are_positions and any(isinstance(y, float) and y % 1 for y in unmatched):
        remedy += " If its outputs are not classes, pass a function that returns the one to judge."
    raise GhostsparkError(
        f"The target {roles.targets[0]!r} holds {quoted(unmatched, 5) or 'too many values'}, but the model's "
        f"classes are {quoted(model.classes)}. {remedy}"
    )


def _canonical_text(label: Hashable) -> str:
    """Return text that is the same for a value and for Spark's string of it, such as `true` or `1.0`."""
    text = str(label)
    return text.lower() if text in ("True", "False") else re.sub(r"^(-?\d+)\.0$", r"\1", text)


def _classify_input(
    survey: Survey, roles: Roles, j: int
) -> tuple[tuple[Hashable, ...] | None, str | None, TokenKind | None]:
    """Return input `j`'s levels, the reason why it has no ghost, and its kind of token, each None if absent.

    A number has none of the three, and a category has only levels. A token is a number that stands for a text
    or a time, so that another row's value can still replace it.
    """
    name = roles.inputs[j]
    if name in roles.findings.immovable:
        return None, "the model fails when it is replaced", None
    if name not in roles.categorical:
        field = roles.fields[name]
        reason = None if field.kind == "number" else "neither a number nor a category"
        return None, reason, "time" if field.is_time else None
    weights = survey.levels[(name,)].weights
    if weights is None:
        return None, f"more than {limits.MAX_LEVELS:,} distinct values", "text"
    nearly_unique = len(weights) > max(
        _MAX_LEVELS_ALWAYS_CATEGORY, _MAX_DISTINCT_SHARE * (survey.rows - survey.missing[j])
    )
    if nearly_unique and name not in roles.declared:
        return None, "an id or free text: nearly every row has a value of its own", "text"
    return tuple(in_order(value for (value,) in weights)), None, None


def _model_dtype(
    survey: Survey, roles: Roles, model: Model, j: int, levels: tuple[Hashable, ...] | None, is_number: bool
) -> Dtype | None:
    """Return the dtype in which the model is given input `j`."""
    name = roles.inputs[j]
    dtype = roles.fields[name].dtype
    if is_number:
        if name in roles.findings.own_dtypes:
            return dtype
        is_whole = dtype is not None and dtype.kind in "iu" and not survey.missing[j]
        if roles.uses_donors and is_whole:
            return dtype if isinstance(dtype, np.dtype) else np.dtype(np.int64)
        # Integers become doubles, so that a ghost is never truncated.
        return np.dtype(np.float32 if str(dtype).lower() in ("float32", "float[pyarrow]") else np.float64)
    if name in model.category_sets:
        trained = model.category_sets[name]
        if trained is not None or not isinstance(dtype, pd.CategoricalDtype):
            return pd.CategoricalDtype(list((levels or ()) if trained is None else trained))
    return table_dtype(survey, roles, model, j)


def table_dtype(survey: Survey, roles: Roles, model: Model, j: int) -> Dtype | None:
    """Return input `j`'s dtype in the user's frame. On Spark, that is what `toPandas` would give."""
    dtype = roles.fields[roles.inputs[j]].dtype
    if survey.missing[j] and isinstance(dtype, np.dtype) and dtype.kind in "biu":
        if isinstance(model, TableModel) and dtype.kind != "b":
            return pd.Int64Dtype()  # On Spark itself an integer can be null.
        return np.dtype(object if dtype.kind == "b" else np.float64)
    return dtype


def missing_marker(survey: Survey, model: Model, name: str) -> float | None:
    """Return None or NaN, whichever the model, or else the table, uses for a missing value in this input.

    Encoders tell the two apart.
    """
    if name in model.missing_markers:
        return model.missing_markers[name]
    example = survey.examples.with_missing.get(name)
    return None if example is not None and example[name].iloc[0] is None else np.nan
