"""The tree of sets, and each set's relevance against a run that has it as a group."""

import json
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from benchmarks import public_tables
from ghostspark import GhostsparkError, Result, limits, relevance, simulate
from ghostspark.report import render_report, summary
from ghostspark.stats.association import linear_association
from tests import tables
from tests.report.cases import AWKWARD_NAMES

NUMBERS = ["relevance", "ci_low", "ci_high"]


def sets_of(result):
    return {frozenset(own) for own in result.hierarchy.variables if len(own) > 1}


def with_groups(model, data, result, **options):
    """Each set's row of the hierarchy, and its row in a run that has it as a group."""
    groups = options.pop("groups", {})
    for _, row in result.hierarchy[result.hierarchy.variables.map(len) > 1].iterrows():
        others = {name: columns for name, columns in groups.items() if name not in row.variables}
        columns = [column for name in row.variables for column in result.columns[name]]
        run = relevance(model, data, groups={**others, "set": columns}, hierarchy=False, **options)
        yield row, run.table.loc["set"]


def boosted(gaps):
    x, y = tables.mixed(600, gaps=gaps)
    x = x.astype({"city": "category"})
    return LGBMRegressor(n_estimators=30, verbose=-1).fit(x, y), x.assign(w=1 + x.index % 3, k=x.index // 4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scorer": "predict", "weight": "w"},
        {"ghost": "ridge", "cluster": "k"},
        {"ghost": "additive", "groups": {"g": ["b", "rooms"]}},
        {"ghost": KNeighborsRegressor(), "features": ["a", "b", "c", "d"]},
        {"ghost": "auto"},
    ],
    ids=str,
)
def test_on_a_small_table_each_set_is_its_group(options):
    model, data = boosted(gaps="weight" not in options)
    result = relevance(model, data, **options)
    pairs = list(with_groups(model, data, result, **options))
    assert len(pairs) > 1
    assert not any("lacks the set" in warning for warning in result.warnings)
    for row, group in pairs:
        if options.get("scorer") and row.relevance != pytest.approx(group.relevance):
            # Many levels through `predict` are scored on some of the rows.
            assert row.ci_low <= group.relevance <= row.ci_high
        else:
            np.testing.assert_allclose(row[NUMBERS].astype(float), group[NUMBERS], rtol=1e-6)


def test_the_table_is_a_tree_with_the_variables_as_leaves():
    model, data = boosted(gaps=True)
    result = relevance(model, data, weight="w")
    found, sets = result.hierarchy, [set(own) for own in result.hierarchy.variables]
    assert list(found) == ["variables", *NUMBERS, "of_variance"]
    assert sets[0] == set(result.table.index)
    assert all(b < a or a.isdisjoint(b) for a, b in combinations(sets, 2))
    singles = found[found.variables.map(len) == 1]
    names = [name for (name,) in singles.variables]
    assert sorted(names) == sorted(result.table.index)
    np.testing.assert_array_equal(singles[NUMBERS], result.table.loc[names, NUMBERS])
    variance = np.cov(model.predict(data.iloc[:, :-2]), aweights=data.w, ddof=0)
    np.testing.assert_allclose(found.of_variance, found.relevance / variance)


def test_several_outputs_share_their_summed_variance():
    x, y = tables.numeric()
    model = LogisticRegression().fit(x, tables.classes(y, 3))
    top = relevance(model, x).hierarchy.iloc[0]
    moved = model.predict_proba(x) - model.predict_proba(x.mean().to_frame().T)
    assert top.of_variance == pytest.approx((moved**2).sum(1).mean() / model.predict_proba(x).var(0).sum())


def test_which_methods_have_one():
    x, y = tables.numeric()
    model = LinearRegression().fit(x, y)
    alone = relevance(model, x).hierarchy
    for method in ("conditional", ["permutation", "ghost"]):
        pd.testing.assert_frame_equal(relevance(model, x, method=method).hierarchy, alone)
    assert relevance(model, x, method="permutation").hierarchy is None
    assert relevance(model, x, hierarchy=False).hierarchy is None
    assert relevance(lambda frame: frame.a, x[["a"]]).hierarchy.variables.tolist() == [("a",)]


