"""Every Spark ML predictor, and pipelines whose inputs or classes are not in plain sight."""

import inspect

import mlflow.pyfunc
import mlflow.spark
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from catboost import CatBoostRegressor
from pyspark.ml import (
    Estimator,
    Pipeline,
    PipelineModel,
    Transformer,
    classification,
    clustering,
    feature,
    fpm,
    recommendation,
    regression,
)
from pyspark.sql import functions as F
from xgboost.spark import SparkXGBClassifier, SparkXGBRegressor

from ghostspark import GhostsparkError, relevance
from tests import brute, tables
from tests.brute import assert_same
from tests.models.test_sparkml import assembled, looped
from tests.tables import to_spark

pytestmark = pytest.mark.thorough

X, Y = tables.numeric(90)
X = X[["a", "b"]] + 6
DATA = X.assign(y=Y - Y.min() + 1, two=(Y > -1) * 1.0, three=pd.qcut(Y, 3, labels=False) * 1.0, censor=1.0)
ESTIMATORS = {
    name: cls
    for module in (regression, classification, clustering, recommendation, fpm)
    for name in module.__all__
    if inspect.isclass(cls := getattr(module, name)) and issubclass(cls, Estimator)
}
SETTINGS = {
    "MultilayerPerceptronClassifier": {"layers": [2, 3, 3]},
    "FMClassifier": {"stepSize": 0.01},
}
TWO_CLASSES = ("GBTClassifier", "LinearSVC", "FMClassifier")
REFUSED = {"LDA": "no stage that predicts", "FPGrowth": "Pass a function"}


@pytest.fixture(scope="module")
def frame(spark):
    return to_spark(spark, DATA, 1)


def refused_model(name, frame):
    if name == "LDA":
        return Pipeline(stages=[assembled(*X), clustering.LDA(k=2, maxIter=1)]).fit(frame), frame
    baskets = frame.selectExpr("array(int(a)) AS items")
    return fpm.FPGrowth().fit(baskets), baskets


@pytest.mark.sweep(0)
def test_a_recommenders_ids_are_categories(spark):
    x = pd.DataFrame({"user": DATA.three.astype(int), "item": DATA.two.astype(int) + 2 * (X.b > 6)})
    frame = to_spark(spark, x.assign(rating=DATA.y), 1)
    model = recommendation.ALS(maxIter=1, rank=2, numUserBlocks=1, numItemBlocks=1).fit(frame)
    users, items = (
        np.array([row[1] for row in sorted(own.collect())]) for own in (model.userFactors, model.itemFactors)
    )
    wanted = brute.matrix(lambda f: (users[f.user] * items[f.item]).sum(axis=1), x, categorical=list(x))
    assert_same(relevance(model, frame, target="rating"), wanted, 1e-5)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "ALS"])
@pytest.mark.sweep(3)
def test_each_matches_the_loop_or_is_refused_with_a_remedy(spark, frame, name):
    if name in REFUSED:
        with pytest.raises(GhostsparkError, match=REFUSED[name]):
            relevance(*refused_model(name, frame))
        return
    estimator, classifies = ESTIMATORS[name](**SETTINGS.get(name, {})), name in classification.__all__
    if name == "OneVsRest":
        estimator.setClassifier(classification.LogisticRegression(maxIter=3))
    label = "two" if name in TWO_CLASSES else "three" if classifies else "y"
    small = {"maxIter": 2, "numTrees": 2, "maxDepth": 2, "k": 3, "seed": 0, "labelCol": label}
    estimator.setParams(**{key: value for key, value in small.items() if estimator.hasParam(key)})
    model = Pipeline(stages=[assembled(*X), estimator]).fit(frame)
    entries = slice(1 if label == "two" else 0, None)
    if estimator.hasParam("probabilityCol"):
        wanted = looped(model, spark, X, "probability", entries)
    elif classifies:
        wanted = looped(model, spark, X, "rawPrediction", entries)
    elif name in clustering.__all__:
        indicators = feature.OneHotEncoder(inputCol="prediction", outputCol="member", dropLast=False)
        wanted = looped(Pipeline(stages=[model, indicators]).fit(frame), spark, X, "member")
    else:
        wanted = looped(model, spark, X)
    assert_same(relevance(model, frame, target=label), wanted, 1e-7)


