"""A model is judged by the job that it was trained for, and with its offset."""

from functools import partial

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import special
from sklearn import ensemble, linear_model, metrics
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ghostspark import GhostsparkError, relevance, select

NAMES = list("abd")
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(3_000, 3)), columns=NAMES)
SPREAD = X.a + RNG.normal(size=len(X)) * np.exp(0.6 * X.b)
DAYS = np.exp(X.a / 2 + RNG.normal(size=len(X)) / 2)
COUNTS = RNG.poisson(DAYS * np.exp(0.5 * X.a + 0.4 * X.b))
FLAGS = RNG.binomial(1, special.expit(2 * X.a + X.b - 3))
light = partial(lightgbm.LGBMRegressor, n_estimators=60, num_leaves=5, verbose=-1)
extreme = partial(xgboost.XGBRegressor, n_estimators=40, max_depth=2)


def cat(kind="Regressor", **settings):
    model_class = getattr(pytest.importorskip("catboost"), f"CatBoost{kind}")
    return model_class(40, learning_rate=0.2, depth=3, verbose=0, allow_writing_files=False, **settings)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (partial(light, objective="quantile", alpha=0.9), "quantile:0.9"),
        (partial(light, objective="mae"), "absolute"),
        (partial(light, objective="huber"), "squared"),
        (partial(extreme, objective="reg:quantileerror", quantile_alpha=0.9), "quantile:0.9"),
        (partial(extreme, objective="reg:absoluteerror"), "absolute"),
        (partial(cat, loss_function="Quantile:alpha=0.9"), "quantile:0.9"),
        (partial(cat, loss_function="MAE"), "absolute"),
        (partial(cat, loss_function="Expectile:alpha=0.9"), "expectile:0.9"),
        (
            partial(ensemble.HistGradientBoostingRegressor, loss="quantile", quantile=0.9, max_iter=20),
            "quantile:0.9",
        ),
        (
            partial(ensemble.GradientBoostingRegressor, loss="quantile", alpha=0.9, n_estimators=20),
            "quantile:0.9",
        ),
        (
            lambda: make_pipeline(StandardScaler(), linear_model.QuantileRegressor(quantile=0.9, alpha=0)),
            "quantile:0.9",
        ),
    ],
)
def test_the_default_loss_follows_the_objective(make, name):
    model = make().fit(X, SPREAD)
    errors = SPREAD - model.predict(X)
    expected = {
        "quantile:0.9": metrics.mean_pinball_loss(SPREAD, model.predict(X), alpha=0.9),
        "expectile:0.9": np.mean(np.where(errors > 0, 0.9, 0.1) * errors**2),
        "absolute": errors.abs().mean(),
        "squared": np.mean(errors**2),
    }
    found = relevance(model, X.assign(y=SPREAD), target="y", hierarchy=False).performance
    assert (found["loss"], found["model"]) == (name, pytest.approx(expected[name], rel=1e-5))
    if name.startswith("quantile"):
        assert select(model, X.assign(y=SPREAD), target="y", ghost="linear").keep[:2] == ["a", "b"]


@pytest.mark.parametrize(
    "make",
    [
        partial(extreme, objective="reg:quantileerror", quantile_alpha=np.array([0.1, 0.5, 0.9])),
        partial(cat, loss_function="MultiQuantile:alpha=0.1,0.5,0.9"),
    ],
)
def test_several_quantiles_of_one_target(make):
    model = make().fit(X, SPREAD)
    result, predicted = relevance(model, X.assign(y=SPREAD), target="y"), model.predict(X).T
    losses = (
        metrics.mean_pinball_loss(SPREAD, p, alpha=level) for p, level in zip(predicted, (0.1, 0.5, 0.9))
    )
    assert result.performance["model"] == pytest.approx(sum(losses), rel=1e-5)
    assert result.mspe == pytest.approx(metrics.mean_squared_error(SPREAD, predicted[1]), rel=1e-5)
    assert result.table.refit_low["b"] > 0


def test_a_mean_and_a_variance_are_judged_by_the_mean():
    model = cat(loss_function="RMSEWithUncertainty").fit(X, SPREAD)
    for target in ("y", ["y", "again"]):
        result = relevance(model, X.assign(y=SPREAD, again=SPREAD), target=target)
        assert result.mspe == pytest.approx(metrics.mean_squared_error(SPREAD, model.predict(X)[:, 0]))
        assert result.performance["model"] == pytest.approx(result.mspe)


