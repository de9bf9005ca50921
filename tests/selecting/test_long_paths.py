"""`select` where many variables go, so that it takes several in a step."""

import numpy as np
from sklearn.linear_model import LinearRegression

from ghostspark import select, simulate
from ghostspark.selecting.costs import Costs
from ghostspark.selecting.deciding import _lengths_between


def test_strides_keep_one_of_each_pair_of_twins(monkeypatch):
    rng, steps, of_step = np.random.default_rng(0), [], Costs.of_step
    x = simulate.correlated_blocks(4000, [(2, 0.9999)] * 6 + [(48, 0.0)], rng)
    data = simulate.labelled(x, x[:, :12].sum(axis=1) + rng.standard_normal(len(x)))
    model = LinearRegression().fit(data.drop(columns="y")[:2000], data.y[:2000])
    monkeypatch.setattr(Costs, "of_step", lambda *given: steps.append(given[2]) or of_step(*given))
    found = select(model, data[2000:], target="y", tolerance=0.05, ghost="linear")
    assert [(int(name[1:]) - 1) // 2 for name in found.keep] == list(range(6))
    assert max(map(len, steps)) > 3
    assert found.path.loss_increase.iloc[-1] <= 0.05


def test_a_wide_gap_below_a_failed_prefix_is_looked_into():
    assert _lengths_between(2, {2, 14, 15}) == {5, 8, 11}
    assert _lengths_between(12, {2, 12, 14}) == _lengths_between(15, {2, 15}) == set()
