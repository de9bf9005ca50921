"""Runs pass 2 together with the hierarchy, a tree of sets of related variables that are replaced jointly.

Most sets are only estimated on the driver's sample. The leading sets, which matter far more than their
members do alone and which the report names, are scored on every row that the pass scores.
"""

from __future__ import annotations

from collections.abc import Mapping

from ghostspark import limits
from ghostspark.options import Options
from ghostspark.replacement.base import Method
from ghostspark.replacement.fitter import VariableSet
from ghostspark.replacement.fitting import GhostDiagnostics
from ghostspark.scoring.assessing import Assessment
from ghostspark.scoring.evaluator import Evaluator, require_scored_rows
from ghostspark.scoring.measuring import Measurement, sum_effects
from ghostspark.scoring.passes import MethodKey
from ghostspark.scoring.sets import SetRelevances
from ghostspark.scoring.sums import SumEffects
from ghostspark.stats.set_tree import MAX_LEADING_SETS, leading_sets
from ghostspark.system import progress

# The preview only has to tell which sets lead, so it uses this share of the rows of a full estimate.
_PREVIEW_ROW_SHARE = 0.25


def measure_with_sets(
    evaluator: Evaluator,
    methods: Mapping[MethodKey, Method],
    ghosts: GhostDiagnostics,
    assessment: Assessment | None,
    options: Options,
) -> tuple[Measurement, SetRelevances]:
    """Measure the methods and the hierarchy's sets, usually in a single pass over the table.

    A preview on the sample guesses which sets will lead, and the pass scores those along with the methods.
    The other sets are then estimated on the sample. Leading sets that the preview missed may take a further
    pass.
    """
    assert ghosts.tree is not None
    table, variables = evaluator.table, evaluator.ghosts.variables
    sets = SetRelevances(
        evaluator, ghosts.tree, table.survey.rows * (variables.n_variables + variables.copies)
    )
    sample = table.sample(limits.small_sample_rows(len(table.layout.columns)))
    is_whole_table, as_counts = sample.sampling.fraction >= 1, table.layout.roles.weights_are_counts
    as_counts &= not options.precision

    likely_leading: list[VariableSet] = []
    if not is_whole_table:
        with progress.step("Choosing the sets"):
            sets.estimate(sample, _PREVIEW_ROW_SHARE, with_singles=True)
            likely_leading = _leading(sets)
    try:
        scored = {**methods, **sets.replacements([*ghosts.near_copies, *likely_leading])}
        measurement = sum_effects(evaluator, scored, assessment, options)
    except Exception as error:
        if not likely_leading:
            raise
        # The model may have rejected a set's ghosts, so try again without the previewed sets.
        sets.mark_refused(likely_leading, error)
        scored = {**methods, **sets.replacements(ghosts.near_copies)}
        measurement = sum_effects(evaluator, scored, assessment, options)
    sets.record(measurement.sums, scored, is_sampled=False, as_counts=as_counts)

    with progress.step("Measuring the sets"):
        sample = sample.with_rows(measurement.sums.extreme_rows)
        sets.estimate(sample, 1.0, with_singles="ghost" not in methods)
    while missed := _missed(sets, is_whole_table):
        try:
            layers = sets.replacements(missed)
            if is_whole_table:
                sums = evaluator.evaluate(layers, SumEffects(), evaluator.on_driver(sample.drawn))
            else:
                sums = require_scored_rows(
                    evaluator.plan(layers).fold(SumEffects(), (0.0, measurement.share))
                )
            sets.record(sums, layers, is_sampled=False, as_counts=as_counts)
        except Exception as error:
            sets.mark_refused(missed, error)
    return measurement, sets


def _missed(sets: SetRelevances, is_whole_table: bool) -> list[VariableSet]:
    """Return the sets to score in a further pass, if one is called for."""
    leading, again = _leading(sets), sets.to_score_again()
    # If the driver holds the whole table, a further pass is cheap. Otherwise only the top set is worth one.
    if not again and all(map(sets.is_on_every_row, leading[: None if is_whole_table else 1])):
        return []
    return [members for members in dict.fromkeys([*leading, *again]) if not sets.is_on_every_row(members)]


def _leading(sets: SetRelevances) -> list[VariableSet]:
    """Return the sets that the report would name, given what has been measured so far."""
    return [node.variables for node in leading_sets(sets.nodes(), len(sets.tree.members))[:MAX_LEADING_SETS]]
