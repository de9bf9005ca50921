"""Joins the tables that `review` adds, for `combining.py`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ghostspark.result import Result
from ghostspark.results.provenance import PROTECTED_GROUPS
from ghostspark.stats import inference
from ghostspark.stats.retraining import Retraining


def add_mean_review(combined: Result, results: Sequence[Result], retraining: Retraining) -> None:
    """Give `combined` each table of a review that all the results have."""
    if shares := _of_all(results, "shapley"):
        combined.shapley = _with_intervals(shares, "share", retraining)
    if pairs := _of_all(results, "interactions"):
        # Each result names the two in the order of its own ranking.
        keyed = [part.set_axis(list(map(frozenset, zip(part["first"], part["second"])))) for part in pairs]
        combined.interactions = _with_intervals(keyed, "strength", retraining).reset_index(drop=True)
    if proxies := _of_all(results, "proxies"):
        means = pd.concat(proxies).groupby(["protected", "variable"], sort=False).mean()
        combined.proxies = means.reset_index().astype({"protected": object, "variable": object})
        combined.provenance[PROTECTED_GROUPS] = _mean_groups(results)
    if curves := _of_all(results, "curves"):
        combined.curves = _mean_curves(curves, len(results) / len(retraining.results_per_table))


def _of_all(results: Sequence[Result], name: str) -> list[pd.DataFrame]:
    tables = [getattr(result, name) for result in results]
    return [] if any(table is None for table in tables) else tables


def _mean_groups(results: Sequence[Result]) -> dict[str, list[dict[str, Any]]]:
    """Return each protected attribute's groups, if every result has the same ones. Quartiles seldom are."""
    every, found = [result.provenance.get(PROTECTED_GROUPS, {}) for result in results], {}
    for name in every[0]:
        by_label = [{group["group"]: group for group in own.get(name, [])} for own in every]
        if all(own.keys() == by_label[0].keys() for own in by_label):
            found[name] = [
                {
                    "group": label,
                    "share": float(np.mean([own[label]["share"] for own in by_label])),
                    "mean": pd.DataFrame([own[label]["mean"] for own in by_label]).mean().to_dict(),
                }
                for label in by_label[0]
            ]
    return found


def _with_intervals(tables: list[pd.DataFrame], column: str, retraining: Retraining) -> pd.DataFrame:
    """Return the mean of a share, the largest first, for the rows that every table has."""
    shared = [key for key in tables[0].index if all(key in table.index for table in tables)]
    parts = [table.iloc[table.index.get_indexer(pd.Index(shared, dtype=object))] for table in tables]
    values = np.array([part[column] for part in parts])
    errors = (np.array([part["ci_high"] for part in parts]) - values) / inference.quantile(np.inf)
    mean, margin = values.mean(axis=0), retraining.margin_of_error(values, errors, None)
    found = parts[0].assign(**{column: mean}, ci_low=np.maximum(mean - margin, 0), ci_high=mean + margin)
    return found.sort_values(column, ascending=False, kind="stable")


def _mean_curves(tables: list[pd.DataFrame], results_per_table: float) -> pd.DataFrame:
    """Return the mean of the curves at the first one's values. A level counts where a result has it."""
    keys = [name for name in ("variable", "output") if name in tables[0]]
    every = [dict(list(table.groupby(keys, sort=False))) for table in tables]
    parts = []
    for key, first in every[0].items():
        effects, rows = np.array([_at_values(own[key], first) for own in every if key in own]).swapaxes(0, 1)
        counts = np.round(rows.sum(axis=0) / results_per_table).astype(int)
        parts.append(first.assign(effect=np.nanmean(effects, axis=0), rows=counts))
    return pd.concat(parts, ignore_index=True) if parts else tables[0]


def _at_values(curve: pd.DataFrame, first: pd.DataFrame) -> np.ndarray:
    """Return one curve's effects and rows at the values of the `first`, as (2, value)."""
    by_value = dict(zip(curve["value"], curve[["effect", "rows"]].to_numpy(float)))
    found = np.array([by_value.get(value, (np.nan, 0)) for value in first["value"]])
    own, is_present = curve.dropna(subset="value"), first["value"].notna().to_numpy()
    if (x := _positions(own["value"])) is not None and (
        at := _positions(first["value"][is_present])
    ) is not None:
        cumulative = np.interp(at, x, own["rows"].cumsum(), left=0)
        cumulative[-1] = own["rows"].sum()
        found[is_present] = np.column_stack([np.interp(at, x, own["effect"]), np.diff(cumulative, prepend=0)])
    return found.T


def _positions(values: pd.Series) -> np.ndarray | None:
    """Return the numbers or times along a curve as floats, or None if the values are levels."""
    kind = pd.api.types.infer_dtype(values)
    if kind != "floating" and not kind.startswith("date"):
        return None
    x = np.array([value if kind == "floating" else pd.Timestamp(value).timestamp() for value in values])
    return x if (np.diff(x) > 0).all() else None
