"""A model and a table, checked against each other, and all that pass 1 learned about them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.engines import is_spark_frame, open_table
from ghostspark.engines.base import Scan, Table
from ghostspark.engines.spark.faults import TABLE_CHANGED
from ghostspark.errors import GhostsparkError, first_line, quoted
from ghostspark.models.base import Model
from ghostspark.models.loading import load_model
from ghostspark.options import Options
from ghostspark.scoring.predict import PredictScorer
from ghostspark.table import planning
from ghostspark.table.layout import Layout, Rows
from ghostspark.table.reading import Fingerprint, read_batch
from ghostspark.table.roles import Roles, assign_roles, choose_inputs
from ghostspark.table.stream import RowStream
from ghostspark.table.survey import EXAMPLE_ROWS, Draw, Survey, place_in_line, survey_frames, survey_table

_FEWEST_ROWS = 3


class Study:
    def __init__(self, model: Any, data: Any, options: Options) -> None:
        self.options = options
        self.warnings: list[str] = []
        self.model, self.table = _open(model, data)
        self.roles = self._assign_roles()

    def survey_table(self) -> None:
        """Pass 1. Everything that the schema and a few rows can show to be wrong is refused before it."""
        self._try_model()
        options = self.options
        wants_sample = (
            options.draws_at_random or options.precision or options.ghost not in ("linear", "ridge")
        )
        self.draw = Draw(options.seed, self._sample_fraction(self.table.count()) if wants_sample else 0.0)
        self.survey = self._survey(self.draw, "Reading the table")
        planning.check_values(self.survey, self.roles)
        if self.survey.rows < _FEWEST_ROWS:
            raise GhostsparkError(
                f"The table has {self.survey.rows} usable rows. Give it at least {_FEWEST_ROWS}."
            )
        class_of, notes = planning.match_classes(self.survey, self.roles, self.model)
        self.layout, self.passed_through = planning.plan_layout(self.survey, self.roles, self.model, class_of)
        if not self.layout.variables:
            raise GhostsparkError(
                f"No feature can be replaced: {quoted(self.passed_through)} are ids, free text or of other "
                "types. List those that are categories in `categorical`."
            )
        self.warnings += self.model.warnings + notes + planning.unknown_levels(self.layout, self.model)
        self.examples = _encode(self.survey.examples.frames(), self.layout)
        self._try_missing_values()

    @cached_property
    def sample(self) -> Rows:
        """A bounded random sample of the whole table, in random order. It may take a pass of its own."""
        fraction, parts = self._sample_fraction(self.survey.rows), self.survey.sample
        if self.draw.fraction < fraction / 2:
            parts = self._resample(replace(self.draw, fraction=fraction))
        keys = np.concatenate([keys for _, keys in parts])
        if len(np.unique(keys)) < 0.9 * len(keys):
            # Many rows have a twin in another partition, and twins would share their draws.
            parts = self._resample(replace(self.draw, salt_all=True))
            keys = np.concatenate([keys for _, keys in parts])
        return _encode([frame for frame, _ in parts], self.layout, keys).take(np.argsort(place_in_line(keys)))

    def stream(self, **choices: Any) -> RowStream:
        return RowStream(self.layout, self.draw, **choices)

    def fold(self, label: str, summarise: Callable[[Rows], Any], width: int, summary_bytes: int) -> Any:
        """A further pass, which merges the summary of each batch."""
        run = partial(self.stream(needs_keys=False, threaded=True).fold, summarise)
        return self.checked_fold(
            Scan(label, self.roles.columns, limits.batch_rows(width), run, summary_bytes)
        )

    def checked_fold(self, scan: Scan) -> Any:
        folded = self.table.fold(scan) or {}
        self.check_same_rows(folded.get("fingerprint", Fingerprint(0, 0)))
        return folded.get("summary")

    def check_same_rows(self, seen: Fingerprint) -> None:
        first = self.survey.fingerprint
        if not first.matches(seen):
            how = "with other values" if seen.rows == first.rows else f"then {seen.rows:,}"
            raise GhostsparkError(
                f"The table changed between the passes: {first.rows:,} rows, {how}. {TABLE_CHANGED}"
            )

    def _assign_roles(self) -> Roles:
        model, fields, options = self.model, self.table.fields, self.options
        named = model.inputs_in(fields)
        inputs = choose_inputs(named, fields, options)
        if named is None and model.width is not None:
            if model.width != len(inputs):
                raise GhostsparkError(
                    f"The model takes {model.width:,} unnamed inputs, but there are {len(inputs):,}: "
                    f"{quoted(inputs)}. Pass `features`, in the order in which it was trained."
                )
            if not options.features:
                self.warnings.append(
                    "The model does not know its inputs' names, so they are matched in the table's order. "
                    "Pass `features` to state the order."
                )
        self.model = model.bound(inputs, fields, options.response)
        return assign_roles(inputs, self.model.categorical, fields, options)

    def _try_model(self) -> None:
        """Predict the first rows, and learn from that what the model puts out."""
        roles = replace(self.roles, targets=(), weight=None, by=None, ids=(), drop_missing=False)
        head = self.table.head(list(roles.inputs), EXAMPLE_ROWS)
        if head.empty:
            raise GhostsparkError("The table has no rows. Check its source and its filter.")
        # Whether the model takes gaps is asked later, once they have been counted.
        whole = head[np.isfinite(read_batch(head, roles).x).all(axis=0)]
        head = whole if len(whole) else _patched(head, roles)
        survey = survey_frames(roles, Draw(0), iter([head]), 0)
        assert survey is not None
        layout, _ = planning.plan_layout(survey, replace(roles, declared=roles.levelled), self.model, {})
        rows = _encode([head], layout)
        text_target = any(self.table.fields[name].kind != "number" for name in self.roles.targets)
        try:
            self.model.learn_outputs(layout.frame(rows.x, rows.extra).copy(), self.roles.targets, text_target)
        except GhostsparkError:
            raise
        except Exception as error:
            raise GhostsparkError(_refusal(error, roles)) from error
        if len(whole):
            PredictScorer(self.model, layout).predict(rows.x, rows.extra)
        self.roles = replace(self.roles, target_is_label=self._check_target())

    def _check_target(self) -> bool:
        targets, outputs = self.roles.targets, len(self.model.outputs)
        expected = 1 if self.model.classes is not None else outputs
        if targets and len(targets) != expected:
            raise GhostsparkError(
                f"The model's predictions have the shape (rows, {outputs}), which needs {expected} target "
                f"columns, but target names {len(targets)}. Name one for each output."
            )
        text = [name for name in targets if self.table.fields[name].kind not in ("number", "boolean")]
        if text and self.model.classes is None:
            raise GhostsparkError(
                f"The target {quoted(text)} is not numeric, and the model is not a classifier. "
                "Cast it to a number."
            )
        return bool(targets) and self.model.classes is not None

    def _try_missing_values(self) -> None:
        gappy = self.examples.take(np.isnan(self.examples.x).any(axis=0))
        if not len(gappy):
            return
        scorer = PredictScorer(self.model, self.layout)
        try:
            scorer.predict(gappy.x, gappy.extra)
        except Exception as error:
            counts = planning.counted(dict(zip(self.roles.inputs, self.survey.missing)))
            raise GhostsparkError(
                f"The model refuses missing values, and the table has them in {counts}. Fill them as in "
                "training, or leave those rows out with drop_missing=True (--drop-missing)."
            ) from error

    def _sample_fraction(self, rows: int) -> float:
        return min(1.0, limits.sample_rows(len(self.roles.inputs)) / max(rows, 1))

    def _survey(self, draw: Draw, label: str) -> Survey:
        if (survey := survey_table(self.table, self.roles, draw, label)) is None:
            raise GhostsparkError(f"The table had rows a moment ago, and has none now. {TABLE_CHANGED}")
        return survey

    def _resample(self, draw: Draw) -> list[tuple[pd.DataFrame, np.ndarray]]:
        self.draw = draw
        survey = self._survey(draw, "Sampling the table")
        self.check_same_rows(survey.fingerprint)
        return survey.sample


def _open(model: Any, data: Any) -> tuple[Model, Table]:
    adapted = load_model(model, data.sparkSession if is_spark_frame(data) else None)
    if adapted.in_spark and (is_spark_frame(data) or isinstance(data, pd.DataFrame)):
        from ghostspark.models.vectors import attach

        return attach(adapted, data)
    return adapted, open_table(data)


def _encode(frames: list[pd.DataFrame], layout: Layout, keys: np.ndarray | None = None) -> Rows:
    """Frames from different batches may differ in dtype, so each is encoded before they are joined."""
    batches = [read_batch(frame, layout.roles) for frame in frames]
    rows = Rows.joined([layout.encode(batch, batch.hashes) for batch in batches])
    return rows if keys is None else replace(rows, keys=keys)


def _patched(head: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """For when none of the first rows is whole: gaps take a neighbour's value, and numbers without one 0."""
    numbers = [name for name in head if roles.fields[name].kind == "number" and name not in roles.levelled]
    return (
        head.replace({name: [np.inf, -np.inf] for name in numbers}, np.nan)
        .ffill()
        .bfill()
        .fillna(dict.fromkeys(numbers, 0))
    )


def _refusal(error: Exception, roles: Roles) -> str:
    if type(error).__name__ == "NotFittedError":
        return "The model is not fitted. Call its `fit` on the training data first."
    odd = [name for name in roles.inputs if roles.fields[name].kind in ("text", "other")]
    remedy = (
        f"The columns {quoted(odd)} are not numeric: cast them, or pass `features` without them."
        if odd
        else "Check that it predicts from a pandas frame of these columns, or name others in `features`."
    )
    return f"The model failed on the table's first rows ({first_line(error)}). {remedy}"
