"""Scores a model that tasks cannot call, such as a Spark ML pipeline, through a single `transform`.

A task writes out each row and its perturbed copies, the engine predicts them all, and a second step on the
same partition turns the predictions into effects. Every copy carries tag columns that say which row and
variable it is for, so a stage that drops some rows cannot misalign the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ghostspark import limits
from ghostspark.engines.base import AnyFrame, ColumnTypes, Frames, Scan, Table
from ghostspark.errors import GhostsparkError
from ghostspark.models.base import TableModel
from ghostspark.models.outputs import check_finite
from ghostspark.replacement.base import Effects, Replacement
from ghostspark.scoring.copies import CopyOrigins, copies_of, effects_of_copies
from ghostspark.scoring.passes import PASS_LABEL, BatchEffects, MethodKey, ScoringPass
from ghostspark.scoring.predict import PredictScorer
from ghostspark.stats.merging import Counted, S, merge_all
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows
from ghostspark.table.stream import EVERY_ROW, Priorities, RowStream

# The tag columns that pass through the model:
#   PARTITION, BATCH, ROW  where the original row is
#   EFFECT                 which method, repeat and variable the copy is for; see `_effect_numbers`
#   TURN, SHARE            which of the variable's replacement values the copy has, and that value's weight
#   COPIES, CONTENT        on an original row only: how many copies it has, and its packed values
PARTITION, BATCH, ROW, EFFECT, TURN, SHARE, COPIES, CONTENT = (
    f"ghostspark_{name}"
    for name in ("partition", "batch", "row", "effect", "turn", "share", "copies", "content")
)
# The EFFECT tag of a row that is not perturbed.
_ORIGINAL_ROW = -1
# All of a batch's copies are held until the last is predicted, so a row is budgeted at this many times its
# usual width. A larger factor saves memory, and costs more overhead for each row.
_ROW_WIDTH_FACTOR = 8


class TransformScorer(PredictScorer):
    """Predicts a few rows from the driver. The whole table is scored by `PassByTransform` instead."""

    name = "transform"

    def __init__(self, model: TableModel, layout: Layout) -> None:
        super().__init__(model, layout)
        self.model = model


class PassByTransform(ScoringPass):
    """A scoring pass in which the engine, not the task's Python code, applies the model."""

    scorer: TransformScorer
    n_reads = 2

    def fold(
        self, summarise: Callable[[BatchEffects], S | None], priorities: Priorities = EVERY_ROW
    ) -> S | None:
        predictions, collect = self._predict_copies(priorities)
        run = partial(_fold, collect, summarise)
        scan = Scan(PASS_LABEL, list(predictions.fields), limits.MAX_BATCH_ROWS, run, self.summary_bytes)
        scored = predictions.fold(scan)
        # The model may drop rows, so it takes a separate pass to check that the table has not changed.
        if (scored.rows if scored else 0) != self.table.count_again(self._stream(priorities)):
            # Either the model dropped rows or the engine lost some. Only the engine's own count can tell.
            scored = predictions.fold(replace(scan, verify_row_count=True))
        return scored.summary if scored else None

    def derive(self, export: Callable[[BatchEffects], Frames], columns: ColumnTypes) -> AnyFrame:
        predictions, collect = self._predict_copies(EVERY_ROW)
        ids = _extra_tags(self.table.layout)
        typed = {name: ids[like] if isinstance(like, str) else like for name, like in columns.items()}
        run = partial(_export, collect, export)
        return predictions.derive(Scan("", list(predictions.fields), limits.MAX_BATCH_ROWS, run), typed)

    def _predict_copies(self, priorities: Priorities) -> tuple[Table, _CollectEffects]:
        """Return the lazy table of all the copies' predictions, and the step that turns it into effects."""
        layout, roles = self.table.layout, self.table.layout.roles
        # Omission is the only method that is not a `Replacement`, and such a model cannot be refitted.
        methods = cast(Mapping[MethodKey, Replacement], self.methods)
        tags: dict[str, str | type] = dict.fromkeys((PARTITION, BATCH, ROW, EFFECT, TURN, COPIES), int)
        tags.update(
            {SHARE: float, CONTENT: bytes, **{tag: name for name, tag in _extra_tags(layout).items()}}
        )
        inputs: ColumnTypes = {c.name: float if c.is_float else c.name for c in layout.columns}
        stream = self._stream(priorities)
        scan = Scan("", roles.columns, stream.rows_at_once, _WriteCopies(stream, methods))
        copies = self.table.source.derive(scan, {**inputs, **tags})
        predictions = self.scorer.model.predict_table(copies, list(tags))
        return predictions.table, _CollectEffects(layout, methods, predictions.read, self.cluster_limit)

    def _stream(self, priorities: Priorities) -> RowStream:
        layout = self.table.layout
        copies = max((cast(Replacement, method).copies for method in self.methods.values()), default=0)
        rows = limits.batch_rows(
            _ROW_WIDTH_FACTOR * (self.width + copies) * sum(m.repeats for m in self.methods.values())
        )
        return RowStream(layout, self._sampling(priorities), rows_at_once=rows, priorities=priorities)


