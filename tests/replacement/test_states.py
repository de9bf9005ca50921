"""Flags, gaps and pooled levels under the default ghost."""

import lightgbm as lgb
import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from mlflow.models import infer_signature
from sklearn import ensemble
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Binarizer, StandardScaler

from ghostspark import effects, limits, relevance
from tests import brute, tables
from tests.brute import assert_same

FLAGS = ["rare", "common", "coded"]
QUIET = {"n_estimators": 15, "verbose": -1, "n_jobs": 1}


def flagged(rows=600, seed=0):
    x, y = tables.numeric(rows, seed)
    noise = np.random.default_rng(seed).standard_normal((3, rows))
    x = x.assign(
        rare=(x.a + noise[0] > 2) * 1,
        common=(x.b + noise[1] > -2) * 1.0,
        coded=np.where(x.c > noise[2], 7, -3),
    )
    return x, y + 3 * x.rare + 2 * x.common + x.coded / 5


STEPPED = {
    "lightgbm": lgb.LGBMRegressor(**QUIET),
    "xgboost": xgb.XGBRegressor(n_estimators=10, n_jobs=1),
    "histogram": ensemble.HistGradientBoostingRegressor(max_iter=10),
    "random thresholds": ensemble.ExtraTreesRegressor(60, max_depth=5, random_state=0),
    "behind a scaler": make_pipeline(StandardScaler(), lgb.LGBMRegressor(**QUIET)),
    "a line after a step": make_pipeline(Binarizer(threshold=0.5), LinearRegression()),
    "half smooth": ensemble.VotingRegressor(
        [("line", LinearRegression()), ("trees", lgb.LGBMRegressor(**QUIET))]
    ),
}


@pytest.mark.parametrize("name", STEPPED)
def test_two_values_under_a_step_function_are_levels(name):
    x, y = flagged()
    model = STEPPED[name].fit(x, y)
    expected = brute.matrix(model.predict, x, categorical=FLAGS)
    for result in (relevance(model, x), relevance(model.predict, x)):
        assert_same(result, expected, 1e-5)
        assert set(result.treatment) == set(FLAGS)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_smooth_models_keep_the_fractional_ghost():
    x, y = flagged()
    steep = LogisticRegression(C=1e4, max_iter=500).fit(x, x.rare + x.a / 20 > 0.5)
    network = MLPRegressor(hidden_layer_sizes=(16,), max_iter=30, random_state=0).fit(x, y)
    for model, predict in ((steep, brute.chances(steep)), (network, network.predict)):
        result = relevance(model, x)
        assert_same(result, brute.matrix(predict, x))
        assert not result.treatment


def test_a_function_that_knows_only_the_two_values():
    x, _ = flagged()

    def model(frame):
        return (
            frame.a * frame.rare.map({0: 1.0, 1: 4.0})
            + np.where(frame.coded == 7, frame.b, 0)
            + frame.common**2
        )

    assert_same(relevance(model, x), brute.matrix(model, x, categorical=["rare", "coded"]))


