"""All of a model's trees in one array of nodes, which both kernels start from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ghostspark.kernels.nodes import CATEGORICAL, MISSING_GOES_RIGHT, NODE
from ghostspark.models.description import Trees
from ghostspark.models.trees import Tree
from ghostspark.scoring.shortcut import StateFeatures


class PackedTrees:
    def __init__(self, described: Trees) -> None:
        trees = described.trees
        self._offset = np.array(described.offset, float).ravel()
        self._missing_values = described.missing_values
        features = np.concatenate([tree.feature[tree.left >= 0] for tree in trees])
        self.used = np.unique(features).astype(np.intp)
        """The feature of each of the nodes' columns."""
        sizes = [1 + 2 * int((tree.left >= 0).sum()) for tree in trees]
        self.roots = (np.cumsum(sizes) - sizes).astype(np.uint32)
        self.first_output = np.array([tree.first_output for tree in trees], np.uint32)
        self.nodes = np.zeros(sum(sizes), NODE)
        self.values = np.zeros((sum(sizes), trees[0].value.shape[1]))
        bits: list[int] = []
        for tree, root in zip(trees, self.roots.tolist()):
            self._pack(tree, root, bits)
        self.bits = np.array(bits, np.uint32)

    def _pack(self, tree: Tree, root: int, bits: list[int]) -> None:
        inner = np.flatnonzero(tree.left >= 0)
        children = root + 1 + 2 * np.arange(len(inner))
        place = np.full(len(tree.left), -1)
        place[0], place[tree.left[inner]], place[tree.right[inner]] = root, children, children + 1
        self.values[place[place >= 0]] = tree.value[place >= 0]
        at = place[inner]
        self.nodes["threshold"][at] = tree.threshold[inner]
        self.nodes["child"][at] = children
        self.nodes["column"][at] = np.searchsorted(self.used, tree.feature[inner])
        self.nodes["flags"][at] = np.where(tree.missing_left[inner], 0, MISSING_GOES_RIGHT)
        for node, codes in tree.right_categories.items():
            # In place of a threshold: where the node's bit set starts.
            self.nodes["threshold"][place[node]] = len(bits)
            self.nodes["flags"][place[node]] |= CATEGORICAL
            bits += _bit_set(codes)

    def levels(self) -> list[np.ndarray]:
        """The inner nodes at each depth."""
        child, level, found = self.nodes["child"].astype(np.intp), self.roots.astype(np.intp), []
        while len(level := level[child[level] > 0]):
            found.append(level)
            level = np.concatenate([child[level], child[level] + 1])
        return found

    def right_categories(self, node: int) -> np.ndarray:
        start = int(self.nodes["threshold"][node])
        words = self.bits[start + 1 : start + 1 + self.bits[start] // 32]
        return np.flatnonzero(np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little"))

    def states_going_right(self, variable: np.ndarray, states: StateFeatures) -> np.ndarray:
        """For each node of a variable that has states, a bit for each of them."""
        found, values = np.zeros(len(self.nodes), np.uint64), self.for_kernel(states.values)
        inner = np.flatnonzero(self.nodes["child"])
        feature = self.used[self.nodes["column"][inner]]
        for v, span in states.spans.items():
            own = variable[feature] == v
            at, features = inner[own], feature[own]
            for bit, state in enumerate(values[:, span].T):
                found[at] |= self._go_right(self.nodes[at], state[features]).astype(np.uint64) << np.uint64(
                    bit
                )
        return found

    def _go_right(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        right = values > nodes["threshold"]
        if len(by_code := np.flatnonzero(nodes["flags"] & CATEGORICAL)):
            start, code = nodes["threshold"][by_code].astype(np.intp), values[by_code]
            listed = (code >= 0) & (code < self.bits[start])
            code = np.where(listed, code, 0).astype(np.intp)
            right[by_code] = listed & (self.bits[start + 1 + code // 32] >> code % 32 & 1 > 0)
        return np.where(np.isnan(values), nodes["flags"] & MISSING_GOES_RIGHT > 0, right)

    def starting_margins(self, rows: int) -> np.ndarray:
        return np.repeat(self._offset[:, None], rows, axis=1)

    def for_kernel(self, x: np.ndarray) -> np.ndarray:
        """With NaN in every gap, and of one signature, so that the kernel is compiled once."""
        x = np.array(x, float, order="C") if self._missing_values else np.require(x, float, ["C", "W"])
        for feature, value in self._missing_values.items():
            x[feature, x[feature].astype(np.float32) == np.float32(value)] = np.nan
        return x


def _bit_set(codes: Sequence[int]) -> list[int]:
    """Its length in bits comes first."""
    chosen = np.zeros(32 * (max(codes, default=0) // 32 + 1), bool)
    chosen[list(codes)] = True
    return [len(chosen), *np.packbits(chosen, bitorder="little").view("<u4").tolist()]
