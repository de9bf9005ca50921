"""Compares two results, and flags the changes that sampling noise does not explain.

It tests each variable's relevance and rank, and whether the leading eigenvectors of the relevance matrix V
have rotated. `loss_changes.py` tests what needs a target. The notes say what else could explain a change,
such as another model, other settings or an input that moved. docs/compare.md gives the rules.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ghostspark.comparison import Comparison, Rotation
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.result import Result
from ghostspark.results import loss_changes
from ghostspark.results.combining import COMBINED, TEST_TABLES
from ghostspark.results.inputs import INPUTS, moved_inputs
from ghostspark.results.treatment import is_remeasured
from ghostspark.stats import inference, spectrum

FALSE_ALARMS = 0.01
"""The intended probability of any flag when both results are samples of one population.

Half of it is spent on the tests of the variables, and half on the test of the rotation.
"""
# Eigenspaces of up to this many dimensions are tested. Each further one makes all the tests stricter.
_MAX_COMPONENTS = 10
# An eigenspace that noise alone could turn by 45 degrees is too unstable to test.
_MAX_NOISE_SINE = np.sin(np.pi / 4)
# The ghosts' overfit is capped below 1, since the standard errors are divided by the root of 1 minus it.
_MAX_OVERFIT_SHARE = 0.9
_SETTINGS_THAT_MATTER = (
    *("model_source", "ghost", "response", "groups", "categorical"),
    *("weight", "weight_kind", "offset", "exposure", "time"),
)


@dataclass(frozen=True)
class _Estimate:
    """One result's relevance matrix over the compared variables, with each relevance's standard error."""

    matrix: np.ndarray
    error: np.ndarray
    rows: int
    overfit_share: float
    """Inputs over rows: about the share by which overfitted ghosts make a relevance too low."""

    @classmethod
    def of(cls, result: Result, names: list[str]) -> _Estimate:
        """Take the variables `names` from a result, and recover standard errors from its intervals."""
        matrix = result.matrix.loc[names, names].to_numpy(float)
        relevance, rows = np.diag(matrix), max(result.n_rows, 1)
        error = relevance * np.sqrt(2 / rows)  # The fallback, which is right for normal effects.
        if _has_intervals(result):
            low, high = result.table.loc[names, ["ci_low", "ci_high"]].to_numpy(float).T
            with np.errstate(all="ignore"):
                from_interval = relevance * np.log(high / low) / (2 * special.ndtri(0.975))
                if COMBINED in result.provenance:  # Its intervals are even on the scale of the root.
                    from_interval = 2 * (np.sqrt(high * relevance) - relevance) / special.ndtri(0.975)
            error = np.where(np.isfinite(from_interval), from_interval, error)
        fitted_on = max(rows, result.counts.get("rows_read", 0) - result.counts.get("rows_dropped", 0))
        fitted_on /= result.provenance.get(TEST_TABLES, 1)  # Each fold fits its own ghosts.
        n_inputs = sum(len(result.columns.get(name, [name])) for name in result.matrix.index)
        share = min(n_inputs / fitted_on, _MAX_OVERFIT_SHARE) if result.method != "permutation" else 0.0
        # The intervals take the ghosts as given, but each sample spends degrees of freedom to fit its own.
        return cls(matrix, error / np.sqrt(1 - share), rows, share)

    @property
    def relevance(self) -> np.ndarray:
        return np.diag(self.matrix)

    @property
    def relative_error(self) -> np.ndarray:
        return np.divide(self.error, self.relevance, out=np.zeros_like(self.error), where=self.relevance > 0)


def compare(before: Result, after: Result) -> Comparison:
    """Return what changed from `before` to `after`, by the first method that both results have."""
    model_notes = _difference_in_model(before, after)
    verdict = loss_changes.contest(before, after, models_differ=bool(model_notes))
    notes = [*model_notes, *_differences_in_setup(before, after)]
    moved = moved_inputs(before.provenance.get(INPUTS, {}), after.provenance.get(INPUTS, {}))
    before, after = _same_method(before, after)
    old, new = list(before.matrix.index), list(after.matrix.index)
    shared = [name for name in old if name in after.matrix.index]
    if not (_has_intervals(before) and _has_intervals(after)):
        notes.append("A result has no intervals, so its noise is taken to be that of normal effects.")
    if remeasured := _remeasured(before, after, list(dict.fromkeys([*old, *new]))):
        notes.append(
            f"The measure changed for {quoted(remeasured, 50)} between the releases that made these "
            "results, so they are not compared. Compare with a run of the newer release to follow them again."
        )
    compared = [name for name in shared if name not in remeasured]
    notes += _doubt_notes(before, after, compared) + loss_changes.loss_notes(before, after) + moved
    first, second = _Estimate.of(before, compared), _Estimate.of(after, compared)
    table, refits = _changes(first, second, compared), loss_changes.refit_changes(before, after, compared)
    has_same_loss = loss_changes.have_same_loss(before, after)
    return Comparison(
        method=before.method,
        table=table.assign(**{str(name): column for name, column in refits.items()}),
        added=[name for name in new if name not in old and name not in remeasured],
        gone=[name for name in old if name not in new and name not in remeasured],
        rotation=_rotation(first, second),
        notes=notes,
        performance=(before.performance or {}, after.performance or {}) if has_same_loss else None,
        falls=loss_changes.performance_findings(before, after),
        verdict=verdict,
    )


def _same_method(before: Result, after: Result) -> tuple[Result, Result]:
    """Return the two results of the first method in `after` that `before` also has."""
    old, new = ({result.method: result, **result.others} for result in (before, after))
    for method in new:
        if method in old:
            return old[method], new[method]
    raise GhostsparkError(
        f"One result is by {quoted(old)} and the other by {quoted(new)}. Compare results that share a method."
    )


def _difference_in_model(before: Result, after: Result) -> list[str]:
    """Return a note if the models differ, judged by the most exact identifier that both results record."""
    old, new = before.provenance, after.provenance
    shared = [key for key in ("model_digest", "model_id", "model_uid", "model") if key in old and key in new]
    if not shared or old[shared[0]] == new[shared[0]]:
        return []
    versions = {old.get("model_version"), new.get("model_version")} - {None}
    key = "model_version" if len(versions) == 2 else shared[0]
    label = {"model_version": "version ", "model_digest": "digest "}.get(key, "")
    return [
        f"The runs measured different models: {label}{old[key]}, and then {label}{new[key]}. "
        "A change may come from the model, and not from the data."
    ]


def _differences_in_setup(before: Result, after: Result) -> list[str]:
    """Return a note if the runs differ in a setting that itself affects relevance."""
    old, new = ({**result.settings, **result.provenance} for result in (before, after))
    differing = [name for name in _SETTINGS_THAT_MATTER if old.get(name) != new.get(name)]
    return (
        [f"The runs differ in {quoted(differing)}, which may itself move the relevances."]
        if differing
        else []
    )


def _remeasured(before: Result, after: Result, names: list[str]) -> list[str]:
    """Return the variables whose relevance is defined differently by the releases that made the results."""
    older, newer = sorted((before, after), key=_measure_version)
    if _measure_version(older) == _measure_version(newer):
        return []
    return [name for name in names if is_remeasured(name, newer, _measure_version(older))]


def _measure_version(result: Result) -> int:
    """Return the `treatment.MEASURE_VERSION` under which the result was measured."""
    return int(result.provenance.get("measure", 1))


def _doubt_notes(before: Result, after: Result, names: list[str]) -> list[str]:
    """Return a note on the variables whose intervals the checks of either run put in doubt."""
    if not (doubted := [name for name in names if name in before.doubts or name in after.doubts]):
        return []
    return [
        f"A run warns that the intervals of {quoted(doubted)} may not hold, so a change in those may be "
        "noise. Read its warnings."
    ]


def _has_intervals(result: Result) -> bool:
    return "ci_low" in result.table and "ci_high" in result.table


def _changes(first: _Estimate, second: _Estimate, names: list[str]) -> pd.DataFrame:
    """Return `Comparison.table`: significant changes first, by size, and then the rest by their new rank."""
    critical = special.ndtri(1 - FALSE_ALARMS / 4 / max(len(names), 1))  # Two-sided, Bonferroni.
    old, new = first.relevance, second.relevance
    largest = max(old.max(initial=0), new.max(initial=0))
    bias = abs(np.log((1 - first.overfit_share) / (1 - second.overfit_share)))
    # A test of the difference flags too often when a small sample comes out low, and a test of the ratio
    # when a variable moves only a handful of rows. So a change must be significant in both.
    by_difference = np.abs(new - old) > critical * np.hypot(first.error, second.error) + 1e-12 * largest
    with np.errstate(all="ignore"):
        by_ratio = np.abs(np.log(new / old)) - bias > critical * np.hypot(
            first.relative_error, second.relative_error
        )
    (rank_old, best_old, worst_old), (rank_new, best_new, worst_new) = (
        _ranks(e, critical) for e in (first, second)
    )
    change = inference.relative_change(old, new, largest)
    # A variable that stops moving the model at all has lost its feed, however little it mattered.
    has_died = (new <= 1e-12 * old) & (old > 1e-12 * largest)
    table = pd.DataFrame(
        {
            "before": old,
            "after": new,
            "change": np.where(has_died, -1.0, change),
            "significant": by_difference & by_ratio,
            "rank_before": rank_old,
            "rank_after": rank_new,
            "rank_significant": (best_new > worst_old) | (best_old > worst_new),
        },
        index=pd.Index(names, name="variable", dtype=object),
    )
    size = np.where(table["significant"], table["change"].abs(), -1.0)
    return table.iloc[np.lexsort((rank_new, -size))]


def _ranks(estimate: _Estimate, critical: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each variable's rank, and the best and worst ranks that the simultaneous intervals allow."""
    value, factor = estimate.relevance, np.exp(critical * estimate.relative_error)
    low, high = value / factor, value * factor
    return (
        1 + (value > value[:, None]).sum(axis=1),
        1 + (low > high[:, None]).sum(axis=1),
        (high >= low[:, None]).sum(axis=1),
    )


