"""The categories that XGBoost stores with a model.

Some releases, 3.2 among them, count a name's length in characters, but cut the names' bytes by those counts.
So past the first character outside ASCII their record is garbled, the end is lost, and their own matching of
levels goes wrong. The record does not say which kind of release wrote it.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ghostspark.models.base import Categories

if TYPE_CHECKING:
    from xgboost import Booster


@dataclass(frozen=True)
class Garbled:
    slots: tuple[tuple[str, int], ...]
    """For each category: as much of its name as is left, and its length."""
    as_written: list[Hashable] | None
    """The names, should the record be a sound one after all."""

    @classmethod
    def of(cls, stored: pa.Array) -> Garbled | None:
        if not pa.types.is_string(stored.type):
            return None
        _, offsets, content = stored.buffers()
        edges = np.frombuffer(offsets, np.int32)[: len(stored) + 1].tolist()
        if (kept := content.to_pybytes()[: edges[-1]]).isascii():
            return None
        as_written: list[Hashable] | None = None
        with suppress(UnicodeDecodeError):
            as_written = [kept[start:stop].decode() for start, stop in pairwise(edges)]
        if as_written and _records_soundly():
            return None
        text = kept.decode(errors="ignore")
        return cls(tuple((text[start:stop], stop - start) for start, stop in pairwise(edges)), as_written)

    @property
    def whole_names(self) -> list[Hashable]:
        return [name for name, length in self.slots if len(name) == length]

    def restored(self, levels: Sequence[Hashable]) -> list[Hashable] | None:
        """With the lost names taken from `levels`, in their order. None if they could go several ways."""
        if self.as_written and levels and set(levels) <= set(self.as_written):
            return self.as_written
        whole = set(self.whole_names)
        cut = [slot for slot in self.slots if len(slot[0]) < slot[1]]
        spare = [str(level) for level in levels if level not in whole]
        spare = [level for level in spare if any(_fits(level, slot) for slot in cut)]
        earliest, latest = _place(spare, cut), _place(spare[::-1], cut[::-1])
        if earliest is None or latest is None or earliest != latest[::-1]:
            return None
        found = iter(earliest)
        # A name that the table lacks only holds a place.
        return [name if len(name) == n else next(found) or f"\0{k}" for k, (name, n) in enumerate(self.slots)]


@cache
def _records_soundly() -> bool:
    """Whether the installed release does."""
    import xgboost  # noqa: PLC0415 (optional)

    matrix = xgboost.DMatrix(pd.DataFrame({"x": pd.Categorical(["éa"])}), enable_categorical=True)
    recorded: Any = matrix.get_categories(export_to_arrow=True).to_arrow()
    return bool(np.frombuffer(recorded[0][1].buffers()[1], np.int32)[1] == len("éa".encode()))


def _fits(level: str, slot: tuple[str, int]) -> bool:
    return len(level) == slot[1] and level.startswith(slot[0])


def _place(levels: list[str], slots: list[tuple[str, int]]) -> list[str | None] | None:
    """Each level in the first slot that it fits, in order. None if some are left over."""
    placed: list[str | None] = []
    done = 0
    for slot in slots:
        fits = done < len(levels) and _fits(levels[done], slot)
        placed.append(levels[done] if fits else None)
        done += fits
    return placed if done == len(levels) else None


def _stored(booster: Booster) -> dict[int, pa.Array | None]:
    positions = [j for j, kind in enumerate(booster.feature_types or ()) if kind == "c"]
    recorded = []
    if positions and hasattr(booster, "get_categories"):
        recorded = booster.get_categories(export_to_arrow=True).to_arrow() or []
    return {j: recorded[j][1] if recorded else None for j in positions}


def recorded_categories(booster: Booster) -> dict[int, Categories]:
    stored = _stored(booster).items()
    return {j: names.to_pylist() if names and not Garbled.of(names) else None for j, names in stored}


def garbled_categories(booster: Booster) -> dict[int, Garbled]:
    return {j: found for j, names in _stored(booster).items() if names and (found := Garbled.of(names))}
