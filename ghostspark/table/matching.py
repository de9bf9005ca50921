"""Matches a model to a table's columns, on the driver, in two stages.

`match_columns` works from the schema and the first rows, before pass 1. `match_after_survey` then probes the
model on rows from the whole table, and revises the roles (what each column is for) by what it learns.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from ghostspark.engines.base import Field, Table
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.models.base import BY_NAME, Model
from ghostspark.options import Options
from ghostspark.table.layout import in_order
from ghostspark.table.probes.codes import find_codes
from ghostspark.table.probes.fidelity import check_fidelity
from ghostspark.table.probes.levels import unknown_level_warnings
from ghostspark.table.probes.outputs import try_first_rows, try_rows
from ghostspark.table.probes.rows import ProbeRows, attempt
from ghostspark.table.probes.steps import find_dropped_inputs, find_immovable, find_lower_bounds
from ghostspark.table.roles import ProbeResults, Roles, assign_roles, choose_inputs
from ghostspark.table.survey import EXAMPLE_ROWS, Survey

# A function that fails is tried with every choice of up to this many of the columns that label the rows.
_MAX_LABELS_TRIED = 3


@dataclass(frozen=True)
class Match:
    """A model and the roles of the table's columns, which fit each other."""

    model: Model
    """The model after probing, which knows its inputs, its outputs and what is measured of them."""
    unprobed: Model
    """The model before probing, which knows only its inputs."""
    roles: Roles
    warnings: tuple[str, ...] = ()
    """The warnings from matching, in addition to the model's own."""


def match_columns(model: Model, table: Table, options: Options) -> Match:
    """Choose the model's inputs and each column's role, from the schema and the table's first rows."""
    named = model.inputs_in(table.fields)
    try:
        return _match(model, named, table, options)
    except GhostsparkError:
        for inputs in _further_inputs(table, options) if named is None and model.width is None else ():
            with suppress(GhostsparkError):
                return _match(model, inputs, table, options)
        raise


def needs_column(model: Model, table: Table, options: Options, name: str) -> bool:
    """Return False if the model is a function that predicts the first rows without this column."""
    if model.inputs is not None or model.width is not None or model.reads_by_position:
        return True
    others = [other for other in table.fields if other != name and other not in options.non_inputs]
    for inputs in filter(None, (list(options.features), others)):
        with suppress(GhostsparkError):
            _match(model, inputs, table, options)
            return False
    return True


def accepts_other_rows(model: Model, table: Table, options: Options, name: str) -> bool:
    """Return False if the model predicts the first rows, but fails when they exchange this column's cells."""
    with suppress(GhostsparkError):
        match = match_columns(model, table, options)
        rows = table.head(match.roles.inputs, EXAMPLE_ROWS)
        if name in rows and attempt(match.model.predict, rows) is not None:
            exchanged = rows.assign(**{name: rows[name].take(np.roll(np.arange(len(rows)), 1)).array})
            return attempt(match.model.predict, exchanged) is not None
    return True


def _further_inputs(table: Table, options: Options) -> list[list[str]]:
    """Return other columns to try on a function that fails on its features, the fewest first.

    It may need the offset, the columns outside `features`, or some that also label the rows.
    """
    try:
        every = choose_inputs(None, set(), table.fields, replace(options, features=()))
    except GhostsparkError:
        return []
    offset = [options.offset_column] if options.offset_column else []
    first = list(options.features) or every
    tried = [first, [*first, *offset], every, [*every, *offset]]
    for count in range(1, min(len(options.labels), _MAX_LABELS_TRIED) + 1):
        for labels in combinations(options.labels, count):
            wanted = {*every, *labels} - {*options.target}
            inputs = [name for name in table.fields if name in wanted]
            tried += [inputs, [*inputs, *offset]]
    return [list(inputs) for inputs in dict.fromkeys(map(tuple, tried))][1:]


def _match(model: Model, named: list[str] | None, table: Table, options: Options) -> Match:
    """Match the model to the inputs `named`, or to the default ones if that is None."""
    inputs = choose_inputs(named, model.omissible, table.fields, options)
    warnings = _check_unnamed_inputs(model, inputs, options) if named is None else []
    if (
        named is None
        and not options.features
        and (ordered := _in_order_of(model.likely_order, inputs)) != inputs
    ):
        inputs, model = ordered, model.with_correction(BY_NAME)
    unprobed = model.bound(inputs, table.fields, options.response)
    roles = assign_roles(unprobed, table.fields, options, ProbeResults())
    if "omission" in options.method:
        unprobed.unfitted()  # Refused now, if at all, and not after a pass.
    model = try_first_rows(unprobed, table, roles)
    if model.has_ambiguous_outputs and model.classes is None and len(model.outputs) > len(roles.targets) == 1:
        # It may yet turn out to be a classifier, and any target can be read as labels until then.
        return Match(model, unprobed, replace(roles, target_is_label=True), tuple(warnings))
    return Match(model, unprobed, _with_targets(roles, model), tuple(warnings))


