"""The fitter for ghost="auto", in which a variable takes real values from similar rows, its donors.

It runs on the driver. It samples the donors, has the variables' ghosts fitted, and builds the replacements
for variables and sets from them.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ghostspark.options import Options
from ghostspark.replacement.auto.chain import Chains
from ghostspark.replacement.auto.fitting import Donors
from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.auto.methods import DonorDraw, DonorMean, FewDonors
from ghostspark.replacement.auto.sample import ContentKeys
from ghostspark.replacement.base import Replacement
from ghostspark.replacement.fitter import GhostFitter, GhostQuality, Layer, VariableSet
from ghostspark.replacement.linear import LinearSolver
from ghostspark.replacement.pools import with_token_values
from ghostspark.table.rows import Rows

# A `Chain` aims at this many draws over all rows. More would give less noise, at one prediction each.
_TOTAL_DRAWS = 20_000
# The minimum and maximum for each row, which bound the noise on many rows and the cost on few.
_DRAWS_PER_ROW = (4, 12)
# The noise averages out over the rows, so from this many on, the two that the jackknife needs are enough.
_MIN_ROWS_FOR_TWO_DRAWS = 50_000
# A pass makes this many draws for a set over all rows, or two for each row. Their noise is then small,
# unless the set rests on few rows. Where that does not halve the cost, the strata are used.
_TOTAL_DRAWS_FOR_SETS = 400_000
# Sets with fewer columns in all are fitted on the driver, in less time than a Spark job takes to start.
_MIN_COLUMNS_FOR_ENGINE = 100


class DonorFitter(GhostFitter):
    fits_each_column, mixes_levels = True, False

    def __init__(
        self,
        solver: LinearSolver,
        predict: Callable[[Rows], np.ndarray],
        options: Options,
        n_donors: int | None,
    ) -> None:
        """`predict` calls the model. With `n_donors`, the donors are that many rows of the table's sample."""
        super().__init__(solver)
        self._predict, self._seed, self._n_donors = predict, options.seed, n_donors
        has_test, has_ghosts = "conditional" in options.method, "ghost" in options.method
        # Only the conditional test's donors may depend on the target, or naming one would move relevances.
        self._test_has_own_donors = has_test and has_ghosts and bool(options.target)
        self._donors = self._draw_donors(with_target=not has_ghosts)
        self._ghosts = self._fit_variables(self._donors, for_test=has_test and not self._test_has_own_donors)
        self._sets: dict[VariableSet, DonorGhosts] = {}

    def quality(self) -> GhostQuality:
        ghosts, count = self._ghosts, len(self.layout.variables)
        return GhostQuality(
            ghosts.r_squared(count),
            ghosts.warnings(self.layout),
            bias=ghosts.bias(count),
            sample_share=ghosts.sample.share,
            oversampled=frozenset(ghosts.sample.oversampled),
        )

    def counting_typos(self) -> GhostFitter:
        fitter = copy(self)
        for cached in ("variables", "_growing"):  # They hold the ghosts that spare typos.
            vars(fitter).pop(cached, None)
        fitter._donors = replace(self._donors, spares_typos=False)
        fitter._ghosts = replace(self._ghosts, spares_typos=False)
        fitter.typo_finder = self._ghosts.spared
        return fitter

    def for_whole_table(self, layer: Layer, replacement: Replacement) -> Replacement:
        """A large table needs fewer draws for each row, since their noise averages out."""
        n_draws = max(_TOTAL_DRAWS_FOR_SETS // self.table.survey.rows, 2)
        lookups = self.lookups(self.layout.blocks_of(layer))
        # A set that is only looked up has no draws to multiply.
        if 2 * n_draws > replacement.turns or lookups.fully_nested:
            return replacement
        blocks = lookups.fitted_blocks
        few = FewDonors(self.layout, blocks, self._fit_sets(layer, blocks), n_draws)
        return lookups.wrap(with_token_values(few, self._donors.pools))

    def growing_set(self, members: VariableSet, n_rows: int) -> Replacement:
        """Return a replacement that draws the set's members one at a time, by the chain rule.

        Adding a member then takes one new fit, whereas a ghost of the whole set would refit every member.
        """
        exact = self.exact_members(members)
        drawn = tuple(v for v in members if v not in exact) or members[:1]
        if len(drawn) == 1:
            lookups = self.lookups(self.layout.blocks_of([drawn]))
            return lookups.wrap(self._ghost_method(lookups.fitted_blocks, self._ghosts.only(drawn[0])))
        path = tuple((v,) for v in drawn)
        self._growing.keep_branches_of(path)
        n_draws = 2 if n_rows >= _MIN_ROWS_FOR_TWO_DRAWS else np.clip(_TOTAL_DRAWS // n_rows, *_DRAWS_PER_ROW)
        return self._growing(path, int(n_draws))

    def chains(self, n_donors: int, hidden: VariableSet) -> Chains:
        """Return a maker of chains in any order, on so few donors that each link is quick to fit.

        The `hidden` variables predict none of their ghosts.
        """
        keys_of = ContentKeys(self._seed, with_target=False)
        donors = Donors.draw(self.table, self.solver.design, self._predict, keys_of, n_donors)
        return Chains(self, donors, hidden)

    @cached_property
    def _growing(self) -> Chains:
        return Chains(self, self._donors, fitted=self._ghosts)

    def _draw_donors(self, with_target: bool) -> Donors:
        keys_of = ContentKeys(self._seed, with_target)
        return Donors.draw(self.table, self.solver.design, self._predict, keys_of, self._n_donors)

    def _fit_variables(self, donors: Donors, for_test: bool) -> DonorGhosts:
        """Fit, on the table's engine, the ghost of each variable that the others do not determine."""
        blocks = {v: block for v, block in enumerate(self._lookups.fitted_blocks) if v not in self.exact}
        return donors.fit(blocks, for_test=for_test, on_engine=True)

    def _replace_variables(self) -> Replacement:
        return self._ghost_method(self._lookups.fitted_blocks, self._ghosts)

    def _replace_sets(self, layer: Layer, blocks: list[np.ndarray]) -> Replacement:
        return self._ghost_method(blocks, self._fit_sets(layer, blocks))

    def _fit_sets(self, layer: Layer, blocks: list[np.ndarray]) -> DonorGhosts:
        """Return the ghosts of the sets that the other variables do not determine. Each is fitted once."""
        wanted = {
            k: members for k, members in enumerate(layer) if self.exact_members(members) != set(members)
        }
        if new := {k: blocks[k] for k, members in wanted.items() if members not in self._sets}:
            fitted = self._donors.fit(new, on_engine=sum(map(len, new.values())) >= _MIN_COLUMNS_FOR_ENGINE)
            self._sets |= {layer[k]: fitted.only(k) for k in new}
        return self._ghosts.holding({k: self._sets[members] for k, members in wanted.items()})

    def _ghost_method(self, blocks: list[np.ndarray], ghosts: DonorGhosts) -> Replacement:
        """Return the ghost method for these fitted ghosts."""
        return with_token_values(DonorMean(self.layout, blocks, ghosts), self._donors.pools)

    def _draw_variables(self, repeats: int) -> Replacement:
        donors, ghosts = self._donors, self._ghosts
        if self._test_has_own_donors:
            ghosts = self._fit_variables(donors := self._draw_donors(with_target=True), for_test=True)
        return with_token_values(DonorDraw(self.layout, ghosts, repeats), donors.pools)