def test_every_kind_of_stand_in_is_joined():
    rng, rows = np.random.default_rng(0), 3000
    x = pd.DataFrame(rng.standard_normal((rows, 6)), columns=["age", "p", "q", "u", "free", "spare"])
    zips = rng.integers(300, size=rows)
    x = x.assign(
        band=pd.qcut(x.age, 6, labels=list("fbdace")).astype(str),
        total=x.p + x.q,
        square=x.u**2 + 0.05 * rng.standard_normal(rows),
        zip=pd.Categorical(zips),
        income=rng.standard_normal(300)[zips],
    )

    def model(frame):
        return frame.age + frame.total + frame.square + frame.income + frame.free

    linear = {frozenset(own) for own in (("age", "band"), ("p", "q", "total"), ("zip", "income"))}
    assert linear <= (found := sets_of(relevance(model, x)))
    assert not any("free" in own and len(own) < x.shape[1] for own in found)
    assert linear | {frozenset(("u", "square"))} <= sets_of(relevance(model, x, ghost="additive"))


def test_two_categories_are_as_close_as_cramers_v():
    rng = np.random.default_rng(0)
    first = rng.integers(4, size=900)
    second = np.where(rng.random(900) < 0.5, first % 3, rng.integers(3, size=900))
    terms = np.vstack([first == np.arange(1, 4)[:, None], second == np.arange(1, 3)[:, None]])
    found = linear_association(np.corrcoef(terms), np.array([0, 0, 0, 1, 1]), 2, np.inf)
    assert found[0, 1] == pytest.approx(stats.contingency.association(pd.crosstab(first, second)))


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_holds_the_whole_tables_value_with_its_outliers(monkeypatch, seed):
    monkeypatch.setattr(limits, "small_sample_rows", lambda width: 1500)
    x, y = tables.numeric(30_000, seed)
    model = LinearRegression().fit(x, y)
    x.loc[seed, "a"] = 150
    result = relevance(model, x)
    for row, group in with_groups(model, x, result):
        assert row.ci_low < group.relevance < row.ci_high
        assert row.relevance == pytest.approx(group.relevance, rel=0.1)
        assert row.relevance != group.relevance
    pd.testing.assert_frame_equal(relevance(model, x[::-1]).hierarchy, result.hierarchy)


@pytest.mark.thorough
def test_spark_draws_the_same_sample(spark, monkeypatch):
    monkeypatch.setattr(limits, "small_sample_rows", lambda width: 400)
    x, y = tables.numeric(1500)
    model = LinearRegression().fit(x, y)
    found = relevance(model, tables.to_spark(spark, x)).hierarchy
    pd.testing.assert_frame_equal(found, relevance(model, x).hierarchy)


def test_a_set_that_the_model_refuses_is_left_out():
    x, _ = tables.numeric()

    def model(frame):
        if frame.a.nunique() == 1 and len(frame) == len(x):
            raise RuntimeError("a is constant")
        return frame.a + frame.b

    result = relevance(model, x)
    assert sets_of(result) == {frozenset("abc")}
    assert "lacks the set 'a', 'b', 'c', 'd'" in result.warnings[-1]
    assert "RuntimeError: a is constant" in result.warnings[-1]
    assert result.plot("hierarchy").axes


@pytest.mark.thorough
@pytest.mark.parametrize(("ghost", "rows"), [("linear", None), ("auto", 4000)])
def test_diamonds_open_with_their_size(ghost, rows):
    model, x = public_tables.under_lightgbm("diamonds")
    x = x[:rows]
    result = relevance(model, x, ghost=ghost)
    assert summary(result)[0].startswith("'carat', 'x', 'y' and 'z' matter most as a set")
    for row, group in with_groups(model, x, result, ghost=ghost):
        assert row.ci_low <= group.relevance <= row.ci_high, row.variables


