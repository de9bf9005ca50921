"""The first step of every pass, which runs in the tasks: a pandas frame becomes numbers and hashes.

Rows without a positive weight are left out, and so are incomplete rows under `drop_missing`.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ghostspark import limits
from ghostspark.errors import GhostsparkError
from ghostspark.stats.hashing import hash_rows
from ghostspark.stats.merging import merge_fields
from ghostspark.table.roles import Roles
from ghostspark.table.times import read_times

# Sampling weights are scaled to a maximum of 1 and raised to at least this. A much smaller one could become 0
# when it is squared or stored in single precision.
_MIN_WEIGHT = 1e-30


@dataclass(frozen=True)
class Fingerprint:
    """A row count and an order-independent checksum, which show whether two passes read the same rows."""

    rows: int
    checksum: int

    merge = merge_fields

    def matches(self, other: Fingerprint) -> bool:
        return self.rows == other.rows and (self.checksum - other.checksum) % 2**64 == 0


@dataclass(frozen=True)
class Coded:
    """A factorised column: `codes` are positions in this batch's own list of `values`, and -1 is missing."""

    codes: np.ndarray
    values: list[Hashable]

    @classmethod
    def of(cls, column: pd.Series) -> Coded:
        try:
            codes, values = pd.factorize(column)
        except (TypeError, NotImplementedError):
            raise GhostsparkError(
                f"The column {column.name!r} holds lists or maps, which cannot be levels. Use a plain column."
            ) from None
        return cls(codes, values.tolist())

    def lookup(self, table: np.ndarray, missing: float) -> np.ndarray:
        """Return each row's entry of `table`, which has one for each of `values`, or else `missing`."""
        return np.append(table, np.array(missing, table.dtype))[self.codes]

    def hashes(self) -> np.ndarray:
        """Return a hash of each row's value as text, or 0 where it is missing."""
        return self.lookup(_text_hashes(self.values), 0)

    def labels(self) -> np.ndarray:
        """Return hashes like `hashes`, except that numbers are hashed by value, so that 1 and 1.0 agree."""
        values = np.array(self.values) if set(map(type, self.values)) in ({int}, {float}) else None
        if values is not None and values.dtype.kind in "if" and np.abs(values).max() < 2**63:
            return self.lookup(_number_hashes(values), 0)
        # A value's hash must not depend on what else its batch holds.
        hashes = _text_hashes(self.values)
        for kind in (int, float):
            of_kind = {k: v for k, v in enumerate(self.values) if isinstance(v, kind) and _is_number(v)}
            hashes[list(of_kind)] = _number_hashes(np.array(list(of_kind.values()), kind))
        return self.lookup(hashes, 0)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**63


def _text_hashes(values: list[Hashable]) -> np.ndarray:
    return pd.util.hash_array(np.array([str(value) for value in values], object), categorize=False)


def _number_hashes(values: np.ndarray) -> np.ndarray:
    """Hash numbers so that a whole float and the equal integer get the same hash."""
    whole = values.astype(np.int64)
    return hash_rows([np.where(whole == values, whole, values.view(np.int64))], len(values))


@dataclass(frozen=True)
class Batch:
    """A batch of rows, read as far as is possible before the table's levels are known.

    `Layout.encode` fills in the levels, and gives `Rows`.
    """

    frame: pd.DataFrame
    x: np.ndarray
    """The inputs as (input, row), with NaN for missing. Values that are not numbers are 0 for now."""
    y: np.ndarray | None
    """The numeric targets as (target, row). None if there are none, or if they are class labels."""
    weight: np.ndarray | None
    cluster: np.ndarray | None
    """A hash of each row's cluster; 0 where it is missing."""
    time: np.ndarray | None
    """Each row's time as a number; NaN where it is missing."""
    coded: dict[str, Coded]
    """The categorical inputs, class labels and `by` column, factorised."""
    hashes: np.ndarray
    """A hash of each row's inputs, targets, offset and weight."""
    fingerprint: Fingerprint
    bad_weights: int
    """The number of rows left out for a negative, missing or infinite weight."""
    bad_offsets: int
    """The number of rows with a missing or infinite offset, or an exposure that is not above 0."""

    def copy_of(self, rows: np.ndarray, roles: Roles) -> pd.DataFrame:
        return copy_rows(self.frame, rows, roles.columns)


