"""The test that spares a donor ghost its trees: how often it is wrong, either way."""

import numpy as np
import pytest

from ghostspark import simulate
from ghostspark.replacement.binning import BinnedRows, BinnedSample, Bins
from ghostspark.replacement.screening import screen_features

ROWS = 5000


def table(p):
    x = simulate.correlated_blocks(ROWS, [(p // 5, 0.7)] * 5, np.random.default_rng(0)).T
    sample = BinnedSample(np.array([Bins.of_number(own, 256)(own) for own in x]), np.zeros(p, bool), 256)
    return x, BinnedRows(sample, np.arange(ROWS), np.ones(ROWS), ROWS)


@pytest.mark.parametrize("p", [40, 300])
def test_noise_is_seldom_taken_for_a_signal(p):
    (_, rows), rng = table(p), np.random.default_rng(1)
    found = [screen_features(rows, np.arange(p), rng.normal(size=ROWS), 16, ()).has_signal for _ in range(60)]
    assert np.mean(found) < 0.3


@pytest.mark.parametrize("p", [40, 300])
@pytest.mark.parametrize("kind", ["curve", "interaction", "spread", "rare rows"])
def test_a_small_dependence_is_found(p, kind):
    (x, rows), noise = table(p), np.random.default_rng(1).normal(size=ROWS)
    a, b = x[7], x[p - 3]
    residual = {
        "curve": 0.15 * a**2 + noise,
        "interaction": 0.6 * a * b + noise,
        "spread": np.exp(0.15 * a) * noise,
        "rare rows": 4.0 * (a > 2.2) + noise,
    }[kind]
    found = screen_features(rows, np.arange(p), residual, 16, ())
    assert found.has_signal and 7 in found.features and len(found.features) == 16
