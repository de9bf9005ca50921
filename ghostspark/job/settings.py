"""Declares every setting of `ghostspark run`, `review` and `select` once, with its parser and its help.

`arguments.py` makes a flag of each, and `config_file.py` accepts each as a YAML key.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ghostspark.errors import quoted, suggestion
from ghostspark.options import SWITCH_WORDS

Values = dict[str, Any]
"""Settings by name, each of the type that its own `parse` gives."""
RawValue = str | list["RawValue"] | dict[str, "RawValue"]
"""A setting before parsing. YAML values stay text, as flags do, so a column may be named `no` or `007`."""


@dataclass(frozen=True)
class Setting:
    """One setting, which is both a flag and a key of the configuration file."""

    name: str
    parse: Callable[[RawValue], object]
    """Converts the raw value, or raises ValueError with a phrase to print after the setting's name."""
    placeholder: str
    """What stands for the value in the help, such as COLUMN."""
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


def text(given: RawValue) -> str:
    if not isinstance(given, str):
        raise ValueError("takes one value, not a list or a mapping. Put it in quotes if it has brackets.")
    return given


def names(given: RawValue) -> tuple[str, ...]:
    """Parse a list of names, or one comma-separated string in which names may be quoted as in CSV."""
    if isinstance(given, str):
        return tuple(
            name.strip() for name in next(csv.reader([given.replace("\n", " ")], skipinitialspace=True))
        )
    if not isinstance(given, list) or not all(isinstance(name, str) for name in given):
        raise ValueError("takes a list of names, such as [age, income].")
    return tuple(map(str, given))


def groups(given: RawValue) -> dict[str, tuple[str, ...]]:
    """Parse a flag's `name=a,b`, or a YAML mapping, into the columns of each group."""
    if isinstance(given, str) and "=" in given:
        name, _, columns = given.partition("=")
        given = {name.strip(): columns}
    if not isinstance(given, dict):
        raise ValueError(
            "takes names with their columns: size=rooms,area as a flag, size: [rooms, area] in YAML."
        )
    return {name: names(columns) for name, columns in given.items()}


def whole_number(given: RawValue) -> int:
    if not re.fullmatch(r"\s*\d{1,19}(_\d{3})*\s*", text(given)):
        raise ValueError(f"takes a whole number, such as 5000, not {given!r}.")
    return int(text(given))


def non_negative(given: RawValue) -> float:
    if not re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?\s*", text(given)):
        raise ValueError(f"takes a number that is not negative, such as 0.05, not {given!r}.")
    return float(text(given))


def switch(given: RawValue) -> bool:
    if (value := SWITCH_WORDS.get(text(given).strip().lower())) is None:
        raise ValueError(f"takes true or false, not {given!r}.")
    return value


def _engine(given: RawValue) -> str:
    engines = ("spark", "local")
    if given not in engines:
        raise ValueError(
            f"must be one of {quoted(engines)}, not {given!r}.{suggestion(text(given), engines)}"
        )
    return text(given)


def _run_key(given: RawValue) -> str:
    # It becomes a SQL literal and the name of a partition's folder.
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.:+-]{0,99}", text(given)):
        raise ValueError(f"takes up to 100 letters, digits and _.:+-, such as 2026-03-01, not {given!r}.")
    return text(given)


def _table_name(given: RawValue) -> str:
    part = r"(\w+|`[^`$]+`)"
    if not re.fullmatch(rf"{part}(\.{part}){{0,2}}", text(given)):
        raise ValueError(
            f"takes a table's name, such as main.ml.relevance or `my-db`.relevance, not {given!r}."
        )
    return text(given)


DEFAULT_OUTPUT = "ghostspark-output"
COMBINED_OUTPUT = "ghostspark-combined"
DEFAULT_TOLERANCE = 0.01  # The same as in `ghostspark.select`.

