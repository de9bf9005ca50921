"""The warnings that say when not to trust a result."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest

from benchmarks import real_calibration
from ghostspark import Result, limits, relevance, simulate
from ghostspark.report.page import render_report
from tests import tables


def about(result, name):
    return " ".join(text for text in result.warnings if repr(name) in text)


@pytest.mark.parametrize("rows", [60, 300, 5000])
def test_gaussian_data_gets_no_warning(rows):
    train = simulate.workload(2000, 10, seed=99)
    boosted = lgb.LGBMRegressor(n_estimators=20, verbose=-1).fit(train.drop(columns="y"), train.y)

    def curved(frame):
        return np.abs(frame.x1) + frame.x2**2 + frame.x3 * frame.x5 + np.sin(3 * frame.x7)

    for seed in range(10):
        for model in (boosted, curved):
            result = relevance(
                model, simulate.workload(rows, 10, seed), target="y", method=["ghost", "conditional"]
            )
            assert not result.doubts
            assert not result.others["conditional"].doubts


def test_a_curved_function_of_the_others_is_named():
    x, _ = tables.numeric(4000)
    x = x.assign(square=x.a**2 + x.d / 3, idle=x.b**2).drop(columns="d")
    result = relevance(lambda frame: frame.square + frame.c + frame.idle / 100, x)
    assert result.doubts == {"square": ["poor ghost"]}
    for words in ("too high", "curved function", "ghost='auto'"):
        assert words in about(result, "square")
    assert "poor ghost" in render_report(result)
    assert not relevance(lambda frame: frame.square + frame.c, x, ghost="additive").doubts


def test_a_ghost_that_falls_between_the_values_is_named_with_its_factor():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {"a": rng.normal(size=5000), "amount": (rng.random(5000) < 0.1) * rng.lognormal(6, 1, 5000)}
    )
    # The ghost is never 0, so the effect is 1 in nine rows of ten, where a refit would lose 0.09.
    text = about(relevance(lambda frame: frame.a + (frame.amount > 0), x), "amount")
    assert "few or no values" in text
    assert 8 <= float(text.split("about ")[1].split()[0]) <= 12
    assert "poor ghost" not in relevance(lambda frame: frame.a + frame.amount / 100, x).doubts.get(
        "amount", ()
    )


def test_a_category_that_a_number_determines_is_named():
    rng = np.random.default_rng(0)
    code = rng.integers(90, size=5000)
    x = pd.DataFrame(
        {"place": code.astype(str), "distance": rng.uniform(0, 3000, 90)[code], "a": rng.normal(size=5000)}
    )
    result = relevance(lambda frame: np.sin(frame.place.astype(int) * frame.a), x)
    assert result.doubts["place"] == ["poor ghost"]


@pytest.mark.thorough
def test_null_variables_are_not_named_for_nothing():
    tests = real_calibration.real_null_tests("boosted", "linear", runs=2)
    nulls = tests[tests.is_null]
    assert not nulls.named[~nulls.passes].any()
    assert tests.named[~tests.is_null].mean() <= 0.25


def mistyped():
    x = simulate.example_1(3000).drop(columns="y").assign(order=lambda x: [f"<b>{i}" for i in x.index])
    x.loc[1234, "x2"] = 580.0
    return x


def bounded(frame):
    return frame.clip(-3, 3).sum(axis=1)


@pytest.mark.parametrize("batch", [100, 65_536])
def test_a_typo_that_bends_a_ghost_is_shown(batch, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "MAX_BATCH_ROWS", batch)
    x = mistyped()
    result = relevance(bounded, x, ids="order")
    assert result.odd_rows.index.tolist() == ["x2"]
    assert result.odd_rows.iloc[0].to_dict() == x.loc[1234].to_dict()
    assert "odd rows" in result.doubts["x3"]
    assert "x2 = 580 where about" in about(result, "x3")
    assert "order = '<b>1234'" in about(result, "x3")
    result.save(tmp_path)
    pd.testing.assert_frame_equal(Result.load(tmp_path).odd_rows, result.odd_rows)
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;1234" in page
    assert "<b>" not in page


@pytest.mark.parametrize("arguments", [{}, {"ghost": "auto"}, {"method": "permutation"}], ids=str)
def test_a_row_that_makes_a_relevance_is_shown(arguments):
    result = relevance(lambda frame: frame.sum(axis=1), mistyped().drop(columns="order"), **arguments)
    assert result.odd_rows.x2.tolist() == [580]
    assert "% of the relevance of 'x2'" in about(result, "x2")


def test_a_typo_that_does_no_harm_is_left_alone():
    x = mistyped().drop(columns=["order", "x3"])
    assert not relevance(lambda frame: frame.x1, x).warnings


@pytest.mark.parametrize("kind", [float, str])
def test_a_row_that_lacks_a_near_copy_is_named_for_its_gap(kind):
    x, _ = tables.numeric(6000)
    b = (2 * x.a).round().astype(kind).mask(x.index % 1000 == 0)
    x = x.assign(a=(2 * x.a).round() + x.d / 100, b=b)[["a", "b", "c"]]
    result = relevance(lambda frame: frame.a, x)
    assert set(result.odd_rows.index) == {"b"}
    assert "b is missing" in about(result, "b")


def test_a_typo_is_not_put_down_to_a_gap_that_has_no_bearing_on_it():
    x, _ = tables.numeric(6000)
    row = x.index == x.a.idxmin()
    x = x.assign(b=x.a + x.d / 100, e=np.random.default_rng(1).normal(size=len(x)))
    x = x.assign(b=x.b.mask(row, 2.0), e=x.e.mask(row | (x.index % 100 == 0)))[["a", "b", "e"]]
    assert set(relevance(lambda frame: frame.b, x).odd_rows.index) <= {"a", "b"}


def test_the_diamonds_typo_is_named():
    model, table = real_calibration.diamonds()
    typo = real_calibration.load("ggplot2", "diamonds").query("y > 50")[table.columns]
    result = relevance(model, pd.concat([table[table.y < 50][:5000], typo]))
    assert (result.odd_rows.index[0], result.odd_rows.y.iloc[0]) == ("y", 58.9)
    assert "y = 58.9 where about" in about(result, "y")


@pytest.mark.sweep(0)
def test_on_heavy_tails_an_interval_holds_or_is_doubted():
    truth, held, doubted = np.exp(2) - np.exp(1), [], []
    for seed in range(100):
        x = pd.DataFrame(np.random.default_rng(seed).lognormal(size=(500, 2)), columns=["a", "b"])
        result = relevance(lambda frame: frame.a, x)
        held.append(result.table.ci_low["a"] <= truth <= result.table.ci_high["a"])
        doubted.append("a" in result.doubts)
    assert np.mean(held) < 0.9 < 0.95 <= np.mean(np.logical_or(held, doubted))


def test_rows_that_repeat_do_not_pass_for_a_lookup():
    x, _ = tables.numeric(400)
    x = x.assign(kind=(x.index % 3).astype(str)).reset_index(names="customer").loc[x.index.repeat(8)]
    arguments = {"features": ["a", "b", "kind"], "method": ["ghost", "permutation"]}

    def model(frame):
        return frame.a + (frame.kind == "1")

    assert not relevance(model, x, **arguments).doubts
    panel = x.assign(b=np.random.default_rng(0).normal(size=len(x)))
    assert not relevance(model, panel, cluster="customer", **arguments).doubts


def wages():
    table = real_calibration.load("AER", "CPS1988").sample(4000, random_state=0)
    return table[["education", "experience"]].assign(y=np.log(table.wage)).reset_index(drop=True)


def earnings(frame):
    return 4.6 + 0.09 * frame.education + 0.02 * frame.experience


@pytest.mark.parametrize("ghost", ["linear", "auto"])
@pytest.mark.parametrize(("marker", "every"), [(-999, 100), (99, 20), (-99, 5)])
def test_an_undeclared_marker_is_named(marker, every, ghost):
    x = wages().drop(columns="y")
    x.loc[::every, "education"] = marker
    result = relevance(earnings, x, ghost=ghost)
    assert "far value" in result.doubts["education"]
    assert f"'education' is {marker} in about" in about(result, "education")


def test_a_marker_that_spoils_a_ghost_is_named():
    x = wages().drop(columns="y")
    x.loc[::4, "education"] = -999
    result = relevance(lambda frame: frame.education.clip(8, 18).where(frame.education > -999, 8), x)
    assert result.doubts["education"] == ["poor ghost", "far value"]


def test_a_capped_value_is_no_marker():
    x = wages().drop(columns="y")
    result = relevance(earnings, x.assign(experience=x.experience.clip(upper=40)))
    assert not any("far from all" in text for text in result.warnings)


def test_a_few_odd_targets_are_warned_of():
    table = wages()
    assert not about(relevance(earnings, table, target="y"), "y")
    table.loc[:9, "y"] = -999
    assert "from about 10 rows" in about(relevance(earnings, table, target="y"), "y")


def test_a_row_with_nearly_all_the_weight_is_warned_of():
    table = wages().assign(w=np.random.default_rng(0).lognormal(size=4000))
    assert not about(relevance(earnings, table, target="y", weight="w"), "w")
    table.loc[0, "w"] = 999_999
    assert "worth about 1 of" in about(relevance(earnings, table, target="y", weight="w"), "w")


def test_a_rare_flag_is_not_said_to_be_bent_by_another_columns_odd_rows():
    x = wages().drop(columns="y")
    x = x.assign(rare=(x.index % 333 == 1) * 1, bonus=(x.index % 250 == 0) * (2 + x.index / 2000))
    assert "rare" not in relevance(lambda frame: earnings(frame) + 3 * frame.rare + frame.bonus, x).doubts
