"""Converts what a model returns into an (output, row) array, and between probabilities and log odds."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ghostspark.errors import GhostsparkError
from ghostspark.stats.losses import probabilities

# Probabilities are clipped this far from 0 and 1, whose log odds are infinite. That bounds them near ±14.
_MIN_PROBABILITY = 1e-6
NOT_FINITE = "it predicts NaN or infinity"


class NotFinite(FloatingPointError):
    """The cause attached to the error for NaN or infinite predictions.

    A scorer recognises it, and tells the user which variable it had replaced.
    """


def as_matrix(predictions: object, rows: int) -> np.ndarray:
    """Return predictions in any array-like form as a new (output, row) array of doubles."""
    try:
        values = np.asarray(predictions)
        if values.dtype == object and values.ndim and len(values) and np.ndim(values.flat[0]) == 1:
            values = np.stack(list(values.ravel()))
        values = values.astype(float)
    except (TypeError, ValueError):
        raise GhostsparkError(
            "The model's predictions are not numbers. "
            "For a classifier, have it return probabilities, not labels."
        ) from None
    if values.ndim not in (1, 2) or len(values) != rows or not values.size:
        raise GhostsparkError(
            f"The model returned the shape {values.shape} for {rows:,} rows. "
            "It must return one prediction, or one row of them, for each row."
        )
    return np.ascontiguousarray(values.reshape(rows, -1).T)


def check_finite(predicted: np.ndarray) -> np.ndarray:
    """Return the predictions unchanged, or raise if any is NaN or infinite."""
    if not np.isfinite(predicted).all():
        raise GhostsparkError(
            "The model predicts NaN or infinity for some rows, as they are or with a variable replaced. "
            "If its own predictions have any, filter those rows out. Otherwise, a linear ghost can be "
            "fractional or outside a column's range: use ghost='auto', which gives the model only values "
            "that occur, or list a column of codes in `categorical`."
        ) from NotFinite(NOT_FINITE)
    return predicted


def log_odds(probability: np.ndarray) -> np.ndarray:
    """Return margins from probabilities (..., output, row): the logit of one output, the log of several."""
    probability = np.clip(probability, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    return special.logit(probability) if probability.shape[-2] == 1 else np.log(probability)


def probabilities_from_margins(margins: object, rows: int, is_multi_label: bool) -> np.ndarray:
    """Return (row, output) probabilities from margins: softmax over classes, else the logistic function."""
    values = as_matrix(margins, rows)
    return (special.expit(values) if is_multi_label else probabilities(values)).T


def indicators(labels: object, known: Sequence[Hashable]) -> np.ndarray:
    """Return a (row, known label) indicator matrix, which does not depend on how labels are numbered."""
    return pd.Index(list(known)).get_indexer(pd.Index(np.ravel(np.asarray(labels))))[:, None] == np.arange(
        len(known)
    )


def row_checksums(features: Any) -> np.ndarray:
    """Summarise a (row, feature) table as a (2, row) array: a checksum, and the count of missing values."""
    if hasattr(features, "tocsr"):
        rows = features.tocsr().astype(float)
        is_missing, rows.data = rows.copy(), np.nan_to_num(rows.data, nan=np.pi)
        is_missing.data = np.isnan(is_missing.data) * 1.0
        weights = np.random.default_rng(0).uniform(1, 2, rows.shape[1])
        return np.array([rows @ weights, is_missing @ np.ones(rows.shape[1])])
    frame = features if isinstance(features, pd.DataFrame) else pd.DataFrame(np.asarray(features))
    hashes = pd.util.hash_pandas_object(frame, index=False, categorize=False).to_numpy()
    # Keep 52 bits of each hash, which a double holds exactly.
    return np.array([hashes >> np.uint64(12), frame.isna().sum(axis=1)], float)
