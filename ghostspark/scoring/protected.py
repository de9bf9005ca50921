"""Sums the model's output and the effects over the groups of each protected attribute, in pass 2.

The driver settles the groups on the sample, and each task sorts its own rows into them.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from ghostspark.errors import GhostsparkError
from ghostspark.table.layout import in_order
from ghostspark.table.reading import Coded, numbers
from ghostspark.table.surveyed import SurveyedTable

# A number with more values than this is cut at its quartiles.
_MAX_NUMERIC_GROUPS = 12
# The commonest levels of a category are groups of their own, and the rest form one more.
_MAX_GROUPS = 50


@dataclass(frozen=True)
class Grouping:
    """The groups of one protected attribute: some of its levels, or the ranges between `cuts`."""

    column: str
    levels: list[Hashable]
    cuts: np.ndarray | None = None

    @classmethod
    def of(cls, table: SurveyedTable, column: str) -> Grouping:
        rows, field = table.sample().drawn, table.layout.roles.fields[column]
        if field.kind == "other":
            raise GhostsparkError(
                f"The protected column {column!r} is neither a number nor a category. Make it one, such as "
                "an age in place of a date of birth."
            )
        coded = Coded.of(rows.extra[column])
        if len(coded.values) < 2:
            raise GhostsparkError(
                f"The protected column {column!r} has under two values in the rows that were sampled. Pass "
                "rows of several groups, or leave it out."
            )
        if field.kind == "number" and len(coded.values) > _MAX_NUMERIC_GROUPS:
            values = np.sort((sampled := numbers(rows.extra[column]))[np.isfinite(sampled)])
            cuts = np.unique(values[len(values) * np.arange(1, 4) // 4])
            return cls(
                column, [], cuts[cuts < values[-1]] if cuts[0] < values[-1] else values[values < cuts[0]][-1:]
            )
        counts = dict(zip(coded.values, np.bincount(coded.codes[coded.codes >= 0])))
        commonest = sorted(in_order(counts), key=lambda level: -counts[level])[:_MAX_GROUPS]
        return cls(column, list(in_order(commonest)))

    @property
    def labels(self) -> list[str]:
        if self.cuts is None:
            whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in self.levels)
            return [*map(str, whole), "(other)"]
        between = (f"{low:g} to {high:g}" for low, high in pairwise(self.cuts))
        return [f"up to {self.cuts[0]:g}", *between, f"over {self.cuts[-1]:g}"]

    def __call__(self, extra: pd.DataFrame) -> np.ndarray:
        """Return each row's group, or -1 where the attribute is missing."""
        if self.cuts is not None:
            values = numbers(extra[self.column])
            return np.where(np.isnan(values), -1, np.searchsorted(self.cuts, values))
        coded, position = Coded.of(extra[self.column]), {level: k for k, level in enumerate(self.levels)}
        return coded.lookup(np.array([position.get(v, len(position)) for v in coded.values], np.intp), -1)

    def sums(self, extra: pd.DataFrame, weight: np.ndarray | None, values: np.ndarray) -> np.ndarray:
        """Return a row for each group: its weight, and its weighted sums of `values`, (quantity, row)."""
        groups = self(extra)
        (known,) = np.nonzero(groups >= 0)
        entries = np.ones(len(known)) if weight is None else weight[known]
        members = sparse.csr_matrix((entries, (groups[known], known)), (len(self.labels), len(groups)))
        return np.column_stack([np.bincount(groups[known], entries, len(self.labels)), members @ values.T])
