"""The Spark engine gives what the local one gives."""

import datetime
import os
from decimal import Decimal

import lightgbm as lgb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark import TaskContext
from pyspark.sql import functions as F
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from threadpoolctl import threadpool_info

from ghostspark import GhostsparkError, analysis, effects, relevance, simulate
from ghostspark.engines.base import Scan
from ghostspark.engines.spark import summary_rows
from ghostspark.engines.spark.table import SparkTable
from ghostspark.options import check_options
from ghostspark.stats.merging import Collected
from tests import brute, tables
from tests.brute import assert_same
from tests.tables import to_spark


def jobs_run_by(spark, action):
    group = os.urandom(8).hex()
    spark.sparkContext.setJobGroup(group, "")
    action()
    return len(spark.sparkContext.statusTracker().getJobIdsForGroup(group))


@pytest.mark.parametrize("partitions", [1, 7, pytest.param(200, marks=pytest.mark.thorough)])
def test_v_does_not_depend_on_the_partitions(spark, partitions, monkeypatch):
    x, y = tables.numeric(150)
    x.columns = ["a.b", "two words", "`tick`", "面积"]
    model, data = HistGradientBoostingRegressor(max_iter=9, min_samples_leaf=5).fit(x, y), x.assign(y=y)
    received = []
    decode = summary_rows.decode
    monkeypatch.setattr(
        summary_rows, "decode", lambda rows: received.append(list(decode(rows))) or received[-1]
    )

    result, expected = (
        relevance(model, to_spark(spark, data, partitions), target="y"),
        relevance(model, data, target="y"),
    )

    assert_same(result, expected)
    pd.testing.assert_frame_equal(result.table, expected.table, rtol=1e-8)
    assert result.provenance["engine"] == "spark"
    assert max(map(len, received)) <= 4


def test_every_method_on_a_real_table_matches_the_local_engine(spark):
    x, y = tables.mixed(gaps=True)
    model = lgb.LGBMClassifier(n_estimators=8, verbose=-1).fit(
        x.astype({"city": "category"}), tables.classes(y, 3)
    )
    data = x.assign(y=tables.classes(y, 3), w=1 + x.index % 3, key=x.index + 2**60)
    arguments = {
        "method": ["ghost", "permutation", "conditional", "omission"],
        "ghost": "additive",
        "target": "y",
        "weight": "w",
        "by": "city",
        "ids": "key",
        "groups": {"home": ["rooms", "lift"]},
        "repeats": 2,
    }
    result = relevance(
        model, to_spark(spark, data), train=to_spark(spark, data, 1).orderBy("key"), **arguments
    )
    expected = relevance(model, data, train=data, **arguments)
    for found, wanted in zip((result, *result.others.values()), (expected, *expected.others.values())):
        assert_same(found, wanted)
        assert_same(found.segments[None], wanted.segments[None])
        pd.testing.assert_frame_equal(found.table, wanted.table, rtol=1e-6)
        pd.testing.assert_frame_equal(found.top_rows.loc["b"], wanted.top_rows.loc["b"])


@pytest.mark.thorough
def test_learned_ghosts_ridge_and_least_squares_omission_match_the_local_engine(spark):
    x, y = tables.numeric()
    model, data = LinearRegression().fit(x, y), x.assign(y=y)
    frame = to_spark(spark, data)
    for arguments in ({"ghost": RandomForestRegressor(3)}, {"ghost": "ridge"}, {"method": "omission"}):
        found, wanted = (relevance(model, d, target="y", train=d, **arguments) for d in (frame, data))
        assert_same(found, wanted)


@pytest.mark.long
def test_permutation_on_a_table_sorted_and_partitioned_by_the_column(spark):
    frame = spark.range(150_000).select(F.randn(1).alias("a"), F.randn(2).alias("b"))
    frame = frame.repartitionByRange(12, "a").sortWithinPartitions("a").localCheckpoint()
    result = relevance(lambda f: 3 * f.a + f.b, frame, method="permutation")
    assert result.table.relevance["a"] == pytest.approx(
        2 * 9 * frame.agg(F.var_pop("a")).first()[0], rel=0.03
    )
    sampled = relevance(lambda f: 3 * f.a + f.b, frame, precision=0.03)
    assert sampled.n_rows < 50_000
    assert sampled.table.relevance["a"] == pytest.approx(9, rel=0.03)


