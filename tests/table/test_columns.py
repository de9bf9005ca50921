"""Categories, gaps, weights, dtypes and names, on the local engine."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from ghostspark import GhostsparkError, effects, limits, relevance
from tests import brute, tables
from tests.brute import assert_same


def one_hot_pipeline(x, y, column="city", **encoder):
    encoding = make_column_transformer((OneHotEncoder(**encoder), [column]), remainder="passthrough")
    return make_pipeline(encoding, Ridge(1e-3)).fit(x, y)


@pytest.mark.parametrize("dtype", [float, bool])
def test_a_text_column_equals_the_group_of_its_indicators(dtype):
    x, y = tables.mixed()
    pipeline = one_hot_pipeline(x, y, sparse_output=False)
    indicators = pd.get_dummies(x.city, prefix="city", dtype=dtype)
    spread = indicators.join(x.drop(columns="city"))
    model, names = Ridge(1e-3).fit(spread, y), list(indicators)

    grouped = relevance(model, spread, groups={"city": names})
    assert_same(relevance(pipeline, x).matrix.loc[grouped.matrix.index, grouped.matrix.index], grouped)
    assert grouped.warnings == []

    apart = relevance(model, spread)
    assert (apart.table.relevance[names] == 0).all()
    assert any("one-hot" in text and f"groups={ {'city': names}!r}" in text for text in apart.warnings)
    (found,) = apart.redundant
    assert found["variables"] == names
    assert found["joint_relevance"] == pytest.approx(grouped.table.relevance["city"])


def test_a_declared_column_keeps_its_values():
    x, _ = tables.mixed()
    x = x[["a", "b", "rooms"]]

    def model(frame):
        assert frame.rooms.dtype == np.int64
        return frame.a * frame.rooms**2

    assert_same(relevance(model, x, categorical=["rooms"]), brute.matrix(model, x, categorical=["rooms"]))


def test_thousands_of_levels_are_pooled_and_come_out_nearly_right():
    rng = np.random.default_rng(0)
    price = pd.Series(rng.normal(size=3000), [f"shop {i}" for i in range(3000)])
    x = pd.DataFrame({"shop": rng.choice(price.index, 20_000), "a": rng.normal(size=20_000)})
    scored = []

    def model(frame):
        scored.append(len(frame))
        return frame.shop.map(price) + frame.a

    result = relevance(model, x)

    assert result.table.relevance["shop"] == pytest.approx(x.shop.map(price).var(), rel=0.01)
    assert sum(scored) < 70 * len(x)
    pooled = result.pooled["shop"]
    assert (pooled["levels"], pooled["kept"]) == (x.shop.nunique(), 48)
    assert pooled["pooled_share"] == pytest.approx(1 - x.shop.value_counts().iloc[:48].sum() / len(x))
    assert any("pooled" in text for text in result.warnings)
    drawn = relevance(model, x, method="conditional").table.relevance["shop"]
    assert drawn == pytest.approx(2 * x.shop.map(price).var(), rel=0.05)


def ghost_slopes(x):
    """Of the ghost of `a`, as the model is given it."""
    given = []
    effects(lambda frame: given.append(frame.copy()) or frame.a.fillna(0), x)
    given = pd.concat(given).dropna()
    ghosts = given[~given.a.isin(x.a)]
    assert len(ghosts) >= len(x)
    return LinearRegression().fit(ghosts.drop(columns="a"), ghosts.a).coef_


@pytest.mark.parametrize("depends_on_others", [False, True])
def test_gaps_do_not_shrink_a_ghosts_slopes(depends_on_others):
    x, _ = tables.numeric(20_000)
    chance = np.where(x.b > 0, 0.35, 0.05) if depends_on_others else 0.2
    gappy = x.assign(a=x.a.mask(np.random.default_rng(0).random(len(x)) < chance))
    # Four standard errors of the difference; filling with the mean would be off by 0.075.
    np.testing.assert_allclose(ghost_slopes(gappy), ghost_slopes(x), atol=0.014)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("gram_budget", [limits.MAX_GRAM_BYTES, 1])
@pytest.mark.sweep(3)
def test_random_gaps_and_weights_match_the_loop(seed, gram_budget, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BATCH_ROWS", 64)
    monkeypatch.setattr(limits, "MAX_GRAM_BYTES", gram_budget)
    rng = np.random.default_rng(seed)
    x, _ = tables.mixed(300, seed)
    x = x.drop(columns="lift").mask(rng.random((300, 6)) < rng.choice([0, 0.1, 0.4], 6))
    weights = rng.uniform(0.2, 3, 300)

    def model(frame):
        return frame.iloc[:, :5].fillna(1).prod(axis=1) * (1 + (frame.city == "Lugo")) + frame.city.isna()

    result = relevance(model, x.assign(w=weights), weight="w")
    assert_same(result, brute.matrix(model, x, weights=weights), 1e-8)
    assert result.missing == {name: count for name, count in x.isna().sum().items() if count}


def test_a_column_that_is_all_missing_has_relevance_zero():
    x, _ = tables.numeric()
    empty = x.assign(none=np.nan, text=pd.Categorical([None] * len(x), ["u", "v"]))
    for method in ("ghost", "permutation", "conditional"):
        result = relevance(lambda frame: frame.a + frame.none.fillna(0), empty, method=method)
        assert result.table.relevance[["none", "text"]].tolist() == [0, 0]
        assert result.table.relevance["a"] > 0.4


def test_a_model_that_refuses_gaps_is_told_where_they_are():
    x, y = tables.numeric()
    model = LinearRegression().fit(x, y)
    gappy = x.assign(b=x.b.mask(x.index >= 393), d=x.d.mask(x.index == 0))
    with pytest.raises(GhostsparkError, match=r"'b' \(7 rows\), 'd' \(1 row\).*drop_missing"):
        relevance(model, gappy)
    result = relevance(model, gappy, drop_missing=True)
    assert_same(result, relevance(model, gappy.dropna()))
    assert result.counts == {"rows_read": 400, "rows_dropped": 8, "rows_scored": 392}
    assert any("8 of 400 rows" in text for text in result.warnings)


def test_rows_without_a_target_count_for_v_alone():
    x, y = tables.numeric()
    model = LinearRegression().fit(x, y)
    result = relevance(model, x.assign(y=y.mask(x.index < 100)), target="y")
    assert_same(result, relevance(model, x))
    assert result.mspe == pytest.approx(((y - model.predict(x))[100:] ** 2).mean())
    assert (result.n_rows, result.counts["rows_with_target"]) == (400, 300)
    assert relevance(model, x.assign(y=np.nan), target="y").mspe is None


@pytest.mark.parametrize("ghost", ["linear", "ridge", "additive"])
def test_integer_weights_equal_repeated_rows(ghost):
    x, y = tables.mixed()
    model = one_hot_pipeline(x, y)
    data = x.assign(y=y, w=np.random.default_rng(0).integers(0, 4, len(x)))
    weighted = relevance(model, data, target="y", weight="w", ghost=ghost)
    repeated = relevance(model, data.loc[data.index.repeat(data.w)], target="y", ghost=ghost)
    assert_same(weighted, repeated)
    pd.testing.assert_frame_equal(weighted.table, repeated.table, rtol=1e-7)
    assert weighted.mspe == pytest.approx(repeated.mspe)


def test_columns_without_a_ghost_pass_through_unchanged():
    x, _ = tables.numeric(200)
    extras = {
        "note": [f"word{i} again" for i in range(200)],
        "when": pd.date_range("2026-01-01", periods=200, freq="D"),
        "tags": [[i, i + 1] for i in range(200)],
        "serial": 2**60 + np.arange(200),
    }
    data = x.assign(**extras)

    def model(frame):
        day = frame.when.dt.dayofyear - 1
        assert (frame.serial - 2**60 == day).all()
        assert (frame.tags.str[0] == day).all()
        assert (frame.note == "word" + day.astype(str) + " again").all()
        return frame.a * day

    result = relevance(Named(model, list(data)), data, ids="serial")
    assert_same(result, brute.matrix(model, data, features=tables.NUMBERS))
    assert list(result.passed_through) == list(extras)


class Named:
    def __init__(self, predict, names):
        self.predict, self.feature_names_in_ = predict, names


def test_free_text_in_a_pipeline():
    x, y = tables.numeric(200)
    x["note"] = [f"w{i % 7} unique{i}" for i in range(200)]
    text = make_column_transformer((TfidfVectorizer(), "note"), remainder="passthrough")
    model = make_pipeline(text, Ridge()).fit(x, y)
    result = relevance(model, x)
    assert_same(result, brute.matrix(model.predict, x, features=tables.NUMBERS))
    assert "TfidfVectorizer" in result.scorer_reason


def test_a_subset_of_features_keeps_the_other_inputs_as_predictors():
    x, y = tables.numeric()
    model = HistGradientBoostingRegressor(max_iter=9).fit(x, y)
    result = relevance(model, x, features=["c", "a"])
    assert (result.scorer, list(result.passed_through)) == ("trees", ["b", "d"])
    assert_same(result, brute.matrix(model.predict, x).loc[["c", "a"], ["c", "a"]])


def test_decimal_nullable_and_arrow_dtypes():
    x, y = tables.mixed()
    x = x.round(2).assign(b=x.b.round(2).mask(x.index % 9 == 0), rooms=x.rooms.mask(x.index % 7 == 0))
    encoding = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["city"]), remainder="passthrough"
    )
    model = make_pipeline(encoding, HistGradientBoostingRegressor(max_iter=9)).fit(x, y)
    expected = relevance(model, x)
    for other in (
        x.assign(
            a=[Decimal(str(value)) for value in x.a], b=[None if v != v else Decimal(str(v)) for v in x.b]
        ),
        x.convert_dtypes(),
        pa.Table.from_pandas(x).to_pandas(types_mapper=pd.ArrowDtype),
    ):
        assert_same(relevance(model, other), expected)


def test_the_model_sees_the_same_dtypes_in_every_batch(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BATCH_ROWS", 50)
    x, _ = tables.mixed()
    x = x.sort_values("city").astype({"a": "float32", "rooms": "Int64", "city": "category"})
    x["city"] = x.city.cat.add_categories("Teruel")
    x.iloc[-1, x.columns.get_loc("rooms")] = pd.NA
    x["day"] = [datetime.date(2026, 1, 1 + i % 3) for i in range(len(x))]
    seen = set()

    def model(frame):
        seen.add((*map(str, frame.dtypes.iloc[:-1]), *frame.city.cat.categories))
        return frame.a + frame.city.cat.codes + frame.day.map(lambda day: day.day)

    result = relevance(model, x, method=["ghost", "permutation", "conditional"], categorical=["day"])
    # The second is the user's own frame, with which the predictions are compared.
    assert seen == {
        ("float32", *["float64"] * 3, rooms, "category", "bool", *x.city.cat.categories)
        for rooms in ("float64", "Int64")
    }
    assert result.table.relevance["day"] == pytest.approx(2 / 3, rel=0.05)


def test_features_are_matched_by_name_whatever_the_name():
    x, y = tables.numeric()
    expected = relevance(LinearRegression().fit(x, y), x).matrix
    x.columns = expected.index = expected.columns = ["a.b", "two words", "`tick`", "面积 $x$"]
    model = LinearRegression().fit(x, y)
    assert_same(relevance(model, x.iloc[:, ::-1].assign(unused="text")), expected)


def test_a_model_without_names_takes_the_order_of_features():
    x, y = tables.numeric()
    model = LinearRegression().fit(x.to_numpy(), y)
    stated = relevance(model, x.iloc[:, ::-1], features=list(x))
    assert_same(stated, relevance(LinearRegression().fit(x, y), x))
    assert stated.warnings == []
    assert any("table's order" in text for text in relevance(model, x).warnings)


def test_a_function_sees_the_tables_own_labels():
    x = tables.numeric()[0]
    numbered = relevance(lambda f: f[0] * f[2], x.set_axis(range(4), axis=1))
    np.testing.assert_allclose(numbered.matrix, brute.matrix(lambda f: f.a * f.c, x), atol=1e-12)
