"""A result as MLflow's parameters and metrics, under keys that every store accepts."""

from __future__ import annotations

import hashlib
import json
import re
import time
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from ghostspark.result import Result
from ghostspark.results.comparison import Comparison
from ghostspark.results.storage.result_json import FORMAT_VERSION
from ghostspark.results.storage.sheets import to_csv
from ghostspark.selection import Selection
from ghostspark.system.redaction import redact

# The run may be the user's, with an `alpha` and a `seed` of its own.
PREFIX = "ghostspark."
COMPLETE = f"{PREFIX}format_version"
"""The tag of a run that holds a whole result, and so can be compared with."""
_PROVENANCE = (
    "data_source",
    "delta_version",
    "model_source",
    "model_version",
    "run_key",
    "engine",
    "model",
    "response",
)
_VALUE_BYTES = 500  # The shortest limit of any server.
_NAME_BYTES = 160
_SUFFIXED = re.compile(r".*-[0-9a-f]{12}")


@dataclass
class Extras:
    """What is logged beside a result."""

    metrics: dict[str, float] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)


def parameters(result: Result | Selection) -> dict[str, str]:
    given = {
        **({"method": [result.method, *result.others]} if isinstance(result, Result) else {}),
        **result.settings,
        **{
            name: result.provenance[name]
            for name in _PROVENANCE
            if result.provenance.get(name) not in (None, "")
        },
        **({"scorer_used": result.scorer} if isinstance(result, Result) else {}),
    }
    return {PREFIX + name: as_value(value) for name, value in given.items()}


def tags(result: Result | Selection) -> dict[str, str]:
    if isinstance(result, Result):
        return {COMPLETE: str(FORMAT_VERSION)}
    return {f"{PREFIX}select.{name}": as_value(getattr(result, name)) for name in ("keep", "drop")}


def metrics(result: Result | Selection) -> dict[str, float]:
    """The totals come first, and then the variables, the most relevant first."""
    if isinstance(result, Selection):
        return _selection_metrics(result)
    values = {
        "n_rows": result.n_rows,
        "mspe": result.mspe,
        "total_relevance": result.table["relevance"].sum(),
    }
    logged = {PREFIX + name: float(value) for name, value in values.items() if value is not None}
    keys = metric_keys(result.matrix.index)
    for prefix, each in {
        "": result,
        **{f"{method}_": other for method, other in result.others.items()},
    }.items():
        logged |= {
            f"{prefix}relevance/{keys[str(name)]}": float(value)
            for name, value in each.table["relevance"].items()
        }
    return logged


def is_our_metric(key: str) -> bool:
    return key.startswith(PREFIX) or key.partition("/")[0].endswith("relevance")


def _selection_metrics(selection: Selection) -> dict[str, float]:
    values = {
        "kept": len(selection.keep),
        "dropped": len(selection.drop),
        "loss": selection.loss,
        "loss_increase": selection.path["loss_increase"].iloc[-1] if selection.drop else 0,
        **({"refit_loss_increase": selection.refit["loss_increase"]} if selection.refit else {}),
    }
    return {
        f"{PREFIX}n_rows": selection.n_rows,
        **{f"{PREFIX}select.{k}": float(v) for k, v in values.items()},
    }


def comparison_extras(comparison: Comparison, baseline: str, threshold: float | None) -> Extras:
    changes, table = comparison.changes(threshold or 0.0), comparison.table
    real_changes = table["change"][table["significant"]].abs()
    metrics = {
        "changed_variables": len(real_changes),
        "largest_change": max(real_changes, default=0.0),
        **({"rotation_degrees": comparison.rotation.degrees} if comparison.rotation else {}),
    }
    tags = {"baseline": baseline, "outcome": "changed" if changes else "unchanged"}
    if changes:
        tags["findings"] = " ".join(changes)
    if comparison.notes:
        tags["notes"] = " ".join(comparison.notes)
    return Extras(
        metrics={f"{PREFIX}compare.{name}": float(value) for name, value in metrics.items()},
        tags={f"{PREFIX}compare.{name}": value for name, value in tags.items()},
        files={"compare.csv": to_csv(table)},
    )


def metric_keys(names: Iterable[str]) -> dict[str, str]:
    """Each name itself where that is valid and distinct; else its valid part and a hash of the whole."""
    names = list(names)
    alike = Counter(map(_folded, names))
    keys = {}
    for name in names:
        key = _cut(re.sub(r"[^\w. -]", "_", name), _NAME_BYTES).strip(". ")
        if not key or key != name or alike[_folded(name)] > 1 or _SUFFIXED.fullmatch(name):
            key += "-" + hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:12]
        keys[name] = key
    return keys


def as_value(value: object) -> str:
    """The text of a parameter or tag. result.json holds the whole of a long one."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    text = redact(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str))
    short = _cut(text, _VALUE_BYTES - 3)
    return short if short == text else f"{short}..."


def _folded(name: str) -> str:
    """MySQL, and the file systems of macOS and Windows, do not tell case or accents apart."""
    return "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)).casefold()


def _cut(text: str, size: int) -> str:
    return text.encode(errors="replace")[:size].decode(errors="ignore")


def milliseconds_now() -> int:
    return int(time.time() * 1000)
