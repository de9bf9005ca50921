"""A variable or a set costs the same through `relevance`, `groups`, the hierarchy and `select`."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

from ghostspark import relevance, select
from tests import tables

ROWS = 2400
GHOSTS = {
    **{name: name for name in ("linear", "ridge", "additive", "auto")},
    "regressor": DecisionTreeRegressor(max_depth=3, min_samples_leaf=20, random_state=0),
}
PAIR = ["a", "b"]


def numbers(rng, rows=ROWS):
    """`a` and `b` are alike, and so are `c` and `d`."""
    x = rng.standard_normal((rows, 4))
    x[:, 1], x[:, 3] = 0.9 * x[:, 0] + 0.45 * x[:, 1], 0.5 * x[:, 2] + x[:, 3]
    return pd.DataFrame(x, columns=list("abcd"))


def nested_categories(rng):
    """`b` is a county, and `a` a zip code within it."""
    zip_code = rng.integers(66, size=ROWS)
    x = numbers(rng).assign(a=[f"z{k}" for k in zip_code], b=[f"c{k // 6}" for k in zip_code])
    return x, 2 * rng.standard_normal(11)[zip_code // 6] + rng.standard_normal(66)[zip_code] + x.c + x.d, {}


def clusters(rng):
    x = numbers(rng, ROWS // 6).loc[np.arange(ROWS) // 6].reset_index(drop=True)
    return x, x.sum(axis=1), {"cluster": np.arange(ROWS) // 6}


def typos(rng):
    x = numbers(rng)
    signal, x.loc[7, "c"] = x.sum(axis=1), 60.0
    return x, signal, {}


def weights(rng):
    x = numbers(rng)
    return x, x.sum(axis=1), {"weight": np.exp(0.5 * x.a.to_numpy())}


def rare_values(rng):
    """`a` is a claim, and `b` its amount."""
    claim = 1.0 * (np.arange(ROWS) % 100 == 0)
    x = numbers(rng).assign(a=claim, b=claim * rng.normal(10, 2, ROWS))
    return x, 5 * x.a + x.b + x.c + x.d, {}


@cache
def case(make):
    rng = np.random.default_rng(0)
    x, signal, roles = make(rng)
    encode = (OneHotEncoder(sparse_output=False), [name for name in x if x[name].dtype.kind != "f"])
    model = make_pipeline(make_column_transformer(encode, remainder="passthrough"), Ridge(0.1))
    y = signal + rng.standard_normal(ROWS)
    return model.fit(x, y), x.assign(y=y, **roles), {role: role for role in roles}


def joint_cost(selection):
    assert selection.drop, selection
    return selection.path.loss_increase.iloc[-1] * (selection.performance or {}).get(
        "calibrated", selection.loss
    )


def costs_by_entry_point(model, data, names, options):
    """The relevance and the refit loss of replacing `names` together, each by every way to ask for it."""
    run = relevance(model, data, target="y", **options)
    grouped = relevance(model, data, target="y", groups={"set": names}, hierarchy=False, **options).table
    (in_tree,) = run.hierarchy.relevance[[sorted(own) == names for own in run.hierarchy.variables]]
    kept_out = {"features": names, "tolerance": 1e6, **options}
    by_output = select(model, data, ids="y", **kept_out)
    by_loss = select(model, data, target="y", **kept_out)
    assert sorted(by_output.drop) == sorted(by_loss.drop) == names
    moves = {"groups": grouped.relevance["set"], "hierarchy": in_tree, "select": joint_cost(by_output)}
    losses = {"groups": grouped.refit_loss["set"], "select": joint_cost(by_loss)}
    if len(names) == 1:
        moves["relevance"], losses["relevance"] = run.table.loc[names[0], ["relevance", "refit_loss"]]
    return moves, losses


def agree(costs, ghost):
    # Donors and a regressor's folds are random, and are drawn anew when the columns have other roles.
    within = {"rel": 0.12, "abs": 0.01} if ghost in ("auto", "regressor") else {"rel": 1e-6, "abs": 1e-9}
    return costs == pytest.approx(dict.fromkeys(costs, costs["groups"]), **within)


CASES = [nested_categories, clusters, typos, weights, rare_values]


@pytest.mark.parametrize("ghost", GHOSTS)
@pytest.mark.parametrize("make", CASES)
@pytest.mark.sweep(7)
def test_every_entry_point_gives_the_same_cost(make, ghost):
    model, data, roles = case(make)
    for names in (["b"], PAIR):
        for costs in costs_by_entry_point(model, data, names, {"ghost": GHOSTS[ghost], **roles}):
            assert agree(costs, ghost), (names, costs)


# CI takes each table and each ghost once. `make drill` takes the other pairs.
ONCE_EACH = set(zip(CASES, ["auto", "regressor", "additive", "ridge", "linear"]))


@pytest.mark.parametrize(
    ("make", "ghost"),
    [
        pytest.param(*pair, marks=pytest.mark.thorough if pair in ONCE_EACH else pytest.mark.drill)
        for pair in product(CASES, GHOSTS)
    ],
)
@pytest.mark.sweep(2)
def test_spark_gives_the_costs_of_the_local_engine(spark, make, ghost):
    model, data, roles = case(make)
    options, both = {"ghost": GHOSTS[ghost], "target": "y", **roles}, (tables.to_spark(spark, data), data)
    on_spark, local = (relevance(model, own, **options) for own in both)
    pd.testing.assert_frame_equal(on_spark.table, local.table, rtol=1e-6, atol=1e-9)
    pd.testing.assert_frame_equal(on_spark.hierarchy, local.hierarchy, rtol=1e-6, atol=1e-9)
    on_spark, local = (select(model, own, features=PAIR, tolerance=1e6, **options) for own in both)
    pd.testing.assert_frame_equal(on_spark.path, local.path, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("ghost", ["linear", "auto"])
def test_select_gives_the_warnings_of_relevance(ghost):
    model, data, _ = case(typos)
    data = data.assign(d=1.0)
    warnings = relevance(model, data, target="y", ghost=ghost).warnings
    assert {"'c'" in text for text in warnings} == {True, False}
    assert set(warnings) <= set(select(model, data, target="y", ghost=ghost).warnings)
