"""Figures of the relevance matrix V: its entries, eigenvalues, eigenvectors and dendrogram.

V has the relevances on its diagonal, and elsewhere the mean product of two variables' effects, so these
figures show whose effects overlap. A "step" is an unusually large drop in the log eigenvalues.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy

from ghostspark.report import canvas as style
from ghostspark.report import facts
from ghostspark.report.canvas import BLUE, MAX_NAMED_ROWS, MUTED, ORANGE, RULE, Canvas, canvas
from ghostspark.report.text import percent, tick
from ghostspark.result import Result
from ghostspark.stats.spectrum import ward_linkage

# A heat map or a dendrogram shows at most this many variables. With more, cells are thinner than a line.
_MAX_DRAWN_VARIABLES = 250
# An eigenvector is drawn if its eigenvalue is over this share of the total. The figures' text says "1 %".
_MIN_EIGENVALUE_SHARE = 0.01
# With more eigenvectors than this, bar panels get too narrow, and a heat map is drawn instead.
_MAX_BAR_PANELS = 12
# Bars show only the variables that can be named, so those must hold this share of each vector's squared
# length. Otherwise the bars would hide much of it.
_MIN_SHOWN_WEIGHT = 0.8


def matrix(result: Result) -> Canvas:
    side = min(len(result.table), MAX_NAMED_ROWS)
    figure = canvas(min(2.6 + 0.2 * side, 7.0), min(4.4 + 0.2 * side, style.WIDTH))
    draw_matrix(figure.subplots(), result, style.MAX_AXIS_LABELS)
    return figure


def draw_matrix(axes: Axes, result: Result, max_labels: int) -> None:
    """Draw V as a heat map on a signed square-root scale, for the most relevant variables."""
    shown = facts.leading_matrix(result, _MAX_DRAWN_VARIABLES)
    maximum = float(shown.to_numpy().max()) or 1.0
    shades = style.signed_sqrt(shown.to_numpy() / maximum)
    image = axes.imshow(shades, cmap=style.DIVERGING, vmin=-1, vmax=1, interpolation="nearest", aspect="auto")
    style.name_rows(axes, shown.index, max_labels)
    style.name_columns(axes, shown.index, max_labels)
    _draw_border(axes)
    marks = style.sqrt_ticks(maximum)[::-2]
    ticks = {
        float(style.signed_sqrt(value / maximum)): tick(value) for value in [0, *marks, *np.negative(marks)]
    }
    style.add_colour_bar(axes, image, "Square-root scale", ticks)
    axes.set_title(f"Relevance matrix V{_title_suffix(len(shown), result)}")


def _draw_border(axes: Axes) -> None:
    axes.spines[:].set_visible(True)
    axes.spines[:].set_color(RULE)


def _title_suffix(shown: int, result: Result) -> str:
    """Return the end of a title that says how many variables are shown, or "" if all are."""
    return f": the {shown} most relevant of {len(result.table):,}" if shown < len(result.table) else ""


def eigenvalues(result: Result) -> Canvas:
    figure = canvas(2.8)
    draw_eigenvalues(figure.subplots(), result)
    return figure


def draw_eigenvalues(axes: Axes, result: Result) -> None:
    """Draw the scree plot of V, with a vertical line at each step."""
    values = result.eigenvalues.to_numpy()
    ranks = np.arange(1, len(values) + 1)
    if len(values) <= MAX_NAMED_ROWS:
        axes.bar(ranks, values, width=0.66, color=style.PALE_BLUE)
    else:
        axes.plot(
            ranks,
            values,
            ".-" if len(values) <= _MAX_DRAWN_VARIABLES else "-",
            color=BLUE,
            lw=0.9,
            markersize=3.5,
        )
    style.sqrt_axis(axes, "y", "", values[0])
    axes.set(xlabel="Component", ylabel="Square-root scale", title="Eigenvalues of V")
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if len(values) <= MAX_NAMED_ROWS:
        axes.set(xlim=(0.4, len(values) + 0.6), ylim=(0, None))
    if steps := facts.eigenvalue_steps(result):
        at = np.array(steps) + 0.5
        axes.vlines(at, 0, 1, ORANGE, "--", label="A step", transform=axes.get_xaxis_transform(), linewidth=1)
    if values[0] > 0 and (line := _MIN_EIGENVALUE_SHARE * values.sum()) < axes.get_ylim()[1]:
        axes.axhline(line, color=MUTED, linestyle=":", linewidth=1, label="1 % of the total")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best" if len(values) <= _MAX_DRAWN_VARIABLES else "upper right")


def eigenvectors(result: Result) -> Canvas:
    """Draw the leading eigenvectors, as bars if a few variables dominate them, or else as a heat map."""
    shares = facts.eigenvalue_shares(result)
    count = int((shares > _MIN_EIGENVALUE_SHARE).sum())
    title = "Eigenvectors above 1 % of the total" if count else "The first eigenvectors; none is above 1 %"
    if count < (first_step := min(facts.eigenvalue_steps(result), default=0)) <= _MAX_BAR_PANELS:
        count, title = first_step, "Eigenvectors up to the first step"
    vectors = result.eigenvectors.iloc[:, : count or _MAX_BAR_PANELS]
    weight = (vectors**2).sum(axis=1)
    heaviest = vectors[weight.rank(ascending=False, method="first") <= MAX_NAMED_ROWS]
    if vectors.shape[1] <= _MAX_BAR_PANELS and (heaviest**2).sum().min() >= _MIN_SHOWN_WEIGHT:
        figure = canvas(style.rows_height(len(heaviest), 1.1))
        _vector_bars(figure.subplots(), heaviest.loc[result.table.index.intersection(heaviest.index)], shares)
    else:
        heaviest = vectors[weight.rank(ascending=False, method="first") <= _MAX_DRAWN_VARIABLES]
        figure = canvas(min(style.rows_height(len(heaviest)), 6.5))
        _vector_heat_map(figure.subplots(), heaviest)
    suffix = f": the {len(heaviest)} variables that weigh most" if len(heaviest) < len(vectors) else ""
    figure.axes[0].set_title(title + suffix)
    return figure


def _vector_bars(axes: Axes, vectors: pd.DataFrame, shares: np.ndarray) -> None:
    """Draw a panel of bars for each column of `vectors`, labelled with its eigenvalue's share.

    All panels share one `Axes`, which draws many times faster than one for each.
    """
    count = vectors.shape[1]
    bars, colours = [], []
    for (row, panel), weight in np.ndenumerate(vectors.to_numpy()):
        end = panel + 0.46 * weight
        bars.append([(panel, row - 0.33), (end, row - 0.33), (end, row + 0.33), (panel, row + 0.33)])
        colours.append(BLUE if weight > 0 else ORANGE)
    for panel in range(count):
        axes.axvspan(panel - 0.47, panel + 0.47, color="#f3f5f8", linewidth=0, zorder=0)
    axes.add_collection(PolyCollection(bars, facecolors=colours, linewidths=0))
    axes.vlines(range(count), -0.5, len(vectors) - 0.5, color="#aab3bd", linewidth=0.6)
    style.name_rows(axes, vectors.index)
    axes.set_xticks(range(count), [percent(share, 0 if share >= 0.1 else 1) for share in shares[:count]])
    axes.set(xlim=(-0.5, count - 0.5), xlabel="Share of the total relevance. Each panel runs from −1 to 1")
    axes.tick_params(axis="x", length=0, pad=5, labelsize=9 if count <= 9 else 7.5)
    axes.spines[:].set_visible(False)


def _vector_heat_map(axes: Axes, vectors: pd.DataFrame) -> None:
    maximum = float(np.abs(vectors.to_numpy()).max())
    extent = (0.5, vectors.shape[1] + 0.5, len(vectors) - 0.5, -0.5)
    image = axes.imshow(vectors, style.DIVERGING, aspect="auto", interpolation="nearest", extent=extent)
    image.set_clim(-maximum, maximum)
    style.name_rows(axes, vectors.index)
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set_xlabel("Component")
    _draw_border(axes)
    style.add_colour_bar(
        axes, image, "Weight", {value: tick(round(value, 2)) for value in (-maximum, 0, maximum)}
    )


def dendrogram(result: Result) -> Canvas:
    """Draw Ward's clustering of the variables by V: sideways with names, or upright if there are many."""
    shown = facts.leading_matrix(result, _MAX_DRAWN_VARIABLES)
    linkage = ward_linkage(shown.to_numpy())
    tree = hierarchy.dendrogram(linkage, no_plot=True, distance_sort="ascending")
    # SciPy sets leaf k at 10 k + 5.
    heights, places = np.array(tree["dcoord"]), (np.array(tree["icoord"]) - 5) / 10
    leaves = shown.index[tree["leaves"] or []]
    named = len(shown) <= style.MAX_AXIS_LABELS
    figure = canvas(style.rows_height(len(shown)) if named else 4.2)
    axes = figure.subplots()
    links = np.dstack([heights, places] if named else [places, heights])
    axes.add_collection(
        LineCollection(list(links), colors=BLUE if named else MUTED, lw=1.2 if named else 0.5)
    )
    style.sqrt_axis(axes, "x" if named else "y", "Height", linkage[-1, 2])
    if named:
        style.name_rows(axes, leaves)
        axes.spines["left"].set_visible(False)
    else:
        _shade_leaves(axes, result.matrix.index.get_indexer(leaves) + 1)
    axes.set_title(f"Dendrogram of V{_title_suffix(len(shown), result)}")
    return figure


def _shade_leaves(axes: Axes, positions: np.ndarray) -> None:
    """In place of names, draw a strip that colours each leaf by its position among the variables.

    Blocks of neighbouring variables that cluster together then show as bands of one colour.
    """
    axes.set(xlim=(-0.5, len(positions) - 0.5), xticks=[])
    axes.spines["bottom"].set_visible(False)
    strip = axes.inset_axes((0, -0.07, 1, 0.07))
    image = strip.imshow(positions[None], "viridis", aspect="auto", interpolation="nearest")
    strip.set(xticks=[], yticks=[], xlabel="Variables")
    strip.spines[:].set_visible(False)
    marks = np.linspace(positions.min(), positions.max(), 5).round()
    style.add_colour_bar(axes, image, "Position among the features", {mark: tick(mark) for mark in marks})
