"""Converts a result to MLflow parameters, tags and metrics, with keys and values that every store accepts."""

from __future__ import annotations

import hashlib
import json
import math
import re
import time
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from ghostspark.comparison import Comparison
from ghostspark.report.marks import as_text
from ghostspark.report.page import subject_of
from ghostspark.report.selection import sentences as selection_sentences
from ghostspark.report.sentences import summary
from ghostspark.result import Result
from ghostspark.results.storage.result_json import FORMAT_VERSION
from ghostspark.results.storage.sheets import to_csv
from ghostspark.selection import Selection
from ghostspark.system.redaction import redact

# Keys are prefixed because the run may be the user's, with an `alpha` and a `seed` of its own.
PREFIX = "ghostspark."
COMPLETE_TAG = f"{PREFIX}format_version"
"""The tag that marks a run as holding a whole result, which a later run can use as its baseline."""
OUTCOME_TAG = f"{PREFIX}compare.outcome"
"""The tag that says whether a run's comparison found a change: "changed" or "unchanged"."""
_LOGGED_PROVENANCE = (
    "data_source",
    "delta_version",
    "model_source",
    "model_version",
    "run_key",
    "engine",
    "model",
    "response",
)
_MAX_VALUE_BYTES = 500  # The lowest limit that any MLflow server puts on a parameter or tag.
_MAX_NAME_BYTES = 160  # Leaves room for a prefix and a hash within MLflow's 250 characters for a key.
_MAX_DESCRIPTION_BYTES = 5_000  # What a tag could hold in MLflow 2.
_ENDS_IN_HASH = re.compile(r".*-[0-9a-f]{12}")


@dataclass
class Extras:
    """Further metrics, tags and files to log with a result, such as those of a comparison."""

    metrics: dict[str, float] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)


def parameters(result: Result | Selection) -> dict[str, str]:
    """Return the run's parameters: the settings of the analysis, and what it ran on."""
    given = {
        **({"method": [result.method, *result.others]} if isinstance(result, Result) else {}),
        **({"loss": result.performance["loss"]} if result.performance else {}),
        **result.settings,
        **{
            name: result.provenance[name]
            for name in _LOGGED_PROVENANCE
            if result.provenance.get(name) not in (None, "")
        },
        **({"scorer_used": result.scorer} if isinstance(result, Result) else {}),
    }
    return {PREFIX + name: as_value(value) for name, value in given.items()}


def tags(result: Result | Selection) -> dict[str, str]:
    """Return the run's tags: the format version for a result, or the variables kept and dropped."""
    if isinstance(result, Result):
        return {COMPLETE_TAG: str(FORMAT_VERSION)}
    return {f"{PREFIX}select.{name}": as_value(getattr(result, name)) for name in ("keep", "drop")}


def run_name(result: Result | Selection) -> str | None:
    """Return a name that tells the model. Only a job that is not a review is named by its run key."""
    is_review = isinstance(result, Result) and result.shapley is not None
    if not is_review and (key := result.provenance.get("run_key")):
        return str(key)
    registered = re.fullmatch(r"models:/+(.+)", str(result.provenance.get("model_source")))
    named = (
        replace(result, provenance={**result.provenance, "model": registered[1]}) if registered else result
    )
    kind = "Review" if is_review else "Relevance" if isinstance(result, Result) else "Selection"
    return (
        _truncate(redact(f"{kind}: {subject}"), _MAX_NAME_BYTES) if (subject := subject_of(named)) else None
    )


def description(result: Result | Selection) -> str:
    """Return the opening sentences as Markdown, in which the user's names stay plain text."""
    sentences = summary(result) if isinstance(result, Result) else as_text(selection_sentences(result))
    escaped = (re.sub(r"[\\`*_\[\]<>#|~&!:@]", r"\\\g<0>", redact(sentence)) for sentence in sentences)
    return _truncate("\n\n".join(escaped), _MAX_DESCRIPTION_BYTES)


