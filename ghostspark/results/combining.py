"""Joins the results of cross-validation folds, or of retrained models, into one `Result`.

Each number is the plain mean over the results, and its interval comes from `stats/retraining.py`. What only
one model has, such as the pseudo-F, is left out. It needs nothing but the results.
"""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ghostspark.errors import GhostsparkError, quoted
from ghostspark.result import Result
from ghostspark.results.combining_reviews import add_mean_review
from ghostspark.results.hierarchy import ON_EVERY_ROW
from ghostspark.results.inputs import INPUTS, pooled_summaries
from ghostspark.results.performance import PERFORMANCE_ERRORS
from ghostspark.results.provenance import OUTPUT_VARIANCE, SHARED_VARIANCE
from ghostspark.stats import inference
from ghostspark.stats.retraining import Retraining

COMBINED, TEST_TABLES = "combined_results", "test_tables"
"""The entries of `provenance` that count the results that were joined, and their distinct test tables."""
_NORMAL_QUANTILE = float(inference.quantile(np.inf))
# The columns of `Result.table` that are averaged as they are.
_MEANS = ("ghost_r2", "loss_increase")
# What the results must share, by the words for it in a message.
_ALIKE: dict[str, Callable[[Result], object]] = {
    "methods": lambda result: [result.method, *sorted(result.others)],
    "losses": lambda result: (result.performance or {}).get("loss"),
    "targets": lambda result: result.settings.get("target"),
    "ghosts": lambda result: result.settings.get("ghost"),
    "responses": lambda result: result.provenance.get("response"),
    "outputs": lambda result: None if result.by_output is None else list(result.by_output.columns),
    "versions of the measure": lambda result: result.provenance.get("measure", 1),
    **{
        f"`{name}`": lambda result, name=name: result.settings.get(name)
        for name in ("weight", "offset", "exposure", "by")
    },
}


def combine(results: Sequence[Result]) -> Result:
    """Return the mean of the results, or raise if they do not measure the same thing."""
    _check_alike(results)
    tables = [_table_key(result) for result in results]
    one_per_table = list(dict(zip(tables, results)).values())
    sizes = [result.settings.get("n_train", 0) for result in results]
    read = sum(result.counts.get("rows_read", result.n_rows) for result in results)
    retraining = Retraining(
        np.array(list(Counter(tables).values())), read / sum(sizes) if all(sizes) else None
    )
    combined = _mean(results, tables, retraining)
    combined.provenance |= _sources(one_per_table)
    return combined


def _check_alike(results: Sequence[Result]) -> None:
    if len(results) < 2:
        raise GhostsparkError(f"combine needs two results or more, and got {len(results)}.")
    first, seen = results[0], dict[object, int]()
    for number, result in enumerate(results, 1):
        if COMBINED in result.provenance:
            raise GhostsparkError(f"Result {number} is combined already. Pass all the folds' own results.")
        ours, theirs = (
            {(name, *sorted(r.columns.get(name, [name]))) for name in r.matrix.index} for r in (first, result)
        )
        if differing := sorted({entry[0] for entry in ours ^ theirs}):
            raise GhostsparkError(
                f"Results 1 and {number} have other variables: they differ in {quoted(differing)}. Measure "
                "each with the same `features` and `groups`."
            )
        for what, of in _ALIKE.items():
            if of(result) != of(first):
                raise GhostsparkError(
                    f"Results 1 and {number} differ in their {what}: {of(first)!r} and {of(result)!r}. "
                    "Measure each with the same arguments."
                )
        key = (_table_key(result), result.matrix.to_numpy().tobytes())
        if seen.setdefault(key, number) != number:
            raise GhostsparkError(f"Results {seen[key]} and {number} are the same. Pass each one once.")


def _table_key(result: Result) -> object:
    """Return what tells one test table from another. A result that has no checksum stands for its own."""
    dataset = result.provenance.get("dataset", {})
    return (dataset["rows"], dataset["checksum"]) if "checksum" in dataset else id(result)


