"""Packs trees for the kernel, and runs it."""

from __future__ import annotations

import numpy as np

from ghostspark.kernels.nodes import CATEGORICAL, MISSING_GOES_RIGHT, NODE
from ghostspark.models.description import Trees
from ghostspark.models.trees import Tree
from ghostspark.scoring.shortcut import FastPredictor


class Forest(FastPredictor):
    name = "trees"

    def __init__(self, described: Trees) -> None:
        trees = described.trees
        self._offset = np.array(described.offset, float).ravel()
        self._missing_values = described.missing_values
        self._used = np.unique(np.concatenate([tree.feature[tree.left >= 0] for tree in trees])).astype(
            np.intp
        )
        sizes = [1 + 2 * int((tree.left >= 0).sum()) for tree in trees]
        self._roots = (np.cumsum(sizes) - sizes).astype(np.uint32)
        self._first_output = np.array([tree.first_output for tree in trees], np.uint32)
        self._nodes = np.zeros(sum(sizes), NODE)
        self._values = np.zeros((sum(sizes), trees[0].value.shape[1]))
        self._depth = max(map(_depth, trees))
        bits: list[int] = []
        for tree, root in zip(trees, self._roots.tolist()):
            self._pack(tree, root, bits)
        self._bits = np.array(bits, np.uint32)

    def _pack(self, tree: Tree, root: int, bits: list[int]) -> None:
        inner = np.flatnonzero(tree.left >= 0)
        children = root + 1 + 2 * np.arange(len(inner))
        place = np.full(len(tree.left), -1)
        place[0], place[tree.left[inner]], place[tree.right[inner]] = root, children, children + 1
        self._values[place[place >= 0]] = tree.value[place >= 0]
        at = place[inner]
        self._nodes["threshold"][at] = tree.threshold[inner]
        self._nodes["child"][at] = children
        self._nodes["column"][at] = np.searchsorted(self._used, tree.feature[inner])
        self._nodes["flags"][at] = np.where(tree.missing_left[inner], 0, MISSING_GOES_RIGHT)
        for node, codes in tree.right_categories.items():
            # In place of a threshold: where the node's bit set starts. Its length in bits comes first.
            self._nodes["threshold"][place[node]] = len(bits)
            self._nodes["flags"][place[node]] |= CATEGORICAL
            chosen = np.zeros(32 * (max(codes, default=0) // 32 + 1), bool)
            chosen[list(codes)] = True
            bits += [len(chosen), *np.packbits(chosen, bitorder="little").view("<u4").tolist()]

    def run(
        self, x: np.ndarray, z: np.ndarray, variable: np.ndarray, n_variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        from ghostspark.kernels import tree_walk  # noqa: PLC0415 (numba is slow)

        x, z = (self._with_missing_marked(values) for values in (x, z))
        margins = np.repeat(self._offset[:, None], x.shape[1], axis=1)
        effects = np.zeros((n_variables, *margins.shape))
        trees = (self._nodes, self._values, self._bits, self._roots, self._first_output)
        tree_walk.walk(
            *trees, self._depth, self._used, variable[self._used].astype(np.int64), x, z, margins, effects
        )
        return margins, effects

    def _with_missing_marked(self, x: np.ndarray) -> np.ndarray:
        # One signature for the kernel, so that it is compiled once.
        x = np.array(x, float, order="C") if self._missing_values else np.require(x, float, ["C", "W"])
        for feature, value in self._missing_values.items():
            x[feature, x[feature].astype(np.float32) == np.float32(value)] = np.nan
        return x


def _depth(tree: Tree) -> int:
    level, depth = np.array([0]), 0
    while len(level := level[tree.left[level] >= 0]):
        level, depth = np.concatenate([tree.left[level], tree.right[level]]), depth + 1
    return depth
