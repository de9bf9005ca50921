"""Compiles trees into a program for the SIMD kernel, which finds each row's original and new leaves.

The only instruction is a "select": `out = right if ((plane + add) & mask) > above else left + bump`. Its
operands are registers, which hold one byte for each of `LANES` rows. A plane is a register that holds an
encoded feature (see `planes.py`).

A tree is evaluated bottom up, with one select for each inner node. A node's register then holds the leaf that
each row would reach from that node, numbered from the node's rightmost leaf. So a row passes through a
descendant exactly if that number is within the descendant's range of leaves.

To replace a variable, only the nodes that split on it are recomputed. Each takes at most two selects, however
deep it lies: one repeats its test on the new value, and one merges the result into an ancestor's, for the
rows that pass through it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.kernels.nodes import LANES, RUN, SELECT
from ghostspark.scoring.shortcut import StateFeatures
from ghostspark.scoring.trees.packed import PackedTrees
from ghostspark.scoring.trees.planes import Planes

_CACHE_LINE_BYTES = 64


@dataclass(frozen=True)
class Program:
    """The instructions for one choice of replaced variables. `kernels/nodes.py` defines the records."""

    selects: np.ndarray
    runs: np.ndarray
    """Consecutive stretches of `selects`, each of which finds the rows' leaves in one tree."""
    slots: np.ndarray
    """The replaced variables that each tree splits on, tree after tree."""


@dataclass(frozen=True)
class Recomputed:
    """The selects for some replacements. Here a replacement is one variable's new value in one tree."""

    selects: np.ndarray
    replacement: np.ndarray
    """The number of the replacement that each select belongs to, in ascending order."""
    results: np.ndarray
    """For each replacement, the register that ends up holding the rows' leaves."""


