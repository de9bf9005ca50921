"""Turns the outcome of the search into a `Selection`, with its tables, its refit and its warnings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.errors import counted, quoted
from ghostspark.replacement.omission import Omission, Refitter
from ghostspark.results.performance import performance_entries
from ghostspark.results.warnings import MIN_CLUSTERS
from ghostspark.selecting.costs import Costs, Estimate
from ghostspark.selecting.deciding import Decision
from ghostspark.selection import OUTPUT_VARIANCE, Selection, skill_given_up
from ghostspark.table.layout import DROPPED, Layout

_NO_COST = Estimate(0.0, 0.0, 0.0, 0.0)
# A tolerance that gives up more of the skill than this draws a warning. The strongest variable of several
# often carries about this much.
_MAX_SKILL_GIVEN_UP = 1 / 3
# `select` does not take these options, so they are left out of its settings.
_UNUSED_OPTIONS = ("method", "alpha", "repeats", "hierarchy")


def unread_variables(layout: Layout) -> list[int]:
    """Return the positions of the variables of which the model provably reads no column."""
    return [v for v, block in enumerate(layout.blocks) if layout.roles.unread.issuperset(layout.names[block])]


def build_selection(
    decision: Decision, costs: Costs, settings: dict[str, object], tolerance: float
) -> Selection:
    """Name the variables, and give their costs as shares of the calibrated model's loss.

    On the path, a variable's cost is that of replacing it and all before it. For one that stays, it is what
    replacing it as well would add. Variables that the model does not read go first, at no cost.
    """
    layout, loss, performance = costs.evaluator.ghosts.layout, costs.criterion.loss, None
    if loss and (sums := decision.sums.target):
        performance = performance_entries(loss.name, sums.performance.read(weights_are_counts=False), sums)
    names, found, mean_loss = list(layout.variables), decision.search, decision.sums.baseline[0]
    passed_through = layout.roles.by_table_column(layout.passed_through)
    columns = layout.table_columns() | {name: [name] for name in passed_through}
    unread = [name for name, why in passed_through.items() if why == DROPPED]
    unread += [names[v] for v in unread_variables(layout)]
    path = dict.fromkeys(unread, _NO_COST) | {names[v]: cost.reported for v, cost in found.path.items()}
    needed = {names[v]: cost.reported for v, cost in found.added.items() if v not in found.path}
    settings = {name: value for name, value in settings.items() if name not in _UNUSED_OPTIONS}
    settings.setdefault("loss", loss.name if loss else OUTPUT_VARIANCE)
    return Selection(
        keep=[name for name in columns if name not in path],
        drop=list(path),
        path=_shares(path, mean_loss).rename_axis("step").rename(index=lambda step: step + 1),
        needed=_shares(needed, mean_loss).sort_values("loss_increase", ascending=False, ignore_index=True),
        tolerance=tolerance,
        loss=performance["model"] if performance else mean_loss,
        performance=performance,
        n_rows=decision.sums.n_rows,
        columns=columns,
        settings={**settings, "tolerance": tolerance},
    )


def array_columns(selection: Selection, layout: Layout, table_columns: list[str]) -> list[list[str]]:
    """Return the column names of each kind of array that `Selection.transform` can read by position.

    One holds just the model's inputs, unless the table has those in another order than the model, which
    leaves the array's order in doubt. The other is the table itself, if its columns are named by position.
    """
    inputs = {column for columns in selection.columns.values() for column in columns}
    ordered, read = [name for name in table_columns if name in inputs], set(layout.roles.inputs)
    is_clear = len(ordered) == len(inputs) and [n for n in ordered if n in read] == list(layout.roles.inputs)
    is_by_position = table_columns == [str(j) for j in range(len(table_columns))]
    return [ordered] * is_clear + [table_columns] * is_by_position


def refit_cost(selection: Selection, refitter: Refitter, costs: Costs) -> dict[str, float]:
    """Refit the model without the dropped variables, and return its loss increase on the whole table."""
    layout = refitter.table.layout
    columns = {column for name in selection.drop for column in selection.columns[name]}
    dropped = [(layout.roles.fields[name].array or name) in columns for name in layout.roles.inputs]
    refit = Omission(layout, refitter.without([np.flatnonzero(dropped)]), None)
    by_method, _ = costs.on_whole_table().of_methods({"refit": refit})
    (cost,) = by_method["refit"]
    shares = _shares({"": cost.reported}, selection.loss).drop(columns="variable")
    return {str(name): float(column.iloc[0]) for name, column in shares.items()}


def _shares(estimates: dict[str, Estimate], mean_loss: float) -> pd.DataFrame:
    """Return a row for each variable, with its cost and interval divided by `mean_loss`."""
    numbers = np.array([[cost.mean, cost.low, cost.high] for cost in estimates.values()]).reshape(-1, 3).T
    with np.errstate(all="ignore"):
        # If the model has no loss at all, no cost is a share of 0, and any other an infinite one.
        mean, low, high = np.where(numbers == 0, 0.0, numbers / mean_loss)
    names = pd.Series(list(estimates), dtype=object)
    return pd.DataFrame({"variable": names, "loss_increase": mean, "ci_low": low, "ci_high": high})


def selection_warnings(
    selection: Selection, decision: Decision, costs: Costs, constant: Sequence[int]
) -> list[str]:
    """Return the warnings that only `select` gives. `constant` lists the variables that never vary."""
    layout, found, loss = costs.evaluator.ghosts.layout, decision.search, costs.criterion.loss
    names, target, notes = list(layout.variables), quoted(layout.roles.targets), []
    given_up = skill_given_up(selection) or 0
    if found.path and given_up > _MAX_SKILL_GIVEN_UP and not decision.sums.outliers:
        notes.append(
            f"The model is little better than a constant, so the tolerance gives up {min(given_up, 1):.0%} "
            "of its skill, and variables that it rests on can go. Lower the tolerance."
        )
    if constant:
        notes.append(
            f"Kept because they are constant in this table: {quoted(names[v] for v in constant)}. The model "
            "reads them, and these rows cannot show what it would lose. That also holds for a group with a "
            "constant column, for one that has a single value beside missing ones, and for one that varies "
            "only where the target is missing. Use rows in which they vary."
        )
    if (count := decision.sums.outliers) and not loss:
        notes.append(
            f"The model has an outlying output in {counted(count, 'row')}, which inflates its variance. The "
            "search leaves that out. The reported shares include it, and so can look too small. Look for odd "
            "values in the inputs."
        )
    elif count and loss:
        fault = "an outlying error" if loss.classes is None else "a probability of 0 for the observed class"
        notes.append(
            f"The model has {fault} in {counted(count, 'row')}, which would outweigh the others. The search "
            "leaves that loss out. The reported shares include it, and so can look too small. Look for odd "
            f"values in the target {target} and in the inputs."
        )
    if found.unsure:
        notes.append(_unsure_warning(quoted(names[v] for v in found.unsure), costs))
    if selection.refit and selection.refit["ci_low"] > selection.tolerance:
        notes.append(
            f"The refit loses {selection.refit['loss_increase']:.1%}, which is above the tolerance. Check "
            "that `train` holds the rows that the model was fitted on, or lower the tolerance to keep more."
        )
    return notes + [
        f"{names[v]!r} is kept, since it could not be replaced. {why}" for v, why in found.refused.items()
    ]


def _unsure_warning(names: str, costs: Costs) -> str:
    """Return a warning that the table has too few rows, clusters or events to judge these variables."""
    assert costs.rows
    rows, layout = costs.rows.rows, costs.evaluator.table.layout
    if costs.target_problem:
        return f"{costs.target_problem}. That is too little to tell whether {names} can go, so they stay."
    count, unit, where = len(rows), "row", ""
    if costs.criterion.loss:
        count, where = int(rows.has_target.sum()), " with a target"
    clusters = rows.crossed_cluster if layout.time_blocks else rows.cluster
    if layout.roles.cluster and clusters is not None and len(np.unique(clusters)) < MIN_CLUSTERS:
        count, unit, where = len(np.unique(clusters)), "cluster", f" in {layout.roles.cluster!r}"
    elif layout.time_blocks:
        count, unit, where = layout.time_blocks.n_periods, "period", f" in {layout.roles.time!r}"
    # More rows in the table do not help once they fill the search's sample, whose size is random.
    is_full = count > limits.selection_rows(len(layout.variables)) / 2 and costs.is_sampled
    remedy = "Raise the tolerance" if is_full else f"Use more {unit}s, or raise the tolerance,"
    few = f"{counted(count, unit)}{where} {'are' if count > 1 else 'is'} too few"
    return f"{few} to tell whether {names} can go as well. {remedy} to drop more."
