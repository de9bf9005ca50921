"""Builds the report's tables from a result, as formatted text for the macros in `templates/parts.html`.

A function that returns `Table | None` gives None when the result has nothing for that table, and the page
then leaves it out.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ghostspark.report import facts
from ghostspark.report.performance import Metric, loss_name
from ghostspark.report.text import NO_VALUE, level, listed, number, percent, readable, signed_percent
from ghostspark.result import Result

# These limits keep the page small and its tables readable. The saved files hold all rows and columns.
MAX_ROWS = 500
MAX_TEXT_LENGTH = 2000
_MAX_COLUMNS = 12
_MAX_REFIT_ROWS = 20
# If no refit is worse by this share, three digits would hardly tell the refits apart.
_SMALL_CHANGE = 0.1
# The table of the rows with the largest effects covers this many variables, with this many rows for each.
_MAX_MOVED_VARIABLES = 20
_MAX_MOVED_ROWS = 5


class Column(NamedTuple):
    """How one column of a table is headed and formatted."""

    heading: str
    meaning: str = ""
    """An explanation, for the heading's tooltip and the legend below the table."""
    show: Callable[[Any], str] = number
    is_text: bool = False


Columns = list[tuple[Column, Collection[object]]]
"""Each column of a table with its values, from top to bottom."""


class Cell(NamedTuple):
    text: str
    value: float | None = None
    """The number that the cell sorts by, or None for text and missing values."""
    bar: float | None = None
    """The length, from 0 to 1, of a small bar that is drawn beside the text."""


@dataclass
class Table:
    columns: list[Column]
    rows: list[list[Cell]]
    total_rows: int
    """The number of rows before the table was cut to its limit."""


def text_column(heading: str, show: Callable[[Any], str] = readable) -> Column:
    return Column(heading, show=show, is_text=True)


def _count_column(heading: str) -> Column:
    return Column(heading, show=lambda count: NO_VALUE if pd.isna(count) else f"{count:,.0f}")


def _format_p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else NO_VALUE if pd.isna(value) else f"{value:#.2g}"


def make_table(columns: Sequence[tuple[Column, Collection[object]]], limit: int = MAX_ROWS) -> Table:
    """Format the first `limit` values of each column, and arrange them in rows."""
    cells = [[_cell(column, value) for value in list(values)[:limit]] for column, values in columns]
    return Table([column for column, _ in columns], [list(row) for row in zip(*cells)], len(columns[0][1]))


def _cell(column: Column, value: Any) -> Cell:
    return Cell(column.show(value), None if column.is_text or pd.isna(value) else float(value))


def _statistics(result: Result) -> dict[str, Column]:
    """Return the heading, explanation and format for each column that `result.table` can have."""
    by_loss = f", by the loss {readable(result.settings['loss'])}" if "loss" in result.settings else ""
    by_loss = f", in {loss_name(result.performance)}" if result.performance else by_loss
    return {
        "relevance": Column("Relevance", "The mean squared change in the model's output."),
        "ci_low": Column("95 % interval"),
        "share": Column(
            "Of the total", "The share of the sum of all relevances.", partial(percent, digits=1)
        ),
        "scaled": Column("Scaled", f"Relevance divided by the model's {facts.error_name(result)}."),
        "ghost_r2": Column(
            "Ghost R²",
            "How well the other variables predict this one. Near 1, it holds little of its own, "
            "and its relevance is small however much the model leans on it.",
            lambda value: NO_VALUE if pd.isna(value) else f"{value:.3f}".replace("-", "−"),
        ),
        "pseudo_f": Column(
            "Pseudo-F",
            "Calibrated for least squares only. With other models it can flag variables that add nothing."
            + (f" Critical value: {number(result.critical_f)}." if result.critical_f else ""),
        ),
        "loss_increase": Column(
            "Loss increase", f"How much worse the predictions of the target become{by_loss}."
        ),
        "refit_loss": Column(
            "Refit loss",
            f"How much worse a refit without the variable would do{by_loss}. It allows for miscalibration, "
            "and for a model that moves too much or too little.",
        ),
        "p_value": Column("p", "A paired, one-sided test of the loss increase.", _format_p_value),
        "q_value": Column("q", "The p-value adjusted for the false discovery rate.", _format_p_value),
        "train_relevance": Column("Training relevance", "Relevance by omission in the training sample."),
        "train_f": Column("Training F", "The exact F statistic of the least-squares fit."),
    }


