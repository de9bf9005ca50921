"""Sends numeric columns of one type through the JVM together, as arrays.

Spark copies a table to Arrow value by value, which costs more than all that a pass does with it. It fills
one column of arrays much faster than many columns of numbers.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import types as T

_NUMBERS = (T.DoubleType, T.FloatType, T.LongType, T.IntegerType, T.ShortType, T.ByteType)
_FEWEST, _MOST = 4, 64


@dataclass(frozen=True)
class Bundles:
    positions: list[list[int]]
    """For each column that Spark hands over, those of the table's columns that it holds."""

    @classmethod
    def of(cls, kinds: Sequence[T.DataType]) -> Bundles:
        alike = defaultdict(list)
        for j, kind in enumerate(kinds):
            alike[type(kind) if isinstance(kind, _NUMBERS) else j].append(j)
        positions = []
        for own in alike.values():
            parts = -(-len(own) // _MOST) if len(own) >= _FEWEST else len(own)
            positions += [part.tolist() for part in np.array_split(own, parts)]
        return cls(positions)

    def expressions(self, columns: Sequence[str]) -> list[str]:
        """From the SQL of each of the table's columns."""
        listed = ([columns[j] for j in own] for own in self.positions)
        return [f"array({', '.join(own)}) AS b{k}" if own[1:] else own[0] for k, own in enumerate(listed)]

    def undone(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The table's columns, in order. It leaves out any that the batch has beyond the bundles."""
        found: dict[int, pa.Array] = {}
        for own, column in zip(self.positions, batch.columns):
            found.update(zip(own, _apart(column.flatten(), len(own)) if own[1:] else [column]))
        return pa.RecordBatch.from_arrays([found[j] for j in sorted(found)], [f"c{j}" for j in sorted(found)])


def _apart(cells: pa.Array, width: int) -> list[pa.Array]:
    def by_column(values: pa.Array) -> np.ndarray:
        return np.ascontiguousarray(values.to_numpy(zero_copy_only=False).reshape(-1, width).T)

    if not cells.null_count:
        return [pa.array(column) for column in by_column(cells)]
    columns, gaps = by_column(cells.fill_null(0)), by_column(cells.is_null())
    return [pa.array(column, mask=own) for column, own in zip(columns, gaps)]
