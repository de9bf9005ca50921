"""Each kind of model."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import xgboost as xgb
from sklearn import ensemble, linear_model, preprocessing, svm, tree
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, StandardScaler

from ghostspark import simulate
from tests import tables
from tests.release.cases.analyses import categories, changed, fitted, gappy, numbers_with_gaps, observe

__all__ = ["CASES", "observe"]

FEW = {"n_estimators": 6, "max_depth": 3, "random_state": 0}
HIST = {"max_iter": 6, "random_state": 0}
NET = {"hidden_layer_sizes": (6, 4), "max_iter": 20, "random_state": 0}
LIGHT = {**FEW, "verbose": -1, "n_jobs": 1}
# So fast a learner overfits, and stops well before its last tree.
HASTY = {"n_estimators": 40, "learning_rate": 0.9, "n_jobs": 1}
sentinels = changed(tables.numeric, a=lambda x: x.a.mask(x.index % 7 == 0, -999.0))


class Clipped(LinearRegression):
    def predict(self, X):
        return np.clip(super().predict(X), -1, 1)


def positive(rows, seed):
    x, y = tables.numeric(rows, seed)
    return x, np.exp(y / 4)


def binary(rows, seed):
    x, y = tables.numeric(rows, seed)
    return x, (y > 0.5).astype(int)


def ternary(rows, seed):
    x, y = tables.numeric(rows, seed)
    return x, np.digitize(y, [-0.5, 1.5])


def encoded(model, encoder, **settings):
    steps = (encoder, ["city"]), (make_pipeline(SimpleImputer(), StandardScaler()), ["a", "b"])
    return make_pipeline(make_column_transformer(*steps, remainder="passthrough", **settings), model)


def on_arrays(model, x, y):
    return model.fit(x.to_numpy(), y.to_numpy())


def as_it_is(model, x, y):
    return model


def light_booster(settings, x, y):
    return lgb.train({"verbose": -1, "num_threads": 1, **settings}, lgb.Dataset(x, y), 6)


def extreme_booster(settings, x, y):
    return xgb.train(
        {"max_depth": 3, "nthread": 1, **settings}, xgb.DMatrix(x, y, enable_categorical=True), 6
    )


def light_stopped(model, x, y):
    model.fit(x, y, eval_set=[tables.numeric(80, 3)], callbacks=[lgb.early_stopping(2, verbose=False)])
    assert model.best_iteration_ < 30
    return model


def extreme_stopped(model, x, y):
    model.fit(x, y, eval_set=[tables.numeric(80, 3)], verbose=False)
    assert model.best_iteration < 30
    return model


def two_outputs(model):
    def case():
        x, y = tables.numeric(200)
        both = pd.DataFrame({"y": y, "z": x.b - x.d**2})
        return {"model": model.fit(x, both), "data": x.join(both), "target": ["y", "z"]}

    return case


def chances(frame):
    high = 1 / (1 + np.exp(-2 * frame.a - frame.b * frame.c))
    return pd.DataFrame({"high": high, "low": 1 - high})


def paper(example, model):
    def case():
        train, test = example(400, 1), example(300, 2)
        model.fit(train.drop(columns="y"), train.y)
        return {"model": model, "data": test, "target": "y", "n_train": 400}

    return case


def one_hot():
    return OneHotEncoder(handle_unknown="ignore")


CASES = {
    "linear": fitted(LinearRegression()),
    "lasso_with_a_zero": fitted(linear_model.Lasso(0.3)),
    "poisson": fitted(linear_model.PoissonRegressor(alpha=0.01), positive),
    "gamma": fitted(linear_model.GammaRegressor(alpha=0.01), positive),
    "logistic": fitted(LogisticRegression(), classes=2),
    "logistic_margin": fitted(LogisticRegression(), classes=2, response="margin"),
    "logistic_three_classes": fitted(LogisticRegression(), classes=3),
    "logistic_three_margins": fitted(LogisticRegression(), classes=3, response="margin"),
    "linear_svm": fitted(svm.LinearSVC(random_state=0), classes=2),
    "kernel_svm_margin": fitted(svm.SVC(), classes=2, response="margin"),
    "tree": fitted(tree.DecisionTreeRegressor(max_depth=5, random_state=0), numbers_with_gaps),
    "tree_three_classes": fitted(tree.DecisionTreeClassifier(max_depth=4, random_state=0), classes=3),
    "forest": fitted(ensemble.RandomForestRegressor(**FEW)),
    "forest_classifier": fitted(ensemble.RandomForestClassifier(**FEW), classes=2),
    "forest_without_shortcut": fitted(ensemble.RandomForestRegressor(**FEW), scorer="predict"),
    "extra_trees": fitted(ensemble.ExtraTreesRegressor(**FEW)),
    "boosting": fitted(ensemble.GradientBoostingRegressor(**FEW)),
    "boosting_three_classes": fitted(ensemble.GradientBoostingClassifier(**FEW), classes=3),
    "boosting_own_init": fitted(ensemble.GradientBoostingRegressor(init=Ridge(), min_samples_leaf=20, **FEW)),
    "hist_gaps": fitted(ensemble.HistGradientBoostingRegressor(**HIST), numbers_with_gaps),
    "hist_poisson": fitted(ensemble.HistGradientBoostingRegressor(loss="poisson", **HIST), positive),
    "hist_categories": fitted(
        ensemble.HistGradientBoostingClassifier(categorical_features="from_dtype", **HIST), categories, 2
    ),
    "mlp": fitted(MLPRegressor(**NET)),
    "mlp_classifier": fitted(MLPClassifier(activation="tanh", **NET), classes=2),
    "mlp_three_classes": fitted(make_pipeline(StandardScaler(), MLPClassifier(**NET)), classes=3),
    "neighbours": fitted(KNeighborsRegressor()),
    "pipeline_one_hot": fitted(encoded(Ridge(), one_hot()), gappy),
    "pipeline_sparse_one_hot": fitted(encoded(LogisticRegression(), one_hot(), sparse_threshold=1), gappy, 2),
    "pipeline_ordinal_forest": fitted(
        encoded(ensemble.RandomForestRegressor(**FEW), OrdinalEncoder()), tables.mixed
    ),
    "pipeline_splines": fitted(make_pipeline(preprocessing.SplineTransformer(), Ridge())),
    "pipeline_selector": fitted(make_pipeline(SelectKBest(f_regression, k=2), Ridge())),
    "pipeline_missing_flags": fitted(
        make_pipeline(SimpleImputer(add_indicator=True), Ridge()), numbers_with_gaps
    ),
    "pipeline_mixing_pca": fitted(make_pipeline(PCA(3), Ridge())),
    "pipeline_mixing_products": fitted(make_pipeline(preprocessing.PolynomialFeatures(), Ridge())),
    "search": fitted(GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1, 9]}, cv=2)),
    "calibrated": fitted(CalibratedClassifierCV(svm.LinearSVC(random_state=0), cv=2), classes=2),
    "stacked": fitted(ensemble.StackingRegressor([("r", Ridge()), ("k", KNeighborsRegressor())], cv=2)),
    "transformed_target": fitted(
        TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp), positive
    ),
    "overridden_predict": fitted(Clipped()),
    "fitted_on_arrays": fitted(Ridge(), fit=on_arrays),
    "fitted_on_arrays_named": fitted(
        ensemble.RandomForestRegressor(**FEW), fit=on_arrays, features=["b", "a", "c", "d"]
    ),
    "function": fitted(lambda f: f.a * f.b + (f.city == "Vigo"), tables.mixed, fit=as_it_is),
    "function_of_probabilities": fitted(chances, classes=2, fit=as_it_is),
    "function_of_two_outputs": fitted(lambda f: np.c_[f.a, f.b * f.c], fit=as_it_is, target=None),
    "two_outputs_linear": two_outputs(Ridge()),
    "two_outputs_forest": two_outputs(ensemble.RandomForestRegressor(**FEW)),
    "two_outputs_mlp": two_outputs(MLPRegressor(**NET)),
    "lightgbm": fitted(lgb.LGBMRegressor(**LIGHT), numbers_with_gaps),
    "lightgbm_categories": fitted(lgb.LGBMRegressor(min_data_per_group=5, **LIGHT), categories),
    "lightgbm_three_classes": fitted(lgb.LGBMClassifier(**LIGHT), classes=3),
    "lightgbm_margin": fitted(lgb.LGBMClassifier(**LIGHT), classes=2, response="margin"),
    "lightgbm_stopped_early": fitted(lgb.LGBMRegressor(verbose=-1, **HASTY), fit=light_stopped),
    "lightgbm_linear_leaves": fitted(lgb.LGBMRegressor(linear_tree=True, **LIGHT)),
    "lightgbm_in_pipeline": fitted(encoded(lgb.LGBMRegressor(**LIGHT), one_hot()), gappy),
    "lightgbm_booster": fitted({"min_data_per_group": 5}, categories, fit=light_booster),
    "lightgbm_booster_binary": fitted({"objective": "binary"}, binary, fit=light_booster),
    "lightgbm_booster_poisson": fitted({"objective": "poisson"}, positive, fit=light_booster),
    "xgboost": fitted(xgb.XGBRegressor(**FEW), numbers_with_gaps),
    "xgboost_categories": fitted(xgb.XGBRegressor(enable_categorical=True, **FEW), categories),
    "xgboost_missing_999": fitted(xgb.XGBRegressor(missing=-999, **FEW), sentinels),
    "xgboost_three_classes": fitted(xgb.XGBClassifier(**FEW), ternary),
    "xgboost_margin": fitted(xgb.XGBClassifier(**FEW), binary, response="margin"),
    "xgboost_stopped_early": fitted(xgb.XGBRegressor(early_stopping_rounds=2, **HASTY), fit=extreme_stopped),
    "xgboost_linear": fitted(xgb.XGBRegressor(booster="gblinear", n_estimators=5, n_jobs=1)),
    "xgboost_in_pipeline": fitted(encoded(xgb.XGBRegressor(**FEW), OrdinalEncoder()), tables.mixed),
    "xgboost_in_sparse_pipeline": fitted(
        encoded(xgb.XGBRegressor(**FEW), one_hot(), sparse_threshold=1), tables.mixed
    ),
    "xgboost_booster": fitted({}, categories, fit=extreme_booster),
    "xgboost_booster_binary": fitted({"objective": "binary:logistic"}, binary, fit=extreme_booster),
    "simulated_1": paper(simulate.example_1, LinearRegression()),
    "simulated_2": paper(simulate.example_2, simulate.additive_model(["x1", "x4", "x5"], ["x2", "x3"])),
    "simulated_3": paper(simulate.example_3, LinearRegression()),
    "simulated_workload": paper(lambda rows, seed: simulate.workload(rows, 10, seed), Ridge()),
}
