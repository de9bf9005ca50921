"""The paper's theorems, the authors' results, and what algebra says."""

import doctest
import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.linear_model import LinearRegression

import ghostspark.api
from ghostspark import relevance, simulate
from tests import brute, tables
from tests.brute import assert_same


def residuals(x):
    """Of each column on the others."""
    ones = np.ones((len(x), 1))
    others = [np.hstack([ones, np.delete(x, j, axis=1)]) for j in range(x.shape[1])]
    return np.column_stack(
        [x[:, j] - o @ np.linalg.lstsq(o, x[:, j], rcond=None)[0] for j, o in enumerate(others)]
    )


def least_squares_case(seed):
    rng = np.random.default_rng(seed)
    p = rng.integers(2, 9)
    x = rng.standard_normal((500, p)) @ rng.standard_normal((p, p)) + rng.normal(0, 5, p)
    table = simulate.labelled(x, x @ rng.standard_normal(p) + rng.standard_normal(500))
    train, test = table[:300], table[300:]
    return LinearRegression().fit(train.drop(columns="y"), train.y), train, test


@pytest.mark.parametrize("seed", range(5))
def test_theorem_1_relevance_is_the_f_statistic_rescaled(seed):
    model, train, test = least_squares_case(seed)
    x1, x2 = (part.drop(columns="y") for part in (train, test))
    design = np.column_stack([np.ones(300), x1])
    variance = ((train.y - model.predict(x1)) ** 2).sum() / (300 - design.shape[1])
    f = model.coef_**2 / (variance * np.diag(np.linalg.inv(design.T @ design))[1:])
    left_1, left_2 = (residuals(x.to_numpy()).var(axis=0) for x in (x1, x2))

    table = relevance(model, test, target="y", train=train).table.loc[x1.columns]

    np.testing.assert_allclose(300 * table.relevance / variance, f * left_2 / left_1, rtol=1e-7)
    np.testing.assert_allclose(table.relevance, model.coef_**2 * left_2, rtol=1e-8)
    np.testing.assert_allclose(table.ghost_r2, 1 - left_2 / x2.var(ddof=0), rtol=1e-8)
    np.testing.assert_allclose(table.train_f, f, rtol=1e-7)
    np.testing.assert_allclose(table.train_relevance, model.coef_**2 * left_1, rtol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_theorem_2_v_is_made_of_partial_correlations(seed):
    model, _, test = least_squares_case(seed)
    x = test.drop(columns="y").to_numpy()
    partial = -np.eye(x.shape[1])
    for j, k in zip(*np.triu_indices(x.shape[1], 1)):
        rest = np.delete(x, [j, k], axis=1)
        pair = [residuals(np.column_stack([x[:, i], rest]))[:, 0] for i in (j, k)]
        partial[j, k] = partial[k, j] = np.corrcoef(pair)[0, 1]
    scale = model.coef_ * residuals(x).std(axis=0)

    result = relevance(model, test)

    np.testing.assert_allclose(result.matrix, -partial * np.outer(scale, scale), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(result.partial_correlations, partial + 2 * np.eye(len(scale)), atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_corollary_g_is_the_inverse_covariance_rescaled(seed):
    model, _, test = least_squares_case(seed)
    x = test.drop(columns="y").to_numpy()
    left = residuals(x).var(axis=0)
    # With S divided by n - 1, the factor is n / (n - 1); the paper prints its reciprocal.
    expected = 200 / 199 * np.linalg.inv(np.cov(x.T)) * np.outer(left, left)
    g = relevance(model, test).matrix / np.outer(model.coef_, model.coef_)
    np.testing.assert_allclose(g, expected, rtol=1e-6, atol=1e-12)


def test_the_table_follows_from_v():
    model, _, test = least_squares_case(0)
    result = relevance(model, test, target="y", n_train=300, alpha=0.05)
    table, p = result.table, len(result.table)
    mspe = ((test.y - model.predict(test.drop(columns="y"))) ** 2).mean()
    assert result.mspe == pytest.approx(mspe)
    assert table.relevance.is_monotonic_decreasing
    np.testing.assert_allclose(table.share, table.relevance / np.trace(result.matrix))
    np.testing.assert_allclose(table.pseudo_f, 300 * table.relevance / mspe)
    assert result.critical_f == pytest.approx(stats.f.ppf(0.95, 1, 300 - p - 1))
    np.testing.assert_allclose(result.critical_relevance, result.critical_f * mspe / 300)
    vectors = result.eigenvectors.to_numpy()
    np.testing.assert_allclose(vectors * result.eigenvalues.to_numpy() @ vectors.T, result.matrix, atol=1e-12)
    assert result.eigenvalues.is_monotonic_decreasing
    assert (vectors.max(axis=0) >= -vectors.min(axis=0)).all()


@pytest.mark.parametrize("scorer", ["auto", "predict"])
@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-9), (0, 1e9)])
def test_a_columns_offset_and_scale_keep_six_digits(offset, scale, scorer):
    x, y = tables.numeric(2000)
    model = LinearRegression().fit(x, y)
    expected = relevance(model, x)
    model.coef_[0] /= scale
    model.intercept_ -= model.coef_[0] * offset
    result = relevance(model, x.assign(a=x.a * scale + offset), scorer=scorer)
    assert result.scorer == {"auto": "linear"}.get(scorer, scorer)
    np.testing.assert_allclose(result.table.relevance, expected.table.relevance, rtol=1e-6)
    assert_same(result, expected, 1e-6)


