"""Defines `Table`, the interface of every engine, and `Scan`, one pass over a table.

The statistics are written as functions from batches of rows to a summary: a value, such as sums of squares,
that merges with the summary of other rows. An engine runs them on each partition and merges the results.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

from ghostspark.errors import GhostsparkError, quoted
from ghostspark.stats.merging import S, T

if TYPE_CHECKING:
    from pyspark.sql import DataFrame as SparkFrame

R = TypeVar("R", covariant=True)

AnyFrame: TypeAlias = "pd.DataFrame | SparkFrame"
Frames = Iterator[pd.DataFrame]
"""The batches of one partition."""
Dtype = np.dtype | ExtensionDtype
Kind = Literal["number", "boolean", "text", "other"]
ColumnTypes = Mapping[str, str | type]
"""The type of each output column: int, float, bytes, or the name of a table column whose type it takes."""

# The advice that ends every error about rows that differ between passes.
TABLE_CHANGED_ADVICE = (
    "Give ghostspark rows that do not change: read a fixed snapshot (such as a Delta version), or write the "
    "DataFrame out and read it back. rand(), sample() and limit() without a fixed order, and sums of "
    "floats, can all differ from one pass to the next."
)


@dataclass(frozen=True)
class Field:
    """The type of one column, in terms that are the same for every engine."""

    kind: Kind
    dtype: Dtype | None
    """The pandas dtype of the column when no value is missing."""
    label: Hashable = None
    """The column's original label in a pandas table, which need not be a string."""
    is_time: bool = False
    """Whether the column holds dates, timestamps or durations. Its kind is then "other"."""
    is_array: bool = False
    """Whether the column holds lists or arrays of numbers. Its kind is then "other" too."""
    array: str | None = None
    """If the column is one slot of an array column, the name of that column. See `arrays.py`."""
    container: type = np.ndarray
    """For such a slot, the type of the array column's cells, in which the model must get them."""


@dataclass(frozen=True)
class ArrayShape:
    """The lengths of the arrays in a column, not counting missing ones, and the dtype of their numbers."""

    shortest: int
    longest: int
    dtype: np.dtype
    empty_share: float
    """The share of the arrays that hold nothing."""
    container: type = np.ndarray
    """The type of the cells: a NumPy array, a list or a tuple."""


@dataclass(frozen=True)
class Scan(Generic[R]):
    """One pass over a table, which reads `columns` in batches of at most `batch_rows` rows."""

    label: str
    """The name of the pass in progress reports."""
    columns: Sequence[str]
    batch_rows: int
    run: Callable[[Frames, int], R]
    """The function that is called for each partition, with its batches and its number."""
    summary_bytes: int = 0
    """The rough size of one partition's summary, from which Spark decides how to merge them."""
    verify_row_count: bool = False
    """Whether the engine must verify that each row was read once, because no earlier pass can show it."""


class Table(ABC):
    """A table together with the engine that runs passes over it."""

    engine: str
    fields: dict[str, Field]

    @abstractmethod
    def head(self, columns: Sequence[str], rows: int) -> pd.DataFrame:
        """Return at most `rows` of the first rows of these columns."""

    @abstractmethod
    def count(self) -> int:
        """Return the number of rows."""

    def array_shapes(self, columns: Sequence[str]) -> dict[str, ArrayShape]:
        """Return the shape of each of these columns, which hold arrays of numbers, over all the rows."""
        raise NotImplementedError  # Only a table that has such a column is asked.

    @abstractmethod
    def fold(self, scan: Scan[S | None]) -> S | None:
        """Run the scan on each partition and merge the summaries. Return None if no partition gives one."""

    @abstractmethod
    def derive(self, scan: Scan[Frames], columns: ColumnTypes) -> AnyFrame:
        """Return the batches that `scan.run` yields as one DataFrame, which on Spark is lazy."""

    @abstractmethod
    def each(self, label: str, function: Callable[[int], T], count: int) -> list[T]:
        """Return `function(0)` to `function(count - 1)`, computed in parallel. No rows are read."""


def unique_names(labels: Iterable[object]) -> list[str]:
    """Return the column labels as strings, and raise if two are the same."""
    names = [str(label) for label in labels]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise GhostsparkError(
            f"The table has more than one column named {quoted(repeated)}. Rename or drop one."
        )
    return names
