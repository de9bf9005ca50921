"""Whole jobs and pass 1 on a warm local Spark, against what one would write without ghostspark."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import GBTRegressor
from pyspark.ml.stat import Correlation
from pyspark.sql import functions as F

from benchmarks import harness
from benchmarks.harness import (
    BOOSTING,
    check_same,
    fitted,
    in_turn,
    residual_map,
    row,
    timed,
    verdict,
    write_table,
)
from ghostspark import Result, analysis, relevance, simulate
from ghostspark.engines.opening import is_spark_frame
from ghostspark.options import check_options

ROWS, GBT_ROWS = 2_000_000, 500_000
FEATURES = [f"x{j + 1}" for j in range(50)]


def ghost_regressions(folder: str) -> tuple[np.ndarray, np.ndarray]:
    """The other side is handed its ghosts' regressions for nothing."""
    x = pd.read_parquet(folder, columns=FEATURES).to_numpy()
    return x.mean(axis=0), residual_map(np.cov(x.T))


def report(label: str, rows: int, theirs: float, ours: float, target: float | None = None) -> None:
    row(label, f"{rows:,}", theirs, ours, ours / theirs, verdict(ours / theirs, target))


def against_one_scoring(spark: Any, folder: str) -> None:
    model, table = fitted(BOOSTING), spark.read.parquet(folder).select(FEATURES)
    shipped = spark.sparkContext.broadcast(model)

    def predict(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        return (pd.DataFrame({"prediction": shipped.value.predict(batch)}) for batch in batches)

    def score(frame: Any = table) -> None:
        frame.mapInPandas(predict, "prediction double").agg(F.avg("prediction")).collect()

    # A filter that keeps every row sends them through the JVM, as for a catalog or Delta table.
    filtered = table.where("x1 < 100")
    few = table.sample(0.02, seed=0)
    score(few)
    relevance(model, few)
    relevance(model, few, ghost="auto")
    results: list[Result] = []
    plain, direct, ordinary, with_donors = in_turn(
        score,
        *(lambda own=own: results.append(relevance(model, own)) for own in (table, filtered)),
        lambda: relevance(model, spark.read.parquet(folder).where("x1 < 100"), target="y", ghost="auto"),
    )
    check_same(results[1].matrix, results[0].matrix.to_numpy())
    report("Job, against one pandas-UDF scoring", ROWS, plain, direct, 0.4)
    report("The same, with rows through the JVM", ROWS, plain, ordinary, 0.9)
    report('The same, with `ghost="auto"` and a target', ROWS, plain, with_donors, 2.5)


def against_mllib(spark: Any, folder: str) -> None:
    table = spark.read.parquet(folder).select(FEATURES)
    vectors = VectorAssembler(inputCols=FEATURES, outputCol="features").transform(table)
    model = fitted(BOOSTING)
    actions = (
        lambda: Correlation.corr(vectors, "features").collect(),
        lambda: analysis.prepare(model, table, check_options()),
    )
    in_turn(*actions, rounds=1)
    theirs, ours = in_turn(*actions)
    report("Pass 1 and the ghosts, against `Correlation.corr`", ROWS, theirs, ours)


def against_transform(spark: Any, folder: str) -> None:
    small = write_table(Path(folder).with_name("small"), GBT_ROWS)
    train = spark.createDataFrame(simulate.workload(5_000, seed=1000)).repartition(2).localCheckpoint()
    stages: list[Any] = [
        VectorAssembler(inputCols=FEATURES, outputCol="features"),
        GBTRegressor(labelCol="y", maxIter=100),
    ]
    model, table = Pipeline(stages=stages).fit(train), spark.read.parquet(small)
    mean, to_residuals = ghost_regressions(small)

    def job(j: int | None) -> float:
        """The cheapest job that predicts: it takes a mean, where a real one would join the predictions."""
        frame = table
        if j is not None:
            residual = " + ".join(
                f"({x} - {m:.17e}) * {c:.17e}" for x, m, c in zip(FEATURES, mean, to_residuals[:, j])
            )
            frame = table.withColumn(FEATURES[j], F.expr(f"{FEATURES[j]} - ({residual})"))
        return model.transform(frame).agg(F.avg("prediction")).collect()[0][0]

    job(None), job(0), relevance(model, table)
    theirs, means = timed(lambda: [job(j) for j in (None, *range(50))])
    (ours,) = in_turn(lambda: relevance(model, table))
    effects = analysis.effects(analysis.prepare(model, table, check_options()))
    assert is_spark_frame(effects)
    check_same(effects.agg(*map(F.avg, FEATURES)).first(), means[0] - np.array(means[1:]), 1e-6)
    report("Spark ML GBT, against p + 1 `transform` jobs", GBT_ROWS, theirs, ours)


def main(only: list[str] | None = None) -> None:
    spark = harness.start_spark()
    harness.heading("On Spark", "Comparison", "Rows", "Theirs, s", "Ours, s", "Share of their time", "Target")
    with tempfile.TemporaryDirectory() as scratch:
        folder = write_table(Path(scratch, "table"), ROWS)
        for compare in (against_one_scoring, against_mllib, against_transform):
            if not only or compare.__name__ in only:
                compare(spark, folder)
    spark.stop()


if __name__ == "__main__":
    main(sys.argv[1:])