@pytest.mark.parametrize("ghost", ["linear", "ridge", "additive", LinearRegression()])
def test_constant_and_collinear_columns_get_zero_and_disturb_nothing(ghost):
    x, _ = tables.numeric(4000)
    wide = x.assign(same=0.1, total=x.a + 1000 * x.b)

    def model(frame):
        return frame.to_numpy()[:, :4] @ [1, 2, 3, 4] + frame.iloc[:, 4:].sum(axis=1) / 1000

    result = relevance(model, wide, ghost=ghost)

    assert (result.table.relevance[["a", "b", "total", "same"]] == 0).all()
    assert any("'a', 'b', 'total'" in text and "collinear" in text for text in result.warnings)
    assert any("Constant" in text and "'same'" in text for text in result.warnings)
    others = [r.table.relevance[["c", "d"]] for r in (result, relevance(model, x, ghost=ghost))]
    np.testing.assert_allclose(*others, rtol=1e-9 if ghost == "linear" else 0.03)


@pytest.mark.parametrize("seed", range(8))
def test_random_tables_with_collinear_sets_and_groups_match_the_loop(seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.standard_normal((80, 7)) @ rng.standard_normal((7, 7)), columns=list("abcdefg"))
    for _ in range(seed % 3):
        made, *parts = rng.choice(x.columns, 3, replace=False)
        x[made] = x[parts] @ rng.normal(size=2)
    groups = {"G": list(rng.choice(x.columns, 1 + seed % 4, replace=False))}
    slopes = rng.standard_normal(7)

    def model(frame):
        return np.tanh(frame.to_numpy() @ slopes / 5) + frame.a * frame.b

    assert_same(relevance(model, x, groups=groups), brute.matrix(model, x, groups=groups), 1e-8)


def test_one_variable_alone_has_its_mean_as_its_ghost():
    x, _ = tables.numeric()
    result = relevance(lambda frame: 3 * frame.a, x[["a"]])
    assert result.table.relevance["a"] == pytest.approx(9 * x.a.var(ddof=0))
    assert result.clusters() == {}


def test_the_example_in_the_docstring():
    outcome = doctest.testmod(ghostspark.api)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


@pytest.fixture(scope="module")
def rent(reference):
    train, test = (
        pd.read_csv(reference / name, float_precision="round_trip") for name in ("train.csv", "test.csv")
    )
    return LinearRegression().fit(train.drop(columns="log.price"), train["log.price"]), train, test


def test_rent_linear_model(rent, reference):
    model, train, test = rent
    result = relevance(model, test, target="log.price", train=train, method=["ghost", "omission"])
    assert_same(result, pd.read_csv(reference / "linear_V.csv", index_col=0))
    assert result.mspe == pytest.approx(0.0659009044012358, rel=1e-9)
    assert (100 * result.eigenvalues / result.eigenvalues.sum()).round(1)[:3].tolist() == [59.9, 14.9, 9.9]
    omitted = result.others["omission"].table
    expected = pd.read_csv(reference / "linear_omission.csv", index_col=0).relevance
    np.testing.assert_allclose(omitted.relevance, expected[omitted.index], rtol=1e-8)
    t = pd.read_csv(reference / "linear_coefficients.csv", index_col=0).t_value
    np.testing.assert_allclose(omitted.train_f, t[omitted.index] ** 2, rtol=1e-8)


def test_rent_additive_ghosts(rent, reference):
    model, _, test = rent
    expected = pd.read_csv(reference / "linear_additive_ghosts.csv", index_col=0).relevance
    found = relevance(model, test, ghost="additive").table.relevance
    leading = expected.nlargest(7).index
    np.testing.assert_allclose(found[leading], expected[leading], rtol=0.1)
    # These two are where linear ghosts are far off, so they show that the curves are at work.
    np.testing.assert_allclose(
        found[["type.studio", "hasLift"]], expected[["type.studio", "hasLift"]], rtol=0.25
    )


def test_rent_network(rent, reference):
    net = {
        key: np.array(value) for key, value in json.loads((reference / "network.json").read_text()).items()
    }

    def network(frame):
        hidden = ((frame.to_numpy() - net["mean"]) / net["scale"]) @ net["hidden_weights"] + net[
            "hidden_bias"
        ]
        return net["output_bias"] + special.expit(hidden) @ net["output_weights"]

    result = relevance(network, rent[2], target="log.price")
    assert_same(result, pd.read_csv(reference / "network_V.csv", index_col=0))
    assert result.mspe == pytest.approx(0.057375267731024, rel=1e-9)
