"""Encodes a variable as a few numbers, its responses, for donor ghosts to predict from the other variables.

Rows with similar predictions can then exchange values. A number is its own response, with its rank if it is
skewed. Levels and missingness become indicators, or discriminant scores if there are many. This runs on the
driver, on the sample of donors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.replacement.ordering import Distinct, centred_ranks
from ghostspark.stats.hashing import canonical
from ghostspark.stats.levels import LevelSums
from ghostspark.table.reading import hash_batch

# The most responses for a variable's levels, or for the target. Each costs a boosted fit in each fold.
_MAX_CODINGS = 3
# The discriminant analysis uses only this many of the best terms, which keeps its matrices small.
_MAX_CODING_TERMS = 48
# A number's rank is predicted too when they are correlated less than this, as with much skew.
_MIN_RANK_CORRELATION = 0.9


@dataclass(frozen=True)
class Responses:
    """The numeric encoding of one variable in each sampled row."""

    values: np.ndarray
    """(response, row), NaN where a row lacks it. Those of `numbers` come first."""
    numbers: list[int]
    """The inputs that are responses as they are."""
    is_ordered: bool
    """Whether the variable is one number, so that near values have near effects."""
    value_id: np.ndarray
    """An integer for each row, equal where the variable is equal, and in its order if it has one."""


def responses_of(
    block: np.ndarray,
    x: np.ndarray,
    distinct: dict[int, Distinct],
    terms: np.ndarray,
    others: np.ndarray,
    weight: np.ndarray,
) -> Responses:
    """Encode the variable whose inputs are `block`, in the rows `x`.

    `distinct` has the values of each input that is not a category. `terms` is the design matrix of the rows,
    (term, row), and `others` marks the terms of the other variables.
    """
    numbers = [j for j in block.tolist() if j in distinct and len(distinct[j].values) > 2]
    values = [x[j] for j in numbers]
    if is_ordered := len(numbers) == len(block) == 1:
        present = ~np.isnan(values[0])
        value_id = distinct[numbers[0]].of_row
        rank = np.full(len(present), np.nan)
        rank[present] = centred_ranks(value_id[present])
        if np.corrcoef(values[0][present], rank[present])[0, 1] < _MIN_RANK_CORRELATION:
            values.append(rank)
    discrete = [np.isnan(x[j]) * 1.0 if j in numbers else x[j] for j in block]
    state = np.zeros(x.shape[1], np.intp)
    if any(column.any() for column in discrete):
        state = _combination_ids(discrete)
    # A state is a combination of levels and missing flags. If there are few, each but one gets an indicator.
    count = state.max() + 1
    codings = (
        np.eye(count)[1:]
        if count <= _MAX_CODINGS + 1
        else _discriminant_codings(state, terms[others], weight)
    )
    values += list(codings[:, state])
    if not is_ordered:
        # These stay in the order of their hashes, so that the strata are random ones.
        value_id = _combination_ids([x[block]])
    return Responses(np.array(values).reshape(-1, x.shape[1]), numbers, is_ordered, value_id)


def responses_of_text(score: np.ndarray, token: np.ndarray) -> Responses:
    """Encode a free text by `score`, the model's prediction with it. `token` is the text's hash."""
    value_id = np.unique(np.array([score, np.nan_to_num(token)]), axis=1, return_inverse=True)[1]
    return Responses(score[None], [], True, value_id.ravel())


def outcomes_of(y: np.ndarray, is_label: bool) -> np.ndarray:
    """Encode the target as a few standardised responses. Classes become indicators of the most frequent."""
    if is_label and len(y):
        classes, counts = np.unique(y[~np.isnan(y)], return_counts=True)
        frequent = classes[np.argsort(-counts, kind="stable")][: min(len(classes) - 1, _MAX_CODINGS)]
        y = np.where(np.isnan(y), np.nan, y == frequent[:, None])
    varying = [values for values in y[:_MAX_CODINGS] if len(np.unique(values[~np.isnan(values)])) > 1]
    return np.array([(values - np.nanmean(values)) / np.nanstd(values) for values in varying]).reshape(
        -1, y.shape[1]
    )


def _combination_ids(columns: list[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of these columns' values, and return each row's number."""
    return Distinct.of(hash_batch(list(map(canonical, columns)), columns[0].shape[-1])).of_row


def _discriminant_codings(state: np.ndarray, others: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Give each state the numeric codes that the terms `others` predict best, as (coding, state)."""
    count = state.max() + 1
    centred = others - (others @ weight / weight.sum())[:, None]
    spread = np.sqrt(centred**2 @ weight)
    centred = centred[spread > 0] / spread[spread > 0, None]
    sums = LevelSums.of(np.ascontiguousarray(centred.T), weight, state, count)
    means = sums.deviations()
    best_terms = np.argsort(-(sums.weight @ means**2), kind="stable")[:_MAX_CODING_TERMS]
    values, vectors = np.linalg.eigh((centred[best_terms] * weight) @ centred[best_terms].T)
    whitened = means[:, best_terms] @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))
    # Fisher's discriminants: the directions along which the states' means lie furthest apart.
    separation, directions = np.linalg.eigh((whitened.T * sums.weight) @ whitened)
    codings = (whitened @ directions[:, separation > 1e-9][:, ::-1][:, :_MAX_CODINGS]).T
    # With too few predictors to tell the states apart, indicators of the frequent ones fill in.
    frequent = np.argsort(-sums.weight, kind="stable")[: _MAX_CODINGS - len(codings)]
    return np.vstack([codings, np.arange(count) == frequent[:, None]])
