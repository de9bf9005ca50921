"""Our own boosting, against scikit-learn's tree and a known function."""

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from ghostspark.replacement.binning import BinnedRows, BinnedSample, Bins
from ghostspark.replacement.boosting import BoostedTrees, BoostingSettings


def fit(bins, y, weight, growth):
    rows = BinnedRows(
        BinnedSample(bins, np.zeros(len(bins), bool), 256), np.arange(len(y)), weight, len(y) // 2
    )
    return BoostedTrees.fit(rows, np.arange(len(bins)), bins[:0], y, y, growth, np.inf)


def predict(trees, bins):
    return trees(bins, bins[:0])


@pytest.mark.parametrize("seed", range(3))
def test_one_tree_is_the_greedy_least_squares_tree(seed):
    rng = np.random.default_rng(seed)
    bins = rng.integers(40, size=(4, 2000)).astype(np.uint8)
    y = np.sin(bins[0] / 5) * bins[1] + bins[2] / 3 + rng.normal(size=2000)
    # Weights this large leave the leaves' shrinkage no say.
    weight = rng.uniform(1, 2, 2000) * 1e9
    tree = DecisionTreeRegressor(max_depth=4).fit(bins.T[:1000], y[:1000], weight[:1000])
    found = fit(bins, y, weight, BoostingSettings(4, depth=4, max_trees=1, rate=1.0, patience=1))
    np.testing.assert_allclose(predict(found, bins[:, :1000]), tree.predict(bins.T[:1000]), atol=1e-6)


def test_it_learns_what_there_is_and_stops_where_there_is_nothing():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-2, 2, (3, 8000)), rng.normal(size=8000) / 4
    bins, growth = (
        np.array([Bins.of_number(own, 256)(own) for own in x]),
        BoostingSettings(3, 4, 150, 0.2, 6),
    )
    signal = np.sin(2 * x[0]) + x[1] * x[2] / 2
    assert np.var((predict(fit(bins, signal + noise, np.ones(8000), growth), bins) - signal)[4000:]) < 0.03
    assert len(fit(bins, noise, np.ones(8000), growth).leaves) <= 2
