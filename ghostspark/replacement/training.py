"""Opens and reads the table that the model was trained on, for the methods that refit the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.engines.base import Frames, Scan, Table
from ghostspark.engines.opening import name_array_columns, open_table
from ghostspark.engines.sparse import SparseTable
from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Model
from ghostspark.stats.merging import S
from ghostspark.table.array_inputs import spread_like
from ghostspark.table.reading import is_complete, numbers
from ghostspark.table.roles import Roles, require


@dataclass(frozen=True)
class Training:
    """The training table, and the columns of it that a refit reads: inputs, targets, offset and weight."""

    table: Table
    columns: list[str]
    weight: str | None
    """The weight column, if this table has it too."""

    def fold(self, label: str, run: Callable[[Frames, int], S | None]) -> S:
        """Call `run` on each partition's frames, in tasks, and return the merged summaries."""
        width = len(self.columns)
        summary = self.table.fold(
            Scan(label, self.columns, limits.batch_rows(width), run, 8 * width**2, verify_row_count=True)
        )
        if summary is None:
            raise GhostsparkError("The training table has no usable rows. Check its source.")
        return summary


def open_training(data: object, roles: Roles, model: Model) -> Training:
    """Open `data` as the training table, and check that it has the model's inputs and targets."""
    table = open_table(name_array_columns(data, list(roles.fields)), "train")
    if isinstance(table, SparseTable) and model.absent_is_missing:
        table = table.with_absent_as_missing(roles.inputs)
    table = spread_like(table, {name: roles.fields[name] for name in roles.inputs})
    needed = [*roles.inputs, *roles.targets, *filter(None, [roles.offset])]
    require(needed, table.fields, "that a refit needs", "training table")
    weight = roles.weight if roles.weight in table.fields else None
    return Training(table, list(dict.fromkeys([*needed, *filter(None, [weight])])), weight)


def usable_rows(
    frame: pd.DataFrame, roles: Roles, weight: str | None
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return the rows that a refit can use, and their weights.

    Rows with a missing target or a weight of 0 are dropped, and incomplete ones if `roles.drop_missing`.
    """
    frame = frame.dropna(subset=list(roles.targets))
    frame = frame[is_complete(frame, roles)] if roles.drop_missing else frame
    weights = numbers(frame[weight]) if weight else None
    if weights is not None and not (np.isfinite(weights) & (weights >= 0)).all():
        raise GhostsparkError(
            f"The training table's {weight!r} is negative or missing in places. Correct those rows."
        )
    return (frame, None) if weights is None else (frame[weights > 0], weights[weights > 0])
