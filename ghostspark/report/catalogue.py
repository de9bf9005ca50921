"""Lists the kinds of figure that `Result.plot` offers, and draws one by name.

The drawing itself is in `ranking`, `review_figures`, `sets` and `structure`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from ghostspark.errors import GhostsparkError, quoted, suggestion
from ghostspark.report import facts, ranking, review_figures, sets, structure
from ghostspark.report.canvas import PHONE_WIDTH, canvas, create_ticks, house_style
from ghostspark.result import Result


class Kind(NamedTuple):
    """A kind of figure: how to draw it, and whether a result has the numbers for it."""

    draw: Callable[[Result], Figure]
    is_available: Callable[[Result], object] = lambda result: True
    needs: str = ""
    """Completes the error message "The figure needs ..." for a result that lacks them."""


KINDS = {
    "shapley": Kind(review_figures.shares, lambda result: result.shapley is not None, "a result of `review`"),
    "curves": Kind(review_figures.curves, review_figures.has_curves, "a result of `review`"),
    "relevance": Kind(ranking.relevance),
    "hierarchy": Kind(
        sets.hierarchy, sets.has_sets, "two variables or more, by the ghost or the conditional method"
    ),
    "f": Kind(
        ranking.against_f,
        ranking.f_values,
        "an F statistic: run the ghost method with `target`, and with `n_train` or `train`",
    ),
    "methods": Kind(
        ranking.methods,
        lambda result: result.others,
        "several methods: run with method=['ghost', 'permutation']",
    ),
    "matrix": Kind(structure.matrix),
    "eigenvalues": Kind(structure.eigenvalues),
    "eigenvectors": Kind(structure.eigenvectors, facts.has_effects, "a relevance above 0"),
    "dendrogram": Kind(
        structure.dendrogram,
        lambda result: len(result.table) > 1 and facts.has_effects(result),
        "two variables or more, and a relevance above 0",
    ),
    "segments": Kind(ranking.segments, lambda result: result.segments, "segments: run with by='a column'"),
}
# The figures that answer a reviewer's questions can be drawn at any width.
_RESIZABLE = {"shapley": review_figures.shares, "curves": review_figures.curves, "hierarchy": sets.hierarchy}


def available(result: Result) -> list[str]:
    """Return the names of the figures that can be drawn for this result."""
    return [name for name, kind in KINDS.items() if kind.is_available(result)]


def plot(result: Result, kind: str | None = None) -> Figure:
    """Return the figure named by `kind`, or an overview: of a review, its shares.

    It is made without pyplot, and needs no closing.
    """
    if kind is not None and kind not in (offered := available(result)):
        if isinstance(kind, str) and kind in KINDS:
            cause = f"The {kind!r} figure needs {KINDS[kind].needs}."
        else:
            cause = f"There is no figure of kind {kind!r}.{suggestion(kind, KINDS)}"
        raise GhostsparkError(
            f"{cause} For this result pass one of {quoted(offered)}, or none for an overview."
        )
    kind = "shapley" if kind is None and result.shapley is not None else kind
    return _drawn(_overview if kind is None else KINDS[kind].draw, result)


def phone_figures(result: Result) -> dict[str, Figure]:
    """Return a review's main figures in a narrow layout for a phone, by kind. Other results have none."""
    kinds = [] if result.shapley is None else [kind for kind in available(result) if kind in _RESIZABLE]
    return {kind: _drawn(partial(_RESIZABLE[kind], width=PHONE_WIDTH), result) for kind in kinds}


def _drawn(draw: Callable[[Result], Figure], result: Result) -> Figure:
    """Return the figure in the house style, with fonts that can show the result's names and levels."""
    values = [] if result.curves is None else list(result.curves["value"])
    levels = [value for value in values if isinstance(value, str)]
    with house_style([*result.table.index, *result.segments, *levels]):
        create_ticks(figure := draw(result))
    return figure


def figures(result: Result) -> dict[str, Figure]:
    """Return every figure that can be drawn for this result, by kind."""
    return {kind: plot(result, kind) for kind in available(result)}


def _overview(result: Result) -> Figure:
    """Return one figure with the relevance bars, the relevance matrix and its eigenvalues."""
    figure = canvas(6.6 if len(result.table) > 6 else 5.0, 11)
    grid = figure.add_gridspec(2, 2, height_ratios=[3, 1.2], wspace=0.05)
    ranking.draw_bars(figure.add_subplot(grid[:, 0]), result, 25)
    structure.draw_matrix(figure.add_subplot(grid[0, 1]), result, 20)
    structure.draw_eigenvalues(figure.add_subplot(grid[1, 1]), result)
    return figure
