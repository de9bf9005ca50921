"""Runs the kernels that walk a row down a tree."""

from __future__ import annotations

import numpy as np

from ghostspark.models.description import Trees
from ghostspark.scoring.shortcut import FastPredictor, Recent, StateFeatures
from ghostspark.scoring.trees.packed import PackedTrees


class DeepTrees(FastPredictor):
    name = "trees"

    def __init__(self, described: Trees) -> None:
        self._trees = trees = PackedTrees(described)
        self._arrays = (trees.nodes, trees.values, trees.bits, trees.roots, trees.first_output)
        self._depth = len(trees.levels())
        self._going_right = Recent[np.ndarray]()

    def run(
        self, x: np.ndarray, z: np.ndarray, variable: np.ndarray, n_variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        from ghostspark.kernels.tree_walk import walk  # noqa: PLC0415 (numba is slow)

        trees = self._trees
        margins, owner = trees.starting_margins(x.shape[1]), variable[trees.used].astype(np.int64)
        effects = np.zeros((n_variables, *margins.shape))
        x, z = trees.for_kernel(x), trees.for_kernel(z)
        walk(*self._arrays, self._depth, trees.used, owner, x, z, margins, effects)
        return margins, effects

    def _in_states(self, x: np.ndarray, variable: np.ndarray, states: StateFeatures, out: np.ndarray) -> None:
        from ghostspark.kernels.state_walk import walk_states  # noqa: PLC0415 (numba is slow)

        trees, spans = self._trees, states.spans
        going_right = self._going_right.get(states, lambda: trees.states_going_right(variable, states))
        place = {v: k for k, v in enumerate(spans)}
        owner = np.array([place.get(v, -1) for v in variable[trees.used].tolist()], np.int64)
        every = np.array([2 ** (span.stop - span.start) - 1 for span in spans.values()], np.uint64)
        first = np.array([span.start for span in spans.values()], np.int64)
        walk_states(*self._arrays, trees.used, owner, going_right, every, first, trees.for_kernel(x), out)
