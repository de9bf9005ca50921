"""Shows a table's columns of fixed-length arrays, such as embeddings, as one plain column for each slot.

The engine still reads the arrays whole. Each batch is spread out as it reaches a pass, so nothing after this
module knows of arrays. `models/arrays.py` puts them together again for the model.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ghostspark.engines.base import (
    TABLE_CHANGED_ADVICE,
    AnyFrame,
    ArrayShape,
    ColumnTypes,
    Field,
    Frames,
    R,
    Scan,
    Table,
    unique_names,
)
from ghostspark.errors import GhostsparkError
from ghostspark.stats.merging import S, T

# The type of a pandas column's arrays is judged by this many of its first cells.
_TYPED_CELLS = 1_000


def holds_arrays(column: pd.Series) -> bool:
    """Return whether the first cells of a pandas column are flat lists, tuples or arrays of numbers."""
    if column.dtype != object:
        return False
    cells = column.dropna().head(_TYPED_CELLS).tolist()
    if not all(isinstance(cell, list | tuple | np.ndarray) for cell in cells):
        return False
    try:
        arrays = [np.asarray(cell) for cell in cells if len(cell)]
    except (TypeError, ValueError):  # A cell is nested unevenly, or has no dimensions.
        return False
    return bool(arrays) and all(array.ndim == 1 and array.dtype.kind in "iuf" for array in arrays)


def shape_of(column: pd.Series) -> ArrayShape:
    """Return the shape of the arrays in a pandas column. A cell that is no array has the length 0."""
    cells = column.dropna().tolist()
    lengths = [len(cell) if isinstance(cell, list | tuple | np.ndarray) else 0 for cell in cells]
    dtypes = {np.asarray(cell).dtype for cell, length in zip(cells, lengths) if length}
    dtype = np.result_type(*dtypes) if dtypes and all(each.kind in "iuf" for each in dtypes) else np.float64
    container = next((kind for kind in (list, tuple) if cells and isinstance(cells[0], kind)), np.ndarray)
    empty_share = lengths.count(0) / max(len(lengths), 1)
    return ArrayShape(
        min(lengths, default=0), max(lengths, default=0), np.dtype(dtype), empty_share, container
    )


def slots_in(fields: Mapping[str, Field]) -> dict[str, list[str]]:
    """Return the slots of each array column that has been spread out among these fields."""
    slots: dict[str, list[str]] = {}
    for name, field in fields.items():
        if field.array:
            slots.setdefault(field.array, []).append(name)
    return slots


class SpreadTable(Table):
    """Another table, with the columns `NAME[0]`, `NAME[1]` and so on in place of each array column."""

    def __init__(self, inner: Table, shapes: Mapping[str, ArrayShape]) -> None:
        self._inner, self.engine = inner, inner.engine
        fields = []
        for name, field in inner.fields.items():
            if shape := shapes.get(name):
                slot = Field("number", shape.dtype, array=name, container=shape.container)
                fields += [(f"{name}[{k}]", slot) for k in range(shape.longest)]
            else:
                fields.append((name, field))
        unique_names(name for name, _ in fields)
        self.fields = dict(fields)

    def head(self, columns: Sequence[str], rows: int) -> pd.DataFrame:
        spread = self._spreader(columns)
        return spread(self._inner.head(spread.stored, rows))[list(columns)]

    def count(self) -> int:
        return self._inner.count()

    def fold(self, scan: Scan[S | None]) -> S | None:
        return self._inner.fold(self._of_inner(scan))

    def derive(self, scan: Scan[Frames], columns: ColumnTypes) -> AnyFrame:
        return self._inner.derive(self._of_inner(scan), columns)

    def each(self, label: str, function: Callable[[int], T], count: int) -> list[T]:
        return self._inner.each(label, function, count)

    def _spreader(self, columns: Sequence[str]) -> _Spreader:
        stored = list(dict.fromkeys(self.fields[name].array or name for name in columns))
        slots = {name: names for name, names in slots_in(self.fields).items() if name in stored}
        return _Spreader(stored, slots, {name: self.fields[names[0]] for name, names in slots.items()})

    def _of_inner(self, scan: Scan[R]) -> Scan[R]:
        spread = self._spreader(scan.columns)
        return replace(scan, columns=spread.stored, run=partial(_run_spread, spread, scan.run))


@dataclass(frozen=True)
class _Spreader:
    """Turns a frame of the `stored` columns into one with their slots. A missing array gives NaN in all."""

    stored: list[str]
    slots: dict[str, list[str]]
    slot_fields: dict[str, Field]

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        parts = [
            self._spread(name, frame[name]) if name in self.slots else frame[[name]] for name in self.stored
        ]
        # An index with repeated labels could not be aligned.
        return pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(frame.index)

    def _spread(self, name: str, column: pd.Series) -> pd.DataFrame:
        slots, is_present = self.slots[name], column.notna().to_numpy()
        is_single = self.slot_fields[name].dtype == np.float32
        values = np.full((len(column), len(slots)), np.nan, np.float32 if is_single else float)
        try:
            if is_present.any():
                values[is_present] = np.stack(column[is_present].tolist()).reshape(
                    is_present.sum(), len(slots)
                )
        except (TypeError, ValueError):
            raise GhostsparkError(
                f"Not every array in {name!r} is {len(slots):,} numbers. Correct those rows. If they were "
                f"right a moment ago: {TABLE_CHANGED_ADVICE}"
            ) from None
        return pd.DataFrame(values, columns=slots)


def _run_spread(spread: _Spreader, run: Callable[[Frames, int], R], frames: Frames, partition: int) -> R:
    return run(map(spread, frames), partition)
