"""The arithmetic of Shapley values.

A game gives a value to each set of players. A player's Shapley value is what it adds to the players before
it, averaged over all their orders.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np


def weights_of_subsets(n_players: int) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """Return every non-empty set, the whole one last, and the matrix from their values to Shapley values."""
    sets = [members for size in range(1, n_players + 1) for members in combinations(range(n_players), size)]
    weights = np.zeros((n_players, len(sets)))
    for k, members in enumerate(sets):
        if (size := len(members)) < n_players:
            weights[:, k] = -1 / (n_players * math.comb(n_players - 1, size))
        weights[list(members), k] = 1 / (n_players * math.comb(n_players - 1, size - 1))
    return sets, weights


def weights_of_order(order: Sequence[int]) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """Return the prefixes of an order, and the matrix from their values to what each player adds."""
    weights = np.zeros((len(order), len(order)))
    weights[list(order)] = np.eye(len(order)) - np.eye(len(order), k=-1)
    return [tuple(order[: k + 1]) for k in range(len(order))], weights
