"""Every model family against the brute-force loop, and every shortcut against `predict`."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from sklearn import ensemble, linear_model, preprocessing, svm, tree
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline

from ghostspark import limits, relevance
from ghostspark.models.trees import after_float32_rounding
from tests import brute, tables
from tests.brute import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

FEW = {"n_estimators": 12}
QUIET = {**FEW, "verbose": -1, "n_jobs": 1}
XGB = {**FEW, "n_jobs": 1}

REGRESSORS = [
    ("linear", linear_model.LinearRegression()),
    ("linear", linear_model.Lasso(0.05)),
    ("linear", linear_model.HuberRegressor()),
    ("linear", linear_model.SGDRegressor(random_state=0)),
    ("linear", linear_model.PoissonRegressor()),
    ("linear", GridSearchCV(linear_model.Ridge(), {"alpha": [1, 10]}, cv=2)),
    (
        "linear",
        make_pipeline(
            SelectKBest(f_regression, k=3), preprocessing.SplineTransformer(), linear_model.Ridge()
        ),
    ),
    ("trees", tree.DecisionTreeRegressor()),
    ("trees", ensemble.RandomForestRegressor(**FEW)),
    ("trees", ensemble.ExtraTreesRegressor(**FEW)),
    ("trees", ensemble.GradientBoostingRegressor(**FEW, loss="huber")),
    ("trees", ensemble.HistGradientBoostingRegressor(max_iter=12)),
    ("trees", ensemble.HistGradientBoostingRegressor(max_iter=12, loss="gamma")),
    ("trees", lgb.LGBMRegressor(**QUIET)),
    ("trees", lgb.LGBMRegressor(**QUIET, objective="tweedie")),
    ("trees", lgb.LGBMRegressor(**QUIET, boosting_type="rf", subsample=0.7, subsample_freq=1)),
    ("trees", lgb.LGBMRegressor(**QUIET, boosting_type="dart")),
    ("trees", xgb.XGBRegressor(**XGB)),
    ("trees", xgb.XGBRegressor(**XGB, objective="count:poisson")),
    ("trees", xgb.XGBRegressor(**XGB, booster="dart", rate_drop=0.3)),
    ("trees", xgb.XGBRegressor(**XGB, tree_method="exact", gamma=5)),
    ("trees", xgb.XGBRFRegressor(**XGB)),
    ("network", MLPRegressor(hidden_layer_sizes=(8, 4), max_iter=30, random_state=0)),
    ("network", make_pipeline(preprocessing.StandardScaler(), MLPRegressor(activation="tanh", max_iter=9))),
    ("predict", svm.SVR()),
    ("predict", make_pipeline(PCA(3), linear_model.Ridge())),
    ("predict", lgb.LGBMRegressor(**QUIET, linear_tree=True)),
]
CLASSIFIERS = [
    ("linear", linear_model.LogisticRegression()),
    ("trees", tree.DecisionTreeClassifier(min_samples_leaf=9)),
    ("trees", ensemble.RandomForestClassifier(**FEW, min_samples_leaf=3)),
    ("trees", ensemble.GradientBoostingClassifier(**FEW)),
    ("trees", ensemble.HistGradientBoostingClassifier(max_iter=12)),
    ("trees", lgb.LGBMClassifier(**QUIET)),
    ("trees", xgb.XGBClassifier(**XGB)),
    ("network", MLPClassifier(hidden_layer_sizes=(8,), activation="logistic", max_iter=30, random_state=0)),
    ("predict", CalibratedClassifierCV(svm.SVC(), cv=2)),
]


def name_of(value):
    return value if isinstance(value, str) else type(value).__name__


def check(model, x, predict, scorer, dropped=(), **arguments):
    single = "xgboost" in type(model[-1] if hasattr(model, "steps") else model).__module__
    tolerance = 2e-5 if single else 1e-9
    result = relevance(model, x, **arguments)
    assert (result.scorer, result.scorer_reason is None) == (scorer, scorer != "predict"), (
        result.scorer_reason
    )
    assert not any("shortcut" in text for text in result.warnings)
    loop = {key: value for key, value in arguments.items() if key in ("groups", "categorical")}
    assert list(result.passed_through) == list(dropped)
    read = [name for name in x if name not in dropped]
    assert_same(result, brute.matrix(predict, x, features=read, **loop), tolerance)
    for method in ("ghost", "permutation") if scorer != "predict" else ():
        fast, slow = (relevance(model, x, method=method, scorer=s, **arguments) for s in ("auto", "predict"))
        assert_same(fast, slow, tolerance)
    return result


@pytest.mark.parametrize(("scorer", "model"), REGRESSORS, ids=name_of)
def test_regressors(scorer, model):
    x, y = tables.numeric()
    model.fit(x, y - y.min() + 1)
    test, _ = tables.numeric(300, seed=1)
    selects = hasattr(model, "steps") and isinstance(model[0], SelectKBest)
    dropped = x.columns[~model[0].get_support()] if selects else ()
    check(model, test, model.predict, scorer, dropped)
    check(model, test, model.predict, scorer, dropped, groups={"ac": ["c", "a"]})


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(("scorer", "model"), CLASSIFIERS, ids=name_of)
def test_classifiers(scorer, model, n_classes):
    x, y = tables.numeric()
    labels = tables.classes(y, n_classes)
    labels = labels.astype("category").cat.codes if isinstance(model, xgb.XGBModel) else labels
    model = type(model)(**model.get_params(deep=False)).fit(x, labels)
    check(model, x, brute.chances(model), scorer)

    result = relevance(model, x.assign(label=labels), target="label")
    hits = pd.get_dummies(labels)[model.classes_].to_numpy(float)[:, 1 if n_classes == 2 else 0 :]
    assert result.mspe == pytest.approx(((hits - brute.chances(model)(x)) ** 2).sum(axis=1).mean(), rel=1e-5)
    effects = brute.effects(brute.chances(model), x)
    if n_classes == 3:
        assert list(result.by_output) == [str(label) for label in model.classes_]
        np.testing.assert_allclose(
            result.by_output, [(a**2).mean(axis=0) for a in effects.values()], rtol=1e-4
        )


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.sweep(1)
def test_margins(n_classes):
    x, y = tables.numeric()
    labels = pd.qcut(y, n_classes, labels=False)
    for scorer, model, margin in [
        ("linear", linear_model.LogisticRegression(), lambda m, f: m.decision_function(f)),
        ("trees", ensemble.HistGradientBoostingClassifier(max_iter=9), lambda m, f: m.decision_function(f)),
        ("trees", lgb.LGBMClassifier(**QUIET), lambda m, f: m.predict(f, raw_score=True)),
        ("trees", xgb.XGBClassifier(**XGB), lambda m, f: m.predict(f, output_margin=True)),
    ]:
        model.fit(x, labels)
        check(model, x, lambda frame, m=model, f=margin: f(m, frame), scorer, response="margin")
        both = [
            relevance(model, x.assign(y=labels), target="y", response=r) for r in ("margin", "probability")
        ]
        assert both[0].mspe == pytest.approx(both[1].mspe, rel=1e-5)
        assert "scaled" not in both[0].table
    plain = linear_model.RidgeClassifier().fit(x, labels)
    check(plain, x, plain.decision_function, "linear")
    assert relevance(plain, x.assign(y=labels), target="y").mspe is None


@pytest.mark.parametrize(
    ("scorer", "model"),
    [
        ("linear", linear_model.Ridge()),
        ("trees", ensemble.RandomForestRegressor(**FEW)),
        ("trees", xgb.XGBRegressor(**XGB)),
    ],
    ids=name_of,
)
def test_several_outputs(scorer, model):
    x, y = tables.numeric()
    targets = pd.DataFrame({"y1": y, "y2": x.d - x.b})
    model.fit(x, targets)
    check(model, x, model.predict, scorer)
    result = relevance(model, x.join(targets), target=["y1", "y2"])
    assert list(result.by_output) == ["y1", "y2"]
    assert result.mspe == pytest.approx(((targets - model.predict(x)) ** 2).sum(axis=1).mean(), rel=1e-4)


def encoding(encoder, sparse_threshold=0.0):
    numbers = make_pipeline(SimpleImputer(add_indicator=True), preprocessing.StandardScaler())
    text = make_pipeline(SimpleImputer(strategy="constant", fill_value="none"), encoder)
    return make_column_transformer(
        (numbers, ["a", "b"]),
        (text, ["city"]),
        ("drop", ["d"]),
        remainder="passthrough",
        sparse_threshold=sparse_threshold,
    )


@pytest.mark.parametrize("groups", [None, {"place": ["city", "lift", "a"]}], ids=["single", "grouped"])
@pytest.mark.parametrize(
    ("scorer", "model"),
    [
        ("linear", make_pipeline(encoding(preprocessing.OneHotEncoder(drop="first")), linear_model.Ridge())),
        (
            "trees",
            make_pipeline(encoding(preprocessing.OrdinalEncoder()), ensemble.RandomForestRegressor(**FEW)),
        ),
        ("trees", make_pipeline(encoding(preprocessing.TargetEncoder()), lgb.LGBMRegressor(**QUIET))),
        ("trees", make_pipeline(encoding(preprocessing.OneHotEncoder(), 1.0), xgb.XGBRegressor(**XGB))),
        ("network", make_pipeline(encoding(preprocessing.OneHotEncoder()), MLPRegressor(max_iter=9))),
        ("predict", make_pipeline(encoding(preprocessing.OneHotEncoder()), svm.SVR())),
    ],
    ids=name_of,
)
@pytest.mark.sweep(5)
def test_pipelines_with_text_and_gaps(scorer, model, groups):
    x, y = tables.mixed(gaps=True)
    check(model.fit(x, y), x, model.predict, scorer, ["d"], groups=groups)


def category_models():
    yield lgb.LGBMRegressor(**QUIET, min_data_per_group=5, cat_smooth=1, max_cat_to_onehot=2)
    yield xgb.XGBRegressor(**XGB, enable_categorical=True, max_cat_to_onehot=1)
    yield xgb.XGBRegressor(**XGB, enable_categorical=True, max_cat_to_onehot=9)
    if ensemble.HistGradientBoostingRegressor().categorical_features is not None:
        yield ensemble.HistGradientBoostingRegressor(max_iter=12, categorical_features="from_dtype")


@pytest.mark.parametrize("trained_with_gaps", [False, True])
@pytest.mark.parametrize("model", category_models(), ids=name_of)
@pytest.mark.sweep(3)
def test_native_categories_and_missing_directions(model, trained_with_gaps):
    x, y = tables.mixed(gaps=trained_with_gaps)
    test = tables.mixed(seed=1, gaps=True)[0]
    for name in ("Ávila", "Avila"):
        kind = {"city": pd.CategoricalDtype(["Vigo", "Soria", name, "Lugo"])}
        x, test = (frame.astype({"city": object}).replace("Ávila", name).astype(kind) for frame in (x, test))
        result = check(model.fit(x, y), test, model.predict, "trees")
    if not isinstance(model, xgb.XGBModel) or hasattr(xgb.Booster, "get_categories"):
        assert_same(relevance(model, test.astype({"city": object})), result)


def test_integer_codes_that_the_model_treats_as_categories():
    x, y = tables.mixed()
    x = x[["a", "b"]].assign(code=(x.rooms * 7) % 40)
    test = x.assign(code=np.where(x.index % 50 == 0, 77, x.code))
    encoder = make_column_transformer(
        (preprocessing.OneHotEncoder(handle_unknown="ignore"), ["code"]), remainder="passthrough"
    )
    for scorer, model in [
        ("trees", ensemble.HistGradientBoostingRegressor(max_iter=12, categorical_features=[2]).fit(x, y)),
        ("trees", lgb.LGBMRegressor(**QUIET, min_data_per_group=5).fit(x, y, categorical_feature=["code"])),
        ("linear", make_pipeline(encoder, linear_model.Ridge()).fit(x, y)),
    ]:
        result = relevance(model, test)
        assert result.scorer == scorer
        assert_same(result, brute.matrix(model.predict, test, categorical=["code"]))


def test_a_number_that_stands_for_missing():
    x, y = tables.numeric()
    x = x.assign(a=np.where(x.index % 4 == 0, 0, x.a))
    for model in (lgb.LGBMRegressor(**QUIET, zero_as_missing=True), xgb.XGBRegressor(**XGB, missing=0)):
        result = relevance(model.fit(x, y), x)
        assert (result.scorer, result.missing) == ("trees", {"a": 100})
        expected = brute.matrix(
            lambda frame, model=model: model.predict(frame.fillna(0)), x.replace(0, np.nan)
        )
        assert_same(result, expected, 1e-5)


def test_early_stopping():
    x, y = tables.numeric()
    held_out = [(x[:60], -y[:60] / 9 + x.a[:60])]
    light = lgb.LGBMRegressor(verbose=-1).fit(
        x, y, eval_set=held_out, callbacks=[lgb.early_stopping(5, verbose=False)]
    )
    extreme = xgb.XGBRegressor(early_stopping_rounds=5, learning_rate=0.1).fit(
        x, y, eval_set=held_out, verbose=False
    )
    assert extreme.best_iteration + 1 < extreme.get_booster().num_boosted_rounds()
    for model in (light, extreme):
        check(model, x, model.predict, "trees")


@pytest.mark.parametrize("n_classes", [None, 2, 3])
def test_native_boosters(n_classes):
    x, y = tables.numeric()
    x = x.rename(columns={"a": "living area"})
    y = pd.qcut(y, n_classes, labels=False) if n_classes else y
    classes = {"num_class": 3} if n_classes == 3 else {}
    objective = {None: "l2", 2: "binary", 3: "multiclass"}[n_classes]
    light = lgb.train({"objective": objective, "verbose": -1, **classes}, lgb.Dataset(x, y), 9)
    objective = {None: "reg:squarederror", 2: "binary:logistic", 3: "multi:softprob"}[n_classes]
    extreme = xgb.train({"objective": objective, **classes}, xgb.DMatrix(x, y), 9)
    check(light, x, light.predict, "trees")
    check(extreme, x, lambda frame: extreme.predict(xgb.DMatrix(frame)), "trees")
    if n_classes:
        named = relevance(light, x.assign(y=np.array(["ant", "bee", "cat"])[y]), target="y")
        assert named.mspe == relevance(light, x.assign(y=y), target="y").mspe
        assert any("'ant', 'bee'" in text for text in named.warnings)


def test_float32_thresholds_split_doubles_as_rounding_would():
    rng = np.random.default_rng(0)
    thresholds = np.concatenate(
        [rng.normal(size=500), rng.normal(size=500).astype("f4"), [0, 1, -1, 1e-40, 3e38]]
    )
    edge = after_float32_rounding(thresholds)
    for values in (edge, np.nextafter(edge, np.inf), np.nextafter(edge, -np.inf), thresholds):
        np.testing.assert_array_equal(values <= edge, values.astype("f4") <= thresholds)


def test_trees_on_values_that_float32_cannot_tell_apart():
    x, y = tables.numeric()
    x = x.assign(a=1.7e9 + 300 * x.a)
    for model in (ensemble.RandomForestRegressor(**FEW), xgb.XGBRegressor(**XGB)):
        model.fit(x, y)
        result = relevance(model, x)
        assert result.scorer == "trees"
        assert_same(result, relevance(model, x, scorer="predict"), 2e-5)


def test_trees_that_never_split():
    x, _ = tables.numeric()
    for model in (tree.DecisionTreeRegressor(), lgb.LGBMRegressor(**QUIET), xgb.XGBRegressor(**XGB)):
        result = relevance(model.fit(x, np.ones(len(x))), x)
        assert (result.scorer, result.table.relevance.abs().max(), result.table.share.max()) == (
            "trees",
            0,
            0,
        )


class Capped(linear_model.LinearRegression):
    def predict(self, x):
        return np.minimum(super().predict(x), 4.5)


def test_an_overridden_predict_turns_the_shortcut_off():
    x, y = tables.numeric()
    subclass, patched = Capped().fit(x, y), tree.DecisionTreeRegressor().fit(x, y)
    own = patched.predict
    patched.predict = lambda frame: own(frame) + frame.d
    for model in (subclass, patched):
        result = relevance(model, x)
        assert result.scorer == "predict"
        assert any("shortcut is off" in text for text in result.warnings)
        assert_same(result, brute.matrix(model.predict, x))


def test_the_check_sees_a_model_that_differs_only_on_perturbed_rows():
    x, y = tables.numeric()
    x = x.round()
    model = linear_model.LinearRegression().fit(x, y)
    own = model.predict
    model.predict = lambda frame: own(frame.round())
    assert relevance(model, x).scorer == "predict"


def test_predict_is_called_few_times_within_the_budget(monkeypatch):
    x, _ = tables.numeric(3000)
    sizes = []

    def model(frame):
        sizes.append(len(frame))
        return frame.a * frame.b + frame.c

    expected = relevance(model, x)
    assert sorted(sizes)[-2:] == [3000, 12000]
    sizes.clear()
    monkeypatch.setattr(limits, "MAX_BATCH_CELLS", 4000)
    assert_same(relevance(model, x), expected)
    assert max(sizes) == 1000


def test_cells_that_do_not_change_are_not_predicted():
    x, _ = tables.numeric(3000)
    x = x.assign(rare=(x.index % 100 == 0) * 1.0)[["a", "rare"]]
    sizes = []
    relevance(lambda frame: sizes.append(len(frame)) or frame.a + frame.rare, x, method="permutation")
    assert 3000 < max(sizes) < 3100


@pytest.mark.parametrize("rows", [300, 70_000])
def test_a_model_that_writes_to_its_input_spoils_nothing(rows):
    x, _ = tables.numeric(rows)
    x = x.join(tables.numeric(rows, seed=1)[0].add_suffix("2"))
    untouched = x.copy()

    def scribbler(frame):
        frame.iloc[:, 0] = frame.iloc[:, 0] * 2
        return frame.a * frame.b

    assert_same(relevance(scribbler, x), brute.matrix(lambda frame: 2 * frame.a * frame.b, x))
    pd.testing.assert_frame_equal(x, untouched)
