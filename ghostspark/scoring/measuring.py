"""Runs pass 2 over the table: all of it, or as much as a given precision needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Model
from ghostspark.options import Options
from ghostspark.replacement.base import Method
from ghostspark.scoring.base import Scorer
from ghostspark.scoring.passes import PassInTasks, ScoringPass
from ghostspark.scoring.predict import PredictScorer
from ghostspark.scoring.sums import SumEffects, Sums
from ghostspark.scoring.transform import PassByTransform, TransformScorer
from ghostspark.scoring.watching import Watcher
from ghostspark.stats import inference
from ghostspark.stats.losses import Loss, RowLoss
from ghostspark.stats.merging import merge
from ghostspark.table.surveyed import SurveyedTable

# Rows that the driver scores to learn how many are needed, and the margin on what it finds.
_PILOT_ROWS, _MARGIN = 20_000, 1.25
# Fewer rows than the first would too often miss a long tail, and understate their own error.
_FIRST_ROWS, _SMALL_TABLE = 2_000, 200_000


@dataclass(frozen=True)
class Measurement:
    sums: Sums
    precision: float | None
    """The relative error that was reached, if one was asked for."""


def plan_pass(
    table: SurveyedTable, scorer: Scorer, methods: Mapping[str, Method], n_outputs: int
) -> ScoringPass:
    kind = PassByTransform if isinstance(scorer, TransformScorer) else PassInTasks
    return kind(table, scorer, methods, n_outputs)


def loss_of(model: Model, asked: str | RowLoss | None) -> Loss:
    """`asked` is as `check_options` leaves it."""
    if asked and not model.has_loss:
        raise GhostsparkError(
            f"This model's {model.response} does not predict the target, so it has no loss. Leave `loss` out."
        )
    classes = None if model.classes is None else pd.Series(model.classes).to_numpy()
    loss = Loss(asked or ("squared" if classes is None else "log"), classes, model.response == "margin")
    if isinstance(asked, str) and asked.startswith("quantile:"):
        loss = replace(loss, kind="quantile", quantile=float(asked.partition(":")[2]))
    if classes is not None and loss.kind in ("poisson", "quantile"):
        raise GhostsparkError(f"loss={asked!r} is for regression. For a classifier use 'log' or 'brier'.")
    return loss


def sum_effects(scoring: ScoringPass, loss: Loss | None, options: Options) -> Measurement:
    roles, asked, precision = scoring.table.layout.roles, options.method, options.precision
    repeats = {name: method.repeats for name, method in scoring.methods.items()}
    watchers = dict.fromkeys(asked, Watcher.of(scoring.table.survey, len(roles.inputs), roles.ids))
    summarise = SumEffects(repeats, loss, roles.ids, watchers, scoring.cluster_limit, options.has_hierarchy)
    if precision is None:
        sums, reached = scoring.fold(summarise), None
    else:
        sums, reached = _until_precise(scoring, summarise, asked, precision)
    if sums is None:
        raise GhostsparkError(
            "The pipeline dropped every row. Check its handleInvalid settings against the table."
        )
    return Measurement(sums, reached)


def _until_precise(
    scoring: ScoringPass, summarise: SumEffects, methods: Sequence[str], wanted: float
) -> tuple[Sums | None, float]:
    """Score ever more of the table, in random order."""
    total: Sums | None = None
    done, upto = 0.0, _first_share(scoring, summarise, methods, wanted)
    while True:
        total, done = merge(total, scoring.fold(summarise, (done, upto))), upto
        error = _relative_error(total, methods)
        reached = 0.0 if done >= 1 else error * float(np.sqrt(1 - done))
        if reached <= wanted:
            return total, reached
        upto = min(1.0, max(_MARGIN * inference.fraction_needed(error, done, wanted), 1.5 * done))


def _first_share(scoring: ScoringPass, summarise: SumEffects, methods: Sequence[str], wanted: float) -> float:
    rows = scoring.table.survey.rows
    if isinstance(scoring.scorer, PredictScorer) and rows <= _SMALL_TABLE:
        # A pilot's rows are scored twice. Here that costs more than a further pass.
        return min(_FIRST_ROWS / rows, 1.0)
    if rows <= _PILOT_ROWS:
        return 1.0
    sums, scored = scoring.pilot(summarise, _PILOT_ROWS)
    if not scored:
        return _PILOT_ROWS / rows
    needed = inference.fraction_needed(_relative_error(sums, methods), scored / rows, wanted)
    return float(np.clip(_MARGIN * needed, scored / rows, 1))


def _relative_error(sums: Sums | None, methods: Sequence[str]) -> float:
    errors = []
    for method in methods:
        if sums is None or (own := sums.of(method)) is None:
            return np.inf
        # Whole rows are sampled, so even weights that are counts act as sampling weights here.
        errors.append(inference.relative_error(own.relevance.mean, own.relevance.standard_error(False)))
    return max(errors)
