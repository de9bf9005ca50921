"""What a batch of effects contributes to the result.

Effects have the shape (variable, output, row).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ghostspark.stats.merging import merge_fields
from ghostspark.stats.moments import Average

TOP_ROWS = 10
_SMALLEST_PROBABILITY = 1e-15


def probabilities(margins: np.ndarray) -> np.ndarray:
    """From log odds, with the outputs on the last axis but one."""
    return special.expit(margins) if margins.shape[-2] == 1 else special.softmax(margins, axis=-2)


@dataclass(frozen=True)
class Loss:
    """How predictions are set against the target, whose values are class numbers for a classifier."""

    classifier: bool
    to_probability: Callable[[np.ndarray], np.ndarray] = np.asarray

    def squared_error(self, predicted: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.classifier:
            predicted = self.to_probability(predicted)
            y = y if len(predicted) == 1 else y == np.arange(len(predicted))[:, None]
        return ((y - predicted) ** 2).sum(axis=0, keepdims=True)

    @property
    def needs_extremes(self) -> bool:
        """Whether probabilities are mixed, whose weights can be negative and so take them past 0."""
        return self.classifier and self.to_probability is np.asarray

    def increase(
        self,
        predicted: np.ndarray,
        effects: np.ndarray,
        y: np.ndarray,
        extremes: Sequence[np.ndarray] | None = None,
    ) -> np.ndarray:
        """By variable and row: in squared error, or in log loss for a classifier.

        With the `extremes` of the effects that were mixed, a mixture gives the true class at least half
        the chance that its worst part does.
        """
        if not self.classifier:
            return np.einsum("jki,jki->ji", effects, effects + 2 * (y - predicted))
        replaced = self._log_likelihood(predicted - effects, y)
        if extremes:
            worst = np.minimum(*(self._log_likelihood(predicted - extreme, y) for extreme in extremes))
            replaced = np.maximum(replaced, worst - np.log(2))
        return self._log_likelihood(predicted[None], y) - replaced

    def _log_likelihood(self, predicted: np.ndarray, y: np.ndarray) -> np.ndarray:
        chance = self.to_probability(predicted)
        if chance.shape[1] == 1:
            chance = np.where(y == 1, chance[:, 0], 1 - chance[:, 0])
        else:
            chance = chance[:, y[0].astype(int), np.arange(y.shape[1])]
        return np.log(np.clip(chance, _SMALLEST_PROBABILITY, 1))


@dataclass(frozen=True)
class EffectSums:
    """One method's effects over some rows."""

    product: np.ndarray
    """A'WA, summed over the outputs."""
    by_output: np.ndarray
    relevance: Average
    loss_increase: Average | None
    squared_error: Average | None

    merge = merge_fields

    @property
    def weight(self) -> float:
        return self.relevance.by_weight.weight

    def relevance_matrix(self) -> np.ndarray:
        """V, made symmetric to the last bit."""
        return (self.product + self.product.T) / (2 * self.weight)


@dataclass(frozen=True)
class TopRows:
    """For each variable, the largest effects and the ids of their rows."""

    effects: np.ndarray
    ids: np.ndarray

    @classmethod
    def of(cls, effects: np.ndarray, ids: np.ndarray) -> TopRows:
        count = min(TOP_ROWS, effects.shape[1])
        rows = np.argpartition(-np.abs(effects), count - 1, axis=1)[:, :count]
        return cls._largest(np.take_along_axis(effects, rows, axis=1), ids[rows])

    def merge(self, other: TopRows) -> TopRows:
        return self._largest(np.hstack([self.effects, other.effects]), np.hstack([self.ids, other.ids]))

    @classmethod
    def _largest(cls, effects: np.ndarray, ids: np.ndarray) -> TopRows:
        order = np.argsort(-np.abs(effects), axis=1, kind="stable")[:, :TOP_ROWS]
        variables = np.arange(len(effects))[:, None]
        return cls(effects[variables, order], ids[variables, order])