def metrics(result: Result | Selection) -> dict[str, float]:
    """Return the run's metrics: the totals, any shares, and each method's relevances, largest first.

    The order matters, because only the first few are also logged to the model.
    """
    if isinstance(result, Selection):
        return _selection_metrics(result)
    values = {
        "n_rows": result.n_rows,
        "mspe": result.mspe,
        "total_relevance": result.table["relevance"].sum(),
    }
    logged = {PREFIX + name: float(value) for name, value in values.items() if value is not None}
    logged |= _performance_metrics(result)
    keys = metric_keys(result.matrix.index)
    if result.shapley is not None:
        logged |= {
            f"shapley/{keys[str(name)]}": float(share) for name, share in result.shapley["share"].items()
        }
    for prefix, each in {
        "": result,
        **{f"{method}_": other for method, other in result.others.items()},
    }.items():
        logged |= {
            f"{prefix}relevance/{keys[str(name)]}": float(value)
            for name, value in each.table["relevance"].items()
        }
    return logged


def _performance_metrics(result: Result | Selection) -> dict[str, float]:
    numbers = ((name, value) for name, value in (result.performance or {}).items() if name != "loss")
    return {f"{PREFIX}performance.{name}": float(value) for name, value in numbers if math.isfinite(value)}


def is_our_metric(key: str) -> bool:
    """Return whether the key looks like one that ghostspark logs."""
    return key.startswith(PREFIX) or key.partition("/")[0].endswith(("relevance", "shapley"))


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
        **_performance_metrics(selection),
    }


def comparison_extras(comparison: Comparison, baseline: str, threshold: float | None) -> Extras:
    """Return the metrics, tags and files that record a comparison with the result named `baseline`."""
    changes, table = comparison.changes(threshold or 0.0), comparison.table
    significant_changes = table["change"][table["significant"]].abs()
    metrics = {
        "changed_variables": len(significant_changes),
        "largest_change": max(significant_changes, default=0.0),
        **({"rotation_degrees": comparison.rotation.degrees} if comparison.rotation else {}),
    }
    tags = {"baseline": baseline, "outcome": "changed" if changes else "unchanged"}
    if changes:
        tags["findings"] = " ".join(changes)
    if comparison.verdict:
        tags["verdict"] = " ".join(comparison.verdict)
    if comparison.notes:
        tags["notes"] = " ".join(comparison.notes)
    page = replace(comparison, notes=[redact(note) for note in comparison.notes]).to_html()
    return Extras(
        metrics={f"{PREFIX}compare.{name}": float(value) for name, value in metrics.items()},
        tags={f"{PREFIX}compare.{name}": value for name, value in tags.items()},
        files={"compare.csv": to_csv(table), "compare.html": page.encode(errors="backslashreplace")},
    )


def metric_keys(names: Iterable[str]) -> dict[str, str]:
    """Map each variable's name to a valid and distinct metric key.

    A name that is already both is kept. Any other is sanitised, and gets a hash of the full name as a suffix.
    """
    names = list(names)
    folded_counts = Counter(map(_fold_case_and_accents, names))
    keys = {}
    for name in names:
        key = _truncate(re.sub(r"[^\w. -]", "_", name), _MAX_NAME_BYTES).strip(". ")
        if (
            not key
            or key != name
            or folded_counts[_fold_case_and_accents(name)] > 1
            or _ENDS_IN_HASH.fullmatch(name)
        ):
            key += "-" + hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:12]
        keys[name] = key
    return keys


def as_value(value: object) -> str:
    """Return the value as the text of a parameter or tag: with credentials masked, and truncated if long."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    text = redact(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str))
    short = _truncate(text, _MAX_VALUE_BYTES - 3)
    return short if short == text else f"{short}..."


def _fold_case_and_accents(name: str) -> str:
    """Return the name without case or accents, which MySQL and some file systems do not tell apart."""
    return "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)).casefold()


def _truncate(text: str, size: int) -> str:
    """Cut the text to at most `size` bytes of UTF-8, without splitting a character."""
    return text.encode(errors="replace")[:size].decode(errors="ignore")


def milliseconds_now() -> int:
    return int(time.time() * 1000)
