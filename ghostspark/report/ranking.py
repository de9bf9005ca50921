"""Figures that rank the variables: alone, against F, across methods and across segments."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghostspark.report import canvas as look
from ghostspark.report import facts
from ghostspark.report.canvas import BLUE, INK, MUTED, NAMED_ROWS, ORANGE, PALE_BLUE, Canvas, canvas
from ghostspark.report.text import labels, level, number, tick
from ghostspark.result import Result

_SEGMENTS = 30
_COMPARED_ROWS = 20


def relevance(result: Result) -> Canvas:
    if len(result.table) <= NAMED_ROWS:
        figure = canvas(look.rows_height(len(result.table), 1.2))
        draw_bars(figure.subplots(), result, NAMED_ROWS)
        return figure
    heights = [look.rows_height(_COMPARED_ROWS, 0), 1.4]
    figure = canvas(sum(heights) + 2.2)
    bars, profile = figure.subplots(2, height_ratios=heights)
    draw_bars(bars, result, _COMPARED_ROWS)
    values = np.diag(result.matrix.to_numpy())
    profile.stairs(values, np.arange(len(values) + 1) + 0.5, fill=True, color=BLUE, linewidth=0.4)
    profile.set(xlim=(0, len(values) + 1), ylim=(0, None), xlabel="Position among the features")
    profile.set_title(f"All {len(values):,} variables")
    look.value_axis(profile.yaxis, "Relevance")
    return figure


def draw_bars(axes: Axes, result: Result, limit: int) -> None:
    table = result.table.iloc[:limit]
    rows = np.arange(len(table))
    axes.barh(rows, table["relevance"], height=0.66, color=PALE_BLUE)
    if facts.has_column(result, "ci_low"):
        axes.hlines(rows, table["ci_low"], table["ci_high"], color=INK, linewidth=1.1, label="95 % interval")
    critical = None
    if result.critical_relevance is not None:
        # A step, not a straight line: a variable of several columns has a higher critical value.
        critical = result.critical_relevance.reindex(table.index).to_numpy(float)
        edges = np.repeat(np.arange(len(table) + 1) - 0.5, 2)[1:-1]
        label = f"Critical value at {facts.alpha(result)} (least squares only)"
        axes.plot(np.repeat(critical, 2), edges, color=ORANGE, linestyle="--", linewidth=1.1, label=label)
    look.name_rows(axes, table.index)
    largest = _largest(table.filter(["relevance", "ci_high"]))
    if critical is not None and np.nanmax(critical, initial=0) < 0.02 * largest:
        look.root_axis(axes, "x", "Relevance", largest)  # Else the line would merge with the axis.
    else:
        look.value_axis(axes.xaxis, "Relevance")
    axes.set_xlim(0, None if largest else 1)
    axes.set_title(f"Relevance, {result.method} method{_leading(len(table), result)}")
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(loc="outside lower right", ncols=2)


def _leading(shown: int, result: Result) -> str:
    return f": the first {shown} of {len(result.table):,}" if shown < len(result.table) else ""


def f_values(result: Result) -> tuple[pd.Series, str] | None:
    """The exact F of the training sample where a method has it; else the pseudo-F."""
    if exact := facts.run_with(result, "train_f"):
        return exact.table["train_f"].reindex(result.table.index), "F in the training sample"
    if facts.has_column(result, "pseudo_f"):
        return result.table["pseudo_f"], "Pseudo-F, calibrated for least squares only"
    return None


def against_f(result: Result) -> Canvas:
    found = f_values(result)
    assert found is not None
    f, name = found
    points = pd.DataFrame({"x": f, "y": facts.relevances(result)}).replace(np.inf, np.nan).dropna()
    figure = canvas(3.8)
    axes = figure.subplots()
    axes.scatter(points["x"], points["y"], s=_dot_size(len(points)), color=BLUE, linewidth=0, zorder=3)
    look.root_axis(axes, "x", name, max(_largest(points["x"]), result.critical_f or 0))
    look.root_axis(axes, "y", "Relevance", _largest(points["y"]))
    if result.critical_f:
        label = f"Critical F for one column, at {facts.alpha(result)}"
        axes.axvline(result.critical_f, color=ORANGE, linestyle="--", linewidth=1.1, label=label)
        figure.legend(loc="outside lower right")
    _name_points(axes, points)
    axes.set_title("Relevance against F")
    return figure


def _largest(values: pd.Series | pd.DataFrame) -> float:
    numbers = values.to_numpy(float)
    return float(numbers[np.isfinite(numbers)].max(initial=0))


def _dot_size(points: int) -> int:
    return 28 if points <= NAMED_ROWS else 10


def _name_points(axes: Axes, points: pd.DataFrame) -> None:
    """Name the leading points, but none that would be written over another name."""
    heights: list[float] = []
    leading = points.iloc[:8]
    for name, point in zip(labels(leading.index), leading.to_numpy()):
        x, y = np.sqrt(np.maximum(point, 0) / [axes.get_xlim()[1], axes.get_ylim()[1]])
        if all(abs(y - other) > 0.05 for other in heights):
            heights.append(y)
            side, offset = ("right", (-8, 0)) if x > 0.6 else ("left", (8, -5))
            axes.annotate(name, tuple(point), offset, textcoords="offset points", ha=side, fontsize=8.5)


def methods(result: Result) -> Canvas:
    values = facts.by_method(result)
    # Each method's own leaders are shown, whatever the main method thinks of them.
    best_rank = values.rank(ascending=False, method="first").min(axis=1)
    shown = values[best_rank.rank(method="first") <= _COMPARED_ROWS]
    figure = canvas(max(look.rows_height(len(shown), 1.2), 3.4))
    dots, cloud = figure.subplots(1, 2)
    rows = np.arange(len(shown))
    dots.hlines(rows, shown.min(axis=1), shown.max(axis=1), color="#c3cad2", linewidth=1.2)
    for (method, column), (colour, shape) in zip(shown.items(), look.SERIES):
        dots.plot(column.to_numpy(), rows, shape, color=colour, markersize=4.5, label=method)
    look.name_rows(dots, shown.index)
    look.root_axis(dots, "x", "Relevance", _largest(values))
    dots.set_title(
        "By variable" if len(shown) == len(values) else f"The {len(shown)} that lead in any method"
    )
    figure.legend(loc="outside lower right", ncols=len(values.columns))

    main = values.iloc[:, 0]
    for method, (colour, shape) in zip(values.columns[1:], look.SERIES[1:]):
        cloud.scatter(
            main, values[method], s=0.7 * _dot_size(len(main)), color=colour, marker=shape, zorder=3
        )
    look.root_axis(cloud, "x", result.method.capitalize(), _largest(main))
    other = values.columns[1].capitalize() if len(values.columns) == 2 else "Other methods"
    look.root_axis(cloud, "y", other, _largest(values.iloc[:, 1:]))
    equal = [0, min(cloud.get_xlim()[1], cloud.get_ylim()[1])]
    cloud.plot(equal, equal, color=MUTED, linewidth=0.8, linestyle=":")
    cloud.set_title(f"Against {result.method}")
    return figure


def segments(result: Result) -> Canvas:
    largest = {id(part) for _, part in facts.largest_segments(result)[:_SEGMENTS]}
    parts = [("(all rows)", result)]
    parts += [(level(value), part) for value, part in result.segments.items() if id(part) in largest]
    names = result.table.index[:_COMPARED_ROWS]
    values = np.column_stack([facts.relevances(part).reindex(names).fillna(0) for _, part in parts])
    top = values.max() or 1.0
    figure = canvas(look.rows_height(len(names), 1.5))
    axes = figure.subplots()
    shades = np.sqrt(values / top)
    edges = (np.arange(len(parts) + 1) - 0.5, np.arange(len(names) + 1) - 0.5)
    image = axes.pcolormesh(*edges, shades, cmap=look.SEQUENTIAL, vmin=0, vmax=1, edgecolor="white", lw=0.8)
    if len(parts) <= 8:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if shades[row, column] > 0.68 else INK
            axes.text(
                column, row, number(value), ha="center", va="center", size=8, color=colour, in_layout=False
            )
    look.name_rows(axes, names)
    look.name_columns(axes, [name for name, _ in parts])
    axes.spines[:].set_visible(False)
    ticks = {np.sqrt(value / top): tick(value) for value in [0, *look.root_ticks(top)]}
    look.colour_key(axes, image, "Relevance", ticks)
    which = "segment" if len(largest) == len(result.segments) else f"segment (the {len(largest)} largest)"
    axes.set_title(f"Relevance by {which}{_leading(len(names), result)}")
    return figure
