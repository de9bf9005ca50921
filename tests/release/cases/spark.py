"""Tables, models and results tables on a real Spark."""

import datetime as dt
import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression

from ghostspark import Result, effects, relevance
from tests import tables
from tests.release.cases.messages import shown
from tests.release.cases.models import FEW, encoded, one_hot
from tests.release.commands import succeed, write_inputs
from tests.release.spark_session import session

RUN = ("run", "--model=model.joblib", "--target=y", "--no-mlflow")


def observe(case):
    return case(session())


def analysed(model, data, scorer_used, with_effects=False, **arguments):
    """Effects take as long again, so only one case of each way to read or score has them."""
    result = relevance(model, data, ids="key", **arguments)
    assert result.scorer == scorer_used, result.scorer_reason
    outcome = {"result": result}
    if with_effects:
        rows = effects(model, data, ids="key", **arguments | {"method": [result.method, *result.others][-1]})
        outcome["schema"] = rows.schema.simpleString()
        outcome["effects"] = rows.toPandas().sort_values("key", ignore_index=True)
    return outcome


def frame(spark, x, **columns):
    return tables.to_spark(spark, x.assign(key=x.index, **columns), 2)


def partitioned_parquet(spark):
    x, y = tables.mixed(240, gaps=True)
    model = encoded(RandomForestRegressor(**FEW), one_hot()).fit(x, y)
    table = x.assign(y=y, key=x.index, w=0.5 + x.index % 3, year=2023 + x.index % 2)
    for year, part in table.groupby("year"):
        Path(f"table/year={year}").mkdir(parents=True)
        part.drop(columns="year").to_parquet(f"table/year={year}/part.parquet", index=False)
    data = spark.read.parquet(os.path.abspath("table"))
    methods = ["ghost", "permutation", "conditional"]
    return analysed(model, data, "trees", True, target="y", by="year", weight="w", method=methods)


def odd_types(rows):
    seen = rows.moment.dt.hour + rows.day.map(lambda day: day.day) + rows.tags.map(len)
    return rows.a * rows.price + np.sin(rows.rooms.fillna(0)) + (rows.city == "Vigo") + rows.a * seen / 10


def through_the_jvm(spark):
    x, y = tables.mixed(120)
    rows = [
        (
            *(i, float(y[i]), row.a, Decimal(f"{row.b:.2f}"), row.rooms if i % 9 else None, row.city),
            *(dt.datetime(2024, 3, 1, i % 24), dt.date(2024, 2, 1 + i % 29), [1.0] * (i % 3)),
        )
        for i, row in enumerate(x.itertuples())
    ]
    schema = "key long, y double, a float, price decimal(6, 2), rooms int, city string, "
    data = spark.createDataFrame(rows, schema + "moment timestamp, day date, tags array<double>")
    return analysed(
        odd_types, data.localCheckpoint(), "predict", True, target="y", method=["conditional", "ghost"]
    )


def omission_and_additive_ghosts(spark):
    x, y = tables.numeric(150)
    label = tables.classes(y, 3)
    data = frame(spark, x, y=label)
    arguments = {"method": ["ghost", "omission"], "ghost": "additive", "train": data, "target": "y"}
    return analysed(LogisticRegression().fit(x, label), data, "linear", **arguments)


def assembler(*columns, **settings):
    from pyspark.ml.feature import VectorAssembler

    return VectorAssembler(inputCols=list(columns), outputCol="features", **settings)


def sparkml_linear(spark):
    from pyspark.ml import Pipeline, feature, regression

    x, y = tables.mixed(150, gaps=True)
    data = frame(spark, x, label=y)
    stages = [
        feature.Imputer(inputCols=["a"], outputCols=["filled"]),
        feature.StringIndexer(inputCol="city", outputCol="code", handleInvalid="keep"),
        feature.OneHotEncoder(inputCols=["code"], outputCols=["flags"]),
        assembler("filled", "b", "rooms", "lift", "flags"),
        feature.StandardScaler(inputCol="features", outputCol="scaled"),
        regression.LinearRegression(featuresCol="scaled", regParam=0.1),
    ]
    return analysed(Pipeline(stages=stages).fit(data), data, "linear", target="label")


def sparkml_trees(spark):
    from pyspark.ml import Pipeline, classification

    x, y = tables.numeric(150)
    data = frame(spark, x, label=1.0 * (y > 0))
    forest = classification.RandomForestClassifier(numTrees=3, maxDepth=2, seed=0)
    model = Pipeline(stages=[assembler(*x), forest]).fit(data)
    return analysed(model, data, "trees", target="label", method=["ghost", "conditional"])


def sparkml_transform(spark):
    from pyspark.ml import Pipeline, feature, regression

    x, y = tables.numeric(100)
    data = frame(spark, x, label=y, side=x.d > 0)
    expand = feature.PolynomialExpansion(inputCol="features", outputCol="terms")
    model = Pipeline(stages=[assembler(*x), expand, regression.LinearRegression(featuresCol="terms")])
    arguments = {"target": "label", "by": "side", "method": ["ghost", "permutation"]}
    return analysed(model.fit(data), data, "transform", **arguments)


def sparkml_dropping_rows(spark):
    from pyspark.ml import Pipeline, feature, regression

    x, y = tables.numeric(120)
    data = frame(spark, x.assign(d=x.d.mask(x.index % 10 == 0)), label=y)
    keep = feature.SQLTransformer(statement="SELECT * FROM __THIS__ WHERE a < 1")
    model = Pipeline(stages=[keep, assembler(*x, handleInvalid="skip"), regression.LinearRegression()])
    return analysed(model.fit(data), data, "transform", True, target="label")


def sparkml_vector_column_and_folder(spark):
    from pyspark.ml import regression

    x, y = tables.numeric(100)
    data = assembler(*x).transform(frame(spark, x, label=y)).select("features", "label", "key")
    regression.LinearRegression().fit(data).save(os.path.abspath("model"))
    return analysed("model", data, "linear", target="label")


def job_on_csv(spark):
    table = write_inputs()
    table.rename(columns={"b": "B "}).to_csv("test.csv", sep=";", decimal=",", encoding="utf-8-sig")
    here = Path.cwd()
    words = [f"--data={here}/test.csv", "--where=id >= 10", "--ids=id", f"--effects={here}/effects"]
    ran = succeed(*RUN, *words)
    result = Result.load("ghostspark-output")
    result.provenance |= {"data_source": "", "run_key": "", "dataset": {}}
    rows = pd.read_parquet("effects").sort_values("id", ignore_index=True)
    return {"printed": shown(ran), "result": result, "effects": rows}


def new_results_table(spark):
    write_inputs()
    succeed(*RUN, f"--data={os.path.abspath('test.parquet')}", "--results-table=fresh")
    columns = spark.catalog.listColumns("fresh")
    return {column.name: [column.dataType, column.isPartition] for column in columns}


CASES = {
    case.__name__: case
    for case in (
        partitioned_parquet,
        through_the_jvm,
        omission_and_additive_ghosts,
        sparkml_linear,
        sparkml_trees,
        sparkml_transform,
        sparkml_dropping_rows,
        sparkml_vector_column_and_folder,
        job_on_csv,
        new_results_table,
    )
}
