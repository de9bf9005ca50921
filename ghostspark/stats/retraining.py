"""The error of a mean over retrained models, such as those of cross-validation.

The folds' estimates are not independent, since their training sets overlap. So their spread understates how
far the mean would move on other data, and two corrections allow for that.

Nadeau and Bengio (2003) multiply the variance s² between k folds by 1 / k + n_test / n_train. That suits
noise from the test rows, and a model that changes much with its training rows. A stable model, such as a
linear one, hardly differs between folds that share most of their rows, yet would differ on other rows. For
the part of s² that comes from training, the right factor is then the delete-d jackknife's, n_train / n_test
(Shao and Wu, 1989). The larger of the two variances is taken.

A few folds often hide that part under the noise of their test rows. So it is held to at least what a least
squares fit would have. Where that is not known, half of the test noise is counted as coming from training.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.stats.inference import quantile

# With this share, intervals cover over 90 % for 3 to 10 folds, whatever the two kinds of noise, if normal.
_SHARE_OF_TEST_NOISE_IN_DOUBT = 0.5


@dataclass(frozen=True)
class Retraining:
    """How the rows of some results relate to each other."""

    results_per_table: np.ndarray
    """For each distinct test table, the number of results that were measured on it."""
    test_to_train: float | None
    """The ratio of test rows to training rows, if the results record the latter."""

    @property
    def count(self) -> int:
        return int(self.results_per_table.sum())

    @property
    def _ratio(self) -> float:
        return self.test_to_train or 1 / max(len(self.results_per_table) - 1, 1)

    def least_squares_variance(self, relevance: np.ndarray, mspe: float, test_rows: float) -> np.ndarray:
        """Return the variance that a relevance gets from one slope, fitted on all the folds' rows."""
        return 4 * relevance * mspe / (test_rows * (1 + 1 / self._ratio))

    def margin_of_error(
        self, values: np.ndarray, errors: np.ndarray, least_from_training: np.ndarray | float | None = 0.0
    ) -> np.ndarray:
        """Return half the 95 % interval of the mean of `values`, (result, ...), with the standard `errors`.

        `least_from_training` is a floor on the variance that comes from training, or None if none is known.
        It is 0 for a loss, whose own error has the target's noise in it already.
        """
        k, between, within = self.count, values.var(axis=0, ddof=1), np.mean(errors**2, axis=0)
        if len(self.results_per_table) == 1:
            # The spread is all from training, and the test rows' error is shared. How the training sets
            # overlap is not known, so the interval is as wide as if they were bootstrap samples.
            return quantile(k - 1) * np.sqrt((1 + 1 / k) * between + within)
        from_testing = within * ((self.results_per_table / k) ** 2).sum()
        in_doubt = _SHARE_OF_TEST_NOISE_IN_DOUBT if least_from_training is None else 0
        jackknife = (between - (1 - in_doubt) * within) * (k - 1) / k / self._ratio
        observed = np.maximum((1 / k + self._ratio) * between, from_testing + np.maximum(jackknife, 0))
        # The floor does not come from the few folds' spread, so it needs no widening by Student's t.
        floor = from_testing + (0 if least_from_training is None else least_from_training)
        return np.maximum(quantile(k - 1) * np.sqrt(observed), quantile(np.inf) * np.sqrt(floor))
