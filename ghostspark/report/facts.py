"""What the sentences, tables and figures all read off a result."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ghostspark.result import Result
from ghostspark.stats import spectrum


def relevances(result: Result) -> pd.Series:
    """Most relevant first."""
    return result.table["relevance"]


def has_effects(result: Result) -> bool:
    return bool(relevances(result).max() > 0)


def has_column(result: Result, column: str) -> bool:
    return column in result.table and bool(result.table[column].notna().any())


def runs(result: Result) -> list[Result]:
    """A result for each method, the main one first."""
    return [result, *result.others.values()]


def run_with(result: Result, column: str) -> Result | None:
    """The first method whose table has `column`."""
    return next((run for run in runs(result) if has_column(run, column)), None)


def variables(result: Result) -> pd.Index:
    """In the main method's order, then those that only another measures."""
    names = dict.fromkeys(name for run in runs(result) for name in run.table.index)
    return pd.Index(list(names), dtype=result.table.index.dtype, name=result.table.index.name)


def by_method(result: Result) -> pd.DataFrame:
    """Relevance with a column per method, in the main method's order."""
    return pd.DataFrame({run.method: relevances(run).reindex(variables(result)) for run in runs(result)})


def largest_segments(result: Result) -> list[tuple[object, Result]]:
    return sorted(result.segments.items(), key=lambda segment: -segment[1].n_rows)


def leading_matrix(result: Result, limit: int) -> pd.DataFrame:
    """V for the `limit` most relevant variables, in feature order."""
    kept = np.flatnonzero(result.matrix.index.isin(result.table.index[:limit]))
    return result.matrix.iloc[kept, kept]


def eigenvalue_shares(result: Result) -> np.ndarray:
    values = result.eigenvalues.to_numpy()
    return values / values.sum()


def eigenvalue_steps(result: Result) -> list[int]:
    """The journal's rule, but for the steps among eigenvalues that together hold next to nothing."""
    if not has_effects(result):
        return []
    shares = eigenvalue_shares(result)
    found = spectrum.steps(shares)
    return found[:1] + [step for step, before in zip(found[1:], found) if shares[before:].sum() >= 0.01]


def alpha(result: Result) -> str:
    return f"{100 * result.settings.get('alpha', 0.01):g}\u00a0%"


def error_name(result: Result) -> str:
    return str(result.provenance.get("error") or "MSPE")


def by_donors(result: Result) -> bool:
    return result.settings.get("ghost") == "auto"