def _mean(results: Sequence[Result], tables: Sequence[object], retraining: Retraining) -> Result:
    """Return the mean of one method's results, or of one segment's. `tables` names their test tables."""
    first = results[0]
    one_per_table = list(dict(zip(tables, results)).values())
    matrix = _mean_frame([result.matrix for result in results])
    assert matrix is not None
    mspe = None if any(r.mspe is None for r in results) else float(np.mean([r.mspe or 0 for r in results]))
    combined = Result(
        matrix=matrix,
        table=_table(results, mspe, retraining),
        method=first.method,
        n_rows=sum(result.n_rows for result in one_per_table),
        mspe=mspe,
        scorer=", ".join(dict.fromkeys(result.scorer for result in results)),
        scorer_reason=next((result.scorer_reason for result in results if result.scorer_reason), None),
        warnings=_warnings(results),
        columns={name: list(columns) for name, columns in first.columns.items()},
        counts=_summed(result.counts for result in one_per_table),
        missing=_summed(result.missing for result in one_per_table),
        passed_through={name: why for result in results for name, why in result.passed_through.items()},
        pooled={name: dict(entry) for result in results for name, entry in result.pooled.items()},
        partial_correlations=_mean_frame([result.partial_correlations for result in results]),
        by_output=_mean_frame([result.by_output for result in results]),
        redundant=_redundant(results),
        top_rows=_top_rows(results),
        precision=max((result.precision for result in results if result.precision), default=None),
        settings=_shared(result.settings for result in results),
        provenance=_provenance(results, len(one_per_table)),
        doubts={
            name: list(dict.fromkeys(why for result in results for why in result.doubts.get(name, ())))
            for name in dict.fromkeys(name for result in results for name in result.doubts)
        },
        treatment={name: note for result in results for name, note in result.treatment.items()},
    )
    if odd := [result.odd_rows for result in one_per_table if result.odd_rows is not None]:
        combined.odd_rows = pd.concat(odd)
    _add_hierarchy(combined, results, retraining)
    _add_performance(combined, results, retraining)
    add_mean_review(combined, results, retraining)
    combined.others = {m: _mean([r.others[m] for r in results], tables, retraining) for m in first.others}
    for key in dict.fromkeys(key for result in results for key in result.segments):
        having = [k for k, result in enumerate(results) if key in result.segments]
        if len(having) < len(results):
            combined.warnings.append(f"The segment {key!r} is left out, since some results lack it.")
        else:
            combined.segments[key] = _mean([result.segments[key] for result in results], tables, retraining)
    return combined


def _table(results: Sequence[Result], mspe: float | None, retraining: Retraining) -> pd.DataFrame:
    """Return `Result.table`, with those of its columns that can be combined."""
    tables = [result.table.loc[results[0].matrix.index] for result in results]

    def stacked(column: str) -> np.ndarray:
        return np.array([table[column].to_numpy(float) for table in tables])

    shared = [column for column in tables[0] if all(column in table for table in tables)]
    relevance = stacked("relevance").mean(axis=0)
    found = {"relevance": relevance, "share": relevance / (relevance.sum() or 1)}
    found |= {column: stacked(column).mean(axis=0) for column in _MEANS if column in shared}
    if mspe:
        found["scaled"] = relevance / mspe
    if "ci_low" in shared:
        bounds = _relevance_interval(results, tables, retraining)
        found["ci_low"], found["ci_high"] = bounds
    if "refit_loss" in shared:
        loss, low, high = map(stacked, ("refit_loss", "refit_low", "refit_high"))
        # The root of a refit's loss is about normal, also near 0.
        errors = np.maximum(np.sqrt(high) - np.sqrt(loss), np.sqrt(loss) - np.sqrt(low)) / _NORMAL_QUANTILE
        reach = retraining.margin_of_error(np.sqrt(loss), errors)
        found["refit_loss"] = loss.mean(axis=0)
        found["refit_low"] = np.maximum(np.sqrt(loss).mean(axis=0) - reach, 0) ** 2
        found["refit_high"] = (np.sqrt(found["refit_loss"]) + reach) ** 2
    if "p_value" in shared:
        # Twice the mean is a valid p-value however the results depend on each other (Vovk and Wang, 2020).
        found["p_value"] = np.minimum(2 * stacked("p_value").mean(axis=0), 1)
        found["q_value"] = inference.q_values(found["p_value"])
    table = pd.DataFrame({column: found[column] for column in shared if column in found}, tables[0].index)
    return table.sort_values("relevance", ascending=False, kind="stable")


