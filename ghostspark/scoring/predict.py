"""Scores any model through its own `predict`, in few large calls."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.errors import GhostsparkError, first_line
from ghostspark.models.base import Memory, Model
from ghostspark.models.outputs import NotFinite
from ghostspark.replacement.base import BatchScorer, Perturbation
from ghostspark.scoring.base import Scorer
from ghostspark.table.layout import Layout
from ghostspark.table.predicting import ModelCaller
from ghostspark.table.rows import Rows, differs

# From this size a batch is worth a call for each variable, with the column swapped in place.
_OWN_CALL_CELLS = 250_000
# Unless so few of its cells change that copying those rows out costs less than predicting the rest.
_MOSTLY_CHANGED = 0.75


class PredictScorer(Scorer):
    name = "predict"

    def __init__(self, model: Model, layout: Layout) -> None:
        self._call, self._layout, self.width = ModelCaller(model, layout), layout, len(layout.columns)

    def on(self, rows: Rows) -> PredictBatch:
        return PredictBatch(self._call, self._layout, rows)


class PredictBatch(BatchScorer):
    def __init__(self, call: ModelCaller, layout: Layout, rows: Rows) -> None:
        self._memory, self._layout, self.rows = Memory(), layout, rows
        self._call = call.remembering(self._memory)

    @cached_property
    def predicted(self) -> np.ndarray:
        return self._call(self.rows.x, self.rows.extra)

    def predict_copies(self, copies: Rows, origin: np.ndarray) -> np.ndarray:
        """Of the batch's rows `origin`, with some inputs changed. `predicted` must have been asked for."""
        self._memory.origin = origin
        return self._call(copies.x, copies.extra)

    def score(self, perturbation: Perturbation) -> np.ndarray:
        x, budget = self.rows.x, limits.batch_rows(len(self.rows.x))
        effects = np.zeros((len(perturbation.blocks), *self.predicted.shape))
        waiting: list[tuple[int, np.ndarray, np.ndarray]] = []
        size = 0
        for place, block, changed in changed_rows(self.rows, perturbation):
            if x.size >= _OWN_CALL_CELLS and len(changed) > _MOSTLY_CHANGED * x.shape[1]:
                original = x[block]
                x[block], self._memory.origin = perturbation.z[block], np.arange(x.shape[1])
                try:
                    effects[place] = self.predicted - self._call(
                        x, perturbation.extra(self.rows.extra, block)
                    )
                except GhostsparkError as error:
                    x[block] = original
                    raise self._failure(block, perturbation, error) from error
                finally:
                    x[block] = original
                continue
            if size + len(changed) > budget:
                self._predict_together(waiting, perturbation, effects)
                waiting, size = [], 0
            waiting.append((place, block, changed))
            size += len(changed)
        self._predict_together(waiting, perturbation, effects)
        return effects

    def _predict_together(
        self, parts: list[tuple[int, np.ndarray, np.ndarray]], perturbation: Perturbation, effects: np.ndarray
    ) -> None:
        if not parts:
            return
        rows = np.concatenate([changed for _, _, changed in parts])
        places = np.concatenate([np.full(len(changed), place) for place, _, changed in parts])
        stacked, start = self.rows.x.take(rows, axis=1), 0
        for _, block, changed in parts:
            stacked[block, start : start + len(changed)] = perturbation.z[np.ix_(block, changed)]
            start += len(changed)
        if perturbation.carried:
            extra = pd.concat(
                [perturbation.extra(self.rows.extra, block).take(own) for _, block, own in parts]
            )
        else:
            extra = self.rows.extra.take(rows)
        self._memory.origin = rows
        try:
            predicted = self._call(stacked, extra)
        except GhostsparkError as error:
            if len(parts) == 1:
                raise self._failure(parts[0][1], perturbation, error) from error
            # One of the halves fails too, and so on down to the variable that is to blame.
            for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :]):
                self._predict_together(half, perturbation, effects)
            return
        effects[places, :, rows] = (self.predicted[:, rows] - predicted).T

    def _failure(
        self, block: np.ndarray, perturbation: Perturbation, error: GhostsparkError
    ) -> GhostsparkError:
        if (cause := error.__cause__) is None:
            return error
        why = str(cause) if isinstance(cause, NotFinite) else first_line(cause).rstrip(".")
        return self._layout.failure_in(block, perturbation.z, self.rows.x, why)


def changed_rows(rows: Rows, perturbation: Perturbation) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each variable that changes any row: its place in the perturbation, its inputs, and those rows."""
    for place, (variable, block) in enumerate(perturbation.blocks.items()):
        changed = differs(rows.x[block], perturbation.z[block]).any(axis=0)
        if variable in perturbation.shares:
            changed &= perturbation.shares[variable] != 0
        if changed.any():
            yield place, block, np.flatnonzero(changed)
