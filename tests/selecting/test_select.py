"""`select` against closed forms and refits."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import mean_squared_error
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from benchmarks import selection as benchmark
from benchmarks.public_tables import TABLES
from ghostspark import GhostsparkError, relevance, select, simulate
from tests import tables


def twins(rows=3000, seed=0):
    """x1 and x2 are near-copies that the model needs, x3 stands alone, and x4 and x5 are of no use."""
    rng = np.random.default_rng(seed)
    x = simulate.correlated_blocks(rows, [(2, 0.999), (3, 0.0)], rng)
    return simulate.labelled(x, x[:, :3].sum(axis=1) + rng.standard_normal(rows))


TRAIN, TEST = twins(seed=0), twins(seed=1)
MODEL = LinearRegression().fit(TRAIN.drop(columns="y"), TRAIN.y)


@pytest.mark.parametrize("ghost", ["auto", "linear", "ridge", "additive", Ridge()], ids=str)
def test_one_of_two_near_copies_stays(ghost):
    found = select(MODEL, TEST, target="y", ghost=ghost, train=TRAIN)
    assert found.keep in (["x1", "x3"], ["x2", "x3"])
    assert sorted(found.keep + found.drop) == list(TEST.columns[:-1])
    assert found.path.variable.tolist() == found.drop
    assert sorted(found.needed.variable) == found.keep
    refit = LinearRegression().fit(TRAIN[found.keep], TRAIN.y)
    lost = mean_squared_error(TEST.y, refit.predict(TEST[found.keep])) / found.loss - 1
    assert found.refit["loss_increase"] == pytest.approx(lost)
    assert lost < 0.01


def test_a_linear_path_is_that_of_runs_with_groups():
    data, options = TEST.assign(w=1 + TEST.index % 3, k=TEST.index // 5), {"target": "y", "weight": "w"}
    found = select(MODEL, data, tolerance=99, ghost="linear", cluster="k", **options)
    assert found.keep == []
    for step, row in found.path.iterrows():
        run = relevance(MODEL, data, groups={"gone": found.drop[:step]}, **options)
        share = run.table.refit_loss.gone / run.performance["calibrated"]
        assert row.loss_increase == pytest.approx(share, rel=1e-6)
        assert row.ci_low <= row.loss_increase < row.ci_high


def test_the_chain_of_donors_gives_the_normal_conditional_mean():
    rng = np.random.default_rng(0)
    x = simulate.correlated_blocks(12_000, [(3, 0.8), (2, 0.5)], rng)
    slopes = np.array([1, 1, -1, 0.5, 1])
    data = simulate.labelled(x, x @ slopes + rng.standard_normal(len(x)))
    found = select(lambda frame: frame.to_numpy() @ slopes, data, target="y", tolerance=99)
    for step, row in found.path.iterrows():
        rest = data.drop(columns=["y", *found.drop[:step]]).assign(one=1.0)
        expected = mean_squared_error(data.y, LinearRegression().fit(rest, x @ slopes).predict(rest))
        assert row.loss_increase == pytest.approx(expected / found.loss - 1, rel=0.08, abs=0.01)


def test_fits_made_side_by_side_give_the_path_of_one_core():
    with threadpool_limits(1):
        alone = select(MODEL, TEST, target="y")
    pd.testing.assert_frame_equal(select(MODEL, TEST, target="y").path, alone.path)
    assert len(alone.path) == 3


def test_a_curved_copy_can_go_only_by_donors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"u": rng.uniform(-2, 2, 6000)}).assign(square=lambda own: own.u**2)
    data["y"] = data.u + data.square + rng.standard_normal(len(data))
    drops = [select(lambda x: x.u + x.square, data, target="y", ghost=own).drop for own in ("auto", "linear")]
    assert drops == [["square"], []]


@pytest.mark.parametrize("ghost", ["auto", "linear"])
def test_categories_missing_values_and_groups(ghost):
    x, y = tables.mixed(4000, gaps=True)
    rng = np.random.default_rng(0)
    x = x.assign(town=x.city.str.upper(), n1=rng.random(len(x)), n2=rng.random(len(x)), y=y)
    x = x.astype({"city": "category", "town": "category"})
    model = LGBMRegressor(n_estimators=60, colsample_bytree=0.5, verbose=-1).fit(x.iloc[:2000, :-1], y[:2000])
    options = {"target": "y", "ghost": ghost, "groups": {"noise": ["n1", "n2"]}, "tolerance": 0.02}
    fast, slow = (select(model, x[2000:], scorer=scorer, **options) for scorer in ("auto", "predict"))
    assert set(fast.drop) in ({"noise", "city"}, {"noise", "town"})
    assert fast.columns["noise"] == ["n1", "n2"]
    pd.testing.assert_frame_equal(fast.path, slow.path)


def test_text_is_tried_by_donors_and_else_stays_with_a_warning():
    words = np.random.default_rng(0).choice([f"w{k}" for k in range(30)], (len(TEST), 4))
    data = TEST.assign(note=pd.Series(map(" ".join, words), dtype=object), y=TEST.y > 0)
    steps = make_column_transformer((CountVectorizer(), "note"), ("passthrough", ["x1", "x3"]))
    model = make_pipeline(steps, LogisticRegression(C=0.1)).fit(data[:1500].drop(columns="y"), data.y[:1500])
    by_donors = select(model, data[1500:], target="y", train=data[:1500])
    assert (by_donors.keep, by_donors.drop) == (["x1", "x3"], ["x2", "x4", "x5", "note"])
    assert by_donors.refit["loss_increase"] < 0.01
    linear = select(model, data[1500:], target="y", ghost="linear")
    assert "note" in linear.keep
    assert any("'note' cannot be replaced" in warning for warning in linear.warnings)


def test_only_features_may_go():
    found = select(MODEL, TEST, target="y", features=["x1", "x3", "x4"])
    assert (sorted(found.drop), sorted(found.keep), found.warnings) == (["x1", "x4"], ["x2", "x3", "x5"], [])


def test_a_model_without_loss_drops_only_what_it_ignores():
    found = select(lambda x: x.x1 + x.x3, TEST.assign(y=TEST.x1 + TEST.x3), target="y", tolerance=0)
    assert (found.keep, found.path.loss_increase.tolist()) == (["x1", "x3"], [0, 0, 0])
    assert found.plot().axes


def test_few_rows_keep_what_they_cannot_judge():
    def model(x):
        return x.x1 + x.x2 + x.x3 + 0.2 * x.x4

    # In the first rows x4 happens to do no harm, but they are too few to show it.
    data = pd.concat([TEST[:20], TEST[:20].assign(x4=-TEST.x4), TEST[40:]])
    data["y"] = data.y + 0.05 * data.x4
    few, many = (select(model, data[:rows], target="y", ghost="linear") for rows in (40, 3000))
    assert ("x4" in few.keep, "x4" in many.drop) == (True, True)
    assert "40 rows with a target are too few to tell whether 'x4'" in few.warnings[0]


def test_one_wild_row_neither_pays_for_a_variable_nor_holds_one_back():
    def model(x):
        return x.x1 + x.x2 + x.x3 + np.where((x.x3 == TEST.x3[0]) & (x.x4 == TEST.x4[0]), 40, 0)

    found = select(model, TEST[:1000], target="y", ghost="linear")
    assert found.keep in (["x1", "x3"], ["x2", "x3"])


def test_a_variable_that_cannot_be_replaced_stays():
    def model(x):
        return x.x3 + np.where(x.x4.abs() > 0.5, 0, np.nan)

    found = select(model, TEST.assign(x4=TEST.x4 + np.sign(TEST.x4)), target="y", ghost="linear")
    assert found.keep == ["x3", "x4"]
    assert "'x4' is kept, since it could not be replaced" in found.warnings[-1]


@pytest.mark.thorough
@pytest.mark.parametrize("scorer", ["auto", "predict"])
def test_a_spark_ml_pipeline(spark, scorer):
    from pyspark.ml import Pipeline, feature, regression

    data = tables.to_spark(spark, TEST[:1000])
    assemble = feature.VectorAssembler(inputCols=list(TEST.columns[:-1]), outputCol="features")
    model = Pipeline(stages=[assemble, regression.LinearRegression(labelCol="y")]).fit(data)
    assert select(model, data, target="y", scorer=scorer, tolerance=0.03).keep in (["x1", "x3"], ["x2", "x3"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": None, "train": TRAIN}, "target"),
        ({"target": "Y"}, "Did you mean 'y'"),
        ({"tolerance": -0.01}, "0 or more"),
        ({"tolerance": np.nan}, "0 or more"),
        ({"tolerance": "1%"}, "0 or more"),
        ({"data": TEST.assign(y=np.nan)}, "rows with a value in 'y'"),
        ({"loss": lambda y, predicted: -np.ones(len(y))}, "0 at best"),
        ({"loss": lambda y, predicted: np.full(len(y), 1e308)}, "sum is finite"),
        ({"model": lambda x: x.x1, "train": TRAIN}, "cannot be refitted"),
        ({"train": TRAIN.drop(columns="x2")}, "training table has no column 'x2'"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(GhostsparkError, match=words):
        select(**{"model": MODEL, "data": TEST, "target": "y", **options})


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "needed"),
    {"ames": "Gr_Liv_Area", "churn": "total_day_minutes", "credit": "Seniority", "storms": "wind"}.items(),
)
def test_public_tables(name, needed):
    def run(table):
        train, test, _ = benchmark.split(table)
        model = benchmark.fit_on(list(table.columns.drop("target")), train)
        found = select(model, test, target="target")
        refit = benchmark.fit_on(found.keep, train)
        return found, benchmark.loss_of(refit, test) / benchmark.loss_of(model, test) - 1

    found, lost = run(table := TABLES[name]())
    assert found.drop
    # On credit's 1,100 test rows, the seed decides whether a fourth variable goes, at about two more points.
    assert lost <= (0.05 if name == "credit" else 0.03)
    noise = 0.05 * table[needed].std() * np.random.default_rng(0).standard_normal(len(table))
    assert {needed, "copy"} & set(run(table.assign(copy=table[needed] + noise))[0].keep)
