"""Finds the features that a residual depends on, before any tree is grown to it.

Each feature is tested by how the residual varies across its bins: its rank, the rank of its size, and its
value. An interaction shows in the size, and an effect in a few rare rows shows in the value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ghostspark.replacement.binning import N_COARSE_BINS, BinnedRows, rough_bins, rough_ranks

# Where the residual is mere noise, this share of the screenings find a signal, which only costs a wasted fit.
_FALSE_SIGNAL_SHARE = 0.1
# On a wide table, a first round chooses this many features to test on all the rows.
_SHORTLIST = 64
# That round takes every fifth row, or more of them if it would have too few.
_MAX_STEP, _MIN_FIRST_ROUND_ROWS = 5, 950


@dataclass(frozen=True)
class Screening:
    features: np.ndarray
    """The features that are most associated with the residual, in ascending order."""
    has_signal: bool
    """False if there are many candidates, and none shows more than chance. Trees seldom help then."""


def screen_features(
    rows: BinnedRows, candidates: np.ndarray, residual: np.ndarray, count: int, further: Sequence[np.ndarray]
) -> Screening:
    """Keep the `count` best of the `candidates`, by chi-squared tests in the training rows.

    `further` are the values of numbers that the trees get in any case. If all candidates can be kept, nothing
    is tested.
    """
    if len(candidates) <= count:
        return Screening(candidates, True)
    n, residual, is_narrow = rows.n_train, residual[: rows.n_train], len(candidates) <= 2 * count
    series = rough_ranks(residual), rough_ranks(np.abs(residual)), rows.weight[:n] * residual
    tests = partial(_tests, *rows.sample.coarse)
    step = int(np.clip(n // _MIN_FIRST_ROUND_ROWS, 1, _MAX_STEP)) if len(candidates) > 2 * _SHORTLIST else 1
    values = _standardised([part[::step] for part in series])
    statistics, df = tests(candidates, np.ascontiguousarray(rows.positions[:n:step]), values)
    # Many weak features show in their sum. The shortlist would bias it, so it is taken first.
    together = special.chdtrc(df.sum(), statistics.sum(axis=0)).min() * statistics.shape[1]
    n_tests = statistics.shape[1] * (len(candidates) + len(further))
    if step > 1:
        promise = _excess(statistics, df).max(axis=1)
        candidates = np.sort(candidates[np.argsort(-promise, kind="stable")[:_SHORTLIST]])
        statistics, df = tests(candidates, rows.positions[:n], values := _standardised(series))
    excess = _excess(statistics, df)
    association = np.maximum(excess[:, :2].sum(axis=1), excess[:, 2])
    best = np.sort(candidates[np.argsort(-association, kind="stable")[:count]])
    # Where most candidates are kept, trees are cheap, and may find a pair that shows nothing singly.
    if is_narrow:
        return Screening(best, True)
    for number in further:
        bins, sizes = rough_bins(number[:n], N_COARSE_BINS)[:, None], np.array([N_COARSE_BINS])
        own = _tests(bins, sizes, np.arange(1), np.arange(n), values)
        statistics, df = map(np.vstack, zip((statistics, df), own))
    alone = special.chdtrc(df, statistics).min() * n_tests
    return Screening(best, bool(min(alone, together) < _FALSE_SIGNAL_SHARE / 2))


def _excess(statistics: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return how far chi-squared statistics lie above chance, on one scale for any degrees of freedom."""
    return (statistics - df) / np.sqrt(df)


def _standardised(series: Sequence[np.ndarray]) -> np.ndarray:
    """Return the three series with mean 0 and variance 1, and then ones, as (row, 4)."""
    values = np.ones((len(series[0]), 4), np.float32)
    for k, tested in enumerate(series):
        centred = tested - tested.mean()
        values[:, k] = centred / (np.sqrt(np.mean(centred**2)) or 1)
    return values


def _tests(
    bins: np.ndarray, sizes: np.ndarray, features: np.ndarray, positions: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chi-squared statistics, (feature, 3), and their degrees of freedom, (feature, 1).

    `bins` is (row, feature), and `sizes` says how many each feature has. `values` has three standardised
    series and then ones, for the rows at `positions`.
    """
    from ghostspark.kernels.screening import sum_by_bin  # noqa: PLC0415 (numba is slow)

    ends = np.cumsum(sizes[features])
    starts, sums = ends - sizes[features], np.zeros((ends[-1], 4), np.float32)
    sum_by_bin(bins, features.astype(np.int64), starts, positions, values, sums)
    totals, counts = sums[:, :3].astype(float), sums[:, 3:].astype(float)
    statistics = np.add.reduceat(totals**2 / np.maximum(counts, 1), starts)
    return statistics, np.maximum(np.add.reduceat(np.minimum(counts, 1), starts) - 1, 1)