def variables(result: Result, limit: int = MAX_ROWS) -> Table:
    """Return the main table: a row for each variable, with its statistics and the checks' doubts."""
    frame = result.table
    shown = {key: column for key, column in _statistics(result).items() if facts.has_column(result, key)}
    columns: Columns = [
        (text_column("Variable"), frame.index),
        *((c, frame[key]) for key, c in shown.items()),
    ]
    if result.doubts:
        doubt = text_column("Doubt", str)._replace(meaning="Why a warning questions this row's numbers.")
        columns.append((doubt, [", ".join(result.doubts.get(name, ())) for name in frame.index]))
    table = make_table(columns, limit)
    positions = {key: position for position, key in enumerate(shown, 1)}
    largest = facts.relevances(result).max() or 1.0
    for row, (_, values) in zip(table.rows, frame.iterrows()):
        if "share" in positions:
            row[positions["share"]] = row[positions["share"]]._replace(bar=values["relevance"] / largest)
        if "ci_low" in positions and pd.notna(values["ci_low"]):
            interval = f"{number(values['ci_low'])} – {number(values['ci_high'])}"
            row[positions["ci_low"]] = row[positions["ci_low"]]._replace(text=interval)
    return table


def performance(result: Result) -> Table | None:
    """Return the model's metric beside that of the calibrated model and of the best constant."""
    if not (found := result.performance):
        return None
    metric = Metric.for_loss(found)
    names = {
        "model": "This model",
        "calibrated": "The same, once calibrated",
        "constant": "The best constant",
    }
    losses = np.array([found[key] for key in names], float)
    columns: Columns = [
        (text_column("Prediction"), names.values()),
        (Column(metric.name[0].upper() + metric.name[1:]), metric.of(losses)),
    ]
    if "auc" in found and found["loss"] != "auc":
        columns.append((Column("AUC"), [found["auc"], found["auc"], 0.5]))
    return make_table(columns)


def refits(result: Result) -> Table | None:
    """Return how a refit without each variable would do, the worst first."""
    run = facts.first_with_column(result, "refit_loss")
    if run is None or not run.performance:
        return None
    metric, own = Metric.for_loss(run.performance), run.performance["calibrated"]
    frame = run.table.sort_values("refit_loss", ascending=False, kind="stable")
    loss, low, high = (
        metric.of(own + frame[key].to_numpy()) for key in ("refit_loss", "refit_low", "refit_high")
    )
    with np.errstate(all="ignore"):
        worse = np.abs(loss / metric.of(own) - 1)
    show = partial(number, digits=4 if np.nanmax(worse, initial=0) < _SMALL_CHANGE else 3)
    columns: Columns = [
        (text_column("Without"), frame.index),
        (Column(f"{metric.name[0].upper()}{metric.name[1:]}, now {show(metric.of(own))}", show=show), loss),
        (
            text_column("95 % interval", str),
            [" – ".join(map(show, sorted(ends))) for ends in zip(low, high)],
        ),
        (Column("Worse by", show=partial(percent, digits=1)), worse),
    ]
    return make_table(columns, _MAX_REFIT_ROWS)


def methods(result: Result) -> Table | None:
    """Return each variable's relevance and rank by every method, with the other methods' test statistics."""
    if not result.others:
        return None
    names, statistics = facts.variables(result), _statistics(result)
    columns: Columns = [(text_column("Variable"), names)]
    for method, values in facts.by_method(result).items():
        ranks = values.rank(ascending=False, method="min")
        columns += [(Column(str(method).capitalize()), values), (_count_column("Rank"), ranks)]
    for run in result.others.values():
        for key in ("q_value", "train_f"):
            if facts.has_column(run, key):
                heading = f"q, {run.method}" if key == "q_value" else statistics[key].heading
                columns.append((statistics[key]._replace(heading=heading), run.table[key].reindex(names)))
    return make_table(columns)


