"""Estimates each variable's Shapley share of the variance of the model's output, on the driver's sample.

The value of a set of variables is its joint relevance: the variance that goes when all of them are replaced
together. For the set of all variables that is the whole variance, so the shares add up to 1 (Owen, 2014).
Up to six players, every set is scored. With more, random orders are scored until the intervals are tight or
the budget is spent. `stats/shapley.py` says how a cheap game takes most of the noise out of those.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ghostspark.replacement.auto.fitter import DonorFitter
from ghostspark.replacement.base import Method
from ghostspark.replacement.fitter import VariableSet
from ghostspark.reviewing.rows import bins_of, weights_of
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.passes import BatchEffects, MethodKey
from ghostspark.stats import inference
from ghostspark.stats.association import Branch
from ghostspark.stats.hashing import scramble, stream
from ghostspark.stats.merging import merge_all
from ghostspark.stats.moments import Average
from ghostspark.stats.set_tree import Node
from ghostspark.stats.shapley import AdditiveGame, weights_of_order, weights_of_subsets
from ghostspark.system import progress
from ghostspark.table.rows import Rows

# Each set takes one new fit, so with up to this many players all 63 sets cost no more than ten orders do.
_MAX_PLAYERS_FOR_EVERY_SET = 6
# An order's draws grow with the square of the players. More variables than this play as sets.
_MAX_PLAYERS = 12
# Every order fits each column's ghost again, on this many donors.
_DONORS = 5_000
_ROWS_PER_ORDER = 1_500
# Where every set is scored, all of them together may draw this many values, on up to this many rows.
_DRAWS_FOR_EVERY_SET, _MAX_ROWS_FOR_EVERY_SET = 2_000_000, 20_000
# The least variables do not play, as long as their guessed shares add up to no more than this.
_NEGLIGIBLE_SHARE = 0.01
_ROWS_FOR_ADDITIVE_GAME = 10_000
# The orders may make this many fits in all on a table of up to `_SMALL_TABLE_ROWS`. A larger table takes
# longer anyway, and gets more in proportion, up to `_MAX_BUDGET_FACTOR` times as many.
_FITS, _SMALL_TABLE_ROWS, _MAX_BUDGET_FACTOR = 128, 20_000, 3
_MIN_PAIRS_OF_ORDERS = 3
# Sampling stops once every interval reaches no further than this from its share.
_TIGHT_ENOUGH = 0.015
# Two draws for a row are the fewest whose noise can be taken out. Past eight, the rows are the limit.
_DRAWS_PER_ROW = (2, 8)


@dataclass(frozen=True)
class Shares:
    table: pd.DataFrame
    """`Result.shapley`."""
    joint_relevance: float
    """The relevance of all the variables together, which the shares are of."""


@dataclass(frozen=True)
class _SumAdditions:
    """Averages how far what each player adds differs from `expected`, and last the value of all together."""

    weights: np.ndarray
    """(player, set): turns the values of the batch's methods into the players' additions."""
    expected: np.ndarray
    """Each player's addition in the additive game, as a share of the whole."""

    def __call__(self, batch: BatchEffects) -> Average | None:
        values = np.array([batch.by_method(key, 0, False).squares()[0].sum(axis=0) for key in batch.methods])
        differences = self.weights @ values - self.expected[:, None] * values[-1]
        return batch.average(np.vstack([differences, values[-1]]), slice(None))


