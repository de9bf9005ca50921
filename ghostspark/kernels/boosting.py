"""Gradient boosting of shallow, complete trees on features binned to one byte, for `replacement/boosting.py`.

Fitting the ghosts takes hundreds of small fits. scikit-learn's boosting spends most of a small fit in Python,
holding the GIL, so those fits could not run in parallel threads. Trees are stored as heaps: node k has the
children 2k + 1 and 2k + 2.
"""

import numpy as np

from ghostspark.kernels.compiling import compiled, inlined, u64
from ghostspark.kernels.vectors import add_16_bytes

# No one-byte bin is above this cut, so a node that has it sends every row left.
NO_CUT = 255
# A bin with less weight is empty: subtracting histograms leaves rounding noise in it.
_MIN_BIN_WEIGHT = 1e-9
# A later split must beat the best so far by this factor, or rounding would decide between equal ones.
_TIE_FACTOR = 1 + 1e-12
# Early stopping ignores a smaller relative fall in the validation loss, as not worth more trees.
_MIN_IMPROVEMENT = 1e-4
# Prediction takes this many rows at a time: enough for long vector loops, few enough to stay in the cache.
_CHUNK_ROWS = 2048


@inlined
def _best_cut(histogram: np.ndarray, min_weight: float, sums: np.ndarray) -> tuple[int, int]:
    """Return a node's best split, as the feature and the last bin that goes left, or `NO_CUT` if none helps.

    `histogram` is (feature, bin, 2), with the sums of the weighted, clipped residuals and of the weights. The
    same two sums of each child are written to `sums`. The 1 added to each weight is an L2 penalty on the leaf
    values. Each child needs `min_weight`.
    """
    n_features, n_bins, _ = histogram.shape
    gradient, weight = 0.0, 0.0
    for cut in range(n_bins):
        gradient += histogram[0, cut, 0]
        weight += histogram[0, cut, 1]
    best_gain, best_feature, best_cut = gradient * gradient / (weight + 1), 0, NO_CUT
    sums[0, 0], sums[0, 1] = gradient, weight
    for feature in range(n_features if weight >= 2 * min_weight else 0):
        gradient_left, weight_left = 0.0, 0.0
        for cut in range(n_bins - 1):
            # Empty bins are multiplied by 0, because a branch on them would often be mispredicted.
            is_filled = np.float64(histogram[feature, cut, 1] >= _MIN_BIN_WEIGHT)
            gradient_left += is_filled * histogram[feature, cut, 0]
            weight_left += is_filled * histogram[feature, cut, 1]
            if weight - weight_left < min_weight:
                break
            # The gain is this fraction. Comparing it without a division is several times faster.
            gradient_right, left, right = gradient - gradient_left, weight_left + 1, weight - weight_left + 1
            numerator = gradient_left * gradient_left * right + gradient_right * gradient_right * left
            if numerator > best_gain * (left * right) and weight_left >= min_weight:
                best_gain, best_feature, best_cut = numerator / (left * right) * _TIE_FACTOR, feature, cut
                sums[0, 0], sums[0, 1] = gradient_left, weight_left
    sums[1, 0], sums[1, 1] = gradient - sums[0, 0], weight - sums[0, 1]
    return best_feature, best_cut


@inlined
def _route(column: np.ndarray, cut: int, at: int, node: np.ndarray) -> None:
    """Send the rows in the node `at` to its children. Testing every row lets the compiler vectorise that."""
    last, here, left, right = np.uint8(cut), np.uint8(at), np.uint8(2 * at + 1), np.uint8(2 * at + 2)
    for row in range(len(node)):
        below = right if column[row] > last else left
        node[row] = below if node[row] == here else node[row]


