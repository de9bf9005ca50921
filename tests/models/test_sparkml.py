"""Spark ML models against a loop of `transform` calls."""

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, classification, feature, regression
from pyspark.ml.functions import vector_to_array
from pyspark.sql import functions as F

from ghostspark import GhostsparkError, effects, relevance
from ghostspark.engines.spark.table import SparkTable
from tests import brute, tables
from tests.brute import assert_same
from tests.engines.test_spark import jobs_run_by
from tests.tables import to_spark


def looped(model, spark, x, output="prediction", entries=slice(None), **arguments):
    """The brute-force V. A first run notes the frames that it asks for, so that one job predicts them all."""
    asked = []
    brute.matrix(lambda frame: asked.append(frame.copy()) or np.zeros(len(frame)), x, **arguments)
    stacked = pd.concat(asked, ignore_index=True).reset_index(names="line")
    values = F.array(output) if output == "prediction" else vector_to_array(output)
    predicted = dict(model.transform(to_spark(spark, stacked, 1)).select("line", values).collect())
    answers = iter(
        np.array([predicted[line] for line in range(len(stacked))])[:, entries].reshape(
            len(asked), len(x), -1
        )
    )
    return brute.matrix(lambda frame: next(answers), x, **arguments)


def assembled(*columns, **settings):
    return feature.VectorAssembler(inputCols=list(columns), outputCol="features", **settings)


@pytest.fixture(scope="module")
def real(spark):
    x, y = tables.mixed(150, gaps=True)
    x = x[["a", "b", "rooms", "city", "lift"]]
    return x, to_spark(spark, x.assign(label=y, two=tables.classes(y, 2), three=tables.classes(y, 3)), 2)


@pytest.fixture(scope="module")
def prepared(real):
    stages = [
        feature.Imputer(inputCols=["a"], outputCols=["a_filled"]),
        feature.StringIndexer(inputCol="city", outputCol="code", handleInvalid="keep"),
        feature.OneHotEncoder(inputCols=["code"], outputCols=["flags"]),
        feature.VectorAssembler(inputCols=["a_filled", "b"], outputCol="pair"),
        feature.StandardScaler(inputCol="pair", outputCol="standard", withMean=True),
        feature.MinMaxScaler(inputCol="pair", outputCol="unit"),
        feature.RobustScaler(inputCol="pair", outputCol="robust"),
        feature.MaxAbsScaler(inputCol="robust", outputCol="bounded"),
    ]
    return Pipeline(stages=stages).fit(real[1])


SMALL = {"maxDepth": 3, "seed": 0}
CASES = [
    ("linear", regression.LinearRegression, {"regParam": 0.1}, None),
    ("trees", regression.GBTRegressor, {"maxIter": 2, **SMALL}, None),
    ("trees", regression.RandomForestRegressor, {"numTrees": 3, **SMALL}, None),
    ("linear", classification.LogisticRegression, {"maxIter": 3}, "three"),
    ("trees", classification.GBTClassifier, {"maxIter": 2, **SMALL}, "two"),
    ("trees", classification.RandomForestClassifier, {"numTrees": 3, **SMALL}, "three"),
    ("trees", classification.DecisionTreeClassifier, SMALL, "two"),
]
# Spark takes half a minute over each boosted model, so CI has only the classifier.
MARKS = {regression.LinearRegression: (), regression.GBTRegressor: pytest.mark.drill}


@pytest.mark.parametrize(
    ("scorer", "estimator", "settings", "label"),
    [
        pytest.param(*case, id=case[1].__name__, marks=MARKS.get(case[1], pytest.mark.thorough))
        for case in CASES
    ],
)
@pytest.mark.sweep(1)
def test_pipelines_by_raw_column(spark, real, prepared, scorer, estimator, settings, label):
    x, frame = real
    slots = ["standard", "unit", "bounded", "rooms", "lift", "flags" if scorer == "linear" else "code"]
    indexer = [feature.StringIndexer(inputCol=label, outputCol="class")] if label else []
    last = estimator(labelCol="class" if label else "label", **settings)
    model = Pipeline(stages=[prepared, *indexer, assembled(*slots), last]).fit(frame)
    output = {None: (), "two": ("probability", slice(1, None)), "three": ("probability",)}[label]

    result = relevance(model, frame, features=list(x), target=label or "label")

    assert (result.scorer, result.warnings) == (scorer, [])
    assert_same(result, looped(model, spark, x, *output), 1e-8)
    if estimator in (
        regression.GBTRegressor,
        classification.LogisticRegression,
        classification.GBTClassifier,
    ):
        arguments = {"features": list(x), "target": label or "label", "method": ["ghost", "conditional"]}
        arguments.update({"by": "lift", "response": "margin" if label == "two" else "auto"})
        fast, slow = (relevance(model, frame, scorer=s, **arguments) for s in ("auto", "predict"))
        assert (fast.scorer, slow.scorer) == (scorer, "transform")
        assert slow.mspe == pytest.approx(result.mspe)
        assert_same(fast.segments[True], slow.segments[True])
        pd.testing.assert_frame_equal(fast.others["conditional"].table, slow.others["conditional"].table)


