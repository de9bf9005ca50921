"""Converts between the Arrow batches of Spark's `mapInArrow` and the pandas frames that passes read."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ghostspark.engines.base import Field


def field_of(arrow_type: pa.DataType) -> Field:
    """Return the kind and pandas dtype of a column of this Arrow type."""
    is_a = pa.types
    if is_a.is_integer(arrow_type) or is_a.is_floating(arrow_type):
        return Field("number", np.dtype(arrow_type.to_pandas_dtype()))
    if is_a.is_decimal(arrow_type):
        return Field("number", np.dtype(float))
    if is_a.is_boolean(arrow_type):
        return Field("boolean", np.dtype(bool))
    if is_a.is_list(arrow_type) or is_a.is_large_list(arrow_type) or is_a.is_fixed_size_list(arrow_type):
        items = arrow_type.value_type
        return Field("other", None, is_array=is_a.is_integer(items) or is_a.is_floating(items))
    text = is_a.is_string(arrow_type) or is_a.is_large_string(arrow_type) or is_a.is_dictionary(arrow_type)
    is_time = is_a.is_date(arrow_type) or is_a.is_timestamp(arrow_type) or is_a.is_duration(arrow_type)
    return Field("text", np.dtype(object)) if text else Field("other", None, is_time=is_time)


def to_frames(
    batches: Iterable[pa.RecordBatch], names: Sequence[str], rows: int, time_zone: str
) -> Iterator[pd.DataFrame]:
    """Regroup batches of any size into frames of at most `rows` rows, with columns called `names`."""
    pending: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        for start in range(0, batch.num_rows, rows):
            piece = batch.slice(start, rows)
            if pending and (size + piece.num_rows > rows or piece.schema != pending[0].schema):
                yield _to_frame(pending, names, time_zone)
                pending, size = [], 0
            pending.append(piece)
            size += piece.num_rows
    if pending:
        yield _to_frame(pending, names, time_zone)


def _to_frame(batches: list[pa.RecordBatch], names: Sequence[str], time_zone: str) -> pd.DataFrame:
    table = pa.Table.from_batches(batches)
    columns = {name: _to_values(column, time_zone) for name, column in zip(names, table.columns)}
    return pd.DataFrame(columns, copy=False)


def _to_values(column: pa.ChunkedArray, time_zone: str) -> np.ndarray | pd.Series:
    """Convert one column for pandas. Timestamps lose their time zone, and missing text becomes NaN."""
    kind = column.type
    if pa.types.is_integer(kind) and column.null_count:
        # As floats, large ids would lose their last digits.
        return column.to_pandas(types_mapper=lambda _: pd.Int64Dtype(), use_threads=False)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return column.to_numpy()
    values = column.to_pandas(use_threads=False)
    if pa.types.is_timestamp(kind) and kind.tz:
        # As in `toPandas` and in pandas UDFs: the session's wall-clock time.
        return values.dt.tz_convert(time_zone).dt.tz_localize(None)
    if values.dtype == object and column.null_count and field_of(kind).kind != "other":
        return values.where(values.notna(), np.nan)
    return values


def to_batches(frame: pd.DataFrame, schema: pa.Schema, time_zone: str) -> list[pa.RecordBatch]:
    """Convert a frame to Arrow batches of this schema. Its timestamps are wall-clock times in `time_zone`."""
    arrays = []
    for field in schema:
        values = frame[field.name]
        if pa.types.is_timestamp(field.type) and field.type.tz:
            # The hour that a change of clocks repeats is read as standard time, as Spark reads it.
            values = values.dt.tz_localize(time_zone, ambiguous=np.zeros(len(values), bool))
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object)
        arrays.append(pa.array(values, type=field.type, from_pandas=True))
    return pa.Table.from_arrays(arrays, schema=schema).to_batches()
