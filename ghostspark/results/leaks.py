"""Names an input that may give the target away, as one does that is only known after the event."""

from __future__ import annotations

from ghostspark.result import Result
from ghostspark.results.provenance import OUTPUT_VARIANCE

# A model is nearly perfect from this skill or this AUC on.
_MIN_SKILL, _MIN_AUC = 0.95, 0.995
# An input carries nearly all of it from this share on.
_MIN_SHARE = 0.9
_MAX_SHARE_OF_OTHER_CURVES = 0.02
# Where all the inputs stand in for each other, one may have most of what little they carry alone. So it must
# also carry this share of the output's variance by itself.
_MIN_SHARE_ALONE = 0.05


def possible_leak(result: Result) -> str | None:
    """Return the one variable that carries nearly all of a nearly perfect model, if there is one."""
    performance, table = result.performance or {}, result.table
    is_near_perfect = performance.get("skill", 0) >= _MIN_SKILL or performance.get("auc", 0) >= _MIN_AUC
    if not is_near_perfect or len(table) < 2:
        return None
    if result.shapley is not None and result.shapley["share"].iloc[0] >= _MIN_SHARE:
        return str(result.shapley.index[0])
    # A leak is correlated with all the honest inputs, which then take part of its Shapley share.
    if (name := _only_curve(result)) is not None:
        return name
    relevance, least = table["relevance"], _MIN_SHARE_ALONE * result.provenance.get(OUTPUT_VARIANCE, 0)
    return str(table.index[0]) if relevance.iloc[0] >= max(_MIN_SHARE * relevance.sum(), least) > 0 else None


def _only_curve(result: Result) -> str | None:
    """Return the variable whose curve is nearly the whole output, if all the other curves are flat."""
    if (curves := result.curves) is None or curves.empty or not result.provenance.get(OUTPUT_VARIANCE):
        return None
    by_variable = curves.assign(squares=curves["effect"] ** 2 * curves["rows"]).groupby("variable")
    n_outputs = curves["output"].nunique() if "output" in curves else 1
    variances = by_variable["squares"].sum() / by_variable["rows"].sum() * n_outputs
    shares = variances / result.provenance[OUTPUT_VARIANCE]
    is_alone = shares.max() >= _MIN_SHARE and shares.sum() - shares.max() <= _MAX_SHARE_OF_OTHER_CURVES
    return str(shares.idxmax()) if is_alone else None


def leak_warnings(result: Result) -> list[str]:
    if (name := possible_leak(result)) is None:
        return []
    return [
        f"{name!r} is a possible leak: the model is nearly perfect, and rests almost wholly on it. Check "
        "that its value is known at the moment of prediction, and is not worked out from the target."
    ]
