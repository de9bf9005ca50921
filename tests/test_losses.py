"""Each loss against scikit-learn's metric, on predictions that a plain loop makes."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics
from sklearn.ensemble import HistGradientBoostingRegressor, IsolationForest
from sklearn.linear_model import LinearRegression, LogisticRegression

from ghostspark import GhostsparkError, effects, relevance, select
from tests import tables

X, Y = tables.numeric(500)
COUNTS = np.random.default_rng(0).poisson(np.exp(Y / 4))
WEIGHTS = np.random.default_rng(1).uniform(0.2, 3, len(X))
COUNTER = HistGradientBoostingRegressor(loss="poisson", max_iter=20).fit(X, COUNTS)


def with_ghost(name):
    others = X.drop(columns=name)
    return X.assign(**{name: LinearRegression().fit(others, X[name], WEIGHTS).predict(others)})


def assert_increases(model, predict, y, loss, metric, **options):
    # Rows without a target take part in the ghosts, and not in the loss.
    known = X.index % 7 > 0
    data = X.assign(y=pd.Series(y).where(known), w=WEIGHTS)
    found = relevance(model, data, target="y", weight="w", loss=loss, **options).table.loss_increase

    def mean_loss(x):
        return metric(np.asarray(y)[known], predict(x)[known], sample_weight=WEIGHTS[known])

    expected = [mean_loss(with_ghost(name)) - mean_loss(X) for name in X]
    np.testing.assert_allclose(found[X.columns], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("loss", "metric"),
    [
        (None, metrics.mean_squared_error),
        ("squared", metrics.mean_squared_error),
        ("absolute", metrics.mean_absolute_error),
        ("poisson", metrics.mean_poisson_deviance),
        ("quantile:0.9", partial(metrics.mean_pinball_loss, alpha=0.9)),
        (("quantile", 0.25), partial(metrics.mean_pinball_loss, alpha=0.25)),
        (lambda y, predicted: np.log((1 + y) / (1 + predicted)) ** 2, metrics.mean_squared_log_error),
    ],
)
def test_regression(loss, metric):
    assert_increases(COUNTER, COUNTER.predict, COUNTS, loss, metric)


def brier(y, chances, sample_weight):
    each = [
        metrics.brier_score_loss(y == label, own, sample_weight=sample_weight)
        for label, own in zip(np.unique(y), chances.T)
    ]
    return each[1] if len(each) == 2 else sum(each)


@pytest.mark.parametrize("response", ["probability", "margin"])
@pytest.mark.parametrize("count", [2, 3])
def test_classification(count, response):
    labels = tables.classes(Y, count)
    model = LogisticRegression().fit(X, labels)

    def by_label(y, chances):
        chances = np.column_stack([1 - chances, chances]) if count == 2 else chances
        return -np.log(chances[y[:, None] == model.classes_])

    losses = {None: metrics.log_loss, "log": metrics.log_loss, "brier": brier, by_label: metrics.log_loss}
    for loss, metric in losses.items():
        assert_increases(model, model.predict_proba, labels, loss, metric, response=response)


def test_a_function_that_gives_chances_has_a_log_loss():
    def chance(x):
        return stats.norm.cdf(x.a)

    assert_increases(chance, chance, (Y > 0) * 1, "log", metrics.log_loss, features=list(X))


def test_the_test_is_of_the_chosen_loss():
    data, options = X.assign(y=COUNTS), {"target": "y", "method": "conditional"}
    errors = COUNTS - COUNTER.predict(X)
    increases = effects(COUNTER, data, **options).add(errors, axis=0).abs().sub(np.abs(errors), axis=0)
    expected = stats.ttest_1samp(increases, 0, alternative="greater").pvalue
    found = relevance(COUNTER, data, loss="absolute", **options)
    np.testing.assert_allclose(found.table.p_value[X.columns], expected, rtol=1e-6)
    assert (found.settings["loss"], found.mspe) == ("absolute", pytest.approx(np.mean(errors**2)))


def test_select_measures_the_chosen_loss():
    found = select(COUNTER, X.assign(y=COUNTS), target="y", loss="poisson")
    assert found.loss == pytest.approx(metrics.mean_poisson_deviance(COUNTS, COUNTER.predict(X)))


def test_a_mixture_of_levels_keeps_a_count_above_zero():
    x = pd.DataFrame({"a": np.linspace(-9, 9, 400)})
    x["kind"] = np.where(x.a > 0, "many", "few")

    def rate(frame):
        return np.where(frame.kind == "many", 50, 0.1)

    found = relevance(rate, x.assign(y=np.round(rate(x))), target="y", loss="poisson")
    assert 0 < found.table.loss_increase.kind < np.inf


@pytest.mark.parametrize(
    ("model", "y", "loss", "words"),
    [
        (COUNTER, COUNTS, "absolut", "Did you mean 'absolute'"),
        (COUNTER, COUNTS, "quantile", "needs its level"),
        (COUNTER, COUNTS, "quantile:90", "needs its level"),
        (COUNTER, COUNTS, "log", "needs a classifier"),
        (COUNTER, None, "absolute", "Name its column in `target`"),
        (COUNTER, Y, "poisson", "is for counts"),
        (LinearRegression().fit(X, Y), COUNTS, "poisson", "predictions above 0"),
        (LogisticRegression().fit(X, Y > 0), Y > 0, "poisson", "is for regression"),
        (IsolationForest(n_estimators=3).fit(X), Y, "absolute", "has no loss"),
        (COUNTER, COUNTS, metrics.mean_absolute_error, "not their mean"),
        (COUNTER, COUNTS, lambda y: y, "loss function failed"),
        (COUNTER, COUNTS, lambda y, predicted: y * np.nan, "missing or infinite"),
    ],
)
def test_refusals(model, y, loss, words):
    with pytest.raises(GhostsparkError, match=words):
        relevance(model, X.assign(y=y), target=None if y is None else "y", loss=loss)
