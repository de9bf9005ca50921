"""Decides which variables `select` drops.

The search runs on a sample on the driver, and gives a path: variables in the order in which to drop them. A
pass on the engine then measures that path and some of its prefixes on every row. The longest that is within
the tolerance is the answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghostspark import limits
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.replacement.fitter import VariableSet
from ghostspark.results.performance import lacks_skill, no_skill_message
from ghostspark.scoring.assessing import Assessment
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.on_driver import DriverRows
from ghostspark.scoring.passes import PredictedRows
from ghostspark.scoring.probing import reads_as_flag
from ghostspark.selecting.costs import Cost, Costs, CostSums
from ghostspark.selecting.criterion import Criterion
from ghostspark.selecting.search import Search, search
from ghostspark.stats.losses import Loss
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import Sample

# Below this many rows with a target, not even a rough standard error can be had.
_MIN_LABELLED_ROWS = 10
# A column with one value still counts as constant if fewer rows than this lack it. Those are stray nulls.
_MIN_MISSING_ROWS = 10
# The interval of the joint cost may reach this far above the tolerance. Demanding less would keep nearly
# every variable of a small table.
_MAX_EXCESS = 0.02
# The search favours variables that the sample happens to underrate. So the pass also measures the longest
# prefixes that stay within the budget if their cost is this many standard errors higher.
_FALLBACK_ERRORS = (1, 3)
# If the shortest prefix that failed is longer than the answer by more than this count and this share of it, a
# spare pass measures some in between.
_MAX_GAP, _MAX_GAP_SHARE = 2, 0.25


@dataclass(frozen=True)
class Decision:
    """The answer of `select`, before its variables are named."""

    search: Search
    """The search, with its path cut to the tolerance. The last cost was measured on every row."""
    sums: CostSums
    """The sums over the whole table, which give the model's own loss."""


def search_rows(evaluator: Evaluator, sample: Sample, with_target: bool) -> DriverRows:
    """Return the weighted rows to search on. A wide table gets fewer, since each row costs more work."""
    size, drawn = limits.selection_rows(len(evaluator.table.layout.variables)), sample.uniform
    if not with_target or drawn.y is None:
        return evaluator.on_driver(sample.weighted(size))
    rows = sample.weighted(size / max(drawn.has_target.mean(), 1e-9))
    is_labelled = rows.has_target
    if is_labelled.sum() < _MIN_LABELLED_ROWS:
        raise GhostsparkError(
            f"select needs {_MIN_LABELLED_ROWS} rows with a value in "
            f"{quoted(evaluator.table.layout.roles.targets)}, and found {is_labelled.sum()}. Pass more rows "
            "that have a target, or leave `target` out to preserve the model's output."
        )
    return evaluator.on_driver(rows if len(rows) <= 2 * size else rows.take(is_labelled))


def choose_criterion(
    evaluator: Evaluator, rows: DriverRows, loss: Loss | None, must_have_skill: bool
) -> Criterion:
    """Return the criterion for this loss, with its threshold for outliers and its calibration from `rows`.

    With `must_have_skill`, it raises if the model is no better than a constant.
    """
    predicted, y = evaluator.scorer.predict(rows.rows), rows.rows.y if loss else None
    usable, table = ~np.isnan(predicted.sum(axis=0)), evaluator.table
    table_rows = table.survey.rows * usable.mean()
    if y is not None:
        usable &= rows.rows.has_target
        y, table_rows = y[:, usable], table_rows * table.sample().uniform.has_target.mean()
    weight = np.ones(len(usable)) if rows.rows.weight is None else rows.rows.weight
    predicted, table_rows = predicted[:, usable], round(max(table_rows, usable.sum()))
    criterion = Criterion.fit(loss, predicted, y, weight[usable], table_rows)
    if not loss:
        return criterion
    if loss.is_ranking and y is not None and y.min() == y.max():
        raise GhostsparkError(
            f"The target {quoted(table.layout.roles.targets)} has only one class, so nothing is ranked. "
            "Pass rows of both classes, or leave `target` and `loss` out to preserve the model's output."
        )
    is_ordinary = criterion.own_loss(predicted, y) <= criterion.max_fitted_loss
    ordinary, predicted = rows.rows.take(np.flatnonzero(usable)[is_ordinary]), predicted[:, is_ordinary]
    assessment = Assessment.fit(loss, evaluator.offset, predicted, ordinary)
    if must_have_skill and (sums := assessment.target_sums(PredictedRows(ordinary, lambda: predicted))):
        found = sums.performance.read(table.layout.roles.weights_are_counts and rows.is_whole_table)
        if lacks_skill(found):
            raise GhostsparkError(
                f"{no_skill_message(found, assessment, table.layout.roles.targets)} By that target every "
                "variable could go. Correct it, pass more rows, or leave `target` out to preserve the output."
            )
    return replace(criterion, assessment=assessment)


