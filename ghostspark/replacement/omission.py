"""The omission method: compares the model's prediction with that of a refit without the variable.

The training table is collected on the driver, the refits run in parallel on the table's engine, and pass 2
predicts with all of them. Least-squares models need no refits; see `least_squares.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.engines.base import Frames
from ghostspark.errors import GhostsparkError, first_line
from ghostspark.models.adapting import adapt
from ghostspark.models.arrays import reading_slots
from ghostspark.models.base import Model, Unfitted
from ghostspark.replacement.base import BatchScorer, Effects, Method
from ghostspark.replacement.training import Training, usable_rows
from ghostspark.stats.links import LOG
from ghostspark.stats.merging import Collected
from ghostspark.system.blame import is_model_rejection
from ghostspark.table.layout import Layout
from ghostspark.table.planning import check_offsets
from ghostspark.table.probes.rows import same_predictions, tolerance
from ghostspark.table.reading import count_bad_offsets, numbers
from ghostspark.table.rows import Rows
from ghostspark.table.survey import EXAMPLE_ROWS
from ghostspark.table.surveyed import SurveyedTable


@dataclass(frozen=True)
class _VariableRemover:
    """Takes a variable out of the model's frame: by dropping its columns, or by holding them constant."""

    constants: pd.DataFrame
    """One row, with the variable's columns and the values at which to hold them."""
    drop: bool

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.drop:
            return frame.drop(columns=self.constants.columns)
        held = self.constants.take(np.zeros(len(frame), int)).reset_index(drop=True)
        return pd.DataFrame({name: (held if name in held else frame)[name] for name in frame})


@dataclass(frozen=True)
class _TrainingRows:
    """The arguments of a refit. The offsets are on the scale of the margin."""

    x: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray | None
    offset: np.ndarray | None


class Omission(Method):
    """Computes each variable's effect as the prediction minus that of the refit without it."""

    thread_safe = False

    def __init__(
        self, layout: Layout, refits: list[tuple[_VariableRemover, Model]], full: Model | None
    ) -> None:
        """`full` is the refit with all variables. It is the baseline if it does not reproduce the model."""
        self.layout, self.n_variables, self._refits, self._full = layout, len(refits), refits, full

    def effects(self, scorer: BatchScorer, repeat: int, with_extremes: bool) -> Effects:
        frame = self.layout.frame(scorer.rows.x, scorer.rows.extra)
        refitted = [_predict(model, omit(frame), scorer.rows) for omit, model in self._refits]
        baseline = _predict(self._full, frame.copy(), scorer.rows) if self._full else scorer.predicted
        return Effects(baseline - np.array(refitted), baseline=baseline)


def _predict(refit: Model, frame: pd.DataFrame, rows: Rows) -> np.ndarray:
    """Return a refit's predictions for `frame`, which holds the inputs of `rows`, with their offsets."""
    predicted, offset = refit.checked(refit.predict(frame)), refit.offset
    return offset.apply(predicted, numbers(rows.extra[offset.column])) if offset else predicted


@dataclass(frozen=True)
class Refits:
    """The omission method, with the warnings from fitting it."""

    omission: Omission
    is_adjusted: bool
    """Whether omission does more than compare the model with plain clones of it."""
    warnings: list[str]


