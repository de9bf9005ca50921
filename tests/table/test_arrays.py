"""Columns of arrays as variables, and patterns in `groups`."""

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ghostspark import GhostsparkError, Result, effects, relevance, select
from ghostspark.cli import main
from tests import brute, tables

SLOTS = ["emb_0", "emb_1", "emb_2"]
GROUPS = {"emb": SLOTS}


def wide(rows=300, seed=0):
    x, y = tables.numeric(rows, seed)
    x = x.rename(columns=dict(zip("abc", SLOTS)))
    return x.assign(near=x.emb_0 + np.random.default_rng(seed + 1).normal(size=rows) / 2), y


def packed(x, cell=np.array):
    cells = [None if np.isnan(row).all() else cell(row) for row in x[SLOTS].to_numpy()]
    return pd.concat([pd.Series(cells, x.index, object, "emb"), x.drop(columns=SLOTS)], axis=1)


def unpacked(frame):
    cells = [np.full(3, np.nan) if cell is None else cell for cell in frame.emb]
    return pd.concat([pd.DataFrame(np.stack(cells), frame.index, SLOTS), frame.drop(columns="emb")], axis=1)


def on_numbers(frame):
    frame = frame.fillna(0.5)
    return frame.emb_0 * frame.emb_1 + np.sin(frame.emb_2) + frame.d + frame.near


def on_array(frame):
    assert "emb_0" not in frame
    return on_numbers(unpacked(frame))


@pytest.mark.parametrize(
    "form",
    [
        packed,
        lambda x: packed(x, list).set_axis([7] * len(x)),
        lambda x: packed(x, tuple),
        lambda x: packed(x).astype({"emb": pd.ArrowDtype(pa.list_(pa.float64(), 3))}),
    ],
)
def test_an_array_is_its_numbers_as_a_group(form):
    x, _ = wide()
    result = relevance(lambda frame: on_array(frame.reset_index(drop=True)), form(x))
    brute.assert_same(result, brute.matrix(on_numbers, x, groups=GROUPS))
    assert (result.columns["emb"], result.passed_through, result.warnings) == (["emb"], {}, [])
    assert "groups" not in result.settings


@pytest.mark.parametrize("with_missing", [False, True])
@pytest.mark.parametrize("arguments", [{"ghost": "auto"}, {"method": "permutation"}, {"ghost": "linear"}])
def test_so_it_is_by_every_method_and_with_missing_arrays(arguments, with_missing):
    x, y = wide()
    x.loc[x.index[::9] if with_missing else [], SLOTS] = np.nan
    found = relevance(on_array, packed(x).assign(y=y), target="y", **arguments)
    expected = relevance(on_numbers, x.assign(y=y), target="y", groups=GROUPS, **arguments)
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-9)
    assert found.missing == ({"emb": 34} if with_missing else {})


def test_it_predicts_the_ghosts_when_it_is_not_measured_and_can_join_a_group():
    x, _ = wide()
    alone = relevance(on_array, packed(x), features=["near"])
    assert alone.table.relevance["near"] == pytest.approx(brute.matrix(on_numbers, x).near["near"])
    assert list(alone.passed_through) == ["emb", "d"]
    joined = relevance(on_array, packed(x), groups={"both": ["emb", "near"]})
    brute.assert_same(joined, brute.matrix(on_numbers, x, groups={"both": [*SLOTS, "near"]}))
    assert joined.columns["both"] == joined.settings["groups"]["both"] == ["emb", "near"]


def test_the_model_gets_single_precision_if_the_table_has_it():
    def model(frame):
        assert {cell.dtype for cell in frame.emb} == {np.dtype(np.float32)}
        return on_array(frame)

    assert relevance(model, packed(wide()[0], np.float32)).table.relevance["emb"] > 0


@pytest.mark.parametrize("cell", [list, tuple])
def test_the_model_gets_the_kind_of_cell_that_the_table_has(cell):
    x, _ = wide()
    result = relevance(
        lambda frame: [sum(cell([d]) + e) for d, e in zip(frame.d, frame.emb)], packed(x, cell)
    )
    brute.assert_same(result, brute.matrix(lambda frame: frame[["d", *SLOTS]].sum(axis=1), x, groups=GROUPS))


@pytest.mark.parametrize("length", [lambda k: 768, lambda k: 1 + k % 3])
def test_an_array_that_the_model_does_not_read_changes_nothing(length):
    x, y = tables.numeric(200)
    rows = x.assign(spare=[np.ones(length(k)) for k in range(200)])
    fitted = make_pipeline(make_column_transformer(("passthrough", list(x))), LinearRegression()).fit(rows, y)
    for model in (fitted, lambda frame: frame.a + frame.b):
        brute.assert_same(relevance(model, rows), relevance(model, x))


