"""The layout: how a table's columns become numbers (`Rows`), and how those become the model's frame again.

The driver settles it after pass 1 and ships it to the tasks. An input is stored as a number or as the
position of its level, or else it is "carried": kept as it is in `Rows.extra`, like free text.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from ghostspark.engines.base import TABLE_CHANGED_ADVICE, Dtype
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.stats.codes import as_codes
from ghostspark.stats.time_blocks import TimeBlocks
from ghostspark.table.reading import Batch, Coded, numbers, read_batch
from ghostspark.table.roles import Roles
from ghostspark.table.rows import Rows
from ghostspark.table.tokens import TokenKind, tokens

# Reasons that users are given for why an input is not replaced.
DROPPED = "the model drops it"
NOT_A_FEATURE = "not among the features"
# So many floats in a row, as in an embedding, are put in the model's frame as one block, which is quicker.
_MIN_RUN_OF_FLOATS = 64


@dataclass(frozen=True)
class Column:
    """How one of the model's inputs is stored: as a number, as a position in `levels`, or carried as is."""

    name: str
    dtype: Dtype | None
    """The dtype that the model is given, the same in every batch. None leaves the column's own."""
    levels: tuple[Hashable, ...] | None = None
    carried: bool = False
    missing_marker: float | None = np.nan
    """What the model is given for a missing value in an object column: None or NaN."""
    is_categorical: bool = False
    """Whether it is a category, even one that is carried because it has too many levels."""
    has_missing: bool = False
    missing_code: float | None = None
    """The number that the model is given for a missing value, if it does not use NaN."""
    missing_stays: bool = False
    """Whether missing values are neither added nor filled, as the model cannot predict with a new one."""
    steps: tuple[float, float] | None = None
    """The number's only two values, if the model is a step function of it."""
    token: TokenKind | None = None
    """For carried text or times that can take another row's value: which kind of number stands for them."""

    @property
    def is_number(self) -> bool:
        return self.levels is None and not self.carried

    @property
    def is_float(self) -> bool:
        return self.is_number and self.dtype is not None and self.dtype.kind == "f"

    @property
    def is_discrete(self) -> bool:
        """Whether its ghost is a mixture of the values that occur, and never a number between them."""
        return self.levels is not None or self.steps is not None

    @property
    def replaces_missing(self) -> bool:
        """Whether being missing is replaced along with the value."""
        return self.has_missing and not self.missing_stays

    @cached_property
    def position(self) -> dict[Hashable, int]:
        """The position of each level in `levels`."""
        return {level: code for code, level in enumerate(self.levels or ())}

    @cached_property
    def values(self) -> pd.Series:
        """The levels as the model is given them, then a missing value if the dtype has one."""
        can_be_missing = not (isinstance(self.dtype, np.dtype) and self.dtype.kind in "biu")
        return self.conform(pd.Series([*(self.levels or ()), *[None] * can_be_missing], dtype=object))

    def conform(self, values: pd.Series) -> pd.Series:
        """Return raw values in the dtype that the model is given, with a fresh index."""
        if isinstance(self.dtype, pd.CategoricalDtype):
            codes = self.dtype.categories.get_indexer(values.astype(object))  # type: ignore[arg-type]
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
        if (
            self.is_number
            and isinstance(self.dtype, np.dtype)
            and (values.hasnans or values.dtype.kind == "f")
        ):
            return pd.Series(numbers(values))  # Another table need not hold integers where this one does.
        return values.astype(self.dtype)

    def decode(self, x: np.ndarray) -> pd.Series | np.ndarray:
        """Turn stored numbers or level positions into the values that the model is given."""
        if self.levels is None:
            if not isinstance(self.dtype, np.dtype):
                return pd.Series(self.marked(x)).astype(self.dtype or float)
            return self.marked(x).astype(self.dtype, copy=False)
        return self.values.take(as_codes(x)).reset_index(drop=True)

    def marked(self, x: np.ndarray) -> np.ndarray:
        """Return `x` with `missing_code` in place of NaN, if the column has one."""
        return x if self.missing_code is None else np.where(np.isnan(x), self.missing_code, x)


