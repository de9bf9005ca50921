"""Gradient boosting of shallow, complete trees on features of one byte.

A run makes hundreds of small fits. scikit-learn's boosting spends most of a small fit in Python, holding
the lock that would let the fits run side by side. Node k has the children 2k + 1 and 2k + 2.
"""

import numpy as np

from ghostspark.kernels.compiling import compiled, part, u64

NO_CUT = 255


@part
def _best_cut(histogram: np.ndarray, least_weight: float) -> tuple[int, int]:
    """The feature and the last bin that goes left. `histogram` is (feature, bin, pull or weight)."""
    n_features, n_bins, _ = histogram.shape
    pull, mass = 0.0, 0.0
    for cut in range(n_bins):
        pull += histogram[0, cut, 0]
        mass += histogram[0, cut, 1]
    gain, best_feature, best_cut = pull * pull / (mass + 1), 0, NO_CUT
    for feature in range(n_features if mass >= 2 * least_weight else 0):
        pull_left, left = 0.0, 0.0
        for cut in range(n_bins - 1):
            # An empty bin holds rounding noise. A branch on it would be mispredicted all the time.
            is_filled = np.float64(histogram[feature, cut, 1] >= 1e-9)
            pull_left += is_filled * histogram[feature, cut, 0]
            left += is_filled * histogram[feature, cut, 1]
            if mass - left < least_weight:
                break
            pull_right = pull - pull_left
            found = pull_left * pull_left / (left + 1) + pull_right * pull_right / (mass - left + 1)
            if found > gain and left >= least_weight:
                gain, best_feature, best_cut = found, feature, cut
    return best_feature, best_cut


@compiled
def grow(
    bins: np.ndarray,
    n_bins: int,
    residual: np.ndarray,
    weight: np.ndarray,
    n_train: int,
    rate: float,
    least_weight: float,
    clip: float,
    patience: int,
    features: np.ndarray,
    cuts: np.ndarray,
    leaves: np.ndarray,
) -> int:
    """Fills in trees until the rows after `n_train` stop gaining, and returns how many to keep.

    `bins` is (row, feature). The loss is Huber's, with its bend at `clip`. `residual` is used up.
    """
    n_rows, n_features = bins.shape
    n_inner = features.shape[1]
    histogram = np.zeros(((n_inner + 1) // 2, n_features, n_bins, 2))
    flat, size = histogram.reshape(-1), 2 * n_features * n_bins
    cells = flat.reshape(-1, size)
    node, counted = np.zeros(n_rows, np.uint32), np.zeros(n_train + 1, np.uint32)
    totals = np.zeros((n_inner + 1, 2))
    best_loss, best = np.inf, 0
    for tree in range(len(features) + 1):
        loss = 0.0
        for row in range(n_train, n_rows):
            bent = min(abs(residual[row]), clip)
            loss += weight[row] * bent * (2 * abs(residual[row]) - bent)
        if loss < best_loss * (1 - 1e-4):
            best_loss, best = loss, tree
        if tree == len(features) or tree - best >= patience:
            break
        node[:] = 0
        first = 0
        while first < n_inner:
            # Only left children are counted. A right one is its parent less that.
            for k in range((first - 1) // 2 if first else -1, -1, -1):
                parent, right = cells[k], cells[2 * k + 1]
                for cell in range(size):
                    right[cell] = parent[cell]
            for k in range(0, first + 1, 2):
                cells[k] = 0.0
            count = u64(0)
            for row in range(u64(n_train)):
                counted[count] = row
                count += u64((node[row] - first + 1) & 1)
            for i in range(count):
                row = counted[i]
                mass = weight[row]
                pull, start = mass * min(max(residual[row], -clip), clip), (node[row] - first) * size
                for feature in range(n_features):
                    at_bin = u64(start + 2 * (feature * n_bins + bins[row, feature]))
                    flat[at_bin] += pull
                    flat[at_bin + u64(1)] += mass
            for k in range(1, first + 1, 2):
                left, right = cells[k - 1], cells[k]
                for cell in range(size):
                    right[cell] -= left[cell]
            for k in range(first + 1):
                features[tree, first + k], cuts[tree, first + k] = _best_cut(histogram[k], least_weight)
            tested, above = features[tree], cuts[tree]
            for row in range(u64(n_rows)):
                at = node[row]
                node[row] = 2 * at + 1 + (bins[row, tested[at]] > above[at])
            first = 2 * first + 1
        totals[:] = 0.0
        for row in range(n_train):
            totals[node[row] - n_inner, 0] += weight[row] * min(max(residual[row], -clip), clip)
            totals[node[row] - n_inner, 1] += weight[row]
        for leaf in range(n_inner + 1):
            leaves[tree, leaf] = rate * totals[leaf, 0] / (totals[leaf, 1] + 1)
        for row in range(n_rows):
            residual[row] -= leaves[tree, node[row] - n_inner]
    return best


@compiled
def add_trees(
    bins: np.ndarray, features: np.ndarray, cuts: np.ndarray, leaves: np.ndarray, total: np.ndarray
) -> None:
    """`bins` is (feature, row)."""
    n_inner, block = features.shape[1], 2048
    nodes = np.zeros(block, np.uint8)
    for start in range(0, len(total), block):
        sums = total[start : start + block]
        node = nodes[: len(sums)]
        for tree in range(len(features)):
            node[:] = 0
            # Every node is tried on every row, since the compiler then takes dozens of rows at a time.
            for k in range(n_inner):
                column, cut = bins[features[tree, k], start : start + block], cuts[tree, k]
                at, left, right = np.uint8(k), np.uint8(2 * k + 1), np.uint8(2 * k + 2)
                for row in range(len(node)):
                    below = right if column[row] > cut else left
                    node[row] = below if node[row] == at else node[row]
            leaf = leaves[tree]
            for row in range(len(node)):
                sums[row] += leaf[np.uint8(node[row] - n_inner)]
