"""Shortcuts through wrappers against the brute-force loop, and pipelines' branches that are run once."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from sklearn import calibration, ensemble, linear_model, preprocessing, svm, tree
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.multiclass import OneVsOneClassifier
from sklearn.pipeline import make_pipeline, make_union

from ghostspark import relevance
from ghostspark.models.outputs import log_odds
from tests import brute, tables
from tests.brute import assert_same
from tests.scoring.test_scorers import QUIET, XGB, name_of

BOOSTER, RIDGE = lgb.LGBMRegressor(**QUIET), linear_model.Ridge()
CHOOSER, LOGISTIC = lgb.LGBMClassifier(**QUIET), linear_model.LogisticRegression()
VOTING = ensemble.VotingRegressor([("a", BOOSTER), ("b", "drop"), ("c", RIDGE)], weights=[3, 9, 1])
REGRESSORS = [
    ("trees", TransformedTargetRegressor(BOOSTER, func=np.log, inverse_func=np.exp)),
    (
        "linear+trees",
        TransformedTargetRegressor(VOTING, transformer=preprocessing.StandardScaler(copy=False)),
    ),
    ("trees", ensemble.BaggingRegressor(max_features=0.7, bootstrap_features=True, random_state=0)),
    ("linear", make_pipeline(preprocessing.SplineTransformer(), ensemble.BaggingRegressor(RIDGE, 3))),
    ("predict", ensemble.VotingRegressor([("a", BOOSTER), ("b", svm.SVR())])),
]
CLASSIFIERS = [
    ("trees", CalibratedClassifierCV(CHOOSER, cv=2)),
    ("trees", CalibratedClassifierCV(xgb.XGBClassifier(**XGB), cv=2, ensemble=False)),
    (
        "linear",
        CalibratedClassifierCV(make_pipeline(preprocessing.StandardScaler(), LOGISTIC), method="isotonic"),
    ),
    ("linear+trees", ensemble.VotingClassifier([("a", CHOOSER), ("b", LOGISTIC)], voting="soft")),
    ("trees", ensemble.BaggingClassifier(tree.DecisionTreeClassifier(max_depth=4), 4, max_features=3)),
]
if hasattr(calibration, "_TemperatureScaling"):
    CLASSIFIERS.append(
        ("trees", CalibratedClassifierCV(xgb.XGBClassifier(**XGB), method="temperature", cv=2))
    )


@pytest.mark.parametrize(("scorer", "model"), REGRESSORS, ids=name_of)
def test_regressors(scorer, model):
    x, y = tables.numeric()
    result = relevance(model.fit(x, y - y.min() + 1), x)
    assert (result.scorer, [text for text in result.warnings if "shortcut" in text]) == (scorer, [])
    assert_same(result, brute.matrix(model.predict, x))


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(("scorer", "model"), CLASSIFIERS, ids=name_of)
def test_classifiers(scorer, model, n_classes):
    x, y = tables.numeric()
    model.fit(x, pd.qcut(y, n_classes, labels=False))

    def chances(frame):
        return model.predict_proba(frame)[:, n_classes == 2 :]

    for response, predict in (("auto", chances), ("margin", lambda frame: log_odds(chances(frame).T).T)):
        result = relevance(model, x, response=response)
        assert result.scorer == scorer, result.scorer_reason
        assert_same(result, brute.matrix(predict, x), 2e-5 if "XGB" in repr(model) else 1e-8)


def shops(rows=400):
    rng = np.random.default_rng(0)
    notes = [" ".join(rng.choice(list("abcdefg"), 5)) for _ in range(rows)]
    x = pd.DataFrame(
        {"size": rng.normal(size=rows), "shop": rng.choice(list("pqrstuvw"), rows), "note": notes}
    )
    x.loc[::9, "size"] = np.nan
    return x, x["size"].fillna(2) * (x.shop < "s") + x.note.str.count("a")


def test_a_wrapper_with_categories_and_gaps():
    x, y = shops()
    x = x.drop(columns="note").astype({"shop": "category"})
    model = TransformedTargetRegressor(BOOSTER, func=np.arcsinh, inverse_func=np.sinh).fit(x, y)
    fast, slow = (relevance(model, x, scorer=scorer) for scorer in ("auto", "predict"))
    assert fast.scorer == "trees"
    assert_same(fast, slow)


def by_columns(words):
    return make_column_transformer(
        (preprocessing.OneHotEncoder(), ["shop"]), (words, "note"), remainder="passthrough"
    )


def by_union(words):
    pick = preprocessing.FunctionTransformer(lambda frame: frame.note)
    rest = make_column_transformer((preprocessing.OneHotEncoder(), ["shop"]), ("passthrough", ["size"]))
    return make_union(make_pipeline(pick, words), rest)


def as_frames(words):
    counts = preprocessing.FunctionTransformer(
        lambda f: f.note.map(lambda s: words.analyzer(s).count("a")).to_frame()
    )
    levels = preprocessing.OneHotEncoder(sparse_output=False)
    steps = make_column_transformer((levels, ["shop"]), (counts, ["note"]), remainder="passthrough")
    return steps.set_output(transform="pandas")


@pytest.mark.parametrize("steps", [by_columns, by_union, as_frames])
@pytest.mark.parametrize("method", ["ghost", "permutation"])
def test_an_untouched_branch_runs_once_a_batch(steps, method):
    (x, y), seen = shops(3_000), []
    words = CountVectorizer(analyzer=lambda text: seen.append(text) or text.split())
    model = TransformedTargetRegressor(make_pipeline(steps(words), BOOSTER)).fit(x, y)
    seen.clear()
    result = relevance(model, x, method=method, repeats=1)
    # Once as it is, and once if it is itself replaced. Trying the model takes some more.
    assert len(seen) / len(x) < 2 + (method == "permutation")
    assert_same(result, relevance(lambda frame: model.predict(frame), x, method=method, repeats=1))


@pytest.mark.parametrize("n_classes", [2, 3])
def test_members_that_are_held_in_a_tuple(n_classes):
    x, y = tables.numeric()
    steps = make_column_transformer((preprocessing.SplineTransformer(), [0]), remainder="passthrough")
    model = OneVsOneClassifier(make_pipeline(steps, LOGISTIC)).fit(x, pd.qcut(y, n_classes, labels=False))
    assert_same(relevance(model, x), brute.matrix(model.decision_function, x))


def test_branches_inside_a_calibrated_pipeline():
    x, y = shops()
    x = x.fillna({"size": 0})
    model = CalibratedClassifierCV(
        make_pipeline(by_columns(CountVectorizer(analyzer=str.split)), LOGISTIC), cv=2
    )
    model.fit(x, y > y.median())
    assert_same(relevance(model, x), relevance(lambda frame: model.predict_proba(frame)[:, 1], x))
