"""Many regressions from one factorisation, each against a fit of its own."""

import numpy as np
import pytest
from scipy import sparse

from ghostspark.replacement.auto.ridges import RidgeFitter
from ghostspark.stats.moments import Moments
from ghostspark.stats.regression import Regressions


def columns(rng, p, rows=600):
    return rng.normal(size=(p, p)) @ rng.normal(size=(p, rows)) / p + rng.normal(size=(p, rows)) + 5


@pytest.mark.parametrize("p", [6, 150])
@pytest.mark.parametrize("flaw", ["none", "constant", "collinear", "both"])
def test_against_least_squares(p, flaw):
    x = columns(np.random.default_rng(p), p)
    if flaw in ("constant", "both"):
        x[3] = 7
    if flaw in ("collinear", "both"):
        x[4] = x[1] - 2 * x[2]
    centred, regressions = x - x.mean(axis=1, keepdims=True), Regressions(Moments.of(x), p)
    problems = [(np.array([left_out[0]]), np.array(left_out)) for left_out in ([0], [1], [5, 3, 4], [1, 2])]
    for ((target,), left_out), fit in zip(problems, regressions.fit(problems)):
        others = np.delete(centred, left_out, axis=0).T
        expected = others @ np.linalg.lstsq(others, centred[target], rcond=1e-10)[0]
        np.testing.assert_allclose(fit.coefficients[0] @ centred, expected, atol=1e-8)
        assert not fit.coefficients[0, left_out].any()
    sets = {"none": [], "constant": [[3]], "collinear": [[1, 2, 4]], "both": [[1, 2, 4], [3]]}
    assert [members.tolist() for members in regressions.collinear_sets()] == sets[flaw]


@pytest.mark.parametrize("n_left_out", [2, 50])
@pytest.mark.parametrize("missing_share", [0, 0.2])
def test_a_ridge_that_leaves_terms_out_is_the_ridge_without_them(n_left_out, missing_share):
    rng = np.random.default_rng(0)
    x, weight, ones = columns(rng, 80) - 5, rng.uniform(0.5, 2, 600), np.ones(600)
    y = np.where(rng.random(600) < missing_share, np.nan, x[0] + x[70])
    found = RidgeFitter(x, weight, ones).fit([y], [np.arange(n_left_out)])
    expected = RidgeFitter(x[n_left_out:], weight, ones).fit([y], [np.arange(0)])
    np.testing.assert_allclose(found(x), expected(x[n_left_out:]), atol=1e-5)
    assert found.coefficients[0, 70] > 0.5


@pytest.mark.parametrize("seed", range(4))
def test_sparse_rows_give_the_dense_moments(seed):
    rng = np.random.default_rng(seed)
    x = np.vstack(
        [rng.normal(size=200) + 1e6, rng.integers(9, size=200) == np.arange(12)[:, None], np.ones(200)]
    )
    origin, weight = np.append(1e6, np.zeros(13)), rng.lognormal(size=200) if seed % 2 else None
    found, expected = (
        Moments.of_sparse(sparse.csr_matrix(x.T - origin), origin, weight),
        Moments.of(x, weight),
    )
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-12)
    np.testing.assert_allclose(found.comoment, expected.comoment, atol=1e-9)
    assert found.mean[-1] == 1 and not found.comoment[-4:].any()
