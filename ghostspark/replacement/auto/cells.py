"""Groups the donors of one variable into cells of similar rows, and each cell into strata of similar values.

The variable is encoded as a few numeric responses, and their predictions from the other variables are its
scores. A cell is a leaf of a tree that splits on the scores. A row takes one donor from each stratum of its
cell, which is as unbiased as independent draws but has much less noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.replacement.ordering import Distinct, stable_order

# Each stratum costs one prediction for each row and variable, and more strata leave less noise.
MAX_STRATA = 8
# A cell is split while the variance that this removes from a score is above this share of the residual
# variance. Smaller cells match more closely, but have fewer donors.
_MIN_SPLIT_GAIN = 0.005
# A donor's number is shifted by the difference in scores only if that takes this share off its variance in
# the cell. For less, it is better left as the real value.
_MIN_SHIFT_GAIN = 0.1
# The cap is the noise of a mean of two donors. It keeps 1 - noise, which is divided by, away from 0.
_MAX_CELL_MEAN_NOISE = 0.5


@dataclass(frozen=True)
class DonorCandidates:
    """The donors of one cross-fitting fold, with their scores from the other fold's fit."""

    rows: np.ndarray
    """Their positions in the sample."""
    values: np.ndarray
    """The variable's inputs, (input, donor)."""
    scores: np.ndarray
    responses: np.ndarray
    """(response, donor), like `scores`, which predict them."""
    weight: np.ndarray
    copies: np.ndarray
    """How many independent observations each donor counts as."""
    cluster: np.ndarray | None
    value_id: np.ndarray
    """An integer for each donor, equal where the variable is equal, and in its order if it has one."""
    shiftable: np.ndarray
    """The positions of the responses that are numbers with enough distinct values to be shifted."""
    is_ordered: bool
    """Whether the variable is one number, so that near values have near effects."""


@dataclass(frozen=True)
class Cells:
    """A tree that assigns a row to a cell by its scores, and the donors of each cell."""

    split_score: np.ndarray
    """For each node, the score that it compares with its `threshold`."""
    threshold: np.ndarray
    child: np.ndarray
    """For each node, its left child, or 0 for a leaf. The right child is the next node."""
    cell_at: np.ndarray
    """For each node that is a leaf, the number of its cell."""
    donors: np.ndarray
    """The donors' positions in the sample, sorted by cell and then by stratum."""
    values: np.ndarray
    """The variable's inputs in the donors, in that order, as (input, donor)."""
    cumulative: np.ndarray
    """The cumulative sum of the donors' weights, whose mean is 1. It starts from 0 and ends with infinity."""
    guide: np.ndarray
    """For each whole number, the last position at which `cumulative` is no higher. It shortens a search."""
    starts: np.ndarray
    """Where each stratum of each cell starts among the donors, and where the last ends."""
    is_shifted: np.ndarray
    """(shiftable response, cell): whether a donor's number is shifted by the difference in scores."""
    donor_scores: np.ndarray
    """(shiftable response, donor): the donors' own scores."""
    cell_mean_noise: np.ndarray
    """For each cell, the sampling variance of the mean of its donors, as a share of one donor's variance."""
    draw_noise: np.ndarray
    """For each cell, the variance of the stratified draws' mean about the cell's mean, as the same share."""
    draw_noise_error: float
    """How far off `draw_noise` may be on average. For a number it depends on how smooth the model is."""
    impurity: float
    """The probability that two rows of one cell differ in the variable (the Gini impurity)."""

    def find(self, scores: np.ndarray) -> np.ndarray:
        """Return each row's cell, from `scores`, which is (score, row)."""
        return self.cell_at[_leaves(scores, self.split_score, self.threshold, self.child)]

    @property
    def stratum_weights(self) -> np.ndarray:
        """The total weight of each stratum's donors, as (cell, stratum)."""
        return np.diff(self.cumulative[self.starts]).reshape(-1, MAX_STRATA)

    @property
    def turns(self) -> int:
        """The number of strata that the fullest cell uses, each of which takes one perturbation."""
        return int(np.flatnonzero(np.diff(self.starts).reshape(-1, MAX_STRATA).any(axis=0)).max()) + 1


