"""The four parts of a review, against known answers and plain loops."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ghostspark import GhostsparkError, relevance, review
from ghostspark.simulate import correlated_blocks
from ghostspark.stats.shapley import weights_of_order, weights_of_subsets
from ghostspark.stats.surrogate_game import SurrogateGame
from tests import tables


def normal(rows, names, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, len(names))), columns=list(names))


def strength(result, *pair):
    pairs = result.interactions
    return pairs[[{*names} == {*pair} for names in zip(pairs["first"], pairs["second"])]].iloc[0]


def shares_of_a_linear_model(slopes, covariance):
    """Shapley's definition, over every order, of the variance that is explained by the first few."""
    shares = np.zeros(len(slopes))
    orders = list(map(list, permutations(range(len(slopes)))))
    for order in orders:
        shares[order] += (np.linalg.cholesky(covariance[np.ix_(order, order)]).T @ slopes[order]) ** 2
    return shares / shares.sum()


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_of_all_subsets_are_the_mean_of_those_of_all_orders(seed):
    sets, weights = weights_of_subsets(n := seed + 2)
    value = dict(zip(map(frozenset, sets), np.random.default_rng(seed).random(len(sets))))
    by_order = map(weights_of_order, permutations(range(n)))
    expected = np.mean(
        [each @ [value[frozenset(s)] for s in prefixes] for prefixes, each in by_order], axis=0
    )
    np.testing.assert_allclose(weights @ list(value.values()), expected)


def test_the_surrogate_game_is_a_linear_models_own():
    x, slopes = correlated_blocks(3000, [(4, 0.7)], np.random.default_rng(0)), np.array([2.0, -1, 0, 1])
    game = SurrogateGame.fit(x @ slopes, np.ones(len(x)), [[]] * 4, list(x.T))
    found = np.mean([game.additions(order) for order in permutations(range(4))], axis=0)
    np.testing.assert_allclose(found, shares_of_a_linear_model(slopes, np.cov(x.T)), atol=1e-4)


def test_ishigamis_function():
    x = pd.DataFrame(np.random.default_rng(0).uniform(-np.pi, np.pi, (10_000, 3)), columns=[*"abc"])
    result = review(lambda f: np.sin(f.a) + 7 * np.sin(f.b) ** 2 + 0.1 * f.c**4 * np.sin(f.a), x)
    np.testing.assert_allclose(result.shapley.share[[*"abc"]], [0.436, 0.442, 0.122], atol=0.02)
    assert result.shapley.share.sum() == pytest.approx(1)
    assert strength(result, "a", "c").strength == pytest.approx(0.244, abs=0.02)
    assert strength(result, "a", "b").ci_high == strength(result, "b", "c").ci_high == 0


@pytest.mark.parametrize("n_spare", [1, pytest.param(25, marks=pytest.mark.thorough)])
def test_near_copies_split_their_credit_and_still_show_an_interaction(n_spare):
    x = normal(12_000, ["x3", "x4", "x5", *(f"spare{k}" for k in range(n_spare))])
    result = review(lambda f: f.x4 + f.x5 + f.x4 * f.x5, x.assign(x3=x.x4 + x.x3 / 20))
    np.testing.assert_allclose(result.shapley.share[["x3", "x4", "x5"]], [2 / 9, 2 / 9, 5 / 9], atol=0.03)
    assert strength(result, "x4", "x5").strength == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.parametrize(
    "blocks", [[(4, 0.8), (3, 0.4)], pytest.param([(5, 0.7)] * 4, marks=pytest.mark.thorough)]
)
def test_random_orders_and_sets_as_players(blocks):
    rng = np.random.default_rng(1)
    x = pd.DataFrame(correlated_blocks(4000, blocks, rng)).add_prefix("x")
    slopes, expected, start = rng.uniform(0.5, 1.5, x.shape[1]), [], 0
    for size, correlation in blocks:
        own, covariance = (
            slopes[start : (start := start + size)],
            correlation + (1 - correlation) * np.eye(size),
        )
        expected += list(shares_of_a_linear_model(own, covariance) * (own @ covariance @ own))
    found = review(lambda f: f.to_numpy() @ slopes, x).shapley.loc[x.columns]
    expected = np.array(expected) / sum(expected)
    np.testing.assert_allclose(found.share, expected, atol=0.025)
    assert np.mean((found.ci_low <= expected) & (expected <= found.ci_high)) >= 0.8