def segments(result: Result) -> Table | None:
    """Return a row for each segment, with its size, total relevance and most relevant variables."""
    if not result.segments:
        return None
    parts = list(result.segments.values())
    columns = [
        (text_column(readable(result.settings.get("by", "Segment")), level), list(result.segments)),
        (_count_column("Rows"), [part.n_rows for part in parts]),
        (Column("Total relevance"), [facts.relevances(part).sum() for part in parts]),
    ]
    if any(part.mspe is not None for part in parts):
        columns.append((Column(facts.error_name(result)), [part.mspe for part in parts]))
    if any(part.performance for part in parts):
        skills = [part.performance["skill"] if part.performance else None for part in parts]
        columns.append((Column("Skill", show=percent), skills))
    return make_table([*columns, (text_column("Most relevant", _top_variables), parts)])


def _top_variables(part: Result) -> str:
    """List a segment's three most relevant variables, with their shares of its total."""
    values = facts.relevances(part)
    shares = (values[values > 0] / values.sum()).iloc[:3]
    return ", ".join(f"{readable(name, 40)} ({percent(share)})" for name, share in shares.items()) or NO_VALUE


def changes(frame: pd.DataFrame, limit: int) -> Table:
    """Return each variable's change in relevance and rank. `frame` is a `Comparison.table`."""
    ranks = [
        f"{old} → {new}" if old != new else str(new) for old, new in zip(frame.rank_before, frame.rank_after)
    ]
    flags = {"significant": "relevance", "rank_significant": "rank", "refit_significant": "refit loss"}
    flagged = frame[[key for key in flags if key in frame]].rename(columns=flags)
    beyond_noise = [listed(list(flagged.columns[row])) for row in flagged.to_numpy(bool)]
    sides = [side for side in ("before", "after") if f"refit_{side}" in frame]
    columns: Columns = [
        (text_column("Variable"), frame.index),
        *((Column(name.capitalize()), frame[name]) for name in ("before", "after")),
        (Column("Change", show=signed_percent), frame["change"]),
        (text_column("Rank"), ranks),
        *((Column(f"Refit loss {side}"), frame[f"refit_{side}"]) for side in sides),
        (text_column("Beyond noise", str), beyond_noise),
    ]
    return make_table(columns, limit)


def performances(before: Mapping[str, Any], after: Mapping[str, Any]) -> Table:
    """Return the `performance` of two results that share their loss, in a row each."""
    name = loss_name(before)
    shown = {
        "model": Column(name[0].upper() + name[1:]),
        "calibrated": Column("Once calibrated"),
        "constant": Column("Best constant"),
        "skill": Column("Skill", show=partial(percent, digits=1)),
        "auc": Column("AUC"),
    }
    both = (
        (column, [before[key], after[key]]) for key, column in shown.items() if key in before and key in after
    )
    return make_table([(text_column("Result"), ["Before", "After"]), *both])


def outputs(result: Result) -> Table | None:
    """Return each variable's relevance for each class or output, keeping the outputs with the most."""
    if result.by_output is None or result.by_output.empty:
        return None
    frame = result.by_output.reindex(result.table.index)
    frame = frame.loc[:, frame.sum().rank(ascending=False, method="first") <= _MAX_COLUMNS]
    by_output = [(Column(readable(name, 30)), values) for name, values in frame.items()]
    return make_table([(text_column("Variable"), frame.index), *by_output])


def name_list(names: Iterable[object]) -> str:
    return listed([readable(name, 60) for name in names], 30)


def redundant(result: Result) -> Table | None:
    """Return the sets of near-copies, with their relevance together and one at a time."""
    sets = sorted(result.redundant, key=lambda entry: -entry["joint_relevance"])
    # A review gives its sets as shares of the output's variance, like the figure above them.
    variance = None if result.shapley is None else facts.output_variance(result)
    show = (lambda relevance: percent(relevance / variance, 1)) if variance else number
    columns = [
        (text_column("Set", name_list), [entry["variables"] for entry in sets]),
        (Column("Together", show=show), [entry["joint_relevance"] for entry in sets]),
        (Column("One at a time, summed", show=show), [entry["separate_relevance"] for entry in sets]),
    ]
    return make_table(columns, 100) if sets else None


def clusters(result: Result) -> Table | None:
    """Return the clusters of variables with correlated effects, by their share of the total relevance."""
    variable_of = {column: name for name, columns in result.columns.items() for column in columns}
    named_clusters = [
        list(dict.fromkeys(variable_of.get(c, c) for c in columns)) for columns in result.clusters().values()
    ]
    values = facts.relevances(result).sort_values(ascending=False)
    # A cluster of one variable says nothing, even if that variable is a group of several inputs.
    members = [values[values.index.isin(names)] for names in named_clusters if len(names) > 1]
    members.sort(key=lambda cluster: -cluster.sum())
    columns: Columns = [
        (text_column("Cluster", name_list), [cluster.index for cluster in members]),
        (_count_column("Variables"), [len(cluster) for cluster in members]),
        (Column("Share", show=partial(percent, digits=1)), [m.sum() / values.sum() for m in members]),
    ]
    return make_table(columns, 50) if members else None


