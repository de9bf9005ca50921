"""Figures of the relevance matrix: its entries, eigenvalues, eigenvectors and dendrogram."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy

from ghostspark.report import canvas as look
from ghostspark.report import facts
from ghostspark.report.canvas import BLUE, MUTED, NAMED_ROWS, ORANGE, RULE, Canvas, canvas
from ghostspark.report.text import percent, tick
from ghostspark.result import Result
from ghostspark.stats.spectrum import ward_linkage

_DRAWN = 250
"""The most variables in a heat map or a dendrogram; beyond that, cells are thinner than a line."""
_LEAST_SHARE = 0.01
_BAR_PANELS = 12


def matrix(result: Result) -> Canvas:
    side = min(len(result.table), NAMED_ROWS)
    figure = canvas(min(2.6 + 0.2 * side, 7.0), min(4.4 + 0.2 * side, look.WIDTH))
    draw_matrix(figure.subplots(), result, NAMED_ROWS + 10)
    return figure


def draw_matrix(axes: Axes, result: Result, most_names: int) -> None:
    shown = facts.leading_matrix(result, _DRAWN)
    top = float(shown.to_numpy().max()) or 1.0
    shades = look.signed_root(shown.to_numpy() / top)
    image = axes.imshow(shades, cmap=look.DIVERGING, vmin=-1, vmax=1, interpolation="nearest", aspect="auto")
    look.name_rows(axes, shown.index, most_names)
    look.name_columns(axes, shown.index, most_names)
    _frame(axes)
    marks = look.root_ticks(top)[::-2]
    ticks = {float(look.signed_root(value / top)): tick(value) for value in [0, *marks, *np.negative(marks)]}
    look.colour_key(axes, image, "Square-root scale", ticks)
    axes.set_title(f"Relevance matrix V{_leading(len(shown), result)}")


def _frame(axes: Axes) -> None:
    axes.spines[:].set_visible(True)
    axes.spines[:].set_color(RULE)


def _leading(shown: int, result: Result) -> str:
    return f": the {shown} most relevant of {len(result.table):,}" if shown < len(result.table) else ""


def eigenvalues(result: Result) -> Canvas:
    figure = canvas(2.8)
    draw_eigenvalues(figure.subplots(), result)
    return figure


def draw_eigenvalues(axes: Axes, result: Result) -> None:
    values = result.eigenvalues.to_numpy()
    ranks = np.arange(1, len(values) + 1)
    if len(values) <= NAMED_ROWS:
        axes.bar(ranks, values, width=0.66, color=look.PALE_BLUE)
    else:
        axes.plot(ranks, values, ".-" if len(values) <= _DRAWN else "-", color=BLUE, lw=0.9, markersize=3.5)
    look.root_axis(axes, "y", "", values[0])
    axes.set(xlabel="Component", ylabel="Square-root scale", title="Eigenvalues of V")
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if len(values) <= NAMED_ROWS:
        axes.set(xlim=(0.4, len(values) + 0.6), ylim=(0, None))
    if steps := facts.eigenvalue_steps(result):
        at = np.array(steps) + 0.5
        axes.vlines(at, 0, 1, ORANGE, "--", label="A step", transform=axes.get_xaxis_transform(), linewidth=1)
    if values[0] > 0 and (line := _LEAST_SHARE * values.sum()) < axes.get_ylim()[1]:
        axes.axhline(line, color=MUTED, linestyle=":", linewidth=1, label="1 % of the total")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best" if len(values) <= _DRAWN else "upper right")


def eigenvectors(result: Result) -> Canvas:
    shares = facts.eigenvalue_shares(result)
    count = int((shares > _LEAST_SHARE).sum())
    title = "Eigenvectors above 1 % of the total" if count else "The first eigenvectors; none is above 1 %"
    if count < (first_step := min(facts.eigenvalue_steps(result), default=0)) <= _BAR_PANELS:
        count, title = first_step, "Eigenvectors up to the first step"
    vectors = result.eigenvectors.iloc[:, : count or _BAR_PANELS]
    weight = (vectors**2).sum(axis=1)
    heaviest = vectors[weight.rank(ascending=False, method="first") <= NAMED_ROWS]
    # Bars can name only so many variables. They serve when those carry nearly all of the vectors.
    if vectors.shape[1] <= _BAR_PANELS and (heaviest**2).sum().min() >= 0.8:
        figure = canvas(look.rows_height(len(heaviest), 1.1))
        _vector_bars(figure.subplots(), heaviest.loc[result.table.index.intersection(heaviest.index)], shares)
    else:
        heaviest = vectors[weight.rank(ascending=False, method="first") <= _DRAWN]
        figure = canvas(min(look.rows_height(len(heaviest)), 6.5))
        _vector_map(figure.subplots(), heaviest)
    cut = f": the {len(heaviest)} variables that weigh most" if len(heaviest) < len(vectors) else ""
    figure.axes[0].set_title(title + cut)
    return figure


def _vector_bars(axes: Axes, vectors: pd.DataFrame, shares: np.ndarray) -> None:
    """All panels share one axes, which draws many times faster than an axes for each."""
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
    look.name_rows(axes, vectors.index)
    axes.set_xticks(range(count), [percent(share, 0 if share >= 0.1 else 1) for share in shares[:count]])
    axes.set(xlim=(-0.5, count - 0.5), xlabel="Share of the total relevance. Each panel runs from −1 to 1")
    axes.tick_params(axis="x", length=0, pad=5, labelsize=9 if count <= 9 else 7.5)
    axes.spines[:].set_visible(False)


def _vector_map(axes: Axes, vectors: pd.DataFrame) -> None:
    top = float(np.abs(vectors.to_numpy()).max())
    extent = (0.5, vectors.shape[1] + 0.5, len(vectors) - 0.5, -0.5)
    image = axes.imshow(vectors, look.DIVERGING, aspect="auto", interpolation="nearest", extent=extent)
    image.set_clim(-top, top)
    look.name_rows(axes, vectors.index)
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set_xlabel("Component")
    _frame(axes)
    look.colour_key(axes, image, "Weight", {value: tick(round(value, 2)) for value in (-top, 0, top)})


def dendrogram(result: Result) -> Canvas:
    shown = facts.leading_matrix(result, _DRAWN)
    linkage = ward_linkage(shown.to_numpy())
    tree = hierarchy.dendrogram(linkage, no_plot=True, distance_sort="ascending")
    # SciPy sets leaf k at 10 k + 5.
    heights, places = np.array(tree["dcoord"]), (np.array(tree["icoord"]) - 5) / 10
    leaves = shown.index[tree["leaves"] or []]
    named = len(shown) <= NAMED_ROWS + 10
    figure = canvas(look.rows_height(len(shown)) if named else 4.2)
    axes = figure.subplots()
    links = np.dstack([heights, places] if named else [places, heights])
    axes.add_collection(
        LineCollection(list(links), colors=BLUE if named else MUTED, lw=1.2 if named else 0.5)
    )
    look.root_axis(axes, "x" if named else "y", "Height", linkage[-1, 2])
    if named:
        look.name_rows(axes, leaves)
        axes.spines["left"].set_visible(False)
    else:
        _shade_leaves(axes, result.matrix.index.get_indexer(leaves) + 1)
    axes.set_title(f"Dendrogram of V{_leading(len(shown), result)}")
    return figure


def _shade_leaves(axes: Axes, positions: np.ndarray) -> None:
    """Too many leaves to name: a strip gives each one's place among the features, so that blocks show."""
    axes.set(xlim=(-0.5, len(positions) - 0.5), xticks=[])
    axes.spines["bottom"].set_visible(False)
    strip = axes.inset_axes((0, -0.07, 1, 0.07))
    image = strip.imshow(positions[None], "viridis", aspect="auto", interpolation="nearest")
    strip.set(xticks=[], yticks=[], xlabel="Variables")
    strip.spines[:].set_visible(False)
    marks = np.linspace(positions.min(), positions.max(), 5).round()
    look.colour_key(axes, image, "Position among the features", {mark: tick(mark) for mark in marks})
