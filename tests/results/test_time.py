"""Tables in time: blocks, their intervals and folds, and the warning when `time` is not named."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from ghostspark import GhostsparkError, compare, effects, limits, relevance, select
from ghostspark.stats.folds import Folds
from ghostspark.stats.merging import merge_all
from ghostspark.stats.time_blocks import TimeBlocks, sketch_times
from tests import brute, tables

FEATURES = ["season", "holiday", "price"]


def sales(n_days=144, n_stores=32, seed=0):
    """`season` tells the days apart, so other stores' rows give away the day's `holiday`."""
    rng = np.random.default_rng(seed)
    store, day = np.divmod(np.arange(n_stores * n_days), n_days)
    season, holiday = rng.normal(size=n_days)[day], (rng.random(n_days) < 0.3)[day] * 1.0
    price = rng.normal(size=n_stores)[store] + rng.normal(size=len(day))
    rows = pd.DataFrame({"store": store, "day": day, "season": season, "holiday": holiday, "price": price})
    return rows.assign(y=model(rows) + rng.normal(size=len(day)) / 2)


def model(rows):
    return rows.season + 2 * rows.holiday + rows.price


def run(rows, **arguments):
    return relevance(model, rows, features=FEATURES, **arguments)


def dated(rows):
    return rows.assign(day=pd.Timestamp("2026-01-01") + pd.to_timedelta(rows.day, "D"))


def clustered_variance(values, labels):
    sums = (values - values.mean()).groupby(labels).sum()
    return (sums**2).sum() * len(sums) / (len(sums) - 1) / len(values) ** 2


def test_intervals_are_those_of_batch_means_and_of_two_way_clusters(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BATCH_ROWS", 700)
    rows = sales().sample(frac=1, random_state=0)
    squares = effects(model, rows, features=FEATURES, time="day") ** 2
    by_time, by_both = run(rows, time="day").table, run(rows, time="day", cluster="store").table
    for name, values in squares.items():
        blocks = max(
            clustered_variance(values, rows.day // (144 // count)) * stats.t.ppf(0.975, count - 1) ** 2
            for count in (12, 6, 4)
        )
        blocks, stores = blocks / stats.t.ppf(0.975, 11) ** 2, clustered_variance(values, rows.store)
        two_way = max(blocks + stores - values.var() / len(values), blocks, stores)
        for table, variance in ((by_time, blocks), (by_both, two_way)):
            factor = np.exp(stats.t.ppf(0.975, 11) * np.sqrt(variance) / values.mean())
            assert table.ci_high[name] == pytest.approx(values.mean() * factor)


@pytest.mark.parametrize(
    "as_time",
    [
        lambda day: day,
        lambda day: day.dt.date,
        lambda day: day.dt.tz_localize("Asia/Tokyo"),
        lambda day: day.dt.to_period("D"),
        lambda day: day.dt.strftime("%Y-%m-%d"),
        lambda day: day.dt.strftime("%Y-%m-%dT%H:%M:%SZ").astype("category"),
        lambda day: day.dt.strftime("%Y%m%d").astype("Int64"),
        lambda day: day.astype("category"),
        lambda day: day - pd.Timestamp("2026-03-01"),
    ],
)
def test_every_kind_of_time_gives_the_same_blocks(as_time):
    rows = sales(n_stores=3)
    found = run(rows.assign(day=as_time(dated(rows).day)), time="day")
    pd.testing.assert_frame_equal(found.table, run(rows, time="day").table)


@pytest.mark.parametrize("seed", range(8))
def test_blocks_are_consecutive_and_even_and_balance_the_folds(seed):
    rng = np.random.default_rng(seed)
    periods = np.cumsum(rng.exponential(size=int(2 * 4.3**seed) % 40_000))
    times = rng.permutation(np.repeat(periods, rng.integers(1, 4, len(periods))))
    blocks = TimeBlocks.of(merge_all(map(sketch_times, np.array_split(times, 5))))
    np.testing.assert_array_equal(blocks.starts, TimeBlocks.of(sketch_times(times)).starts)
    sizes = np.bincount(blocks(periods).astype(int))
    assert (np.diff(blocks(periods).astype(int)) >= 0).all()
    assert len(sizes) == len(blocks) <= 20
    assert np.ptp(sizes) <= (1 if len(periods) <= 4096 else 0.4 * sizes.mean())
    numbers = np.arange(len(blocks), dtype=np.uint64)
    folds = Folds.plan(numbers, numbers, None, seed, in_time=True)(numbers, numbers)
    assert (folds[::2] != folds[1::2]).all()


@pytest.mark.parametrize("ghost", ["auto", KNeighborsRegressor(100)], ids=["auto", "regressor"])
def test_a_ghost_cannot_learn_the_day_from_other_stores(ghost):
    rows = sales(n_stores=60).assign(price=0.0)
    truth = 4 * rows.holiday.var()
    leaking, blocked = (run(rows, ghost=ghost, time=time).table.loc["holiday"] for time in (None, "day"))
    assert leaking.relevance < 0.8 * truth
    assert blocked.ci_low < 1.25 * truth
    assert blocked.relevance > 0.85 * truth


def test_select_keeps_what_only_the_day_gave_away():
    rows = sales(n_days=40, n_stores=100)
    arguments = {"features": FEATURES, "target": "y", "tolerance": 0.3}
    assert select(model, rows, **arguments).drop == ["holiday"]
    assert select(model, rows, time="day", **arguments).drop == []


@pytest.mark.thorough
def test_spark_agrees_and_makes_no_further_pass(spark, monkeypatch):
    from ghostspark.engines.spark.table import SparkTable

    rows, passes, fold = dated(sales(60, 8)), [], SparkTable.fold
    monkeypatch.setattr(
        SparkTable, "fold", lambda table, scan: passes.append(scan.label) or fold(table, scan)
    )
    table = tables.to_spark(spark, rows)
    table = table.withColumn("day", table.day.cast("date"))
    arguments = {"target": "y", "ghost": "auto", "cluster": "store"}
    on_spark = run(table, time="day", **arguments)
    assert passes == ["Reading the table", "Scoring the replacements"]
    pd.testing.assert_frame_equal(on_spark.table, run(rows, time="day", **arguments).table, rtol=1e-8)
    assert any("time='day'" in text for text in run(table).warnings)


@pytest.mark.thorough
@pytest.mark.sweep(0)
def test_a_spark_pipeline_without_a_shortcut_keeps_both_kinds_of_cluster(spark):
    from pyspark.ml import Pipeline, feature, regression

    table = tables.to_spark(spark, sales(40, 6))
    stages = [
        feature.VectorAssembler(inputCols=FEATURES, outputCol="features"),
        regression.LinearRegression(labelCol="y"),
    ]
    fitted = Pipeline(stages=stages).fit(table)
    fast, slow = (
        relevance(fitted, table, time="day", cluster="store", scorer=s) for s in ("auto", "predict")
    )
    assert slow.scorer == "transform"
    pd.testing.assert_frame_equal(slow.table, fast.table, rtol=1e-7)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda day: day.where(day != 3), "'day' is missing in 3 rows"),
        (lambda day: dated(day.to_frame()).day.where(day != 3), "'day' is missing in 3 rows"),
        (lambda day: day * np.nan, "'day' is missing in 432 rows"),
        (lambda day: day.map("03/{}/2026".format), "holds '03/0/2026', which cannot be put in order"),
        (lambda day: day.map(lambda _: "2026-02-31"), "holds '2026-02-31'"),
        (lambda day: day.astype(object).where(day != 3, dt.date(2026, 1, 1)), "cannot be put in order"),
        (lambda day: day > 5, "cannot be put in order"),
    ],
)
def test_a_bad_time_is_refused(spoil, message):
    rows = sales(n_stores=3)
    with pytest.raises(GhostsparkError, match=message):
        run(rows.assign(day=spoil(rows.day)), time="day")


def test_too_few_periods():
    assert not run(sales(36), time="day").warnings
    few = run(sales(12), time="day")
    assert "too few periods in 'day': 12" in few.warnings[0]
    assert few.doubts["price"] == ["few clusters"]
    assert run(sales(1), time="day", ghost="auto").table.ci_low[["price"]].isna().all()
    assert "too few clusters in 'store'" in run(sales(n_stores=5), time="day", cluster="store").warnings[0]


def test_a_comparison_notes_that_only_one_run_had_a_time():
    rows = sales()
    assert "differ in 'time'" in compare(run(rows), run(rows, time="day")).notes[0]


def time_warnings(rows, **arguments):
    return [text for text in run(rows, **arguments).warnings if "time=" in text]


@pytest.mark.parametrize("order", [["store", "day"], ["day", "store"], ["y"]])
@pytest.mark.parametrize("form", [dated, lambda rows: rows, lambda rows: dated(rows).astype({"day": str})])
def test_a_repeated_date_that_determines_inputs_draws_a_warning(form, order):
    rows = form(sales()).sort_values(order)
    (text,) = time_warnings(rows)
    assert "determines 'season', 'holiday'" in text
    assert "time='day'" in text
    assert time_warnings(rows, cluster="store")
    assert not time_warnings(rows, time="day")


def test_other_dates_draw_none():
    rows = dated(sales())
    rare = rows.assign(season=rows.price**2, holiday=(np.arange(len(rows)) == 7) * 1.0)
    assert not time_warnings(rare)
    assert not time_warnings(pd.concat([dated(sales(n_stores=1))] * 3))
    assert not time_warnings(rows.assign(month=rows.day.dt.month), cluster="month")
    assert not time_warnings(sales().rename(columns={"day": "birthday_card"}))


@pytest.mark.parametrize("role", ["ids", "cluster", "time", "by"])
def test_an_input_that_also_labels_the_rows_is_measured(role):
    rows, columns = sales(40, 5), ["day", *FEATURES]
    fitted = LinearRegression().fit(rows[columns], rows.y + rows.day / 10)
    expected = brute.matrix(fitted.predict, rows[columns])
    brute.assert_same(relevance(fitted, rows, **{role: "day"}), expected)
    by_name = relevance(lambda frame: fitted.predict(frame[columns]), rows[columns], **{role: "day"})
    brute.assert_same(by_name, expected)


def test_the_effects_of_an_id_have_a_column_of_their_own():
    rows = sales(40, 5)
    found = effects(lambda frame: 2 * frame.day + frame.price, rows[["day", "price"]], ids="day")
    assert list(found) == ["day", "day effect", "price"]
    assert (found.day == rows.day).all()
    assert (found["day effect"] ** 2).mean() == pytest.approx(4 * rows.day.var(), rel=0.05)


@pytest.mark.thorough
def test_intervals_cover_on_an_autocorrelated_panel():
    from benchmarks.forecasts import panel_coverage

    found = panel_coverage(40, time="day", cluster="store")
    assert found.drop("alarms").mean() >= 0.9
    assert found["alarms"] <= 0.1
    assert panel_coverage(10).drop("alarms").max() <= 0.5


@pytest.mark.thorough
@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["births", "trains"])
def test_real_forecasts_agree_with_refits(name):
    from benchmarks import forecasts

    found = forecasts.holiday_and_selection(getattr(forecasts, name)(), time="date")
    assert 0.5 <= found["holiday"] / found["holiday, refit"] <= 2
    assert found["selection, refit"] <= 0.06
