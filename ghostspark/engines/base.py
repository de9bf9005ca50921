"""What every engine offers."""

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
"""For each column: int, float, bytes, or the name of a column of the table whose type it takes."""

TABLE_CHANGED = (
    "Give ghostspark rows that stay put: read a fixed snapshot (such as a Delta version), or write the "
    "DataFrame out and read it back. rand(), sample() and limit() without a fixed order, and sums of "
    "floats, can all differ from one pass to the next."
)


@dataclass(frozen=True)
class Field:
    kind: Kind
    dtype: Dtype | None
    """The pandas dtype of the column when no value is missing."""
    label: Hashable = None
    """What a pandas table calls the column, which need not be text."""
    is_time: bool = False
    """Of the other kind: a date, a timestamp or a duration."""


@dataclass(frozen=True)
class Scan(Generic[R]):
    """A pass over a table: `run` takes the batches of one partition, and that partition's number."""

    label: str
    columns: Sequence[str]
    batch_rows: int
    run: Callable[[Frames, int], R]
    summary_bytes: int = 0
    is_counted: bool = False
    """Whether the engine must show that each row was read once, as no earlier pass can."""


class Table(ABC):
    engine: str
    fields: dict[str, Field]

    @abstractmethod
    def head(self, columns: Sequence[str], rows: int) -> pd.DataFrame: ...

    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def fold(self, scan: Scan[S | None]) -> S | None:
        """Merge what `scan.run` returns for each partition. None when no partition returns anything."""

    @abstractmethod
    def derive(self, scan: Scan[Frames], columns: ColumnTypes) -> AnyFrame:
        """The DataFrame of the batches that `scan.run` yields."""

    @abstractmethod
    def each(self, label: str, function: Callable[[int], T], count: int) -> list[T]:
        """`function(0)` to `function(count - 1)`, computed in parallel."""


def unique_names(labels: Iterable[object]) -> list[str]:
    names = [str(label) for label in labels]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise GhostsparkError(
            f"The table has more than one column named {quoted(repeated)}. Rename or drop one."
        )
    return names
