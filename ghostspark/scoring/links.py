"""The inverse links, from margins to predictions. The outputs are on the last axis but one."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from ghostspark.models.outputs import log_odds
from ghostspark.stats.losses import probabilities

Link = Callable[[np.ndarray], np.ndarray]


def identity(margins: np.ndarray) -> np.ndarray:
    return margins


def one_against_rest(margins: np.ndarray) -> np.ndarray:
    chances = special.expit(margins)
    return chances / chances.sum(axis=-2, keepdims=True)


def from_half_log_odds(margins: np.ndarray) -> np.ndarray:
    return special.expit(2 * margins)


def signed_square(margins: np.ndarray) -> np.ndarray:
    return margins * np.abs(margins)


def softplus(margins: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, margins)


def _log_odds_after(link: Link, margins: np.ndarray) -> np.ndarray:
    return log_odds(link(margins))


_TO_PROBABILITIES = (probabilities, special.expit, one_against_rest, from_half_log_odds)

# The link is found by trying these on real rows, which spares a table of every library's objectives.
LINKS: tuple[Link, ...] = (
    identity,
    probabilities,
    np.exp,
    special.expit,
    one_against_rest,
    from_half_log_odds,
    signed_square,
    softplus,
    log_odds,
    *(partial(_log_odds_after, link) for link in _TO_PROBABILITIES),
)
