"""The summary sentences, the tables and the figure for a `Selection`, which `select` returns.

`selection.path` lists the dropped variables in order, each with the cumulative cost of replacing it and those
before it. `selection.needed` lists kept variables, each with the further cost of replacing it too. A cost is
an increase in the loss or, without a target, a change in the output, as a share of the model's own.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostspark.errors import counted
from ghostspark.report import canvas as style
from ghostspark.report.canvas import BLUE, INK, MAX_NAMED_ROWS, MUTED, ORANGE, PALE_BLUE, canvas, house_style
from ghostspark.report.marks import marked_names
from ghostspark.report.performance import describe_performance
from ghostspark.report.tables import Column, Columns, Table, make_table, text_column
from ghostspark.report.text import percent, signed_percent
from ghostspark.selection import OUTPUT_VARIANCE, Selection, skill_given_up

_COST_COLUMNS = ["loss_increase", "ci_low", "ci_high"]
# A longer path is drawn as a line with only some steps labelled, so that the figure keeps its height.
_MAX_LABELLED_STEPS = 40


def has_target(selection: Selection) -> bool:
    return selection.settings.get("loss") != OUTPUT_VARIANCE


def cost_name(selection: Selection) -> str:
    """Return the heading for the cost of replacing variables."""
    return "Loss increase" if has_target(selection) else "Change in output"


def baseline_name(selection: Selection) -> str:
    """Return the name of the quantity in `selection.loss`."""
    return f"mean {selection.settings.get('loss', '')} loss" if has_target(selection) else OUTPUT_VARIANCE


def sentences(selection: Selection) -> list[str]:
    """Return the summary sentences. Pass them to `sentences.as_text` or `as_html` to format their names."""
    total = counted(len(selection.keep) + len(selection.drop), "variable")
    tolerance = f"{100 * selection.tolerance:g}\u00a0%"
    if not selection.drop:
        return [
            f"None of the {total} can go within a tolerance of {tolerance}.",
            *_skill_sentences(selection),
        ]
    last = selection.path.iloc[-1]
    them, change = "them" if len(selection.drop) > 1 else "it", _with_interval(last)
    cost = f"A refit without {them} is estimated to change the loss by {change}"
    if not has_target(selection):
        together = "them together" if len(selection.drop) > 1 else "it"
        cost = f"Replacing {together} moves the model's output by {change} of its variance"
    texts = [
        f"{len(selection.drop):,} of the {total} can go: {_name_list(selection.drop)}.",
        f"{cost}, against a tolerance of {tolerance}.",
    ]
    if selection.refit:
        texts.append(f"A real refit changes it by {_with_interval(pd.Series(selection.refit))}.")
    return (
        texts + [f"Keep {_name_list(selection.keep)}."] * bool(selection.keep) + _skill_sentences(selection)
    )


def _skill_sentences(selection: Selection) -> list[str]:
    """Say how good the model is, and how much of its skill the tolerance allows to be lost."""
    texts = [describe_performance(selection.performance)]
    if (given_up := skill_given_up(selection)) is not None:
        texts.append(
            f"The tolerance gives up {percent(min(given_up, 1), 1)} of the model's lead over that constant."
        )
    return list(filter(None, texts))


def _name_list(names: list[str]) -> str:
    """List up to ten names in full, and cut a longer list to its first few and a count."""
    return marked_names(names, 10 if len(names) <= 10 else 5)


def _with_interval(shares: pd.Series) -> str:
    """Format a cost and its interval, such as "+1.20 % (+0.80 % to +1.60 %)"."""
    return "{} ({} to {})".format(*map(signed_percent, shares[_COST_COLUMNS]))


def steps_table(steps: pd.DataFrame, cost_heading: str, limit: int) -> Table | None:
    """Return `selection.path` or `selection.needed` as a table of costs, or None if it is empty."""
    intervals = [
        f"{signed_percent(low)} to {signed_percent(high)}" for low, high in zip(steps.ci_low, steps.ci_high)
    ]
    columns: Columns = [
        (text_column("Variable"), steps["variable"]),
        (Column(cost_heading, show=signed_percent), steps["loss_increase"]),
        (text_column("95 % interval"), intervals),
    ]
    return make_table(columns, limit) if len(steps) else None


def plot_selection(selection: Selection) -> Figure:
    """Draw the dropped variables' cumulative cost on the left, and the kept ones' costs on the right."""
    path, needed = selection.path, selection.needed.iloc[-MAX_NAMED_ROWS:]
    with house_style([*selection.drop, *selection.keep]):
        figure = canvas(style.rows_height(min(max(len(path), len(needed)), _MAX_LABELLED_STEPS), 1.4))
        path_axes, cost_axes = figure.subplots(1, 2)
        _draw_path(path_axes, selection)
        _draw_costs(cost_axes, needed, "Further loss, %" if has_target(selection) else "Further change, %")
        suffix = f": the {len(needed)} cheapest" if len(needed) < len(selection.needed) else ""
        cost_axes.set_title(f"What stays{suffix}")
        style.add_legend(figure)
        style.create_ticks(figure)
    return figure


def _percentages(steps: pd.DataFrame) -> np.ndarray:
    """Return the costs and their lower and upper bounds in percent, as a (3, step) array."""
    return 100 * steps[_COST_COLUMNS].replace([np.inf, -np.inf], np.nan).to_numpy(float).T


def _draw_path(axes: Axes, selection: Selection) -> None:
    path = selection.path
    (cost, low, high), rows = _percentages(path), np.arange(len(path))
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.axvline(100 * selection.tolerance, color=ORANGE, linestyle="--", linewidth=1.1, label="Tolerance")
    if len(path):
        is_named = len(path) <= _MAX_LABELLED_STEPS
        axes.hlines(rows, low, high, color=INK if is_named else PALE_BLUE, linewidth=1.1)
        axes.plot(cost, rows, "o-" if is_named else "-", color=BLUE, markersize=4.5, linewidth=1.2)
        style.name_rows(axes, path["variable"].tolist(), _MAX_LABELLED_STEPS)
    else:
        axes.set_yticks([])
    if selection.refit:
        refit = 100 * selection.refit["loss_increase"]
        axes.plot([refit], [len(path) - 1], "D", color="#009e73", markersize=5, label="The refit")
    style.value_axis(axes.xaxis, f"{cost_name(selection)} up to each step, %")
    axes.set_title("What goes, step by step" if len(path) else "Nothing can go")


def _draw_costs(axes: Axes, needed: pd.DataFrame, label: str) -> None:
    (cost, low, high), rows = _percentages(needed), np.arange(len(needed))
    axes.barh(rows, cost, height=0.66, color=PALE_BLUE)
    axes.hlines(rows, low, high, color=INK, linewidth=1.1, label="95 % interval")
    style.sqrt_axis(axes, "x", label, float(np.nanmax([*high, *cost, 0])))
    axes.set_xlim(0, None)
    style.name_rows(axes, needed["variable"].tolist()) if len(needed) else axes.set_yticks([])