@pytest.mark.long
def test_twins_in_different_partitions_draw_apart(spark):
    frame = spark.range(0, 4000, 1, 20).select((F.col("id") % 200).alias("a"))
    a = effects(lambda f: f.a, frame, method="permutation").toPandas()
    assert a.a.nunique() > 300


@pytest.mark.long
def test_the_number_of_jobs_does_not_grow_with_p(spark):
    counts = []
    for p in (5, 40):
        frame = to_spark(spark, simulate.workload(100, p))
        counts.append(jobs_run_by(spark, lambda frame=frame: relevance(lambda f: f.sum(axis=1), frame)))
    assert counts[0] == counts[1] > 0


class Witness:
    """Writes a line for each time it is unpickled, and checks its worker's threads."""

    def __init__(self, log):
        self.log, self.driver, self.ballast = log, os.getpid(), np.arange(200_000)

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)

    def __call__(self, frame):
        assert os.getpid() == self.driver or {pool["num_threads"] for pool in threadpool_info()} == {1}
        return frame.a


def test_the_model_is_loaded_once_in_each_worker(spark, tmp_path):
    relevance(Witness(tmp_path / "log"), to_spark(spark, tables.numeric()[0], 16))
    loads = (tmp_path / "log").read_text().split()
    assert len(loads) == len(set(loads)) < 16


def test_effects_are_lazy_and_give_v(spark):
    x, y = tables.numeric()
    x.columns = ["a.b", "A.b", "c", "d"]
    model = Ridge().fit(x, y)
    frame = to_spark(spark, x.assign(key=x.index.astype(str)))
    prepared = analysis.prepare(model, frame, check_options(ids="key", method="conditional"))
    assert jobs_run_by(spark, lambda: analysis.effects(prepared)) == 0
    a = pd.DataFrame(analysis.effects(prepared).collect(), columns=["key", *x]).set_index("key")
    assert_same(a.T @ a / len(x), analysis.measure(prepared))
    np.testing.assert_allclose(
        a.loc[x.index.astype(str)], effects(model, x, method="conditional"), atol=1e-12
    )


