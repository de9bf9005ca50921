"""The kernels that fit donor ghosts and draw from them, each against plain NumPy."""

import numpy as np
import pytest
from scipy import stats

from ghostspark.kernels import donors
from ghostspark.kernels.cells import find_leaves
from ghostspark.kernels.screening import sum_by_bin
from ghostspark.replacement.auto.cells import _grow_tree, _guide
from ghostspark.replacement.binning import BinnedRows, BinnedSample, Bins
from ghostspark.replacement.boosting import BoostedTrees, BoostingSettings
from ghostspark.replacement.ordering import Distinct, centred_ranks, stable_order
from ghostspark.stats.hashing import stream, uniform
from tests.kernels.processors import OTHER_PROCESSORS, run_as


def strata(rng, n_donors, n_strata):
    """Weights of very unequal sizes, with mean 1, in strata of which some are empty."""
    weight = rng.lognormal(sigma=rng.choice([0, 1, 4]), size=n_donors)
    starts = np.concatenate([[0], np.sort(rng.integers(n_donors + 1, size=n_strata - 1)), [n_donors]])
    return np.append(0, np.cumsum(weight / weight.mean())), starts


def pick(cumulative, low, high, draws):
    points = cumulative[low] + draws * (cumulative[high] - cumulative[low])
    return np.minimum(np.searchsorted(cumulative, points, "right") - 1, np.maximum(high, 1) - 1)


def check_draws(rng):
    (cumulative, starts), count = strata(rng, rng.integers(1, 300), 40), rng.choice([1, 8])
    first, keys = rng.integers(30, size=500), rng.integers(2**64, size=500, dtype=np.uint64)
    drawn, streams = np.empty((3, 500), np.int32), np.array([stream(k) for k in range(3)])
    ranges = np.append(cumulative, np.inf), _guide(cumulative), starts, first, int(count)
    donors.draw_donors(*ranges, keys, streams, drawn)
    for k in range(3):
        expected = pick(cumulative, starts[first + k], starts[first + k + count], uniform(keys, k))
        np.testing.assert_array_equal(drawn[k], expected)


def check_redraws(rng):
    cumulative, starts = strata(rng, 60, 20)
    first = rng.choice(np.flatnonzero(np.diff(starts)), 400)
    low, high, keys = starts[first], starts[first + 1], rng.integers(2**64, size=400, dtype=np.uint64)
    order, sample_keys = rng.permutation(60).astype(np.int32), np.arange(60, dtype=np.uint64)
    copies, own = rng.choice([1.0, 1.0, 3.0], 60), sample_keys[order[low]]
    expected = pick(cumulative, low, high, rng.random(400))
    drawn, streams = expected.astype(np.int32), np.array([stream(k) for k in range(4)])
    donors.redraw_own(cumulative, starts, first, 1, keys, streams, order, sample_keys, copies, own, drawn)
    for k in range(4):
        again = (sample_keys[order[expected]] == own) & (copies[order[expected]] == 1)
        expected = np.where(again, pick(cumulative, low, high, uniform(keys, k)), expected)
    np.testing.assert_array_equal(drawn, expected)


def check_values(rng):
    distinct = np.sort(rng.normal(size=rng.integers(2, 40)))
    values, block = rng.choice([*distinct, np.nan], (2, 50)), np.array([3, 1])
    rows, drawn = rng.permutation(200)[:120], rng.integers(50, size=120).astype(np.int32)
    expected = (z := rng.normal(size=(4, 200))).copy()
    donors.copy_values(values, block, drawn, rows, z)
    expected[np.ix_(block, rows)] = values[:, drawn]
    np.testing.assert_array_equal(z, expected)

    is_shifted, cell = rng.random(5) < 0.7, rng.integers(5, size=120)
    scores, theirs = rng.normal(size=120), rng.normal(size=50).astype(np.float32)
    donors.shift_values(is_shifted, cell, scores, theirs, drawn, 0.7, distinct, rows, z[3])
    moved = values[0, drawn] + 0.7 * (scores - theirs[drawn])
    moves = is_shifted[cell] & ~np.isnan(moved)
    expected[3, rows[moves]] = distinct[np.abs(moved[moves, None] - distinct).argmin(axis=1)]
    np.testing.assert_array_equal(z, expected)


def check_cells(rng):
    scores, ones = rng.normal(size=(2, 1300)).astype(np.float32).astype(float).round(2), np.ones(1300)
    residuals = rng.normal(size=(2, 1300)) / 5
    split_score, threshold, child = _grow_tree(scores, residuals, ones, ones, 16)
    found, node = np.zeros(1300, np.int64), np.zeros(1300, np.int64)
    find_leaves(scores, split_score, threshold, child, found)
    while (inner := child[node] > 0).any():
        node = np.where(inner, child[node] + (scores[split_score[node], range(1300)] > threshold[node]), node)
    np.testing.assert_array_equal(found, node)
    assert np.bincount(found)[child == 0].min() >= 16

    def removed(k, cut):
        sides = scores[k, scores[k] <= cut], scores[k, scores[k] > cut]
        return sum(len(side) * (side.mean() - scores[k].mean()) ** 2 for side in sides) / residuals[k].var()

    best = max(removed(k, cut) for k in (0, 1) for cut in np.unique(scores[k])[:-1])
    assert removed(split_score[0], threshold[0]) == pytest.approx(best)