class ProgramWriter:
    """Numbers an ensemble's leaves, assigns its registers and writes its programs.

    The registers are, in order: the rows' planes, the replacements' planes, a zero that stands for every
    leaf, and three banks of `max_leaves` each. Bank 0 is for a tree's inner nodes, bank 1 for recomputed
    nodes, and bank 2 for the replacements' results.
    """

    def __init__(self, trees: PackedTrees, planes: Planes) -> None:
        self._trees, self._planes, n_nodes, levels = trees, planes, len(trees.nodes), trees.nodes_by_depth()
        self._child = child = trees.nodes["child"].astype(np.intp)
        self._tree = np.repeat(np.arange(len(trees.roots)), np.diff([*trees.roots.tolist(), n_nodes]))
        bottom_up = np.concatenate([np.empty(0, np.intp), *levels[::-1]])
        self._inner = inner = bottom_up[np.argsort(self._tree[bottom_up], kind="stable")]
        """The inner nodes, sorted by tree, with every node after its children."""
        self._parent = np.full(n_nodes, -1)
        self._parent[child[inner]] = self._parent[child[inner] + 1] = inner

        # For each node: the number of its rightmost leaf within the tree, and how many leaves it has.
        self._leaf_offset, self._n_leaves = offset, n_leaves = np.zeros(n_nodes, int), np.ones(n_nodes, int)
        for level in levels[::-1]:
            n_leaves[level] = n_leaves[child[level]] + n_leaves[child[level] + 1]
        for level in levels:
            left, right = child[level], child[level] + 1
            offset[right], offset[left] = offset[level], offset[level] + n_leaves[right]
        leaves, counts = np.flatnonzero(child == 0), n_leaves[trees.roots]
        self._first_leaf, self.max_leaves = np.cumsum(counts) - counts, int(counts.max())
        self.leaf_values = np.zeros((trees.values.shape[1], counts.sum()))
        self.leaf_values[:, self._first_leaf[self._tree[leaves]] + offset[leaves]] = trees.values[leaves].T
        self._register = np.full(n_nodes, 2 * planes.count)
        self._register[inner] = self._bank(0) + rank_among_equals(self._tree[inner])

    def _bank(self, number: int) -> int:
        """Return the first register of a bank."""
        return 2 * self._planes.count + 1 + number * self.max_leaves

    def allocate_memory(self) -> np.ndarray:
        """Return zeroed memory for all the registers, aligned to a cache line."""
        padded = np.zeros(self._bank(3) * LANES + _CACHE_LINE_BYTES, np.uint8)
        return padded[-padded.ctypes.data % _CACHE_LINE_BYTES :][: self._bank(3) * LANES]

    def write(self, variable: np.ndarray, n_variables: int, states: StateFeatures | None) -> Program:
        """Return the program that replaces each variable in turn, and then puts in each state.

        `variable` gives each feature's variable, or -1 if it is not replaced. A state is a value that is the
        same in every row, such as a level. Each tree has one run for the unchanged rows and all the
        variables, and one more for each group of states that it treats alike.
        """
        trees, inner = self._trees, self._inner
        variable_of_node = variable[trees.used_features[trees.nodes["column"][inner]]]
        replaced_nodes = inner[variable_of_node >= 0]
        pairs, replacement = np.unique(
            self._tree[replaced_nodes] * n_variables + variable_of_node[variable_of_node >= 0],
            return_inverse=True,
        )
        tree, slots = np.divmod(pairs, max(n_variables, 1))
        replaced = self._recompute(
            replacement,
            replaced_nodes,
            np.full(len(replaced_nodes), -1),
            self._bank(2) + rank_among_equals(tree),
        )

        first_runs = self._runs(np.arange(len(trees.roots)), self._register[trees.roots])
        first_runs["count"] = counts = np.bincount(tree, minlength=len(first_runs))
        first_runs["slot"] = np.cumsum(counts) - counts
        runs, tree_of_run = [first_runs], [np.arange(len(first_runs))]
        selects = [self._baseline_selects(), replaced.selects]
        run_of_select = [self._tree[inner], tree[replaced.replacement]]
        going_right = trees.states_going_right(variable, states) if states else np.empty(0, np.uint64)
        for v, span in states.spans.items() if states else ():
            tree, state_masks, recomputed = self._state_groups(
                inner[variable_of_node == v], going_right, span.stop - span.start
            )
            selects.append(recomputed.selects)
            run_of_select.append(sum(map(len, runs)) + recomputed.replacement)
            runs.append(self._runs(tree, recomputed.results))
            tree_of_run.append(tree)
            runs[-1]["states"], runs[-1]["slot"] = state_masks, n_variables + span.start
        return _ordered_by_tree(slots, *map(np.concatenate, (selects, run_of_select, runs, tree_of_run)))

    def _runs(self, tree: np.ndarray, results: np.ndarray) -> np.ndarray:
        """Return a run record for each entry of `tree`. `results` are the registers of their leaves."""
        runs = np.zeros(len(tree), RUN)
        runs["result"], runs["leaves"] = LANES * results, self._first_leaf[tree]
        runs["output"] = self._trees.first_output[tree]
        return runs

    def _baseline_selects(self) -> np.ndarray:
        """Return the selects that evaluate every tree on the unchanged rows."""
        selects, child = self._planes.tests[self._inner], self._child[self._inner]
        selects["out"], selects["bump"] = self._register[self._inner], self._n_leaves[child + 1]
        selects["left"], selects["right"] = self._register[child], self._register[child + 1]
        return selects

    def _state_groups(
        self, nodes: np.ndarray, going_right: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, Recomputed]:
        """Group a variable's `count` states, in each tree, by the way they go at its splits, `nodes`.

        `going_right` is each node's bit mask of the states that go right. Returns each group's tree, each
        group's bit mask of states, and the selects for all the groups.
        """
        tree, starts, sizes = np.unique(self._tree[nodes], return_index=True, return_counts=True)
        bit, right_masks = np.uint64(1) << np.arange(count, dtype=np.uint64), going_right[nodes, None]
        goes_right = right_masks & bit > 0
        same_way = np.where(goes_right, right_masks, ~right_masks) & bit.sum()
        alike = np.bitwise_and.reduceat(same_way, starts) if len(nodes) else same_way
        # Each group is represented by its lowest state, which is alike to no state before it.
        group_tree, state = np.nonzero(alike & (bit - np.uint64(1)) == 0)
        replacement = np.repeat(np.arange(len(group_tree)), sizes[group_tree])
        at = starts[group_tree][replacement] + rank_among_equals(replacement)
        side = goes_right[at, state[replacement]].astype(int)
        results = np.full(len(group_tree), self._bank(2))
        return (
            tree[group_tree],
            alike[group_tree, state],
            self._recompute(replacement, nodes[at], side, results),
        )

    def _recompute(
        self, replacement: np.ndarray, nodes: np.ndarray, side: np.ndarray, results: np.ndarray
    ) -> Recomputed:
        """Return the selects that recompute `nodes`, each for the corresponding entry of `replacement`.

        `nodes` split on the replaced variable, and children come before their parents. `side` is 0 or 1 if
        all rows go left or right, as they do for a state, and -1 if the replacement's plane decides.
        `results` gives each replacement's output register.
        """
        order = np.argsort(replacement, kind="stable")
        replacement, nodes, side = replacement[order], nodes[order], side[order]
        key = replacement * len(self._child)
        top = self._tops(key, nodes)
        # The nodes that share a top (see `_tops`) form a chain. Each merges its result into that of the one
        # before, so the last holds the top's new leaves.
        chained = np.argsort(key + top, kind="stable")
        chains = (key + top)[chained]
        out = self._bank(1) + rank_among_equals(replacement)
        chain_continues = np.diff(chains, append=-1) == 0
        at_root = chained[~chain_continues & (self._parent[top[chained]] < 0)]
        out[at_root] = results[replacement[at_root]]
        merged_so_far = self._register[top]
        merged_so_far[chained[1:][chain_continues[:-1]]] = out[chained[chain_continues]]

        def register_of(child: np.ndarray) -> np.ndarray:
            last = np.searchsorted(chains, key + child, side="right") - 1
            return np.where(chains[last] == key + child, out[chained[last]], self._register[child])

        selects = np.zeros((len(nodes), 2), SELECT)
        tests, merges = selects.T
        tests[:] = self._planes.tests[nodes]
        tests["plane"] += self._planes.count
        tests["left"], tests["right"] = (register_of(self._child[nodes] + to) for to in (side == 1, 1))
        tests["bump"] = self._n_leaves[self._child[nodes] + 1] * (side != 1)
        tests["mask"][side >= 0] = 0  # No row then takes `right`.
        # A merge takes the node's new leaf where the top's old leaf is within the node's range.
        offset = self._leaf_offset[nodes] - self._leaf_offset[top]
        tests["out"] = merges["out"] = merges["left"] = out
        merges["right"], merges["plane"] = merged_so_far, self._register[top]
        merges["add"], merges["mask"], merges["above"] = -offset % 256, 255, self._n_leaves[nodes] - 1
        merges["bump"] = offset
        needed = np.column_stack([np.ones(len(nodes), bool), nodes != top])
        return Recomputed(selects[needed], np.repeat(replacement, needed.sum(axis=1)), results)

    def _tops(self, key: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return each node's "top": its highest ancestor with no other recomputed node on the way, or itself.

        A top is thus a root, or the child of a recomputed node. `key + node` identifies a node within its
        replacement.
        """
        sorted_keys, top, rising = np.append(np.sort(key + nodes), -1), nodes.copy(), np.arange(len(nodes))
        while len(rising):
            parent = self._parent[top[rising]]
            parent_key = key[rising] + parent
            can_rise = (parent >= 0) & (
                sorted_keys[np.searchsorted(sorted_keys[:-1], parent_key)] != parent_key
            )
            top[rising := rising[can_rise]] = parent[can_rise]
        return top


def _ordered_by_tree(
    slots: np.ndarray,
    selects: np.ndarray,
    run_of_select: np.ndarray,
    runs: np.ndarray,
    tree_of_run: np.ndarray,
) -> Program:
    """Return the program with its runs sorted by tree, and its register numbers turned into byte offsets."""
    order = np.argsort(tree_of_run, kind="stable")
    place = np.argsort(order)[run_of_select]
    selects, runs = selects[np.argsort(place, kind="stable")], runs[order]
    runs["stop"] = np.cumsum(np.bincount(place, minlength=len(runs)))
    for register in ("out", "left", "right", "plane"):
        selects[register] *= LANES
    # Concatenating records drops their padding. Restore it, so that numba compiles the kernel only once.
    return Program(selects.astype(SELECT), runs.astype(RUN), slots.astype(np.int64))


def rank_among_equals(ascending: np.ndarray) -> np.ndarray:
    """Return each entry's position among the entries equal to it: [4, 4, 7] gives [0, 1, 0]."""
    return np.arange(len(ascending)) - np.searchsorted(ascending, ascending)
