"""Small gradient-boosted regression trees on binned columns, for donor ghosts and the checks.

`binning.py` bins the columns, which are called features, and `screening.py` chooses among them.
`kernels/boosting.py` grows and applies the trees.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.replacement.binning import BinnedRows, BinsByFeature

# A level's mean is shrunk as if by this many average rows, so that a rare level is not ranked on its noise.
_LEVEL_PRIOR_WEIGHT = 4


@dataclass(frozen=True)
class BoostingSettings:
    """The hyperparameters of one boosted fit."""

    max_features: int
    """How many features the screening keeps."""
    depth: int
    max_trees: int
    rate: float
    """The learning rate."""
    patience: int
    """Boosting stops after this many trees with no gain on the validation rows."""
    min_leaf_weight: float = 8.0
    """The minimum weight on each side of a split."""


@dataclass(frozen=True)
class BoostedTrees:
    """A fitted ensemble of complete binary trees.

    They read some of a sample's features, and then `further` ones: the bins of numbers that only this fit
    has, as (feature, row).
    """

    used: np.ndarray
    """The features that the trees may split on."""
    orders: dict[int, np.ndarray]
    """For a category, by its position in `used`: each bin's rank by mean response. Trees split on that."""
    features: np.ndarray
    """(tree, inner node): the position in `used` of the feature that the node tests."""
    cuts: np.ndarray
    """(tree, inner node): the last bin that goes left."""
    leaves: np.ndarray
    """(tree, leaf): the value that the leaf adds."""

    @classmethod
    def fit(
        cls,
        rows: BinnedRows,
        used: np.ndarray,
        further: np.ndarray,
        response: np.ndarray,
        residual: np.ndarray,
        growth: BoostingSettings,
        clip: float,
    ) -> BoostedTrees:
        """Fit trees to `residual` from the features `used`, by Huber's loss with the threshold `clip`.

        `response`, the quantity whose residual that is, serves only to order the levels of categories.
        """
        from ghostspark.kernels import boosting  # noqa: PLC0415 (numba is slow)

        n, weight, n_bins = rows.n_train, rows.weight, rows.sample.n_bins
        orders = {
            place: _rank_levels(rows[feature][:n], response[:n], weight[:n], n_bins)
            for place, feature in enumerate(used)
            if rows.sample.is_category[feature]
        }
        shape = (growth.max_trees, 2**growth.depth - 1)
        trees = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8), np.zeros((shape[0], shape[1] + 1))
        settings = (growth.rate, growth.min_leaf_weight, float(clip), growth.patience)
        bins = _tree_inputs(rows, used, orders, further)
        by_row = np.ascontiguousarray(bins[:, :n].T)
        kept = boosting.grow(bins, by_row, n_bins, np.array(residual, float), weight, *settings, *trees)
        return cls(used, orders, *(part[:kept].copy() for part in trees))

    def __call__(self, bins: BinsByFeature, further: np.ndarray) -> np.ndarray:
        """Return the prediction for each row."""
        from ghostspark.kernels import boosting  # noqa: PLC0415 (numba is slow)

        total = np.zeros(further.shape[1])
        if len(self.leaves):
            # Unpickled arrays may be read-only, for which numba would compile the kernel again.
            features, cuts, leaves = self.features.copy(), self.cuts.copy(), self.leaves.copy()
            boosting.add_trees(
                _tree_inputs(bins, self.used, self.orders, further), features, cuts, leaves, total
            )
        return total


def _rank_levels(bins: np.ndarray, response: np.ndarray, weight: np.ndarray, n_bins: int) -> np.ndarray:
    """Rank a category's bins by their shrunken mean response."""
    centred = response - np.average(response, weights=weight)
    means = np.bincount(bins, centred * weight, n_bins) / (
        np.bincount(bins, weight, n_bins) + _LEVEL_PRIOR_WEIGHT
    )
    return np.argsort(np.argsort(means, kind="stable")).astype(np.uint8)


def _tree_inputs(
    bins: BinsByFeature, used: np.ndarray, orders: dict[int, np.ndarray], further: np.ndarray
) -> np.ndarray:
    """Return the bins of the features `used` and the further ones. A category gives its bins' ranks."""
    return np.array(
        [*(orders[k].take(bins[j]) if k in orders else bins[j] for k, j in enumerate(used)), *further]
    )