GRADES = np.digitize(X.a + X.b + RNG.normal(size=len(X)) / 2, [0, 1, 2])
TIMES = RNG.exponential(1 / np.exp((X.a + X.b) / 2))
QUERY = np.arange(len(X)) // 20


@pytest.mark.parametrize(
    ("fit", "y", "words"),
    [
        (
            lambda: lightgbm.LGBMRanker(n_estimators=30, verbose=-1).fit(X, GRADES, group=[20] * 150),
            GRADES,
            "ranker",
        ),
        (lambda: xgboost.XGBRanker(n_estimators=20, max_depth=2).fit(X, GRADES, qid=QUERY), GRADES, "ranker"),
        (lambda: cat("Ranker").fit(X, GRADES, group_id=QUERY), GRADES, "ranker"),
        (lambda: extreme(objective="survival:cox").fit(X, TIMES).get_booster(), TIMES, "survival"),
        (lambda: cat(loss_function="Cox").fit(X, TIMES), TIMES, "survival"),
    ],
)
def test_a_score_is_not_compared_with_the_target(fit, y, words):
    model, data = fit(), X.assign(y=y)
    result, selection = relevance(model, data, target="y"), select(model, data, target="y", ghost="linear")
    assert (result.mspe, result.performance, result.table.loss_increase.isna().all()) == (None, None, True)
    assert selection.keep[:2] == ["a", "b"]
    assert all(words in " ".join(found.warnings) for found in (result, selection))


def with_light():
    model = light(objective="poisson").fit(X, COUNTS, init_score=np.log(DAYS))
    return model, lambda x: model.predict(x) * DAYS


def with_extreme():
    model = extreme(objective="count:poisson", base_score=3).fit(X, COUNTS, base_margin=np.log(DAYS))
    return model, lambda x: model.predict(x, base_margin=np.log(DAYS))


def with_cat():
    model = cat(loss_function="Poisson").fit(X, COUNTS, baseline=np.log(DAYS))
    return model, lambda x: model.predict(pytest.importorskip("catboost").Pool(x, baseline=np.log(DAYS)))


def with_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    family = sm.families.Poisson()
    model = sm.GLM.from_formula("y ~ a + b + d", X.assign(y=COUNTS), family=family, exposure=DAYS).fit()
    return model, lambda x: model.predict(x, exposure=DAYS)


def rate(x):
    return np.exp(0.5 * x.a + 0.4 * x.b)


def assert_matches_a_loop(result, predict, y, metric):
    assert result.performance["model"] == pytest.approx(metric(y, predict(X)), rel=1e-5)
    for name in NAMES:
        others = X.drop(columns=name)
        replaced = X.assign(**{name: linear_model.LinearRegression().fit(others, X[name]).predict(others)})
        expected = np.mean((predict(X) - predict(replaced)) ** 2)
        assert result.table.relevance[name] == pytest.approx(expected, rel=1e-4, abs=1e-9)
    assert sorted(result.table.index) == NAMES
    assert not [text for text in result.warnings if "offset" in text]


@pytest.mark.parametrize(
    "fit",
    [
        with_light,
        with_extreme,
        with_cat,
        with_statsmodels,
        lambda: (rate, lambda x: rate(x) * DAYS),
        lambda: (lambda x: rate(x) * x.days, lambda x: rate(x) * DAYS),
    ],
)
@pytest.mark.parametrize("scorer", ["auto", "predict"])
def test_an_exposure_multiplies_the_prediction_and_predicts_no_ghost(fit, scorer):
    (model, predict), data = fit(), X.assign(y=COUNTS, days=DAYS)
    result = relevance(model, data, target="y", exposure="days", loss="poisson", scorer=scorer)
    assert_matches_a_loop(result, predict, COUNTS, metrics.mean_poisson_deviance)
    constant = metrics.mean_poisson_deviance(COUNTS, DAYS * COUNTS.sum() / DAYS.sum())
    assert result.performance["constant"] == pytest.approx(constant, rel=1e-6)


