"""The common interface of the fitters of ghosts: linear, by the user's regressor, or by donors.

A fitter stays on the driver. It builds the `Replacement` of the variables, or of any sets of them, which is
what is shipped to the tasks.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ghostspark.replacement.base import Replacement
from ghostspark.replacement.ghosts import Ghosts
from ghostspark.replacement.linear import LinearSolver
from ghostspark.replacement.nesting import Lookups, closest_nestings
from ghostspark.table.rows import Rows

VariableSet = tuple[int, ...]
"""The numbers of some variables that are replaced together."""
Layer = tuple[VariableSet, ...]
"""Disjoint sets of variables. One `Replacement` handles them all, treating each set as a variable."""
TypoFinder = Callable[[Rows], np.ndarray]
"""Marks, as (input, row), the values whose ghost a suspected typo in the row would mislead."""


def pack_disjoint_sets(sets: Iterable[VariableSet]) -> list[Layer]:
    """Pack sets into few layers, by putting each in the first layer that it does not overlap."""
    layers: list[tuple[list[VariableSet], set[int]]] = []
    for members in dict.fromkeys(sets):
        if (
            layer := next((existing for existing in layers if existing[1].isdisjoint(members)), None)
        ) is None:
            layers.append(layer := ([], set()))
        layer[0].append(members)
        layer[1].update(members)
    return [tuple(existing) for existing, _ in layers]


@dataclass(frozen=True)
class GhostQuality:
    """How well the variables' ghosts fit. Arrays have an entry for each variable."""

    r_squared: np.ndarray
    warnings: list[str]
    regressions: Ghosts | None = None
    """The ghosts themselves, if they are point predictions whose residuals can be checked."""
    pooled: dict[str, dict[str, float]] = field(default_factory=dict)
    """For each variable whose rare levels were pooled, its entry in `Result.pooled`."""
    bias: np.ndarray | None = None
    """(2, variable): by what fraction the ghosts' own error may make a relevance too high, and too low."""
    sample_share: float = 1.0
    """The share of the table's rows that the conditional method's draws come from."""
    oversampled: frozenset[int] = frozenset()
    """The inputs whose rare values were oversampled for the fit."""


class GhostFitter(ABC):
    """Builds the replacement of any variables, or sets of variables, of one table.

    Every kind starts from the linear regressions of `solver`. Only those see every row, so they decide which
    variables the others determine exactly. A category that is nested in a finer one, as a county is in a zip
    code, is looked up here in the same way for all kinds.
    """

    fits_each_column = False
    """Whether every column of a set costs a fit of its own, so that callers should ask for few."""
    follows_curves = True
    """Whether a ghost can be a nonlinear function of the other variables."""
    mixes_levels = True
    """Whether a set with categories is scored once for each combination of their levels."""

    typo_finder: TypoFinder | None = None
    """Set only in the result of `counting_typos`, and only if the ghosts have a rule for typos."""

    def __init__(self, solver: LinearSolver) -> None:
        self.solver, self.table, self.layout = solver, solver.table, solver.table.layout
        self._lookups = self.lookups(self.layout.blocks)

    @cached_property
    def variables(self) -> Replacement:
        """The replacement that puts each variable's ghost in its place."""
        return self._lookups.wrap(self._replace_variables())

    def replacement(self, layer: Layer) -> Replacement:
        """Return the replacement of each set by its ghost, as a run with those sets as `groups` would."""
        if layer == tuple((v,) for v in range(len(self.layout.variables))):
            return self.variables
        lookups = self.lookups(self.layout.blocks_of(layer))
        return lookups.wrap(self._replace_sets(layer, lookups.fitted_blocks))

    def for_whole_table(self, layer: Layer, replacement: Replacement) -> Replacement:
        """Return `replacement`, or one that is cheaper in a pass that needs only each set's relevance."""
        return replacement

    def growing_set(self, members: VariableSet, n_rows: int) -> Replacement:
        """Return the replacement of one set, for a caller that will add members and score `n_rows` rows."""
        return self.replacement((tuple(sorted(members)),))

    def counting_typos(self) -> GhostFitter:
        """Return a fitter whose replacements make no exception for rows that seem to hold a typo.

        A suspected typo may be a real value that the model needs. `select` lets the target decide that.
        """
        return self

    def draws(self, repeats: int) -> Replacement:
        """Return the conditional method, which replaces each variable by a random draw given the others."""
        return self._lookups.wrap(self._draw_variables(repeats), draws=True)

    def lookups(self, blocks: list[np.ndarray], without: Sequence[int] | np.ndarray = ()) -> Lookups:
        """Find the inputs of each block that can be looked up from a category outside it and `without`."""
        return Lookups(blocks, [closest_nestings(self.solver.nestings, block, without) for block in blocks])

    @cached_property
    def exact(self) -> set[int]:
        """The variables that the others determine exactly."""
        return self.solver.for_variables[0].determined() | self._lookups.determined()

    def exact_members(self, members: VariableSet) -> set[int]:
        """Return the members of a set that the variables outside it determine exactly."""
        if not (candidates := [v for v in members if v in self.exact]):
            return set()
        blocks = self.layout.blocks_of((v,) for v in candidates)
        (set_inputs,) = self.layout.blocks_of([members])
        determined = (
            self.solver.without(blocks, set_inputs).determined()
            | self.lookups(blocks, set_inputs).determined()
        )
        return {candidates[k] for k in determined}

    @abstractmethod
    def quality(self) -> GhostQuality: ...

    @abstractmethod
    def _replace_variables(self) -> Replacement:
        """Return the ghost replacement of each variable, before nested categories are looked up."""

    @abstractmethod
    def _replace_sets(self, layer: Layer, blocks: list[np.ndarray]) -> Replacement:
        """Return the same for the sets of `layer`. `blocks` are their inputs that are not looked up."""

    @abstractmethod
    def _draw_variables(self, repeats: int) -> Replacement:
        """Return the conditional method, before nested categories are looked up."""