def test_flags_behind_a_pyfunc_that_wants_integers(tmp_path):
    x, y = flagged()
    model = lgb.LGBMRegressor(**QUIET).fit(x, y)

    class Opaque(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            return model.predict(model_input)

    mlflow.pyfunc.save_model(
        tmp_path / "m", python_model=Opaque(), signature=infer_signature(x), pip_requirements=[]
    )
    assert_same(relevance(str(tmp_path / "m"), x), relevance(model, x))


def test_flags_in_groups_with_gaps_and_weights():
    x, y = flagged()
    x = x.assign(rare=x.rare.mask(x.index % 9 == 0), d=x.d.mask(x.index % 5 == 0))
    model, weights = lgb.LGBMRegressor(**QUIET).fit(x, y), 0.5 + x.index % 3
    for groups in ({}, {"both": ["rare", "common"], "mixed": ["d", "coded"]}):
        expected = brute.matrix(model.predict, x, weights=weights, groups=groups, categorical=FLAGS)
        assert_same(relevance(model, x.assign(w=weights), weight="w", groups=groups), expected)


def test_a_third_value_in_a_later_batch_makes_a_number(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BATCH_ROWS", 100)
    x, y = flagged()
    x.loc[599, "rare"], x.loc[:299, "common"] = 2, 0.0
    assert set(relevance(lgb.LGBMRegressor(**QUIET).fit(x, y), x).treatment) == {"common", "coded"}


def test_a_flags_draw_is_one_of_its_values():
    x = tables.numeric(20_000)[0].assign(rare=lambda x: (x.index % 20 == 0) * 1)
    drawn = effects(lambda frame: (frame.rare > 0) * 1.0, x, method="conditional").rare
    assert set(drawn) == {-1, 0, 1}
    assert (drawn != 0).mean() == pytest.approx(2 * 0.05 * 0.95, rel=0.1)


def test_being_missing_counts_by_every_method():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {"a": rng.normal(size=8000), "b": np.where(rng.random(8000) < 0.3, rng.normal(size=8000), np.nan)}
    )
    data = x.assign(y=x.a + 2 * x.b.isna() + rng.normal(size=8000) / 5)
    model = make_pipeline(SimpleImputer(add_indicator=True), LinearRegression()).fit(x, data.y)
    methods = ["ghost", "omission", "permutation", "conditional"]
    result = relevance(model, data, target="y", train=data, method=methods)
    found = [each.table.relevance["b"] for each in (result, *result.others.values())]
    np.testing.assert_allclose(found, 4 * 0.3 * 0.7 * np.array([1, 1, 2, 2]), rtol=0.06)


def test_a_missing_level_is_a_level_like_any_other():
    x, _ = tables.mixed(gaps=True)

    def model(frame):
        return frame.city.fillna("none").str.len() * frame.b

    assert_same(relevance(model, x), relevance(model, x.fillna({"city": "none"})))


MARKED = {
    "xgboost": lambda marker: xgb.XGBRegressor(n_estimators=10, n_jobs=1, missing=marker),
    "imputer": lambda marker: make_pipeline(
        SimpleImputer(missing_values=marker, add_indicator=True), LinearRegression()
    ),
    "neighbours": lambda marker: make_pipeline(KNNImputer(missing_values=marker), LinearRegression()),
}


@pytest.mark.parametrize("name", MARKED)
@pytest.mark.parametrize(
    "arguments", [{}, {"method": "permutation"}, {"ghost": "auto"}, {"drop_missing": True}], ids=str
)
def test_a_models_own_marker_gives_what_nan_gives(name, arguments):
    x, y = tables.numeric(200)
    x = x.assign(a=x.a.mask(x.b > 0.8))
    with_nan, marked = (
        relevance(MARKED[name](marker).fit(x.fillna(marker), y), x.fillna(marker), **arguments)
        for marker in (np.nan, -999)
    )
    assert_same(marked, with_nan, 1e-5)
    assert (marked.missing, marked.n_rows) == (with_nan.missing, with_nan.n_rows)


@pytest.mark.parametrize("drop_missing", [False, True])
def test_omission_has_a_treatment_only_where_a_marker_changes_its_rows(drop_missing):
    x, y = tables.numeric(200)
    table = x.assign(a=x.a.mask(x.b > 0.8, -999), y=y)
    model = MARKED["imputer"](-999).fit(table[list(x)], y)
    result = relevance(model, table, target="y", method="omission", train=table, drop_missing=drop_missing)
    assert (result.n_rows < 200) == drop_missing
    assert set(result.treatment) == (set(x) if drop_missing else set())


@pytest.mark.parametrize(
    "arguments", [{}, {"method": "permutation"}, {"method": "conditional"}, {"ghost": "auto"}], ids=str
)
def test_gaps_that_the_model_takes_only_where_they_are(arguments):
    x, _ = tables.numeric()
    x = x.assign(area=x.a.mask(x.b > 1), day=pd.to_datetime(np.where(x.b > 1, "2020-01-01", "2021-01-01")))

    def model(frame):
        return np.where(frame.day.dt.year == 2020, 0, frame.area)

    moved = effects(model, x[["area", "day", "c"]], **arguments).area
    assert (moved[x.area.isna()] == 0).all()
    assert moved.std() > 0.3


def test_a_mixture_outside_the_unit_interval_does_not_swamp_the_log_loss():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.normal(size=4000)})
    x["kind"] = np.where(x.a + rng.normal(size=4000) / 2 > 0, "u", "v")
    y = rng.random(4000) < 0.2

    def model(frame):
        return np.where(frame.kind == "u", 0.4, 0.02)

    data, arguments = x.assign(y=y), {"target": "y", "response": "probability"}
    mixture = model(x) - effects(model, data, **arguments).kind
    assert (mixture[y] < 0).sum() > 20
    # No worse than half of what the worst level gives the true class.
    chance = np.where(y, np.clip(mixture, 0.01, 1), np.clip(1 - mixture, 0.3, 1))
    own = np.where(y, model(x), 1 - model(x))
    found = relevance(model, data, **arguments).table.loss_increase["kind"]
    assert found == pytest.approx(np.log(own / chance).mean(), rel=0.02)


def zips(levels, rows=3000):
    rng = np.random.default_rng(0)
    code, income = rng.integers(levels, size=rows), rng.normal(size=levels)
    x = pd.DataFrame({"zip": pd.Categorical(code), "income": income[code], "city": (code % 7).astype(str)})
    near = x.income + rng.normal(size=rows) / 3
    return x.assign(rent=near + rng.normal(size=rows) / 3, near=near, noise=rng.normal(size=rows))


def of_zips(frame):
    return frame.income + frame.rent.fillna(2) + frame.near + frame.noise + (frame.city == "3")


@pytest.mark.parametrize("levels", [100, 1500])
@pytest.mark.parametrize("ghost", ["linear", "ridge", "additive", "auto"])
@pytest.mark.sweep(3)
def test_what_a_pooled_category_determines_has_no_relevance(levels, ghost):
    x = zips(levels)
    result = relevance(of_zips, x, ghost=ghost)
    assert result.table.relevance[["income", "city"]].tolist() == [0, 0]
    assert result.table.relevance["noise"] == pytest.approx(1, rel=0.1)
    assert any("'zip' determines" in text and "'income'" in text for text in result.warnings)


def test_a_ghost_that_needs_the_rare_levels_is_least_squares_on_all_of_them():
    x = zips(150).drop(columns=["city"])
    x = x.assign(income=x.income + x.noise / 10, rent=x.rent.mask(x.index % 6 == 0))
    weights = 0.5 + x.index % 3

    def model(frame):
        return frame.income * frame.near

    x = x.assign(income=x.income + np.random.default_rng(1).normal(size=len(x)) / 10)
    found = effects(model, x.assign(w=weights), weight="w").income
    np.testing.assert_allclose(
        found, brute.effects(model, x, weights=weights, groups={})["income"][:, 0], atol=1e-8
    )


def test_intercepts_that_spend_many_rows_are_warned_of():
    def warned(levels):
        return any(
            "'near'" in text and "understated" in text for text in relevance(model, shops(levels)).warnings
        )

    def shops(levels):
        return zips(levels)[["zip", "near"]]

    def model(frame):
        return frame.near

    assert warned(500)
    assert not warned(100)


def test_levels_past_the_budget_are_warned_of(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LEVEL_BYTES", 50_000)
    assert any("too many levels in 'zip'" in text for text in relevance(of_zips, zips(500)).warnings)