def test_a_column_that_the_model_reads_is_not_added_again():
    data = X.assign(days=DAYS)
    model = light(objective="poisson").fit(data, COUNTS)
    result = relevance(model, data.assign(y=COUNTS), target="y", exposure="days")
    assert result.mspe == pytest.approx(metrics.mean_squared_error(COUNTS, model.predict(data)))
    assert "reads 'days' as an input" in " ".join(result.warnings)


def general_poisson():
    sm = pytest.importorskip("statsmodels.api")
    model = sm.GeneralizedPoisson.from_formula("y ~ a + b + d", X.assign(y=COUNTS), offset=np.log(DAYS)).fit(
        disp=0
    )
    return model, lambda x: model.predict(x, offset=np.log(DAYS))


def tweedie_rate():
    model = linear_model.TweedieRegressor(power=1, alpha=0).fit(X, COUNTS / DAYS, DAYS)
    return model, lambda x: model.predict(x) * DAYS


@pytest.mark.parametrize(
    "fit",
    [general_poisson, tweedie_rate, lambda: (lambda x: rate(x) * np.exp(x.o), lambda x: rate(x) * DAYS)],
)
def test_an_offset_under_a_log_link(fit):
    model, predict = fit()
    result = relevance(model, X.assign(y=COUNTS, o=np.log(DAYS)), target="y", offset="o", loss="poisson")
    assert_matches_a_loop(result, predict, COUNTS, metrics.mean_poisson_deviance)
    assert result.performance["calibrated"] == pytest.approx(result.performance["model"], rel=0.01)


@pytest.mark.parametrize("response", ["probability", "margin"])
def test_an_offset_on_the_log_odds(response):
    model = xgboost.XGBClassifier(n_estimators=20, max_depth=2).fit(X, FLAGS, base_margin=DAYS - 1)
    result = relevance(model, X.assign(y=FLAGS, o=DAYS - 1), target="y", offset="o", response=response)
    margin = partial(model.predict, base_margin=DAYS - 1, output_margin=True)
    if response == "margin":
        assert_matches_a_loop(result, margin, FLAGS, lambda y, m: metrics.log_loss(y, special.expit(m)))
    else:
        assert_matches_a_loop(result, lambda x: special.expit(margin(x)), FLAGS, metrics.log_loss)


@pytest.mark.parametrize("fit", [with_light, with_extreme, with_cat])
def test_refits_get_the_exposure(fit):
    data, options = X.assign(y=COUNTS, days=DAYS), {"target": "y", "exposure": "days", "loss": "poisson"}
    result = relevance(fit()[0], data, method="omission", train=data, **options)
    assert not [text for text in result.warnings if "does not reproduce" in text]
    selection = select(fit()[0], data, train=data, tolerance=0.03, **options)
    assert selection.keep == ["a", "b"]
    assert abs(selection.refit["loss_increase"]) < 0.03


def test_a_missing_exposure_is_named_as_a_cause():
    model = light(objective="poisson").fit(X, COUNTS, init_score=np.log(DAYS * 30))
    assert "a missing `exposure`" in " ".join(relevance(model, X.assign(y=COUNTS), target="y").warnings)


@pytest.mark.thorough
def test_an_offset_on_spark(spark):
    from pyspark.ml import Pipeline
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import GeneralizedLinearRegression

    table = spark.createDataFrame(X.assign(y=COUNTS, o=np.log(DAYS)))
    regression = GeneralizedLinearRegression(family="poisson", labelCol="y", offsetCol="o")
    model = Pipeline(stages=[VectorAssembler(inputCols=NAMES, outputCol="features"), regression]).fit(table)
    fitted = model.stages[-1]

    def own(x):
        return np.exp(x[NAMES] @ fitted.coefficients.toArray() + fitted.intercept) * DAYS

    for model, predict in ((model, own), with_light()):  # noqa: B020
        result = relevance(model, table, target="y", offset="o", loss="poisson", hierarchy=False)
        assert_matches_a_loop(result, predict, COUNTS, metrics.mean_poisson_deviance)


