"""The ridge regressions from which donor ghosts start, fitted on the driver on each cross-fitting fold.

The terms of a fold are factorised once. Every variable, every set and every step of `select` then costs only
its own cross-products, unless some rows lack it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostspark.stats.moments import Moments, row_products
from ghostspark.stats.regression import Regressions

# Cross-validation cannot choose a ridge's strength on fewer rows. The prediction is then the mean.
_MIN_RIDGE_ROWS = 4


def rounded_predictions(linear: np.ndarray) -> np.ndarray:
    """Return a ridge's predictions as float32. `linear` is overwritten.

    That drops the last digits, which BLAS varies with a row's position, so that equal rows get equal donors.
    """
    # On a fixed grid first: near 0, a float32 would keep the very digits that BLAS is free to change.
    return np.round(linear, 6, out=linear).astype(np.float32)


@dataclass(frozen=True)
class Ridge:
    """The linear prediction of some responses from the centred terms."""

    coefficients: np.ndarray
    intercept: np.ndarray

    @classmethod
    def stacked(cls, parts: Sequence[Ridge]) -> Ridge:
        return cls(np.vstack([p.coefficients for p in parts]), np.concatenate([p.intercept for p in parts]))

    def take(self, responses: slice) -> Ridge:
        return Ridge(self.coefficients[responses], self.intercept[responses])

    def __call__(self, terms: np.ndarray) -> np.ndarray:
        linear = self.coefficients @ terms
        return rounded_predictions(np.add(linear, self.intercept[:, None], out=linear))


@dataclass(frozen=True)
class RidgeFitter:
    """Fits ridges on the sampled rows that have a positive `weight`."""

    terms: np.ndarray
    """(term, row), roughly centred."""
    weight: np.ndarray
    copies: np.ndarray
    """How many independent observations each row counts as."""

    def fit(self, responses: Sequence[np.ndarray], excluded: Sequence[np.ndarray]) -> Ridge:
        """Regress each response, which is NaN where a row lacks it, on all terms but its `excluded` ones."""
        n_terms, by_rows = len(self.terms), defaultdict(list)
        ridge = Ridge(np.zeros((len(responses), n_terms)), np.zeros(len(responses)))
        for position, values in enumerate(responses):
            by_rows[np.isnan(values).tobytes()].append(position)
        for positions in by_rows.values():
            is_missing = np.isnan(responses[positions[0]])
            weight = self.weight * ~is_missing
            if np.count_nonzero(weight) < _MIN_RIDGE_ROWS or not n_terms:
                continue
            term_means, factorised = self._factorise(weight) if is_missing.any() else self._complete
            centred = np.array([responses[k] for k in positions])
            centred[:, is_missing] = 0
            centred -= (means := centred @ weight / weight.sum())[:, None]
            weighted = centred * weight
            regressions = factorised.with_targets(weighted @ self.terms.T, row_products(weighted, centred))
            fits = regressions.fit(
                [(np.array([n_terms + k]), excluded[at]) for k, at in enumerate(positions)]
            )
            ridge.coefficients[positions] = slopes = np.vstack([fit.coefficients for fit in fits])
            ridge.intercept[positions] = means - slopes @ term_means
        return ridge

    @cached_property
    def _complete(self) -> tuple[np.ndarray, Regressions]:
        return self._factorise(self.weight)

    def _factorise(self, weight: np.ndarray) -> tuple[np.ndarray, Regressions]:
        """Return the terms' means under these weights, and their factorised moments."""
        rows, n_terms = np.flatnonzero(weight), len(self.terms)
        moments = Moments.of(self.terms.take(rows, axis=1), weight[rows])
        assert moments is not None
        effective_size = weight.sum() ** 2 / (weight**2 / self.copies).sum()
        return moments.mean, Regressions(moments, n_terms, np.ones(n_terms), effective_size)
