"""Computes the terms of a refit's loss, with a compiled loop for the two losses that most runs have.

Predictions are (output, row), and effects are (variable, output, row).
"""

from __future__ import annotations

from typing import TypeGuard

import numpy as np

from ghostspark import limits
from ghostspark.stats.assessing import RefitEstimator
from ghostspark.stats.labels import Labels
from ghostspark.stats.links import IDENTITY, LOGIT
from ghostspark.stats.moments import Average, MeanVariance
from ghostspark.stats.refit import RefitByLines


def refit_terms(
    estimator: RefitEstimator, predicted: np.ndarray, effects: np.ndarray, labels: Labels
) -> np.ndarray:
    """Return the estimator's two terms for each variable and row, as (2, variable, row)."""
    if not _suits_kernel(estimator, effects, labels):
        return estimator.terms(predicted, predicted - effects, labels)
    terms = np.empty((2, len(effects), len(labels)))
    _run_kernel(estimator, predicted, effects, labels, terms)
    return terms


def mean_refit_terms(
    estimator: RefitEstimator, predicted: np.ndarray, effects: np.ndarray, labels: Labels
) -> tuple[Average | None, Average | None]:
    """Return the mean of each of the two terms. The kernel then stores no term, which saves half its time."""
    if not _suits_kernel(estimator, effects, labels):
        rise, slope = refit_terms(estimator, predicted, effects, labels)
        return Average.of(rise, labels.weight), Average.of(slope, labels.weight)
    return _run_kernel(estimator, predicted, effects, labels, np.empty((2, 1, len(labels))))


def _suits_kernel(estimator: RefitEstimator, effects: np.ndarray, labels: Labels) -> TypeGuard[RefitByLines]:
    return (
        isinstance(estimator, RefitByLines)
        and estimator.loss.closed_form in (IDENTITY, LOGIT)
        and effects.shape[1] == len(labels.y) == 1
        and labels.offset is None
        and effects.size >= limits.MIN_CELLS_TO_COMPILE
    )


def _run_kernel(
    estimator: RefitByLines, predicted: np.ndarray, effects: np.ndarray, labels: Labels, terms: np.ndarray
) -> tuple[Average, Average]:
    from ghostspark.kernels.refit_terms import fill_refit_terms  # noqa: PLC0415 (numba is slow)

    loss, sums = estimator.loss, np.empty((2, len(effects), 4))
    is_log_loss = loss.closed_form == LOGIT
    weight = np.ones(len(labels)) if labels.weight is None else np.array(labels.weight, float)
    fill_refit_terms(
        np.array(predicted[0], float),
        np.ascontiguousarray(effects[:, 0], float),
        float(loss.floor) if is_log_loss and not loss.model_gives_margins else 0.0,
        float(estimator.centre[0, 0]),
        np.array([estimator.lines_without, estimator.lines_with]),
        estimator.own_slope,
        np.array(labels.y[0], float),
        is_log_loss,
        weight,
        terms,
        sums,
    )

    def average(of_term: np.ndarray) -> Average:
        by_weight = MeanVariance.of_sums(weight.sum(), *of_term.T[:2])
        return Average(len(labels), by_weight, MeanVariance.of_sums(float(weight @ weight), *of_term.T[2:]))

    return average(sums[0]), average(sums[1])
