"""Computes the margins and effects of small trees, with the SIMD kernel in `kernels/tree_lanes.py`.

`planes.py` encodes the features as bytes ("planes"), and `program.py` compiles the trees into the
instructions that the kernel runs on them. `FastEstimator` documents the methods and their array shapes.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from ghostspark.models.description import Trees
from ghostspark.scoring.shortcut import FastEstimator, RecentCache, StateFeatures
from ghostspark.scoring.trees.packed import PackedTrees
from ghostspark.scoring.trees.planes import Planes
from ghostspark.scoring.trees.program import Program, ProgramWriter
from ghostspark.scoring.trees.symmetric import SymmetricWriter, are_symmetric

MAX_SHALLOW_LEAVES = 256
"""The kernel holds a leaf's number in one byte, so a tree can have at most this many."""


@dataclass
class _Batch:
    """The work that is reused across runs on the same features `x`: their planes and their margins."""

    x: np.ndarray
    planes: np.ndarray
    margins: np.ndarray | None = None


class ShallowTrees(FastEstimator):
    """The estimator for an ensemble in which no tree has more than `MAX_SHALLOW_LEAVES` leaves."""

    name = "trees"

    def __init__(self, described: Trees) -> None:
        self._trees = PackedTrees(described)
        self._planes = Planes(self._trees)
        writer = SymmetricWriter if are_symmetric(self._trees, self._planes) else ProgramWriter
        self._writer = writer(self._trees, self._planes)
        self._programs = RecentCache[Program]()
        self._batch: _Batch | None = None

    def for_batch(self, x: np.ndarray) -> ShallowTrees:
        bound = copy(self)
        bound._batch = _Batch(x, self._planes.encode(x))
        return bound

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
        batch = self._batch if self._batch and self._batch.x is x else _Batch(x, self._planes.encode(x))
        margins = trees.starting_margins(x.shape[1]) if batch.margins is None else batch.margins
        effects = np.empty((n_variables + (states.count if states else 0), *margins.shape))
        replaced, writer = self._planes.encode(z, variable >= 0), self._writer
        fixed = (program.selects, program.runs, program.slots, writer.leaf_values, writer.allocate_memory())
        # An empty array tells the kernel that the margins are already known.
        margins_to_fill = margins if batch.margins is None else np.empty((0, 0))
        run_lanes(*fixed, writer.max_leaves, batch.planes, replaced, margins_to_fill, effects)
        batch.margins = margins
        return margins.copy(), effects
