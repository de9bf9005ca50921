"""Runs the kernel that takes rows through a tree in vector lanes."""

from __future__ import annotations

import numpy as np

from ghostspark.models.description import Trees
from ghostspark.scoring.shortcut import FastPredictor, Recent, StateFeatures
from ghostspark.scoring.trees.packed import PackedTrees
from ghostspark.scoring.trees.planes import Planes
from ghostspark.scoring.trees.program import Program, ProgramWriter

MOST_LEAVES = 256
"""A leaf's number is a byte."""


class ShallowTrees(FastPredictor):
    name = "trees"

    def __init__(self, described: Trees) -> None:
        self._trees = PackedTrees(described)
        self._planes = Planes(self._trees)
        self._writer = ProgramWriter(self._trees, self._planes)
        self._programs = Recent[Program]()

    def run(
        self, x: np.ndarray, z: np.ndarray, variable: np.ndarray, n_variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.run_with_states(x, z, variable, n_variables, None)

    def run_with_states(
        self,
        x: np.ndarray,
        z: np.ndarray,
        variable: np.ndarray,
        n_variables: int,
        states: StateFeatures | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        from ghostspark.kernels.tree_lanes import run_lanes  # noqa: PLC0415 (numba is slow)

        trees, variable = self._trees, variable.astype(np.int64)
        program = self._programs.get(
            (variable.tobytes(), n_variables, states),
            lambda: self._writer.write(variable, n_variables, states),
        )
        margins = trees.starting_margins(x.shape[1])
        effects = np.empty((n_variables + (states.count if states else 0), *margins.shape))
        x, z, writer = trees.for_kernel(x), trees.for_kernel(z), self._writer
        fixed = (*self._planes.arrays, program.selects, program.runs, program.slots, writer.leaf_values)
        run_lanes(*fixed, variable, writer.memory(), writer.most_leaves, x, z, margins, effects)
        return margins, effects
