"""Runs pass 2 from the driver: over the whole table, or over as much of it as `precision` needs.

With `precision`, growing random shares of the table are scored until the leading relevances are close enough
to what the whole table would give.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghostspark.options import Options
from ghostspark.replacement.base import Method
from ghostspark.scoring.assessing import Assessment
from ghostspark.scoring.evaluator import Evaluator, require_scored_rows
from ghostspark.scoring.kept_rows import RowKeeper
from ghostspark.scoring.on_driver import DriverRows
from ghostspark.scoring.passes import MethodKey, ScoringPass
from ghostspark.scoring.protected import Grouping
from ghostspark.scoring.sums import SumEffects, Sums
from ghostspark.stats import inference
from ghostspark.stats.merging import merge
from ghostspark.table.rarity import Oversampling

# A pilot run on the driver scores this many rows, to estimate how many are needed. More would cost time.
_PILOT_ROWS = 20_000
# Estimates of the rows needed are raised by this factor, since falling short costs a further pass.
_SAFETY_FACTOR = 1.25
# Each further pass multiplies the share scored by at least this, which keeps the passes few.
_MIN_SHARE_GROWTH = 1.5
# A first share of fewer rows would too often miss a long tail, and understate its own error.
_MIN_FIRST_ROWS = 2_000
# Without a shortcut, a pilot costs more than a further pass over a table of up to this many rows.
_MAX_ROWS_WITHOUT_PILOT = 200_000


@dataclass(frozen=True)
class Measurement:
    """The sums from pass 2, and how the rows behind them were chosen."""

    sums: Sums
    excerpt_design: Oversampling
    """The sampling design of the rows that were kept for the result's checks."""
    precision: float | None = None
    """The relative error that was reached, if one was asked for."""
    share: float = 1.0
    """The share of the table that the pass scored."""
    is_weighted_sample: bool = False
    """Whether the sums come from the driver's weighted sample, rather than a pass over the table."""


def sum_effects(
    evaluator: Evaluator,
    methods: Mapping[MethodKey, Method],
    assessment: Assessment | None,
    options: Options,
    rows: DriverRows | None = None,
) -> Measurement:
    """Score the methods and sum all that a result needs, on `rows` if given and otherwise on the table."""
    table, is_sample = evaluator.table, bool(rows and not rows.is_whole_table)
    # The hierarchy's sample may lack the rows with extreme outputs, so the pass draws them.
    extreme_rows = table.sampling.rows_per_value * (options.has_hierarchy and table.sampling.fraction < 1)
    keeper = RowKeeper.of(table, len(rows.rows) if rows and is_sample else None)
    protected = [Grouping.of(table, column) for column in options.protected]
    summarise = SumEffects(
        assessment, keeper, with_outputs=True, extreme_rows=extreme_rows, protected=protected
    )
    if rows:
        return Measurement(
            evaluator.evaluate(methods, summarise, rows), keeper.design, is_weighted_sample=is_sample
        )
    scoring = replace(evaluator.plan(methods), with_keys=bool(extreme_rows))
    if options.precision is None:
        return Measurement(require_scored_rows(scoring.fold(summarise)), keeper.design)
    sums, reached, share = _score_until_precise(scoring, summarise, options.method, options.precision)
    return Measurement(sums, keeper.design, reached, share)


def _score_until_precise(
    scoring: ScoringPass, summarise: SumEffects, methods: Sequence[str], wanted: float
) -> tuple[Sums, float, float]:
    """Score growing random shares of the table until the relative error is at most `wanted`.

    Returns the sums, the relative error reached and the share scored. No row is scored twice.
    """
    total: Sums | None = None
    done, upto = 0.0, _first_share(scoring, summarise, methods, wanted)
    while True:
        total, done = merge(total, scoring.fold(summarise, (done, upto))), upto
        error = _relative_error(total, methods)
        # The finite population correction: the aim is the whole table's answer.
        reached = 0.0 if done >= 1 else error * float(np.sqrt(1 - done))
        if reached <= wanted:
            return require_scored_rows(total), reached, done
        upto = min(
            1.0,
            max(_SAFETY_FACTOR * inference.fraction_needed(error, done, wanted), _MIN_SHARE_GROWTH * done),
        )


def _first_share(scoring: ScoringPass, summarise: SumEffects, methods: Sequence[str], wanted: float) -> float:
    """Return the share of the table to score first, estimated by a pilot run where that pays."""
    rows = scoring.table.survey.rows
    if scoring.scorer.calls_model and rows <= _MAX_ROWS_WITHOUT_PILOT:
        return min(_MIN_FIRST_ROWS / rows, 1.0)
    if rows <= _PILOT_ROWS:
        return 1.0
    sums, scored = scoring.pilot(summarise, _PILOT_ROWS)
    if not scored:
        return _PILOT_ROWS / rows
    needed = inference.fraction_needed(_relative_error(sums, methods), scored / rows, wanted)
    return float(np.clip(_SAFETY_FACTOR * needed, scored / rows, 1))


def _relative_error(sums: Sums | None, methods: Sequence[str]) -> float:
    """Return the largest relative error of any method's leading relevances, or infinity without sums."""
    errors = []
    for method in methods:
        if sums is None or (method_sums := sums.of(method)) is None:
            return np.inf
        # Whole rows are sampled, so even weights that are counts act as sampling weights here.
        errors.append(
            inference.relative_error(method_sums.relevance.mean, method_sums.relevance.standard_error(False))
        )
    return max(errors)
