"""Small versions of the simulations behind docs/uncertainty.md."""

import pytest

from benchmarks import calibration


@pytest.mark.parametrize("kind", calibration.MODELS)
@pytest.mark.sweep(1)
def test_intervals_cover(kind):
    assert 0.92 <= calibration.coverage(kind, samples=50, population=200_000) <= 0.98


@pytest.mark.sweep(0)
def test_the_conditional_test_keeps_its_level_where_the_pseudo_f_does_not():
    shares = calibration.rejections("boosted", runs=10, rows=3_000)
    # 10 or more of 100 would have a chance of 3 % at the nominal level.
    assert shares.false < 0.1 < 0.5 < shares.false_by_f
    assert (shares.power > 0.9, shares.warned) == (True, 0)


def test_a_wrong_ghost_model_breaks_the_test_and_is_warned_of():
    shares = calibration.rejections("boosted", runs=2, generate=calibration.parabolas, rows=2_000)
    assert (shares.false > 0.5, shares.warned) == (True, 1)
