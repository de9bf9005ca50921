import numpy as np
import pytest

from ghostspark.stats.merging import merge_all
from ghostspark.stats.moments import Average, Moments


@pytest.mark.parametrize("seed", range(6))
def test_moments_merge_to_those_of_the_whole(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(3, 200)), rng.uniform(0.1, 5, 200)
    parts = np.split(np.arange(200), np.sort(rng.integers(0, 200, 9)))
    merged = merge_all(Moments.of(x[:, part] + [[1.7e9], [0], [0]], weights[part]) for part in parts)
    np.testing.assert_allclose(
        merged.comoment / merged.weight, np.cov(x, aweights=weights, ddof=0), atol=1e-6
    )
    average = merge_all(Average.of(x[:, part], weights[part]) for part in parts)
    centred = x - np.average(x, axis=1, weights=weights)[:, None]
    sandwich = np.sqrt(((weights * centred) ** 2).sum(axis=1) * 200 / 199) / weights.sum()
    np.testing.assert_allclose(average.standard_error(weights_are_counts=False), sandwich)
