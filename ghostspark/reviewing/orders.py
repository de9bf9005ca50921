"""Plays the Shapley game: replaces growing sets of players by their ghosts, on the driver's sample.

Up to six players, every set is scored. With more, random orders are scored until the intervals are tight or
the budget is spent. `stats/surrogate_game.py` says how a cheap game takes most of the noise out of those.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ghostspark.replacement.auto.fitter import DonorFitter
from ghostspark.replacement.base import Method
from ghostspark.replacement.fitter import VariableSet
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.passes import BatchEffects, MethodKey
from ghostspark.stats import inference
from ghostspark.stats.hashing import scramble, stream
from ghostspark.stats.merging import merge_all
from ghostspark.stats.moments import Average
from ghostspark.stats.shapley import weights_of_order, weights_of_subsets
from ghostspark.stats.surrogate_game import SurrogateGame
from ghostspark.table.rows import Rows

# Each set takes one new fit, so with up to this many players all 63 sets cost no more than ten orders do.
_MAX_PLAYERS_FOR_EVERY_SET = 6
# Every order fits each column's ghost again, on this many donors.
_DONORS = 5_000
_ROWS_PER_ORDER = 1_500
# Where every set is scored, all of them together may draw this many values, on up to this many rows.
_DRAWS_FOR_EVERY_SET, _MAX_ROWS_FOR_EVERY_SET = 2_000_000, 20_000
# The orders may make this many fits in all on a table of up to `_SMALL_TABLE_ROWS`. A larger table takes
# longer anyway, and gets more in proportion, up to `_MAX_BUDGET_FACTOR` times as many.
_FITS, _SMALL_TABLE_ROWS, _MAX_BUDGET_FACTOR = 128, 20_000, 3
_MIN_PAIRS_OF_ORDERS = 3
# Sampling stops once every interval reaches no further than this from its share.
_TIGHT_ENOUGH = 0.015
# Where the choice of orders alone leaves a share this uncertain, the budget grows by up to this factor. That
# happens if the surrogate misses much, such as an interaction of three variables.
_TOO_LOOSE, _MAX_EXTENSION = 0.08, 5
# Two draws for a row are the fewest whose noise can be taken out. Past eight, the rows are the limit.
_DRAWS_PER_ROW = (2, 8)


class PlayerShares(NamedTuple):
    share: np.ndarray
    margin: np.ndarray
    """Half the width of each share's interval."""
    total: float
    """The relevance of all the players together, which the shares are of."""


@dataclass(frozen=True)
class _SumAdditions:
    """Averages how far what each player adds differs from `expected`, and last the value of all together."""

    weights: np.ndarray
    """(player, set): turns the values of the batch's methods into the players' additions."""
    expected: np.ndarray
    """Each player's addition in the surrogate game, as a share of the whole."""

    def __call__(self, batch: BatchEffects) -> Average | None:
        values = np.array([batch.by_method(key, 0, False).squares()[0].sum(axis=0) for key in batch.methods])
        differences = self.weights @ values - self.expected[:, None] * values[-1]
        return batch.average(np.vstack([differences, values[-1]]), slice(None))


