import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from ghostspark import GhostsparkError, relevance, simulate
from ghostspark.results.comparison import compare
from tests.results.samples import small_result

MODELS = {
    "linear": LinearRegression(),
    "boosted": HistGradientBoostingRegressor(max_iter=30, random_state=0),
}


def sample(rows, seed):
    return simulate.workload(rows, p=50, seed=seed).drop(columns="y")


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    train = simulate.workload(3000, p=50, seed=1000)
    return MODELS[request.param].fit(train.drop(columns="y"), train["y"])


def linear_in(weights):
    names = [f"x{j + 1}" for j in range(len(weights))]
    return LinearRegression().fit(
        pd.DataFrame(np.eye(len(names) + 1, len(names)), columns=names), [*weights, 0]
    )


@pytest.mark.sweep(1)
def test_samples_of_one_population_are_quiet(model):
    results = [
        relevance(model, sample(rows, seed), hierarchy=False)
        for seed, rows in enumerate([500, 2000, 4000] * 14)
    ]
    comparisons = [compare(*pair) for pair in zip(results[::2], results[1::2])]
    # At the promised 1 %, two alarms in 21 independent pairs have a chance of 2 %.
    assert sum(bool(each.changes()) for each in comparisons) <= 1
    assert not any(each.table["rank_significant"].any() for each in comparisons)
    assert any(each.rotation for each in comparisons)


def test_tied_eigenvalues_are_not_taken_for_a_rotation():
    model, rng = linear_in([1.0] * 50), np.random.default_rng(0)
    tables = [
        pd.DataFrame(rng.standard_normal((3000, 50)), columns=model.feature_names_in_) for _ in range(6)
    ]
    for pair in itertools.combinations([relevance(model, table) for table in tables], 2):
        assert compare(*pair).rotation is None


def test_a_variable_that_became_predictable_is_flagged(model):
    changed = sample(4000, seed=2)
    changed["x11"] = (changed["x11"] + changed["x12"]) / 2
    comparison = compare(relevance(model, sample(4000, seed=1)), relevance(model, changed))
    moved = comparison.table[comparison.table["significant"]]
    assert "x11" in moved.index
    assert set(moved.index) <= {"x11", "x12"}
    # Its residual halves. Trees move in steps, so their relevance falls by less than the square.
    expected = -0.75 if isinstance(model, LinearRegression) else -0.65
    assert moved["change"]["x11"] == pytest.approx(expected, abs=0.1)
    assert any("'x11' fell" in finding for finding in comparison.changes(0.5))
    assert not any("'x11'" in finding for finding in comparison.changes(0.9))


def test_a_rotation_is_flagged_though_no_relevance_moves():
    def result(correlation, seed):
        covariance = [[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]]
        rows = np.random.default_rng(seed).multivariate_normal([0, 0, 0], covariance, 5000)
        return relevance(linear_in([1, 1, 0.1]), pd.DataFrame(rows, columns=["x1", "x2", "x3"]))

    comparison = compare(result(0.6, 1), result(-0.6, 2))
    assert comparison.rotation.components == 1
    assert comparison.rotation.degrees == pytest.approx(90, abs=5)
    assert [finding[:29] for finding in comparison.changes(0.5)] == ["The leading eigenspace turned"]


def test_ranks_are_set_against_their_intervals():
    table = compare(small_result("abc"), small_result("cba")).table.sort_index()
    assert table["rank_after"].tolist() == [3, 2, 1]
    assert table["rank_significant"].tolist() == [True, False, True]


def test_variables_added_or_gone_pass_any_threshold():
    assert compare(small_result("abc"), small_result("abd")).changes(100) == ["Added: 'd'.", "Gone: 'c'."]
    assert compare(small_result("a"), small_result("b")).changes() == ["Added: 'b'.", "Gone: 'a'."]


def test_relevance_of_zero():
    unused = small_result()
    unused.matrix.loc["c", :] = unused.matrix.loc[:, "c"] = unused.table.loc["c", :] = 0.0
    assert compare(unused, unused).changes() == []
    assert "'c' rose from 0 to" in compare(unused, small_result()).changes(1)[0]


def test_a_shared_method_is_compared_and_none_is_refused():
    permuted = small_result(method="permutation")
    assert compare(small_result(others={"permutation": permuted}), permuted).method == "permutation"
    with pytest.raises(GhostsparkError, match="share a method"):
        compare(small_result(), permuted)


def test_the_command_exits_3_only_past_a_threshold(command):
    small_result("abc").save("monday")
    small_result("bac").save("tuesday")
    code, printed = command("compare", "monday", "tuesday")
    assert code == 0
    assert "The relevance of 'b' rose" in printed
    assert command("compare", "monday", "tuesday", "--threshold=0.2")[0] == 3
    assert command("compare", "monday", "tuesday", "--threshold=10")[0] == 0
    assert command("compare", "monday", "monday/result.json", "--threshold=0")[0] == 0
    assert command("compare", "monday", "never")[0] == 2
