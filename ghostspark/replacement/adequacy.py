"""Checks what the conditional test assumes: that a ghost's residuals do not depend on the other variables."""

import numpy as np

from ghostspark.errors import quoted
from ghostspark.replacement.ghosts import Ghosts, bucket_chances
from ghostspark.table.rows import Rows

_MAX_ROWS = 20_000
# A correlation counts when it is both large enough to matter and this many standard errors from 0.
_MATTERS, _STANDARD_ERRORS = 0.1, 5.5


def adequacy_warnings(ghosts: Ghosts, sample: Rows, names: list[str]) -> list[str]:
    if not (doubtful := [names[v] for v in _inadequate(ghosts, sample)]):
        return []
    return [
        f"The ghost model is inadequate for {quoted(doubtful)}: the residuals depend on the other "
        "variables, so their p-values can be too small. Try ghost='additive' or a regressor, and list "
        "columns with few values in `categorical`."
    ]


def _inadequate(ghosts: Ghosts, sample: Rows) -> list[int]:
    """The variables whose residuals show a trend, or a spread that changes."""
    sample = sample.take(slice(_MAX_ROWS))
    terms, predicted = ghosts.design.matrix(sample.x), ghosts.predict(sample)
    n_linear = ghosts.design.n_linear
    linear = _standardised(terms[:n_linear])
    shapes = np.vstack([linear, _standardised(np.abs(linear))])
    found = set()
    for target in ghosts.targets:
        observed = target.observed(sample.x)
        if observed.sum() < 2 or not ghosts.unexplained[target.span].any():
            continue
        ghost = predicted[target.span]
        residual = terms[target.terms] - (bucket_chances(ghost)[1:] if target.factor else ghost)
        # A drawn level has the right spread by construction; only a number's residual is reused.
        signs = residual if target.factor else np.vstack([residual, np.abs(residual)])
        signals = np.zeros_like(signs)
        signals[:, observed] = _standardised(signs[:, observed])
        own = _standardised(ghost)
        with_others = signals @ shapes.T
        excluded = target.excluded[target.excluded < n_linear]
        with_others[:, np.concatenate([excluded, excluded + n_linear])] = 0
        with_ghost = signals @ np.vstack([own, _standardised(np.abs(own))]).T
        strongest = max(np.abs(with_others).max(), np.abs(with_ghost).max()) / observed.sum()
        if strongest > max(_MATTERS, _STANDARD_ERRORS / np.sqrt(observed.sum())):
            found.add(target.variable)
    return sorted(found)


def _standardised(x: np.ndarray) -> np.ndarray:
    centred = x - x[:, :1]
    centred -= centred.mean(axis=1, keepdims=True)
    spread = centred.std(axis=1, keepdims=True)
    return centred / np.where(spread > 0, spread, 1)