def _rotation(first: _Estimate, second: _Estimate) -> Rotation | None:
    """Return the angle between the two matrices' leading eigenspaces, with the angle that noise explains.

    The span of the first k eigenvectors is tested for each k that a clear drop in the eigenvalues follows,
    since eigenvectors with nearly tied eigenvalues rotate freely. The largest significant rotation is
    returned, or else the one with the least noise, or None if no span can be tested.
    """
    sizes = range(1, min(_MAX_COMPONENTS + 1, len(first.matrix)))
    if not sizes:
        return None
    values, vectors = spectrum.eigen(first.matrix)
    new_vectors = spectrum.eigen(second.matrix)[1]
    # For each component, the fourth moment of its effects over the squared second, divided by the rows.
    kurtosis = (vectors**2).T @ sum(e.relative_error**2 + 1 / e.rows for e in (first, second))
    spread = values * np.sqrt(kurtosis)
    tail_bound = 2 * np.log(2 * len(sizes) / FALSE_ALARMS)
    rotations = []
    for size in sizes:
        if values[size - 1] <= max(values[size], inference.NEGLIGIBLE_SHARE * values.sum()):
            continue
        # To first order, noise tilts a leading eigenvector toward a later one with this variance.
        tilt_variance = np.outer(spread[:size], spread[size:]) / (values[:size, None] - values[size:]) ** 2
        noise = np.sqrt(tilt_variance.sum()) + np.sqrt(tail_bound * tilt_variance.max()) + 1e-6
        if noise < _MAX_NOISE_SINE:
            sine = min(1.0, float(np.linalg.norm(vectors[:, size:].T @ new_vectors[:, :size], 2)))
            rotations.append(Rotation(size, *np.degrees(np.arcsin([sine, noise])).tolist()))
    if significant := [rotation for rotation in rotations if rotation.is_significant]:
        return max(significant, key=lambda rotation: rotation.degrees)
    return min(rotations, key=lambda rotation: rotation.noise_degrees, default=None)