@pytest.mark.parametrize(("label", "scorer"), [("two", "auto"), ("two", "predict"), ("three", "auto")])
@pytest.mark.sweep(1)
def test_the_xgboost_classifier(frame, label, scorer):
    model = Pipeline(stages=[assembled(*X), SparkXGBClassifier(label_col=label, n_estimators=4)]).fit(frame)
    booster = model.stages[-1].get_booster()
    result = relevance(model, frame, target=label, scorer=scorer)
    assert result.scorer == ("trees" if scorer == "auto" else "transform")
    assert_same(result, brute.matrix(lambda f: booster.inplace_predict(f.to_numpy()), X), 2e-5)
    chances = booster.inplace_predict(X.to_numpy())
    hits = DATA.two if label == "two" else np.eye(3)[DATA.three.astype(int)]
    assert result.mspe == pytest.approx(np.sum((chances - hits) ** 2, axis=None) / len(X), rel=1e-5)


@pytest.mark.sweep(0)
def test_an_array_of_features_by_slot(frame):
    arrays = frame.select(F.array("a", "b").alias("features"), F.col("y").alias("label"))
    model = SparkXGBRegressor(n_estimators=3).fit(arrays)
    wanted = brute.matrix(
        lambda f: model.get_booster().inplace_predict(f.to_numpy()),
        X.set_axis(["features_0", "features_1"], axis=1),
    )
    assert_same(relevance(model, arrays, target="label"), wanted, 2e-5)
    assert list(relevance(model, arrays, groups={"both": ["features"]}).matrix) == ["both"]


@pytest.mark.parametrize("values", [("no", "yes"), (0, 1), (False, True)], ids=str)
@pytest.mark.sweep(1)
def test_a_formulas_classes_and_columns(spark, values):
    data = X.assign(c=X.a + Y / 9, won=np.array(values)[DATA.two.astype(int)])
    frame = to_spark(spark, data, 1)
    formula = feature.RFormula(formula="won ~ . - c", forceIndexLabel=values[0] is not False)
    model = Pipeline(stages=[formula, classification.LogisticRegression(maxIter=5)]).fit(frame)
    scored = model.transform(frame).select("probability", "label").collect()
    result = relevance(model, frame, target="won")
    assert result.mspe == pytest.approx(np.mean([(chances[1] - label) ** 2 for chances, label in scored]))
    assert list(result.matrix) == ["a", "b"]


class Product(Transformer):
    def _transform(self, frame):
        return frame.withColumn("made", F.col("a") * F.col("s.b"))


@pytest.mark.sweep(0)
def test_a_custom_transformer_and_the_fields_of_a_struct(frame):
    nested = frame.select("a", F.struct("b", "three").alias("s"), F.col("y").alias("label"), "two")
    model = Pipeline(stages=[Product(), assembled("made", "a"), regression.LinearRegression()]).fit(nested)
    first, second = model.stages[-1].coefficients
    wanted = brute.matrix(lambda f: first * f.a * f["s.b"] + second * f.a, X.rename(columns={"b": "s.b"}))
    assert_same(relevance(model, nested, target="label"), wanted)

    plain = Pipeline(stages=[assembled("a", "s.b"), regression.LinearRegression()]).fit(nested)
    result = relevance(plain, nested, target="label")
    assert result.scorer == "linear"
    assert_same(
        result,
        brute.matrix(lambda f: f @ plain.stages[-1].coefficients.toArray(), X.rename(columns={"b": "s.b"})),
    )


