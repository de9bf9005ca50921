"""Grows and applies the tree that groups similar rows into "cells" (its leaves), for donor ghosts.

The tree splits on "scores", which are predictions of one variable from the others. Rows in one cell have
nearly the same scores, so they can donate values of the variable to each other. `replacement/auto/cells.py`
calls these kernels.
"""

import numpy as np

from ghostspark.kernels.compiling import compiled, u64

# This many rows go down the tree together, a level at a time, so that none waits for a mispredicted branch.
_CHUNK_ROWS = 512


@compiled
def grow_cell_tree(
    scores: np.ndarray,
    residuals: np.ndarray,
    by_score: np.ndarray,
    weight: np.ndarray,
    copies: np.ndarray,
    min_copies: float,
    min_ratio: float,
    split_score: np.ndarray,
    threshold: np.ndarray,
    child: np.ndarray,
) -> int:
    """Grow a tree into the arrays `split_score`, `threshold` and `child`, and return its number of nodes.

    A node's children are at `child` and `child + 1`; a leaf has `child` 0. `scores` and their `residuals` are
    (score, row). `by_score` holds the row numbers sorted by each score, and is overwritten. `copies` says how
    many observations each row counts for, and each child needs `min_copies` of them.

    A node takes the split with the largest ratio of a score's between-children sum of squares to its
    residuals' sum of squares in the node. It stays a leaf if no ratio exceeds `min_ratio`.
    """
    n_scores, n_rows = scores.shape
    start, stop = np.zeros(len(child), np.int64), np.full(len(child), n_rows, np.int64)
    scratch = np.empty(n_rows, np.int64)
    size, node = 1, -1
    while node + 1 < size:
        node += 1
        best_ratio, best_n_left = min_ratio, 0
        for k in range(n_scores):
            rows = by_score[k, start[node] : stop[node]]
            node_weight, count, score_sum, residual_sum, squared_error = 0.0, 0.0, 0.0, 0.0, 0.0
            for row in rows:
                node_weight += weight[row]
                count += copies[row]
                score_sum += weight[row] * scores[k, row]
                residual_sum += weight[row] * residuals[k, row]
            if count < 2 * min_copies:
                break
            mean_score, mean_residual, score_squares = (
                score_sum / node_weight,
                residual_sum / node_weight,
                0.0,
            )
            for row in rows:
                squared_error += weight[row] * (residuals[k, row] - mean_residual) ** 2
                score_squares += weight[row] * (scores[k, row] - mean_score) ** 2
            squared_error += 1e-300  # The residuals may all be equal.
            if score_squares <= best_ratio * squared_error:
                continue  # No split can remove more than all of a score's variation.
            weight_left, count_left, centred_left = 0.0, 0.0, 0.0
            for i in range(len(rows) - 1):
                weight_left += weight[rows[i]]
                count_left += copies[rows[i]]
                centred_left += weight[rows[i]] * (scores[k, rows[i]] - mean_score)
                below, above = scores[k, rows[i]], scores[k, rows[i + 1]]
                if (
                    above > below
                    and min(count_left, count - count_left) >= min_copies
                    and node_weight > weight_left
                ):
                    between = centred_left * centred_left * node_weight / (node_weight - weight_left)
                    ratio = between / weight_left / squared_error
                    if ratio > best_ratio:
                        best_ratio, best_n_left = ratio, i + 1
                        split_score[node], threshold[node] = k, (below + above) / 2
        if best_n_left == 0:
            continue
        # Partition the node's rows between its children, keeping them sorted by each score.
        middle, tested, cut = start[node] + best_n_left, scores[split_score[node]], threshold[node]
        for k in range(n_scores):
            low, high = start[node], middle
            for row in by_score[k, start[node] : stop[node]]:
                goes_right = np.int64(tested[row] > cut)  # A branch on this would often be mispredicted.
                scratch[low + goes_right * (high - low)] = row
                low, high = low + 1 - goes_right, high + goes_right
            for i in range(start[node], stop[node]):
                by_score[k, i] = scratch[i]
        child[node] = size
        start[size], stop[size], start[size + 1], stop[size + 1] = start[node], middle, middle, stop[node]
        size += 2
    return size


@compiled
def find_leaves(
    scores: np.ndarray, split_score: np.ndarray, threshold: np.ndarray, child: np.ndarray, found: np.ndarray
) -> None:
    """Set `found` to each row's leaf in a tree from `grow_cell_tree`. `scores` is (score, row)."""
    moving = np.empty(_CHUNK_ROWS + 1, np.uint64)
    for start in range(0, len(found), _CHUNK_ROWS):
        count = u64(min(_CHUNK_ROWS, len(found) - start))
        for i in range(count):
            moving[i] = start + i
            found[moving[i]] = 0
        while count and child[0]:
            still_moving = u64(0)
            for i in range(count):
                row = moving[i]
                node = u64(found[row])
                node = u64(child[node]) + u64(scores[u64(split_score[node]), row] > threshold[node])
                found[row], moving[still_moving] = node, row
                still_moving += u64(child[node] != 0)
            count = still_moving