def check_bins(rng):
    edges = np.unique(rng.normal(size=rng.integers(255)).round(2))
    values = np.append(rng.normal(size=700).round(2), [np.nan, np.inf, -np.inf])
    expected = np.where(np.isnan(values), 255, np.searchsorted(edges, values))
    np.testing.assert_array_equal(Bins(256, edges, None)(values), expected)

    bins, features = rng.integers(9, size=(300, 250), dtype=np.uint8), rng.permutation(250)[:200]
    rows, tested = rng.permutation(300)[:170], rng.integers(-9, 9, (170, 4)).astype(np.float32)
    sum_by_bin(bins, features, 9 * np.arange(200), rows, tested, sums := np.zeros((1800, 4), np.float32))
    one_hot = bins[np.ix_(rows, features)][:, :, None] == np.arange(9)
    np.testing.assert_array_equal(sums, one_hot.reshape(170, -1).T @ tested)


def check_orders(rng):
    odd = [np.nan, -np.nan, 0.0, -0.0, np.inf, -np.inf]
    floats = rng.permutation([*rng.normal(size=300).round(1) * 10.0 ** rng.integers(-9, 9), *odd, *odd])
    integers = rng.integers(-(2**62), 2**62, 300), rng.integers(-3, 3, 300), np.zeros(5, int)
    for values in (
        floats,
        floats.astype(np.float32),
        rng.integers(2**64, size=99, dtype=np.uint64),
        *integers,
    ):
        np.testing.assert_array_equal(stable_order(values), np.argsort(values, kind="stable"))
    distinct = Distinct.of(floats)
    np.testing.assert_array_equal(np.append(distinct.values, np.nan)[distinct.of_row], floats)
    np.testing.assert_array_equal(distinct.ascending, np.sort(floats[~np.isnan(floats)]))
    np.testing.assert_allclose(
        centred_ranks(integers[1] + 3), stats.rankdata(integers[1]) / 301 - 0.5, atol=1e-12
    )


def greedy_tree(bins, residual, weight, depth):
    """The values of a least-squares tree in its own rows, by trying every cut."""

    def gain(side):
        return (weight * residual)[side].sum() ** 2 / (weight[side].sum() + 1)

    sides = [column <= cut for column in bins for cut in np.unique(column)] if depth else []
    sides = [side for side in sides if min(weight[side].sum(), weight[~side].sum()) >= 8]
    left = max(sides, key=lambda side: gain(side) + gain(~side), default=None)
    if left is None or gain(left) + gain(~left) <= gain(slice(None)):
        return np.full(len(residual), weight @ residual / (weight.sum() + 1))
    values = np.empty(len(residual))
    for side in (left, ~left):
        values[side] = greedy_tree(bins[:, side], residual[side], weight[side], depth - 1)
    return values


def check_boosting(rng):
    bins, weight = rng.integers(12, size=(3, 300), dtype=np.uint8) * 23, rng.uniform(0.5, 2, 300)
    y = np.sin(bins[0] / 40) * bins[1] / 50 + rng.normal(size=300) / 4
    # The training rows are the validation rows too, so that every tree is kept.
    rows = BinnedRows(
        BinnedSample(bins, np.zeros(3, bool), 256), np.tile(range(300), 2), np.tile(weight, 2), 300
    )
    twice, growth = np.tile(y, 2), BoostingSettings(3, depth=3, max_trees=3, rate=0.5, patience=3)
    trees = BoostedTrees.fit(rows, np.arange(2), np.tile(bins[2:], 2), twice, twice, growth, 2.0)
    expected = np.zeros(300)
    for _ in range(3):
        expected += 0.5 * greedy_tree(bins, np.clip(y - expected, -2, 2), weight, 3)
    np.testing.assert_allclose(trees(bins, bins[2:]), expected, atol=1e-9)


CHECKS = [check_draws, check_redraws, check_values, check_cells, check_bins, check_orders, check_boosting]


@pytest.mark.parametrize("check", CHECKS)
def test_against_numpy(check):
    for seed in range(8):
        check(np.random.default_rng(seed))


@pytest.mark.thorough
@pytest.mark.parametrize("processor", OTHER_PROCESSORS)
@pytest.mark.sweep(1)
def test_with_the_compiler_held_to_another_processor(processor, tmp_path):
    script = "from tests.kernels.test_donors import *\nfor check in CHECKS: test_against_numpy(check)"
    done = run_as(processor, script, tmp_path)
    assert done.returncode == 0, done.stderr
