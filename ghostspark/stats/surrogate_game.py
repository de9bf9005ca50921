"""A cheap game whose Shapley values are close to those of a model's variance.

Only a few orders of the real game can be afforded, and what a variable adds depends much on whether its
near-copies came first. An additive fit of the model's output has the same dependence, and any number of its
orders can be worked out. So it serves as a control variate: the real game is only asked how far it differs.

What the additive fit leaves is shared out by how well a set of variables predicts each single one. An
interaction needs both of its variables, so it counts by the product of those two R².

Some variables may be fixed: the model reads them, and they are never replaced. What they explain is taken out
of every term and of the outputs first, so the shares are of the variance that they leave.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class SurrogateGame:
    """A set's value is the share of the outputs' variance that the surrogate loses without the set."""

    correlations: np.ndarray
    """Between the terms, and last the outputs' components, less what the fixed variables explain."""
    terms: list[np.ndarray]
    """The positions of each variable's terms. The first one stands for the variable itself."""
    component_shares: np.ndarray
    """Each component's variance, divided by the outputs' variance that the fixed variables leave."""
    open_share: float
    """The share of the outputs' variance that the fixed variables leave."""
    missed: np.ndarray
    """For each variable, the share of the variance that it carries alone, and that its terms miss."""
    interacting: np.ndarray
    """A number for each variable. The product of two is the share of the variance in their interaction."""

    @classmethod
    def fit(
        cls,
        outputs: np.ndarray,
        weight: np.ndarray,
        bins: Sequence[Sequence[np.ndarray]],
        numbers: Sequence[np.ndarray | None],
        n_fixed: int = 0,
    ) -> SurrogateGame:
        """Give each variable its number as a term, and for each component its curve alone and among the rest.

        `bins` has, for each variable, the bin of each of its columns in each row. `numbers` has its values if
        it is a single number, with none missing. The last `n_fixed` variables are the fixed ones.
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
            if not own:  # It may still interact.
                own = [_standardised(sum(columns, np.zeros(len(weight))), weight)]
            positions.append(len(terms) + np.arange(len(own)))
            terms += own
        x = np.array([*terms, *components])
        correlations, n_free = (x * weight) @ x.T + _RIDGE * np.eye(len(x)), len(bins) - n_fixed
        if n_fixed:
            correlations = _given(correlations, np.concatenate(positions[n_free:]))
        open_share = max(1 - shares @ (1 - np.diag(correlations)[-len(shares) :]), _RIDGE)
        return cls(correlations, positions[:n_free], shares / open_share, open_share, *np.zeros((2, n_free)))

    def completed(self, alone: np.ndarray, in_interactions: np.ndarray) -> SurrogateGame:
        """Return a game whose values add up to 1, with what the additive fit leaves given to the variables.

        The arguments are rough shares of the variance: each variable's alone, and in its interactions.
        """
        left = max(1 - self.additions(range(len(self.terms))).sum(), _RIDGE)
        # A variable that is nearly a fixed one has little to give. And one that a swap has parted from its
        # near-copy can seem to interact by more than all the variance.
        own = np.diag(self.correlations)[[terms[0] for terms in self.terms]] / self.open_share
        alone, in_interactions = np.minimum(own * alone, 1), np.minimum(own * in_interactions, left)
        products = (in_interactions.sum() ** 2 - (in_interactions**2).sum()) / 2
        together = min(in_interactions.sum() / 2, left - _RIDGE) if products > 0 else 0
        interacting = in_interactions * np.sqrt(together / products) if together else self.interacting
        return replace(self, missed=(left - together) * alone / (alone.sum() or 1), interacting=interacting)

    def additions(self, order: Sequence[int]) -> np.ndarray:
        """Return what each variable adds to those before it in `order`. Any that it lacks add 0."""
        # Replacing the variables in one order loses what they gain when they are fitted in the reverse.
        fitted, k = list(reversed(order)), len(self.component_shares)
        counts = np.array([len(self.terms[v]) for v in fitted])
        chosen = np.concatenate([*(self.terms[v] for v in fitted), np.arange(-k, 0)])
        factor, firsts = (
            np.linalg.cholesky(self.correlations[np.ix_(chosen, chosen)]),
            np.cumsum(counts) - counts,
        )
        # These are the R² of each variable, then of each component, as the variables are fitted one by one.
        gains = np.add.reduceat(factor[np.append(firsts, np.arange(-k, 0)), :-k] ** 2, firsts, axis=1)
        of_variables, of_components = np.split(gains.cumsum(axis=1), [-k])
        of_variables /= of_variables[:, -1:]
        parts = self.interacting[fitted, None] * of_variables
        in_pairs = (parts.sum(axis=0) ** 2 - (parts**2).sum(axis=0)) / 2
        explained = self.component_shares @ of_components + self.missed[fitted] @ of_variables + in_pairs
        return np.bincount(fitted, np.diff(explained, prepend=0), len(self.terms)).astype(float)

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


def _given(covariance: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the covariance of the other terms' residuals, after a regression on the `known` ones."""
    others = np.delete(np.arange(len(covariance)), known)
    between = covariance[np.ix_(known, others)]
    slopes = np.linalg.solve(covariance[np.ix_(known, known)], between)
    return covariance[np.ix_(others, others)] - between.T @ slopes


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