def _relevance_interval(
    results: Sequence[Result], tables: Sequence[pd.DataFrame], retraining: Retraining
) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval of the mean relevance, from a table of variables or of sets for each result."""
    relevance, low, high = np.array(
        [table[["relevance", "ci_low", "ci_high"]].T for table in tables]
    ).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        errors = np.where(relevance > 0, relevance * np.log(high / low) / (2 * _NORMAL_QUANTILE), 0)
    mean, least = relevance.mean(axis=0), None
    # Only then is the model's error on the scale of the relevance, and the relevance that of one slope.
    if all("scaled" in result.table and result.method in ("ghost", "omission") for result in results):
        mspe, rows = np.mean([(result.mspe or 0, result.n_rows) for result in results], axis=0)
        least = retraining.least_squares_variance(mean, mspe, rows)
    # On the scale of its root, which is that of a slope. On the log scale a tiny mean would get a vast bound.
    root, margin = np.sqrt(np.maximum(mean, 0)), retraining.margin_of_error(relevance, errors, least)
    reach = np.divide(margin, 2 * root, out=0 * margin, where=root > 0)
    return np.maximum(root - reach, 0) ** 2, (root + reach) ** 2


def _add_hierarchy(combined: Result, results: Sequence[Result], retraining: Retraining) -> None:
    """Keep the sets that every result has. They nest, since they do in each."""
    tables = [result.hierarchy for result in results if result.hierarchy is not None]
    if len(tables) < len(results):
        return
    places = [{frozenset(members): k for k, members in enumerate(table["variables"])} for table in tables]
    shared = [members for members in places[0] if all(members in place for place in places)]
    parts = [table.iloc[[place[members] for members in shared]] for table, place in zip(tables, places)]
    low, high = _relevance_interval(results, parts, retraining)
    means = {name: np.mean([part[name] for part in parts], axis=0) for name in ("relevance", "of_variance")}
    combined.hierarchy = parts[0].reset_index(drop=True).assign(**means, ci_low=low, ci_high=high)
    exact = [[set(members) for members in result.provenance.get(ON_EVERY_ROW, ())] for result in results]
    combined.provenance[ON_EVERY_ROW] = [
        list(members) for members in parts[0]["variables"] if all(set(members) in own for own in exact)
    ]


def _add_performance(combined: Result, results: Sequence[Result], retraining: Retraining) -> None:
    entries = [result.performance for result in results if result.performance]
    if len(entries) < len(results):
        return
    numbers = pd.DataFrame(entries).drop(columns="loss").astype(float)
    means = {str(name): float(mean) for name, mean in numbers.mean(skipna=False).items()}
    combined.performance = {"loss": entries[0]["loss"], **means}
    own = pd.DataFrame([result.provenance.get(PERFORMANCE_ERRORS, {}) for result in results], dtype=float)
    values = numbers.assign(loss_ratio=numbers["model"] / numbers["constant"])[own.columns]
    # `compare` takes these for normal errors, so they carry the widening by Student's t.
    errors = retraining.margin_of_error(values.to_numpy(), own.to_numpy()) / _NORMAL_QUANTILE
    combined.provenance[PERFORMANCE_ERRORS] = dict(zip(own.columns, errors.tolist()))


def _mean_frame(frames: Sequence[pd.DataFrame | None]) -> pd.DataFrame | None:
    """Return the mean in the first frame's order, or None unless all have the same labels."""
    present = [frame for frame in frames if frame is not None]
    if len(present) < len(frames) or len({frozenset(frame.index) for frame in present}) > 1:
        return None
    index, columns = present[0].index, present[0].columns
    return pd.DataFrame(np.mean([frame.loc[index, columns] for frame in present], axis=0), index, columns)


