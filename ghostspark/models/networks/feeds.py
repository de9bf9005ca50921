"""Decides which of a table's columns go into each tensor that a network takes, and builds those tensors.

A tensor that has a column's name gets that column. The other columns are dealt out in order: category codes
to the tensors of integers, text to those of strings, and the rest to those of floats.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ghostspark.engines.arrays import slots_in
from ghostspark.engines.base import Field

FLOATS, INTEGERS, TEXT = np.dtype(float), np.dtype(np.int64), np.dtype(object)


@dataclass(frozen=True)
class Port:
    """One tensor that a network takes."""

    name: str
    dtype: np.dtype | None = None
    """None if the network does not say."""
    shape: tuple[int, ...] | None = None
    """Its dimensions after the rows, or None if they are not known."""

    @property
    def width(self) -> int | None:
        return None if self.shape is None else math.prod(self.shape)


@dataclass(frozen=True)
class Feed:
    """A tensor with the columns that fill it."""

    name: str
    dtype: np.dtype
    shape: tuple[int, ...]
    columns: tuple[str, ...]

    @property
    def takes_levels(self) -> bool:
        """Whether it cannot hold a fraction, so that its columns must be treated as categories."""
        return self.dtype.kind != "f"

    def of(self, frame: pd.DataFrame) -> np.ndarray:
        """Return a new, contiguous array. A pandas category of text gives its codes to a numeric tensor."""
        part = frame if tuple(frame.columns) == self.columns else frame[list(self.columns)]
        if self.dtype == TEXT:
            return np.array(part.astype(object).fillna("").astype(str), object).reshape(-1, *self.shape)
        if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(part.dtypes)):
            part = pd.DataFrame({name: _numbers(column) for name, column in part.items()})
        if self.takes_levels and (part.to_numpy(float) % 1 != 0).any():
            raise ValueError(f"the tensor {self.name!r} holds integers, which cannot be missing or fractions")
        return np.array(part, self.dtype, order="C").reshape(len(frame), *self.shape)


def is_text_category(dtype: object) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind not in "biuf"


def _numbers(column: pd.Series) -> np.ndarray:
    if is_text_category(column.dtype):
        return np.where(column.isna(), np.nan, column.cat.codes)
    return column.astype(object).where(column.notna(), np.nan).to_numpy(float)


def named_columns(ports: Sequence[Port], fields: dict[str, Field]) -> dict[str, list[str]]:
    """Return the columns of each tensor that has the name of a column, or of an array column."""
    known = {name: [name] for name in fields} | slots_in(fields)
    # Converters put an underscore in place of any other sign in a name.
    known = {re.sub(r"\W", "_", name): columns for name, columns in known.items()} | known
    found = {}
    for port in ports:
        if columns := known.get(port.name):
            is_array = fields[columns[0]].is_array or bool(fields[columns[0]].array)
            # A network's only tensor is often called x, and so are many columns.
            fits = port.width == len(columns) or (port.width is None and (is_array or len(ports) > 1))
            if fits or fields[columns[0]].is_array:
                found[port.name] = columns
    return found


def possible_feeds(
    ports: Sequence[Port], inputs: Sequence[str], fields: dict[str, Field], declared: Collection[str]
) -> Iterator[list[Feed]]:
    """Yield the ways to fill the tensors from all of `inputs`, the likeliest first.

    `declared` are the columns that the user called categorical. A tensor with no name of a column must have a
    dtype.
    """
    named = {name: own for name, own in named_columns(ports, fields).items() if set(own) <= set(inputs)}
    stated = {n for n in inputs if n in declared or isinstance(fields[n].dtype, pd.CategoricalDtype)}
    whole = {n for n in inputs if getattr(fields[n].dtype, "kind", "") in ("i", "u")}
    for by_name in [named, {}] if named else [named]:
        taken = {column for columns in by_name.values() for column in columns}
        others, rest = [p for p in ports if p.name not in by_name], [n for n in inputs if n not in taken]
        dealt_any = False
        for codes in (stated, stated | whole):
            if (dealt := _deal_by_kind(others, rest, fields, codes)) is not None:
                dealt_any = True
                yield from _with_shapes(ports, by_name, dealt, codes)
        if not dealt_any and (dealt := _deal(others, rest)) is not None:
            yield from _with_shapes(ports, by_name, dealt, stated)


def _deal_by_kind(
    ports: Sequence[Port], columns: Sequence[str], fields: dict[str, Field], codes: set[str]
) -> dict[str, list[str]] | None:
    kinds = {port.name: "i" if port.dtype.kind in "iub" else port.dtype.kind for port in ports if port.dtype}
    if len(kinds) < len(ports):
        return None

    def kind_of(name: str) -> str:
        if fields[name].kind == "text" and "O" in kinds.values():
            return "O"
        return "i" if name in codes and "i" in kinds.values() else "f"

    dealt: dict[str, list[str]] = {}
    for kind in "ifO":
        own = _deal([p for p in ports if kinds[p.name] == kind], [n for n in columns if kind_of(n) == kind])
        if own is None:
            return None
        dealt |= own
    return dealt


def _deal(ports: Sequence[Port], columns: Sequence[str]) -> dict[str, list[str]] | None:
    """Give each tensor the next columns, or return None if they do not come out even."""
    spare = len(columns) - sum(port.width or 0 for port in ports)
    n_open = sum(port.width is None for port in ports)
    if (n_open, spare) != (0, 0) and not (n_open == 1 and spare > 0):
        return None
    ends = np.cumsum([0, *(spare if port.width is None else port.width for port in ports)])
    return {port.name: list(columns[start:stop]) for port, start, stop in zip(ports, ends, ends[1:])}


def _with_shapes(
    ports: Sequence[Port], named: dict[str, list[str]], dealt: dict[str, list[str]], codes: set[str]
) -> Iterator[list[Feed]]:
    """Yield the feeds with each single column as a vector and then as a matrix, unless the network says."""
    columns = named | dealt
    for flat in (named.keys(), (), columns.keys()):
        feeds = []
        for port in ports:
            own = tuple(columns[port.name])
            dtype = port.dtype or (INTEGERS if codes.issuperset(own) else FLOATS)
            shape = () if len(own) == 1 and port.name in flat else (len(own),)
            feeds.append(Feed(port.name, dtype, shape if port.shape is None else port.shape, own))
        yield feeds