def test_sparks_types_reach_the_model_alike_in_every_batch(spark):
    rng = np.random.default_rng(0)
    noon = datetime.datetime(2026, 3, 1, 12, tzinfo=datetime.timezone.utc)
    rows = [
        (
            Decimal(f"{rng.normal():.3f}"),
            float(np.float32(rng.normal())),
            i % 3 if i else None,
            i % 2 == 0 if i else None,
            noon,
            [1.0, float(i)],
        )
        for i in range(90)
    ]
    schema = "money decimal(9,3), single float, code int, flag boolean, at timestamp, tags array<double>"

    def model(frame):
        # The driver's first trial comes before pass 1 has found the nulls.
        assert not TaskContext.get() or [dtype.kind for dtype in frame.dtypes] == list("fffOMO")
        assert (frame.single.dtype, set(frame["at"].dt.hour)) == (np.float32, {12})
        return (
            frame.money * frame.code.fillna(5)
            + frame.single.astype(float)
            + (frame.flag == 1) * frame.tags.str[1]
        )

    table = spark.createDataFrame(rows, schema).repartition(4)
    result = relevance(model, table, categorical=["code"])
    exported = effects(lambda f: f.money, table, features=["money", "single"], ids="at")
    assert exported.selectExpr("unix_timestamp(at)").distinct().collect() == [(noon.timestamp(),)]

    local = pd.DataFrame(rows, columns=["money", "single", "code", "flag", "at", "tags"])
    assert_same(result, relevance(model, local.astype({"single": "float32"}), categorical=["code"]))
    assert (list(result.passed_through), result.columns["tags"]) == (["at"], ["tags"])


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
def test_the_first_rows_are_those_that_a_task_would_see(spark, zone):
    values = [
        *("id", "CAST(id AS FLOAT) / 3", "CAST(id / 7 AS DECIMAL(9, 3))", "CAST(id AS DECIMAL(20, 0))"),
        *("id % 2 = 0", "concat('é', id)", "binary(string(id))", "date_add(DATE '2026-03-01', int(id))"),
        *("timestamp_seconds(id * 10000000)", "to_timestamp_ntz('2026-03-01 12:00')", "make_dt_interval(id)"),
        *(
            "array(id, 1)",
            "map('k', id)",
            "array(timestamp_seconds(id))",
            "named_struct('n', id, 'day', DATE '2026-03-01')",
        ),
    ]
    # The usual marks for "always" and "never". pandas 1 has no such years.
    if zone == "UTC" and int(pd.__version__.partition(".")[0]) >= 2:
        first, last = "timestamp_seconds(-62135596800)", "timestamp_seconds(253402300799)"
        values += [f"array({first})", f"map({first}, {last})", f"named_struct('valid.to', {last}, 'n', id)"]
        values += [first, last]
    frame = spark.range(0, 9, 1, 3).selectExpr(
        *(f"if(id = 1, NULL, {v}) AS c{j}" for j, v in enumerate(values))
    )
    spark.conf.set("spark.sql.session.timeZone", zone)
    try:
        table = SparkTable(frame)
        head, nothing = table.head(frame.columns, 3), SparkTable(frame.where("c0 < 0")).head(frame.columns, 3)
        in_tasks = table.fold(Scan("", frame.columns, 3, lambda frames, _: Collected(list(frames))))
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")
    pd.testing.assert_frame_equal(head, in_tasks.items[0])
    assert (nothing.empty, list(nothing)) == (True, frame.columns)


def test_bad_input_has_no_java_stack_trace(spark):
    x, y = tables.numeric(100)
    model, frame = Ridge().fit(x, y), to_spark(spark, x)
    known = set(x.a)
    for message, arguments in {
        "has no rows": (model, frame.where("a > 99")),
        r"'b' \(100 rows\).*drop_missing": (model, frame.withColumn("b", F.lit(None).cast("double"))),
        "NaN or infinity": (lambda f: f.a.where(f.a.isin(known)), frame),
        "cannot be pickled": (lambda f: spark and f.a, frame),
    }.items():
        with pytest.raises(GhostsparkError, match=message) as caught:
            relevance(*arguments)
        assert "\n" not in str(caught.value)


def test_rows_that_differ_between_the_passes_are_noticed(spark, tmp_path):
    x, y = tables.numeric()
    model = Ridge().fit(x, y)
    with pytest.raises(GhostsparkError, match=r"changed between the passes.*write the DataFrame out"):
        relevance(
            model,
            to_spark(spark, x).withColumn(
                "a", F.expr("java_method('java.lang.Math', 'random')").cast("double")
            ),
        )

    x.to_parquet(tmp_path / "t.parquet")
    prepared = analysis.prepare(model, spark.read.parquet(str(tmp_path / "t.parquet")), check_options())
    x.assign(d=x.d.where(x.index != 7, x.d[7] + 1e-12)).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(GhostsparkError, match="400 rows, with other values"):
        analysis.measure(prepared)
    (tmp_path / "t.parquet").unlink()
    with pytest.raises(GhostsparkError, match="file of the table is gone"):
        analysis.measure(prepared)