@pytest.mark.thorough
def test_a_stage_that_drops_rows_does_not_misalign_the_effects(spark):
    x, y = tables.numeric(200)
    x = x.assign(d=x.d.mask(x.index % 10 == 0))
    frame = to_spark(spark, x.assign(label=y, key=x.index))
    keep = feature.SQLTransformer(statement="SELECT * FROM __THIS__ WHERE a < 1")
    model = Pipeline(stages=[keep, assembled(*x, handleInvalid="skip"), regression.LinearRegression()]).fit(
        frame
    )
    slopes = model.stages[-1].coefficients.toArray()
    a = pd.DataFrame({name: v[:, 0] for name, v in brute.effects(lambda f: f.fillna(0) @ slopes, x).items()})
    # The pipeline drops a row with a gap, so none is put in: d just takes its ghost.
    others = brute.predictors(x.drop(columns="d"), ())
    a["d"] = slopes[3] * (x.d - brute.ghost_of(x[["d"]].to_numpy(), others, x.d.notna(), np.ones(200))[:, 0])
    a = a[x.d.notna() & (x.a < 1) & (x.a - a.a / slopes[0] < 1)]

    result = relevance(model, frame)

    assert result.scorer == "transform"
    assert_same(result, a.T @ a / len(a))
    assert result.counts["rows_dropped"] == 200 - len(a)
    assert any(f"dropped {200 - len(a)} rows" in text for text in result.warnings)
    exported = effects(model, frame, ids="key").toPandas().set_index("key").sort_index()
    np.testing.assert_allclose(exported, a, atol=1e-10)


@pytest.mark.sweep(0)
def test_a_vector_column_by_named_slot_and_a_saved_folder(spark, tmp_path):
    x, y = tables.numeric(150)
    frame = assembled(*x).transform(to_spark(spark, x.assign(label=y))).select("features", "label")
    model = regression.LinearRegression().fit(frame)
    model.save(str(tmp_path / "model"))
    expected = brute.matrix(lambda f: f @ model.coefficients.toArray(), x)
    assert_same(relevance(tmp_path / "model", frame, target="label"), expected)
    assert_same(relevance(model, frame, scorer="predict"), expected)
    unnamed = frame.select(F.col("features").alias("features", metadata={}))
    assert list(relevance(model, unnamed).matrix) == [f"features_{i}" for i in range(4)]


def test_pandas_data_and_a_model_with_no_shortcut(spark):
    x, y = tables.numeric(100)
    expand = feature.PolynomialExpansion(inputCol="features", outputCol="terms")
    stages = [assembled(*x), expand, regression.LinearRegression(featuresCol="terms")]
    model = Pipeline(stages=stages).fit(to_spark(spark, x.assign(label=y)))
    result = relevance(model, x)
    assert (result.scorer, "PolynomialExpansion" in result.scorer_reason) == ("transform", True)
    assert_same(result, looped(model, spark, x))
    with pytest.raises(GhostsparkError, match="is not fitted"):
        relevance(Pipeline(stages=stages), x)


@pytest.mark.thorough
@pytest.mark.sweep(0)
def test_an_imputed_integer_is_cut_as_spark_cuts_it(spark):
    frame = spark.range(60).selectExpr(
        "IF(id % 5 = 0, NULL, id % 4) AS n", "sin(id) AS a", "id % 4 + sin(id) AS label"
    )
    stages = [
        feature.Imputer(inputCol="n", outputCol="m"),
        assembled("m", "a"),
        regression.LinearRegression(),
    ]
    model = Pipeline(stages=stages).fit(frame)
    mspe = model.transform(frame).selectExpr("avg(pow(label - prediction, 2))").first()[0]
    for scorer, name in (("auto", "linear"), ("predict", "transform")):
        result = relevance(model, frame, target="label", scorer=scorer)
        assert (result.scorer, result.mspe) == (name, pytest.approx(mspe))


@pytest.mark.thorough
def test_neither_the_jobs_nor_the_plan_grow_with_p(spark, monkeypatch):
    plans, jobs, fold = [], [], SparkTable.fold
    monkeypatch.setattr(
        SparkTable, "fold", lambda table, scan: plans.append(table.frame) or fold(table, scan)
    )
    sizes = []
    # The sets are left out: they take a small job for each layer of their tree.
    for p in (3, 30):
        frame = spark.range(0, 80, 1, 2).select(
            *(F.randn(j).alias(f"x{j}") for j in range(p)), F.col("id").alias("label")
        )
        model = Pipeline(stages=[assembled(*frame.columns[:-1]), regression.LinearRegression()]).fit(frame)
        jobs.append(
            jobs_run_by(spark, lambda m=model, f=frame: relevance(m, f, scorer="predict", hierarchy=False))
        )
        sizes.append(
            [len(plan._jdf.queryExecution().optimizedPlan().treeString().splitlines()) for plan in plans]
        )
        plans.clear()
    assert (jobs[0], sizes[0]) == (jobs[1], sizes[1])
