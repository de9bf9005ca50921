"""The local engine, which treats a table in memory as one partition and loops over its batches."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from pandas.api import types

from ghostspark.engines.arrays import holds_arrays, shape_of
from ghostspark.engines.arrow import field_of
from ghostspark.engines.base import ArrayShape, ColumnTypes, Field, Frames, Kind, Scan, Table, unique_names
from ghostspark.stats.merging import S, T
from ghostspark.system import progress, threads
from ghostspark.system.pools import NativeThreadPools

# The kind of column for each result of pandas' `infer_dtype`.
_KIND_BY_INFERRED_TYPE: dict[str, Kind] = {
    **dict.fromkeys(["integer", "floating", "decimal", "mixed-integer-float", "empty"], "number"),
    "string": "text",
    "boolean": "boolean",
}


class InMemoryTable(Table):
    """The base of the local engine's tables. A subclass supplies the row count and slices of rows."""

    engine = "local"

    @abstractmethod
    def _rows(self, start: int, stop: int, columns: Sequence[str]) -> pd.DataFrame:
        """Return rows `start` to `stop` as a frame that has at least these columns."""

    def head(self, columns: Sequence[str], rows: int) -> pd.DataFrame:
        return self._rows(0, rows, columns)[list(columns)]

    def fold(self, scan: Scan[S | None]) -> S | None:
        with progress.step(scan.label) as advance:
            return scan.run(self._batches(scan, advance), 0)

    def derive(self, scan: Scan[Frames], columns: ColumnTypes) -> pd.DataFrame:
        with progress.step(scan.label) as advance:
            return pd.concat(scan.run(self._batches(scan, advance), 0))[list(columns)]

    def each(self, label: str, function: Callable[[int], T], count: int) -> list[T]:
        pools = NativeThreadPools("openmp")  # Finding them takes milliseconds.

        def on_one_core(item: int) -> T:
            with pools.limit(1):
                return function(item)

        results = []
        with progress.step(label) as advance:
            for result in threads.ordered_map(on_one_core, range(count)):
                results.append(result)
                advance(len(results), count)
        return results

    def _batches(self, scan: Scan[object], advance: progress.Advance) -> Frames:
        total = self.count()
        # The batches are of equal size, so that the model is never called on a small remainder.
        edges = np.linspace(0, total, -(-total // scan.batch_rows) + 1).astype(int)
        for start, stop in pairwise(edges):
            yield self._rows(start, stop, scan.columns)
            advance(stop, total)


class LocalTable(InMemoryTable):
    """A pandas DataFrame as a table, with its column labels turned into strings."""

    def __init__(self, frame: pd.DataFrame, is_from_file: bool = False) -> None:
        """With `is_from_file`, nullable dtypes are reported as NumPy ones, as they are on Spark.

        Those dtypes were then chosen by our file reader, and not by the user.
        """
        self.frame = frame.copy(deep=False)
        self.frame.columns = unique_names(frame.columns)
        self.fields = {
            str(name): _field(column, label, is_from_file)
            for label, (name, column) in zip(frame.columns, self.frame.items())
        }

    def count(self) -> int:
        return len(self.frame)

    def _rows(self, start: int, stop: int, columns: Sequence[str]) -> pd.DataFrame:
        return self.frame.iloc[start:stop]

    def array_shapes(self, columns: Sequence[str]) -> dict[str, ArrayShape]:
        return {name: shape_of(self.frame[name]) for name in columns}


def _field(column: pd.Series, label: Hashable, is_from_file: bool) -> Field:
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return replace(field_of(dtype.pyarrow_dtype), dtype=dtype, label=label)
    inferred = types.infer_dtype(column, skipna=True)
    plain = getattr(dtype, "numpy_dtype", dtype) if is_from_file else dtype
    kind, is_time = _kind(column, inferred), inferred.startswith(("date", "timedelta"))
    return Field(kind, plain, label, is_time, is_array=kind == "other" and holds_arrays(column))


def _kind(column: pd.Series, inferred: str) -> Kind:
    """Classify a column by its dtype, or by `inferred`, the type that pandas infers from its values."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "text"
    if types.is_bool_dtype(dtype):
        return "boolean"
    if types.is_numeric_dtype(dtype):
        return "other" if types.is_complex_dtype(dtype) else "number"
    if inferred.startswith("mixed") and inferred not in _KIND_BY_INFERRED_TYPE:
        return "text" if column.dropna().map(np.isscalar).all() else "other"
    return _KIND_BY_INFERRED_TYPE.get(inferred, "other")
