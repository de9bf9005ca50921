"""Probes a model whose code cannot be inspected, for inputs that it drops or that limit their replacement.

It runs on the driver. Most of it compares `Model.feature_checksums`, which gives two numbers for each row
after the pipeline's preprocessing: a digest of its features, and how many of them are NaN.
"""

from __future__ import annotations

from collections.abc import Collection
from itertools import compress

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.table.probes.rows import ProbeRows, attempt, covering_rows, silence, with_each
from ghostspark.table.rows import Rows

# So few rows are cheap to try, and clear most of the inputs that are read before the larger check.
_SCREENING_ROWS = 8
# The lower bounds to try: that of a logarithm or a root, and that of log1p.
_LOWER_BOUNDS = (0.0, -1.0)


def find_dropped_inputs(probe: ProbeRows) -> set[str]:
    """Return the inputs that the preprocessing drops, or none if that would be every predictor.

    No change in such an input alters the features, in rows that have every level and extreme, and the model
    confirms that it never looks at it.
    """
    few, roles = probe.rows.take(slice(_SCREENING_ROWS)), probe.layout.roles
    suspects = _without_effect(
        probe, few, [j for j, name in enumerate(roles.inputs) if name in roles.predictors]
    )
    if suspects:
        max_rows = (
            min(limits.batch_rows(len(roles.inputs)), probe.model.probe_value_budget // len(roles.inputs))
            // 4
        )
        rows = Rows.joined(
            [probe.rows, covering_rows(probe.rows, probe.layout, probe.survey, max(max_rows, 1))]
        )
        # An input that is constant in all these rows shows nothing.
        frame = probe.frame(rows)
        suspects = [j for j in _without_effect(probe, rows, suspects) if _varies(frame.iloc[:, j])]
        with silence():
            suspects = [
                j
                for j in suspects
                if probe.model.provably_ignores(roles.inputs[j], frame[:_SCREENING_ROWS].copy())
            ]
    return {roles.inputs[j] for j in suspects} if len(suspects) < len(roles.predictors) else set()


def _varies(values: pd.Series) -> bool:
    return values.astype(str).nunique(dropna=False) > 1


def _without_effect(probe: ProbeRows, rows: Rows, columns: list[int]) -> list[int]:
    """Return those of `columns` that leave the features unchanged when given other rows' values."""
    if (expected := attempt(probe.model.feature_checksums, probe.frame(rows))) is None:
        return []
    for source in (_previous_row, _row_of_minimum, _row_of_maximum):
        variants = (probe.moved(rows, j, source(rows.x[j])) for j in columns)
        digests = probe.attempt_each(probe.model.feature_checksums, variants)
        columns = [
            j
            for j, digest in zip(columns, digests)
            if digest is not None and np.array_equal(digest, expected)
        ]
    return columns


def _previous_row(x: np.ndarray) -> np.ndarray:
    return np.roll(np.arange(len(x)), 1)


def _row_of_minimum(x: np.ndarray) -> np.ndarray:
    return np.full(len(x), np.argmin(np.nan_to_num(x, nan=np.inf)))


def _row_of_maximum(x: np.ndarray) -> np.ndarray:
    return _row_of_minimum(-x)


def find_lower_bounds(probe: ProbeRows) -> dict[str, float]:
    """Return the lower bound of each float input below which the preprocessing fails or gives NaN.

    A booster would silently take such a NaN for a missing value.
    """
    base, columns = probe.complete(2), probe.layout.columns
    pairs = [
        (j, bound)
        for block in probe.layout.blocks
        for j in block
        for bound in reversed(_LOWER_BOUNDS)
        if columns[j].is_float and probe.survey.leverage.range_of(j)[0] >= bound
    ]
    if not pairs or (expected := attempt(probe.model.feature_checksums, probe.frame(base))) is None:
        return {}
    digests = probe.attempt_each(
        probe.model.feature_checksums, (with_each(base, j, bound - 1e-6) for j, bound in pairs)
    )
    refused = (digest is None or (digest[1] > expected[1]).any() for digest in digests)
    return {columns[j].name: bound for j, bound in compress(pairs, refused)}


def find_immovable(probe: ProbeRows, ids: Collection[str]) -> set[str]:
    """Return the texts, times and `ids` for which the model has no prediction with another row's value.

    They must agree with other columns, for example as part of a key into the model's own lookup table.
    """
    layout, rows = probe.layout, probe.rows
    candidates = (name for name in layout.variables if name in layout.needing_draws or name in ids)
    drawn = [name for name in candidates if layout.roles.variables[name] == (name,)]
    if not drawn or (expected := attempt(probe.model.predict, probe.ours)) is None:
        return set()
    variants = (probe.moved(rows, layout.variables[name][0], _previous_row(rows.keys)) for name in drawn)
    answers = zip(drawn, probe.attempt_each(probe.model.predict, variants))
    return {
        name
        for name, predicted in answers
        if predicted is None or (np.isfinite(expected) & ~np.isfinite(predicted)).any()
    }
