"""The ridge regressions from which donor ghosts start, fitted on the driver on each cross-fitting fold.

The terms of a fold are factorised once. Every variable, every set and every step of `select` then costs only
its own cross-products, unless some rows lack it or it is a large part of the terms.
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
# Adding this to a float64 and taking it off again rounds it to a multiple of 2**-20, about a millionth.
_GRID_SHIFT = 1.5 * 2**32
# A set that leaves out more of the terms than this share and number is quicker with its own factorisation.
_MAX_CONSTRAINED_SHARE, _MIN_TERMS_TO_FACTORISE = 0.2, 30


def rounded_predictions(linear: np.ndarray) -> np.ndarray:
    """Return a ridge's predictions as float32. `linear` is overwritten.

    That drops the last digits, which BLAS varies with a row's position, so that equal rows get equal donors.
    """
    # On a fixed grid first: near 0, a float32 would keep the very digits that BLAS is free to change.
    linear += _GRID_SHIFT
    return np.subtract(linear, _GRID_SHIFT, out=np.empty(linear.shape, np.float32), casting="same_kind")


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
        n_terms, alike = len(self.terms), defaultdict(list)
        ridge = Ridge(np.zeros((len(responses), n_terms)), np.zeros(len(responses)))
        for position, (values, left_out) in enumerate(zip(responses, excluded)):
            is_wide = len(left_out) > max(_MAX_CONSTRAINED_SHARE * n_terms, _MIN_TERMS_TO_FACTORISE)
            alike[np.isnan(values).tobytes(), tuple(left_out) if is_wide else ()].append(position)
        for (_, dropped), positions in alike.items():
            is_missing, kept = np.isnan(responses[positions[0]]), np.setdiff1d(np.arange(n_terms), dropped)
            weight = self.weight * ~is_missing
            if np.count_nonzero(weight) < _MIN_RIDGE_ROWS or not n_terms:
                continue
            moments = self._moments(weight) if is_missing.any() else self._complete
            is_shared = not (dropped or is_missing.any())
            factorised = self._factorised if is_shared else self._factorise(moments.select(kept), weight)
            centred = np.array([responses[k] for k in positions])
            centred[:, is_missing] = 0
            centred -= (means := centred @ weight / weight.sum())[:, None]
            weighted = centred * weight
            cross, squares = (weighted @ self.terms.T)[:, kept], row_products(weighted, centred)
            problems = [
                (np.array([len(kept) + k]), kept[:0] if dropped else excluded[at])
                for k, at in enumerate(positions)
            ]
            slopes = np.vstack(
                [fit.coefficients for fit in factorised.with_targets(cross, squares).fit(problems)]
            )
            ridge.coefficients[np.array(positions)[:, None], kept] = slopes
            ridge.intercept[positions] = means - slopes @ moments.mean[kept]
        return ridge

    @cached_property
    def _complete(self) -> Moments:
        return self._moments(self.weight)

    @cached_property
    def _factorised(self) -> Regressions:
        return self._factorise(self._complete, self.weight)

    def _moments(self, weight: np.ndarray) -> Moments:
        rows = np.flatnonzero(weight)
        moments = Moments.of(self.terms.take(rows, axis=1), weight[rows])
        assert moments is not None
        return moments

    def _factorise(self, moments: Moments, weight: np.ndarray) -> Regressions:
        effective_size = weight.sum() ** 2 / (weight**2 / self.copies).sum()
        return Regressions(moments, len(moments.mean), np.ones(len(moments.mean)), effective_size)
