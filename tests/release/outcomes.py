"""Results as plain values that either tree can write, and the differences between two of them."""

import dataclasses
import math

import numpy as np
import pandas as pd

from ghostspark import Result

RTOL = 1e-12


class AtLeast(dict):
    """A mapping to which a later version may add keys."""


def plain(value):
    if isinstance(value, Result):
        return _result(value)
    if isinstance(value, pd.DataFrame):
        return {
            "index": plain(value.index),
            "header": plain(value.columns),
            "columns": {repr(name): _column(column) for name, column in value.items()},
        }
    if isinstance(value, pd.Series):
        return {"index": plain(value.index), **_column(value)}
    if isinstance(value, pd.Index):
        return _column(value)
    if isinstance(value, np.ndarray):
        return {"dtype": str(value.dtype), "values": plain(value.tolist())}
    if isinstance(value, AtLeast):
        return AtLeast({key: plain(item) for key, item in value.items()})
    if isinstance(value, dict):
        return {repr(key): plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value)
    return value if type(value) in (str, int, bool, type(None)) else f"{type(value).__name__} {value!r}"


def _column(column):
    return {"name": plain(column.name), "dtype": repr(column.dtype), "values": plain(column.tolist())}


def _result(result):
    names = [field.name for field in dataclasses.fields(result)]
    found = AtLeast({name: plain(getattr(result, name)) for name in names if not name.startswith("_")})
    found |= {name: plain(getattr(result, name)) for name in ("eigenvalues", "eigenvectors", "linkage")}
    found["clusters"] = plain(result.clusters())
    found["table"] = AtLeast({name: plain(column) for name, column in result.table.items()})
    found["counts"], found["settings"] = plain(AtLeast(result.counts)), plain(AtLeast(result.settings))
    # That these are there still counts.
    provenance = {**result.provenance}
    provenance |= {name: type(provenance[name]).__name__ for name in ("created", "seconds")}
    versions = provenance["versions"]
    provenance["versions"] = AtLeast(versions | {"ghostspark": type(versions["ghostspark"]).__name__})
    found["provenance"] = plain(AtLeast(provenance))
    return found


def differences(old, new, path=""):
    """A line for each place where `new` breaks with `old`. The order of keys counts."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = [key for key in new if key in old or not isinstance(old, AtLeast)]
        if keys != list(old):
            yield f"{path}: the keys were {list(old)}, and are {list(new)}"
        for key in filter(old.__contains__, new):
            yield from differences(old[key], new[key], f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new)):
            yield from differences(*pair, f"{path}[{place}]")
    elif type(old) is not type(new) or not _is_same(old, new, path):
        yield f"{path}: was {repr(old)[:600]}, and is {repr(new)[:600]}"


def _is_same(old, new, path):
    if isinstance(old, float):
        # A sum in another order moves a unit vector's small entries, and a far tail's chance, by more.
        floor = 1e-14 if "/eigenvectors/" in path else 1e-100 if "_value/" in path else 0
        return math.isclose(old, new, rel_tol=RTOL, abs_tol=floor) or (math.isnan(old) and math.isnan(new))
    return old == new
