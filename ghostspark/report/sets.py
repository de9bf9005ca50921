"""Draws the hierarchy: the tree of sets of variables that stand in for each other.

The figure has a line for each set or single variable, with an indented name on the left and a bar for its
relevance on the right. A large tree is cut to its most relevant nodes.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ghostspark.report import canvas as style
from ghostspark.report.canvas import BLUE, INK, MUTED, ORANGE, PALE_BLUE, Canvas, canvas
from ghostspark.report.text import labels, percent
from ghostspark.result import Result
from ghostspark.results.hierarchy import roots_of
from ghostspark.stats.set_tree import Node

# A larger tree is cut to about this many lines, so that the figure fits on a page.
_MAX_LINES = 40
# In a cut tree, a set shows this many of its single variables (a root three times as many), so that
# one large set cannot take all the lines.
_MAX_SINGLES_PER_SET = 4
# For each inch of the figure's width. Longer labels would take the bars' room.
_LABEL_CHARACTERS_PER_INCH = 5
# In inches.
_INDENT = 0.15
# As shares of the width. A deep tree is indented less at each level, and the bars always keep some room.
_MAX_TOTAL_INDENT = 0.15
_MAX_TREE_WIDTH = 0.8


def has_sets(result: Result) -> bool:
    """Return whether the result has a set of several variables whose share of the variance is known."""
    return any(root.children and root.of_variance >= 0 for root in roots_of(result))


class Line(NamedTuple):
    """One line of the figure: a set, a single variable, or a count of the variables that are left out."""

    node: Node | None
    """None on a line that only counts variables."""
    depth: int
    parent: int | None
    """The position of the enclosing set's line, or None for a root."""
    hidden: int = 0
    """The number of left-out variables that the line stands for."""


def lines(roots: Sequence[Node]) -> list[Line]:
    """Return the figure's lines from top to bottom, each set before its members."""
    shown, ordered = _most_relevant(roots), list[Line]()

    def add(nodes: Sequence[Node], depth: int, parent: int | None) -> None:
        for node in filter(shown.__contains__, nodes):
            ordered.append(Line(node, depth, parent))
            add(node.children, depth + 1, len(ordered) - 1)
        if (rest := [node for node in nodes if node not in shown]) and len(rest) < len(nodes):
            ordered.append(Line(None, depth, parent, sum(len(node.variables) for node in rest)))

    add(roots, 0, None)
    return ordered


def _most_relevant(roots: Sequence[Node]) -> set[Node]:
    """Return the nodes to show: all if they fit, and otherwise the most relevant, from the roots down."""
    if len(all_nodes := {node for root in roots for node in root.walk()}) <= _MAX_LINES:
        return all_nodes
    shown: set[Node] = set()
    candidates: list[tuple[float, tuple[str, ...], Node]] = []

    def enqueue(nodes: Sequence[Node], max_singles: int) -> None:
        sets = [node for node in nodes if node.children]
        for node in [*sets, *[node for node in nodes if not node.children][:max_singles]]:
            heapq.heappush(candidates, (-node.relevance, node.variables, node))

    enqueue(roots, _MAX_LINES)
    # Each set counts twice, since it may need another line to count its hidden members.
    while candidates and len(shown) + sum(bool(node.children) for node in shown) < _MAX_LINES:
        shown.add(node := heapq.heappop(candidates)[2])
        enqueue(node.children, _MAX_SINGLES_PER_SET * (3 if node in roots else 1))
    return shown


