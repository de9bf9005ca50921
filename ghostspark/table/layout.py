"""Rows as the mathematics sees them, and the way back to the frame that the model was trained on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ghostspark.engines.spark.faults import TABLE_CHANGED
from ghostspark.errors import GhostsparkError
from ghostspark.table.reading import Batch, Coded, numbers
from ghostspark.table.roles import Roles


@dataclass(frozen=True)
class Rows:
    x: np.ndarray
    """(input, row): numbers, or positions in a column's levels. NaN is missing."""
    extra: pd.DataFrame
    """The columns that travel as they are."""
    y: np.ndarray | None
    weight: np.ndarray | None
    segment: np.ndarray | None
    keys: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        def join(values: list[Any]) -> Any:
            if isinstance(values[0], pd.DataFrame):
                return pd.concat(values)
            return None if values[0] is None else np.concatenate(values, axis=-1)

        return cls(*(join([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def take(self, rows: np.ndarray | slice) -> Rows:
        def part(values: Any) -> Any:
            if isinstance(values, pd.DataFrame):
                return values.iloc[rows]
            return None if values is None else np.array(values[..., rows], order="C")

        return Rows(*(part(getattr(self, field.name)) for field in fields(self)))

    def split(self, size: int) -> Iterable[Rows]:
        """In equal parts of at most `size` rows."""
        edges = np.linspace(0, len(self), -(-len(self) // size) + 1).astype(int)
        return [self] if len(edges) == 2 else (self.take(slice(a, b)) for a, b in pairwise(edges))


@dataclass(frozen=True)
class Column:
    """One of the model's inputs: a number, levels, or carried as it is."""

    name: str
    dtype: Any
    """What the model is given, the same in every batch. None leaves the column alone."""
    levels: tuple[Any, ...] | None = None
    carried: bool = False
    missing_marker: Any = np.nan

    @property
    def is_number(self) -> bool:
        return self.levels is None and not self.carried

    @cached_property
    def position(self) -> dict[Any, int]:
        return {level: code for code, level in enumerate(self.levels or ())}

    @cached_property
    def values(self) -> pd.Series:
        """The levels as the model is given them, then a missing value if the dtype has one."""
        has_gap = not (isinstance(self.dtype, np.dtype) and self.dtype.kind in "biu")
        return self.conform(pd.Series([*(self.levels or ()), *[None] * has_gap], dtype=object))

    def conform(self, values: pd.Series) -> pd.Series:
        if isinstance(self.dtype, pd.CategoricalDtype):
            codes = self.dtype.categories.get_indexer(values.astype(object))
            return pd.Series(pd.Categorical.from_codes(codes, dtype=self.dtype))
        values = values.reset_index(drop=True)
        if self.dtype is None:
            return values.infer_objects() if self.levels is not None else values
        if self.dtype == object:
            plain = values.to_numpy(dtype=object, copy=True)
            plain[values.isna().to_numpy()] = self.missing_marker
            return pd.Series(plain, dtype=object)
        if isinstance(self.dtype, np.dtype) and self.dtype.kind == "f":
            return pd.Series(numbers(values).astype(self.dtype))
        return values.astype(self.dtype)

    def decode(self, x: np.ndarray) -> pd.Series | np.ndarray:
        if self.levels is None:
            return x.astype(self.dtype, copy=False)
        return self.values.take(as_codes(x)).reset_index(drop=True)


def as_codes(x: np.ndarray) -> np.ndarray:
    """Level positions as integers, with -1, which indexes a table's last entry, for missing."""
    return np.where(np.isnan(x), -1, x).astype(np.intp)


@dataclass(frozen=True)
class Layout:
    roles: Roles
    columns: tuple[Column, ...]
    variables: dict[str, np.ndarray]
    """The positions in `columns` that each variable replaces."""
    class_of: dict[Any, int]
    segments: tuple[Any, ...]

    @property
    def blocks(self) -> list[np.ndarray]:
        return list(self.variables.values())

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.roles.inputs)

    @cached_property
    def all_doubles(self) -> bool:
        return all(column.is_number and column.dtype == np.float64 for column in self.columns)

    @cached_property
    def singles(self) -> np.ndarray:
        """The positions of the float32 numbers."""
        return np.flatnonzero([column.is_number and column.dtype == np.float32 for column in self.columns])

    def encode(self, batch: Batch, keys: np.ndarray) -> Rows:
        roles, x, y, segment = self.roles, batch.x, batch.y, None
        for j, column in enumerate(self.columns):
            if column.levels is not None:
                x[j] = _positions(batch.coded[column.name], column.position, np.nan)
        if roles.target_is_label:
            y = _positions(batch.coded[roles.targets[0]], self.class_of, np.nan)[None]
        if roles.by:
            position = {value: number for number, value in enumerate(self.segments)}
            segment = _positions(batch.coded[roles.by], position, len(self.segments)).astype(np.intp)
        kept = [column.name for column in self.columns if column.carried] + list(roles.ids)
        extra = batch.frame[list(dict.fromkeys(kept))] if kept else pd.DataFrame(index=batch.frame.index)
        return Rows(x, extra, y, batch.weight, segment, keys)

    def frame(self, x: np.ndarray, extra: pd.DataFrame) -> pd.DataFrame:
        """What the model is given for these rows. It may share memory with `x`."""
        if self.all_doubles:
            return pd.DataFrame(x.T, columns=self.names, copy=False)
        return pd.DataFrame(
            {
                c.name: c.conform(extra[c.name]) if c.carried else c.decode(x[j])
                for j, c in enumerate(self.columns)
            },
            copy=False,
        )

    def conform(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The inputs of another table, such as the training set, in the model's dtypes."""
        return pd.DataFrame({column.name: column.conform(frame[column.name]) for column in self.columns})


def _positions(coded: Coded, position: dict[Any, int], missing: float) -> np.ndarray:
    try:
        return coded.lookup(np.array([position[value] for value in coded.values], float), missing)
    except KeyError as error:
        raise GhostsparkError(
            f"The table changed between the passes: {error} is new. {TABLE_CHANGED}"
        ) from None


def in_order(values: Iterable[Any]) -> Sequence[Any]:
    values = list(values)
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=repr)