@pytest.mark.parametrize(
    ("model", "days", "options", "words"),
    [
        (rate, DAYS.mask(X.index == 7, -1), {}, "'days' is negative, 0, missing or infinite in 1 row"),
        (rate, DAYS.mask(X.index < 2), {}, "missing or infinite in 2 rows"),
        (rate, DAYS.astype(str), {}, "is not numeric"),
        (rate, DAYS, {"exposure": "day"}, "Did you mean 'days'"),
        (rate, DAYS, {"offset": "days"}, "not both"),
        (rate, DAYS, {"features": ["a", "days"]}, "never replaced"),
        (light().fit(X, COUNTS), DAYS, {}, "log link"),
        (
            linear_model.PoissonRegressor().fit(X, COUNTS),
            DAYS,
            {"method": "omission"},
            "cannot be fitted with an",
        ),
    ],
)
def test_refusals(model, days, options, words):
    data = X.assign(y=COUNTS, days=days)
    with pytest.raises(GhostsparkError, match=words):
        relevance(model, data, **{"target": "y", "exposure": "days", "train": data, **options})


def spark_model(spark, name, y, **settings):
    from pyspark.ml import Pipeline, classification, regression
    from pyspark.ml.feature import VectorAssembler

    estimator = (getattr(regression, name, None) or getattr(classification, name))(labelCol="y", **settings)
    table = spark.createDataFrame(X.assign(y=y * 1.0, w=np.where(FLAGS, 10.0, 1.0), seen=1.0))
    return Pipeline(stages=[VectorAssembler(inputCols=NAMES, outputCol="features"), estimator]).fit(table)


POSITIVE = np.exp(X.a + 0.3 * RNG.normal(size=len(X)))
SWEEP = [
    *(
        (partial(light, objective=o), POSITIVE)
        for o in ("l1", "huber", "fair", "poisson", "quantile", "mape", "gamma", "tweedie")
    ),
    (partial(light, objective="cross_entropy"), FLAGS),
    *(
        (partial(extreme, objective=o), POSITIVE)
        for o in ("reg:squaredlogerror", "reg:pseudohubererror", "reg:gamma", "reg:tweedie", "count:poisson")
    ),
    *(
        (partial(cat, loss_function=o), POSITIVE)
        for o in ("MAPE", "Poisson", "LogLinQuantile", "Lq:q=3", "Huber:delta=1", "LogCosh")
    ),
    *(
        (partial(ensemble.HistGradientBoostingRegressor, loss=o, max_iter=20), POSITIVE)
        for o in ("absolute_error", "gamma", "poisson")
    ),
    (linear_model.HuberRegressor, POSITIVE),
    *(
        (make, y)
        for weight in (None, "balanced")
        for y in (FLAGS, GRADES)
        for make in (
            partial(lightgbm.LGBMClassifier, n_estimators=30, num_leaves=5, class_weight=weight, verbose=-1),
            partial(cat, "Classifier", auto_class_weights=weight and "Balanced"),
            partial(
                ensemble.RandomForestClassifier, 20, min_samples_leaf=10, class_weight=weight, random_state=0
            ),
            partial(linear_model.LogisticRegression, class_weight=weight),
            partial(linear_model.RidgeClassifier, class_weight=weight),
        )
    ),
    *(
        (partial(xgboost.XGBClassifier, n_estimators=20, max_depth=2, objective=o, scale_pos_weight=w), FLAGS)
        for o in ("binary:logistic", "binary:logitraw", "binary:hinge")
        for w in (1, 20)
    ),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("make", "y"), SWEEP)
def test_no_objective_drops_a_planted_variable(make, y):
    model = make().fit(X[:1500], y[:1500])
    assert "a" in select(model, X.assign(y=y)[1500:], target="y").keep


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "y", "settings"),
    [
        ("LogisticRegression", FLAGS, {"weightCol": "w"}),
        ("GBTClassifier", FLAGS, {"weightCol": "w", "maxIter": 3}),
        ("GBTRegressor", POSITIVE, {"lossType": "absolute", "maxIter": 3}),
        ("GeneralizedLinearRegression", POSITIVE, {"family": "gamma", "link": "log"}),
        ("AFTSurvivalRegression", POSITIVE, {"censorCol": "seen"}),
    ],
)
@pytest.mark.sweep(1)
def test_no_spark_objective_drops_a_planted_variable(spark, name, y, settings):
    model, table = spark_model(spark, name, y, **settings), X.assign(y=y * 1.0)
    assert "a" in select(model, spark.createDataFrame(table), target="y", ghost="linear").keep
