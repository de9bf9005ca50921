"""Draws several variables jointly by the chain rule of probability, from one variable's donors at a time.

Each variable is a link, whose ghost is fitted without the variables of the links before it. So the last link
is drawn given the variables outside the set, the one before it given those and that draw, and so on. A longer
chain needs just one new fit, which is what lets `select` try so many sets.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghostspark.replacement.auto.fitting import Donors
from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.auto.methods import MIN_BATCH_ROWS
from ghostspark.replacement.auto.predictors import BinsOnDemand, PredictorValues
from ghostspark.replacement.auto.ridges import rounded_predictions
from ghostspark.replacement.base import Perturbation, Replacement
from ghostspark.replacement.fitter import GhostFitter, Layer, VariableSet
from ghostspark.replacement.nesting import Nesting
from ghostspark.replacement.pools import with_token_values
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows


@dataclass(frozen=True)
class Link:
    """One variable of a chain: its inputs, and its ghost given all but the earlier links' variables."""

    block: np.ndarray
    ghosts: DonorGhosts
    nestings: list[Nesting]
    """The lookups for those inputs of `block` that a finer category determines."""
    terms: np.ndarray
    """The positions of its terms in the ridges' design."""
    terms_of: Callable[[np.ndarray], np.ndarray]
    """Computes those terms from rows."""


class Chain(Replacement):
    """Replaces all the links' variables as one set. Each of its perturbations is an independent draw."""

    needs_keys = turns_are_draws = True
    min_batch_rows = MIN_BATCH_ROWS

    def __init__(self, layout: Layout, links: Sequence[Link], n_draws: int) -> None:
        super().__init__(layout, [np.concatenate([link.block for link in links])])
        self._links, self.turns, self.copies = links[::-1], n_draws, n_draws - 1
        self._ghosts = ghosts = links[0].ghosts.holding(
            {k: link.ghosts for k, link in enumerate(self._links)}
        )
        # The terms of the set, in the order of drawing. No link reads those of one that is drawn after it.
        self._inside = np.concatenate([link.terms for link in self._links])
        self._ridges_outside = [
            replace(ridge, coefficients=ridge.coefficients.copy()) for ridge in ghosts.ridges
        ]
        for ridge in self._ridges_outside:
            ridge.coefficients[:, self._inside] = 0
        self.width = ghosts.width + n_draws * (len(layout.columns) + len(self._inside)) // 2
        self.bias[0] = max((v.fold_disagreement for link in links for v in link.ghosts.variables), default=0)

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        (block,), shares = self.blocks, {0: np.full(len(rows), 1 / self.turns)}
        z = rows.x.copy()
        for drawn in self._draw(rows):
            z[block] = drawn
            yield Perturbation(self.layout.conform_replacements(z, rows.x), {0: block}, shares)

    def _draw(self, rows: Rows) -> np.ndarray:
        """Return the values drawn for the set, as (draw, input of the set, row)."""
        (block,), keys = self.blocks, self._ghosts.sample.keys_of(rows)
        drawn = np.empty((self.turns, len(block), len(rows)))
        for fold, chosen, values in self._ghosts.by_fold(rows, keys):
            x = self._draw_in_fold(fold, values, keys[chosen], rows.keys[chosen])
            drawn[:, :, chosen] = x[block].reshape(len(block), self.turns, -1).swapaxes(0, 1)
        return drawn

    def _draw_in_fold(
        self, fold: int, own: PredictorValues, content_keys: np.ndarray, random_keys: np.ndarray
    ) -> np.ndarray:
        """Return a copy of the rows for each draw, side by side, with the set's inputs drawn."""
        n_draws, sample, ridge = self.turns, self._ghosts.sample, self._ridges_outside[1 - fold]
        x, inside = np.tile(own.x, n_draws), np.tile(own.terms[self._inside], n_draws)
        bins = BinsOnDemand(x, self._ghosts.predictors.bins)
        values = PredictorValues(x, inside, bins, own.typos.tiled(n_draws, len(content_keys)))
        content_keys, positions = np.tile(content_keys, n_draws), np.arange(x.shape[1])
        random_keys = (random_keys + np.arange(n_draws, dtype=np.uint64)[:, None]).ravel()
        # What the inputs outside the set add to each link's ridge is the same in every draw.
        outside, response, known = ridge.coefficients @ own.terms + ridge.intercept[:, None], 0, 0
        for link in self._links:
            slopes = link.ghosts.ridges[1 - fold].coefficients[:, self._inside[: known + len(link.terms)]]
            linear = slopes @ inside[: slopes.shape[1]]
            linear += np.tile(outside[response : (response := response + len(slopes))], n_draws)
            for match in link.ghosts.matches(fold, positions, values, linear=rounded_predictions(linear)):
                keys = content_keys[match.rows], random_keys[match.rows]
                match.put(x, match.draw_from_cell(sample, *keys, 0))
            for nesting in link.nestings:
                is_known, levels = nesting.look_up(x, self.layout, random_keys)
                x[nesting.coarser, is_known] = levels
            inside[known : (known := known + len(link.terms))] = link.terms_of(x)
            for j in link.block.tolist():
                bins.pop(j, None)
        return x


class Chains:
    """Makes the chain of any sequence of disjoint sets. Chains that start alike share those links."""

    def __init__(
        self, fitter: GhostFitter, donors: Donors, hidden: VariableSet = (), fitted: DonorGhosts | None = None
    ) -> None:
        """The `hidden` variables predict no ghost. `fitted` has single variables' ghosts on these donors."""
        self._fitter, self._donors, self._hidden, self._fitted = fitter, donors, hidden, fitted
        self._links: dict[Layer, Link] = {}

    def __call__(self, sets: Layer, n_draws: int) -> Replacement:
        links = [self._link(sets[: k + 1]) for k in range(len(sets))]
        return with_token_values(Chain(self._fitter.layout, links, n_draws), self._donors.pools)

    def forget(self) -> None:
        """Free the links that have been fitted so far."""
        self._links.clear()

    def keep_branches_of(self, path: Layer) -> None:
        """Free all links but this chain's and those that branch off it, one of which may come next."""
        self._links = {sets: link for sets, link in self._links.items() if sets[:-1] == path[: len(sets) - 1]}

    def _link(self, sets: Layer) -> Link:
        """Return the ghost of the last set, with the earlier ones left out of its predictors."""
        if sets not in self._links:
            layout, last = self._fitter.layout, sets[-1]
            (block,) = layout.blocks_of([last])
            left_out = [v for members in (self._hidden, *sets[:-1]) for v in members]
            without = [int(j) for v in left_out for j in layout.blocks[v]]
            lookups = self._fitter.lookups([block], without)
            if self._fitted and not left_out and len(last) == 1 and last[0] not in self._fitter.exact:
                ghosts = self._fitted.only(last[0])
            else:
                ghosts = self._donors.fit({0: lookups.fitted_blocks[0]}, without)
            self._links[sets] = Link(
                block, ghosts, lookups.nestings[0], *self._donors.predictors.of_inputs(block)
            )
        return self._links[sets]
