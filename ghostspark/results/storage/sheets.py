"""Converts the tables of a result or a selection to CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import json

import pandas as pd

from ghostspark.result import Result
from ghostspark.selection import Selection
from ghostspark.stats.merging import T

# A spreadsheet may run a cell that starts with one of these as a formula. The last four are full-width.
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def sheets(result: Result | Selection) -> dict[str, bytes]:
    """Return the content of each CSV file, by file name."""
    if isinstance(result, Selection):
        return {"selection.csv": to_csv(decisions(result))}
    eigenvalues = result.eigenvalues
    tables = {
        "relevance.csv": all_methods_table(result),
        "matrix.csv": result.matrix,
        **{f"matrix_{method}.csv": other.matrix for method, other in result.others.items()},
        "eigenvectors.csv": result.eigenvectors,
    }
    tables = {name: table.rename_axis(index="variable") for name, table in tables.items()}
    tables["eigenvalues.csv"] = eigenvalues.to_frame().assign(share=eigenvalues / eigenvalues.sum())
    if result.segments:
        tables["segments.csv"] = _segments(result)
    if result.top_rows is not None:
        tables["top_rows.csv"] = result.top_rows.rename_axis(index="variable")
    if (sets := result.hierarchy) is not None:
        # Each set is written as a JSON list, which is unambiguous whatever characters the names hold.
        names = pd.Index(
            [json.dumps(members, ensure_ascii=False) for members in sets["variables"]], name="variables"
        )
        tables["hierarchy.csv"] = sets.drop(columns="variables").set_axis(names)
    if result.shapley is not None:
        tables["shapley.csv"] = result.shapley
    for name in ("curves", "interactions", "proxies"):
        if (part := getattr(result, name)) is not None:
            tables[f"{name}.csv"] = part.set_index(part.columns[0])
    return {name: to_csv(table) for name, table in tables.items()}


def all_methods_table(result: Result) -> pd.DataFrame:
    """Return the first method's table, joined with the others' under names like `permutation_relevance`."""
    others = [other.table.add_prefix(f"{method}_") for method, other in result.others.items()]
    return pd.concat([result.table, *others], axis=1, sort=False)


def decisions(selection: Selection) -> pd.DataFrame:
    """Return "drop" or "keep" and the cost for each variable, the dropped ones first and in order."""
    tried = pd.concat([selection.path, selection.needed]).set_index("variable")
    table = tried.reindex(
        pd.Index([*tried.index, *(n for n in selection.keep if n not in tried.index)], name="variable")
    )
    table.insert(0, "decision", ["drop"] * len(selection.drop) + ["keep"] * len(selection.keep))
    return table


def to_csv(table: pd.DataFrame) -> bytes:
    """Return the table as CSV, with its index as the first column and with formulas escaped."""
    cells = table.reset_index(allow_duplicates=True)
    header = [_escape_formula(name) for name in cells.columns]
    columns = [
        c if c.dtype.kind in "fiub" else c.astype(object).map(_escape_formula) for _, c in cells.items()
    ]
    # With both characters as the line ending, a name that holds either one is quoted.
    text = pd.concat(columns, axis=1).to_csv(index=False, header=header, lineterminator="\r\n")
    # Excel needs the byte-order mark to read UTF-8, and some other readers trip on it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="backslashreplace")


def _segments(result: Result) -> pd.DataFrame:
    """Return the tables of all segments stacked, indexed by the segment's value."""
    parts = []
    for key, segment in result.segments.items():
        part = all_methods_table(segment).rename_axis(index="variable").reset_index()
        part.insert(1, "n_rows", segment.n_rows)
        parts.append(part.set_axis(pd.Index([key] * len(part), dtype=object, tupleize_cols=False)))
    return pd.concat(parts).rename_axis(index="segment")


def _escape_formula(value: T) -> T | str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r")):
        return f"'{value}"
    return value
