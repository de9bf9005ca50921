"""`ghostspark compare`, and a run's comparison with an earlier one."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from ghostspark.job import terminal
from ghostspark.result import Result
from ghostspark.results.comparison import Comparison, compare
from ghostspark.results.storage.folders import local_path
from ghostspark.results.storage.result_folder import load_result
from ghostspark.results.storage.sheets import to_csv

if TYPE_CHECKING:
    from ghostspark.tracking.tracker import Extras


def find_result(name: str, tracking_uri: str | None) -> Result:
    """`name` is a folder, a run's id, or `runs:/` and an id."""
    run = re.fullmatch(r"runs:/+([\w-]+)(?:/.*)?|([0-9a-f]{32})", name)
    if not run or ((path := local_path(name)) and path.exists()):
        return load_result(name)
    from ghostspark.tracking.tracker import load_run

    return load_run(run[1] or run[2], tracking_uri)


def show_drift(before: Result, after: Result, threshold: float | None) -> Comparison:
    comparison = compare(before, after)
    terminal.show_comparison(comparison, threshold)
    return comparison


def passes(comparison: Comparison | None, threshold: float | None) -> bool:
    return comparison is not None and threshold is not None and bool(comparison.findings(threshold))


def as_extras(comparison: Comparison, baseline: str, threshold: float | None) -> Extras:
    from ghostspark.tracking.tracker import PREFIX, Extras

    findings, table = comparison.findings(threshold or 0.0), comparison.table
    real_changes = table["change"][table["significant"]].abs()
    metrics = {
        "changed_variables": len(real_changes),
        "largest_change": max(real_changes, default=0.0),
        **({"rotation_degrees": comparison.rotation.degrees} if comparison.rotation else {}),
    }
    tags = {"baseline": baseline, "outcome": "changed" if findings else "unchanged"}
    if findings:
        tags["findings"] = " ".join(findings)
    return Extras(
        metrics={f"{PREFIX}compare.{name}": float(value) for name, value in metrics.items()},
        tags={f"{PREFIX}compare.{name}": value for name, value in tags.items()},
        files={"compare.csv": to_csv(table)},
    )