def match_after_survey(match: Match, survey: Survey, options: Options) -> Match:
    """Return the match revised by probing the model on the rows that pass 1 collected."""
    fields, model, unprobed = match.roles.fields, match.model, match.unprobed
    roles = assign_roles(unprobed, fields, options, ProbeResults())
    levels = _levels_by_column(survey, roles)
    probe = ProbeRows.of(survey, roles, model.with_levels(levels), _probe_frames(survey))
    # The first rows of a sorted table may all be of one class, or have probabilities of 0.
    if model.infers_outputs_from_values or model.response == "margin":
        with suppress(GhostsparkError):  # If these rows fail, a later step says why.
            probe = replace(probe, model=try_rows(unprobed.with_levels(levels), probe, roles))
    level_warnings = unknown_level_warnings(probe, roles.inputs)
    findings, fidelity_warnings = check_fidelity(probe)
    if probe.model.is_opaque:
        findings = _probe_opaque_model(probe, findings, options)
    model = probe.model
    if options.offset_column:
        is_count = isinstance(options.loss, str) and options.loss.startswith(("poisson", "gamma", "tweedie"))
        model = model.with_offset(options.offset_column, bool(options.exposure), is_count)
    roles = _with_targets(assign_roles(model, fields, options, findings), model)
    warnings = [*match.warnings, *level_warnings, *fidelity_warnings]
    if roles.targets and (frames := survey.random_rows.frames()):
        warnings += model.target_warnings(pd.concat(frame[list(roles.targets)] for frame in frames))
    return Match(model, unprobed, roles, tuple(warnings))


def unknown_code_warnings(match: Match, survey: Survey) -> list[str]:
    """Warn of unknown levels in the numbers that probing found to be category codes.

    `survey` must be one that has counted those columns' levels.
    """
    probe = ProbeRows.of(survey, match.roles, match.model, _probe_frames(survey))
    return unknown_level_warnings(probe, match.roles.findings.codes)


def _probe_frames(survey: Survey) -> list[pd.DataFrame]:
    by_value = survey.rows_by_value.frames() if survey.rows_by_value else []
    return [*survey.random_rows.frames(), *by_value, *survey.examples.with_missing.values()]


def _probe_opaque_model(probe: ProbeRows, findings: ProbeResults, options: Options) -> ProbeResults:
    """Return `findings` with the results of the probes for a model whose code we cannot inspect."""
    findings = replace(findings, codes=findings.codes | find_codes(probe.under(findings)))
    probe = probe.under(findings)
    immovable = frozenset(find_immovable(probe, set(options.ids) - options.named))
    return replace(
        findings,
        codes=findings.codes - immovable,
        unread=frozenset(find_dropped_inputs(probe)),
        immovable=immovable,
        lowest=find_lower_bounds(probe) if options.has_regression_ghosts else {},
    )


def _levels_by_column(survey: Survey, roles: Roles) -> dict[str, Sequence[Hashable]]:
    """Return each categorical input's levels.

    A pandas category keeps its own list, which has its own order and may hold more levels than occur.
    """
    levels: dict[str, Sequence[Hashable]] = {}
    for name in roles.categorical.intersection(roles.inputs):
        seen = in_order(level for (level,) in survey.levels[(name,)].weights or ())
        levels[name] = list(getattr(roles.fields[name].dtype, "categories", seen))
    return levels


def _with_targets(roles: Roles, model: Model) -> Roles:
    """Return the roles with the targets checked against the model's outputs, or dropped if it has no loss."""
    if model.classes is None and not model.has_loss:
        return replace(roles, targets=())  # Its outputs cannot be compared with a target.
    _check_targets(model, roles.targets, roles.fields)
    return replace(roles, target_is_label=bool(roles.targets) and model.classes is not None)


def _in_order_of(likely: list[str], inputs: list[str]) -> list[str]:
    """Return `inputs` with those that are in `likely` put in that order. The others keep their places."""
    place = {name.replace(" ", "_"): k for k, name in enumerate(likely)}
    known = {name: place[key] for name in inputs if (key := name.replace(" ", "_")) in place}
    ordered = iter(sorted(known, key=known.__getitem__))
    return [next(ordered) if name in known else name for name in inputs]


def _check_unnamed_inputs(model: Model, inputs: list[str], options: Options) -> list[str]:
    """Check the number of inputs of a model that has no names for them, and return any warning."""
    if model.width is not None and model.width != len(inputs):
        raise GhostsparkError(
            f"The model takes {model.width:,} unnamed inputs, but there are {len(inputs):,}: "
            f"{quoted(inputs)}. Pass `features`, in the order in which it was trained."
        )
    if inputs == list(options.features) or not (model.width is not None or model.reads_by_position):
        return []
    return [
        "The model does not know its inputs' names, so they are matched in the table's order. "
        "Pass `features` to state the order."
    ]


def _check_targets(model: Model, targets: tuple[str, ...], fields: dict[str, Field]) -> None:
    outputs = len(model.outputs)
    expected = 1 if model.classes is not None else outputs
    if targets and len(targets) != expected and not (len(targets) == 1 and model.objective.has_one_target):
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