@pytest.mark.parametrize("n_more", [0, pytest.param(14, marks=pytest.mark.thorough)])
def test_an_input_that_resembles_an_unmeasured_one_gets_none_of_its_credit(n_more):
    x = normal(2_000, ["size", "area", *(names := ["a", "b", *(f"x{k}" for k in range(n_more))])])
    x["area"] = x["size"] + x["area"] / 10
    slopes = np.array([2.0, *[1] * (n_more + 1)])
    model = LinearRegression().fit(x, 20 * x["size"] + x[names] @ slopes)
    shares = review(model, x, features=["area", *names]).shapley.share
    np.testing.assert_allclose(shares[["area", *names]], [0, *slopes**2 / (slopes @ slopes)], atol=0.03)


@pytest.mark.parametrize("is_read", [False, True])
def test_an_input_that_resembles_the_exposure_gets_none_of_its_credit(is_read):
    x = normal(4_000, ["a", "b", "years", "fleet"])
    x = x.assign(fleet=np.exp(x.years / 2 + x.fleet / 50), years=np.exp(x.years / 2))
    rates = LinearRegression().fit(x[["a", "b", "fleet"]], 1 + (2 * x.a + x.b) / 50)
    if is_read:
        inputs = make_pipeline(FunctionTransformer(times_years), LinearRegression())
        model = inputs.fit(x, rates.predict(x[["a", "b", "fleet"]]) * x.years)
    shares = review(model if is_read else rates, x, exposure="years").shapley.share
    np.testing.assert_allclose(shares[["a", "b", "fleet"]], [0.8, 0.2, 0], atol=0.04)


def times_years(f):
    return f.assign(a=f.a * f.years, b=f.b * f.years)


@pytest.mark.thorough
def test_more_orders_are_scored_where_three_variables_act_only_together():
    x = normal(4_000, [f"x{k}" for k in range(15)])
    found = review(lambda f: 4 * np.sign(f.x0 * f.x1 * f.x2) + f.iloc[:, 3:].sum(axis=1), x).shapley
    trio, exact = found.loc[["x0", "x1", "x2"]], 16 / 28 / 3
    assert ((trio.ci_low < exact) & (exact < trio.ci_high) & (trio.ci_high - trio.ci_low < 0.3)).all()


def test_the_interval_of_the_only_input_that_is_read_reaches_the_whole():
    result = review(lambda f: f.x0 + 0, normal(1_000, [f"x{k}" for k in range(8)]))
    assert result.shapley.ci_high["x0"] > 0.9999


def test_the_surrogate_game_shares_an_interaction_among_near_copies():
    x = np.random.default_rng(0).normal(size=(4, 4000))
    x[1:3] = x[0] + x[1:3] / 1000
    game = SurrogateGame.fit(x[0] * x[3], np.ones(4000), [[]] * 4, list(x))
    game = game.completed(np.ones(4), np.array([1.0, 0, 0, 1]))
    found = np.mean([game.additions(order) for order in permutations(range(4))], axis=0)
    # One of the copies completes the product only if d comes first of all four.
    np.testing.assert_allclose(found, [1 / 12, 1 / 12, 1 / 12, 3 / 4], atol=0.01)


