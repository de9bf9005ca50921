"""Prints a `Selection` on the terminal at the end of `ghostspark select`."""

from ghostspark.job.terminal import MAX_TABLE_ROWS, format_numbers, print_prose, print_table, print_warning
from ghostspark.report.marks import as_text
from ghostspark.report.selection import baseline_name, cost_name, sentences
from ghostspark.selection import Selection


def show_selection(selection: Selection) -> None:
    """Print the dropped variables with the cumulative loss increase, then the summary and warnings."""
    baseline = baseline_name(selection).removeprefix("mean ")
    print_prose(f"Selection on {selection.n_rows:,} rows, {baseline} {selection.loss:.4g}")
    if len(shown := selection.path.head(MAX_TABLE_ROWS)):
        ends = (format_numbers(shown[end], "+.2%") for end in ("ci_low", "ci_high"))
        columns = {
            f"{cost_name(selection).lower()} so far": format_numbers(shown["loss_increase"], "+.2%"),
            "95% interval": list(map("{} to {}".format, *ends)),
        }
        print_table(list(shown["variable"]), columns, len(selection.path), "selection.csv")
    for sentence in as_text(sentences(selection)):
        print_prose(sentence)
    for warning in selection.warnings:
        print_warning(warning)
