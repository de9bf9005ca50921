"""Omission refits the same model."""

import catboost as cb
import lightgbm as lgb
import numpy as np
import pytest
import xgboost as xgb
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer

from ghostspark import relevance
from ghostspark.models.lightgbm.library import LIBRARY
from tests import tables
from tests.brute import assert_same

(X, Y), (VALID, TRUTH), (TEST, OBSERVED) = (tables.numeric(300, seed) for seed in range(3))
FAST = {"learning_rate": 0.6}
QUIET = {"verbose": 0, "allow_writing_files": False, "thread_count": 1, "depth": 4, **FAST}


def omission(model, train=X, test=TEST):
    return relevance(model, test.assign(y=OBSERVED), target="y", train=train.assign(y=Y), method="omission")


def by_refits(make, train=X, test=TEST):
    full = make().fit(train, Y).predict(test)
    without = {c: make().fit(train.drop(columns=c), Y).predict(test.drop(columns=c)) for c in train}
    return {name: np.mean((full - own) ** 2) for name, own in without.items()}


def lightgbm():
    model = lgb.LGBMRegressor(n_estimators=200, verbose=-1, early_stopping_round=3, **FAST)
    model.fit(X, Y, eval_set=[(VALID, TRUTH)])
    return model, lambda: lgb.LGBMRegressor(n_estimators=model.best_iteration_, verbose=-1, **FAST)


def xgboost():
    model = xgb.XGBRegressor(n_estimators=200, early_stopping_rounds=3, n_jobs=1, **FAST)
    model.fit(X, Y, eval_set=[(VALID, TRUTH)], verbose=False)
    return model, lambda: xgb.XGBRegressor(n_estimators=model.best_iteration + 1, n_jobs=1, **FAST)


def catboost():
    model = cb.CatBoostRegressor(iterations=200, early_stopping_rounds=3, **QUIET).fit(
        X, Y, eval_set=(VALID, TRUTH)
    )
    return model, lambda: cb.CatBoostRegressor(iterations=model.tree_count_, **QUIET)


def histogram():
    settings = {"early_stopping": True, "random_state": 0, **FAST}
    model = HistGradientBoostingRegressor(n_iter_no_change=2, **settings).fit(X, Y)
    return model, lambda: HistGradientBoostingRegressor(
        max_iter=model.n_iter_, n_iter_no_change=999, **settings
    )


def gradient():
    model = GradientBoostingRegressor(n_iter_no_change=2, random_state=0, **FAST).fit(X, Y)
    return model, lambda: GradientBoostingRegressor(
        n_estimators=model.n_estimators_, n_iter_no_change=999, random_state=0, **FAST
    )


@pytest.mark.filterwarnings("ignore:The argument 'eval_set'")
@pytest.mark.parametrize("stopped", [lightgbm, xgboost, catboost, histogram, gradient])
def test_refits_stop_where_the_model_did(stopped):
    model, make = stopped()
    result = omission(model)
    assert not any("refit" in text for text in result.warnings)
    assert result.table.relevance.to_dict() == pytest.approx(by_refits(make), rel=1e-5)


def test_also_inside_a_pipeline_and_a_transformed_target():
    model, make = xgboost()
    wrapped = TransformedTargetRegressor(model).fit(X, Y, eval_set=[(VALID, TRUTH)], verbose=False)
    for outer in (make_pipeline(model), wrapped):
        result = omission(outer)
        assert not any("refit" in text for text in result.warnings)
        assert result.table.relevance.to_dict() == pytest.approx(by_refits(make), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "argument"),
    [
        (lgb.LGBMRegressor(n_estimators=9, verbose=-1, min_data_per_group=5), "categorical_feature"),
        (cb.CatBoostRegressor(iterations=9, **QUIET), "cat_features"),
    ],
    ids=["lightgbm", "catboost"],
)
def test_categories_that_were_named_in_the_fit_stay_categories(model, argument):
    train, test = (x.assign(a=np.round(x.a).clip(-2, 2).astype(int) * 3 % 5) for x in (X, TEST))
    result = omission(model.fit(train, Y, **{argument: ["a"]}), train, test)
    assert not any("refit" in text for text in result.warnings)
    assert result.table.index[0] == "a"


