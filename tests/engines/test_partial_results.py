"""No row is lost or counted twice on the way from the tasks to the driver."""

import pytest
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression

from ghostspark import GhostsparkError, limits, relevance, select
from ghostspark.engines.spark import summary_rows
from ghostspark.engines.spark.table import SparkTable
from tests import brute, tables
from tests.tables import to_spark

X = tables.numeric()[0]
FAULTS = {
    "a lost summary": lambda pieces: pieces.where("origin != 1"),
    "a lost piece": lambda pieces: pieces.where("origin != 1 OR piece != 0"),
    "doubled pieces": lambda pieces: pieces.union(pieces.where("origin = 1")),
    "a task that counts twice": lambda pieces: pieces.union(
        pieces.where("origin = 1").withColumn("label", pieces.label - 1)
    ),
}


def model(frame):
    return frame.a * frame.b


def strike(monkeypatch, frame, fault):
    """The fault befalls what the reading tasks give, in every pass alike."""
    original = type(frame).mapInArrow

    def faulty(self, function, schema):
        pieces = original(self, function, schema)
        return pieces if function is summary_rows.merge_batches else fault(pieces.localCheckpoint())

    monkeypatch.setattr(type(frame), "mapInArrow", faulty)


def test_partitions_that_all_have_one_number(spark, monkeypatch):
    strike(
        monkeypatch,
        frame := to_spark(spark, X),
        lambda pieces: pieces.withColumn("origin", 0 * pieces.origin),
    )
    result = relevance(model, frame)
    assert result.n_rows == len(X)
    brute.assert_same(result, brute.matrix(model, X))


@pytest.mark.thorough
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_through_the_jvm_is_an_error(spark, monkeypatch, fault):
    strike(monkeypatch, frame := to_spark(spark, X), FAULTS[fault])
    with pytest.raises(GhostsparkError, match="lost or doubled a partial result"):
        relevance(model, frame)


@pytest.mark.thorough
@pytest.mark.parametrize("fault", ["a lost summary", "a task that counts twice"])
def test_a_fault_in_the_direct_read_or_in_numbered_work_is_an_error(spark, monkeypatch, tmp_path, fault):
    for name, part in enumerate((X[:200], X[200:])):
        part.to_parquet(tmp_path / f"{name}.parquet", index=False)
    strike(monkeypatch, frame := spark.read.parquet(str(tmp_path)), FAULTS[fault])
    assert SparkTable(frame).files
    for action in (lambda: relevance(model, frame), lambda: SparkTable(frame).each("", abs, 3)):
        with pytest.raises(GhostsparkError, match="lost or doubled a partial result"):
            action()


@pytest.mark.thorough
@pytest.mark.parametrize("fault", ["a lost summary", "a task that counts twice"])
@pytest.mark.sweep(1)
def test_a_fault_after_a_transform_is_not_taken_for_rows_that_the_model_dropped(spark, monkeypatch, fault):
    frame = to_spark(spark, X)
    stages = [VectorAssembler(inputCols=["a", "b"], outputCol="features"), LinearRegression(labelCol="c")]
    fitted = Pipeline(stages=stages).fit(frame)
    original = SparkTable._collect

    def faulty_in_scoring(table, *arguments):
        with monkeypatch.context() as patch:
            if "ghostspark_effect" in table.fields:
                strike(patch, frame, FAULTS[fault])
            return original(table, *arguments)

    monkeypatch.setattr(SparkTable, "_collect", faulty_in_scoring)
    with pytest.raises(GhostsparkError, match="lost or doubled a partial result"):
        relevance(fitted, frame, scorer="predict")


def test_a_small_limit_on_results_is_explained(spark):
    settings = spark.sparkContext._jsc.sc().conf()
    frame = spark.range(0, 60_000, 1, 2).selectExpr("randn(1) AS a", "randn(2) AS b")
    settings.set("spark.driver.maxResultSize", "500k")
    try:
        with pytest.raises(GhostsparkError, match=r"^A pass brings.*spark.driver.maxResultSize=1g"):
            relevance(model, frame, method="permutation")
    finally:
        settings.remove("spark.driver.maxResultSize")


@pytest.mark.thorough
@pytest.mark.sweep(0)
def test_a_retried_task_writes_the_same_bytes(spark, monkeypatch):
    """Spark aborts a job in which it does not."""
    attempts = []

    def twice(pieces):
        attempts.append([sorted(pieces.collect()) for _ in range(2)])
        return pieces

    original = type(frame := to_spark(spark, tables.mixed()[0])).mapInArrow
    monkeypatch.setattr(type(frame), "mapInArrow", lambda *arguments: twice(original(*arguments)))
    relevance(model, frame, method=["ghost", "permutation"], hierarchy=False)
    # So small a sample that the donors, the sets and the check of select each take a pass.
    monkeypatch.setattr(limits, "MAX_SAMPLE_ROWS", 100)
    relevance(model, frame, ghost="auto")
    select(model, frame, tolerance=0.5)
    assert len(attempts) >= 7
    assert all(first == second for first, second in attempts)
