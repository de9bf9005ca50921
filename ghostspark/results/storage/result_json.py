"""The format of result.json.

Readers ignore the fields they do not know, so a new optional field keeps the version. Raise it only
when a field changes its meaning, and keep reading the older versions.
"""

from __future__ import annotations

import json
import types
from dataclasses import fields
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from ghostspark.errors import GhostsparkError, first_line
from ghostspark.result import Result
from ghostspark.results.storage.typed_json import Json, decode, encode
from ghostspark.system.redaction import redact_values

FORMAT_VERSION = 1
_NESTED = ("segments", "others")
_MAY_QUOTE_URIS = ("provenance", "warnings", "scorer_reason")


def dumps(result: Result, files: list[str]) -> bytes:
    """`files` names what is saved beside it: a later save replaces those, and nothing else."""
    document = {"format_version": FORMAT_VERSION, "files": files, **_to_json(result)}
    entries = (
        f' "{key}": {json.dumps(item, ensure_ascii=False, allow_nan=False)}' for key, item in document.items()
    )
    return ("{\n" + ",\n".join(entries) + "\n}\n").encode(errors="backslashreplace")


def loads(content: bytes, where: str) -> Result:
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
        return _from_json(document)
    except GhostsparkError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise GhostsparkError(
            f"{where} is damaged ({first_line(error)}). Restore it from a copy, such as the one in "
            "its MLflow run, or run the analysis again."
        ) from error


def files_listed(content: bytes) -> list[str] | None:
    """The files that were saved with this result.json, or None when it is not a result."""
    try:
        document = json.loads(content)
        return [str(name) for name in document["files"]] if "format_version" in document else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def _to_json(result: Result) -> dict[str, Json]:
    document = {f.name: encode(getattr(result, f.name)) for f in fields(result) if f.name not in _NESTED}
    document |= {name: redact_values(document[name]) for name in _MAY_QUOTE_URIS}
    document["segments"] = [
        {"key": encode(key), "result": _to_json(part)} for key, part in result.segments.items()
    ]
    document["others"] = {method: _to_json(other) for method, other in result.others.items()}
    return document


def _from_json(document: dict[str, Json]) -> Result:
    hints = {name: hint for name, hint in get_type_hints(Result).items() if name not in _NESTED}
    values = {name: decode(document[name]) for name in hints if name in document}
    for name, value in values.items():
        if not _fits(value, hints[name]):
            raise TypeError(f"{name!r} holds the wrong kind of value")
    result = Result(
        **values,
        segments={decode(part["key"]): _from_json(part["result"]) for part in document.get("segments", [])},
        others={method: _from_json(other) for method, other in document.get("others", {}).items()},
    )
    _check_tables(result.matrix, result.table)
    return result


def _fits(value: Any, hint: Any) -> bool:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is types.UnionType:
        return any(_fits(value, part) for part in parts)
    if origin in (list, dict):
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, origin) and all(_fits(item, parts[-1]) for item in items)
    return hint is Any or isinstance(value, int | float if hint in (int, float) else hint)


def _check_tables(matrix: pd.DataFrame, table: pd.DataFrame) -> None:
    names = list(matrix.index)
    if not names or names != list(matrix.columns) or sorted(names) != sorted(table.index):
        raise ValueError("the matrix and the table name different variables")
    if "relevance" not in table or any(dtype.kind not in "fi" for dtype in [*matrix.dtypes, *table.dtypes]):
        raise ValueError("the matrix or the table lacks its numbers")
    if not np.isfinite(matrix.to_numpy()).all():
        raise ValueError("the matrix has missing entries")
