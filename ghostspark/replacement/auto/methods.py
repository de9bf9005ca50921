"""The ghost method and the conditional method with donor ghosts. Both run in the tasks of pass 2.

Each row is matched to a cell: a group of sampled rows (donors) in which the other variables predict about the
same for the variable. A cell is divided into strata of similar values of the variable.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ghostspark.replacement.auto.cells import MAX_STRATA, Cells
from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.base import Perturbation, Replacement
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

MIN_BATCH_ROWS = 25_000
"""Every variable and stratum takes its own calls of the kernels, which need many rows to be worth it."""


class DonorMean(Replacement):
    """The ghost method: averages the effect over one donor from each stratum of the row's cell."""

    min_batch_rows = MIN_BATCH_ROWS

    def __init__(self, layout: Layout, blocks: list[np.ndarray], ghosts: DonorGhosts) -> None:
        super().__init__(layout, blocks)
        self.ghosts, self.width = ghosts, ghosts.width
        self._turns = {variable.number: variable.turns for variable in ghosts.variables}
        self.copies = sum(self._turns.values()) - len(self._turns)
        self.turns = max([1, *self._turns.values()])
        self.bias = ghosts.bias(len(blocks))

    @cached_property
    def _shares(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each variable: both folds' `_shares_by_cell` side by side, and where each fold's begin.

        The first column is 0, for the rows that keep their value.
        """
        found = {}
        for variable in self.ghosts.variables:
            parts = [np.zeros((MAX_STRATA, 1)), *(_shares_by_cell(m.cells) for m in variable.matchers)]
            found[variable.number] = np.hstack(parts), np.cumsum([part.shape[1] for part in parts])
        return found

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        sample, z = self.ghosts.sample, rows.x.copy()
        keys = sample.keys_of(rows)
        matches = [match for fold in self.ghosts.by_fold(rows, keys) for match in self.ghosts.matches(*fold)]
        is_donor = sample.holds(keys).astype(np.intp)
        draws = [m.draw_from_strata(self._turns[m.variable], keys.take(m.rows)) for m in matches]
        places = {v: np.zeros(len(rows), np.int32) for v in self._turns}
        for match in matches:
            _, starts = self._shares[match.variable]
            places[match.variable][match.rows] = (
                starts[match.fold] + 2 * match.cell + is_donor.take(match.rows)
            )
        for turn in range(self.turns):
            for match, drawn in zip(matches, draws):
                if turn < len(drawn):
                    match.put(z, drawn[turn])
            shares = {
                v: self._shares[v][0][turn].take(at) for v, at in places.items() if turn < self._turns[v]
            }
            blocks = {v: self.blocks[v] for v in (shares if turn else range(self.n_variables))}
            yield Perturbation(self.layout.conform_replacements(z, rows.x), blocks, shares)


def _shares_by_cell(cells: Cells) -> np.ndarray:
    """Return each stratum's share of a row's effect, as (stratum, 2 * cell + whether the row is a donor).

    A mean of donors has noise of its own, and a row that is among them pulls it its own way. Both change the
    mean squared effect by a known factor, which is taken out here.
    """
    noise, weights = cells.cell_mean_noise, cells.stratum_weights
    inflation = 1 + np.array([noise, -noise]) + (1 - noise) * cells.draw_noise
    scales = 1 / np.sqrt(inflation) / weights.sum(axis=1)
    return (weights.T[:, :, None] * scales.T).reshape(MAX_STRATA, -1)


class FewDonors(Replacement):
    """The ghost method for sets on a large table: averages the effect over a few independent donors.

    One row's effect is then noisy. The product of two draws' effects is not biased by that noise, and it
    averages out over the rows.
    """

    turns_are_draws = True

    def __init__(self, layout: Layout, blocks: list[np.ndarray], ghosts: DonorGhosts, n_draws: int) -> None:
        super().__init__(layout, blocks)
        self.ghosts, self.width, self.bias = ghosts, ghosts.width, ghosts.bias(len(blocks))
        self.turns, self.copies = n_draws, (n_draws - 1) * len(blocks)
        self.needs_keys = ghosts.sample.has_many_repeats

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        sample, z = self.ghosts.sample, rows.x.copy()
        keys = sample.keys_of(rows)
        random_keys = rows.keys if self.needs_keys else keys
        matches = [match for fold in self.ghosts.by_fold(rows, keys) for match in self.ghosts.matches(*fold)]
        shares = {v: np.zeros(len(rows)) for v in range(self.n_variables)}
        for match in matches:
            # The mean of a cell's donors has noise of its own, which all the draws share.
            scale = 1 / np.sqrt(1 + match.cells.cell_mean_noise) / self.turns
            shares[match.variable][match.rows] = scale[match.cell]
        keys_by_match = [(keys[match.rows], random_keys[match.rows]) for match in matches]
        for turn in range(self.turns):
            for match, own_keys in zip(matches, keys_by_match):
                match.put(z, match.draw_from_cell(sample, *own_keys, turn))
            yield Perturbation(
                self.layout.conform_replacements(z, rows.x), dict(enumerate(self.blocks)), shares
            )


class DonorDraw(Replacement):
    """The conditional method: a variable takes its value from one random donor of the row's cell."""

    def __init__(self, layout: Layout, ghosts: DonorGhosts, repeats: int) -> None:
        super().__init__(layout, layout.blocks)
        self.ghosts, self.width, self.repeats = ghosts, ghosts.width, repeats
        self.needs_keys = ghosts.sample.has_many_repeats

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        sample, z = self.ghosts.sample, rows.x.copy()
        keys = sample.keys_of(rows)
        random_keys = rows.keys if self.needs_keys else keys
        for fold in self.ghosts.by_fold(rows, keys):
            for match in self.ghosts.matches(*fold, for_test=True):
                match.put(z, match.draw_from_cell(sample, keys[match.rows], random_keys[match.rows], repeat))
        yield Perturbation(self.layout.conform_replacements(z, rows.x), dict(enumerate(self.blocks)))