def shapley_shares(
    evaluator: Evaluator, tree: Branch, measured: Sequence[Node[str]], alone: np.ndarray, seed: int
) -> Shares:
    """Return the shares. `tree` is the hierarchy of sets, and `measured` has the relevances in it.

    `alone` is each variable's own relevance, as a share of the output's variance.
    """
    layout, rng = evaluator.ghosts.layout, np.random.default_rng(seed)
    names, unread = list(layout.variables), layout.roles.unread
    read = [v for v, block in enumerate(layout.blocks) if not unread.issuperset(layout.names[block])]
    game = _additive_game(evaluator)
    # What the additive game leaves is due to interactions, which the measured relevances include.
    credit = np.where(np.isin(np.arange(len(names)), read), _credit(measured, names) + 1e-300, 0)
    rest = max(1 - game.additions(read).sum(), 1e-9) * credit / (credit.sum() or 1)
    by_order = game.sampled([(v,) for v in read], rng)
    additive = by_order.mean(axis=0)
    players = _players(tree, read, np.maximum(additive + rest, alone))
    # The first player's ghost is fitted once, whatever set it is in, so it should be the widest.
    players.sort(key=lambda members: -len(layout.blocks_of([members])[0]))
    membership = np.array([np.isin(np.arange(len(names)), members) for members in players], float)

    with progress.step("Sharing out the variance"), progress.reporting_to(None):
        orders = _Orders(evaluator, players, game, membership)
        sampled = game.sampled(players, rng) @ membership.T
        if len(players) <= _MAX_PLAYERS_FOR_EVERY_SET:
            share, margin, total = orders.every_set(sampled.mean(axis=0))
        else:
            share, margin, total = orders.at_random(sampled, rng)

    guess, is_out = additive + rest, ~membership.any(axis=0)
    within = membership * guess / (membership @ guess)[:, None]
    is_in_set = (membership.sum(axis=1) > 1) @ membership
    shares = share @ within
    if is_in_set.any():
        # A set that plays as one gets less than its members would. The additive game needs no sets, so only
        # what the real game has beyond it is taken from them, and divided among their members as guessed.
        shares = additive * ~is_out + (share - sampled.mean(axis=0)) @ within
    of_orders = inference.quantile(len(by_order) - 1) * by_order.std(axis=0, ddof=1) / np.sqrt(len(by_order))
    of_sets = np.hypot(is_in_set * (shares - additive), is_in_set.any() * of_orders)
    reach = np.hypot(margin @ within, of_sets) + guess * is_out
    # One that did not play has its guess.
    shares = np.maximum(shares, 0) * (1 - guess @ is_out) + guess * is_out
    shares = shares / shares.sum() if total > 0 and shares.any() else np.zeros(len(shares))
    ends = {"ci_low": np.maximum(shares - reach, 0) * ~is_out, "ci_high": np.minimum(shares + reach, 1)}
    table = pd.DataFrame({"share": shares, **ends}, pd.Index(names, name="variable"))
    return Shares(table.sort_values("share", ascending=False, kind="stable"), total)


def _credit(roots: Sequence[Node[str]], names: list[str]) -> np.ndarray:
    """Return each variable's relevance, plus an equal part of what each of its sets has beyond its parts."""
    credit = dict.fromkeys(names, 0.0)
    for node in (node for root in roots for node in root.walk()):
        if len(node.variables) < len(names) or not node.children:
            beyond = max(node.relevance - sum(child.relevance for child in node.children), 0)
            for name in node.variables:
                credit[name] += beyond / len(node.variables)
    return np.array(list(credit.values()))


def _players(tree: Branch, read: list[int], guess: np.ndarray) -> list[VariableSet]:
    """Return the variables that matter, each alone if they are few enough, and otherwise as sets."""
    rising = sorted(read, key=lambda v: round(float(guess[v]), 9))
    n_negligible = int(np.searchsorted(np.cumsum(guess[rising]), _NEGLIGIBLE_SHARE))
    playing = sorted(rising[min(n_negligible, len(read) - 1) :])
    return [(v,) for v in playing] if len(playing) <= _MAX_PLAYERS else _sets_as_players(tree, playing, guess)


def _additive_game(evaluator: Evaluator) -> AdditiveGame:
    layout, rows = evaluator.ghosts.layout, evaluator.table.sample().weighted(_ROWS_FOR_ADDITIVE_GAME)
    predicted = evaluator.scorer.predict(rows)
    rows = rows.take(is_predicted := ~np.isnan(predicted).any(axis=0))
    weight, predictors = weights_of(rows), set(layout.predictors)
    blocks = [[j for j in block.tolist() if j in predictors] for block in layout.blocks]

    def number_in(block: list[int]) -> np.ndarray | None:
        if len(block) != 1 or layout.columns[block[0]].levels is not None:
            return None
        return np.nan_to_num(
            rows.x[block[0]], nan=float(evaluator.table.survey.leverage.range_of(block[0])[0])
        )

    bins = [[bins_of(rows, j, layout)(rows.x[j]).astype(np.intp) for j in block] for block in blocks]
    numbers = [None if (x := number_in(block)) is None else np.nan_to_num(x) for block in blocks]
    return AdditiveGame.fit(predicted[:, is_predicted], weight, bins, numbers)


