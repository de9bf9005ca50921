"""Free text and times are carried as they are. So that a row can draw another's, a number stands for each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from ghostspark.table.reading import Batch
from ghostspark.table.rows import differs

TokenKind = Literal["text", "time"]
_MICROSECONDS_A_DAY = 86_400e6


def tokens(batch: Batch, name: str, kind: TokenKind) -> np.ndarray:
    """A hash of a text, or a time in days, which keeps its order. NaN is missing."""
    if kind == "text":
        coded = batch.coded[name]
        return np.where(coded.codes < 0, np.nan, coded.labels() >> np.uint64(12))
    times = pa.array(batch.frame[name], from_pandas=True)
    unit = pa.duration("us") if pa.types.is_duration(times.type) else pa.timestamp("us")
    counts = times.cast(unit, safe=False).cast(pa.int64())
    return np.asarray(counts.to_numpy(zero_copy_only=False), float) / _MICROSECONDS_A_DAY


@dataclass(frozen=True)
class Pool:
    """The values of a column that some tokens stand for."""

    tokens: np.ndarray
    """Ascending."""
    values: pd.Series

    @classmethod
    def of(cls, tokens: np.ndarray, values: pd.Series) -> Pool:
        distinct, first = np.unique(tokens, return_index=True)
        return cls(distinct, values.take(first).reset_index(drop=True))

    def merge(self, other: Pool) -> Pool:
        if not (len(self.tokens) and len(other.tokens)):
            return self if len(self.tokens) else other
        return Pool.of(np.append(self.tokens, other.tokens), pd.concat([self.values, other.values]))

    def swapped(self, own: pd.Series, tokens: np.ndarray, drawn: np.ndarray) -> pd.Series:
        """`own`, whose `tokens` these are, with the value of each other token that was `drawn`."""
        changed = differs(tokens, drawn)
        place = np.where(changed, len(own) + np.cumsum(changed) - 1, np.arange(len(own)))
        return pd.concat([own, self[drawn[changed]]]).take(place)

    def __getitem__(self, tokens: np.ndarray) -> pd.Series:
        return self.values.take(np.searchsorted(self.tokens, tokens))
