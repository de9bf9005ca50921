"""Matches a model to a table's columns, and refuses all that the schema and a few rows show to be wrong."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ghostspark.engines.base import Field, Table
from ghostspark.errors import GhostsparkError, first_line, quoted
from ghostspark.models.base import Model
from ghostspark.options import Options
from ghostspark.table.planning import plan_layout
from ghostspark.table.predicting import ModelCaller
from ghostspark.table.reading import read_batch
from ghostspark.table.roles import Roles, assign_roles, choose_inputs
from ghostspark.table.sampling import Sampling
from ghostspark.table.survey import EXAMPLE_ROWS, survey_frames


@dataclass(frozen=True)
class Match:
    model: Model
    """It now knows its inputs, its outputs and what is measured of them."""
    roles: Roles
    warnings: tuple[str, ...]


def match_columns(model: Model, table: Table, options: Options) -> Match:
    named = model.inputs_in(table.fields)
    inputs = choose_inputs(named, table.fields, options)
    warnings = _check_unnamed_inputs(model, inputs, options) if named is None else []
    model = model.bound(inputs, table.fields, options.response)
    roles = assign_roles(inputs, model, table.fields, options)
    if "omission" in options.method:
        model.unfitted()  # Refused now, if at all, and not after a pass.
    model = _try_model(model, table, roles)
    _check_targets(model, roles.targets, table.fields)
    roles = replace(roles, target_is_label=bool(roles.targets) and model.classes is not None)
    return Match(model, roles, (*warnings, *model.warnings))


def _check_unnamed_inputs(model: Model, inputs: list[str], options: Options) -> list[str]:
    if model.width is not None and model.width != len(inputs):
        raise GhostsparkError(
            f"The model takes {model.width:,} unnamed inputs, but there are {len(inputs):,}: "
            f"{quoted(inputs)}. Pass `features`, in the order in which it was trained."
        )
    if model.width is None or options.features:
        return []
    return [
        "The model does not know its inputs' names, so they are matched in the table's order. "
        "Pass `features` to state the order."
    ]


def _try_model(model: Model, table: Table, roles: Roles) -> Model:
    """Predict the first rows, and learn from that what the model puts out."""
    targets = roles.targets
    roles = replace(roles, targets=(), weight=None, cluster=None, by=None, ids=(), drop_missing=False)
    head = table.head(list(roles.inputs), EXAMPLE_ROWS)
    if head.empty:
        raise GhostsparkError("The table has no rows. Check its source and its filter.")
    # Whether the model takes gaps is asked later, once they have been counted.
    whole = head[np.isfinite(read_batch(head, roles).x).all(axis=0)]
    head = whole if len(whole) else _patched(head, roles)
    survey = survey_frames(roles, Sampling(0), iter([head]), 0)
    assert survey is not None
    layout = plan_layout(survey, replace(roles, declared=roles.categorical), model, {})
    rows = layout.encode_frames([head])
    target_is_text = any(table.fields[name].kind != "number" for name in targets)
    try:
        model = model.tried_on(layout.frame(rows.x, rows.extra).copy(), targets, target_is_text)
    except GhostsparkError:
        raise
    except Exception as error:
        raise GhostsparkError(_refusal(error, roles)) from error
    if len(whole):
        ModelCaller(model, layout)(rows.x, rows.extra)
    return model


def _check_targets(model: Model, targets: tuple[str, ...], fields: dict[str, Field]) -> None:
    outputs = len(model.outputs)
    expected = 1 if model.classes is not None else outputs
    if targets and len(targets) != expected:
        raise GhostsparkError(
            f"The model's predictions have the shape (rows, {outputs}), which needs {expected} target "
            f"columns, but target names {len(targets)}. Name one for each output."
        )
    text = [name for name in targets if fields[name].kind not in ("number", "boolean")]
    if text and model.classes is None:
        raise GhostsparkError(
            f"The target {quoted(text)} is not numeric, and the model is not a classifier. "
            "Cast it to a number."
        )


def _patched(head: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """For when none of the first rows is whole: gaps take a neighbour's value, and numbers without one 0."""
    numbers = [
        name for name in head.columns if roles.fields[name].kind == "number" and name not in roles.categorical
    ]
    return (
        head.replace({name: [np.inf, -np.inf] for name in numbers}, np.nan)
        .ffill()
        .bfill()
        .fillna(dict.fromkeys(numbers, 0))
    )


def _refusal(error: Exception, roles: Roles) -> str:
    if type(error).__name__ == "NotFittedError":
        return "The model is not fitted. Call its `fit` on the training data first."
    odd = [name for name in roles.inputs if roles.fields[name].kind in ("text", "other")]
    remedy = (
        f"The columns {quoted(odd)} are not numeric: cast them, or pass `features` without them."
        if odd
        else "Check that it predicts from a pandas frame of these columns, or name others in `features`."
    )
    return f"The model failed on the table's first rows ({first_line(error)}). {remedy}"