@dataclass(frozen=True)
class Layout:
    """What pass 1 settled about the columns, so that every later batch is read alike."""

    roles: Roles
    columns: tuple[Column, ...]
    variables: dict[str, np.ndarray]
    """Each variable's block: the positions in `columns` of the inputs that it replaces."""
    class_of: dict[Hashable, int]
    """The class number of each value of the target."""
    segments: tuple[Hashable, ...]
    """The values of the `by` column, in order. Rows in which it is missing form one further segment."""
    passed_through: dict[str, str]
    """The inputs that are not replaced, each with the reason."""
    predictors: tuple[int, ...] = ()
    """The positions of the inputs that ghosts are predicted from."""
    needing_draws: dict[str, str] = field(default_factory=dict)
    """The variables that only another row's value can replace, such as text, each with the reason."""
    time_blocks: TimeBlocks | None = None

    def for_method(self, method: str) -> Layout:
        """Return the layout without the variables that this method cannot replace."""
        draws = method == "permutation" or (self.roles.uses_donors and method != "omission")
        if draws or not self.needing_draws:
            return self
        variables = {name: block for name, block in self.variables.items() if name not in self.needing_draws}
        passed = self.passed_through | self.needing_draws
        return replace(self, variables=variables, passed_through=passed, needing_draws={})

    def with_all_predictors(self) -> Layout:
        """Return the layout with a further variable for each predictor that is not measured."""
        others = np.setdiff1d(np.array(self.predictors, int), np.concatenate(self.blocks))
        # A group may have taken the name.
        names = (name + " " * (name in self.variables) for name in self.names[others])
        return replace(self, variables=self.variables | dict(zip(names, others[:, None])))

    @property
    def blocks(self) -> list[np.ndarray]:
        """The positions of each variable's inputs, by the variable's number."""
        return list(self.variables.values())

    def blocks_of(self, sets: Iterable[Iterable[int]]) -> list[np.ndarray]:
        """Return the positions of the inputs of each set of variables."""
        blocks = self.blocks
        return [np.concatenate([blocks[v] for v in members]) for members in sets]

    def table_columns(self) -> dict[str, list[str]]:
        """Return the columns of the user's table behind each variable."""
        return {name: self.roles.table_columns(self.names[block]) for name, block in self.variables.items()}

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.roles.inputs)

    @cached_property
    def extra_columns(self) -> list[str]:
        """The columns of `Rows.extra`."""
        carried = (column.name for column in self.columns if column.carried)
        roles = self.roles
        return list(dict.fromkeys([*carried, *roles.ids, *roles.protected, *filter(None, [roles.offset])]))

    @cached_property
    def all_doubles(self) -> bool:
        """Whether every input is a plain float64, so that the model's frame can be a view of `Rows.x`."""
        return all(c.is_number and c.dtype == np.float64 and c.missing_code is None for c in self.columns)

    @cached_property
    def singles(self) -> np.ndarray:
        """The positions of the float32 numbers."""
        return np.flatnonzero([column.is_number and column.dtype == np.float32 for column in self.columns])

    @cached_property
    def fixed_missing_inputs(self) -> np.ndarray:
        """The positions of the inputs in which missing values are neither added nor filled."""
        return np.flatnonzero([column.missing_stays for column in self.columns])

    def conform_replacements(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Adjust the replacements `z` for the values `x` in place, and return them. Both are (input, row).

        Where an input's missing values must stay, the original value is restored if either is missing, and
        float32 inputs are rounded. Raises if a value is below what the model's preprocessing accepts.
        """
        if len(staying := self.fixed_missing_inputs):
            z[staying] = np.where(np.isnan(x[staying] + z[staying]), x[staying], z[staying])
        for name, lowest in self.roles.findings.lowest.items():
            if (z[j := self.roles.inputs.index(name)] < lowest).any():
                raise self.replacement_error(
                    np.array([j]), z, x, f"a step has no value for it below {lowest:g}"
                )
        z[self.singles] = z[self.singles].astype(np.float32)
        return z

    def replacement_error(
        self, block: np.ndarray, z: np.ndarray, x: np.ndarray, cause: str
    ) -> GhostsparkError:
        """Return the error to raise when the model fails with the inputs `block` of `x` replaced by `z`."""
        problem = f"The model fails with a variable replaced, {quoted(self.names[block])}: {cause}."
        synthetic = [j for j in block if self.columns[j].is_number and not self.roles.uses_donors]
        if not synthetic:
            return GhostsparkError(f"{problem} If it must agree with other columns, put them in `groups`.")
        j = max(synthetic, key=lambda j: (z[j] < np.fmin.reduce(x[j])).sum())
        return GhostsparkError(
            f"{problem} A linear ghost can be fractional or outside a column's range, and "
            f"{self.names[j]!r} was given values from {np.fmin.reduce(z[j]):.4g} to "
            f"{np.fmax.reduce(z[j]):.4g}. Use ghost='auto' "
            "(--ghost auto), which gives the model only values that occur."
        )

    def with_columns(self, changed: Mapping[int, Column]) -> Layout:
        return replace(self, columns=tuple(changed.get(j, column) for j, column in enumerate(self.columns)))

    def marked(self, x: np.ndarray) -> np.ndarray:
        """Return `x` with each input's `missing_code` in place of NaN. The result may be `x` itself."""
        if all(column.missing_code is None for column in self.columns):
            return x
        return np.array([column.marked(values) for column, values in zip(self.columns, x)])

    def encode(self, batch: Batch, keys: np.ndarray) -> Rows:
        """Turn a batch into `Rows` with these random keys. It fills in and reuses `batch.x`."""
        roles, x, y, segment = self.roles, batch.x, batch.y, None
        for j, column in enumerate(self.columns):
            if column.levels is not None:
                x[j] = _positions(batch.coded[column.name], column.position, np.nan)
            elif column.token:
                x[j] = tokens(batch, column.name, column.token)
        if roles.target_is_label:
            y = _positions(batch.coded[roles.targets[0]], self.class_of, np.nan)[None]
        if roles.by:
            position = {value: number for number, value in enumerate(self.segments)}
            segment = _positions(batch.coded[roles.by], position, len(self.segments)).astype(np.intp)
        extra = (
            batch.frame[self.extra_columns] if self.extra_columns else pd.DataFrame(index=batch.frame.index)
        )
        if self.time_blocks is None or batch.time is None:
            return Rows(x, extra, y, batch.weight, segment, keys, batch.cluster)
        blocks = self.time_blocks(batch.time)
        return Rows(x, extra, y, batch.weight, segment, keys, blocks, batch.cluster, in_time=True)

    def encode_frames(self, frames: Iterable[pd.DataFrame]) -> Rows:
        """Turn frames of the table's rows into one `Rows`, whose keys are the rows' hashes.

        Frames from different batches may differ in dtype, so those are encoded before they are joined.
        """
        alike = groupby(frames, key=lambda frame: frame.dtypes.tolist())
        batches = (read_batch(pd.concat(group), self.roles) for _, group in alike)
        return Rows.joined([self.encode(batch, batch.hashes) for batch in batches])

    def frame(self, x: np.ndarray, extra: pd.DataFrame) -> pd.DataFrame:
        """Return the frame that the model is given for these rows. It may share memory with `x`."""
        if self.all_doubles:
            return pd.DataFrame(x.T, columns=self.names, copy=False)
        parts = []
        for dtype, positions in self._runs:
            if dtype is None:
                columns = ((self.columns[j], x[j]) for j in positions)
                decoded = {c.name: c.conform(extra[c.name]) if c.carried else c.decode(v) for c, v in columns}
                parts.append(pd.DataFrame(decoded, copy=False))
            else:
                span = slice(positions[0], positions[-1] + 1)
                parts.append(pd.DataFrame(x[span].astype(dtype).T, columns=self.names[span], copy=False))
        return parts[0] if len(parts) == 1 else pd.concat(parts, axis=1)

    @cached_property
    def _runs(self) -> list[tuple[np.dtype | None, list[int]]]:
        """The inputs in order: long runs of plain floats with their dtype, and those between with None."""

        def plain_dtype(j: int) -> str:
            column = self.columns[j]
            is_plain = column.is_float and isinstance(column.dtype, np.dtype) and column.missing_code is None
            return str(column.dtype) if is_plain else ""

        runs: list[tuple[np.dtype | None, list[int]]] = []
        for name, run in groupby(range(len(self.columns)), plain_dtype):
            positions = list(run)
            if name and len(positions) >= _MIN_RUN_OF_FLOATS:
                runs.append((np.dtype(name), positions))
            elif runs and runs[-1][0] is None:
                runs[-1][1].extend(positions)
            else:
                runs.append((None, positions))
        return runs

    def conform(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the inputs of another table, such as the training set, in the model's dtypes."""
        return pd.DataFrame({column.name: column.conform(frame[column.name]) for column in self.columns})


def _positions(coded: Coded, position: dict[Hashable, int], missing: float) -> np.ndarray:
    """Return the `position` of each row's value. Raises on a value that pass 1 did not see."""
    try:
        return coded.lookup(np.array([position[value] for value in coded.values], float), missing)
    except KeyError as error:
        raise GhostsparkError(
            f"The table changed between the passes: {error} is new. {TABLE_CHANGED_ADVICE}"
        ) from None


def in_order(values: Iterable[Hashable]) -> Sequence[Hashable]:
    """Sort the values, by their `repr` if they cannot be compared."""
    listed: list[Any] = list(values)
    try:
        return sorted(listed)
    except TypeError:
        return sorted(listed, key=repr)
