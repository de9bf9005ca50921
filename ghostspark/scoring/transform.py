"""Scores a Spark ML model through one `transform`, however many variables there are.

A task writes out each row and its perturbed copies, Spark predicts them all, and a second task on the
same partition puts the predictions back together. Every copy says which row and variable it is for,
so a stage that drops some cannot shift the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.engines.base import Scan
from ghostspark.engines.spark.table import SparkTable
from ghostspark.errors import GhostsparkError
from ghostspark.models.sparkml import OUTPUT, Reading, SparkModel
from ghostspark.replacement.base import Replacement
from ghostspark.scoring.base import check_finite
from ghostspark.scoring.predict import changed_rows
from ghostspark.scoring.tally import Scored
from ghostspark.stats.moments import merge_all
from ghostspark.table.layout import Rows
from ghostspark.table.stream import RowStream

PARTITION, BATCH, ROW, SLOT, SHARE, COPIES, WEIGHT, SEGMENT = (
    f"ghostspark_{name}"
    for name in ("partition", "batch", "row", "slot", "share", "copies", "weight", "segment")
)
_AS_IT_IS = -1


def _y(k: int) -> str:
    return f"ghostspark_y{k}"


def _id(k: int) -> str:
    return f"ghostspark_id{k}"


def _first_slots(methods: dict[str, Replacement]) -> tuple[dict[tuple[str, int], int], int]:
    """A slot is one variable of one repeat of one method."""
    first, count = {}, 0
    for name, method in methods.items():
        for repeat in range(method.repeats):
            first[name, repeat], count = count, count + method.n_variables
    return first, count


@dataclass(frozen=True)
class _Copying:
    stream: RowStream
    methods: dict[str, Replacement]

    def __call__(self, frames: Iterator[pd.DataFrame], partition: int) -> Iterator[pd.DataFrame]:
        for number, rows in enumerate(self.stream.rows(frames, partition, {})):
            copies = np.zeros(len(rows), int)
            for (name, repeat), first in _first_slots(self.methods)[0].items():
                for swap in self.methods[name].swaps(rows, repeat):
                    variables = list(swap.blocks)
                    for place, block, changed in changed_rows(rows, swap):
                        part = rows.take(changed)
                        part.x[block] = swap.z[np.ix_(block, changed)]
                        copies[changed] += 1
                        share = (
                            swap.shares[variables[place]][changed] if variables[place] in swap.shares else 1.0
                        )
                        tags = {ROW: changed, SLOT: first + variables[place], SHARE: share, COPIES: 0}
                        yield self._frame(part, {PARTITION: partition, BATCH: number, **tags})
            tags = {ROW: np.arange(len(rows)), SLOT: _AS_IT_IS, SHARE: 0.0, COPIES: copies}
            yield self._frame(rows, {PARTITION: partition, BATCH: number, **tags})

    def _frame(self, rows: Rows, tags: dict[str, Any]) -> pd.DataFrame:
        layout = self.stream.layout
        tags[WEIGHT] = 1.0 if rows.weight is None else rows.weight
        tags[SEGMENT] = 0 if rows.segment is None else rows.segment
        tags.update({_y(k): y for k, y in enumerate(() if rows.y is None else rows.y)})
        tags.update({_id(k): rows.extra[name].array for k, name in enumerate(layout.roles.ids)})
        return pd.concat([layout.frame(rows.x, rows.extra), pd.DataFrame(tags)], axis=1)


@dataclass(frozen=True)
class _Regrouping:
    stream: RowStream
    methods: dict[str, Replacement]
    reading: Reading

    def __call__(self, frames: Iterator[pd.DataFrame], partition: int) -> Iterator[Scored]:
        pieces = (piece for frame in frames for piece in frame.groupby([PARTITION, BATCH], sort=False))
        last = -1
        for (origin, number), group in groupby(pieces, key=lambda piece: piece[0]):
            if origin != partition or number <= last:
                raise GhostsparkError(
                    "A stage of the pipeline joins, sorts or aggregates, so a row's prediction is not its "
                    "own. "
                    "Apply that stage to the table first, and pass the rest of the pipeline."
                )
            last = number
            if scored := self._scored([piece for _, piece in group]):
                yield scored

    def _scored(self, pieces: list[pd.DataFrame]) -> Scored | None:
        frame = pd.concat(pieces, ignore_index=True)
        predicted = check_finite(self.reading(np.stack(frame[OUTPUT].to_numpy()).T))
        row, slot = frame[ROW].to_numpy(), frame[SLOT].to_numpy()
        arrived = np.bincount(row[slot != _AS_IT_IS], minlength=row.max() + 1)
        # A row counts only if it and all of its copies came through.
        kept = np.flatnonzero((slot == _AS_IT_IS) & (frame[COPIES].to_numpy() == arrived[row]))
        if not len(kept):
            return None
        position = np.full(len(arrived), -1)
        position[row[kept]] = np.arange(len(kept))
        copy = np.flatnonzero((slot != _AS_IT_IS) & (position[row] >= 0))
        first, count = _first_slots(self.methods)
        base, at = predicted[:, kept], position[row[copy]]
        moves = (base[:, at] - predicted[:, copy]) * frame[SHARE].to_numpy()[copy]
        by_output = [np.bincount(slot[copy] * len(kept) + at, move, count * len(kept)) for move in moves]
        effects = np.stack([flat.reshape(count, -1) for flat in by_output], axis=1).astype(float)

        def of(method: str, repeat: int) -> np.ndarray:
            return effects[first[method, repeat] :][: self.methods[method].n_variables]

        return Scored(self._rows(frame.iloc[kept]), of, lambda: base)

    def _rows(self, frame: pd.DataFrame) -> Rows:
        roles = self.stream.layout.roles
        return Rows(
            x=np.empty((0, len(frame))),
            extra=pd.DataFrame({name: frame[_id(k)] for k, name in enumerate(roles.ids)}, frame.index),
            y=frame[[_y(k) for k in range(len(roles.targets))]].to_numpy(float).T if roles.targets else None,
            weight=frame[WEIGHT].to_numpy() if roles.weight else None,
            segment=frame[SEGMENT].to_numpy() if roles.by else None,
            keys=np.zeros(len(frame), np.uint64),
        )


@dataclass(frozen=True)
class _Then:
    regrouping: _Regrouping
    then: Callable[[Scored], Any]

    def fold(self, frames: Iterator[pd.DataFrame], partition: int) -> Any:
        return merge_all(map(self.then, self.regrouping(frames, partition)))

    def frames(self, frames: Iterator[pd.DataFrame], partition: int) -> Iterator[pd.DataFrame]:
        return (frame for scored in self.regrouping(frames, partition) for frame in self.then(scored))


class Transformed:
    """The table of predictions for all the copies. Nothing is computed until it is folded or read."""

    def __init__(self, model: SparkModel, stream: RowStream, methods: dict[str, Replacement]) -> None:
        layout, roles = stream.layout, stream.layout.roles
        tags: dict[str, str | type] = dict.fromkeys((PARTITION, BATCH, ROW, SLOT, COPIES, SEGMENT), int)
        tags.update(dict.fromkeys((SHARE, WEIGHT, *map(_y, range(len(roles.targets)))), float))
        tags.update({_id(k): name for k, name in enumerate(roles.ids)})
        inputs: dict[str, str | type] = {c.name: float if c.is_number else c.name for c in layout.columns}
        scan = Scan("", roles.columns, stream.rows_at_once, _Copying(stream, methods))
        self._table = SparkTable(model.transform(model.table.derive(scan, {**inputs, **tags}), list(tags)))
        self._regrouping = _Regrouping(stream, methods, model.reading)
        self._ids = {name: _id(k) for k, name in enumerate(roles.ids)}

    def _scan(self, label: str, run: Any, summary_bytes: int = 0) -> Scan:
        return Scan(label, list(self._table.fields), limits.BATCH_ROWS, run, summary_bytes)

    def fold(self, label: str, then: Callable[[Scored], Any], summary_bytes: int) -> Any:
        return self._table.fold(self._scan(label, _Then(self._regrouping, then).fold, summary_bytes))

    def derive(self, then: Callable[[Scored], Any], columns: dict[str, str | type]) -> Any:
        typed = {name: self._ids[like] if isinstance(like, str) else like for name, like in columns.items()}
        return self._table.derive(self._scan("", _Then(self._regrouping, then).frames), typed)
