"""The one representation of a tree, and what it takes to bring a library's tree into it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ghostspark.errors import DamagedModel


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

    def __post_init__(self) -> None:
        """Compiled code follows the children unchecked, so they must form a tree."""
        inner, size = self.left >= 0, len(self.left)
        if not size or any(
            len(part) != size for part in (self.right, self.feature, self.threshold, self.value)
        ):
            raise DamagedModel("a tree has arrays of different lengths")
        children = np.concatenate([self.left[inner], self.right[inner]])
        if len(children) and (
            children.min() < 1 or children.max() >= size or np.bincount(children).max() > 1
        ):
            raise DamagedModel("the nodes of a tree do not form a tree")

    def split_on_left_categories(self, node: int, codes: Sequence[int]) -> None:
        """Make `node` send `codes` to what is now its left child, and every other value to its right."""
        self.left[node], self.right[node] = self.right[node], self.left[node]
        self.missing_left[node] = not self.missing_left[node]
        self.right_categories[node] = codes

    def leaf_when_all_missing(self) -> int:
        node = 0
        while self.left[node] >= 0:
            node = (self.left if self.missing_left[node] else self.right)[node]
        return node


def members(bitset: np.ndarray) -> list[int]:
    return np.flatnonzero(np.unpackbits(bitset.astype("<u4").view(np.uint8), bitorder="little")).tolist()


def after_float32_rounding(threshold: np.ndarray) -> np.ndarray:
    """The t for which x <= t is the same as float32(x) <= threshold, so the data need no rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        below = threshold.astype(np.float32)
        below = np.where(below > threshold, np.nextafter(below, np.float32(-np.inf)), below)
        middle = (below.astype(float) + np.nextafter(below, np.float32(np.inf))) / 2
        return np.where(middle.astype(np.float32) <= below, middle, np.nextafter(middle, -np.inf))
