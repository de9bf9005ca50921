"""The levels of a categorical variable, or the combinations of levels that a group of them takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.stats.hashing import hash_rows, pick
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows
from ghostspark.table.survey import Survey

_LEVELS_TRIED, _ROWS_TRIED = 1024, 4


@dataclass(frozen=True, eq=False)
class Factor:
    """Each frequent level has a bucket of its own, and the rare ones, if any, share the last."""

    columns: tuple[int, ...]
    levels: np.ndarray
    """(column, level): positions in each column's own levels."""
    weights: np.ndarray
    bucket: np.ndarray
    """Of each level."""

    @classmethod
    def of(cls, columns: tuple[int, ...], weights: dict[tuple[int, ...], float]) -> Factor:
        levels = sorted(weights)
        weight = np.array([weights[level] for level in levels], float)
        kept = np.ones(len(levels), bool)
        if len(levels) > limits.EXACT_LEVELS:
            rare = np.argsort(-weight, kind="stable")[limits.EXACT_LEVELS - limits.STAND_IN_LEVELS :]
            kept[rare] = False
        bucket = np.where(kept, np.cumsum(kept) - 1, kept.sum())
        return cls(columns, np.array(levels, float).reshape(-1, len(columns)).T, weight, bucket)

    @classmethod
    def surveyed(cls, columns: tuple[int, ...], layout: Layout, survey: Survey) -> Factor | None:
        members = [layout.columns[j] for j in columns]
        counts = survey.levels.get(tuple(column.name for column in members))
        if counts is None or counts.weights is None:
            return None
        coded = {
            tuple(column.position[value] for column, value in zip(members, values)): weight
            for values, weight in counts.weights.items()
        }
        return cls.of(columns, coded)

    @classmethod
    def sampled(cls, columns: tuple[int, ...], sample: Rows) -> Factor:
        codes = sample.x[list(columns)]
        levels, counts = np.unique(codes[:, ~np.isnan(codes).any(axis=0)], axis=1, return_counts=True)
        return cls.of(columns, dict(zip(map(tuple, levels.T.tolist()), counts.tolist())))

    @property
    def n_buckets(self) -> int:
        return int(self.bucket.max(initial=0)) + 1

    @property
    def rare(self) -> np.ndarray:
        pooled = len(self.bucket) > limits.EXACT_LEVELS
        return np.flatnonzero((self.bucket == self.n_buckets - 1) & pooled)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(hash_rows(np.ascontiguousarray(self.levels), self.levels.shape[1]))

    def buckets_of(self, x: np.ndarray) -> np.ndarray:
        """Each row's bucket; -1 where a cell is missing."""
        found = self._index.get_indexer(pd.Index(hash_rows((x[j] for j in self.columns), x.shape[1])))
        buckets = np.append(self.bucket, self.n_buckets - 1 if len(self.rare) else -1)[found]
        return np.where(np.isnan(x[list(self.columns)]).any(axis=0), -1, buckets)

    def indicators(self, x: np.ndarray) -> np.ndarray:
        """Of every bucket but the first, which the intercept stands for."""
        return self.buckets_of(x) == np.arange(1, self.n_buckets)[:, None]

    def representatives(
        self, predict: Callable[[Rows], np.ndarray], examples: Rows
    ) -> list[tuple[int, float]]:
        """The levels to score, each with its share of its bucket.

        The rare levels are ranked by what the model makes of them and cut into strata of equal
        weight. One level near each stratum's mean then stands for it, far better than a random one.
        """
        rare = self.rare
        chosen = [(int(level), 1.0) for level in np.setdiff1d(np.arange(len(self.bucket)), rare)]
        if not len(rare):
            return chosen
        tried = rare[pick((np.arange(_LEVELS_TRIED) + 0.5) / _LEVELS_TRIED, self.weights[rare])]
        n_rows = min(_ROWS_TRIED, len(examples))
        trial = examples.take(np.tile(np.arange(len(examples) - n_rows, len(examples)), _LEVELS_TRIED))
        trial.x[list(self.columns)] = np.repeat(self.levels[:, tried], n_rows, axis=1)
        predicted = np.nan_to_num(predict(trial))
        response = predicted.reshape(-1, _LEVELS_TRIED, n_rows).mean(axis=2)
        response = response[response.var(axis=1).argmax()]
        for stratum in np.split(np.argsort(response, kind="stable"), limits.STAND_IN_LEVELS):
            typical = stratum[np.abs(response[stratum] - response[stratum].mean()).argmin()]
            chosen.append((int(tried[typical]), 1 / limits.STAND_IN_LEVELS))
        return chosen


def factor_columns(block: np.ndarray, layout: Layout) -> tuple[int, ...]:
    return tuple(int(j) for j in block if layout.columns[j].levels is not None)
