"""Writes shorter programs for symmetric trees, in which all the nodes of one depth make the same test.

CatBoost grows such trees. A register numbers the leaves from its own node, so the registers of one depth are
all equal, and a tree takes one select for each depth in place of one for each node. `program.py` explains
registers and selects.
"""

from __future__ import annotations

import numpy as np

from ghostspark.scoring.trees.packed import PackedTrees
from ghostspark.scoring.trees.planes import Planes
from ghostspark.scoring.trees.program import ProgramWriter, Recomputed, rank_among_equals


def are_symmetric(trees: PackedTrees, planes: Planes) -> bool:
    """Return whether, in every tree, the nodes of each depth are all leaves or all make one test."""
    child = trees.nodes["child"].astype(np.intp)
    nodes = rightmost = trees.roots.astype(np.intp)
    while len(nodes):
        is_inner = child[nodes] > 0
        if (is_inner != (child[rightmost] > 0)).any() or (
            planes.tests[nodes] != planes.tests[rightmost]
        ).any():
            return False
        left = child[nodes[is_inner]]
        nodes, rightmost = np.append(left, left + 1), np.tile(child[rightmost[is_inner]] + 1, 2)
    return True


class SymmetricWriter(ProgramWriter):
    """A writer that evaluates only the rightmost node of each depth, which stands for all the others."""

    def __init__(self, trees: PackedTrees, planes: Planes) -> None:
        super().__init__(trees, planes)
        self._inner = self._inner[self._leaf_offset[self._inner] == 0]
        left = self._child[self._inner]
        self._register[left] = self._register[left + 1]

    def _recompute(
        self, replacement: np.ndarray, nodes: np.ndarray, side: np.ndarray, results: np.ndarray
    ) -> Recomputed:
        """Evaluate each replacement's tree again, from its deepest changed node up to the root."""
        place = np.zeros(len(self._child), int)
        place[self._inner] = np.arange(len(self._inner))
        deepest = place[nodes[np.unique(replacement, return_index=True)[1]]]
        lengths = place[self._trees.roots[self._tree[self._inner[deepest]]]] + 1 - deepest
        owner = np.repeat(np.arange(len(lengths)), lengths)
        step = rank_among_equals(owner)
        selects = self._baseline_selects()[deepest[owner] + step]
        selects["out"] = results[owner]
        for below in ("left", "right"):
            selects[below] = np.where(step > 0, results[owner], selects[below])
        changed = (np.cumsum(lengths) - lengths - deepest)[replacement] + place[nodes]
        selects["plane"][changed] += self._planes.count
        selects["bump"][changed[side == 1]] = 0
        selects["mask"][changed[side >= 0]] = 0  # No row then takes `right`.
        return Recomputed(selects, owner, results)