@pytest.mark.parametrize("role", ["cluster", "by"])
def test_rows_that_change_cluster_or_segment_between_the_passes_are_noticed(spark, tmp_path, role):
    x, y = tables.numeric()
    x.assign(shop=x.index % 40).to_parquet(tmp_path / "t.parquet")
    table = spark.read.parquet(str(tmp_path / "t.parquet"))
    prepared = analysis.prepare(Ridge().fit(x, y), table, check_options(**{role: "shop"}))
    x.assign(shop=x.index // 10).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(GhostsparkError, match="400 rows, with other values"):
        analysis.measure(prepared)


def pricing(frame):
    return frame.a * (1 + (frame.city == "a/b=c %") + frame.city.isna()) + frame.b * frame.year + frame.lift


def test_parquet_files_read_directly_give_the_same_result(spark, tmp_path):
    x, _ = tables.mixed(gaps=True)
    x = x.assign(a=x.a.fillna(0), city=x.city.replace("Vigo", "a/b=c %"), year=2020 + x.index % 2)
    x = x[["a", "b", "lift", "city", "year"]]
    folder = str(tmp_path / "with space")
    to_spark(spark, x).withColumn("day", F.to_date(F.lit("2026-01-02"))).write.partitionBy(
        "city", "year", "day"
    ).parquet(folder)
    frame = spark.read.parquet(folder)
    assert SparkTable(frame).files.reads(frame.columns)
    arguments = {"features": list(x), "method": ["ghost", "permutation"], "by": "day"}

    direct, ordinary = (relevance(pricing, f, **arguments) for f in (frame, frame.where("a < 99")))

    assert_same(direct, brute.matrix(pricing, x))
    assert_same(direct.others["permutation"], ordinary.others["permutation"])
    assert list(direct.segments) == list(ordinary.segments) == [datetime.date(2026, 1, 2)]


@pytest.mark.long
def test_every_row_group_is_read_once(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("ghostspark.engines.spark.parquet._MAX_SHARE_BYTES", 5000)
    monkeypatch.setattr("ghostspark.engines.spark.parquet._OPEN_COST_BYTES", 100)
    x, _ = tables.numeric(1000)
    for name, part, size in [("1", x[:700], 90), ("2", x[700:], 1000), ("3", x[:0], 1)]:
        pq.write_table(
            pa.Table.from_pandas(part, preserve_index=False),
            tmp_path / f"{name}.parquet",
            row_group_size=size,
        )
    frame = spark.read.parquet(str(tmp_path))
    assert len(SparkTable(frame).files.tasks) > 4
    result = relevance(lambda f: f.a * f.b, frame)
    assert result.n_rows == 1000
    assert_same(result, brute.matrix(lambda f: f.a * f.b, x))


def test_only_a_bare_read_of_parquet_is_direct(spark, tmp_path):
    x, _ = tables.numeric()
    x[:200].to_parquet(tmp_path / "1.parquet", index=False)
    x[200:].rename(columns={"a": "A"}).drop(columns="d").to_parquet(tmp_path / "2.parquet", index=False)
    frame = spark.read.schema("a double, b double, c double, d double").parquet(str(tmp_path))
    frame.write.mode("overwrite").saveAsTable("direct_or_not")
    assert SparkTable(frame.select("b", "a")).files
    for other in (
        frame.where("a > 0"),
        frame.limit(9),
        frame.toDF("b", "a", "c", "d"),
        frame.withColumn("a", F.col("a") * 2),
        spark.table("direct_or_not"),
        spark.read.option("ignoreCorruptFiles", "true").parquet(str(tmp_path)),
    ):
        assert SparkTable(other).files is None

    # The second file differs from the schema, which only Spark knows how to reconcile.
    def model(f):
        return f.a * f.b + f.d.fillna(0)

    assert_same(relevance(model, frame), brute.matrix(model, x.assign(d=x.d.where(x.index < 200))))


def test_pandas_on_spark(spark):
    # It does not import with every pandas, but does in the run on the oldest versions.
    pytest.importorskip("pyspark.pandas", exc_type=ImportError)
    x, ansi = tables.numeric()[0], spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", "false")  # In Spark 4.0 it refuses that mode.
    try:
        result = relevance(lambda f: f.a * f.b, to_spark(spark, x).pandas_api())
    finally:
        spark.conf.set("spark.sql.ansi.enabled", ansi)
    assert result.provenance["engine"] == "spark"
    assert_same(result, relevance(lambda f: f.a * f.b, x))