def hierarchy(result: Result, width: float = style.WIDTH) -> Canvas:
    """Draw the tree of sets beside a bar for each, which gives its share of the output's variance."""
    shown = lines(roots_of(result))
    figure = canvas(style.rows_height(len(shown), 1.3), width)
    length = int(_LABEL_CHARACTERS_PER_INCH * width)
    texts = [
        _label(line.node, len(result.table), length) if line.node else f"{line.hidden:,} more"
        for line in shown
    ]
    # The names get no more room than they need, so that each is near its bar.
    indent = min(_INDENT, _MAX_TOTAL_INDENT * width / max(1, *(line.depth for line in shown)))
    widest = max(indent * line.depth + style.text_width(text) for line, text in zip(shown, texts))
    tree_width = min(1.05 * widest + _INDENT, _MAX_TREE_WIDTH * width)
    names, bars = figure.subplots(1, 2, width_ratios=[tree_width, width - tree_width])
    _draw_tree(names, shown, texts, indent)
    names.set_xlim(0, tree_width)
    _draw_shares(bars, {row: line.node for row, line in enumerate(shown) if line.node})
    for axes in (names, bars):
        axes.set(ylim=(len(shown) - 0.5, -0.5), yticks=[])
    figure.suptitle("Sets of variables that stand in for each other", x=0.01, ha="left", size=10)
    if width < style.WIDTH:
        bars.set_xlabel("% of the variance\n(square-root scale)")
    style.add_legend(figure)
    return figure


def _draw_tree(axes: Axes, shown: list[Line], texts: list[str], indent: float) -> None:
    """Write each line's text, indented by its depth and joined to its parent's line."""
    for row, (line, text) in enumerate(zip(shown, texts)):
        left, is_set = line.depth * indent, bool(line.node and line.node.children)
        if line.parent is not None:
            stem = left - 0.7 * indent
            axes.plot(
                [stem, stem, left - 0.15 * indent], [line.parent + 0.4, row, row], color="#aab3bd", lw=0.8
            )
        font = {"color": BLUE if is_set else INK if line.node else MUTED}
        axes.text(left, row, text, va="center", in_layout=False, fontdict=font)
    axes.set_axis_off()


def _label(node: Node, n_variables: int, length: int) -> str:
    """Return the fullest label for a node that fits: all its names, the first few, or only their count."""
    if not node.children:
        return labels(node.variables, length)[0]
    if len(node.variables) == n_variables:
        return f"All {n_variables:,} variables"
    uncut, names = labels(node.by_relevance, length), labels(node.by_relevance, 18)
    shorter = (f"{', '.join(names[:k])} and {len(names) - k:,} more" for k in (4, 3, 2, 1) if k < len(names))
    texts = (", ".join(uncut), ", ".join(names), *shorter)
    return next((text for text in texts if labels([text], length) == [text]), f"{len(names):,} variables")


def _draw_shares(axes: Axes, nodes: dict[int, Node]) -> None:
    """Draw each node's relevance as a percentage of the output's variance. `nodes` is keyed by line.

    A set also gets a diamond at the sum of its members' separate relevances.
    """
    rows, is_set = np.array(list(nodes)), np.array([bool(node.children) for node in nodes.values()])
    largest = max(nodes.values(), key=lambda node: node.relevance)
    scale = 100 * largest.of_variance / (largest.relevance or 1)
    together, low, high, sum_of_members = (
        scale * np.array([getattr(node, name) for node in nodes.values()])
        for name in ("relevance", "ci_low", "ci_high", "sum_of_members")
    )
    axes.barh(rows[is_set], together[is_set], height=0.66, color="#6fa3cd", label="A set, replaced together")
    axes.barh(rows[~is_set], together[~is_set], height=0.66, color=PALE_BLUE, alpha=0.7)
    axes.plot(
        sum_of_members[is_set], rows[is_set], "D", color=ORANGE, ms=4, label="The sum of its members' own"
    )
    axes.hlines(rows, low, high, color=INK, linewidth=1.1, label="95 % interval")
    ends = np.fmax.reduce([together, np.where(np.isfinite(high), high, 0), sum_of_members])
    for row, end, node in zip(rows, ends, nodes.values()):
        text = percent(node.of_variance, 0 if node.of_variance >= 0.1 else 1)
        axes.annotate(text, (end, row), (5, 0), textcoords="offset points", va="center", size=8, color=MUTED)
    style.sqrt_axis(axes, "x", "% of the output's variance", 1.25 * ends.max())
    axes.set_xlim(0, None)