def _extra_tags(layout: Layout) -> dict[str, str]:
    """Return, for each column of `Rows.extra`, the name under which it passes through the model."""
    return {name: f"ghostspark_extra{k}" for k, name in enumerate(layout.extra_columns)}


def _effect_numbers(methods: Mapping[MethodKey, Replacement]) -> dict[tuple[MethodKey, int], int]:
    """Number every (method, repeat, variable) in order. Returns the first number of each (method, repeat)."""
    first, count = {}, 0
    for name, method in methods.items():
        for repeat in range(method.repeats):
            first[name, repeat], count = count, count + method.n_variables
    return first


@dataclass(frozen=True)
class _WriteCopies:
    """The step before the model. For each batch it yields the perturbed copies, then the original rows."""

    stream: RowStream
    methods: Mapping[MethodKey, Replacement]

    def __call__(self, frames: Frames, partition: int) -> Frames:
        for number, rows in enumerate(self.stream.rows(frames, partition)):
            copies = np.zeros(len(rows), int)
            for (name, repeat), first in _effect_numbers(self.methods).items():
                for origins, part in copies_of(self.methods[name], rows, repeat):
                    copies[origins.row] += 1
                    tags: dict[str, ArrayLike] = {
                        ROW: origins.row,
                        EFFECT: first + origins.variable,
                        TURN: origins.turn,
                    }
                    tags |= {SHARE: origins.share, COPIES: 0, CONTENT: b""}
                    yield self._frame(part, {PARTITION: partition, BATCH: number, **tags})
            tags = {
                ROW: np.arange(len(rows)),
                EFFECT: _ORIGINAL_ROW,
                TURN: 0,
                SHARE: 0.0,
                COPIES: copies,
                CONTENT: _pack(rows),
            }
            yield self._frame(rows, {PARTITION: partition, BATCH: number, **tags})

    def _frame(self, rows: Rows, tags: dict[str, ArrayLike]) -> pd.DataFrame:
        """Return the rows as the model reads them, with the tag columns added."""
        layout = self.stream.layout
        tags.update({tag: rows.extra[name].array for name, tag in _extra_tags(layout).items()})
        return pd.concat([layout.frame(rows.x, rows.extra), pd.DataFrame(tags)], axis=1)


