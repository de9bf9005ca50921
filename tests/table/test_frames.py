"""Tables of other libraries give what pandas does."""

import catboost as cb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xgboost as xgb
from sklearn.linear_model import Ridge

from ghostspark import effects, relevance
from tests import brute, tables
from tests.brute import assert_same
from tests.table.test_columns import one_hot_pipeline

FORMS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "records": lambda frame: frame.to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_named_columns(form):
    x, y = tables.mixed()
    model, data = one_hot_pipeline(x, y), x.assign(y=y)
    arguments = {"target": "y", "method": ["ghost", "omission"]}
    found, wanted = (relevance(model, d, train=d, **arguments) for d in (FORMS[form](data), data))
    assert_same(found, brute.matrix(model.predict, x))
    assert_same(found.others["omission"], wanted.others["omission"])
    np.testing.assert_allclose(effects(model, FORMS[form](data)), effects(model, data), atol=1e-9)


def test_an_array_takes_the_models_names_or_goes_by_position():
    x, y = tables.numeric()
    named, unnamed = Ridge().fit(x, y), Ridge().fit(x.to_numpy(), y)
    wanted, with_target = brute.matrix(named.predict, x), np.c_[x, y]
    result = relevance(named, with_target, target=4, train=with_target, method=["ghost", "omission"])
    assert_same(result, wanted)
    assert "An array has no names" in result.warnings[0]
    plain = relevance(unnamed, with_target, target=4)
    np.testing.assert_allclose(plain.matrix, wanted, atol=1e-10)
    assert plain.mspe == pytest.approx(result.mspe)


def test_a_function_gets_the_kind_of_table_that_was_passed_or_else_pandas():
    x = tables.numeric()[0]
    wanted = brute.matrix(lambda f: f.a * f.c, x)
    for data, model in (
        (x.to_numpy(), lambda a: a[:, 0] * a[:, 2]),
        (x.to_numpy(), lambda f: f.iloc[:, 0] * f.iloc[:, 2]),
        (pl.from_pandas(x), lambda f: f.select(pl.col("a") * pl.col("c"))),
        (pl.from_pandas(x), lambda f: f.a * f.c),
        (pa.Table.from_pandas(x), lambda t: t.column("a").to_numpy() * t.column("c").to_numpy()),
    ):
        np.testing.assert_allclose(relevance(model, data).matrix, wanted, atol=1e-12)


@pytest.mark.parametrize(
    "estimator",
    [
        Ridge(),
        xgb.XGBRegressor(n_estimators=5),
        cb.CatBoostRegressor(5, verbose=0, allow_writing_files=False),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_columns_with_two_levels_of_names(estimator):
    x, y = tables.numeric(200)
    labels = pd.MultiIndex.from_product([["spend", "visits"], ["mean", "max"]])
    model, table = estimator.fit(x.set_axis(labels, axis=1), y), x.set_axis(labels, axis=1)
    table["y", "sum"] = y

    def predict(rows):
        return model.predict(rows.set_axis(labels, axis=1))

    names = dict(zip(x, map(str, labels)))
    expected = brute.matrix(predict, x, groups={"spend": ["a", "b"]}).rename(index=names, columns=names)
    options = {"target": ("y", "sum"), "groups": {"spend": labels[:2]}, "train": table}
    result = relevance(model, table, method=["ghost", "omission"], **options)
    assert_same(result, expected, 1e-5)
    assert result.mspe == pytest.approx(np.mean((y - predict(x)) ** 2), rel=1e-5)
    table = x.set_axis(labels, axis=1)
    table["y2"] = y
    assert relevance(model, table, target="y2", hierarchy=False).mspe == pytest.approx(result.mspe)
