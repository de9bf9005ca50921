"""`Rows`, a batch of the table's rows as NumPy arrays, which is what ghosts are fitted and scored on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Rows:
    """A batch of encoded rows. The last axis of each array is the row."""

    x: np.ndarray
    """The inputs as (input, row): numbers, positions in a column's levels, or codes for texts and times.

    NaN is missing.
    """
    extra: pd.DataFrame
    """The id, protected and offset columns, and the inputs that are kept as they are, such as free text."""
    y: np.ndarray | None
    """The targets as (target, row). For a classifier, it holds the class's number."""
    weight: np.ndarray | None
    segment: np.ndarray | None
    """The position of each row's segment: the rows with one value in the user's `by` column."""
    keys: np.ndarray
    """Each row's random key: a 64-bit hash of the seed and its content, which its draws come from."""
    cluster: np.ndarray | None = None
    """Each row's cluster, the rows that depend on each other: a hash of the user's label for it, such as the
    customer, or with `time` the number of its block of time.
    """
    crossed_cluster: np.ndarray | None = None
    """With both `time` and `cluster`, the hash of the user's label. Those clusters cut across the blocks."""
    in_time: bool = False
    """Whether `cluster` holds the numbers of blocks of time."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def has_target(self) -> np.ndarray:
        """Whether each row has a value in every target."""
        assert self.y is not None
        return ~np.isnan(self.y).any(axis=0)

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        def join(arrays: list[np.ndarray | None]) -> np.ndarray | None:
            present = [array for array in arrays if array is not None]
            return np.concatenate(present, axis=-1) if present else None

        return cls(
            x=np.concatenate([part.x for part in parts], axis=-1),
            extra=pd.concat([part.extra for part in parts]),
            y=join([part.y for part in parts]),
            weight=join([part.weight for part in parts]),
            segment=join([part.segment for part in parts]),
            keys=np.concatenate([part.keys for part in parts]),
            cluster=join([part.cluster for part in parts]),
            crossed_cluster=join([part.crossed_cluster for part in parts]),
            in_time=parts[0].in_time,
        )

    def take(self, rows: np.ndarray | slice) -> Rows:
        """Return the rows that positions, a mask or a slice select, with the arrays copied."""

        def part(values: np.ndarray) -> np.ndarray:
            return np.array(values[..., rows], order="C")

        optional = (self.y, self.weight, self.segment, self.cluster, self.crossed_cluster)
        y, weight, segment, cluster, crossed = (None if a is None else part(a) for a in optional)
        return Rows(
            part(self.x),
            self.extra.iloc[rows],
            y,
            weight,
            segment,
            part(self.keys),
            cluster,
            crossed,
            self.in_time,
        )

    def most_complete_first(self) -> np.ndarray:
        """Return the rows' positions, those with the fewest missing values first."""
        return np.argsort(np.isnan(self.x).sum(axis=0), kind="stable")

    def split(self, size: int) -> Iterable[Rows]:
        """Split the rows into nearly equal parts of at most `size` rows."""
        edges = np.linspace(0, len(self), -(-len(self) // size) + 1).astype(int)
        return [self] if len(edges) == 2 else (self.take(slice(a, b)) for a, b in pairwise(edges))


def differs(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return where `x` and `z` differ, elementwise. Two NaNs count as equal."""
    return (x != z) & ((x == x) | (z == z))