def test_the_set_of_all_variables_leads_only_if_no_other_does():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((3000, 6)) + rng.standard_normal((3000, 1)), columns=list("abcdef"))
    assert summary(relevance(lambda own: own.sum(axis=1), x))[0].startswith("'a', 'b', 'c', 'd', 'e'")
    x["b"] = x.a + 0.1 * x.b
    assert summary(relevance(lambda own: own.sum(axis=1), x))[0].startswith(("'a' and 'b'", "'b' and 'a'"))


def test_the_summary_leads_with_a_set_only_if_it_matters_far_more():
    table = simulate.example_1(2000)
    x = table.drop(columns="y")
    result = relevance(LinearRegression().fit(x, table.y), x)
    first, second = summary(result)[:2]
    assert first.startswith("'x2' and 'x3' matter most as a set: together they carry 8")
    assert second.startswith("One at a time, 'x1' is the most relevant")
    assert 'id="figure-hierarchy"' in render_report(result)
    assert summary(relevance(lambda frame: 9 * frame.x1 + frame.x2 + frame.x3, x))[0].startswith("'x1' is")


def test_two_hundred_variables_fit_one_figure():
    table = simulate.example_3(3000)
    x = table.drop(columns="y")
    result = relevance(LinearRegression().fit(x, table.y), x)
    assert {frozenset(x.columns[50:100]), frozenset(x.columns[150:])} <= sets_of(result)
    figure = result.plot("hierarchy")
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert 10 < len(boxes) <= 41
    assert not any(a.overlaps(b) for a, b in combinations([*boxes, figure.axes[1].bbox], 2))


def test_the_figure_cuts_a_name_only_if_its_set_does_not_fit():
    names = ["hdl", "cholesterol_to_hdl_ratio", "systolic_pressure_at_rest", "diastolic_pressure_at_rest"]
    x = pd.DataFrame(
        simulate.correlated_blocks(500, [(2, 0.95)] * 2, np.random.default_rng(0)), columns=names
    )
    figure = relevance(lambda frame: frame @ [2, 1, 2, 1], x).plot("hierarchy")
    shown = {text.get_text() for text in figure.axes[0].texts}
    assert {"hdl, cholesterol_to_hdl_ratio", "systolic_…_at_rest, diastolic…_at_rest"} <= shown


@pytest.mark.parametrize(
    "stem", ["CHOLESTEROL_MEASURE", "W" * 60, "illicit_little_list" * 3, "Ширина_помещения", "最高気温の平均"]
)
def test_the_names_end_just_before_the_bars(stem):
    blocks = simulate.correlated_blocks(200, [(2, 0.95)] * 2, np.random.default_rng(0))
    x = pd.DataFrame(blocks, columns=[stem[:-1] + end for end in "ABCD"])
    figure = relevance(lambda frame: frame.sum(axis=1), x).plot("hierarchy")
    figure.draw_without_rendering()
    names, bars = figure.axes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The machine may lack a font for these.
        end = max(text.get_window_extent().x1 for text in names.texts)
    assert 0 < bars.bbox.x0 - end < 0.1 * figure.bbox.width


def test_it_is_saved_whole_under_any_names(tmp_path):
    x = pd.DataFrame(
        simulate.correlated_blocks(200, [(6, 0.9)] * 2, np.random.default_rng(0)), columns=AWKWARD_NAMES
    )
    result = relevance(lambda frame: frame.sum(axis=1), x)
    result.save(tmp_path)
    pd.testing.assert_frame_equal(Result.load(tmp_path).hierarchy, result.hierarchy)
    sheet = pd.read_csv(tmp_path / "hierarchy.csv")
    assert [tuple(json.loads(own)) for own in sheet.variables] == result.hierarchy.variables.tolist()
    assert "<script>alert" not in (tmp_path / "report.html").read_text("utf-8")

    whole = tmp_path / "result.json"
    whole.write_text(whole.read_text("utf-8").replace('"of_variance"', '"other"'), "utf-8")
    with pytest.raises(GhostsparkError, match="damaged"):
        Result.load(tmp_path)
