"""A result's tables as CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import json

import pandas as pd

from ghostspark.result import Result
from ghostspark.selection import Selection
from ghostspark.stats.merging import T

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def sheets(result: Result | Selection) -> dict[str, bytes]:
    if isinstance(result, Selection):
        return {"selection.csv": to_csv(decisions(result))}
    eigenvalues = result.eigenvalues
    tables = {
        "relevance.csv": side_by_side(result),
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
        # As a JSON list, which tells any names apart.
        names = pd.Index([json.dumps(own, ensure_ascii=False) for own in sets["variables"]], name="variables")
        tables["hierarchy.csv"] = sets.drop(columns="variables").set_axis(names)
    return {name: to_csv(table) for name, table in tables.items()}


def side_by_side(result: Result) -> pd.DataFrame:
    """The table of the first method, then those of the others under names like `permutation_relevance`."""
    others = [other.table.add_prefix(f"{method}_") for method, other in result.others.items()]
    return pd.concat([result.table, *others], axis=1, sort=False)


def decisions(selection: Selection) -> pd.DataFrame:
    """A row for each variable: the path, then those that stay."""
    tried = pd.concat([selection.path, selection.needed]).set_index("variable")
    table = tried.reindex(
        pd.Index([*tried.index, *(n for n in selection.keep if n not in tried.index)], name="variable")
    )
    table.insert(0, "decision", ["drop"] * len(selection.drop) + ["keep"] * len(selection.keep))
    return table


def to_csv(table: pd.DataFrame) -> bytes:
    """The index is the first column."""
    cells = table.reset_index(allow_duplicates=True)
    header = [_as_text(name) for name in cells.columns]
    columns = [c if c.dtype.kind in "fiub" else c.astype(object).map(_as_text) for _, c in cells.items()]
    # With both characters as the line ending, a name that holds either one is quoted.
    text = pd.concat(columns, axis=1).to_csv(index=False, header=header, lineterminator="\r\n")
    # Excel needs the byte-order mark to read UTF-8, and some other readers trip on it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="backslashreplace")


def _segments(result: Result) -> pd.DataFrame:
    parts = []
    for key, segment in result.segments.items():
        part = side_by_side(segment).rename_axis(index="variable").reset_index()
        part.insert(1, "n_rows", segment.n_rows)
        parts.append(part.set_axis(pd.Index([key] * len(part), dtype=object, tupleize_cols=False)))
    return pd.concat(parts).rename_axis(index="segment")


def _as_text(value: T) -> T | str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r")):
        return f"'{value}"
    return value