def constant_variables(evaluator: Evaluator, rows: Rows, with_target: bool) -> list[int]:
    """Return the variables with an input that the model reads and that is constant in the rows that count."""
    layout, x = evaluator.ghosts.layout, rows.x[:, rows.has_target] if with_target else rows.x
    n_missing = np.isnan(x).sum(axis=1)
    low, high = np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)
    is_constant = ~(low < high) & ~layout.names.isin(layout.roles.unread)
    # One value beside missing ones does vary, if the model takes the column for a flag.
    for j in np.flatnonzero(is_constant & (n_missing >= _MIN_MISSING_ROWS) & (n_missing < x.shape[1])):
        is_constant[j] = not reads_as_flag(
            evaluator.scorer, rows, int(j), low[j], layout.columns[j].is_number
        )
    return [v for v, block in enumerate(layout.blocks) if is_constant[block].any()]


def decide(costs: Costs, candidates: Sequence[int], tolerance: float, spare_passes: int) -> Decision:
    """Search by `costs`, which measures on the sample, and check the path on the whole table.

    If no prefix passes and `spare_passes` allow a second check, the search is repeated with more rows.
    """
    evaluator, sums = costs.evaluator, costs.of_methods({})[1]
    found = _search(costs, candidates, tolerance, sums)
    if not costs.is_sampled:
        return Decision(found, sums)
    on_table, sample = costs.on_whole_table(), evaluator.table.sample()
    lengths = _likely_lengths(found, tolerance * sums.baseline[1])
    if spare_passes >= 2 * evaluator.plan({}).n_reads:
        measured, sums = on_table.of_sets(_prefixes(found, lengths), sample.sampling.rows_per_value)
        if (decision := _longest_within(found, measured, sums, tolerance)).search.path or not found.path:
            if between := _lengths_between(len(decision.search.path), lengths):
                measured |= on_table.of_sets(_prefixes(found, between))[0]
            return _longest_within(found, measured, sums, tolerance)
        # The sample lacked rows that matter. The pass has drawn them, so the search can now see them.
        rows = search_rows(evaluator, sample.with_rows(sums.extreme_rows), costs.criterion.loss is not None)
        found = _search(costs.on(rows), candidates, tolerance, sums)
        lengths = _likely_lengths(found, tolerance * sums.baseline[1])
    # This is the last pass, so it also measures shorter prefixes to fall back on.
    lengths |= {min(lengths) * eighths // 8 for eighths in (7, 6, 4, 2)}
    return _longest_within(found, *on_table.of_sets(_prefixes(found, lengths)), tolerance)


def _search(costs: Costs, candidates: Sequence[int], tolerance: float, sums: CostSums) -> Search:
    reported, robust = sums.baseline
    if not 0 <= reported < np.inf:
        raise GhostsparkError(
            f"The tolerance is a share of the mean loss, which is {reported:.4g}. Use a loss that is 0 at "
            "best, and whose sum is finite."
        )
    return search(costs, candidates, tolerance * robust, (tolerance + _MAX_EXCESS) * robust)


def _likely_lengths(found: Search, budget: float) -> set[int]:
    """Return the lengths of the prefixes to measure: the whole path, and those surely within `budget`."""
    steps = [cost.robust for cost in found.path.values()]
    within = ([k for k, s in enumerate(steps, 1) if s.mean + z * s.error <= budget] for z in _FALLBACK_ERRORS)
    return {len(steps), *(lengths[-1] for lengths in within if lengths)}


def _lengths_between(passed: int, measured: set[int]) -> set[int]:
    """Return a few lengths between the longest prefix that passed and the next, if those are far apart."""
    gap = min((length for length in measured if length > passed), default=passed) - passed
    if gap <= max(_MAX_GAP_SHARE * passed, _MAX_GAP):
        return set()
    return {passed + gap * quarters // 4 for quarters in (1, 2, 3)} - measured


def _prefixes(found: Search, lengths: set[int]) -> list[VariableSet]:
    return [tuple(found.path)[:length] for length in sorted(lengths, reverse=True) if length]


def _longest_within(
    found: Search, measured: dict[VariableSet, Cost], sums: CostSums, tolerance: float
) -> Decision:
    """Cut the path to its longest prefix that the table shows to be within the tolerance."""
    budgets = tolerance * np.array(sums.baseline)
    within = (
        prefix
        for prefix, cost in measured.items()
        if ([cost.reported.mean, cost.robust.mean] <= budgets).all()
    )
    kept = max(within, key=len, default=())
    # The variables of one step share its cost, which is that of the last one that goes.
    ends = {id(found.path[v]): kept[: k + 1] for k, v in enumerate(kept)}
    path = {v: measured.get(ends[id(found.path[v])], found.path[v]) for v in kept}
    return Decision(replace(found, path=path), sums)