@dataclass(frozen=True)
class Refitter:
    """Refits the model without chosen inputs, on training rows that the driver holds."""

    model: Model
    table: SurveyedTable
    unfitted: Unfitted
    training: _TrainingRows
    seed: int

    @classmethod
    def of(cls, model: Model, table: SurveyedTable, training: Training, seed: int) -> Refitter:
        unfitted = model.unfitted()
        if model.offset and not model.offset.is_read and not unfitted.offset_argument:
            raise GhostsparkError(
                f"{model.kind} cannot be fitted with an offset or exposure, as LightGBM, XGBoost and "
                "CatBoost can. Do without refits: use method='ghost', and no `train` in select."
            )
        return cls(model, table, unfitted, _collect(training, table.layout, model), seed)

    def without(self, blocks: list[np.ndarray]) -> list[tuple[_VariableRemover, Model]]:
        """Refit the model without each of these sets of inputs, in parallel on the table's engine.

        Each refit is returned with the function that takes its inputs out of a frame.
        """
        model, roles, x = self.model, self.table.layout.roles, self.training.x
        can_drop = self.unfitted.can_drop_columns
        omissions = [
            _VariableRemover(x.iloc[:, b].bfill().iloc[:1], can_drop and len(b) < x.shape[1]) for b in blocks
        ]
        fit = partial(_refit, self.unfitted, self.training, omissions, self.seed)
        refits, response = [], "auto" if model.response == "prediction" else model.response
        for omit, fitted in zip(
            omissions, self.table.source.each("Refitting the model", fit, len(omissions))
        ):
            first_rows = omit(x.iloc[:EXAMPLE_ROWS])
            refit = reading_slots(adapt(fitted), roles.fields)
            refit = refit.bound(list(first_rows.columns), roles.fields, response)
            refit = refit.with_levels(
                {
                    str(name): list(column.cat.categories)
                    for name, column in x.select_dtypes("category").items()
                }
            )
            if model.classes is not None and refit.classes not in (None, model.classes):
                raise GhostsparkError(
                    "The training table does not hold the model's classes. Pass the one it saw."
                )
            refit = refit.with_outputs_from(first_rows, roles.targets, target_is_text=False)
            if offset := model.offset:
                refit = refit.with_offset(offset.column, offset.is_exposure, offset.link == LOG)
            refits.append((omit, refit))
        return refits


def refit_without_each(
    model: Model, table: SurveyedTable, training: Training, predict: Callable[[Rows], np.ndarray], seed: int
) -> Refits:
    """Refit the model without each variable, and once with all to check that a refit reproduces it."""
    layout, refitter = table.layout, Refitter.of(model, table, training, seed)
    refits = refitter.without([*layout.blocks, np.empty(0, int)])
    full, rows = refits.pop()[1], table.random_rows
    expected, refitted = predict(rows), _predict(full, layout.frame(rows.x, rows.extra).copy(), rows)
    if same_predictions(refitted, expected, tolerance(expected)):
        return Refits(Omission(layout, refits, None), refitter.unfitted.is_adjusted, [])
    warning = (
        "A refit with all the variables does not reproduce the model: their predictions differ by "
        f"{np.sqrt(np.mean((refitted - expected) ** 2)):.3g} (root mean square). So omission compares with "
        "that refit. For the model itself, fix its seed and pass the rows that it was fitted on."
    )
    return Refits(Omission(layout, refits, full), True, [warning])


def _collect(training: Training, layout: Layout, model: Model) -> _TrainingRows:
    """Bring the training rows to the driver. Raises if the table is too large."""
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
    targets, offsets = list(layout.roles.targets), None
    if model.offset and not model.offset.is_read:
        values = numbers(frame[model.offset.column])
        check_offsets(count_bad_offsets(values, layout.roles), layout.roles, "training table")
        offsets = model.offset.margins(values)
    if layout.roles.target_is_label:
        # The target may spell the classes otherwise than the model does.
        model_label = {label: (model.classes or ())[k] for label, k in layout.class_of.items()}
        y = np.array([model_label.get(label, label) for label in frame[targets[0]].tolist()])
        return _TrainingRows(layout.conform(frame), y, weights, offsets)
    y = np.column_stack([numbers(frame[name]) for name in targets])
    return _TrainingRows(layout.conform(frame), y[:, 0] if len(targets) == 1 else y, weights, offsets)


def _gather(columns: list[str], frames: Frames, partition: int) -> Collected[pd.DataFrame] | None:
    """Keep all the frames of one partition, in a task."""
    gathered = [frame[columns] for frame in frames]
    return Collected(gathered) if gathered else None


def _refit(
    unfitted: Unfitted,
    training: _TrainingRows,
    omit: list[_VariableRemover],
    seed: int,
    v: int,
) -> object:
    """Fit the estimator without the variable `v`, in a task."""
    try:
        return unfitted.fit(omit[v](training.x), training.y, training.weight, training.offset, seed)
    except Exception as error:
        if isinstance(error, GhostsparkError) or not is_model_rejection(error):
            raise
        raise GhostsparkError(
            f"The refit without {', '.join(omit[v].constants.columns) or 'any change'} failed "
            f"({first_line(error)}). "
            "Check that the estimator can be fitted on the training table with no other argument."
        ) from error
