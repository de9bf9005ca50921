"""Lets a model that reads a column of arrays be called with one plain column for each of their slots.

`engines/arrays.py` spreads the arrays out. Here they are put together again, just before each call.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ghostspark.engines.base import Field
from ghostspark.models.base import Model, Unfitted

Slots = Mapping[str, list[str]]
"""For each array column, the names of the columns that hold its slots."""
# What `ArrayModel` takes over from the model within, besides the attributes that `Model.__init__` sets.
_TRAITS = (
    *("is_opaque", "infers_outputs_from_values", "has_ambiguous_outputs", "misreads_categories"),
    *("classes_are_positions", "probe_value_budget", "reads_by_position"),
)


def reading_slots(model: Model, slots: Slots) -> Model:
    """Return a model that takes the slots of these arrays as its inputs."""
    return (model.with_arrays(slots) or ArrayModel(model, slots)) if slots else model


def spread_names(names: Iterable[str], slots: Slots) -> list[str]:
    """Return the names with each array's replaced by those of its slots."""
    return [slot for name in names for slot in slots.get(name, [name])]


def _gathered_names(names: Iterable[str], slots: Slots) -> list[str]:
    array_of = {slot: array for array, own in slots.items() for slot in own}
    return list(dict.fromkeys(array_of.get(name, name) for name in names))


def _gathered(frame: pd.DataFrame, slots: Slots) -> pd.DataFrame:
    """Return the frame with a column of NumPy arrays in place of each array's slots. All NaN is None."""
    columns = {}
    for name in _gathered_names(frame.columns.tolist(), slots):
        if name in slots:
            values = np.array(_columns(frame, slots[name]), order="C")
            cells = np.fromiter(values, object, len(values))
            doubtful = np.flatnonzero(pd.isna(values[:, 0]))
            cells[doubtful[pd.isna(values[doubtful]).all(axis=1)]] = None
            columns[name] = cells
        else:
            columns[name] = frame[name].array
    return pd.DataFrame(columns, frame.index)


def _columns(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return `frame[names]`, without a copy if they are side by side."""
    start = frame.columns.tolist().index(names[0])
    part = frame.iloc[:, start : start + len(names)]
    return part if part.columns.tolist() == names else frame[names]


class ArrayModel(Model):
    """Wraps a model that reads arrays. Each step of the set-up is done by that model, and wrapped again."""

    def __init__(self, inner: Model, slots: Slots) -> None:
        super().__init__(inner.native)
        vars(self).update({name: getattr(inner, name) for name in (*vars(self), *_TRAITS)})
        self.native = None  # Only the model within knows how to pickle it.
        self._inner, self._slots = inner, slots
        self.inputs = None if inner.inputs is None else spread_names(inner.inputs, slots)
        if inner.width is not None:
            self.width = inner.width + sum(len(own) - 1 for own in slots.values())

    def _around(self, inner: Model) -> ArrayModel:
        """Wrap the next step's model, and keep the warnings and corrections that were added to this one."""
        model = ArrayModel(inner, self._slots)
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
        rows = _gathered(frame, self._slots)
        return self._around(self._inner.with_outputs_from(rows, targets, target_is_text))

    def predict(self, frame: pd.DataFrame) -> np.ndarray:
        return self._inner.predict(_gathered(frame, self._slots))

    def _call(self, frame: pd.DataFrame) -> object:
        return self.predict(frame).T

    @property
    def has_loss(self) -> bool:
        return self._inner.has_loss

    def feature_checksums(self, frame: pd.DataFrame) -> np.ndarray | None:
        return self._inner.feature_checksums(_gathered(frame, self._slots))

    def provably_ignores(self, name: str, frame: pd.DataFrame) -> bool:
        (column,) = _gathered_names([name], self._slots)
        return column == name and self._inner.provably_ignores(name, _gathered(frame, self._slots))

    def unfitted(self) -> Unfitted:
        inner = self._inner.unfitted()
        return _UnfittedOnSlots(
            inner, self._slots, inner.can_drop_columns, inner.is_adjusted, inner.offset_argument
        )


@dataclass(frozen=True)
class _UnfittedOnSlots:
    inner: Unfitted
    slots: Slots
    can_drop_columns: bool
    is_adjusted: bool
    offset_argument: str | None

    def fit(
        self, x: pd.DataFrame, y: np.ndarray, weight: np.ndarray | None, offset: np.ndarray | None, seed: int
    ) -> object:
        return self.inner.fit(_gathered(x, self.slots), y, weight, offset, seed)
