"""Draws several variables together by the chain rule, with one variable's donors for each link.

Each link is fitted without the variables of the links before it. So the last link's variable is drawn from
those that remain, the one before from those and that draw, and so on. A longer chain needs just one new fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ghostspark.replacement.auto.fitting import DonorFitter
from ghostspark.replacement.auto.ghosts import DonorGhosts, Match, all_scores
from ghostspark.replacement.auto.scores import level_codes
from ghostspark.system import threads
from ghostspark.table.rows import Rows


class Chain:
    def __init__(self, fitter: DonorFitter, rows: Rows, n_draws: int) -> None:
        self._fitter, self._rows = fitter, rows
        self._copies = rows.take(np.tile(np.arange(len(rows)), n_draws))
        keys = fitter.sample.membership.keys(rows)
        halves = np.tile(fitter.sample.membership.halves(keys, rows.cluster), n_draws)
        # Equal rows have one key as donors, and still draw apart.
        luck = self._copies.keys + np.arange(len(halves), dtype=np.uint64) // np.uint64(len(rows))
        places = {half: np.flatnonzero(halves == half) for half in np.unique(halves).tolist()}
        self._halves = [
            _Half(fitter, half, own, self._copies.x[:, own], keys[own % len(rows)], luck[own])
            for half, own in places.items()
        ]

    def draw(self, links: Sequence[DonorGhosts]) -> Rows:
        """The rows, once for each draw, with the variables of all the `links` replaced."""
        x, z = self._copies.x, self._copies.x.copy()
        for half, drawn in zip(self._halves, threads.ordered_map(lambda h: h.draw(links), self._halves)):
            z[:, half.places] = drawn
        layout, extra = self._fitter.table.layout, self._copies.extra
        z, replaced = layout.as_the_model_takes(z, x), {j for link in links for j in link.variables[0].block}
        pools = {layout.columns[j].name: (j, pool) for j, pool in self._fitter.pools.items() if j in replaced}
        values = {name: pool.swapped(extra[name], x[j], z[j]).array for name, (j, pool) in pools.items()}
        return replace(self._copies, x=z, extra=extra.assign(**values))


class _Half:
    """The rows that the other half's fits serve, in the forms that those fits read."""

    def __init__(
        self,
        fitter: DonorFitter,
        half: int,
        places: np.ndarray,
        x: np.ndarray,
        keys: np.ndarray,
        luck: np.ndarray,
    ) -> None:
        self.places, self._fitter, self._half = places, fitter, half
        self._x, self._keys, self._luck = np.ascontiguousarray(x), keys, luck
        self._centre = fitter.terms.mean(axis=1)[:, None]
        self._terms = fitter.predictors.terms_and_typos(self._x)[0] - self._centre
        self._bins = fitter.predictors.binned(self._x)
        self._is_drawn = np.zeros(len(x), bool)

    def draw(self, links: Sequence[DonorGhosts]) -> np.ndarray:
        z, everyone = self._x.copy(), np.arange(len(self.places))
        # No link reads the variable of an earlier one, so only an abandoned trial's needs putting back.
        self._is_drawn[np.concatenate([link.variables[0].block for link in links])] = False
        self._show(z, np.flatnonzero(self._is_drawn))
        self._is_drawn[:] = False
        for link in reversed(links):
            (variable,), line = link.variables, link.lines[1 - self._half]
            matcher, codes = variable.matchers[self._half], level_codes(z, link.pooled)
            scores = all_scores(
                matcher.means, matcher.spread, line.of_centred(self._terms), codes, self._bins
            )
            match = Match(variable, matcher.cells, everyone, matcher.cells.find(scores), scores)
            match.put(z, link.sample.x, match.draw_another(link.sample, self._keys, self._luck, 0))
            self._show(z, variable.block)
            self._is_drawn[variable.block] = True
        return z

    def _show(self, z: np.ndarray, inputs: np.ndarray) -> None:
        """Lets the fits read these inputs of `z`."""
        if len(inputs):
            predictors = self._fitter.predictors
            own = np.isin(predictors.design.owner, inputs)
            self._terms[own] = predictors.terms_of(inputs, z) - self._centre[own]
            for j in predictors.bins.keys() & set(inputs.tolist()):
                self._bins[j] = predictors.bins[j](z[j])
