"""Lets a model that reads a column of arrays be called with one plain column for each of their slots.

`engines/arrays.py` spreads the arrays out. Here they are put together again, just before each call.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ghostspark.engines.arrays import slots_in
from ghostspark.engines.base import Field
from ghostspark.models.base import Model, Unfitted

Slots = Mapping[str, list[str]]
"""For each array column, the names of the columns that hold its slots."""
# What `ArrayModel` takes over from the model within, besides the attributes that `Model.__init__` sets.
_TRAITS = (
    *("is_opaque", "infers_outputs_from_values", "has_ambiguous_outputs", "misreads_categories"),
    *("classes_are_positions", "probe_value_budget", "reads_by_position"),
)


def reading_slots(model: Model, fields: Mapping[str, Field]) -> Model:
    """Return a model that takes the slots among these fields as its inputs, in place of their arrays."""
    if not (slots := slots_in(fields)):
        return model
    containers = {name: fields[own[0]].container for name, own in slots.items()}
    return model.with_arrays(slots) or ArrayModel(model, _Gatherer(slots, containers))


def spread_names(names: Iterable[str], slots: Slots) -> list[str]:
    """Return the names with each array's replaced by those of its slots."""
    return [slot for name in names for slot in slots.get(name, [name])]


def _gathered_names(names: Iterable[str], slots: Slots) -> list[str]:
    array_of = {slot: array for array, own in slots.items() for slot in own}
    return list(dict.fromkeys(array_of.get(name, name) for name in names))


@dataclass(frozen=True)
class _Gatherer:
    """Returns a frame with each array column in place of its slots, and its cells of the table's own type."""

    slots: Slots
    containers: Mapping[str, type]

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        names = _gathered_names(frame.columns.tolist(), self.slots)
        columns = {
            name: self._cells(frame, name) if name in self.slots else frame[name].array for name in names
        }
        return pd.DataFrame(columns, frame.index)

    def _cells(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """A row whose slots are all NaN gets None."""
        values, container = np.array(_columns(frame, self.slots[name]), order="C"), self.containers[name]
        rows = values if container is np.ndarray else map(container, values.tolist())
        cells, doubtful = np.fromiter(rows, object, len(values)), np.flatnonzero(pd.isna(values[:, 0]))
        cells[doubtful[pd.isna(values[doubtful]).all(axis=1)]] = None
        return cells


def _columns(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return `frame[names]`, without a copy if they are side by side."""
    start = frame.columns.tolist().index(names[0])
    part = frame.iloc[:, start : start + len(names)]
    return part if part.columns.tolist() == names else frame[names]


class ArrayModel(Model):
    """Wraps a model that reads arrays. Each step of the set-up is done by that model, and wrapped again."""

    def __init__(self, inner: Model, gather: _Gatherer) -> None:
        super().__init__(inner.native)
        vars(self).update({name: getattr(inner, name) for name in (*vars(self), *_TRAITS)})
        self.native = None  # Only the model within knows how to pickle it.
        slots = gather.slots
        self._inner, self._gather, self._slots = inner, gather, slots
        self.inputs = None if inner.inputs is None else spread_names(inner.inputs, slots)
        if inner.width is not None:
            self.width = inner.width + sum(len(own) - 1 for own in slots.values())

    def _around(self, inner: Model) -> ArrayModel:
        """Wrap the next step's model, and keep the warnings and corrections that were added to this one."""
        model = ArrayModel(inner, self._gather)
        model.warnings = list(dict.fromkeys([*self.warnings, *inner.warnings]))
        model.corrections = list(dict.fromkeys([*self.corrections, *inner.corrections]))
        return model

    def inputs_in(self, fields: dict[str, Field]) -> list[str] | None:
        inputs = self._inner.inputs_in(self._gathered_fields(fields))
        return None if inputs is None else spread_names(inputs, self._slots)

    def bound(self, inputs: list[str], fields: dict[str, Field], response: str) -> ArrayModel:
        names = _gathered_names(inputs, self._slots)
        return self._around(self._inner.bound(names, self._gathered_fields(fields), response))

    def _gathered_fields(self, fields: dict[str, Field]) -> dict[str, Field]:
        return {
            field.array or name: Field("other", None, field.array) if field.array else field
            for name, field in fields.items()
        }

    def with_levels(self, levels: Mapping[str, Sequence[Hashable]]) -> ArrayModel:
        return self._around(self._inner.with_levels(levels))

    def with_outputs_from(
        self, frame: pd.DataFrame, targets: Sequence[str], target_is_text: bool
    ) -> ArrayModel:
        rows = self._gather(frame)
        return self._around(self._inner.with_outputs_from(rows, targets, target_is_text))

    def predict(self, frame: pd.DataFrame) -> np.ndarray:
        return self._inner.predict(self._gather(frame))

    def _call(self, frame: pd.DataFrame) -> object:
        return self.predict(frame).T

    @property
    def has_loss(self) -> bool:
        return self._inner.has_loss

    def feature_checksums(self, frame: pd.DataFrame) -> np.ndarray | None:
        return self._inner.feature_checksums(self._gather(frame))

    def provably_ignores(self, name: str, frame: pd.DataFrame) -> bool:
        (column,) = _gathered_names([name], self._slots)
        return column == name and self._inner.provably_ignores(name, self._gather(frame))

    def unfitted(self) -> Unfitted:
        inner = self._inner.unfitted()
        return _UnfittedOnSlots(
            inner, self._gather, inner.can_drop_columns, inner.is_adjusted, inner.offset_argument
        )


@dataclass(frozen=True)
class _UnfittedOnSlots:
    inner: Unfitted
    gather: _Gatherer
    can_drop_columns: bool
    is_adjusted: bool
    offset_argument: str | None

    def fit(
        self, x: pd.DataFrame, y: np.ndarray, weight: np.ndarray | None, offset: np.ndarray | None, seed: int
    ) -> object:
        return self.inner.fit(self.gather(x), y, weight, offset, seed)
