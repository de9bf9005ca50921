"""Warns of signs that the rows are not the independent observations that the intervals assume.

It runs on the driver, from the counts of pass 1.
"""

from ghostspark.errors import quoted
from ghostspark.table.roles import Roles
from ghostspark.table.survey import Survey

# Counts of identical rows tend to be small or to include many ones. So integer weights look like sampling
# weights if their mean is at least this, and under this share of them are 1.
_MAX_MEAN_COUNT = 10
_MIN_SHARE_OF_ONES = 0.05
# Sampling weights are too uneven if the effective sample size is below both this number and this share of the
# rows. The share keeps a table that is merely small from drawing the warning.
_MIN_EFFECTIVE_ROWS = 100
_MIN_EFFECTIVE_SHARE = 0.02


def independence_warnings(survey: Survey, roles: Roles) -> list[str]:
    """Return warnings for repeated ids, counts that look like sampling weights, and very uneven weights."""
    notes = []
    if (ids := survey.distinct_ids) and (rows := ids.totals[0]).sum() > len(rows):
        remedy = repr(roles.ids[0]) if len(roles.ids) == 1 else "a column that names the unit"
        notes.append(
            f"The ids {quoted(roles.ids)} repeat, in up to {rows.max():,.0f} rows each. If rows of one id "
            "are not independent, the intervals are too narrow and the p-values too small: "
            f"pass cluster={remedy} (--cluster)."
        )
    mean = survey.weight / survey.rows
    counts_are_assumed = not (roles.weight_kind or roles.has_clusters)
    if (
        counts_are_assumed
        and mean >= _MAX_MEAN_COUNT
        and survey.unit_weights < _MIN_SHARE_OF_ONES * survey.rows
    ):
        notes.append(
            f"The weights in {roles.weight!r} are integers, so {survey.rows:,} rows count as "
            f"{survey.weight:,.0f} observations, but they look like sampling weights. If they are, the "
            "intervals are far too narrow: pass weight_kind='sampling' (--weight-kind). If they do count "
            "rows, pass weight_kind='counts'."
        )
    n_eff = survey.size(roles)
    if not roles.weights_are_counts and n_eff < min(_MIN_EFFECTIVE_ROWS, _MIN_EFFECTIVE_SHARE * survey.rows):
        notes.append(
            f"A few rows hold most of the weight in {roles.weight!r}: the {survey.rows:,} rows are worth "
            f"about {n_eff:.0f} of equal weight, and the result rests on those. Correct or cap the largest."
        )
    return notes
