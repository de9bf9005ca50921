"""The one representation of trees, and its packing for the kernel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ghostspark.scoring.shortcut import Core

NODE = np.dtype([("threshold", "f8"), ("child", "u4"), ("column", "u2"), ("flags", "u2")], align=True)
MISSING_GOES_RIGHT, CATEGORICAL = 1, 2


@dataclass
class Tree:
    """Arrays by node, the root first. A value goes left when it is at most the threshold, as a double."""

    left: np.ndarray
    """Negative in a leaf."""
    right: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    missing_left: np.ndarray
    value: np.ndarray
    """(node, output), added to the margins from `first_output` on."""
    first_output: int = 0
    right_categories: dict[int, Sequence[int]] = field(default_factory=dict)
    """For a categorical split, the codes that go right. Every other value goes left."""

    def split_on_left_categories(self, node: int, codes: Sequence[int]) -> None:
        """Make `node` send `codes` to what is now its left child, and every other value to its right."""
        self.left[node], self.right[node] = self.right[node], self.left[node]
        self.missing_left[node] = not self.missing_left[node]
        self.right_categories[node] = codes


def members(bitset: np.ndarray) -> list[int]:
    return np.flatnonzero(np.unpackbits(bitset.astype("<u4").view(np.uint8), bitorder="little")).tolist()


def after_float32_rounding(threshold: np.ndarray) -> np.ndarray:
    """The t for which x <= t is the same as float32(x) <= threshold, so the data need no rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        below = threshold.astype(np.float32)
        below = np.where(below > threshold, np.nextafter(below, np.float32(-np.inf)), below)
        middle = (below.astype(float) + np.nextafter(below, np.float32(np.inf))) / 2
        return np.where(middle.astype(np.float32) <= below, middle, np.nextafter(middle, -np.inf))


class Forest(Core):
    """Siblings lie side by side, so a step down is `child + goes_right`. A leaf has child 0."""

    name = "trees"

    def __init__(
        self, trees: Sequence[Tree], offset: np.ndarray, missing_values: dict[int, float] | None = None
    ) -> None:
        """`missing_values`: for a feature, a number that the model takes to mean missing."""
        self.offset = np.array(offset, float).ravel()
        self._missing_values = missing_values or {}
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
        self, x: np.ndarray, z: np.ndarray, slot: np.ndarray, n_slots: int
    ) -> tuple[np.ndarray, np.ndarray]:
        from ghostspark.kernels import tree_walk as kernel

        x, z = (self._with_missing_marked(values) for values in (x, z))
        margins = np.repeat(self.offset[:, None], x.shape[1], axis=1)
        falls = np.zeros((n_slots, *margins.shape))
        trees = (self._nodes, self._values, self._bits, self._roots, self._first_output)
        kernel.walk(*trees, self._depth, self._used, slot[self._used].astype(np.int64), x, z, margins, falls)
        return margins, falls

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
