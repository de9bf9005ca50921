"""Ghosts for sets of variables that are only known once the variables' own have been fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.options import Options
from ghostspark.replacement.auto.fitting import DonorFitter
from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.ghosts import Ghosts
from ghostspark.replacement.learned import learn_ghosts
from ghostspark.replacement.linear import LinearSolver
from ghostspark.table.rows import Rows

# With fewer rows than this for each term, a ghost would follow the noise of its own set.
_ROWS_A_TERM = 20


@dataclass(frozen=True)
class SetFitter:
    """Fits the kind of ghost that `options` asks for, as a run with the sets as its groups would."""

    solver: LinearSolver
    donors: DonorFitter | None
    options: Options

    @property
    def is_slow(self) -> bool:
        """Whether each column of a set takes a fit of its own."""
        return self.donors is not None or not isinstance(self.options.ghost, str)

    def __call__(self, blocks: list[np.ndarray]) -> Ghosts | DonorGhosts:
        if self.donors:
            return self.donors.fit(blocks, exact=set(), on_driver=True)
        table, kind = self.solver.table, self.options.ghost
        linear = self.solver.for_sets(blocks, self._sample)
        if isinstance(kind, str):
            return linear
        return learn_ghosts(kind, linear, table.sample.rows, table.source, self.options.seed)

    def _sample(self) -> Rows:
        table = self.solver.table
        is_enough = len(table.small_sample) >= min(_ROWS_A_TERM * self.solver.design.width, table.survey.rows)
        return table.small_sample if is_enough else table.sample.rows
