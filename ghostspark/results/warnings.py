"""Writes the warnings that follow directly from a run's counts and its finished result.

Each function returns a list of messages, which is empty if all is well. The warnings that need a look at
individual rows are in `checks`. `roles` says what each column is for: input, target, weight or cluster.
"""

from ghostspark.errors import counted, quoted
from ghostspark.result import Result
from ghostspark.results.provenance import OUTPUT_VARIANCE
from ghostspark.stats.moments import Average
from ghostspark.table.layout import Layout
from ghostspark.table.roles import Roles
from ghostspark.table.survey import Survey

# The usual minimum for cluster-robust standard errors.
MIN_CLUSTERS = 30
# Fewer distinct times than this make only four blocks, of under nine periods each.
MIN_PERIODS = 36
# A run warns if the model's squared error comes from fewer effective rows than this, as with a mistyped
# target. A mean of so few rows is unreliable.
_MIN_ERROR_ROWS = 20
# They must also be under this share of all rows, so that a small table does not warn just for its size.
_MIN_ERROR_SHARE = 0.005


def row_warnings(
    survey: Survey, roles: Roles, scored: int, labelled: int, is_share: bool = False
) -> list[str]:
    """Warn of rows that were left out, that the model's pipeline dropped, or that have no target.

    `labelled` counts the scored rows that have a target. `is_share` says that only a random share of the rows
    was meant to be scored, so that the unscored ones are no loss.
    """
    notes, read = [], survey.fingerprint.rows
    if read > survey.rows:
        causes = ["a missing input"] * bool(roles.drop_missing) + ["a weight of 0"] * bool(roles.weight)
        notes.append(f"{read - survey.rows:,} of {read:,} rows were left out for {' or '.join(causes)}.")
    if not is_share and (lost := survey.rows - scored):
        notes.append(
            f"The pipeline dropped {lost:,} rows, as they are or with a variable replaced. They are left out."
        )
    if unlabelled := scored - labelled:
        notes.append(
            f"{unlabelled:,} rows have no target. They count for relevance, but not for the error or loss."
        )
    return notes


def result_warnings(result: Result, roles: Roles) -> list[str]:
    """Warn of missing p-values, inputs that could not be replaced, pooled rare levels and near-copies."""
    notes = []
    if result.method == "conditional" and "p_value" not in result.table:
        notes.append("There are no p-values: the test needs a `target`, and for a classifier probabilities.")
    if unreplaced := [name for name in result.passed_through if name in (*roles.measured, *roles.variables)]:
        notes.append(
            f"{quoted(unreplaced)} cannot be replaced (ids, free text, times or lists) and passed through."
            + " Text and times can be, by method='permutation' or with ghost='auto'."
            * (result.method != "permutation" and not roles.uses_donors)
        )
    for name, pooled in result.pooled.items():
        notes.append(
            f"{name!r} has {pooled['levels']:,} levels. All but the {pooled['kept']} most frequent, "
            f"{pooled['pooled_share']:.0%} of the rows, are pooled, so its relevance is approximate."
        )
    for entry in result.redundant:
        separate, joint = entry["separate_relevance"], entry["joint_relevance"]
        alone, together = f"{separate:.3g}", f"{joint:.3g}"
        if variance := result.provenance.get(OUTPUT_VARIANCE):
            alone, together = f"{separate / variance:.1%} of the output's variance", f"{joint / variance:.1%}"
        notes.append(
            f"{quoted(entry['variables'])} stand in for each other. Their own relevances add up to {alone}, "
            f"but together they have {together}: do not drop them all."
        )
    return notes


def cluster_count(average: Average, layout: Layout) -> tuple[float | None, list[str]]:
    """Return how many independent sets of rows a mean rests on, and a warning if they are too few.

    Clusters count as the equivalent number of equal-sized ones. The count is None for independent rows.
    """
    roles, blocks, notes = layout.roles, layout.time_blocks, []
    if not (average.by_cluster and roles.has_clusters):
        return None, []
    counts = [sums.standard_error()[1] for sums in (average.by_cluster, average.by_crossed_cluster) if sums]
    if blocks and blocks.n_periods < MIN_PERIODS:
        notes.append(
            f"There are too few periods in {roles.time!r}: {blocks.n_periods}. With fewer than "
            f"{MIN_PERIODS}, the blocks of time are few and short, so intervals and p-values can be far off. "
            "Use a table that spans more time."
        )
    if roles.cluster and counts[-1] < MIN_CLUSTERS:
        notes.append(
            f"There are too few clusters in {roles.cluster!r}: allowing for their sizes, about "
            f"{counts[-1]:.0f}. With fewer than {MIN_CLUSTERS}, intervals and p-values can be far off. "
            "Use a table with more, or a finer column if its clusters are independent."
        )
    return min(counts), notes


def error_warnings(squared_error: Average, weights_are_counts: bool, roles: Roles) -> list[str]:
    """Warn if a few rows account for most of the model's squared error."""
    (mean,), (error,) = squared_error.mean, squared_error.standard_error(weights_are_counts)
    if not error > 0 or (effective_rows := (mean / error) ** 2) >= min(
        _MIN_ERROR_ROWS, _MIN_ERROR_SHARE * squared_error.rows
    ):
        return []
    return [
        f"Most of the model's squared error comes from about {counted(round(effective_rows), 'row')}, so "
        "the error, the loss increase and any p-values say little of the others. Look for odd values in the "
        f"target {quoted(roles.targets)}."
    ]
