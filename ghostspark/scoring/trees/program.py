"""Writes the selects that the vector kernel runs: for each tree as it is, and again for each replacement.

A node's register holds each row's leaf, counted from the node's rightmost. So a row reaches a node below it
if that number is in the lower node's range, and a node that is done again takes two selects, however deep it
lies: one for its own test, and one that hands its answer to the rows that reach it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.kernels.nodes import LANES, RUN, SELECT
from ghostspark.scoring.shortcut import StateFeatures
from ghostspark.scoring.trees.packed import PackedTrees
from ghostspark.scoring.trees.planes import Planes

_CACHE_LINE = 64


@dataclass(frozen=True)
class Program:
    selects: np.ndarray
    runs: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True)
class _Redone:
    """The selects for some replacements, each in one tree."""

    selects: np.ndarray
    replacement: np.ndarray
    """Of each select, ascending."""
    results: np.ndarray
    """For each replacement, the register of its leaves."""


class ProgramWriter:
    """The planes are followed by the zero of every leaf, and by banks: inner nodes, nodes redone, results."""

    def __init__(self, trees: PackedTrees, planes: Planes) -> None:
        self._trees, self._planes, n_nodes, levels = trees, planes, len(trees.nodes), trees.levels()
        self._child = child = trees.nodes["child"].astype(np.intp)
        self._tree = np.repeat(np.arange(len(trees.roots)), np.diff([*trees.roots.tolist(), n_nodes]))
        bottom_up = np.concatenate([np.empty(0, np.intp), *levels[::-1]])
        self._inner = inner = bottom_up[np.argsort(self._tree[bottom_up], kind="stable")]
        """By tree, and with every node after its children."""
        self._parent = np.full(n_nodes, -1)
        self._parent[child[inner]] = self._parent[child[inner] + 1] = inner

        self._low, self._size = low, size = np.zeros(n_nodes, int), np.ones(n_nodes, int)
        for level in levels[::-1]:
            size[level] = size[child[level]] + size[child[level] + 1]
        for level in levels:
            low[child[level] + 1], low[child[level]] = low[level], low[level] + size[child[level] + 1]
        leaves, counts = np.flatnonzero(child == 0), size[trees.roots]
        self._first_leaf, self.most_leaves = np.cumsum(counts) - counts, int(counts.max())
        self.leaf_values = np.zeros((trees.values.shape[1], counts.sum()))
        self.leaf_values[:, self._first_leaf[self._tree[leaves]] + low[leaves]] = trees.values[leaves].T
        self._register = np.full(n_nodes, 2 * planes.count)
        self._register[inner] = self._bank(0) + _places(self._tree[inner])

    def _bank(self, number: int) -> int:
        return 2 * self._planes.count + 1 + number * self.most_leaves

    def memory(self) -> np.ndarray:
        padded = np.zeros(self._bank(3) * LANES + _CACHE_LINE, np.uint8)
        return padded[-padded.ctypes.data % _CACHE_LINE :][: self._bank(3) * LANES]

    def write(self, variable: np.ndarray, n_variables: int, states: StateFeatures | None) -> Program:
        trees, inner = self._trees, self._inner
        owner = variable[trees.used[trees.nodes["column"][inner]]]
        seeds = inner[owner >= 0]
        pairs, replacement = np.unique(
            self._tree[seeds] * n_variables + owner[owner >= 0], return_inverse=True
        )
        tree, slots = np.divmod(pairs, max(n_variables, 1))
        replaced = self._redo(replacement, seeds, np.full(len(seeds), -1), self._bank(2) + _places(tree))

        first = self._runs(np.arange(len(trees.roots)), self._register[trees.roots])
        first["count"] = counts = np.bincount(tree, minlength=len(first))
        first["slot"] = np.cumsum(counts) - counts
        runs, of_tree = [first], [np.arange(len(first))]
        selects, of_select = (
            [self._as_they_are(), replaced.selects],
            [self._tree[inner], tree[replaced.replacement]],
        )
        going_right = trees.states_going_right(variable, states) if states else np.empty(0, np.uint64)
        for v, span in states.spans.items() if states else ():
            tree, sets, redone = self._in_states(inner[owner == v], going_right, span.stop - span.start)
            selects.append(redone.selects)
            of_select.append(sum(map(len, runs)) + redone.replacement)
            runs.append(self._runs(tree, redone.results))
            of_tree.append(tree)
            runs[-1]["states"], runs[-1]["slot"] = sets, n_variables + span.start
        return _tree_by_tree(slots, *map(np.concatenate, (selects, of_select, runs, of_tree)))

    def _runs(self, tree: np.ndarray, results: np.ndarray) -> np.ndarray:
        runs = np.zeros(len(tree), RUN)
        runs["result"], runs["leaves"] = LANES * results, self._first_leaf[tree]
        runs["output"] = self._trees.first_output[tree]
        return runs

    def _as_they_are(self) -> np.ndarray:
        selects, child = self._planes.tests[self._inner], self._child[self._inner]
        selects["out"], selects["bump"] = self._register[self._inner], self._size[child + 1]
        selects["left"], selects["right"] = self._register[child], self._register[child + 1]
        return selects

    def _in_states(
        self, nodes: np.ndarray, going_right: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, _Redone]:
        """For each set of states that a tree does not tell apart: the tree, the set and its selects."""
        tree, starts, sizes = np.unique(self._tree[nodes], return_index=True, return_counts=True)
        bit, sets = np.uint64(1) << np.arange(count, dtype=np.uint64), going_right[nodes, None]
        goes_right = sets & bit > 0
        same_way = np.where(goes_right, sets, ~sets) & bit.sum()
        alike = np.bitwise_and.reduceat(same_way, starts) if len(nodes) else same_way
        own, state = np.nonzero(alike & (bit - np.uint64(1)) == 0)
        replacement = np.repeat(np.arange(len(own)), sizes[own])
        at = starts[own][replacement] + _places(replacement)
        side, results = goes_right[at, state[replacement]].astype(int), np.full(len(own), self._bank(2))
        return tree[own], alike[own, state], self._redo(replacement, nodes[at], side, results)

    def _redo(
        self, replacement: np.ndarray, nodes: np.ndarray, side: np.ndarray, results: np.ndarray
    ) -> _Redone:
        """`nodes`, children first, test their replacement's variable. `side` is where all rows go, or -1."""
        order = np.argsort(replacement, kind="stable")
        replacement, nodes, side = replacement[order], nodes[order], side[order]
        key = replacement * len(self._child)
        top = self._tops(key, nodes)
        # The nodes below one top hand their answers on, each to the next.
        chained = np.argsort(key + top, kind="stable")
        chains = (key + top)[chained]
        out, goes_on = self._bank(1) + _places(replacement), np.diff(chains, append=-1) == 0
        at_root = chained[~goes_on & (self._parent[top[chained]] < 0)]
        out[at_root] = results[replacement[at_root]]
        so_far = self._register[top]
        so_far[chained[1:][goes_on[:-1]]] = out[chained[goes_on]]

        def answer_at(child: np.ndarray) -> np.ndarray:
            last = np.searchsorted(chains, key + child, side="right") - 1
            return np.where(chains[last] == key + child, out[chained[last]], self._register[child])

        selects = np.zeros((len(nodes), 2), SELECT)
        tests, handed = selects.T
        tests[:] = self._planes.tests[nodes]
        tests["plane"] += self._planes.count
        tests["left"], tests["right"] = (answer_at(self._child[nodes] + to) for to in (side == 1, 1))
        tests["bump"] = self._size[self._child[nodes] + 1] * (side != 1)
        tests["mask"][side >= 0] = 0  # No row then takes `right`.
        offset = self._low[nodes] - self._low[top]
        tests["out"] = handed["out"] = handed["left"] = out
        handed["right"], handed["plane"] = so_far, self._register[top]
        handed["add"], handed["mask"], handed["above"] = -offset % 256, 255, self._size[nodes] - 1
        handed["bump"] = offset
        needed = np.column_stack([np.ones(len(nodes), bool), nodes != top])
        return _Redone(selects[needed], np.repeat(replacement, needed.sum(axis=1)), results)

    def _tops(self, key: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Of each node, the highest ancestor that it reaches without passing another of its replacement's."""
        listed, top, rising = np.append(np.sort(key + nodes), -1), nodes.copy(), np.arange(len(nodes))
        while len(rising):
            parent = self._parent[top[rising]]
            wanted = key[rising] + parent
            is_free = (parent >= 0) & (listed[np.searchsorted(listed[:-1], wanted)] != wanted)
            top[rising := rising[is_free]] = parent[is_free]
        return top


def _tree_by_tree(
    slots: np.ndarray,
    selects: np.ndarray,
    run_of_select: np.ndarray,
    runs: np.ndarray,
    tree_of_run: np.ndarray,
) -> Program:
    order = np.argsort(tree_of_run, kind="stable")
    place = np.argsort(order)[run_of_select]
    selects, runs = selects[np.argsort(place, kind="stable")], runs[order]
    runs["stop"] = np.cumsum(np.bincount(place, minlength=len(runs)))
    for register in ("out", "left", "right", "plane"):
        selects[register] *= LANES
    # Joining records drops their padding, and the kernel is to have one signature.
    return Program(selects.astype(SELECT), runs.astype(RUN), slots.astype(np.int64))


def _places(ascending: np.ndarray) -> np.ndarray:
    """Each entry's position among its equals."""
    return np.arange(len(ascending)) - np.searchsorted(ascending, ascending)