TABLE_SETTINGS = (
    Setting("data", text, "PATH_OR_TABLE", "the test table: a file, a folder or a catalog table"),
    Setting("query", text, "SQL", "a query to read in place of --data"),
    Setting("format", text, "NAME", "the format, where the path does not tell"),
    Setting("where", text, "CONDITION", "keep the rows that meet this SQL condition"),
    Setting("delimiter", text, "CHAR", "CSV: what separates the cells"),
    Setting("decimal", text, "CHAR", "CSV: the decimal mark"),
    Setting("thousands", text, "CHAR", "CSV: the thousands mark"),
    Setting("encoding", text, "NAME", "CSV: the encoding, such as cp1252"),
    Setting("header_row", whole_number, "N", "CSV: the line that holds the column names"),
    Setting("na_values", names, "A,B", "CSV: the spellings of a missing value"),
    Setting("as_text", names, "A,B", "CSV: columns to read as text, such as codes with leading zeros"),
)
_ANALYSIS_SETTINGS = (
    Setting("model", text, "URI_OR_FILE", "the fitted model: an MLflow URI or folder, or a file"),
    Setting(
        "target", names, "COLUMN", "what the model predicts; adds the error and each variable's loss increase"
    ),
    Setting("protected", names, "A,B", "columns such as sex or age, to look for proxies of"),
    Setting("features", names, "A,B", "the columns to replace (default: the model's own)"),
    Setting("method", names, "A,B", "ghost (default), permutation, omission, conditional; one or several"),
    Setting("ghost", text, "KIND", "linear (default), auto, ridge, additive, or a scikit-learn regressor"),
    Setting("groups", groups, "NAME=A,B", "columns or patterns to replace together; repeat for each group"),
    Setting("categorical", names, "A,B", "numeric columns to treat as levels"),
    Setting("weight", text, "COLUMN", "row weights"),
    Setting("weight_kind", text, "KIND", "counts (default for integers), or sampling"),
    Setting("cluster", text, "COLUMN", "rows that share this column are not independent"),
    Setting("time", text, "COLUMN", "rows that are close in this date or number are not independent"),
    Setting("by", text, "COLUMN", "also give the relevance for each value of this column"),
    Setting("ids", names, "A,B", "columns that identify a row, for --effects and the most affected rows"),
    Setting("drop_missing", switch, "", "drop the rows with a missing feature"),
    Setting("response", text, "KIND", "classifiers: probability or margin"),
    Setting("train", text, "PATH_OR_TABLE", "the training table, for omission"),
    Setting("n_train", whole_number, "N", "the size of the training set, for the pseudo-F"),
    Setting("alpha", non_negative, "LEVEL", "the level of the critical values (default: 0.01)"),
    Setting("repeats", whole_number, "N", "draws to average, for the random methods"),
    Setting("precision", non_negative, "ERROR", "score only the rows needed for this relative error"),
    Setting("seed", whole_number, "N", "the random seed (default: 0)"),
    Setting("scorer", text, "KIND", "auto (default), or predict to turn the shortcuts off"),
    Setting(
        "loss",
        text,
        "KIND",
        "squared, absolute, log, brier, poisson, gamma, tweedie:1.5, quantile:0.9, auc, average_precision, "
        "or FILE.py:FUNCTION",
    ),
    Setting("offset", text, "COLUMN", "added to the model's margin, as init_score and base_margin are"),
    Setting("exposure", text, "COLUMN", "its logarithm is added to the model's margin"),
    Setting("hierarchy", switch, "", "measure the sets of variables too (default: true)"),
    Setting("tolerance", non_negative, "SHARE", "how much the loss may rise (default: 0.01)"),
)
_OUTPUT_SETTINGS = (
    Setting("output", text, "FOLDER", f"where the result is saved (default: {DEFAULT_OUTPUT})"),
    Setting("effects", text, "PATH", "also write each row's effects there, as Parquet"),
    Setting("results_table", _table_name, "TABLE", "also add a row per method and variable to this table"),
    Setting("run_key", _run_key, "KEY", "names the run; a rerun with the same key replaces its rows"),
    Setting("compare_with", text, "RESULT", "a result folder, an MLflow run, 'last' or 'last-unchanged'"),
    Setting(
        "threshold", non_negative, "SIZE", "exit with 3 on a significant change above this size, such as 0.2"
    ),
)
_MLFLOW_SETTINGS = (
    Setting("tracking_uri", text, "URI", "default: MLFLOW_TRACKING_URI, else sqlite:///mlflow.db"),
    Setting("experiment", text, "NAME", "default: the current experiment, else ghostspark"),
    Setting("no_mlflow", switch, "", "do not log the run"),
    Setting("no_model_metrics", switch, "", "log the metrics to the run alone, not to the logged model too"),
)
_RUNNING_SETTINGS = (
    Setting(
        "engine",
        _engine,
        "KIND",
        "spark, or local for a table that fits in memory (default: local for a small file)",
    ),
    Setting("remote", text, "URL", "a Spark Connect server, as sc://host:port"),
    Setting("verbose", switch, "", "show Spark's log and tracebacks"),
)
SECTIONS = {
    "table": TABLE_SETTINGS,
    "analysis": _ANALYSIS_SETTINGS,
    "output": _OUTPUT_SETTINGS,
    "MLflow": _MLFLOW_SETTINGS,
    "running": _RUNNING_SETTINGS,
}
SETTINGS = {setting.name: setting for section in SECTIONS.values() for setting in section}

_RUN_ONLY_SETTINGS = (
    *("method", "by", "n_train", "alpha", "repeats", "precision", "hierarchy"),
    *("effects", "results_table", "compare_with", "threshold"),
)
RUN_SETTINGS = [name for name in SETTINGS if name not in ("tolerance", "protected")]
REVIEW_SETTINGS = [name for name in SETTINGS if name not in ("tolerance", "ghost", "hierarchy")]
SELECT_SETTINGS = [name for name in SETTINGS if name not in (*_RUN_ONLY_SETTINGS, "protected")]
# The help of the settings whose meaning or default differs in `select`.
HELP_IN_SELECT = {
    "target": "what the model predicts (default: preserve the model's output)",
    "features": "the columns that may be dropped (default: the model's own)",
    "ghost": "auto (default), linear, ridge, additive, or a scikit-learn regressor",
    "ids": "columns that identify a row, and so are no features",
    "train": "the training table, to confirm the answer by one refit",
    "run_key": "names the run",
}
