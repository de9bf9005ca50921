"""The journal version's simulations, against the authors' published results."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import cbook
from sklearn.linear_model import LinearRegression

from benchmarks import paper
from ghostspark import relevance, simulate
from ghostspark.report import render_report
from ghostspark.stats import spectrum
from tests.conftest import reference_results

COLUMNS = ["ghost", "omission", "ghost_loss", "omission_loss"]


@pytest.fixture(scope="module")
def published():
    return pd.read_csv(reference_results("journal") / "hooker_ols.csv", float_precision="round_trip")


def test_the_first_run_is_the_published_one(published):
    rng, slopes = np.random.RandomState(123456), [1, 1, 1, 1, 1, 0, 0.5, 0.8, 1.2, 1.5]
    inputs = [rng.uniform(size=(rows, 10)) for rows in (2000, 1000)]
    train, test = (simulate.labelled(x, x @ slopes + rng.normal(0, 0.5, len(x))) for x in inputs)
    model = LinearRegression().fit(train.drop(columns="y"), train.y)

    found = paper.over_mspe(relevance(model, test, target="y", train=train, method=["ghost", "omission"]))

    expected = published.query("run == 0 and rho == 0").set_index("variable")
    np.testing.assert_allclose(found.loc[expected.index, COLUMNS], expected[COLUMNS], rtol=0, atol=1e-10)


@pytest.mark.parametrize("rho", [0, 0.9])
def test_the_means_agree_within_their_error(published, rho):
    ours = paper.copula_runs(rho).groupby(level=0)[COLUMNS]
    theirs = published[published.rho == rho].groupby("variable")[COLUMNS]
    distance = (ours.mean() - theirs.mean()) / np.hypot(ours.sem(), theirs.sem())
    # Of 40 normal deviates, one passes 3.3 with a chance of 4 %.
    assert distance.shape == (10, 4)
    assert (distance.abs() < 3.3).all(axis=None), distance


def test_donors_follow_the_half_ring():
    found = pd.concat(map(paper.on_the_half_ring, range(4))).groupby(level=0).mean().drop("x6")
    assert (found.auto / found.omission).between(1 / 1.5, 1.5).all(), found
    assert found.linear.x2 > 3 * found.omission.x2


def test_steps_are_the_outliers_of_a_box_plot():
    rng = np.random.default_rng(0)
    for size in (3, 8, 40, 200):
        values = np.sort(rng.lognormal(size=size) * rng.choice([1, 1e3], size))[::-1]
        gaps = -np.diff(np.log(values))
        (box,) = cbook.boxplot_stats(gaps)
        assert spectrum.steps(values) == (np.flatnonzero(gaps > box["whishi"]) + 1).tolist()
    assert spectrum.steps(np.ones(9)) == spectrum.steps(np.array([2.0, 0, 0])) == []


def test_the_report_says_how_many_eigenvectors_to_read():
    page = render_report(paper.analysed(simulate.three_blocks, LinearRegression(), method=["ghost"]))
    assert "Read the first 5 eigenvectors" in page
