"""The arithmetic of Shapley values, and a cheap game whose values are close to those of a model's variance.

A game gives a value to each set of players. A player's Shapley value is what it adds to the players before
it, averaged over all their orders. Only a few orders of the real game can be afforded, and what a variable
adds depends much on whether its near-copies came first. An additive fit of the model's output has the same
dependence, and any number of its orders can be worked out. So it serves as a control variate: the real game
is only asked how far it differs from the cheap one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

# The cheap game's orders are held to this many operations in all, within these bounds on their number.
_MAX_OPERATIONS = 2e11
_MIN_ORDERS, _MAX_ORDERS = 40, 1_000
_BACKFITTING_SWEEPS = 3
# Of several outputs, this many principal components are fitted. Each adds two terms to every variable.
_MAX_COMPONENTS = 4
# With 16 bins, noise alone gives their means this many times its expected spread once in a thousand.
_MIN_SIGNAL_TO_NOISE = 2.5
# Added to the correlations' diagonal, so that exact copies can be factorised.
_RIDGE = 1e-6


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


@dataclass(frozen=True)
class AdditiveGame:
    """A set's value is the share of the outputs' variance that a linear fit loses without the set's terms."""

    correlations: np.ndarray
    """Between the terms, and last the outputs' principal components."""
    terms: list[np.ndarray]
    """The positions of each variable's terms."""
    component_shares: np.ndarray
    """Each component's share of the outputs' total variance."""

    @classmethod
    def fit(
        cls,
        outputs: np.ndarray,
        weight: np.ndarray,
        bins: Sequence[Sequence[np.ndarray]],
        numbers: Sequence[np.ndarray | None],
    ) -> AdditiveGame:
        """Give each variable its number as a term, and for each component its curve alone and among the rest.

        `bins` has, for each variable, the bin of each of its columns in each row. `numbers` has its values if
        it is a single number, with none missing.
        """
        weight = weight / weight.sum()
        components, shares = _principal_components(np.atleast_2d(outputs), weight)
        linear = {v: _standardised(x, weight) for v, x in enumerate(numbers) if x is not None}
        among_rest = [_backfitted(output, weight, bins, list(linear.values())) for output in components]
        terms, positions = list[np.ndarray](), []
        for v, columns in enumerate(bins):
            own = [linear[v]] if v in linear else []
            for output, curves in zip(components, among_rest):
                alone = sum((_bin_means(column, output, weight) for column in columns), np.zeros(len(output)))
                own += [_standardised(term, weight) for term in (alone, curves[v]) if term.any()]
            positions.append(len(terms) + np.arange(len(own)))
            terms += own
        x = np.array([*terms, *components])
        return cls((x * weight) @ x.T + _RIDGE * np.eye(len(x)), positions, shares)

    def additions(self, order: Sequence[int]) -> np.ndarray:
        """Return what each variable adds to those before it in `order`. Any that it lacks add 0."""
        # Replacing the variables in one order loses what they gain when they are fitted in the reverse.
        terms, k = [self.terms[v] for v in reversed(order)], len(self.component_shares)
        chosen = np.concatenate([*terms, np.arange(-k, 0)]).astype(int)
        loadings = np.linalg.cholesky(self.correlations[np.ix_(chosen, chosen)])[-k:, :-k]
        owners = np.repeat(order[::-1], list(map(len, terms)))
        return np.bincount(owners, self.component_shares @ loadings**2, len(self.terms)).astype(float)

    def sampled(self, players: Sequence[Sequence[int]], rng: np.random.Generator) -> np.ndarray:
        """Return the mean additions in random orders and their reverses, as (pair of orders, variable).

        The variables of one player stay together.
        """
        n_orders = int(np.clip(_MAX_OPERATIONS / len(self.correlations) ** 3, _MIN_ORDERS, _MAX_ORDERS))
        found = []
        for _ in range(n_orders // 2):
            order = [players[k][i] for k in rng.permutation(len(players)) for i in _shuffled(players[k], rng)]
            found.append((self.additions(order) + self.additions(order[::-1])) / 2)
        return np.array(found)


def _principal_components(outputs: np.ndarray, weight: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the outputs' leading components, standardised, and their shares of the total variance."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(outputs, aweights=weight, ddof=0)))
    shares = variances[::-1] / (variances.sum() or 1)
    count = int(np.clip((shares > _RIDGE).sum(), 1, _MAX_COMPONENTS))
    return [_standardised(each, weight) for each in directions.T[::-1][:count] @ outputs], shares[:count]


def _backfitted(
    output: np.ndarray, weight: np.ndarray, bins: Sequence[Sequence[np.ndarray]], linear: list[np.ndarray]
) -> np.ndarray:
    """Return each variable's curve at each row, in an additive fit of what the `linear` terms leave."""
    residual, curves = output.copy(), np.zeros((len(bins), len(output)))
    if linear:
        x = np.array(linear)
        residual -= np.linalg.solve((x * weight) @ x.T + _RIDGE * np.eye(len(x)), x @ (weight * output)) @ x
    for _ in range(_BACKFITTING_SWEEPS):
        for curve, columns in zip(curves, bins):
            for column in columns:
                curve += (step := _bin_means(column, residual, weight))
                residual -= step
    return curves


def _shuffled(members: Sequence[int], rng: np.random.Generator) -> Sequence[int]:
    return rng.permutation(len(members)).tolist() if len(members) > 1 else (0,)


def _standardised(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    centred = values - values @ weight
    return centred / (np.sqrt(centred**2 @ weight) or 1.0)


def _bin_means(bins: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return each row's bin's mean of centred `values`, or 0 if those means could be noise."""
    totals = np.maximum(np.bincount(bins, weight), 1e-300)
    means = np.bincount(bins, weight * values) / totals
    noise = (np.bincount(bins, (weight * values) ** 2) / totals).sum()
    return means[bins] * (totals @ means**2 > _MIN_SIGNAL_TO_NOISE * noise)