def _sets_as_players(tree: Branch, read: Sequence[int], guess: np.ndarray) -> list[VariableSet]:
    """Divide the hierarchy into players. Each step takes the heaviest part off the heaviest set."""

    def members_of(branches: Sequence[Branch]) -> VariableSet:
        return tuple(sorted(v for branch in branches for v in branch.members if v in kept))

    def weight(branches: Sequence[Branch]) -> float:
        # Rounded, so that the order in which the table's sums were added cannot break a tie.
        return round(float(guess[list(members_of(branches))].sum()), 6)

    kept, players = set(read), [[tree]]
    while len(players) < _MAX_PLAYERS:
        players.remove(parts := max((each for each in players if len(members_of(each)) > 1), key=weight))
        while len(parts) == 1:
            parts = [child for child in parts[0].children if members_of([child])]
        heaviest = max(parts, key=lambda branch: weight([branch]))
        players += [[heaviest], [branch for branch in parts if branch is not heaviest]]
    return list(map(members_of, players))


class _Orders:
    """Scores sets of players. Its methods return the shares, their margins of error and their base."""

    def __init__(
        self, evaluator: Evaluator, players: list[VariableSet], game: AdditiveGame, membership: np.ndarray
    ) -> None:
        assert isinstance(evaluator.ghosts, DonorFitter)
        self._evaluator, self._players, self._game, self._membership = evaluator, players, game, membership
        self._chains = evaluator.ghosts.chains(_DONORS)

    def every_set(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        sets, weights = weights_of_subsets(len(self._players))
        n_draws = _DRAWS_FOR_EVERY_SET // sum(map(len, sets))
        rows = self._evaluator.table.sample().weighted(min(n_draws // 2, _MAX_ROWS_FOR_EVERY_SET))
        average = self._score(sets, weights, expected, rows, n_draws)
        error, freedom = average.standard_error_and_df(weights_are_counts=False)
        scale = average.mean[-1] or np.inf
        return (
            expected + average.mean[:-1] / scale,
            inference.quantile(freedom) * error[:-1] / scale,
            average.mean[-1],
        )

    def at_random(
        self, additive: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Score orders with their reverses. `additive` is the additive game's, (pair of orders, player)."""
        table, averages = self._evaluator.table, list[Average]()
        n_columns = sum(map(len, self._evaluator.ghosts.layout.blocks_of(self._players)))
        budget = _FITS * np.clip(table.survey.rows / _SMALL_TABLE_ROWS, 1, _MAX_BUDGET_FACTOR)
        n_pairs = max(int(budget / n_columns) // 2, _MIN_PAIRS_OF_ORDERS)
        parts = _deal(table.sample().weighted(2 * n_pairs * _ROWS_PER_ORDER), 2 * n_pairs)
        for _ in range(n_pairs):
            order = rng.permutation(len(self._players)).tolist()
            for each in (order, order[::-1]):
                variables = [v for player in each for v in self._players[player]]
                expected = self._membership @ self._game.additions(variables)
                averages.append(
                    self._score(*weights_of_order(each), expected, next(parts), 2 * _ROWS_PER_ORDER)
                )
                self._chains.forget()
            if len(averages) >= 2 * _MIN_PAIRS_OF_ORDERS:
                found = self._read(
                    [first.merge(second) for first, second in zip(averages[::2], averages[1::2])], additive
                )
                if found[1].max() <= _TIGHT_ENOUGH:
                    break
        return found

    def _read(self, averages: list[Average], additive: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Add up the errors from the orders, the rows and the additive game. `averages` are by pair."""
        pooled, count = merge_all(averages), len(averages)
        assert pooled
        scale = pooled.mean[-1] or np.inf
        within = np.mean([average.standard_error(False) ** 2 for average in averages], axis=0)
        of_orders = np.maximum(np.var([average.mean for average in averages], axis=0, ddof=1) - within, 0)
        of_rows, freedom = pooled.standard_error_and_df(weights_are_counts=False)
        # On a small table the orders share their rows, which then count only once.
        reuse = 1 if pooled.by_cluster else max(pooled.rows / self._evaluator.table.survey.rows, 1)
        squares = inference.quantile(count - 1) ** 2 * of_orders / count
        squares += inference.quantile(freedom) ** 2 * of_rows**2 * reuse
        of_game = inference.quantile(np.inf) ** 2 * additive.var(axis=0, ddof=1) / len(additive)
        margin = np.sqrt(squares[:-1] / scale**2 + of_game)
        return additive.mean(axis=0) + pooled.mean[:-1] / scale, margin, pooled.mean[-1]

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


def _deal(rows: Rows, count: int) -> Iterator[Rows]:
    """Yield rows for each of `count` orders: other ones while they last, and always with other draws."""
    n_parts = int(np.clip(round(len(rows) / _ROWS_PER_ORDER), 1, count))
    for number in range(count):
        part = rows.take(slice(number % n_parts, None, n_parts))
        yield replace(part, keys=scramble(part.keys ^ stream("order", number)))
