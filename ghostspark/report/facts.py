"""Small queries on a `Result` that the report's sentences, tables and figures share.

A run of several methods gives one main result, which holds the other methods' results in `others`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ghostspark.result import Result
from ghostspark.results.provenance import OUTPUT_VARIANCE
from ghostspark.stats import spectrum
from ghostspark.table.layout import DROPPED

# A later step in the eigenvalues is reported only if those after the previous step hold this share of
# the total. Steps among negligible eigenvalues would only distract.
_MIN_REMAINING_SHARE = 0.01
# What to call the model's output, by the scale on which it was measured.
_OUTPUT_NAMES = {
    "probability": "the predicted probability",
    "margin": "the margin",
    "score": "the score",
    "membership": "the membership",
}


def relevances(result: Result) -> pd.Series:
    """Return each variable's relevance, the largest first."""
    return result.table["relevance"]


def output_name(result: Result) -> str:
    return _OUTPUT_NAMES.get(result.provenance.get("response", ""), "the prediction")


def is_probability(result: Result) -> bool:
    return result.provenance.get("response") == "probability"


def output_variance(result: Result) -> float | None:
    """Return the variance of the model's output. Early results have it only in their hierarchy, if at all."""
    if variance := result.provenance.get(OUTPUT_VARIANCE):
        return float(variance)
    if result.hierarchy is None or (sets := result.hierarchy[result.hierarchy["of_variance"] > 0]).empty:
        return None
    return float(sets["relevance"].iloc[0] / sets["of_variance"].iloc[0])


def shares_alone(result: Result) -> pd.Series:
    """Return each variable's relevance as a share of the output's variance. It is NaN if that is unknown."""
    return relevances(result) / (output_variance(result) or np.nan)


def has_fixed_inputs(result: Result) -> bool:
    """Return whether some of what moves the output is never replaced."""
    is_passed = any(why != DROPPED for why in result.passed_through.values())
    return is_passed or "offset" in result.settings or "exposure" in result.settings


def has_effects(result: Result) -> bool:
    """Return whether any variable has a relevance above 0."""
    return bool(relevances(result).max() > 0)


def has_column(result: Result, column: str) -> bool:
    """Return whether the result's table has this column, with at least one value in it."""
    return column in result.table and bool(result.table[column].notna().any())


def method_results(result: Result) -> list[Result]:
    """Return the result of each method, the main one first."""
    return [result, *result.others.values()]


def first_with_column(result: Result, column: str) -> Result | None:
    """Return the result of the first method whose table has values in `column`."""
    return next((run for run in method_results(result) if has_column(run, column)), None)


def variables(result: Result) -> pd.Index:
    """Return all variables: the main method's by relevance, then those that only other methods measure."""
    names = dict.fromkeys(name for run in method_results(result) for name in run.table.index)
    return pd.Index(list(names), dtype=result.table.index.dtype, name=result.table.index.name)


def by_method(result: Result) -> pd.DataFrame:
    """Return the relevances, with a row for each variable and a column for each method."""
    return pd.DataFrame(
        {run.method: relevances(run).reindex(variables(result)) for run in method_results(result)}
    )


def largest_segments(result: Result) -> list[tuple[object, Result]]:
    """Return each segment's value and result, the segment with the most rows first."""
    return sorted(result.segments.items(), key=lambda segment: -segment[1].n_rows)


def leading_matrix(result: Result, limit: int) -> pd.DataFrame:
    """Return the relevance matrix V for the `limit` most relevant variables, in their original order."""
    kept = np.flatnonzero(result.matrix.index.isin(result.table.index[:limit]))
    return result.matrix.iloc[kept, kept]


def eigenvalue_shares(result: Result) -> np.ndarray:
    values = result.eigenvalues.to_numpy()
    return values / values.sum()


def eigenvalue_steps(result: Result) -> list[int]:
    """Return how many eigenvalues of V come before each step.

    A step is a drop between neighbouring log eigenvalues that is an outlier among all such drops. The first
    one says how many eigenvectors are worth reading (docs/method.md).
    """
    if not has_effects(result):
        return []
    shares = eigenvalue_shares(result)
    steps = spectrum.steps(shares)
    return steps[:1] + [
        step for step, previous in zip(steps[1:], steps) if shares[previous:].sum() >= _MIN_REMAINING_SHARE
    ]


def alpha_text(result: Result) -> str:
    """Return the significance level as text, such as "1 %"."""
    return f"{100 * result.settings.get('alpha', 0.01):g}\u00a0%"


def error_name(result: Result) -> str:
    """Return the name of the model's error measure: "MSPE" or "Brier score"."""
    return str(result.provenance.get("error") or "MSPE")


def uses_donors(result: Result) -> bool:
    """Return whether the run replaced variables by values from similar rows (`ghost="auto"`)."""
    return result.settings.get("ghost") == "auto"
