"""Flags, gaps, pooled levels, typos, donors and clusters are the same on Spark."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, classification, feature, regression

from ghostspark import effects, limits, relevance
from tests import tables
from tests.brute import assert_same
from tests.tables import to_spark

pytestmark = pytest.mark.thorough


def table():
    x, y = tables.mixed(1500, gaps=True)
    code = np.random.default_rng(1).integers(90, size=len(x))
    x = x.assign(
        zip=code.astype(str),
        county=np.where(x.index % 100, code % 70, 0).astype(str),
        income=np.sin(code),
        flag=(x.d > 1) * 1,
        square=x.c**2 + x.d / 9,
        twin=x.b + x.d / 9,
    )
    x.loc[700, "twin"] = 999.0
    y = y + x.flag + x.income + 2 * x.square
    return x, x.assign(y=y, customer=x.index // 5, w=0.3 + x.index % 3)


def assert_all_same(result, expected):
    for found, wanted in zip(
        *((each, *each.others.values(), *each.segments.values()) for each in (result, expected))
    ):
        assert_same(found, wanted)
        pd.testing.assert_frame_equal(
            found.table.sort_index(), wanted.table.sort_index(), rtol=1e-7, atol=1e-12
        )
        assert (found.warnings, found.doubts, found.treatment) == (
            wanted.warnings,
            wanted.doubts,
            wanted.treatment,
        )


@pytest.mark.parametrize("ghost", ["linear", "auto"])
def test_both_engines_agree(spark, ghost, monkeypatch):
    x, data = table()
    model = lgb.LGBMRegressor(n_estimators=8, verbose=-1).fit(
        x.astype({"city": "category", "zip": "category", "county": "category"}), data.y
    )
    if ghost == "auto":
        # Equal rows in different partitions, and more rows than donors.
        data = pd.concat([data, data[:50]])
        monkeypatch.setattr(limits, "MAX_DONOR_ROWS", 900)
        monkeypatch.setattr(limits, "MAX_SAMPLE_ROWS", 1400)
    arguments = {
        "target": "y",
        "weight": "w",
        "cluster": "customer",
        "by": "lift",
        "method": ["ghost", "conditional"],
    }
    expected = relevance(model, data, ghost=ghost, **arguments)
    assert_all_same(relevance(model, to_spark(spark, data), ghost=ghost, **arguments), expected)
    assert ghost == "auto" or {"odd rows", "poor ghost"} <= {
        doubt for own in expected.doubts.values() for doubt in own
    }


@pytest.mark.parametrize("ghost", ["linear", "auto"])
@pytest.mark.sweep(1)
def test_transform_agrees_with_the_shortcut(spark, ghost):
    _, data = table()
    data = data[:300].assign(a=lambda x: x.a.fillna(-999), label=lambda x: (x.y > x.y.median()) * 1.0)
    frame = to_spark(spark, data[["a", "b", "rooms", "flag", "label", "customer"]], 2)
    stages = [
        feature.Imputer(inputCols=["a"], outputCols=["filled"], missingValue=-999),
        feature.VectorAssembler(inputCols=["filled", "b", "rooms", "flag"], outputCol="features"),
        classification.DecisionTreeClassifier(maxDepth=5),
    ]
    model, arguments = (
        Pipeline(stages=stages).fit(frame),
        {"target": "label", "cluster": "customer", "ghost": ghost},
    )
    fast, slow = (relevance(model, frame, scorer=scorer, **arguments) for scorer in ("auto", "predict"))
    assert (fast.scorer, slow.scorer, set(fast.missing)) == ("trees", "transform", {"a"})
    assert_all_same(slow, fast)


def test_a_pipeline_that_drops_gaps_is_not_given_new_ones(spark):
    x, y = tables.numeric(200)
    x = x.assign(a=x.a.mask(x.index % 5 == 0))
    frame = to_spark(spark, x.assign(label=y), 2)
    assembler = feature.VectorAssembler(inputCols=list(x), outputCol="features", handleInvalid="skip")
    model = Pipeline(stages=[assembler, regression.LinearRegression()]).fit(frame)
    assert effects(model, frame, ghost="auto").count() == 160