def moved_rows(result: Result) -> Table | None:
    """Return, for each top variable, the ids of the rows whose prediction its replacement moves most."""
    if result.top_rows is None or result.top_rows.empty:
        return None
    frame = result.top_rows
    leading = result.table.index[:_MAX_MOVED_VARIABLES]
    shown = pd.concat([frame[frame.index == name].iloc[:_MAX_MOVED_ROWS] for name in leading])
    ids = [
        (text_column(readable(name, 40), _format_id), values) for name, values in shown.iloc[:, :-1].items()
    ]
    table = make_table(
        [(text_column("Variable"), shown.index), *ids[:_MAX_COLUMNS], (Column("Effect"), shown.iloc[:, -1])]
    )
    table.total_rows = len(frame)
    return table


def odd_rows(result: Result) -> Table | None:
    """Return the rows with outliers that the checks found, each headed by the column at fault."""
    frame = next((run.odd_rows for run in facts.method_results(result) if run.odd_rows is not None), None)
    if frame is None:
        return None
    # The ids and the columns with outliers come first, so that the limit on columns does not cut them.
    names = list(dict.fromkeys([*result.settings.get("ids", []), *frame.index, *frame.columns]))[
        :_MAX_COLUMNS
    ]
    columns: Columns = [(text_column("Odd value in"), frame.index)]
    for name in names:
        is_number = frame[name].dtype.kind == "f"
        heading = readable(name, 40)
        columns.append(
            (
                Column(heading, show=_format_data_value) if is_number else text_column(heading, _format_id),
                frame[name],
            )
        )
    return make_table(columns)


def _format_data_value(value: float) -> str:
    """Format a data value to seven digits, so that the reader can find it in the table."""
    return NO_VALUE if pd.isna(value) else f"{value:.7g}".replace("-", "−")


def _format_id(value: Any) -> str:
    return NO_VALUE if pd.isna(value) is True else readable(value, 60)


def column_notes(result: Result) -> Table | None:
    """Return a note on each input or variable that was handled specially or has missing values."""
    notes = [(name, f"Passed through unchanged: {why}") for name, why in result.passed_through.items()]
    for name, pool in result.pooled.items():
        kept = f"{pool['levels']:,.0f} levels, of which {pool['kept']:,.0f} were kept"
        notes.append((name, f"{kept}; the rest, {percent(pool['pooled_share'], 1)} of the rows, were pooled"))
    notes += [(name, f"Columns: {name_list(c)}") for name, c in result.columns.items() if list(c) != [name]]
    notes += [(name, how[:1].upper() + how[1:]) for name, how in result.treatment.items()]
    notes += [(name, f"Missing cells: {count:,}") for name, count in result.missing.items()]
    by_name: dict[str, str] = {}
    for name, note in notes:
        by_name[name] = f"{by_name[name]}. {note}" if name in by_name else note
    columns = [
        (text_column("Name"), list(by_name)),
        (text_column("Note", _format_long_text), list(by_name.values())),
    ]
    return make_table(columns, 200) if notes else None


def _format_long_text(value: object) -> str:
    return readable(value, MAX_TEXT_LENGTH)


def described(values: Mapping[str, object]) -> list[tuple[str, str]]:
    """Return the non-empty entries of a JSON-like mapping as (label, text) pairs."""
    return [
        (readable(key), _format_long_text(_inline(value)))
        for key, value in values.items()
        if value not in (None, "", [], {})
    ]


def _inline(value: object) -> str:
    """Return a JSON-like value as one line of text, with long lists cut short."""
    if isinstance(value, Mapping):
        items = [
            f"{key} ({_inline(v)})" if isinstance(v, list) else f"{key} {_inline(v)}"
            for key, v in value.items()
        ]
    elif isinstance(value, list | tuple):
        items = [_inline(item) for item in value]
    else:
        return str(value)
    return ", ".join(items[:30]) + (f" and {len(items) - 30:,} more" if len(items) > 30 else "")