def columns_of(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return `frame[names]`, without the cost of a lookup if they are its first columns."""
    count = len(names)
    if frame.columns.tolist()[:count] != list(names):
        return frame[list(names)]
    return frame if count == frame.shape[1] else frame.iloc[:, :count]


def copy_rows(frame: pd.DataFrame, rows: np.ndarray, columns: Sequence[str]) -> pd.DataFrame:
    """Return a compact copy of some rows, to be kept after their batch is gone.

    The last `copy` consolidates the columns, each of which would otherwise take a kilobyte.
    """
    return columns_of(frame.take(rows), columns).copy()


def read_batch(frame: pd.DataFrame, roles: Roles) -> Batch:
    """Drop the rows that do not count, convert the rest to arrays, and hash them."""
    rows_read, bad_weights, weight = len(frame), 0, None
    keep = np.ones(rows_read, bool)
    if roles.weight:
        weight = numbers(frame[roles.weight])
        usable = np.isfinite(weight) & (weight >= 0)
        bad_weights, keep = int((~usable).sum()), usable & (weight > 0)
    if roles.drop_missing:
        keep &= is_complete(frame, roles)
    if not keep.all():
        frame, weight = frame[keep], None if weight is None else weight[keep]

    labels = roles.targets if roles.target_is_label else ()
    coded = {
        name: Coded.of(frame[name]) for name in {*roles.categorical, *labels, roles.by} if name is not None
    }
    x = _input_array(frame, roles)
    y = np.array([numbers(frame[name]) for name in roles.targets]) if roles.targets and not labels else None

    content = [x]
    if not roles.categorical.isdisjoint(roles.inputs):
        content = [
            coded[n].hashes() if n in roles.categorical else values for n, values in zip(roles.inputs, x)
        ]
    content += [coded[name].hashes() for name in labels] if y is None else list(y)
    bad_offsets = 0
    if roles.offset:
        content.append(offset := numbers(frame[roles.offset]))
        bad_offsets = count_bad_offsets(offset, roles)
    hashes = as_stored = hash_batch(content if weight is None else [*content, weight], len(frame))
    if weight is not None and roles.weight_unit:
        # Rounded, so that weights on another scale give the rows the same random draws.
        weight = np.maximum(weight / roles.weight_unit, _MIN_WEIGHT)
        hashes = hash_batch([*content, weight.astype(np.float32).astype(float)], len(frame))
    cluster = Coded.of(frame[roles.cluster]).labels() if roles.cluster else None
    time = read_times(frame[roles.time]) if roles.time else None
    # A row's cluster, time and segment take no part in its draws, but the checksum must cover them too.
    groupings = [each for each in (cluster, time) if each is not None]
    groupings += [coded[roles.by].labels()] if roles.by else []
    checked = hash_rows([as_stored, *groupings], len(frame)) if groupings else as_stored
    fingerprint = Fingerprint(rows_read, int(checked.sum()))
    return Batch(frame, x, y, weight, cluster, time, coded, hashes, fingerprint, bad_weights, bad_offsets)


def count_bad_offsets(values: np.ndarray, roles: Roles) -> int:
    """Return how many values of the offset column are not finite or, for an exposure, not above 0."""
    return int((~np.isfinite(values) | (roles.offset_is_exposure & (values <= 0))).sum())


def _input_array(frame: pd.DataFrame, roles: Roles) -> np.ndarray:
    """Return the array for `Batch.x`, with the model's codes for a missing value turned into NaN."""
    is_number = [
        name not in roles.categorical and roles.fields[name].kind == "number" for name in roles.inputs
    ]
    inputs = columns_of(frame, roles.inputs)
    if all(is_number) and all(map(_is_numpy_number, set(inputs.dtypes))):
        x = np.ascontiguousarray(inputs.to_numpy(float, copy=True).T)
    else:
        x = np.empty((len(roles.inputs), len(frame)))
        for j, (_, column) in enumerate(inputs.items()):
            x[j] = numbers(column) if is_number[j] else np.where(column.isna().to_numpy(), np.nan, 0.0)
    for j, name in enumerate(roles.inputs):
        if is_number[j] and name in roles.missing_codes:
            x[j, _is_missing_code(x[j], roles.missing_codes[name])] = np.nan
    return x


def hash_batch(content: list[np.ndarray], rows: int) -> np.ndarray:
    """Return what `hash_rows` does, with a compiled loop if the batch is large."""
    if content[0].size < limits.MIN_CELLS_TO_COMPILE:
        return hash_rows(content, rows)
    from ghostspark.kernels.hashes import mix_in  # noqa: PLC0415 (numba is slow)

    return hash_rows(content, rows, mix_in)


def _is_numpy_number(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def is_complete(frame: pd.DataFrame, roles: Roles) -> np.ndarray:
    """Return whether each row has a value for every input."""
    complete = frame[list(roles.inputs)].notna().all(axis=1).to_numpy()
    for name, value in roles.missing_codes.items():
        complete = complete & ~_is_missing_code(numbers(frame[name]), value)
    return complete


def _is_missing_code(x: np.ndarray, value: float) -> np.ndarray:
    """Return where `x` equals `value`, the model's code for a missing value."""
    # A float32 column holds the code rounded.
    with np.errstate(over="ignore"):
        return (x == value) | (x == float(np.float32(value)))


def numbers(column: pd.Series) -> np.ndarray:
    """Return a column of any numeric dtype as float64, with NaN for a missing value."""
    if _is_numpy_number(column.dtype):
        return column.to_numpy().astype(float, copy=False)
    if column.dtype == object:
        return column.where(column.notna(), np.nan).to_numpy().astype(float)
    if isinstance(column.dtype, pd.ArrowDtype):
        # pandas 1 cannot turn its nulls into NaN.
        return np.asarray(pa.array(column.array).to_pandas(), float)
    return column.to_numpy(dtype=float, na_value=np.nan)