@pytest.mark.parametrize("make", [Ridge, LinearRegression, lambda: RandomForestRegressor(5, random_state=0)])
def test_a_model_that_the_refit_does_not_reproduce_is_set_aside(make):
    result, same_rows = omission(make().fit(VALID, TRUTH)), omission(make().fit(X, Y))
    assert any("compares with that refit" in text for text in result.warnings)
    assert result.table.relevance.to_dict() == pytest.approx(by_refits(make))
    np.testing.assert_allclose(result.table.loss_increase, same_rows.table.loss_increase)


def test_catboost_with_lists_among_its_parameters_and_a_target_in_other_words():
    train, test = (x.assign(a=np.round(x.a).astype(int)) for x in (X, TEST))
    model = make_pipeline(
        FunctionTransformer(), cb.CatBoostRegressor(iterations=9, cat_features=["a"], **QUIET)
    )
    assert not any("refit" in text for text in omission(model.fit(train, Y), train, test).warnings)
    classifier = xgb.XGBClassifier(n_estimators=3).fit(X, Y > 0)
    numbers, words = (X.assign(y=np.where(Y > 0, *labels)) for labels in ((1, 0), ("yes", "no")))
    assert_same(*(relevance(classifier, d, target="y", train=d, method="omission") for d in (numbers, words)))


def test_a_pipeline_that_names_no_column_is_refitted_without_it():
    def make():
        return make_pipeline(Normalizer(), LinearRegression())

    assert omission(make().fit(X, Y)).table.relevance.to_dict() == pytest.approx(by_refits(make))


def test_weights_reach_a_wrapper_and_its_members_stop_where_they_did():
    (stopped, make), data = xgboost(), TEST.assign(y=OBSERVED)
    several = MultiOutputRegressor(stopped).fit(X, np.c_[Y, Y], eval_set=[(VALID, TRUTH)], verbose=False)
    result = relevance(
        several, data.assign(z=0.0), target=["y", "z"], train=X.assign(y=Y, z=Y), method="omission"
    )
    assert (result.table.relevance / 2).to_dict() == pytest.approx(by_refits(make), rel=1e-4)
    weights = 1.0 + X.index % 3
    voting = VotingRegressor([("ridge", Ridge())]).fit(X, Y, sample_weight=weights)
    arguments = {"target": "y", "weight": "w", "train": X.assign(y=Y, w=weights), "method": "omission"}
    plain = Ridge().fit(X, Y, sample_weight=weights)
    assert_same(*(relevance(model, data.assign(w=1.0), **arguments) for model in (voting, plain)))


BY_COLUMN = {
    "mc": lambda: lgb.LGBMRegressor(n_estimators=3, verbose=-1, mc=[1, 0, 0, -1]),
    "feature_contri": lambda: lgb.LGBMRegressor(n_estimators=3, verbose=-1, feature_contri=[0.1, 1, 1, 0.5]),
    "max_bin_by_feature": lambda: lgb.LGBMRegressor(
        n_estimators=3, verbose=-1, max_bin_by_feature=[3, 9, 5, 99]
    ),
    "feature_weights": lambda: xgb.XGBRegressor(
        n_estimators=3, feature_weights=[9, 1, 1, 5], colsample_bynode=0.5
    ),
    "first_feature_use_penalties": lambda: cb.CatBoostRegressor(
        3, first_feature_use_penalties={3: 99}, **QUIET
    ),
    "per_float_feature_quantization": lambda: cb.CatBoostRegressor(
        3, per_float_feature_quantization=["3:border_count=1"], **QUIET
    ),
}


@pytest.mark.parametrize("parameter", BY_COLUMN)
def test_a_parameter_for_each_column_stays_with_its_column(parameter):
    make = BY_COLUMN[parameter]
    model = make().fit(X, Y)
    found = omission(model).table.relevance
    for name in X:
        without = make().fit(X.assign(**{name: 0.0}), Y).predict(TEST.assign(**{name: 0.0}))
        assert found[name] == pytest.approx(
            np.mean((model.predict(TEST) - without) ** 2), rel=1e-5, abs=1e-12
        )


def test_every_alias_of_lightgbms_parameters_by_column_is_known():
    aliases = lgb.basic._ConfigAliases._get_all_param_aliases()
    for name, others in aliases.items():
        if name in LIBRARY.by_column_parameters:
            assert set(others) <= set(LIBRARY.by_column_parameters)
    assert "monotone_constraints" in aliases