@pytest.mark.thorough
def test_a_near_copy_that_sits_out_does_not_take_the_credit_of_its_block():
    x = pd.DataFrame(correlated_blocks(2000, [(40, 0.9), (1, 0)], np.random.default_rng(0))).add_prefix("x")
    slopes = np.append(np.full(40, 0.0175), 1)
    result = review(lambda f: f.to_numpy() @ slopes, x)
    block = slopes[:40] @ (0.9 + 0.1 * np.eye(40)) @ slopes[:40]
    assert (result.shapley.ci_low == 0).any()
    np.testing.assert_allclose(result.shapley.share[x.columns[:40]], block / (1 + block) / 40, atol=0.01)
    assert result.shapley.share["x40"] == pytest.approx(1 / (1 + block), abs=0.04)
    assert result.provenance["shared_variance"] == pytest.approx(1 + block, rel=0.1)


@pytest.mark.thorough
@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["products of near-copies", "curves and a product"])
def test_many_variables_that_interact_get_the_shares_of_exact_draws(name):
    from benchmarks.reviews import against_exact_draws_on

    found = against_exact_draws_on(name)
    np.testing.assert_allclose(found.share, found.exact, atol=0.03)


@pytest.mark.thorough
@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["computers", "houses", "diamonds"])
def test_shares_agree_with_refits_of_all_subsets(name):
    from benchmarks.reviews import against_refits_on

    found = against_refits_on(name)
    np.testing.assert_allclose(found.share, found.refits, atol=0.04)


def bent(f):
    return f.a * f.b + np.sin(2 * f.c) + np.exp(f.d / 2)


def test_curves_are_accumulated_local_effects():
    x, _ = tables.numeric(1000)
    curves = review(bent, x).curves
    assert list(curves) == ["variable", "value", "effect", "rows"]
    for name, curve in curves.groupby("variable"):
        edges = np.sort(x[name])[[0, *range(49, 1000, 50)]]
        interval = pd.cut(x[name], edges, include_lowest=True, labels=False)
        rise = bent(x.assign(**{name: edges[interval + 1]})) - bent(x.assign(**{name: edges[interval]}))
        expected = np.append(0, rise.groupby(interval).mean().cumsum())
        np.testing.assert_allclose(curve.value.astype(float), edges)
        np.testing.assert_allclose(
            curve.effect, expected - np.interp(x[name], edges, expected).mean(), atol=1e-9
        )
        assert curve.rows.sum() == 1000


def test_curves_stay_within_the_data():
    x = normal(1500, "ab")
    x["b"] = x.a + x.b / 20
    curve = review(lambda f: f.a + 100 * np.maximum((f.a - f.b).abs() - 2.5, 0), x).curves.query(
        "variable == 'a'"
    )
    np.testing.assert_allclose(curve.effect, curve.value.astype(float) - x.a.mean(), atol=1e-9)


def test_levels_times_and_missing_values_have_their_points():
    x, _ = tables.mixed(600, gaps=True)
    x = x[["a", "city", "lift"]].assign(day=pd.date_range("2026-01-01", periods=600))
    worth = {"Vigo": 2.0, "Ávila": -1.0, "Lugo": 0.0, "Soria": 5.0}

    def parts(f):
        days = (f.day - pd.Timestamp("2026-01-01")).dt.days / 100
        return pd.DataFrame(
            {"a": f.a.fillna(7), "city": f.city.map(worth).fillna(-3), "lift": f.lift * 2.0, "day": days}
        )

    result = review(lambda f: parts(f).sum(axis=1), x)
    for name, curve in result.curves.groupby("variable"):
        rows = x.iloc[[0] * len(curve)].assign(**{name: curve.value.infer_objects().to_numpy()})
        np.testing.assert_allclose(curve.effect, parts(rows)[name] - parts(x)[name].mean(), atol=1e-9)
    cities = result.curves.query("variable == 'city'")
    assert dict(zip(cities.value, cities.rows)) == {**x.city.value_counts(), None: x.city.isna().sum()}
    assert (result.interactions.ci_high == 0).all()