@inlined
def _fill_histograms(
    by_row: np.ndarray,
    pairs: np.ndarray,
    node: np.ndarray,
    first: int,
    sums: np.ndarray,
    histograms: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn the `histograms` of one level's nodes into those of the next, whose first node is `first`.

    Of two siblings, only the lighter one is summed from its rows' `pairs` of gradient and weight. The other
    is their parent less that. `histograms` is (node of the level, entry), and `scratch` is (2, row or more).
    """
    n_features, is_summed, rows = u64(by_row.shape[1]), scratch[0], scratch[1]
    size = u64(histograms.shape[1] // 2)
    n_bins = size // n_features
    for parent in range((first + 1) // 2 - 1, -1, -1):
        lighter = 2 * parent + (sums[first + 2 * parent + 1, 1] <= sums[first + 2 * parent, 1])
        is_summed[first + lighter], is_summed[first + (lighter ^ 1)] = 1, 0
        whole, heavier, summed = histograms[parent], histograms[lighter ^ 1], histograms[lighter]
        for entry in range(len(whole)):
            heavier[entry] = whole[entry]
        summed[:] = 0.0
    if not first:
        is_summed[0] = 1
        histograms[0] = 0.0
    count = u64(0)
    for row in range(u64(len(by_row))):
        rows[count] = row
        count += is_summed[node[row]]
    for i in range(count):
        row = u64(rows[i])
        start, bins = u64(node[row] - first) * size, by_row[row]
        for feature in range(n_features):
            add_16_bytes(histograms, start + feature * n_bins + u64(bins[feature]), pairs, row)
    for k in range(first + 1):
        if not is_summed[first + k]:
            heavier, summed = histograms[k], histograms[k ^ 1]
            for entry in range(len(heavier)):
                heavier[entry] -= summed[entry]


@compiled
def grow(
    bins: np.ndarray,
    by_row: np.ndarray,
    n_bins: int,
    residual: np.ndarray,
    weight: np.ndarray,
    learning_rate: float,
    min_weight: float,
    clip: float,
    patience: int,
    features: np.ndarray,
    cuts: np.ndarray,
    leaves: np.ndarray,
) -> int:
    """Fit trees to `residual` under the Huber loss with threshold `clip`, and return how many to keep.

    `bins` is (feature, row). The first rows are for training, and `by_row` has theirs as (row, feature). The
    rest are for validation: fitting stops after `patience` trees that do not improve their loss. The trees
    are written to `features` and `cuts`, both (tree, inner node), and `leaves`, (tree, leaf). `residual` is
    overwritten.
    """
    (n_features, n_rows), n_train, n_inner = bins.shape, len(by_row), features.shape[1]
    histogram = np.zeros(((n_inner + 1) // 2, n_features, n_bins, 2))
    flat, pairs = histogram.reshape(len(histogram), -1), np.zeros((n_train, 2))
    node, scratch = np.zeros(n_rows, np.uint8), np.zeros((2, n_train + 2 * n_inner + 1), np.uint32)
    sums, value = np.zeros((2 * n_inner + 1, 2)), np.zeros(2 * n_inner + 1)
    best_loss, best_n_trees = np.inf, 0
    for tree in range(len(features) + 1):
        loss = 0.0
        for row in range(u64(n_train), u64(n_rows)):
            residual[row] -= value[node[row]]
            clipped = min(abs(residual[row]), clip)
            loss += weight[row] * clipped * (2 * abs(residual[row]) - clipped)
        if loss < best_loss * (1 - _MIN_IMPROVEMENT):
            best_loss, best_n_trees = loss, tree
        if tree == len(features) or tree - best_n_trees >= patience:
            break
        for row in range(u64(n_train)):
            residual[row] -= value[node[row]]
            pairs[row, 0], pairs[row, 1] = weight[row] * min(max(residual[row], -clip), clip), weight[row]
        node[:] = 0
        first = np.intp(0)  # For a literal 0, numba would compile `_fill_histograms` twice.
        while first < n_inner:
            _fill_histograms(by_row, pairs, node, first, sums, flat, scratch)
            for k in range(first, 2 * first + 1):
                feature, cut = _best_cut(histogram[k - first], min_weight, sums[2 * k + 1 :])
                features[tree, k], cuts[tree, k] = feature, cut
                _route(bins[feature], cut, k, node)
            first = 2 * first + 1
        for k in range(n_inner, 2 * n_inner + 1):
            value[k] = leaves[tree, k - n_inner] = learning_rate * sums[k, 0] / (sums[k, 1] + 1)
    return best_n_trees


@compiled
def add_trees(
    bins: np.ndarray, features: np.ndarray, cuts: np.ndarray, leaves: np.ndarray, total: np.ndarray
) -> None:
    """Add the predictions of the trees from `grow` to `total`. `bins` is (feature, row)."""
    n_inner, chunk = features.shape[1], _CHUNK_ROWS
    nodes = np.zeros(chunk, np.uint8)
    for start in range(0, len(total), chunk):
        sums = total[start : start + chunk]
        node = nodes[: len(sums)]
        for tree in range(len(features)):
            node[:] = 0
            for k in range(n_inner):
                _route(bins[features[tree, k], start : start + chunk], cuts[tree, k], k, node)
            leaf = leaves[tree]
            for row in range(len(node)):
                sums[row] += leaf[np.uint8(node[row] - n_inner)]
