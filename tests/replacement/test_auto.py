"""Donor ghosts, against the variance of the model given the other variables."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import real_calibration, refits
from ghostspark import GhostsparkError, effects, limits, relevance, simulate
from ghostspark.replacement.auto import fitter
from ghostspark.replacement.auto.methods import FewDonors
from ghostspark.system import progress
from tests import tables
from tests.brute import assert_same

ROWS = 8000


def auto(model, data, **arguments):
    return relevance(model, data, ghost="auto", hierarchy=False, **arguments)


def total(frame):
    return frame.sum(axis=1)


def test_on_gaussian_data_it_gives_the_linear_ghosts_matrix():
    x, _ = tables.numeric(ROWS)
    result = auto(total, x)
    assert_same(result, relevance(total, x), 0.04)
    assert not result.warnings


@pytest.mark.parametrize("rows", [300, ROWS])
def test_donors_add_no_variance_of_their_own(rows):
    ratios = []
    for seed in range(ROWS // rows):
        x = pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, 2)), columns=["a", "b"])
        x["kind"] = np.random.default_rng(seed + 100).integers(30, size=rows).astype(str)
        parts = {"a": np.sin(3 * x.a), "b": x.b, "kind": np.cos(x.kind.astype(int) ** 2)}
        found = auto(lambda f: np.sin(3 * f.a) + f.b + np.cos(f.kind.astype(int) ** 2), x).table.relevance
        ratios.append(found / pd.DataFrame(parts).var())
    np.testing.assert_allclose(pd.DataFrame(ratios).mean(), 1, atol=0.04)


def awkward(rows=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-2, 2, rows)
    return pd.DataFrame(
        {
            "u": u,
            "square": u**2 + 0.2 * rng.normal(size=rows),
            "amount": (rng.random(rows) < 0.05) * rng.lognormal(6, 1.5, rows),
            "flag": (rng.random(rows) < np.where(np.abs(u) > 1, 0.5, 0.02)) * 1,
            "gappy": np.where(rng.random(rows) < 0.3, np.nan, rng.normal(size=rows)),
            "ring": np.array(list("abcdefgh"))[(np.abs(u) * 4).astype(int)],
            "noisy": np.exp(u) * rng.normal(size=rows),
        }
    )


def of_awkward(f):
    return (
        f.square + (f.amount > 0) + f.flag + f.gappy.isna() + f.ring.isin(["b", "g"]) + (np.abs(f.noisy) > 1)
    )


def test_it_finds_the_variance_that_the_others_leave():
    from scipy.stats import norm

    x = awkward()
    beyond = 2 * norm.sf(np.exp(-x.u))
    expected = {
        "square": 0.2**2,
        "amount": 0.05 * 0.95,
        "flag": (0.25 + 0.02 * 0.98) / 2,
        "gappy": 0.21,
        "noisy": (beyond * (1 - beyond)).mean(),
    }
    found = auto(of_awkward, x).table.relevance
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), rtol=0.15)
    assert found["u"] == 0
    assert found["ring"] < 0.01


@pytest.mark.parametrize("method", ["ghost", "conditional"])
def test_the_model_sees_only_values_that_occur(method):
    x = awkward(1500).assign(count=lambda x: np.round(np.exp(x.u + x.square / 4) * 9).astype(int))
    x = x.assign(twin=x["count"] + x.index % 2, one=x.flag, other=1 - x.flag)
    prices = np.sqrt(np.arange(x["count"].max() + 1))

    def model(frame):
        assert all(frame[name].isin(x[name]).all() for name in x)
        assert (frame.one + frame.other == 1).all()
        return prices[frame["count"]] + np.log(frame.twin) + frame.one

    result = auto(model, x, method=method, groups={"hot": ["flag", "one", "other"]})
    assert result.table.relevance["hot"] > 0.05


def test_a_group_is_replaced_together():
    x, _ = tables.numeric(ROWS)
    groups = {"ab": ["a", "b"]}
    assert_same(auto(total, x, groups=groups), relevance(total, x, groups=groups), 0.06)


def test_near_copies_are_found_and_measured_by_donors():
    x, _ = tables.numeric(3000)
    x = np.exp(x.assign(b=x.d + x.b / 100))
    (found,) = auto(lambda frame: np.log(frame.b * frame.d), x).redundant
    assert (found["variables"], found["joint_relevance"]) == (["b", "d"], pytest.approx(4, rel=0.1))


@pytest.mark.parametrize("sample_rows", [400, 100_000])
def test_it_depends_on_the_seed_but_not_on_order_or_batches(sample_rows, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SAMPLE_ROWS", sample_rows * 10)
    monkeypatch.setattr(limits, "MAX_DONOR_ROWS", sample_rows)
    x = awkward(4000)
    x = pd.concat([x, x[:500], x.iloc[[7] * 900]], ignore_index=True)
    result = auto(of_awkward, x)
    monkeypatch.setattr(limits, "MAX_BATCH_ROWS", 777)
    assert_same(auto(of_awkward, x.sample(frac=1, random_state=0)), result, 1e-12)
    other = auto(of_awkward, x, seed=1)
    assert not other.matrix.equals(result.matrix)
    assert_same(other, result, 0.3)


def test_rows_outside_the_sample_get_the_same_answer(monkeypatch):
    x, _ = tables.numeric(20_000)
    monkeypatch.setattr(limits, "MAX_DONOR_ROWS", 2000)
    assert_same(auto(total, x), relevance(total, x), 0.06)


def test_integer_weights_are_repeated_rows():
    x = awkward(1000)
    weights = 1 + x.index % 3
    assert_same(
        auto(of_awkward, x.assign(w=weights), weight="w"), auto(of_awkward, x.loc[x.index.repeat(weights)])
    )


def test_sampling_weights_choose_the_donors():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)), columns=["a", "b"])
    x["w"] = np.where(x.a.abs() > 1, 4.5, 0.5)
    found = auto(lambda frame: frame.a, x, weight="w").table.relevance["a"]
    assert found == pytest.approx(np.average(x.a**2, weights=x.w), rel=0.03)


def test_a_table_of_a_few_distinct_rows():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.integers(3, size=ROWS), "b": rng.integers(2, size=ROWS)})
    x["c"] = (rng.random(ROWS) < np.where((x.a == 1) ^ (x.b == 1), 0.9, 0.2)) * 1
    expected = {
        name: ((x[name] - x.groupby(list(x.columns.drop(name)))[name].transform("mean")) ** 2).mean()
        for name in x
    }
    np.testing.assert_allclose(auto(total, x).table.relevance[list(x)], list(expected.values()), rtol=0.02)


def test_a_table_that_is_stored_many_times_over():
    x, _ = tables.numeric(1000)
    assert_same(auto(total, pd.concat([x] * 30)), auto(total, x), 1e-6)


@pytest.mark.parametrize("rows", [3, 9, 40])
def test_tiny_tables(rows):
    x = awkward(rows).assign(constant=1.0, empty=np.nan)
    result = auto(
        of_awkward, x.assign(y=x.u), target="y", method=["ghost", "conditional"], categorical=["ring"]
    )
    assert np.isfinite(result.matrix.to_numpy()).all()
    assert result.table.relevance["constant"] == result.table.relevance["empty"] == 0
    assert auto(total, x[["u"]]).table.relevance["u"] > 0


def test_scorers_segments_classes_and_effects_agree():
    x, y = tables.mixed(900, gaps=True)
    x, label = x.astype({"city": "category"}), tables.classes(y, 3)
    model, data = lgb.LGBMClassifier(n_estimators=5, verbose=-1).fit(x, label), x.assign(y=label)
    result, slow = (auto(model, data, target="y", by="lift", scorer=scorer) for scorer in ("auto", "predict"))
    assert (result.scorer, slow.scorer) == ("trees", "predict")
    pd.testing.assert_frame_equal(result.table, slow.table, rtol=1e-8)
    assert_same(sum(part.matrix * part.n_rows for part in result.segments.values()) / len(x), result)
    a = effects(model, data, target="y", ghost="auto").to_numpy().reshape(len(x), -1, 3)
    np.testing.assert_allclose(np.einsum("ijk,ilk->jl", a, a) / len(x), result.matrix, atol=1e-12)


def test_a_typo_bends_nothing():
    x = simulate.example_1(3000).drop(columns="y")
    typo = x.assign(x2=x.x2.mask(x.index == 5, 1e7))

    def model(frame):
        return frame.clip(-3, 3).sum(axis=1)

    assert relevance(model, typo).table.relevance["x3"] > 5 * relevance(model, x).table.relevance["x3"]
    np.testing.assert_allclose(np.diag(auto(model, typo).matrix), np.diag(auto(model, x).matrix), rtol=0.08)


def test_a_typo_within_the_range_does_not_count_for_the_other_variables():
    x, _ = tables.numeric(3000)
    x = x.assign(b=x.a + x.b / 200, c=x.a + x.c / 200)
    typo = x.assign(b=x.b.mask(x.index == x.a.idxmin(), 2.0))
    clean, dirty = (auto(lambda frame: frame.a + frame.c, table).table.relevance for table in (x, typo))
    np.testing.assert_allclose(dirty[["a", "c"]], clean[["a", "c"]], rtol=0.1)


def test_customers_are_kept_whole_so_that_their_traits_are_not_memorised():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(150, 3)), columns=[*"abc"]).reset_index(names="customer")
    x = x.loc[x.index.repeat(20)].assign(d=rng.normal(size=3000))
    found = auto(total, x, cluster="customer").table.relevance
    np.testing.assert_allclose(found[[*"abc"]], x[[*"abc"]].var(), rtol=0.3)


@pytest.mark.thorough
def test_the_conditional_test_keeps_its_level_on_real_columns():
    tests = real_calibration.real_null_tests("forest", "auto", runs=3)
    assert tests.passes[~tests.is_null].all()
    # Linear ghosts pass about a third of these 60.
    assert tests.passes[tests.is_null].sum() <= 9


def test_the_test_of_a_classifier():
    x = awkward(4000)[["u", "square", "flag"]]
    data = x.assign(y=np.random.default_rng(1).random(len(x)) < 1 / (1 + np.exp(2 - x.u**2)))
    model = LogisticRegression().fit(x, data.y)
    linear, donors = (
        relevance(model, data, target="y", method="conditional", ghost=g, hierarchy=False).table
        for g in ("linear", "auto")
    )
    assert linear.p_value["square"] < 1e-6 < 0.01 < donors.p_value["square"]


@pytest.mark.thorough
def test_on_diamonds_it_is_near_the_refits():
    train, test = (part[:6000] for part in refits.halves("diamonds"))
    model, lost = refits.fit("boosting", train), refits.refit_losses("boosting", train, test)
    default, donors = (
        relevance(model, test, target="target", ghost=ghost, hierarchy=False) for ghost in ("linear", "auto")
    )
    np.testing.assert_allclose(
        donors.table.relevance[["clarity", "color"]], lost[["clarity", "color"]], rtol=0.2
    )
    assert default.table.relevance["carat"] > 4 * max(lost["carat"], donors.table.relevance["carat"])
    assert "poor ghost" in default.doubts["carat"]


@pytest.mark.thorough
@pytest.mark.sweep(0)
def test_on_diamonds_the_size_variables_are_near_a_refit_that_can_work_them_out():
    found = refits.diamond_sizes(without_typos=True)
    assert (refits.times_off(found["auto"] / found["helped"]) < 3).all()
    assert (found["auto"] < found["refit"]).all()


def test_the_fit_shows_its_progress():
    from contextlib import nullcontext

    seen = []
    with progress.reporting_to(lambda label: nullcontext(lambda *step: seen.append((label, *step)))):
        auto(total, tables.numeric()[0])
    assert ("Fitting the ghosts", 4, 4) in seen


def test_too_many_columns_are_refused():
    x = pd.DataFrame(np.zeros((5, limits.MAX_DONOR_COLUMNS + 1)))
    with pytest.raises(GhostsparkError, match=r"up to 1,000 columns.*ghost='linear'"):
        auto(LinearRegression().fit(x, np.arange(5)), x)


def test_a_value_that_the_other_columns_contradict_is_named_and_not_counted():
    model, table = real_calibration.diamonds()
    rows = table[table.y < 20][:3000]
    typo = real_calibration.load("ggplot2", "diamonds").query("y == 31.8")[table.columns]
    clean, dirty = auto(model, rows), auto(model, pd.concat([rows, typo]))
    assert_same(dirty, clean, 0.1)
    assert any("y = 31.8 where about" in text for text in dirty.warnings)


@pytest.mark.parametrize("seed", range(4))
def test_near_copies_are_followed_into_the_tails(seed):
    x, _ = tables.numeric(2000, seed)
    x = x.assign(b=x.a + x.d / 200)[["a", "b"]]
    assert auto(lambda frame: frame.b, x).table.relevance["b"] == pytest.approx(1 / 200**2, rel=0.2)


def test_a_row_that_lacks_a_near_copy_is_no_typo():
    x, _ = tables.numeric(6000)
    lacking = x.index % 1000 == 0
    x = x.assign(b=(x.a + x.d / 100).mask(lacking))[["a", "b"]]
    result = auto(lambda frame: frame.a, x)
    assert not any("typos" in text for text in result.warnings)
    assert (effects(lambda frame: frame.a, x, ghost="auto").a[lacking] != 0).all()


def test_neither_a_target_nor_the_test_moves_the_relevances():
    x, y = tables.numeric()
    alone = auto(total, x)
    assert_same(auto(total, x.assign(y=y), target="y"), alone)
    both = auto(total, x.assign(y=y), target="y", method=["ghost", "conditional"])
    assert_same(both, alone)
    assert_same(both.others["conditional"], auto(total, x.assign(y=y), target="y", method="conditional"))


@pytest.mark.parametrize(("rows", "warned"), [(40, True), (400, False)])
def test_too_few_rows_to_learn_from_are_warned_of(rows, warned):
    assert any("too few" in text for text in auto(total, tables.numeric(rows)[0]).warnings) == warned


def test_a_clusters_own_rows_among_its_donors_do_not_shrink_its_trait():
    ratios = []
    for seed in range(20):
        rng, customer = np.random.default_rng(seed), np.repeat(np.arange(80), 10)
        trait, other = rng.normal(size=(2, 80))[:, customer]
        x = pd.DataFrame({"trait": trait, "other": other, "z": rng.normal(size=800), "customer": customer})
        found = auto(lambda frame: frame.trait, x, cluster="customer").table.relevance["trait"]
        ratios.append(found / trait.var())
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


def test_a_few_draws_give_a_large_tables_sets_the_relevance_of_the_strata(monkeypatch):
    x = simulate.correlated_blocks(30_000, [(3, 0.9), (3, 0.9), (2, 0.0)], np.random.default_rng(0))
    data, made = pd.DataFrame(x).add_prefix("x"), []
    by_strata = relevance(lambda frame: frame.sum(axis=1), data, ghost="auto").hierarchy
    monkeypatch.setattr(fitter, "_TOTAL_DRAWS_FOR_SETS", 0)
    monkeypatch.setattr(fitter, "FewDonors", lambda *given: made.append(FewDonors(*given)) or made[-1])
    by_draws = relevance(lambda frame: frame.sum(axis=1), data, ghost="auto").hierarchy
    assert made and {method.turns for method in made} == {2}
    for found in (by_strata, by_draws):
        (block,) = found[found.variables.map(sorted).map(["x0", "x1", "x2"].__eq__)].relevance
        assert block == pytest.approx(3 + 6 * 0.9, rel=0.03)


@pytest.mark.thorough
def test_wide_sets_are_fitted_in_sparks_tasks_to_the_same_answer(spark, monkeypatch):
    x = simulate.correlated_blocks(1500, [(18, 0.5), (4, 0.8)], np.random.default_rng(0))
    data, group = pd.DataFrame(x).add_prefix("x"), {"wide": [f"x{j}" for j in range(18)]}
    data["x0"] += 2 * np.sin(2 * data.x20)
    monkeypatch.setattr(fitter, "_MIN_COLUMNS_FOR_ENGINE", 2)
    local, remote = (
        relevance(lambda frame: frame.x0 * frame.x1 + frame.x20, table, ghost="auto", groups=group)
        for table in (data, spark.createDataFrame(data).repartition(3))
    )
    np.testing.assert_allclose(remote.matrix, local.matrix, atol=1e-9)
    np.testing.assert_allclose(remote.hierarchy.relevance, local.hierarchy.relevance, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_set_that_rests_on_a_few_rows_is_not_left_to_a_few_draws(seed, monkeypatch):
    x = simulate.correlated_blocks(3000, [(2, 0.9999), (1, 0.0)], np.random.default_rng(seed))
    data = pd.DataFrame(x).add_prefix("x").assign(flag=np.arange(3000) < 4)
    monkeypatch.setattr(limits, "small_sample_rows", lambda width: 500)

    def of_twins():
        sets = relevance(lambda z: z.x2 + 10 * z.flag * (z.x0 + z.x1), data, ghost="auto").hierarchy
        return sets.set_index(sets.variables.map(sorted).map(" ".join)).relevance["x0 x1"]

    by_strata = of_twins()
    monkeypatch.setattr(fitter, "_TOTAL_DRAWS_FOR_SETS", 0)
    assert of_twins() == pytest.approx(by_strata)
