"""Estimates each variable's Shapley share of the variance of the model's output, on the driver's sample.

The value of a set of variables is its joint relevance: the variance that goes when all of them are replaced
together. For the set of all variables that is the whole variance, so the shares add up to 1 (Owen, 2014).

A cheap surrogate of the model (`surrogate.py`) gives a first guess at the shares. By that guess, `players.py`
chooses who plays the real game, and `orders.py` plays it. The players' shares then become the variables'.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ghostspark.reviewing.orders import Orders
from ghostspark.reviewing.players import choose_players
from ghostspark.reviewing.surrogate import fit_surrogate
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.stats import inference
from ghostspark.stats.association import Branch
from ghostspark.system import progress


@dataclass(frozen=True)
class Shares:
    table: pd.DataFrame
    """`Result.shapley`."""
    joint_relevance: float
    """The relevance of all the variables together, which the shares are of."""


def shapley_shares(
    evaluator: Evaluator, tree: Branch, relevance: np.ndarray, joint: float, seed: int
) -> Shares:
    """Return the shares. `tree` is the hierarchy of sets.

    `relevance` has each variable's own, and `joint`, which is above 0, is roughly that of all together.
    """
    layout, rng = evaluator.ghosts.layout, np.random.default_rng(seed)
    unread = layout.roles.unread
    read = [v for v, block in enumerate(layout.blocks) if not unread.issuperset(layout.names[block])]
    index = pd.Index(list(layout.variables), name="variable")
    if not read:
        return Shares(pd.DataFrame(0.0, index, ["share", "ci_low", "ci_high"]), 0.0)
    with progress.step("Sharing out the variance"), progress.reporting_to(None):
        game = fit_surrogate(evaluator, relevance)
        guess_by_order = game.sampled([(v,) for v in read], rng)
        guess = guess_by_order.mean(axis=0)
        players = choose_players(tree, read, np.maximum(guess, relevance / joint))
        # The first player's ghost is fitted once, whatever set it is in, so it should be the widest.
        players.sort(key=lambda members: -len(layout.blocks_of([members])[0]))
        orders = Orders(evaluator, players, game)
        of_players = game.sampled(players, rng) @ orders.membership.T
        found = orders.shares(of_players, rng)

    membership, sits_out = orders.membership, ~orders.membership.any(axis=0)
    is_in_set = (membership.sum(axis=1) > 1) @ membership
    # A set that plays as one gets less than its members would, and a variable beside it gets more. The guess
    # needs no sets. So it is kept, and scaled by how far it was off for the variable's player.
    scaling = membership * guess / np.maximum(of_players.mean(axis=0), 1e-300)[:, None]
    to_variables = scaling if is_in_set.any() else membership
    shares = np.maximum(found.share, 0) @ to_variables
    shares = shares / (shares.sum() or 1) * (1 - guess @ sits_out) + guess * sits_out
    shares = shares / shares.sum() if found.total > 0 and shares.any() else np.zeros(len(shares))

    # A guess that the real game has not checked may be all noise, and the players would then have its share.
    reach = found.margin @ to_variables + np.where(sits_out, guess, shares * (guess @ sits_out))
    if is_in_set.any():
        # The guess has noise of its own. And where it was off for a set, it may be as far off within it.
        count = len(guess_by_order)
        noise = inference.quantile(count - 1) * guess_by_order.std(axis=0, ddof=1) / np.sqrt(count)
        reach = np.sqrt(reach**2 + noise**2 + is_in_set * (shares - guess) ** 2)
    reach *= found.total > 0
    ends = {"ci_low": np.maximum(shares - reach, 0) * ~sits_out, "ci_high": np.minimum(shares + reach, 1)}
    table = pd.DataFrame({"share": shares, **ends}, index)
    return Shares(table.sort_values("share", ascending=False, kind="stable"), found.total)
