"""Records the special cases in how a run measured its variables.

A treatment is a note on one variable that was not replaced as a plain number or category. A correction is a
note on the whole run, where it is measured differently than in the first release. Both are stored in the
result, and `compare` reads them to leave out the variables that two releases measure differently.
"""

import numpy as np

from ghostspark.errors import quoted
from ghostspark.models.base import LOG_ODDS, Model
from ghostspark.replacement.fitting import GhostDiagnostics
from ghostspark.replacement.learned import LearnedGhosts
from ghostspark.replacement.methods import Diagnostics
from ghostspark.result import Result
from ghostspark.table.layout import Layout

MEASURE_VERSION = 5
"""The version of the definition of relevance. A result that does not record it has version 1.

Increase it whenever the same model and table start to give different relevances. Version 2 changed the
variables that have a treatment, and all those of a run with a correction. Version 3 changed the runs with the
`LOG_ODDS` correction. Version 4 changed the variables with one of the next three treatments. Version 5
changed the runs in which the model reads an id or an array.
"""
# `is_remeasured` looks for the next five texts in stored results, so they must not be reworded.
_RARE_VALUES = "its rare values are oversampled for the donors"
_LOOKED_UP = "a nested category in it is looked up"
_BY_CLUSTER = "its regressor is cross-fitted by cluster"
_IDS_MEASURED = "The ids that the model reads are measured, and predict the ghosts."
_ARRAYS_MEASURED = "The arrays that the model reads are measured, and predict the ghosts."
# These two corrections change the draws only as another seed would, so results still compare across them.
_OTHER_DONORS = "The donors are drawn with other random numbers."
_RESCALED_WEIGHTS = "The random draws do not depend on the scale of the weights."
_ROWS_DROPPED = "rows that hold the model's code for a missing value are dropped"


def is_remeasured(name: str, result: Result, since: int) -> bool:
    """Return whether `result` measures the variable differently than `MEASURE_VERSION` `since` did."""
    corrections = set(result.provenance.get("corrections", ())) - {_OTHER_DONORS, _RESCALED_WEIGHTS}
    if since < 2 and (name in result.treatment or corrections):
        return True
    if since < 4 and any(
        note in result.treatment.get(name, "") for note in (_RARE_VALUES, _LOOKED_UP, _BY_CLUSTER)
    ):
        return True
    if since < 5 and not corrections.isdisjoint((_IDS_MEASURED, _ARRAYS_MEASURED)):
        return True
    return since < 3 and LOG_ODDS in corrections


def treatments(method: str, layout: Layout, ghosts: GhostDiagnostics | None) -> dict[str, str]:
    """Return a note for each variable that `method` does not replace as a plain number or category."""
    drops_coded_rows = layout.roles.drop_missing and bool(layout.roles.missing_codes)
    if method == "omission":
        return dict.fromkeys(layout.variables, _ROWS_DROPPED) if drops_coded_rows else {}
    has_ghosts, by_variable = method != "permutation", {}
    with_missing_code = [column for column in layout.columns if column.missing_code is not None]
    for v, (name, block) in enumerate(layout.variables.items()):
        columns, notes = [layout.columns[j] for j in block], []
        if any(column.token for column in columns):
            notes.append("it takes other rows' values whole")
        if has_ghosts and any(column.steps for column in columns):
            notes.append("its two values are mixed, as levels are")
        if any(column.replaces_missing for column in columns):
            notes.append("being missing is replaced too")
        if has_ghosts and ghosts and ghosts.quality.regressions and name in ghosts.predicting_category:
            notes.append(f"every level of {ghosts.predicting_category[name]!r} predicts it")
        if has_ghosts and ghosts:
            regressions = ghosts.quality.regressions
            notes += [_RARE_VALUES] * (not ghosts.quality.oversampled.isdisjoint(block.tolist()))
            notes += [_LOOKED_UP] * (len(block) > 1 and bool(ghosts.lookups.nestings[v]))
            notes += [_BY_CLUSTER] * (isinstance(regressions, LearnedGhosts) and regressions.folds.by_cluster)
        if drops_coded_rows:
            notes.append(_ROWS_DROPPED)
        elif has_ghosts and with_missing_code:
            codes = [column.missing_code for column in columns if column.missing_code is not None]
            notes.append(
                f"{codes[0]:g} means missing" if codes else "its ghost takes others' missing codes as missing"
            )
        if notes:
            by_variable[name] = "; ".join(notes)
    return by_variable


def corrections(method: str, layout: Layout, model: Model, diagnostics: Diagnostics) -> list[str]:
    """Return a note for each departure from the first release's measure that affects every variable."""
    roles, notes = layout.roles, list(model.corrections)
    if codes := sorted(roles.findings.codes | roles.findings.own_dtypes):
        notes.append(f"The model is given {quoted(codes)} as the table has them.")
    # Free text that the user named stays an input, but no release used it, so it needs no correction.
    if roles.unread - {c.name for c in layout.columns if c.carried and c.name in roles.measured}:
        notes.append("The columns that the model drops take no part.")
    if method in ("ghost", "conditional") and len(layout.with_all_predictors().variables) > len(
        layout.variables
    ):
        notes.append("Inputs that are not measured predict the ghosts too.")
    if (
        method in ("ghost", "conditional")
        and diagnostics.ghosts
        and not diagnostics.ghosts.quality.regressions
    ):
        notes.append(_OTHER_DONORS)
    used = set(layout.names[[*layout.predictors, *np.concatenate(layout.blocks)]])
    if not used.isdisjoint(set(roles.ids) - roles.named):
        notes.append(_IDS_MEASURED)
    if any(roles.fields[name].array for name in used):
        notes.append(_ARRAYS_MEASURED)
    if roles.weight_unit and method in ("permutation", "conditional"):
        notes.append(_RESCALED_WEIGHTS)
    if method == "omission" and diagnostics.refits_are_adjusted:
        notes.append("The refits are of the same model, and are compared with their like.")
    return notes