def pipeline():
    x, y = wide(seed=5)
    train = packed(x).assign(y=y + x.near, noise=np.cos(np.arange(len(x))))
    steps = make_pipeline(FunctionTransformer(unpacked), LinearRegression())
    return steps.fit(train.drop(columns="y"), train.y), train


def test_a_pipeline_is_refitted_and_selected_from():
    model, train = pipeline()
    flat = unpacked(train)
    plain = LinearRegression().fit(flat.drop(columns="y"), flat.y)
    found = relevance(model, train, target="y", train=train, method="omission")
    brute.assert_same(found, relevance(plain, flat, target="y", train=flat, method="omission", groups=GROUPS))
    chosen = select(model, train, target="y", train=train)
    assert chosen.drop == ["noise"]
    assert chosen.refit["loss_increase"] < 0.02
    assert list(chosen.transform(train)) == ["emb", "d", "near"]
    with pytest.raises(GhostsparkError, match="arrays of 3 numbers in the training"):
        select(model, train, target="y", train=train.assign(emb=1.0))


@pytest.mark.thorough
def test_spark_agrees(spark):
    x, _ = wide(200)
    x.loc[x.index[::9], SLOTS] = np.nan
    rows = packed(x, np.ndarray.tolist).assign(key=range(len(x)))
    table = spark.createDataFrame(
        rows.to_numpy().tolist(), "emb array<double>, d double, near double, key long"
    )
    table = table.repartition(3).localCheckpoint()
    brute.assert_same(relevance(on_array, table, ids="key"), brute.matrix(on_numbers, x, groups=GROUPS))
    found = effects(on_array, table, ids="key").toPandas().sort_values("key")
    np.testing.assert_allclose(found.emb, brute.effects(on_numbers, x, GROUPS)["emb"][:, 0], atol=1e-9)
    ragged = table.selectExpr("if(key = 100, array(1.0d), emb) AS emb", "d", "near")
    with pytest.raises(GhostsparkError, match="'emb' are ragged: their lengths go from 1 to 3"):
        relevance(on_array, ragged)


@pytest.mark.parametrize("odd", [[], [1.0, 2.0], [1.0] * 4])
def test_ragged_arrays_are_refused_unless_they_are_left_unmeasured(odd):
    rows = packed(wide()[0])
    rows.at[250, "emb"] = odd

    def model(frame):
        return frame.emb.map(sum) + frame.d

    with pytest.raises(GhostsparkError, match=r"'emb' are ragged.*`features` without 'emb'"):
        relevance(model, rows)
    assert "emb" in relevance(model, rows, features=["d"]).passed_through


@pytest.mark.parametrize(
    "cell", [lambda k: [7] * (1 + k % 3), lambda k: [0.5] * (k % 3), lambda k: ["a", "b"]]
)
def test_lists_of_ids_tags_or_words_pass_through(cell):
    rows = wide()[0][["d"]].assign(tags=[cell(k) for k in range(300)])
    result = relevance(lambda frame: frame.tags.map(len) * frame.d, rows)
    assert list(result.passed_through) == ["tags"]
    assert "'tags' cannot be replaced" in result.warnings[0]


def test_patterns_match_the_features():
    x, y = wide()
    expected = brute.matrix(on_numbers, x, groups=GROUPS)
    for pattern in ("emb_*", ["emb_?"], ["emb_0", "*mb*"]):
        result = relevance(on_numbers, x.assign(emb_y=y), target="emb_y", groups={"emb": pattern})
        brute.assert_same(result, expected)
        assert result.settings["groups"] == GROUPS
    named = relevance(lambda frame: frame.sum(axis=1), x.assign(**{"emb_*": y}), groups={"g": ["emb_*", "d"]})
    assert named.columns["g"] == ["emb_*", "d"]
    with pytest.raises(GhostsparkError, match=r"pattern 'emb\.\*' of the group 'g' matches no feature"):
        relevance(on_numbers, x, groups={"g": "emb.*"})
    with pytest.raises(GhostsparkError, match="several hold 'emb_1'"):
        relevance(on_numbers, x, groups={"g": "emb_*", "h": "*_1"})


def test_the_command_takes_arrays_patterns_and_a_time(own_working_folder):
    model, train = pipeline()
    train = train.assign(day=pd.date_range("2026-01-01", periods=len(train)).date)
    train.to_parquet("test.parquet")
    joblib.dump(model, "model.joblib")
    flags = "--data test.parquet --model model.joblib --target y --time day --groups n=n* --output out"
    main(["run", *flags.split(), "--no-mlflow", "--engine=local"])
    expected = relevance(model, train, target="y", time="day", groups={"n": ["near", "noise"]})
    pd.testing.assert_frame_equal(Result.load("out").table, expected.table)
