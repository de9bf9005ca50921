"""A classifier's margin is the log odds of its own probabilities, whatever its raw score is."""

import catboost as cb
import lightgbm as lgb
import numpy as np
import pytest
import statsmodels.api as sm
import xgboost as xgb
from scipy.special import logit
from sklearn.ensemble import AdaBoostClassifier, GradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.metrics import brier_score_loss

from ghostspark import relevance
from ghostspark.models.base import LOG_ODDS
from tests import brute, tables

X, SIGNAL = tables.numeric(400)
Y = (SIGNAL + 3 * np.random.default_rng(1).standard_normal(400) > 0).astype(int)
SMALL = {"n_estimators": 8, "max_depth": 2}
FOREST = {"boosting_type": "rf", "subsample": 0.6, "subsample_freq": 1}
# With each, whether its raw score differs from the log odds.
CLASSIFIERS = {
    "LightGBM": (lgb.LGBMClassifier(verbose=-1, **SMALL), False),
    "LightGBM's forest": (lgb.LGBMClassifier(verbose=-1, **FOREST, **SMALL), True),
    "LightGBM's sigmoid": (lgb.LGBMClassifier(verbose=-1, sigmoid=3, **SMALL), True),
    "XGBoost": (xgb.XGBClassifier(**SMALL), False),
    "CatBoost": (cb.CatBoostClassifier(verbose=0, allow_writing_files=False, **SMALL), False),
    "logistic": (LogisticRegression(), False),
    "exponential loss": (GradientBoostingClassifier(loss="exponential", **SMALL), True),
    "Huber loss": (SGDClassifier(loss="modified_huber", alpha=5, random_state=0), True),
    "AdaBoost": (AdaBoostClassifier(n_estimators=8), False),
}


def assert_measured_on_log_odds(model, probability, is_corrected):
    result = relevance(model, X.assign(y=Y), target="y", response="margin", hierarchy=False)
    brute.assert_same(result, brute.matrix(lambda rows: logit(probability(rows).astype(float)), X), 1e-5)
    assert result.mspe == pytest.approx(brier_score_loss(Y, probability(X)), rel=1e-5)
    assert (LOG_ODDS in result.provenance.get("corrections", ())) == is_corrected


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_estimators(name):
    estimator, is_corrected = CLASSIFIERS[name]
    model = estimator.fit(X, Y)
    for each in (model, *([model.booster_] if hasattr(model, "booster_") else [])):
        assert_measured_on_log_odds(each, brute.chances(model), is_corrected)


@pytest.mark.parametrize(("family", "is_corrected"), [(sm.Logit, False), (sm.Probit, True)])
def test_statsmodels(family, is_corrected):
    model = family(Y, X).fit(disp=0)
    assert_measured_on_log_odds(model, lambda rows: np.asarray(model.predict(rows)), is_corrected)


def test_classes_that_are_each_set_against_the_rest_have_their_own_log_odds():
    model = lgb.LGBMClassifier(verbose=-1, objective="multiclassova", **SMALL).fit(
        X, tables.classes(SIGNAL, 3)
    )
    expected = brute.matrix(lambda rows: logit(model.predict_proba(rows)), X)
    for each in (model, model.booster_):
        brute.assert_same(relevance(each, X, response="margin", hierarchy=False), expected)


def test_three_classes():
    model = lgb.LGBMClassifier(verbose=-1, **FOREST, **SMALL).fit(X, labels := tables.classes(SIGNAL, 3))
    on_margins, on_probabilities = (
        relevance(model, X.assign(y=labels), target="y", response=response, hierarchy=False)
        for response in ("margin", "probability")
    )
    assert on_margins.mspe == pytest.approx(on_probabilities.mspe, rel=1e-9)
    assert on_margins.scorer == "trees"


def test_the_check_does_not_depend_on_the_order_of_the_rows():
    x = tables.numeric(3000)[0].sort_values("a")
    y = 4 * x.a + x.b - 5 + np.random.default_rng(1).standard_normal(len(x)) > 0
    model = sm.Probit(y.astype(int), x.assign(one=1.0)).fit(disp=0)
    assert model.predict(x.assign(one=1.0))[:64].max() < 1e-9
    result = relevance(model, x.assign(one=1.0), response="margin", hierarchy=False)
    assert LOG_ODDS in result.provenance["corrections"]
