"""The figures of a review: the shares of the variance, and the curves of the effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ghostspark.report import canvas as style
from ghostspark.report import facts
from ghostspark.report.canvas import INK, MUTED, ORANGE, PALE_BLUE, SERIES, Canvas, canvas
from ghostspark.report.directions import Curve, curves_of, shown_value
from ghostspark.report.text import labels, percent, readable, tick
from ghostspark.result import Result

_MAX_BARS = 15
_MAX_PANELS = 9
_MIN_PANEL_WIDTH = 2.05
_TITLE_CHARACTERS_PER_INCH = 11
_MAX_LEVELS = 10
# An outermost interval that is this many times as long as all the inner ones is cut short, as it would
# squeeze them out of sight.
_MAX_TAIL_LENGTH = 1.0


def shares(result: Result, width: float = style.WIDTH) -> Canvas:
    """Draw each variable's Shapley share, with a mark at what it carries alone."""
    assert result.shapley is not None
    table = result.shapley.head(_MAX_BARS)
    figure = canvas(style.rows_height(len(table), 1.1), width)
    axes, rows = figure.subplots(), np.arange(len(table))
    axes.barh(rows, 100 * table["share"], height=0.66, color=PALE_BLUE, label="Its share")
    axes.hlines(rows, 100 * table["ci_low"], 100 * table["ci_high"], color=INK, lw=1.1, label="95 % interval")
    alone = 100 * facts.shares_alone(result).reindex(table.index)
    axes.plot(
        alone, rows, "D", color=ORANGE, ms=4, label="What no other variable could supply", clip_on=False
    )
    ends = np.fmax(100 * table["ci_high"], alone)
    for row, end, share in zip(rows, ends, table["share"]):
        axes.annotate(
            percent(share), (end, row), (6, 0), textcoords="offset points", va="center", color=MUTED
        )
    style.name_rows(axes, table.index)
    style.value_axis(axes.xaxis, "% of the variance of the model's output")
    axes.set_xlim(0, 1.12 * ends.max() or 1)
    if len(table) < len(result.shapley):
        axes.set_title(f"The first {len(table)} of {len(result.shapley):,} variables")
    style.add_legend(figure)
    return figure


def has_curves(result: Result) -> bool:
    return result.curves is not None and not result.curves.empty


def curves(result: Result, width: float = style.WIDTH) -> Canvas:
    """Draw a panel for each leading variable, all on one scale."""
    assert result.curves is not None
    names = list(dict.fromkeys(result.curves["variable"]))[:_MAX_PANELS]
    shown = {name: curves_of(result, name) for name in names}
    outputs = list(dict.fromkeys(curve.output for own in shown.values() for curve in own))[: len(SERIES)]
    fitting = int(width / _MIN_PANEL_WIDTH)
    across = min(len(names), fitting)
    down = -(-len(names) // across)
    figure = canvas(2.15 * down + 0.3, width * max(across, 2) / fitting)
    panels = figure.subplots(down, across, sharey=True, squeeze=False)
    for axes, (name, own) in zip(panels.flat, shown.items()):
        axes.axhline(0, color="#aab3bd", lw=0.8)
        axes.set_title(labels([name], int(_TITLE_CHARACTERS_PER_INCH * width / fitting))[0])
        style.value_axis(axes.yaxis, "")
        for curve in (curve for curve in own if curve.output in outputs):
            draw = _draw_line if curve.is_number or curve.is_time else _draw_levels
            draw(axes, curve, own[0], SERIES[outputs.index(curve.output)][0])
    for axes in panels.flat[len(names) :]:
        axes.set_visible(False)
    figure.supylabel(f"Change in {facts.output_name(result)}", size=9, color=MUTED)
    if outputs != [None]:
        handles = [panels[0, 0].plot([], [], color=colour)[0] for (colour, _), _ in zip(SERIES, outputs)]
        figure.legend(
            handles, labels(outputs), loc="outside lower right", ncols=min(len(outputs), fitting + 1)
        )
    return figure


def _draw_line(axes: Axes, curve: Curve, leading: Curve, colour: str) -> None:
    """Draw a dot at each end of an interval. Those hold equally many rows, so the dots show the data too."""
    values, effect = curve.points["value"], curve.points["effect"].to_numpy()
    x = dates.date2num(values.tolist()) if curve.is_time else values.to_numpy(float)
    if len(x) > 4:
        reach = _MAX_TAIL_LENGTH * (x[-2] - x[1])
        x, effect = (cut := np.clip(x, x[1] - reach, x[-2] + reach)), np.interp(cut, x, effect)
    axes.plot(x, effect, "o-", color=colour, ms=2.6, lw=1.3)
    axes.xaxis.set_major_locator(MaxNLocator(2 if curve.is_time else 3, integer=bool((x % 1 == 0).all())))
    write = (lambda day: f"{dates.num2date(day):%Y-%m-%d}") if curve.is_time else tick
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: write(value)))
    axes.tick_params(axis="x", labelsize=7 if curve.is_time else 8)
    for effect_if_missing in curve.missing["effect"]:
        place = x[-1] + 0.14 * (np.ptp(x) or 1)
        axes.plot(place, effect_if_missing, "D", color=colour, mfc="white", ms=5)
        if curve is leading:
            at_foot = axes.get_xaxis_transform()
            axes.text(
                place, 0.03, "missing", transform=at_foot, rotation=90, ha="center", size=7, color=MUTED
            )


def _draw_levels(axes: Axes, curve: Curve, leading: Curve, colour: str) -> None:
    """Draw the commonest levels, from the lowest effect on the leading output to the highest."""
    first, own = (pd.concat([each.points, each.missing], ignore_index=True) for each in (leading, curve))
    chosen = first.nlargest(_MAX_LEVELS, "rows").sort_values("effect", kind="stable")
    places = np.arange(len(chosen))
    axes.plot(places, own["effect"][chosen.index], "o", color=colour, ms=4.5)
    names = ["(missing)" if pd.isna(value) else readable(shown_value(value), 12) for value in chosen["value"]]
    is_crowded = len(names) * (max(map(len, names)) + 1) > 28
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(places, names, size=7 if is_crowded else 8, **slant)
    axes.set_xlim(-0.6, len(chosen) - 0.4)
    if len(chosen) < len(first):
        axes.set_title(f"{len(chosen)} of {len(first):,}", loc="right", size=7, color=MUTED)