@dataclass(frozen=True)
class _CollectEffects:
    """The step after the model. It regroups a partition's predictions by batch, and yields their effects.

    The batches must arrive in order and in their own partition, so a stage that shuffles is an error.
    """

    layout: Layout
    methods: Mapping[MethodKey, Replacement]
    read: Callable[[pd.DataFrame], np.ndarray]
    """Extracts the predictions, (output, row), from a frame of the model's output."""
    max_clusters: int

    def __call__(self, frames: Frames, partition: int) -> Iterator[BatchEffects]:
        pieces = (piece for frame in frames for piece in frame.groupby([PARTITION, BATCH], sort=False))
        last = -1
        for (origin, number), group in groupby(pieces, key=lambda piece: piece[0]):
            if origin != partition or number <= last:
                raise GhostsparkError(
                    "A stage of the pipeline joins, sorts or aggregates, so a row's prediction is not its "
                    "own. Apply that stage to the table first, and pass the rest of the pipeline."
                )
            last = number
            if batch := self._effects([piece for _, piece in group]):
                yield batch

    def _effects(self, pieces: list[pd.DataFrame]) -> BatchEffects | None:
        """Return the effects of one batch from its predicted frames, or None if every row was dropped."""
        frame = pd.concat(pieces, ignore_index=True)
        predicted = check_finite(self.read(frame))
        row, effect = frame[ROW].to_numpy(), frame[EFFECT].to_numpy()
        n_arrived = np.bincount(row[effect != _ORIGINAL_ROW], minlength=row.max() + 1)
        # A row counts only if it and all of its copies were predicted.
        kept = np.flatnonzero((effect == _ORIGINAL_ROW) & (frame[COPIES].to_numpy() == n_arrived[row]))
        if not len(kept):
            return None
        position = np.full(len(n_arrived), -1)
        position[row[kept]] = np.arange(len(kept))
        copy = np.flatnonzero((effect != _ORIGINAL_ROW) & (position[row] >= 0))
        baseline, rows = predicted[:, kept], _unpack(frame.iloc[kept], self.layout)
        first, turn, share = _effect_numbers(self.methods), frame[TURN].to_numpy(), frame[SHARE].to_numpy()

        def by_method(key: MethodKey, repeat: int, with_extremes: bool) -> Effects:
            method, variable = self.methods[key], effect - first[key, repeat]
            selected = copy[(variable[copy] >= 0) & (variable[copy] < method.n_variables)]
            origins = CopyOrigins(
                turn[selected], variable[selected], position[row[selected]], share[selected]
            )
            differences = baseline[:, origins.row] - predicted[:, selected]
            return effects_of_copies(method, rows, repeat, origins, differences, with_extremes)

        return BatchEffects(rows, lambda: baseline, self.methods, by_method, max_clusters=self.max_clusters)


def _pack(rows: Rows) -> np.ndarray:
    """Return each row's weight, segment, key, clusters, inputs and targets as one bytes value."""
    labels = (np.zeros(len(rows)) if part is None else part for part in (rows.weight, rows.segment))
    clusters = (rows.keys if part is None else part for part in (rows.cluster, rows.crossed_cluster))
    hashes = (part.view(float) for part in (rows.keys, *clusters))
    numbers = np.vstack([*labels, *hashes, rows.x, *(() if rows.y is None else rows.y)])
    return np.array([row.tobytes() for row in numbers.T], object)


def _unpack(frame: pd.DataFrame, layout: Layout) -> Rows:
    """Rebuild `Rows` from the original rows' tag columns. This is the inverse of `_pack`."""
    roles = layout.roles
    numbers = np.frombuffer(b"".join(frame[CONTENT])).reshape(len(frame), -1).T.copy()
    (weight, segment, keys, cluster, crossed), x, y = np.split(numbers, [5, 5 + len(roles.inputs)])
    return Rows(
        x=x,
        extra=pd.DataFrame({name: frame[tag] for name, tag in _extra_tags(layout).items()}, frame.index),
        y=y if roles.targets else None,
        weight=weight if roles.weight else None,
        segment=segment.astype(np.intp) if roles.by else None,
        keys=keys.view(np.uint64),
        cluster=cluster.view(np.uint64) if roles.has_clusters else None,
        crossed_cluster=crossed.view(np.uint64) if roles.cluster and roles.time else None,
        in_time=bool(roles.time),
    )


def _fold(
    collect: _CollectEffects, summarise: Callable[[BatchEffects], S | None], frames: Frames, partition: int
) -> Counted[S] | None:
    """Summarise one partition's predictions, and count the rows that were scored."""
    return merge_all(Counted(len(batch.rows), summarise(batch)) for batch in collect(frames, partition))


def _export(
    collect: _CollectEffects, export: Callable[[BatchEffects], Frames], frames: Frames, partition: int
) -> Frames:
    return (frame for batch in collect(frames, partition) for frame in export(batch))
