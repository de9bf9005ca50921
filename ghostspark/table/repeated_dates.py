"""Warns that a table looks like a forecast's, with several rows for each date, when no `time` was named.

The sign is a date column that repeats, and that determines some of the inputs. A ghost can then learn such an
input from other rows of the same date. The driver looks for it in the table's first rows. Pass 1 is not used,
because a date among its columns would keep the tasks from reading Parquet files directly.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ghostspark.engines.base import Table
from ghostspark.errors import quoted
from ghostspark.table.roles import Roles

# The rows that are looked at are held to this many, and to this many cells.
_MAX_ROWS, _MAX_CELLS = 30_000, 600_000
_MAX_DATE_COLUMNS = 3
_MAX_INPUTS = 200
# A column of text or numbers counts as a date if the model does not read it, its name has one of these words,
# and it has more values than a year has months.
_DATE_WORDS = {"date", "datetime", "timestamp", "time", "ds", "day", "week", "month", "year", "period"}
_MIN_PERIODS_BY_NAME = 13
# A column that the model reads counts only under one of these very names. Others are often a time of day.
_PLAIN_DATE_NAMES = {"date", "day", "week", "period"}
# An input must agree in this many pairs of rows, apart from those with its commonest value. A rare flag would
# agree in all the others by chance.
_MIN_AGREEING_PAIRS = 10
# An input is first compared in this many pairs, which rules out nearly all that a date does not determine.
_SCREENING_PAIRS = 64


def repeated_date_warnings(table: Table, roles: Roles) -> list[str]:
    """Return a warning that names `time=`, if a repeated date determines some of the model's inputs."""
    if roles.time or not (dates := _date_columns(roles)):
        return []
    inputs = [name for name in roles.predictors if roles.fields[name].kind != "other"][:_MAX_INPUTS]
    compared = [*inputs, *roles.targets]
    columns = list(dict.fromkeys([*dates, *compared, *filter(None, [roles.cluster])]))
    try:
        rows = table.head(columns, min(_MAX_ROWS, _MAX_CELLS // len(columns)))
        found = {
            date: _determined_by(date, rows, [n for n in inputs if n != date], compared, roles)
            for date in dates
        }
    except Exception:  # The analysis does not need these columns, so a fault in one must not end it.
        return []
    date = max(found, key=lambda name: len(found[name]))
    if not found[date]:
        return []
    return [
        f"Rows share their {date!r}, which determines {quoted(found[date], 5)}. Ghosts can learn such an "
        "input from the other rows of a date, which a forecast cannot, so it may look needless. The "
        f"intervals may be too narrow too. Pass time={date!r} (--time)."
    ]


def _date_columns(roles: Roles) -> list[str]:
    """Return the columns that may be the table's date: first by their type, and then by their name."""
    used = {*roles.predictors, *roles.targets, roles.weight, roles.offset}
    by_type = [name for name, field in roles.fields.items() if field.is_time]
    by_name = [
        name
        for name, field in roles.fields.items()
        if field.kind in ("number", "text")
        and (name not in used or name.lower() in _PLAIN_DATE_NAMES)
        and not _DATE_WORDS.isdisjoint(map(str.lower, re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)))
    ]
    return [name for name in (*by_type, *by_name) if name != roles.cluster][:_MAX_DATE_COLUMNS]


def _determined_by(
    date: str, rows: pd.DataFrame, inputs: list[str], compared: list[str], roles: Roles
) -> list[str]:
    """Return the inputs that vary between dates but never within one. Rows equal in `compared` are copies."""
    codes, periods = pd.factorize(rows[date])
    if not roles.fields[date].is_time and len(periods) < _MIN_PERIODS_BY_NAME:
        return []
    order = np.argsort(codes, kind="stable")
    pairs = np.array([order[:-1], order[1:]])[:, (np.diff(codes[order]) == 0) & (codes[order[1:]] >= 0)]
    if not pairs.size or (roles.cluster and _agree(rows[roles.cluster], pairs).all()):
        return []  # Clusters that hold whole dates already keep each date in one fold.
    screening = pairs[:, :: max(pairs.shape[1] // _SCREENING_PAIRS, 1)]
    constant = [n for n in inputs if _agree(rows[n], screening).all() and _agree(rows[n], pairs).all()]
    if not constant:
        return []
    are_copies = np.all([_agree(rows[name], pairs) for name in compared], axis=0)
    first_rows = rows.iloc[pairs[0, ~are_copies]]
    counts = {name: first_rows[name].value_counts(dropna=False) for name in constant}
    return [name for name in constant if counts[name].iloc[1:].sum() >= _MIN_AGREEING_PAIRS]


def _agree(column: pd.Series, pairs: np.ndarray) -> np.ndarray:
    """Return whether the two rows of each pair have the same value. Missing values are equal."""
    first, second = pd.factorize(column.take(pairs.ravel()))[0].reshape(2, -1)
    return first == second
