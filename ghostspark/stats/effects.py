"""What a batch of effects contributes to the result.

Effects have the shape (variable, output, row).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.stats.merging import merge_fields
from ghostspark.stats.moments import Average

TOP_ROWS = 10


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
