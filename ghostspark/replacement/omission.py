"""Omission: the model's prediction against that of a refit without the variable."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.engines.base import Frames, Table
from ghostspark.errors import GhostsparkError, first_line
from ghostspark.models.adapting import adapt
from ghostspark.models.base import Model, Unfitted
from ghostspark.replacement.base import BatchScorer, Effects, Method
from ghostspark.replacement.training import Training, usable_rows
from ghostspark.stats.merging import Collected
from ghostspark.table.layout import Layout
from ghostspark.table.reading import numbers


@dataclass(frozen=True)
class _Omitting:
    """Takes a variable out of the model's frame: by dropping its columns, or by holding them constant."""

    constants: pd.DataFrame
    drop: bool

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.drop:
            return frame.drop(columns=self.constants.columns)
        held = self.constants.take(np.zeros(len(frame), int)).reset_index(drop=True)
        return pd.DataFrame({name: (held if name in held else frame)[name] for name in frame})


class Omission(Method):
    thread_safe = False

    def __init__(self, layout: Layout, refits: list[tuple[_Omitting, Model]]) -> None:
        self.layout, self.n_variables, self._refits = layout, len(refits), refits

    def effects(self, scorer: BatchScorer, repeat: int, with_extremes: bool) -> Effects:
        frame = self.layout.frame(scorer.rows.x, scorer.rows.extra)
        refitted = [model.checked(model.predict(omit(frame))) for omit, model in self._refits]
        return Effects(scorer.predicted - np.array(refitted))


def refit_without_each(
    model: Model, layout: Layout, training: Training, engine: Table, seed: int
) -> Omission:
    """The refits run in parallel on `engine`."""
    x, y, weights = _collect(training, layout)
    unfitted = model.unfitted()
    omissions = [
        _Omitting(x.iloc[:, block].bfill().iloc[:1], unfitted.can_drop_columns and len(block) < x.shape[1])
        for block in layout.blocks
    ]
    fit = partial(_refit, unfitted, x, y, weights, omissions, seed)
    refits = []
    for omit, fitted in zip(omissions, engine.each("Refitting the model", fit, len(omissions))):
        refit = adapt(fitted).bound(list(omit(x.iloc[:1]).columns), layout.roles.fields, model.response)
        if refit.classes != model.classes:
            raise GhostsparkError(
                "The training table does not hold the model's classes. Pass the one it saw."
            )
        refit.outputs = model.outputs
        refits.append((omit, refit))
    return Omission(layout, refits)


def _collect(training: Training, layout: Layout) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
    rows, limit = training.table.count(), limits.MAX_TRAIN_CELLS // len(training.columns)
    if rows > limit:
        raise GhostsparkError(
            f"The training table has {rows:,} rows; "
            f"with {len(training.columns):,} columns the limit for refits "
            f"is {limit:,}. Refit the model on a sample and pass both, or use method='ghost', which needs no "
            "refits."
        )
    frames = training.fold("Reading the training table", partial(_gather, training.columns)).items
    frame, weights = usable_rows(pd.concat(frames, ignore_index=True), layout.roles, training.weight)
    targets = list(layout.roles.targets)
    if layout.roles.target_is_label:
        return layout.conform(frame), np.array(frame[targets[0]].tolist()), weights
    y = np.column_stack([numbers(frame[name]) for name in targets])
    return layout.conform(frame), y[:, 0] if len(targets) == 1 else y, weights


def _gather(columns: list[str], frames: Frames, partition: int) -> Collected[pd.DataFrame] | None:
    gathered = [frame[columns] for frame in frames]
    return Collected(gathered) if gathered else None


def _refit(
    unfitted: Unfitted,
    x: pd.DataFrame,
    y: np.ndarray,
    weights: np.ndarray | None,
    omit: list[_Omitting],
    seed: int,
    v: int,
) -> object:
    try:
        return unfitted.fit(omit[v](x), y, weights, seed)
    except (ValueError, TypeError) as error:
        raise GhostsparkError(
            f"The refit without {', '.join(omit[v].constants.columns)} failed ({first_line(error)}). "
            "Check that the estimator can be fitted on the training table with no other argument."
        ) from error