class Orders:
    """Scores sets of players, and compares what each adds with what it adds in the surrogate `game`."""

    def __init__(self, evaluator: Evaluator, players: list[VariableSet], game: SurrogateGame) -> None:
        ghosts = evaluator.ghosts
        assert isinstance(ghosts, DonorFitter)
        self._evaluator, self._players, self._game = evaluator, players, game
        variables = np.arange(len(ghosts.layout.variables))
        self.membership = np.array([np.isin(variables, members) for members in players], float)
        """(player, variable): 1 where the variable is in the player."""
        # A variable that sits out predicts no ghost. Or it would stand in for all its near-copies, and the
        # credit that they have in common would be lost.
        self._chains = ghosts.chains(_DONORS, tuple(variables[~self.membership.any(axis=0)].tolist()))

    def shares(self, guesses: np.ndarray, rng: np.random.Generator) -> PlayerShares:
        """Return the players' shares. `guesses` has the surrogate game's, as (pair of orders, player)."""
        if len(self._players) <= _MAX_PLAYERS_FOR_EVERY_SET:
            return self._by_every_set(guesses.mean(axis=0))
        return self._by_random_orders(guesses, rng)

    def _by_every_set(self, expected: np.ndarray) -> PlayerShares:
        sets, weights = weights_of_subsets(len(self._players))
        n_draws = _DRAWS_FOR_EVERY_SET // sum(map(len, sets))
        rows = self._evaluator.table.sample().weighted(min(n_draws // 2, _MAX_ROWS_FOR_EVERY_SET))
        average = self._score(sets, weights, expected, rows, n_draws)
        error, freedom = average.standard_error_and_df(weights_are_counts=False)
        scale = average.mean[-1] or np.inf
        margin = inference.quantile(freedom) * error[:-1] / scale
        return PlayerShares(expected + average.mean[:-1] / scale, margin, average.mean[-1])

    def _by_random_orders(self, guesses: np.ndarray, rng: np.random.Generator) -> PlayerShares:
        """Score each order with its reverse, since a player that is early in one is late in the other."""
        table, averages = self._evaluator.table, list[Average]()
        n_columns = sum(map(len, self._evaluator.ghosts.layout.blocks_of(self._players)))
        budget = _FITS * np.clip(table.survey.rows / _SMALL_TABLE_ROWS, 1, _MAX_BUDGET_FACTOR)
        n_pairs = max(int(budget / n_columns) // 2, _MIN_PAIRS_OF_ORDERS)
        rows = table.sample().weighted(2 * n_pairs * _ROWS_PER_ORDER)
        parts = _deal(rows, 2 * n_pairs)
        for done in range(1, _MAX_EXTENSION * n_pairs + 1):
            order = rng.permutation(len(self._players)).tolist()
            for each in (order, order[::-1]):
                variables = [v for player in each for v in self._players[player]]
                expected = self.membership @ self._game.additions(variables)
                averages.append(
                    self._score(*weights_of_order(each), expected, next(parts), 2 * _ROWS_PER_ORDER)
                )
                self._chains.forget()
            if done >= _MIN_PAIRS_OF_ORDERS:
                by_pair = [first.merge(second) for first, second in zip(averages[::2], averages[1::2])]
                found, from_orders = _read(by_pair, guesses, len(rows))
                if found.margin.max() <= _TIGHT_ENOUGH or (done >= n_pairs and from_orders <= _TOO_LOOSE):
                    break
        return found

    def _score(
        self,
        sets: list[tuple[int, ...]],
        weights: np.ndarray,
        expected: np.ndarray,
        rows: Rows,
        total_draws: int,
    ) -> Average:
        n_draws = int(np.clip(total_draws // len(rows), *_DRAWS_PER_ROW))
        chains = (tuple(self._players[player] for player in members) for members in sets)
        methods: dict[MethodKey, Method] = {chain: self._chains(chain, n_draws) for chain in chains}
        summarise = _SumAdditions(weights, expected)
        return self._evaluator.evaluate(methods, summarise, self._evaluator.on_driver(rows))


def _read(averages: list[Average], guesses: np.ndarray, n_rows: int) -> tuple[PlayerShares, float]:
    """Return the shares, and the widest margin that is due to the choice of orders alone.

    `averages` are by pair of orders, on `n_rows` distinct rows. The shares' margins add up the errors from
    the orders, the rows and the surrogate game.
    """
    pooled, count = merge_all(averages), len(averages)
    assert pooled
    scale = pooled.mean[-1] or np.inf
    within = np.mean([average.standard_error(False) ** 2 for average in averages], axis=0)
    between = np.maximum(np.var([average.mean for average in averages], axis=0, ddof=1) - within, 0)
    of_orders = inference.quantile(count - 1) ** 2 * between[:-1] / count / scale**2
    error, freedom = pooled.standard_error_and_df(weights_are_counts=False)
    # Where the orders share their rows, those count only once.
    reuse = 1 if pooled.by_cluster else max(pooled.rows / n_rows, 1)
    of_rows = (inference.quantile(freedom) ** 2 * error**2)[:-1] * reuse / scale**2
    of_game = inference.quantile(np.inf) ** 2 * guesses.var(axis=0, ddof=1) / len(guesses)
    share, margin = guesses.mean(axis=0) + pooled.mean[:-1] / scale, np.sqrt(of_orders + of_rows + of_game)
    return PlayerShares(share, margin, pooled.mean[-1]), float(np.sqrt(of_orders.max()))


def _deal(rows: Rows, count: int) -> Iterator[Rows]:
    """Split the rows into at most `count` parts, and yield them in turn without end, one for each order.

    A part gets new random keys each time, so no two orders make the same draws.
    """
    n_parts = int(np.clip(round(len(rows) / _ROWS_PER_ORDER), 1, count))
    for number in itertools.count():
        part = rows.take(slice(number % n_parts, None, n_parts))
        yield replace(part, keys=scramble(part.keys ^ stream("order", number)))
