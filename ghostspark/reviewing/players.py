"""Chooses the players of the Shapley game, from a first guess at each variable's share.

The real game is costly, so the variables that hardly matter sit it out. If many remain, those that resemble
each other play as sets.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ghostspark.replacement.fitter import VariableSet
from ghostspark.stats.association import Branch

# An order's draws grow with the square of the players. More variables than this play as sets.
_MAX_PLAYERS = 12
# The least variables do not play, as long as their guessed shares add up to no more than this.
_NEGLIGIBLE_SHARE = 0.01


def choose_players(tree: Branch, read: list[int], guess: np.ndarray) -> list[VariableSet]:
    """Return the variables that matter among those `read`: each alone if they are few, or else as sets."""
    rising = sorted(read, key=lambda v: round(float(guess[v]), 9))
    n_negligible = int(np.searchsorted(np.cumsum(guess[rising]), _NEGLIGIBLE_SHARE))
    playing = sorted(rising[min(n_negligible, len(read) - 1) :])
    return [(v,) for v in playing] if len(playing) <= _MAX_PLAYERS else _sets_as_players(tree, playing, guess)


def _sets_as_players(tree: Branch, playing: Sequence[int], guess: np.ndarray) -> list[VariableSet]:
    """Divide the hierarchy into players. Each step takes the heaviest part off the heaviest set."""

    def members_of(branches: Sequence[Branch]) -> VariableSet:
        return tuple(sorted(v for branch in branches for v in branch.members if v in kept))

    def weight(branches: Sequence[Branch]) -> float:
        # Rounded, so that the order in which the table's sums were added cannot break a tie.
        return round(float(guess[list(members_of(branches))].sum()), 6)

    kept, players = set(playing), [[tree]]
    while len(players) < _MAX_PLAYERS:
        players.remove(parts := max((each for each in players if len(members_of(each)) > 1), key=weight))
        while len(parts) == 1:
            parts = [child for child in parts[0].children if members_of([child])]
        heaviest = max(parts, key=lambda branch: weight([branch]))
        players += [[heaviest], [branch for branch in parts if branch is not heaviest]]
    return list(map(members_of, players))
