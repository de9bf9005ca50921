"""Reads a column of times as numbers in the same order, whatever its type. It runs in tasks."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa

from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError

_MICROSECONDS_A_DAY = 86_400e6
# Only a date that starts with its year is safe: 03/04/2026 is another day in each country.
_ISO_DATE = r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)? ?(Z|[+-]\d\d(:?\d\d)?)?)?)?"


def days(column: pd.Series) -> np.ndarray:
    """Return dates or timestamps as days since 1970, and durations as days. NaN is missing."""
    times = pa.array(column, from_pandas=True)
    unit = pa.duration("us") if pa.types.is_duration(times.type) else pa.timestamp("us")
    counts = times.cast(unit, safe=False).cast(pa.int64())
    return np.asarray(counts.to_numpy(zero_copy_only=False), float) / _MICROSECONDS_A_DAY


def can_be_time(field: Field) -> bool:
    """Return whether a column of this type may be named as `time`. Text is checked as it is read."""
    return field.is_time or field.kind in ("number", "text") or isinstance(field.dtype, pd.PeriodDtype)


def read_times(column: pd.Series) -> np.ndarray:
    """Return dates, timestamps, periods, numbers or ISO 8601 text as floats. NaN is missing."""
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    values = pd.Series(distinct.to_timestamp() if isinstance(distinct, pd.PeriodIndex) else distinct)
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        found = np.array([_days_of_text(text, column.name) for text in _checked_text(values, column.name)])
    elif kind.startswith(("date", "timedelta")):
        found = days(values)
    else:
        try:
            found = values.to_numpy(float)
        except (TypeError, ValueError):
            raise _not_a_time(column.name, "values of several types") from None
    return np.append(found, np.nan)[codes]


def _checked_text(values: pd.Series, name: object) -> list[str]:
    texts = values.astype(object).str.strip()
    if len(others := texts[~texts.str.fullmatch(_ISO_DATE).astype(bool)]):
        raise _not_a_time(name, repr(others.iloc[0][:40]))
    return texts.tolist()


def _days_of_text(text: str, name: object) -> float:
    """Parse one value alone, since pandas would hold a whole column to the format of its first."""
    try:
        return pd.Timestamp(text).timestamp() * 1e6 / _MICROSECONDS_A_DAY
    except (ValueError, OverflowError):
        raise _not_a_time(name, repr(text)) from None


def _not_a_time(name: object, held: str) -> GhostsparkError:
    return GhostsparkError(
        f"The time column {name!r} holds {held}, which cannot be put in order. Make it a column of dates, "
        "timestamps or numbers, or of text such as 2026-03-31."
    )
