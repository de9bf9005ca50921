"""Ghosts from any scikit-learn regressor, fitted so that none predicts a row it has seen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ghostspark.engines.base import Table
from ghostspark.errors import GhostsparkError, first_line
from ghostspark.models.library import Estimator
from ghostspark.models.sklearn.fitting import fit_clone, weight_argument
from ghostspark.options import Regressor
from ghostspark.replacement.design import Design
from ghostspark.replacement.ghosts import Ghosts, Target
from ghostspark.stats.hashing import uniform
from ghostspark.table.rows import Rows

MAX_ROWS = 40_000
_FEWEST_ROWS = 5


def half_of(keys: np.ndarray) -> np.ndarray:
    return uniform(keys, "half") < 0.5


@dataclass(eq=False)
class LearnedGhosts(Ghosts):
    """Every row belongs to one of two halves, and is predicted by the models fitted on the other."""

    is_learned = True

    models: list[list[Estimator | float]]
    """By half and predicted term: a regressor, or a constant where there was nothing to learn from."""

    def _predict(self, predictors: np.ndarray, rows: Rows) -> np.ndarray:
        predicted = np.empty((len(self.terms), len(rows)))
        for half, models in enumerate(self.models):
            if not len(unseen := np.flatnonzero(half_of(rows.keys) != half)):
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


def learn_ghosts(
    regressor: Regressor, linear: Ghosts, sample: Rows, table: Table, seed: int
) -> LearnedGhosts:
    """`linear` gives the terms to predict, and says which of them the others determine exactly."""
    if sample.weight is not None:
        weight_argument(regressor)
    sample = sample.take(slice(MAX_ROWS))
    design, targets, n_terms = linear.design, linear.targets, len(linear.terms)
    work = [
        (half, target, term if linear.unexplained[target.span][i] or target.needs else None)
        for half in (0, 1)
        for target in targets
        for i, term in enumerate(target.terms)
    ]
    terms = design.matrix(sample.x)
    fitted = table.each(
        "Fitting the ghosts", partial(_fit, regressor, design, sample, terms, work, seed), len(work)
    )
    ghosts = LearnedGhosts(design, targets, linear.unexplained.copy(), [fitted[:n_terms], fitted[n_terms:]])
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


def _fit(
    regressor: Regressor,
    design: Design,
    sample: Rows,
    terms: np.ndarray,
    work: list[tuple[int, Target, int | None]],
    seed: int,
    item: int,
) -> Estimator | float:
    half, target, term = work[item]
    if term is None:
        return 0.0
    rows = np.flatnonzero((half_of(sample.keys) == half) & target.observed(sample.x))
    others = np.delete(terms[: design.n_predictors, rows], target.excluded, axis=0).T
    weight = None if sample.weight is None else sample.weight[rows]
    if len(rows) < _FEWEST_ROWS or not others.shape[1]:
        return float(np.average(terms[term, rows], weights=weight) if len(rows) else terms[term].mean())
    try:
        return fit_clone(regressor, others, terms[term, rows], weight, seed)
    except (ValueError, TypeError) as error:
        raise GhostsparkError(
            f"The ghost regressor failed on {len(rows):,} rows ({first_line(error)}). "
            "Pass a regressor that fits a numeric array, or use ghost='additive'."
        ) from error