def make_cells(candidates: DonorCandidates, min_donors: float) -> Cells:
    """Split the candidates into stratified cells, each of at least `min_donors` effective observations."""
    scores, weight = candidates.scores, candidates.weight / candidates.weight.mean()
    residuals = candidates.responses - scores
    residuals[np.isnan(residuals)] = 0
    weighted = weight * residuals[:1].sum(axis=0)
    copies = candidates.copies / _design_effect(weighted, candidates.cluster, np.zeros(len(weight), np.intp))
    split_score, threshold, child = _grow_tree(scores, residuals, weight, copies, min_donors)
    cell_at = np.cumsum(child == 0) - 1
    cell = cell_at[_leaves(scores, split_score, threshold, child)]
    cell_weight, shiftable = np.bincount(cell, weight), candidates.shiftable

    def deviations(values: np.ndarray) -> np.ndarray:
        """Return each value less its cell's mean, or 0 where it is missing."""
        if not (is_missing := np.isnan(values)).any():
            return values - (np.bincount(cell, weight * values) / cell_weight)[cell]
        known, values = weight * ~is_missing, np.where(is_missing, 0, values)
        means = np.bincount(cell, known * values) / np.maximum(np.bincount(cell, known), 1e-300)
        return np.where(is_missing, 0, values - means[cell])

    def variance(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, weight * deviations(values) ** 2) / cell_weight

    is_shifted = np.zeros((len(shiftable), len(cell_weight)), bool)
    for k in np.flatnonzero(np.ptp(scores, axis=1)[shiftable]):
        response, score = candidates.responses[shiftable[k]], scores[shiftable[k]]
        is_shifted[k] = variance(response - score) < (1 - _MIN_SHIFT_GAIN) * variance(response)

    # Where donors are shifted, they differ by their residuals, and no two give the same value.
    row_is_shifted, value_id = np.asarray(is_shifted.any(axis=0))[cell], candidates.value_id
    is_missing, emphasis, rank = np.zeros(len(cell), bool), np.ones(len(cell)), np.arange(len(cell))
    if candidates.is_ordered:
        value = candidates.responses[0] - scores[0] * row_is_shifted
        is_missing, squares = np.isnan(value), deviations(value) ** 2
        emphasis = np.sqrt(
            1 + squares / np.maximum(np.bincount(cell, weight * squares) / cell_weight, 1e-300)[cell]
        )
        shifted = np.flatnonzero(row_is_shifted & ~is_missing)
        rank[shifted[stable_order(value[shifted].astype(np.float32))]] = shifted
    pairs = as_drawn = _Pairs.of(cell, value_id, weight)
    if row_is_shifted.any():
        as_drawn = _Pairs.of(cell, np.where(row_is_shifted & ~is_missing, rank - len(cell), value_id), weight)
    stratum, draw_noise = _stratify(as_drawn, weight, emphasis, is_missing)
    strata = (cell * MAX_STRATA + stratum)[as_drawn.order]
    order, strata = (
        as_drawn.order[stable_order(strata)],
        np.bincount(strata, minlength=len(cell_weight) * MAX_STRATA),
    )
    cumulative = np.concatenate([[0], np.cumsum(weight[order])])
    copies = candidates.copies / _design_effect(weighted, candidates.cluster, cell)
    cell_mean_noise = np.minimum(np.bincount(cell, weight**2 / copies) / cell_weight**2, _MAX_CELL_MEAN_NOISE)
    impurity = (1 - np.bincount(pairs.cell, pairs.weight**2) / cell_weight**2) / (1 - cell_mean_noise)
    draw_noise_error = float(np.average(draw_noise, weights=cell_weight)) / MAX_STRATA * candidates.is_ordered
    return Cells(
        split_score,
        threshold,
        child,
        cell_at,
        donors=candidates.rows[order].astype(np.int32),
        values=candidates.values.take(order, axis=1),
        cumulative=np.append(cumulative, np.inf),
        guide=_guide(cumulative),
        starts=np.append(0, np.cumsum(strata)),
        is_shifted=is_shifted,
        donor_scores=scores[shiftable].astype(np.float32).take(order, axis=1),
        cell_mean_noise=cell_mean_noise,
        draw_noise=draw_noise / (MAX_STRATA if candidates.is_ordered else 1),
        draw_noise_error=draw_noise_error,
        impurity=float(np.average(impurity, weights=cell_weight)),
    )


def _guide(cumulative: np.ndarray) -> np.ndarray:
    """Return `Cells.guide`. It has one more entry than any point needs, to bound the search from above."""
    ceilings = np.ceil(cumulative).astype(np.intp)
    return (np.cumsum(np.bincount(ceilings, minlength=ceilings[-1] + 2)) - 1).astype(np.int32)


def _design_effect(residuals: np.ndarray, cluster: np.ndarray | None, cell: np.ndarray) -> float:
    """Return how many donors of a cell are worth one independent one, given that clusters are alike."""
    if cluster is None or not (row_squares := (residuals**2).sum()):
        return 1.0
    cluster_sums = _Pairs.of(cell, np.unique(cluster, return_inverse=True)[1], residuals).weight
    return max(round(float((cluster_sums**2).sum() / row_squares), 3), 1.0)