@pytest.mark.sweep(0)
def test_a_code_in_sql_and_a_sliced_vector(spark):
    x = X.assign(zone=DATA.three.astype(int), c=X.a + Y / 9)
    frame = to_spark(spark, x.assign(label=Y), 1)
    stages = [
        feature.SQLTransformer(
            statement="SELECT *, IF(CAST(zone AS STRING) = '1', 1.0, 0.0) AS mid FROM __THIS__"
        ),
        feature.VectorAssembler(inputCols=["a", "b", "mid", "c"], outputCol="all"),
        feature.VectorSlicer(inputCol="all", outputCol="features", indices=[0, 1, 2]),
        regression.LinearRegression(),
    ]
    model = Pipeline(stages=stages).fit(frame)
    slopes = model.stages[-1].coefficients.toArray()
    wanted = brute.matrix(
        lambda f: f.assign(zone=f.zone == 1).astype(float) @ slopes, x.drop(columns="c"), categorical=["zone"]
    )
    assert_same(relevance(model, frame, target="label"), wanted)


def test_unknown_levels_of_an_indexer(spark):
    data = DATA.assign(city=np.where(DATA.two, "Vigo", "Lugo"))
    indexer = feature.StringIndexer(inputCol="city", outputCol="code", handleInvalid="keep")
    stages = [indexer, assembled("a", "code"), regression.LinearRegression(labelCol="y")]
    model = Pipeline(stages=stages).fit(to_spark(spark, data, 1))
    typed = to_spark(spark, data.assign(city=data.city.mask(data.index < 9, "vigo")), 1)
    assert "'vigo' (10.0%, like 'Vigo')" in relevance(model, typed).warnings[0]


@pytest.mark.sweep(0)
def test_a_loaded_pyfunc(frame, tmp_path):
    model = Pipeline(
        stages=[assembled(*X), classification.LogisticRegression(labelCol="two", maxIter=5)]
    ).fit(frame)
    mlflow.spark.save_model(model, str(tmp_path / "model"), pip_requirements=[])
    loaded, wanted = mlflow.pyfunc.load_model(str(tmp_path / "model")), relevance(model, frame)
    for data in (frame, DATA):
        assert_same(relevance(loaded, data), wanted)


@pytest.mark.sweep(0)
def test_stages_after_the_predictor(frame):
    regressor = regression.LinearRegression(labelCol="y", predictionCol="raw")
    fitted = Pipeline(stages=[assembled(*X), regressor]).fit(frame)
    slopes, intercept = fitted.stages[-1].coefficients.toArray(), fitted.stages[-1].intercept

    def ending_in(name):
        last = feature.SQLTransformer(statement=f"SELECT *, exp(raw / 9) * B AS {name} FROM __THIS__")
        return relevance(PipelineModel([fitted, last]), frame)

    assert_same(
        ending_in("prediction"), brute.matrix(lambda f: np.exp((f @ slopes + intercept) / 9) * f.b, X)
    )
    assert "Stages follow" in ending_in("price").warnings[0]


class Filled(Transformer):
    def _transform(self, frame):
        return frame.fillna(2.7, ["k"])


def test_an_integer_with_nulls_stays_one_where_that_matters(frame):
    gappy = frame.selectExpr("a", "IF(b > 6.5, NULL, int(three)) AS k", "y AS label")
    model = Pipeline(stages=[Filled(), assembled("a", "k"), regression.LinearRegression()]).fit(gappy)
    mspe = model.transform(gappy).selectExpr("avg(pow(label - prediction, 2))").first()[0]
    assert relevance(model, gappy, target="label").mspe == pytest.approx(mspe)


def test_a_formula_of_statsmodels_and_catboost_reach_the_workers(frame):
    fit = smf.ols("y ~ np.log(a) + b + C(three)", DATA).fit()
    boosted = CatBoostRegressor(iterations=5, verbose=0, allow_writing_files=False).fit(X, Y)
    for model in (fit, boosted):
        assert_same(relevance(model, frame, scorer="predict"), relevance(model, DATA))
