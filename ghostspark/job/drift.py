"""`ghostspark compare`, and a run's comparison with an earlier one."""

from __future__ import annotations

from ghostspark.job.terminal import MOST_ROWS, figures, print_table, remark, say
from ghostspark.result import Result
from ghostspark.results.comparison import Comparison, compare


def show_drift(before: Result, after: Result, threshold: float | None) -> Comparison:
    comparison = compare(before, after)
    _show(comparison, threshold)
    return comparison


def passes(comparison: Comparison | None, threshold: float | None) -> bool:
    return comparison is not None and threshold is not None and bool(comparison.changes(threshold))


def _show(comparison: Comparison, threshold: float | None) -> None:
    shown = comparison.table.head(MOST_ROWS)
    marks = {
        name: ["*" if flag else " " for flag in shown[name]] for name in ("significant", "rank_significant")
    }
    columns = {
        "before": figures(shown["before"]),
        "after": figures(shown["after"]),
        "change": list(map("{:+.1%} {}".format, shown["change"], marks["significant"])),
        "rank": list(
            map("{} to {} {}".format, shown["rank_before"], shown["rank_after"], marks["rank_significant"])
        ),
    }
    say(f"Change in relevance by {comparison.method} (* beyond sampling noise)")
    if len(shown):
        print_table(list(shown.index), columns, len(comparison.table), None)
    if turn := comparison.rotation:
        say(
            f"Leading eigenspace, of dimension {turn.components}: turned by {turn.degrees:.1f} degrees; "
            f"noise explains up to {turn.noise_degrees:.1f}."
        )
    else:
        say("Leading eigenspace: not compared, since no gap in the eigenvalues stands out from the noise.")
    changes = comparison.changes(threshold or 0.0)
    above = f" and above the threshold of {threshold:g}" if threshold else ""
    say(f"{'Changes' if changes else 'No change'} beyond sampling noise{above}{':' if changes else '.'}")
    for change in changes:
        say(f"  {change}")
    for note in comparison.notes:
        remark(note, "Note", "yellow")
