"""Ghosts from the user's scikit-learn regressor, cross-fitted so that none predicts a row it has seen.

The driver splits a sample into two folds. One clone of the regressor is fitted for each fold and each
predicted term (a number or an indicator), in parallel on the table's engine.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ghostspark.errors import GhostsparkError, first_line
from ghostspark.models.library import Estimator
from ghostspark.models.sklearn.fitting import fit_clone, weight_argument
from ghostspark.options import Regressor
from ghostspark.replacement.design import Design
from ghostspark.replacement.ghosts import Ghosts, Target
from ghostspark.stats.folds import Folds
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

# Each column takes two fits of the user's regressor, which may be slow.
_MAX_SAMPLE_ROWS = 40_000
# Many regressors refuse fewer rows, as nearest neighbours do by default. The ghost is then the mean.
_MIN_FIT_ROWS = 5


@dataclass(eq=False)
class LearnedGhosts(Ghosts):
    """Each row is predicted by the regressors that were fitted on the other cross-fitting fold."""

    is_learned = True

    folds: Folds
    models: list[list[Estimator | float]]
    """By fold and predicted term: a regressor, or a constant where there was nothing to learn from."""

    def _predict(self, rows: Rows) -> np.ndarray:
        predictors = self.design.matrix(rows.x)[: self.design.n_predictors]
        predicted = np.empty((len(self.terms), len(rows)))
        for fold, models in enumerate(self.models):
            if not len(unseen := np.flatnonzero(self.folds(rows.keys, rows.cluster) != fold)):
                continue
            part = predictors[:, unseen]
            for target in self.targets:
                others = np.delete(part, target.excluded, axis=0).T
                for term in range(target.span.start, target.span.stop):
                    model = models[term]
                    predicted[term, unseen] = (
                        model if isinstance(model, float) else np.ravel(model.predict(others))
                    )
        return predicted


def learn_ghosts(regressor: Regressor, linear: Ghosts, table: SurveyedTable, seed: int) -> LearnedGhosts:
    """Cross-fit the regressor on the table's sample, and measure its out-of-fold R².

    The `linear` ghosts give the terms to predict, and say which of them the others determine exactly.
    """
    sample = table.sample().weighted(_MAX_SAMPLE_ROWS)
    if table.layout.roles.weight:
        weight_argument(regressor)  # Raises if the regressor cannot take the user's weights.
    elif sample.weight is not None and not _takes_weights(regressor):
        sample = table.sample().uniform.take(slice(_MAX_SAMPLE_ROWS))
    roles = table.layout.roles
    clusters = sample.cluster if roles.has_clusters else None
    folds = Folds.plan(sample.keys, clusters, sample.weight, in_time=bool(roles.time))
    design, targets, n_terms = linear.design, linear.targets, len(linear.terms)
    # A term of None needs no fit: the other variables determine it exactly, in every row.
    work = [
        (fold, target, term if linear.unexplained[target.span][i] or target.required_inputs else None)
        for fold in (0, 1)
        for target in targets
        for i, term in enumerate(target.terms)
    ]
    terms = design.matrix(sample.x)
    fitted = table.source.each(
        "Fitting the ghosts", partial(_fit, regressor, design, sample, folds, terms, work, seed), len(work)
    )
    ghosts = LearnedGhosts(
        design, targets, linear.unexplained.copy(), folds, [fitted[:n_terms], fitted[n_terms:]]
    )
    errors = terms[ghosts.terms] - ghosts.predict(sample)
    for target in targets:
        weight = target.observed(sample.x) * (1 if sample.weight is None else sample.weight)
        if weight.any():
            values = terms[target.terms]
            spread = (values - (values @ weight / weight.sum())[:, None]) ** 2 @ weight
            # With no spread in the sample there is nothing to measure, so the linear figure stands.
            np.divide(
                errors[target.span] ** 2 @ weight,
                spread,
                out=ghosts.unexplained[target.span],
                where=(spread > 0) & (linear.unexplained[target.span] > 0),
            )
    return ghosts


def _takes_weights(regressor: Regressor) -> bool:
    try:
        return bool(weight_argument(regressor))
    except GhostsparkError:
        return False


def _fit(
    regressor: Regressor,
    design: Design,
    sample: Rows,
    folds: Folds,
    terms: np.ndarray,
    work: list[tuple[int, Target, int | None]],
    seed: int,
    item: int,
) -> Estimator | float:
    """Fit the regressor for `work[item]`, in a task. Returns a constant if there is nothing to learn."""
    fold, target, term = work[item]
    if term is None:
        return 0.0
    rows = np.flatnonzero((folds(sample.keys, sample.cluster) == fold) & target.observed(sample.x))
    others = np.delete(terms[: design.n_predictors, rows], target.excluded, axis=0).T
    weight = None if sample.weight is None else sample.weight[rows]
    if len(rows) < _MIN_FIT_ROWS or not others.shape[1]:
        return float(np.average(terms[term, rows], weights=weight) if len(rows) else terms[term].mean())
    try:
        return fit_clone(regressor, others, terms[term, rows], weight, seed)
    except (ValueError, TypeError) as error:
        raise GhostsparkError(
            f"The ghost regressor failed on {len(rows):,} rows ({first_line(error)}). "
            "Pass a regressor that fits a numeric array, or use ghost='additive'."
        ) from error
