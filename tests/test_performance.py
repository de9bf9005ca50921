"""`performance` and `refit_loss`, against scikit-learn's metrics, real refits and known answers."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn import metrics
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, QuantileRegressor
from sklearn.svm import LinearSVC

from ghostspark import GhostsparkError, Result, Selection, compare, effects, relevance, select
from ghostspark.report import summary

NAMES = list("abcd")
REFIT = ["refit_loss", "refit_low", "refit_high"]
logistic = partial(LogisticRegression, C=1e9, tol=1e-10, max_iter=1000)


def inputs(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(rows, 4)), columns=NAMES)
    return x.assign(b=0.6 * x.a + 0.8 * x.b), rng


def amounts(rows, seed=0):
    x, rng = inputs(rows, seed)
    return x.assign(y=x.a + x.b + 0.5 * x.c + rng.normal(size=rows))


def events(rows, seed=0):
    x, rng = inputs(rows, seed)
    return x.assign(y=rng.binomial(1, special.expit(1.5 * x.a + x.b + 0.5 * x.c - 3.5)))


def about(performance, rel):
    return {k: v if k == "loss" else pytest.approx(v, rel=rel) for k, v in performance.items()}


def by_names(result, column="refit_loss"):
    return result.table[column][NAMES].to_numpy()


@pytest.mark.parametrize("rows", [400, 30_000])
def test_the_performance_of_a_regressor(rows):
    data = amounts(rows).assign(w=np.random.default_rng(1).uniform(0.5, 2, rows))
    data.loc[::9, "y"] = np.nan
    known = data.dropna()

    def model(x):
        return 3 + 0.5 * (x.a + x.b)

    found = relevance(model, data, target="y", weight="w").performance
    error, output = (
        partial(metrics.mean_squared_error, known.y, sample_weight=known.w),
        model(known).to_frame(),
    )
    line = LinearRegression().fit(output, known.y, known.w)
    constant = np.full(len(known), np.average(known.y, weights=known.w))
    assert found == {
        "loss": "squared",
        "model": pytest.approx(error(output), rel=1e-9),
        "calibrated": pytest.approx(error(line.predict(output)), rel=1e-9),
        "constant": pytest.approx(error(constant), rel=1e-9),
        "skill": pytest.approx(line.score(output, known.y, known.w), rel=1e-9),
    }


@pytest.mark.parametrize("response", ["probability", "margin"])
@pytest.mark.parametrize("rows", [2_000, 40_000])
def test_the_performance_of_a_classifier(rows, response):
    train, test = events(3_000, 1), events(rows)
    model = logistic(class_weight="balanced").fit(train[NAMES], train.y)
    result = relevance(model, test, target="y", response=response)
    margin = model.decision_function(test[NAMES])[:, None]
    expected = {
        "model": metrics.log_loss(test.y, special.expit(margin)),
        "calibrated": metrics.log_loss(test.y, logistic().fit(margin, test.y).predict_proba(margin)),
        "constant": metrics.log_loss(test.y, np.full(rows, test.y.mean())),
        "auc": metrics.roc_auc_score(test.y, margin),
    }
    assert {key: result.performance[key] for key in expected} == pytest.approx(expected, rel=1e-4)
    assert ["miscalibrated" in text and "class weights" in text for text in result.warnings].count(True) == 1


def test_each_segment_has_its_own_performance():
    data = events(8_000)
    data["part"] = np.where(data.a > 0.5, "high", "low")
    model = logistic().fit(data[NAMES], data.y)
    for value, part in relevance(model, data, target="y", by="part").segments.items():
        own = data[data.part == value]
        constant = metrics.log_loss(own.y, np.full(len(own), own.y.mean()))
        assert part.performance["constant"] == pytest.approx(constant, rel=1e-4)
        auc = metrics.roc_auc_score(own.y, model.decision_function(own[NAMES]))
        assert part.performance["auc"] == pytest.approx(auc, abs=1e-4)


@pytest.mark.parametrize("scales", [(1, 1, 1, 0), (2, 1, 0.5, 1), (100, 100, 100, 0)])
def test_the_refit_loss_is_that_of_two_nested_regressions(scales):
    data = amounts(900)

    def model(x):
        return 7 + x[NAMES] @ (np.array([1, 1, 0.5, 0.5]) * scales)

    result, added = relevance(model, data, target="y"), effects(model, data[NAMES])
    for name in NAMES:
        both = np.column_stack([model(data) - added[name], added[name]])
        fits = [LinearRegression().fit(x, data.y) for x in (both[:, :1], both)]
        errors = [np.mean((data.y - fit.predict(both[:, : fit.n_features_in_])) ** 2) for fit in fits]
        expected = errors[0] - errors[1] if fits[1].coef_[1] > 0 else 0
        assert result.table.refit_loss[name] == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_the_interval_covers_a_known_answer():
    # The model moves twice too much with a and too little with c, and leans on d, which is noise.
    def model(x):
        return 2 * x.a + x.c / 4 + x.d

    def table(seed):
        x, rng = inputs(600, seed)
        return x[["a", "c", "d"]].assign(y=x.a + 0.5 * x.c + 2 * rng.normal(size=600))

    truth = pd.Series({"a": 1, "c": 0.25, "d": 0})
    tables = (relevance(model, table(seed), target="y", hierarchy=False).table for seed in range(60))
    covered = [t.refit_low.le(truth) & t.refit_high.ge(truth) for t in tables]
    assert (np.mean(covered, axis=0) >= 0.85).all()


def refits(make, train, test, metric):
    def loss(names):
        return metric(make().fit(train[names], train.y), test[names])

    return np.array([loss([n for n in NAMES if n != name]) - loss(NAMES) for name in NAMES])


@pytest.mark.parametrize("ghost", ["linear", "auto"])
@pytest.mark.parametrize("training", ["plain", "class weights", "undersampled"])
def test_class_weights_and_undersampling_barely_change_it(training, ghost):
    train, test = events(20_000, 1), events(20_000)
    expected = refits(logistic, train, test, lambda m, x: metrics.log_loss(test.y, m.predict_proba(x)))
    train = train[(train.y == 1) | (train.index % 10 == 0)] if training == "undersampled" else train
    model = logistic(class_weight="balanced" if training == "class weights" else None)
    result = relevance(model.fit(train[NAMES], train.y), test, target="y", ghost=ghost, hierarchy=False)
    np.testing.assert_allclose(by_names(result), expected, rtol=0.12, atol=2e-4)


def test_three_classes_with_class_weights():
    def table(seed):
        x, rng = inputs(6_000, seed)
        margins = np.array([2 + 0 * x.a, x.a + x.b, x.c - 1])
        return x.assign(y=(margins + rng.gumbel(size=margins.shape)).argmax(axis=0))

    train, test = table(1), table(0)
    expected = refits(logistic, train, test, lambda m, x: metrics.log_loss(test.y, m.predict_proba(x)))
    result = relevance(logistic(class_weight="balanced").fit(train[NAMES], train.y), test, target="y")
    np.testing.assert_allclose(by_names(result), expected, rtol=0.12, atol=1e-3)


@pytest.mark.parametrize(
    ("loss", "make", "metric"),
    [
        ("poisson", partial(PoissonRegressor, alpha=0), metrics.mean_poisson_deviance),
        (
            "tweedie:1.5",
            partial(PoissonRegressor, alpha=0),
            partial(metrics.mean_tweedie_deviance, power=1.5),
        ),
        ("gamma", partial(PoissonRegressor, alpha=0), metrics.mean_gamma_deviance),
        (
            None,
            partial(QuantileRegressor, quantile=0.8, alpha=0),
            partial(metrics.mean_pinball_loss, alpha=0.8),
        ),
        (lambda y, predicted: np.abs(y - predicted), LinearRegression, metrics.mean_absolute_error),
    ],
)
def test_other_losses_against_refits(loss, make, metric):
    train, test = amounts(1_500, 1), amounts(6_000)
    if isinstance(loss, str):
        train, test = (data.assign(y=np.exp(data.y / 3)) for data in (train, test))
    model = make().fit(train[NAMES], train.y)
    result = relevance(model, test, target="y", loss=loss)
    assert result.performance["model"] == pytest.approx(metric(test.y, model.predict(test[NAMES])))
    expected = refits(make, train, test, lambda m, x: metric(test.y, m.predict(x)))
    np.testing.assert_allclose(by_names(result), expected, rtol=0.15, atol=0.02 * expected.max())


@pytest.mark.parametrize(
    ("loss", "metric"),
    [("auc", metrics.roc_auc_score), ("average_precision", metrics.average_precision_score)],
)
@pytest.mark.parametrize("rows", [300, 60_000])
@pytest.mark.parametrize("kind", ["forest", "svm"])
def test_ranking_losses_are_scikit_learns(kind, rows, loss, metric):
    train, test = events(2_000, 1), events(rows)
    test = test.assign(w=np.random.default_rng(2).uniform(0.5, 2, rows), part=test.d > 0)
    forest = RandomForestClassifier(10, min_samples_leaf=5, random_state=0)
    model = (forest if kind == "forest" else LinearSVC()).fit(train[NAMES], train.y)
    score = (
        model.predict_proba(test[NAMES])[:, 1] if kind == "forest" else model.decision_function(test[NAMES])
    )
    result = relevance(model, test, target="y", weight="w", by="part", loss=loss, hierarchy=False)
    replaced = effects(model, test, features=NAMES, weight="w").rsub(score, axis=0).round(10)
    for part, rows in ((result, test.index), (result.segments[True], test.index[test.part])):
        value = partial(metric, test.y[rows], sample_weight=test.w[rows])
        own = value(score[rows].round(10))
        assert part.performance["model"] == pytest.approx(1 - own, abs=1e-4)
        expected = [own - value(replaced[name][rows]) for name in NAMES]
        np.testing.assert_allclose(by_names(part, "loss_increase"), expected, atol=1e-4)
        np.testing.assert_allclose(by_names(part), np.maximum(expected, 0), atol=1e-4)


@pytest.mark.parametrize("loss", ["auc", "average_precision"])
@pytest.mark.sweep(1)
def test_the_error_of_a_ranking_loss_is_its_spread_over_tables(loss):
    def model(x):
        return special.expit(1.5 * x.a + x.b + 0.5 * x.c)

    options = {"target": "y", "loss": loss, "hierarchy": False}
    rows = pd.DataFrame(relevance(model, events(2_000, seed), **options).table.loc["a"] for seed in range(40))
    assert ((rows.refit_high - rows.refit_loss) / 1.96).mean() == pytest.approx(
        rows.refit_loss.std(), rel=0.3
    )


@pytest.mark.parametrize("loss", ["log", "auc"])
def test_copies_of_a_row_in_one_cluster_add_no_precision(loss):
    data = events(900).reset_index()
    model = logistic().fit(data[NAMES], data.y)
    once = relevance(model, data, target="y", loss=loss).table
    copies = relevance(model, pd.concat([data] * 4), target="y", loss=loss, cluster="index").table
    np.testing.assert_allclose(copies.refit_high["a"], once.refit_high["a"], rtol=0.06)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", [None, "auc"])
def test_spark_gives_the_same(spark, loss):
    data = events(20_000).assign(
        w=lambda x: 1 + x.d.abs(), part=lambda x: x.c > 0, group=lambda x: x.index // 5
    )
    model = logistic(class_weight="balanced").fit(data[NAMES], data.y)
    options = {
        "target": "y",
        "loss": loss,
        "weight": "w",
        "by": "part",
        "cluster": "group",
        "hierarchy": False,
    }
    local, remote = (
        relevance(model, t, **options) for t in (data, spark.createDataFrame(data).repartition(3))
    )
    for ours, theirs in ((local, remote), (local.segments[True], remote.segments[True])):
        assert theirs.performance == about(ours.performance, 1e-9)
        np.testing.assert_allclose(theirs.table[REFIT], ours.table[REFIT], rtol=1e-9, atol=1e-12)


def test_a_relevant_variable_that_does_not_help_is_named():
    result = relevance(lambda x: x.a + x.b + 0.5 * x.c + x.d, amounts(3_000), target="y")
    text = " ".join(summary(result))
    assert "'d' moves the model's output much, but to no avail" in text
    assert "In a refit the typical error (RMSE) would rise from" in text


@pytest.mark.parametrize("spoil", [lambda y: y.sample(frac=1, random_state=0).to_numpy(), lambda y: 1 - y])
def test_a_target_that_the_model_does_not_predict(spoil):
    data = events(3_000)
    model, spoiled = logistic().fit(data[NAMES], data.y), data.assign(y=spoil(data.y))
    assert relevance(model, data, target="y").warnings == []
    result = relevance(model, spoiled, target="y")
    assert result.performance["skill"] < 0.005
    assert "no better than a constant" in " ".join(result.warnings)
    with pytest.raises(GhostsparkError, match=r"no better than a constant.*leave `target` out"):
        select(model, spoiled, target="y")


def test_a_target_is_never_ignored_silently():
    data = events(300)
    for model in (IsolationForest(n_estimators=5), LinearSVC()):
        result = relevance(model.fit(data[NAMES], data.y), data, target="y")
        assert result.performance is None
        assert "does not predict the target 'y'" in " ".join(result.warnings)


@pytest.mark.parametrize("loss", [None, "auc"])
@pytest.mark.parametrize("rows", [4_000, 50_000])
def test_select_keeps_what_a_class_weighted_model_needs(rows, loss):
    train, test = events(4_000, 1), events(rows)
    model = logistic(class_weight="balanced").fit(train[NAMES], train.y)
    found = select(model, test, target="y", loss=loss, ghost="linear")
    result = relevance(model, test, target="y", loss=loss)
    assert (found.keep, found.drop) == (["a", "b", "c"], ["d"])
    assert found.performance == about(result.performance, 1e-4)
    needed = found.needed.set_index("variable").loss_increase * found.performance["calibrated"]
    np.testing.assert_allclose(needed["a"], result.table.refit_loss["a"], rtol=0.12)


def test_select_warns_when_its_tolerance_is_much_of_the_skill():
    data = amounts(8_000).assign(y=lambda x: x.y + 15 * np.random.default_rng(1).normal(size=len(x)))
    found = select(lambda x: x.a + x.b + 0.5 * x.c, data, target="y", ghost="linear")
    assert "of its skill" in found.warnings[0]


def test_the_performance_is_stored(tmp_path):
    data = events(500)
    model = logistic().fit(data[NAMES], data.y)
    for found, kind in (
        (relevance(model, data, target="y"), Result),
        (select(model, data, target="y"), Selection),
    ):
        found.save(tmp_path)
        assert kind.load(tmp_path).performance == found.performance
        assert "for the best constant" in found._repr_html_()


def test_select_calibrates_a_forest_on_its_confident_mistakes_too():
    train, test = events(1_500, 1), events(1_500)
    model = RandomForestClassifier(10, random_state=0).fit(train[NAMES], train.y)
    assert ((model.predict_proba(test[NAMES])[:, 1] == 0) & (test.y == 1)).any()
    found = select(model, test, target="y", ghost="linear")
    assert found.performance == about(relevance(model, test, target="y").performance, 1e-6)
    assert found.keep[:2] == ["a", "b"]
    with pytest.raises(GhostsparkError, match="no better than a constant"):
        select(model, test.assign(y=np.roll(test.y, 1)), target="y", ghost="linear")


def test_one_class_shows_nothing():
    data = events(1_000)
    model, empty = logistic().fit(data[NAMES], data.y), data.assign(y=0)
    with pytest.raises(GhostsparkError, match="only one class"):
        select(model, empty, target="y", loss="auc")
    assert compare(*(relevance(model, each, target="y", loss="auc") for each in (data, empty))).changes(1)
    parts = relevance(model, data.assign(part=(data.y == 0) & (data.d > 0)), target="y", by="part").segments
    assert (parts[True].table.refit_loss.isna().all(), parts[False].table.refit_loss.isna().any()) == (
        True,
        False,
    )