def test_an_additive_model_has_no_interaction_however_correlated():
    x = pd.DataFrame(correlated_blocks(800, [(4, 0.95)], np.random.default_rng(0)), columns=[*"abcd"])
    pairs = review(lambda f: np.exp(f.a) + f.b**2 - np.abs(f.c) + f.d, x).interactions
    assert len(pairs) == 6
    assert (pairs[["strength", "ci_low", "ci_high"]] == 0).all(axis=None)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_classifiers_interactions_are_on_its_margin(n_classes):
    x, y = tables.numeric(800)
    fitted = LogisticRegression().fit(x, labels := tables.classes(y, n_classes))
    result = review(fitted, x.assign(y=labels), "y")
    assert result.interactions.strength.max() < 1e-9
    assert ("output" in result.curves) == (n_classes == 3)
    assert result.provenance["response"] == "probability"


def test_so_are_those_of_a_function_of_probabilities():
    result = review(lambda f: special.expit(f.a + f.b * f.c), normal(5000, "abc"), response="probability")
    assert strength(result, "b", "c").strength == pytest.approx(0.5, abs=0.06)
    assert strength(result, "a", "b").strength < 1e-9


def people(rows=4000):
    x = normal(rows, ["height", "skill", "noise", "age"])
    woman = x.noise > 0
    x["height"] = x.height - 2.0 * woman
    return x.drop(columns="noise").assign(sex=np.where(woman, "F", "M"), skill=x.skill + x.age)


def test_a_proxy_predicts_the_attribute_and_closes_the_gap():
    x = people()
    result = review(lambda f: f.to_numpy() @ [1.0, 2.0], x, protected=["sex", "age"])
    found = result.proxies.set_index(["protected", "variable"])
    assert list(result.table.index) == ["skill", "height"]
    assert found.gap["sex", "height"] == pytest.approx(1, abs=0.12)
    assert found.gap["age", "skill"] == pytest.approx(1, abs=0.06)
    # By quadrature, the best guess of the sex from the height explains 0.55 of its variance.
    assert found.association["sex", "height"] == pytest.approx(0.55, abs=0.03)
    assert found.association["age", "skill"] == pytest.approx(0.48, abs=0.03)
    assert found.association["sex", "skill"] < 0.01
    means = {group["group"]: group["mean"]["0"] for group in result.provenance["protected_groups"]["sex"]}
    assert means == pytest.approx((x.height + 2 * x.skill).groupby(x.sex).mean().to_dict())
    unprotected = relevance(lambda f: f.to_numpy() @ [1.0, 2.0], x[["height", "skill"]], ghost="auto")
    pd.testing.assert_frame_equal(result.table, unprotected.table)


def test_a_protected_column_that_the_model_reads_is_measured():
    result = review(lambda f: f.skill + (f.sex == "M"), people(1000), protected="sex")
    own = result.proxies.set_index("variable").loc["sex"]
    assert own.association == pytest.approx(1)
    assert result.shapley.share["sex"] > 0.05


def test_a_postcode_of_many_levels_is_a_proxy_only_if_it_predicts():
    x = people(3000)
    codes = np.random.default_rng(0).integers(200, size=(2, 3000))
    x = x.assign(home=(codes[0] * 2 + (x.sex == "F")).astype(str), work=codes[1].astype(str))
    result = review(lambda f: f.skill, x, protected="sex", features=["skill", "home", "work"])
    found = result.proxies.set_index("variable").association
    assert found["home"] == pytest.approx(1)
    assert found["work"] < 0.03


@pytest.mark.parametrize(
    ("protected", "message"),
    [("sexx", "no column 'sexx' named in protected"), ("one", "under two values"), ("y", "both the target")],
)
def test_a_bad_protected_column_is_refused(protected, message):
    with pytest.raises(GhostsparkError, match=message):
        review(lambda f: f.skill, people(200).assign(one=1, y=0.5), "y", protected, features=["skill"])


