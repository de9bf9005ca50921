"""The terms of a refit's loss in one loop, for a model with one output under squared error or log loss.

`RefitByLines.terms` in `stats/refit.py` defines them for every loss, in some thirty passes over a batch.
"""

import numpy as np

from ghostspark.kernels.compiling import compiled, inlined, reordering
from ghostspark.kernels.elementary import exp, log

# The same bound as in `stats/margins.py`. It keeps the odds and their inverse far from overflow.
_MAX_EXPONENT = 300.0


@inlined
def _odds(margin: float) -> float:
    return exp(min(max(margin, -_MAX_EXPONENT), _MAX_EXPONENT))


@inlined
def _fill_margins(
    predicted: np.ndarray, effect: np.ndarray, floor: float, centre: float, margins: np.ndarray
) -> None:
    if floor > 0:
        for row in range(len(margins)):
            probability = min(max(predicted[row] - effect[row], floor), 1 - floor)
            margins[row] = log(probability / (1 - probability)) - centre
    else:
        for row in range(len(margins)):
            margins[row] = predicted[row] - effect[row] - centre


@reordering
def _sum_with_squares(values: np.ndarray, weight: np.ndarray, sums: np.ndarray) -> None:
    first = second = third = fourth = 0.0
    for row in range(len(values)):
        weighted = weight[row] * values[row]
        first += weighted
        second += weighted * values[row]
        third += weighted * weight[row]
        fourth += weighted * weighted
    sums[0], sums[1], sums[2], sums[3] = first, second, third, fourth


@compiled
def fill_refit_terms(
    predicted: np.ndarray,
    effects: np.ndarray,
    probability_floor: float,
    centre: float,
    lines: np.ndarray,
    own_slope: float,
    y: np.ndarray,
    is_log_loss: bool,
    weight: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Compute each row's rise in loss and that loss's slope, for each variable's `effects`, (variable, row).

    `predicted` less an effect is a margin, or a probability if `probability_floor` is above 0. The margin
    less `centre` goes through two `lines`, which are (2, variable, intercept and slope). The first gives the
    refit without the variable. The second gives the refit with it, once `own_slope` times what the variable
    adds to the margin is put back.

    `terms` is (2, variable, row), or (2, 1, row) as scratch space if only the sums are wanted. `sums` is
    (2, variable, 4), for each term's weighted sum and sum of squares, and the same with squared weights.
    """
    margins, own = np.empty(len(y)), np.empty(len(y))
    _fill_margins(predicted, np.zeros(len(y)), probability_floor, centre, own)
    for v in range(len(effects)):
        rise, slope = terms[0, v % terms.shape[1]], terms[1, v % terms.shape[1]]
        _fill_margins(predicted, effects[v], probability_floor, centre, margins)
        a, b, a_with, b_with = lines[0, v, 0], lines[0, v, 1], lines[1, v, 0], lines[1, v, 1]
        if is_log_loss:
            for row in range(len(y)):
                without = a + b * margins[row]
                with_it = a_with + b_with * margins[row] + own_slope * (own[row] - margins[row])
                sign = 1 - 2 * y[row]
                odds_against = _odds(sign * with_it)
                rise[row] = log((1 + _odds(sign * without)) / (1 + odds_against))
                slope[row] = (with_it - without) * sign * odds_against / (1 + odds_against)
        else:
            for row in range(len(y)):
                without = a + b * margins[row]
                with_it = a_with + b_with * margins[row] + own_slope * (own[row] - margins[row])
                gain, error = with_it - without, with_it - y[row]
                rise[row], slope[row] = gain * (gain - 2 * error), 2 * gain * error
        _sum_with_squares(rise, weight, sums[0, v])
        _sum_with_squares(slope, weight, sums[1, v])