def _redundant(results: Sequence[Result]) -> list[dict[str, Any]]:
    """Return the sets of near-copies that any result has, with their means over those that have them."""
    found: dict[frozenset[str], list[dict[str, Any]]] = {}
    for entry in (entry for result in results for entry in result.redundant):
        found.setdefault(frozenset(entry["variables"]), []).append(entry)
    return [
        {"variables": list(entries[0]["variables"])}
        | {
            key: float(np.mean([e[key] for e in entries]))
            for key in ("joint_relevance", "separate_relevance")
        }
        for entries in found.values()
    ]


def _top_rows(results: Sequence[Result]) -> pd.DataFrame | None:
    """Return, for each variable, the rows that it moves most in any of the results."""
    frames = [result.top_rows for result in results if result.top_rows is not None]
    if len(frames) < len(results) or len({tuple(frame.columns) for frame in frames}) > 1:
        return None
    rows, count = pd.concat(frames), len(frames[0]) // len(results[0].matrix)
    rows = rows.iloc[np.argsort(-rows.iloc[:, -1].abs().to_numpy(), kind="stable")]
    return rows.groupby(level=0, sort=False).head(count).loc[results[0].matrix.index]


def _warnings(results: Sequence[Result]) -> list[str]:
    """Return each warning once. Those that differ only in their numbers count as one."""
    found: dict[str, dict[int, str]] = {}
    for number, result in enumerate(results, 1):
        for text in result.warnings:
            found.setdefault(re.sub(r"(?<![\w'])\d[\d.,e+-]*", "#", text), {}).setdefault(number, text)
    notes = []
    for texts in found.values():
        number, text = next(iter(texts.items()))
        is_general = len(texts) == len(results) and len(set(texts.values())) == 1
        more = f" and {len(texts) - 1} more" if len(texts) > 1 else ""
        notes.append(text if is_general else f"In result {number}{more}: {text}")
    return notes


def _provenance(results: Sequence[Result], n_tables: int) -> dict[str, Any]:
    shared = _shared(result.provenance for result in results)
    for name in ("dataset", "run_key", INPUTS, ON_EVERY_ROW, PERFORMANCE_ERRORS):
        shared.pop(name, None)
    for name in (OUTPUT_VARIANCE, SHARED_VARIANCE):
        if all(name in result.provenance for result in results):
            shared[name] = float(np.mean([result.provenance[name] for result in results]))
    if corrections := [note for result in results for note in result.provenance.get("corrections", ())]:
        shared["corrections"] = list(dict.fromkeys(corrections))
    return shared | {
        "created": datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds"),
        "seconds": round(sum(result.provenance.get("seconds", 0) for result in results), 2),
        COMBINED: len(results),
        TEST_TABLES: n_tables,
    }


def _sources(results: Sequence[Result]) -> dict[str, Any]:
    """Return the provenance of all the distinct test tables together. Row checksums add up."""
    entries: dict[str, Any] = {}
    datasets = [result.provenance.get("dataset", {}) for result in results]
    if all("checksum" in dataset for dataset in datasets):
        checksum = sum(int(dataset["checksum"], 16) for dataset in datasets) % 2**64
        rows = sum(dataset["rows"] for dataset in datasets)
        totals = {"rows": rows, "checksum": f"{checksum:016x}", "schema": datasets[0]["schema"]}
        entries["dataset"] = _shared(datasets) | totals
    if all(INPUTS in result.provenance for result in results):
        entries[INPUTS] = pooled_summaries([result.provenance[INPUTS] for result in results])
    return entries


def _shared(entries: Iterable[dict[str, Any]]) -> dict[str, Any]:
    first, *others = entries
    return {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}


def _summed(counts: Iterable[dict[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for each in counts:
        total.update(each)
    return dict(total)
