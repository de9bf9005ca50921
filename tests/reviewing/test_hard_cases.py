"""Models and columns on which a plain estimate, or a plain sentence, would mislead."""

import numpy as np
import pytest

from ghostspark import combine, review
from ghostspark.report import summary
from tests.reviewing.test_measures import normal, strength


def text(result):
    return " ".join(summary(result))


@pytest.mark.parametrize("slopes", [(1, 2), (1, 1.1, 1.2), (1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6)])
def test_a_variable_that_drives_only_one_of_several_outputs_gets_its_share(slopes):
    x = normal(1_500, "abcdefg"[: len(slopes)])
    shares = review(lambda f: f.to_numpy() * slopes, x).shapley.share[x.columns]
    np.testing.assert_allclose(shares, np.square(slopes) / np.square(slopes).sum(), atol=0.04)


def test_a_pair_that_takes_the_model_out_of_its_range_is_left_out_until_it_is_grouped():
    x = normal(1_500, "abcd")
    x["d"] = x.a + 0.05 * x.d

    def model(f):
        return 20 * (f.a - f.d) * f.c + f.b

    result = review(model, x)
    assert result.interactions.strength.max() < 0.01
    assert any("could not be measured" in warning for warning in result.warnings)
    assert strength(review(model, x, groups={"both": ["a", "d"]}), "both", "c").strength == pytest.approx(
        0.5, abs=0.1
    )


def test_a_number_that_is_nearly_always_zero_has_a_whole_curve():
    x, rng = normal(2_000, "a"), np.random.default_rng(1)
    x["z"] = (rng.random(len(x)) < 0.04) * rng.uniform(1, 100, len(x))
    result = review(lambda f: 0.3 * f.a + np.where(f.z < 90, f.z / 5, -1), x)
    curve = result.curves.query("variable == 'z'")
    values = curve.value.to_numpy(float)
    assert len(values) > 15
    np.testing.assert_allclose(
        curve.effect - curve.effect.iloc[0], np.where(values < 90, values / 5, -1), atol=1e-9
    )
    assert "peaks where 'z' is near" in text(result)


def test_directions_follow_most_of_the_rows():
    x = normal(1_500, "abc")
    skewed = x.assign(b=np.exp(x.b))
    assert "falls" not in text(review(lambda f: np.minimum(f.b, 8) - 3 * np.maximum(f.b - 8, 0), skewed))
    missing = x.assign(b=x.b.mask(x.c > 0.5)).drop(columns="c")
    result = review(lambda f: f.a + 10 * f.b.isna() - 0.01 * f.b.fillna(0), missing)
    assert "is higher where 'b' is missing" in text(result)
    assert "hardly moves with 'b' on average" in text(review(lambda f: f.a * f.b + f.a, x[["a", "b"]]))


def test_an_uncertain_interaction_is_not_called_absent():
    x = normal(1_000, "ab").assign(flag=np.arange(1_000) < 5)
    assert "too few to tell" in text(review(lambda f: f.a + 20 * f.flag * f.b, x))


def test_a_relevance_above_the_whole_variance_is_explained():
    x = normal(1_000, "abe")
    x["e"] = np.exp(x.a + 0.3 * x.e)
    result = review(lambda f: np.exp(1 - 0.8 * f.a + 0.2 * f.b), x, exposure="e")
    assert any(warning.startswith("Replacing 'a'") and "'e'" in warning for warning in result.warnings)


def test_groups_that_differ_by_chance_have_no_gap_and_folds_keep_their_groups():
    folds = [normal(500, "abc", seed).eval("c = c > 0") for seed in range(2)]
    results = [review(lambda f: f.a + f.b, fold, protected="c") for fold in folds]
    combined = combine(results)
    assert combined.proxies.gap.isna().all()
    groups = {str(group["group"]): group["share"] for group in combined.provenance["protected_groups"]["c"]}
    assert sorted(groups.values()) == pytest.approx(sorted([p := np.mean([f.c for f in folds]), 1 - p]))
