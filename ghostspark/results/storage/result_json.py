"""Writes and reads result.json and selection.json, which hold every field of a `Result` or a `Selection`.

Reading validates the fields, so that a damaged file gives a clear error. Readers ignore unknown fields, so a
new optional field keeps `FORMAT_VERSION`. Increase that only when a field changes its meaning, and keep
reading the older versions.
"""

from __future__ import annotations

import json
import types
from collections.abc import Callable
from dataclasses import fields
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from ghostspark.errors import GhostsparkError, first_line
from ghostspark.result import Result
from ghostspark.results.storage.typed_json import Json, decode, encode
from ghostspark.selection import Selection
from ghostspark.stats.merging import T
from ghostspark.system.redaction import redact_values

FORMAT_VERSION = 1
# These fields hold further results, and are converted recursively.
_NESTED = ("segments", "others")
# These fields may quote a URI, so credentials in them are masked.
_MAY_QUOTE_URIS = ("provenance", "warnings", "scorer_reason")
# For each table of a review: its columns that name variables, and those that hold floats.
_COLUMNS_OF_A_REVIEW = {
    "shapley": ([], ["share", "ci_low", "ci_high"]),
    "curves": (["variable"], ["effect"]),
    "interactions": (["first", "second"], ["strength", "ci_low", "ci_high"]),
    "proxies": (["variable"], ["association", "gap"]),
}


def dumps(result: Result | Selection, files: list[str]) -> bytes:
    """Return the JSON file's content. `files` lists those saved beside it, which a later save replaces."""
    document = {"format_version": FORMAT_VERSION, "files": files, **_to_json(result)}
    entries = (
        f' "{key}": {json.dumps(item, ensure_ascii=False, allow_nan=False)}' for key, item in document.items()
    )
    return ("{\n" + ",\n".join(entries) + "\n}\n").encode(errors="backslashreplace")


def loads(content: bytes, where: str) -> Result:
    """Parse a result.json. `where` names the file in error messages."""
    return _loads(content, where, _result_from_json)


def loads_selection(content: bytes, where: str) -> Selection:
    return _loads(content, where, _selection_from_json)


def _loads(content: bytes, where: str, from_json: Callable[[dict[str, Json]], T]) -> T:
    """Check the format's version and build the object. Any fault in the content is reported as damage."""
    try:
        document = json.loads(content)
        version = document.get("format_version") if isinstance(document, dict) else None
        if type(version) is not int or version < 1:
            raise GhostsparkError(f"{where} has no valid format_version, so it is not a ghostspark result.")
        if version > FORMAT_VERSION:
            raise GhostsparkError(
                f"{where} has format {version}, and this ghostspark reads up to format {FORMAT_VERSION}. "
                "Upgrade ghostspark to open it."
            )
        return from_json(document)
    except GhostsparkError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise GhostsparkError(
            f"{where} is damaged ({first_line(error)}). Restore it from a copy, such as the one in "
            "its MLflow run, or run the analysis again."
        ) from error


def files_listed(content: bytes) -> list[str] | None:
    """Return the files that were saved with this JSON file, or None if ghostspark did not write it."""
    try:
        document = json.loads(content)
        return [str(name) for name in document["files"]] if "format_version" in document else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def _to_json(result: Result | Selection) -> dict[str, Json]:
    document = {f.name: encode(getattr(result, f.name)) for f in fields(result) if f.name not in _NESTED}
    document |= {name: redact_values(document[name]) for name in _MAY_QUOTE_URIS if name in document}
    if isinstance(result, Selection):
        return document
    document["segments"] = [
        {"key": encode(key), "result": _to_json(part)} for key, part in result.segments.items()
    ]
    document["others"] = {method: _to_json(other) for method, other in result.others.items()}
    return document


def _decode_fields(kind: type, document: dict[str, Json]) -> dict[str, Any]:
    """Decode the fields of the dataclass `kind` that the document has, and check their types."""
    hints = {name: hint for name, hint in get_type_hints(kind).items() if name not in _NESTED}
    values = {name: decode(document[name]) for name in hints if name in document}
    for name, value in values.items():
        if not _matches_type(value, hints[name]):
            raise TypeError(f"{name!r} holds the wrong kind of value")
    return values


def _selection_from_json(document: dict[str, Json]) -> Selection:
    selection = Selection(**_decode_fields(Selection, document))
    _check_performance(selection.performance)
    for steps in (selection.path, selection.needed):
        _check_float_columns(steps, ["loss_increase", "ci_low", "ci_high"])
    if not (0 <= selection.tolerance < np.inf and 0 <= selection.loss < np.inf):
        raise ValueError("the tolerance or the loss is not a number of 0 or more")
    if list(selection.path["variable"]) != selection.drop or set(selection.needed["variable"]) - set(
        selection.keep
    ):
        raise ValueError("the tables and the lists name different variables")
    return selection


def _result_from_json(document: dict[str, Json]) -> Result:
    result = Result(
        **_decode_fields(Result, document),
        segments={
            decode(part["key"]): _result_from_json(part["result"]) for part in document.get("segments", [])
        },
        others={method: _result_from_json(other) for method, other in document.get("others", {}).items()},
    )
    _check_tables(result.matrix, result.table)
    _check_performance(result.performance)
    if result.hierarchy is not None:
        _check_float_columns(result.hierarchy, ["relevance", "ci_low", "ci_high", "of_variance"])
        if not all(isinstance(names, tuple) and names for names in result.hierarchy["variables"]):
            raise ValueError("a set of the hierarchy has no variables")
    for name, (labels, numbers) in _COLUMNS_OF_A_REVIEW.items():
        if (part := getattr(result, name)) is not None:
            _check_float_columns(part, numbers)
            if not set(part.index if name == "shapley" else part[labels].stack()) <= set(result.table.index):
                raise ValueError(f"{name!r} names variables that the result lacks")
    return result


def _check_performance(performance: dict[str, Any] | None) -> None:
    if performance is None:
        return
    numbers = [performance.get("auc", 0), *map(performance.get, ("model", "calibrated", "constant", "skill"))]
    if not isinstance(performance.get("loss"), str) or not all(isinstance(n, int | float) for n in numbers):
        raise ValueError("the performance lacks its numbers")


def _check_float_columns(table: pd.DataFrame, columns: list[str]) -> None:
    if any(dtype.kind != "f" for dtype in table[columns].dtypes):
        raise ValueError("a table lacks its numbers")


def _matches_type(value: Any, hint: Any) -> bool:
    """Return whether `value` matches the type hint. Ints and floats pass for each other."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin is types.UnionType:
        return any(_matches_type(value, part) for part in parts)
    if origin in (list, dict):
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, origin) and all(_matches_type(item, parts[-1]) for item in items)
    return hint is Any or isinstance(value, int | float if hint in (int, float) else hint)


def _check_tables(matrix: pd.DataFrame, table: pd.DataFrame) -> None:
    """Raise unless the matrix is finite, and it and the table are numeric and name the same variables."""
    names = list(matrix.index)
    if not names or names != list(matrix.columns) or sorted(names) != sorted(table.index):
        raise ValueError("the matrix and the table name different variables")
    if "relevance" not in table or any(dtype.kind not in "fi" for dtype in [*matrix.dtypes, *table.dtypes]):
        raise ValueError("the matrix or the table lacks its numbers")
    if not np.isfinite(matrix.to_numpy()).all():
        raise ValueError("the matrix has missing entries")
