"""The report's tables, as text ready for a template."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from ghostspark.report import facts
from ghostspark.report.text import NO_VALUE, level, listed, number, percent, readable, signed_percent
from ghostspark.result import Result

MAX_ROWS = 500
_MAX_COLUMNS = 12
_MOVED_VARIABLES = 20
_MOVED_ROWS = 5


class Column(NamedTuple):
    heading: str
    meaning: str = ""
    show: Callable[[Any], str] = number
    is_text: bool = False


Columns = list[tuple[Column, Collection[object]]]


class Cell(NamedTuple):
    text: str
    value: float | None = None
    """What the cell sorts by; None for text and for a missing number."""
    bar: float | None = None


@dataclass
class Table:
    columns: list[Column]
    rows: list[list[Cell]]
    total_rows: int


def text_column(heading: str, show: Callable[[Any], str] = readable) -> Column:
    return Column(heading, show=show, is_text=True)


def _count(heading: str) -> Column:
    return Column(heading, show=lambda count: NO_VALUE if pd.isna(count) else f"{count:,.0f}")


def _probability(value: float) -> str:
    return "<0.0001" if value < 1e-4 else NO_VALUE if pd.isna(value) else f"{value:#.2g}"


def make_table(columns: Sequence[tuple[Column, Collection[object]]], limit: int = MAX_ROWS) -> Table:
    cells = [[_cell(column, value) for value in list(values)[:limit]] for column, values in columns]
    return Table([column for column, _ in columns], [list(row) for row in zip(*cells)], len(columns[0][1]))


def _cell(column: Column, value: Any) -> Cell:
    return Cell(column.show(value), None if column.is_text or pd.isna(value) else float(value))


def _statistics(result: Result) -> dict[str, Column]:
    by_loss = f", by the loss {readable(result.settings['loss'])}" if "loss" in result.settings else ""
    return {
        "relevance": Column("Relevance", "The mean squared change in the model's output."),
        "ci_low": Column("95 % interval"),
        "share": Column("Share", "Of the sum of all relevances.", partial(percent, digits=1)),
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
        "p_value": Column("p", "A paired, one-sided test of the loss increase.", _probability),
        "q_value": Column("q", "The p-value adjusted for the false discovery rate.", _probability),
        "train_relevance": Column("Training relevance", "Relevance by omission in the training sample."),
        "train_f": Column("Training F", "The exact F statistic of the least-squares fit."),
    }


def variables(result: Result, limit: int = MAX_ROWS) -> Table:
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
    places = {key: place for place, key in enumerate(shown, 1)}
    largest = facts.relevances(result).max() or 1.0
    for row, (_, values) in zip(table.rows, frame.iterrows()):
        if "share" in places:
            row[places["share"]] = row[places["share"]]._replace(bar=values["relevance"] / largest)
        if "ci_low" in places and pd.notna(values["ci_low"]):
            interval = f"{number(values['ci_low'])} – {number(values['ci_high'])}"
            row[places["ci_low"]] = row[places["ci_low"]]._replace(text=interval)
    return table


def methods(result: Result) -> Table | None:
    if not result.others:
        return None
    names, known = facts.variables(result), _statistics(result)
    columns: Columns = [(text_column("Variable"), names)]
    for method, values in facts.by_method(result).items():
        ranks = values.rank(ascending=False, method="min")
        columns += [(Column(str(method).capitalize()), values), (_count("Rank"), ranks)]
    for run in result.others.values():
        for key in ("q_value", "train_f"):
            if facts.has_column(run, key):
                heading = f"q, {run.method}" if key == "q_value" else known[key].heading
                columns.append((known[key]._replace(heading=heading), run.table[key].reindex(names)))
    return make_table(columns)


def segments(result: Result) -> Table | None:
    if not result.segments:
        return None
    parts = list(result.segments.values())
    columns = [
        (text_column(readable(result.settings.get("by", "Segment")), level), list(result.segments)),
        (_count("Rows"), [part.n_rows for part in parts]),
        (Column("Total relevance"), [facts.relevances(part).sum() for part in parts]),
    ]
    if any(part.mspe is not None for part in parts):
        columns.append((Column(facts.error_name(result)), [part.mspe for part in parts]))
    return make_table([*columns, (text_column("Most relevant", _leaders), parts)])


def _leaders(part: Result) -> str:
    values = facts.relevances(part)
    shares = (values[values > 0] / values.sum()).iloc[:3]
    return ", ".join(f"{readable(name, 40)} ({percent(share)})" for name, share in shares.items()) or NO_VALUE


def changes(frame: pd.DataFrame, limit: int) -> Table:
    """From a comparison's table."""
    ranks = [
        f"{old} → {new}" if old != new else str(new) for old, new in zip(frame.rank_before, frame.rank_after)
    ]
    flagged = zip(frame["significant"], frame["rank_significant"])
    beyond = [listed(["relevance"] * own + ["rank"] * rank) for own, rank in flagged]
    columns: Columns = [
        (text_column("Variable"), frame.index),
        *((Column(name.capitalize()), frame[name]) for name in ("before", "after")),
        (Column("Change", show=signed_percent), frame["change"]),
        (text_column("Rank"), ranks),
        (text_column("Beyond noise", str), beyond),
    ]
    return make_table(columns, limit)


