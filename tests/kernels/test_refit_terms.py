"""The compiled terms of a refit's loss, against the same in NumPy."""

import numpy as np
import pytest
from scipy import special

from ghostspark import limits
from ghostspark.kernels.refit_terms import fill_refit_terms
from ghostspark.scoring.refit_terms import mean_refit_terms, refit_terms
from ghostspark.stats.calibration import Calibration
from ghostspark.stats.labels import Labels
from ghostspark.stats.losses import Loss
from ghostspark.stats.moments import Average

CLASSES = np.array([0, 1])


def check_random_terms(seed):
    rng = np.random.default_rng(seed)
    n_variables = int(rng.integers(20, 40))
    rows = limits.MIN_CELLS_TO_COMPILE // n_variables + int(rng.integers(1, 70))
    margins = rng.normal(size=(1, rows)) * rng.uniform(0.5, 4)
    replaced = margins - rng.normal(size=(n_variables, 1, rows)) * rng.exponential(size=(n_variables, 1, 1))
    replaced[0], replaced[1, :, :4] = margins, [-2000, -40, 40, 2000]
    is_event = 1.0 * (rng.random((1, rows)) < special.expit(margins * 0.8 - 1))
    for loss, link, y in (
        (Loss("squared"), lambda m: m + 1e3, margins + 1e3 + rng.normal(size=rows)),
        (Loss("log", CLASSES), special.expit, is_event),
        (Loss("log", CLASSES), lambda m: special.expit(m).round(2), is_event),
        (Loss("log", CLASSES, of_margins=True), lambda m: m, is_event),
    ):
        own, others = link(margins), link(replaced)
        labels = Labels(y, rng.exponential(size=rows) if seed % 2 else None)
        few = labels.take(slice(500))
        estimator = Calibration.fit(loss, own, labels).refit_estimator(own[:, :500], others[..., :500], few)
        expected = estimator.terms(own, own - (own - others), labels)
        np.testing.assert_allclose(refit_terms(estimator, own, own - others, labels), expected, 1e-11, 1e-12)
        assert fill_refit_terms.signatures
        for found, values in zip(mean_refit_terms(estimator, own, own - others, labels), expected):
            plain = Average.of(values, labels.weight)
            np.testing.assert_allclose(found.mean, plain.mean, 1e-10, 1e-14)
            for as_counts in (False, True):
                errors = (average.standard_error(as_counts) for average in (found, plain))
                np.testing.assert_allclose(*errors, 1e-9, 1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_gives_what_numpy_does(seed):
    check_random_terms(seed)