def test_weights_count_in_every_part():
    x = normal(6000, "ab").assign(sex=lambda f: f.b > 0, w=lambda f: np.where(f.a.abs() > 1, 9, 1))

    def model(f):
        return f.a + f.b + f.a * f.b

    result, variance = review(model, x, protected="sex", weight="w"), np.average(x.a**2, weights=x.w)
    total = 2 * variance + 1
    assert result.shapley.share["a"] == pytest.approx(1.5 * variance / total, abs=0.04)
    assert result.interactions.strength[0] == pytest.approx(variance / total, abs=0.05)
    assert result.curves.query("variable == 'a'").rows.sum() == x.w.sum()
    women = result.provenance["protected_groups"]["sex"][0]
    assert women["mean"]["0"] == pytest.approx(np.average(model(x)[~x.sex], weights=x.w[~x.sex]))


@pytest.mark.thorough
def test_a_rare_flag_gets_its_share_its_curve_and_its_interaction():
    x = normal(400_000, "ab").assign(flag=lambda f: (f.index % 10_000 == 0) * 1.0)

    def model(f):
        return f.a + 100 * f.flag * np.sign(f.b)

    result = review(model, x)
    np.testing.assert_allclose(result.shapley.share[["a", "b", "flag"]], [0.5, 0.25, 0.25], atol=0.1)
    assert strength(result, "b", "flag").strength == pytest.approx(0.5, abs=0.15)
    assert result.curves.query("variable == 'flag'").rows.iloc[1] == pytest.approx(40, rel=0.2)


@pytest.mark.thorough
def test_spark_agrees(spark):
    x, y = tables.mixed(500, gaps=True)
    rows = x.assign(y=y)[["a", "b", "city", "y", "lift", "c"]]

    def model(f):
        return f.a.fillna(0) * f.b + (f.city == "Vigo")

    local, on_spark = (
        review(model, table, "y", ["lift", "c"]) for table in (rows, tables.to_spark(spark, rows))
    )
    for name in ("shapley", "curves", "interactions", "proxies"):
        pd.testing.assert_frame_equal(getattr(on_spark, name), getattr(local, name), rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.sweep(0)
def test_a_spark_classifier(spark):
    from pyspark.ml import Pipeline, classification, feature

    x, y = tables.numeric(400)
    table = tables.to_spark(spark, x.assign(y=(y > 0) * 1.0, old=x.a > 0))
    stages = [
        feature.VectorAssembler(inputCols=list(x), outputCol="features"),
        classification.LogisticRegression(labelCol="y"),
    ]
    result = review(Pipeline(stages=stages).fit(table), table, "y", "old")
    assert result.shapley.index[0] == result.proxies.variable[0] == "a"
    assert result.interactions.strength.max() < 1e-9


@pytest.mark.parametrize(("model", "names"), [(lambda f: 0 * f.a + 1, "ab"), (lambda f: f.a, "a")])
def test_a_constant_model_and_a_single_input(model, names):
    result = review(model, normal(200, names).assign(sex=np.arange(200) % 2), protected="sex")
    assert result.shapley.share.sum() == (len(names) == 1)
    assert "nan" not in result._repr_html_().partition("<img")[0]


def test_only_variables_that_the_model_drops():
    x = normal(200, "ab")
    model = make_pipeline(make_column_transformer(("passthrough", ["a"])), LinearRegression()).fit(x, x.a)
    assert review(model, x, features=["b"]).shapley.share.tolist() == [0]


def test_a_model_that_refuses_a_move_keeps_the_rest_of_its_review():
    x = normal(400, "ab").assign(twin=lambda f: f.a)

    def model(f):
        if ((f.a - f.twin).abs() > 1e-4).any():
            raise ValueError("they must agree")
        return f.a + f.b

    result = review(model, x, groups={"both": ["a", "twin"]})
    assert set(result.curves.variable) == {"b"}
    result = review(model, x)
    assert set(result.curves.variable) == {"b"}
    assert sum("has no curve" in text for text in result.warnings) == 2
