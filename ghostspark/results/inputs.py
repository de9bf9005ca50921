"""Summarises each input's distribution from pass 1, and says which ones moved between two results."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ghostspark.table.layout import Layout
from ghostspark.table.survey import Survey

INPUTS = "inputs"
"""The entry of `provenance` that holds the summaries."""
Summary = dict[str, Any]
"""An input's `rows` (the independent ones), its share `missing`, and either the shares of its commonest
`levels`, or its `mean`, its standard deviation `sd` and the `leverage` of its farthest value.
"""

_MAX_LEVELS = 20
# The chance that any input is said to have moved when none has.
_FALSE_ALARMS = 0.005
# On a large table any change is significant. These are the least that are worth a sentence: of a mean in
# standard deviations, of the standard deviation as a factor, and of a share.
_MIN_MEAN_SHIFT = 0.1
_MIN_SPREAD_FACTOR = 1.25
_MIN_SHARE_CHANGE = 0.01


def input_summaries(survey: Survey, layout: Layout, clusters: float | None) -> dict[str, Summary]:
    """Return a summary of each input that the model reads, but for arrays.

    `clusters` is the effective number of those, if there are any.
    """
    summaries: dict[str, Summary] = {}
    for j, (column, totals) in enumerate(zip(layout.columns, survey.leverage.columns)):
        if column.name in layout.roles.unread or layout.roles.fields[column.name].array:
            continue
        summary: Summary = {
            "rows": float(clusters or survey.rows),
            "missing": survey.missing[j] / survey.rows,
        }
        if column.levels is not None and (weights := survey.levels[(column.name,)].weights):
            total, named = sum(weights.values()), ((str(level), w) for (level,), w in weights.items())
            commonest = sorted(named, key=lambda item: (-round(item[1] / total, 9), item[0]))[:_MAX_LEVELS]
            summary["levels"] = {level: weight / total for level, weight in commonest}
            summary["rows"] = min(summary["rows"], survey.size(layout.roles))
        elif column.is_number and totals.present:
            sd = np.sqrt(totals.squares / totals.present)
            summary |= {"mean": totals.mean, "sd": sd, "leverage": totals.largest}
        summaries[column.name] = {k: v if isinstance(v, dict) else float(v) for k, v in summary.items()}
    return summaries


def pooled_summaries(tables: list[dict[str, Summary]]) -> dict[str, Summary]:
    """Return the summaries of the inputs in several tables together, such as the folds of one."""
    pooled = {}
    for name in (name for name in tables[0] if all(name in table for table in tables)):
        parts = [table[name] for table in tables]
        rows, missing = (np.array([part[key] for part in parts]) for key in ("rows", "missing"))
        present = rows * (1 - missing) / max(rows @ (1 - missing), 1e-300)
        summary: Summary = {"rows": float(rows.sum()), "missing": float(rows @ missing / rows.sum())}
        if all("mean" in part for part in parts):
            means, sds, leverages = np.array([[p["mean"], p["sd"], p["leverage"]] for p in parts]).T
            variance = present @ (sds**2 + (means - present @ means) ** 2)
            leverage = (leverages * present * sds**2).max() / (variance or 1)
            summary |= {
                "mean": float(present @ means),
                "sd": float(variance**0.5),
                "leverage": float(leverage),
            }
        elif all("levels" in part for part in parts):
            # A table that lists all its levels lacks the others. One that lists the commonest may not.
            levels = dict.fromkeys(level for part in parts for level in part["levels"])
            known = (
                n for n in levels if all(n in p["levels"] or len(p["levels"]) < _MAX_LEVELS for p in parts)
            )
            if shares := {n: float(present @ [part["levels"].get(n, 0) for part in parts]) for n in known}:
                summary["levels"] = shares
        pooled[name] = summary
    return pooled


def moved_inputs(before: dict[str, Summary], after: dict[str, Summary]) -> list[str]:
    """Return a sentence for each input whose distribution or share of missing values changed beyond noise."""
    shared = [name for name in before if name in after]
    n_tests = sum(3 + len(before[name].get("levels", ())) for name in shared)
    critical = float(special.ndtri(1 - _FALSE_ALARMS / 2 / max(n_tests, 1)))
    changes = ((name, list(_changes(before[name], after[name], critical))) for name in shared)
    return [f"The input {name!r} moved: {'; '.join(found)}." for name, found in changes if found]


def _changes(old: Summary, new: Summary, critical: float) -> Iterator[str]:
    def differ(first: float, second: float, rows: np.ndarray) -> bool:
        # The angle of a share has the same variance whatever the share.
        angles = 2 * np.arcsin(np.sqrt(np.clip([first, second], 0, 1)))
        is_clear = abs(angles[1] - angles[0]) > critical * np.sqrt((1 / rows).sum())
        return bool(is_clear and abs(second - first) >= _MIN_SHARE_CHANGE)

    rows = np.array([old["rows"], new["rows"]])
    if differ(old["missing"], new["missing"], rows):
        yield f"its missing values went from {old['missing']:.1%} to {new['missing']:.1%}"
    rows = np.maximum(rows * (1 - np.array([old["missing"], new["missing"]])), 1)
    if "mean" in old and "mean" in new:
        shift, sd = abs(new["mean"] - old["mean"]), np.array([old["sd"], new["sd"]])
        least = max(critical * np.sqrt((sd**2 / rows).sum()), _MIN_MEAN_SHIFT * sd.max())
        if shift > least + 1e-9 * abs(old["mean"]):
            yield f"its mean went from {old['mean']:.4g} to {new['mean']:.4g}"
        # The farthest value bounds the kurtosis, and so the error of the logarithm of the variance.
        error = np.sqrt(max(old["leverage"] + new["leverage"], (2 / rows).sum())) / 2
        if sd.max() > sd.min() * max(_MIN_SPREAD_FACTOR, np.exp(critical * error)):
            yield f"its standard deviation went from {sd[0]:.4g} to {sd[1]:.4g}"
    if "levels" in old and "levels" in new:
        # A level that is not listed has at most the least listed share, and at most what is left over.
        bounds = [max(min(*s["levels"].values(), 1 - sum(s["levels"].values())), 0) for s in (old, new)]
        shares = {
            level: (
                old["levels"].get(level, min(bounds[0], new["levels"].get(level, 0))),
                new["levels"].get(level, min(bounds[1], old["levels"].get(level, 0))),
            )
            for level in {**old["levels"], **new["levels"]}
        }
        if moved := [level for level, pair in shares.items() if differ(*pair, rows)]:
            level = max(moved, key=lambda level: abs(shares[level][1] - shares[level][0]))
            yield "the share of {!r} went from {:.1%} to {:.1%}".format(level, *shares[level])


def are_same_rows(before: dict[str, Summary], after: dict[str, Summary]) -> bool:
    """Return whether the inputs that both results have are summarised alike, as those of one table are."""

    def numbers(summary: Summary) -> list[float]:
        return [summary.get(key, 0) for key in ("missing", "mean", "sd")] + [
            *summary.get("levels", {}).values()
        ]

    pairs = [(numbers(summary), numbers(after[name])) for name, summary in before.items() if name in after]
    alike = [np.allclose(old, new, rtol=1e-6, atol=1e-12) for old, new in pairs if len(old) == len(new)]
    return bool(alike) and all(alike)