def _grow_tree(
    scores: np.ndarray, residuals: np.ndarray, weight: np.ndarray, copies: np.ndarray, min_donors: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Grow the tree of cells. Returns each node's score to split on, threshold and left child."""
    from ghostspark.kernels import cells  # noqa: PLC0415 (numba is slow)

    max_nodes = 2 * len(weight) + 1
    tree = np.zeros(max_nodes, np.int64), np.zeros(max_nodes), np.zeros(max_nodes, np.int64)
    varying = np.flatnonzero(np.ptp(scores, axis=1))
    by_score = np.array([stable_order(scores[k].astype(np.float32)) for k in varying], np.int64)
    size = cells.grow_cell_tree(
        scores.take(varying, axis=0),
        residuals.take(varying, axis=0),
        by_score.reshape(len(varying), len(weight)),
        weight,
        _writable(copies),
        min_donors,
        _MIN_SPLIT_GAIN,
        *tree,
    )
    return np.append(varying, 0)[tree[0][:size]], tree[1][:size].copy(), tree[2][:size].copy()


def _leaves(
    scores: np.ndarray, split_score: np.ndarray, threshold: np.ndarray, child: np.ndarray
) -> np.ndarray:
    """Return the leaf node that each row reaches."""
    from ghostspark.kernels import cells  # noqa: PLC0415 (numba is slow)

    found = np.zeros(scores.shape[1], np.int64)
    cells.find_leaves(
        _writable(scores), _writable(split_score), _writable(threshold), _writable(child), found
    )
    return found


def _writable(array: np.ndarray) -> np.ndarray:
    """Make an array contiguous and writable. An unpickled, read-only one would make numba compile again."""
    return np.require(array, requirements=["C", "W"])


@dataclass(frozen=True)
class _Pairs:
    """The distinct (cell, value) pairs of some rows, in order."""

    order: np.ndarray
    """The rows, sorted by their pairs."""
    of_row: np.ndarray
    cell: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, cell: np.ndarray, value_id: np.ndarray, weight: np.ndarray) -> _Pairs:
        span = np.ptp(value_id) + 1
        pairs = Distinct.of(cell * span + value_id - value_id.min())
        return cls(pairs.order, pairs.of_row, pairs.values // span, np.bincount(pairs.of_row, weight))


def _stratify(
    pairs: _Pairs, weight: np.ndarray, emphasis: np.ndarray, is_missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's stratum, and each cell's `draw_noise` if the effects of its values were unrelated.

    Strata hold equal amounts of weight times `emphasis`, so that a far tail is cut finely.
    """
    value, cell_of, value_weight = pairs.of_row, pairs.cell, pairs.weight
    mass = np.bincount(value, weight * emphasis)

    def before(values: np.ndarray) -> np.ndarray:
        """Sum `values` over the earlier pairs of the same cell."""
        totals = np.bincount(cell_of, values)
        return np.cumsum(values) - values - (np.cumsum(totals) - totals)[cell_of]

    # A value is a stratum alone if its cell has few values, if it is the missing value, or if it is frequent.
    # The bound on frequency leaves at least one stratum for the other values.
    alone = (np.bincount(cell_of) <= MAX_STRATA)[cell_of] | (np.bincount(value, is_missing) > 0)
    alone |= mass > np.bincount(cell_of, mass)[cell_of] / (MAX_STRATA - 1.01)
    n_alone, shared = np.bincount(cell_of, alone)[cell_of], mass * ~alone
    quantile = (before(shared) + shared / 2) / np.maximum(np.bincount(cell_of, shared), 1e-300)[cell_of]
    among_rest = np.clip(n_alone + np.floor(quantile * (MAX_STRATA - n_alone)), n_alone, MAX_STRATA - 1)
    stratum = np.where(alone, before(alone * 1.0), among_rest).astype(np.intp)

    probability, n_cells = value_weight / np.bincount(cell_of, value_weight)[cell_of], cell_of[-1] + 1
    shares = np.bincount(cell_of * MAX_STRATA + stratum, probability, n_cells * MAX_STRATA).reshape(
        n_cells, MAX_STRATA
    )
    tie_probability = np.bincount(cell_of, probability**2)
    unequal_in_one_stratum = np.maximum((shares**2).sum(axis=1) - tie_probability, 0)
    return stratum[value], unequal_in_one_stratum / np.maximum(1 - tie_probability, 1e-9)
