"""Tokens: numbers that stand for free text and times, so that a row can draw another row's value.

Draws work on float arrays, which cannot hold such values. They move the tokens instead, and a `Pool` turns
the drawn tokens back into values for the model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ghostspark.table.reading import Batch
from ghostspark.table.rows import differs
from ghostspark.table.times import days

TokenKind = Literal["text", "time"]


def tokens(batch: Batch, name: str, kind: TokenKind) -> np.ndarray:
    """Return a float for each value of a column: a hash of a text, or a time in days. NaN is missing."""
    if kind == "text":
        coded = batch.coded[name]
        # The top 52 bits of the hash fit a double exactly.
        return np.where(coded.codes < 0, np.nan, coded.labels() >> np.uint64(12))
    return days(batch.frame[name])


@dataclass(frozen=True)
class Pool:
    """A mergeable lookup table from some of a column's tokens to the values that they stand for."""

    tokens: np.ndarray
    """The distinct tokens, ascending and aligned with `values`."""
    values: pd.Series

    @classmethod
    def of(cls, tokens: np.ndarray, values: pd.Series) -> Pool:
        distinct, first = np.unique(tokens, return_index=True)
        return cls(distinct, values.take(first).reset_index(drop=True))

    def merge(self, other: Pool) -> Pool:
        if not (len(self.tokens) and len(other.tokens)):
            return self if len(self.tokens) else other
        return Pool.of(np.append(self.tokens, other.tokens), pd.concat([self.values, other.values]))

    def swapped(self, original: pd.Series, tokens: np.ndarray, drawn: np.ndarray) -> pd.Series:
        """Return `original`, whose tokens are `tokens`, with new values where the `drawn` token differs."""
        changed = differs(tokens, drawn)
        place = np.where(changed, len(original) + np.cumsum(changed) - 1, np.arange(len(original)))
        return pd.concat([original, self[drawn[changed]]]).take(place)

    def __getitem__(self, tokens: np.ndarray) -> pd.Series:
        return self.values.take(np.searchsorted(self.tokens, tokens))