def outputs(result: Result) -> Table | None:
    if result.by_output is None or result.by_output.empty:
        return None
    frame = result.by_output.reindex(result.table.index)
    frame = frame.loc[:, frame.sum().rank(ascending=False, method="first") <= _MAX_COLUMNS]
    by_output = [(Column(readable(name, 30)), values) for name, values in frame.items()]
    return make_table([(text_column("Variable"), frame.index), *by_output])


def name_list(names: Iterable[object]) -> str:
    return listed([readable(name, 60) for name in names], 30)


def redundant(result: Result) -> Table | None:
    sets = sorted(result.redundant, key=lambda found: -found["joint_relevance"])
    columns = [
        (text_column("Set", name_list), [found["variables"] for found in sets]),
        (Column("Together"), [found["joint_relevance"] for found in sets]),
        (Column("One at a time, summed"), [found["separate_relevance"] for found in sets]),
    ]
    return make_table(columns, 100) if sets else None


def clusters(result: Result) -> Table | None:
    owner = {column: name for name, columns in result.columns.items() for column in columns}
    found = [list(dict.fromkeys(owner.get(c, c) for c in columns)) for columns in result.clusters().values()]
    values = facts.relevances(result).sort_values(ascending=False)
    # A group of columns that is one variable already says nothing new.
    members = [values[values.index.isin(names)] for names in found if len(names) > 1]
    members.sort(key=lambda cluster: -cluster.sum())
    columns: Columns = [
        (text_column("Cluster", name_list), [cluster.index for cluster in members]),
        (_count("Variables"), [len(cluster) for cluster in members]),
        (Column("Share", show=partial(percent, digits=1)), [m.sum() / values.sum() for m in members]),
    ]
    return make_table(columns, 50) if members else None


def moved_rows(result: Result) -> Table | None:
    if result.top_rows is None or result.top_rows.empty:
        return None
    frame = result.top_rows
    leading = result.table.index[:_MOVED_VARIABLES]
    shown = pd.concat([frame[frame.index == name].iloc[:_MOVED_ROWS] for name in leading])
    ids = [
        (text_column(readable(name, 40), _identifier), values) for name, values in shown.iloc[:, :-1].items()
    ]
    table = make_table(
        [(text_column("Variable"), shown.index), *ids[:_MAX_COLUMNS], (Column("Effect"), shown.iloc[:, -1])]
    )
    table.total_rows = len(frame)
    return table


def odd_rows(result: Result) -> Table | None:
    frame = next((run.odd_rows for run in facts.runs(result) if run.odd_rows is not None), None)
    if frame is None:
        return None
    # The odd columns come first, after the ids, so that they show however wide the table is.
    names = list(dict.fromkeys([*result.settings.get("ids", []), *frame.index, *frame.columns]))[
        :_MAX_COLUMNS
    ]
    columns: Columns = [(text_column("Odd value in"), frame.index)]
    for name in names:
        is_number = frame[name].dtype.kind == "f"
        heading = readable(name, 40)
        columns.append(
            (
                Column(heading, show=_as_stored) if is_number else text_column(heading, _identifier),
                frame[name],
            )
        )
    return make_table(columns)


def _as_stored(value: float) -> str:
    return NO_VALUE if pd.isna(value) else f"{value:.7g}".replace("-", "−")


def _identifier(value: Any) -> str:
    return NO_VALUE if pd.isna(value) is True else readable(value, 60)


def column_notes(result: Result) -> Table | None:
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
    columns = [(text_column("Name"), list(by_name)), (text_column("Note", _long), list(by_name.values()))]
    return make_table(columns, 200) if notes else None


def _long(value: object) -> str:
    return readable(value, 2000)


def described(values: Mapping[str, object]) -> list[tuple[str, str]]:
    """Any JSON values as (key, text) pairs."""
    return [
        (readable(key), _long(_inline(value)))
        for key, value in values.items()
        if value not in (None, "", [], {})
    ]


def _inline(value: object) -> str:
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
