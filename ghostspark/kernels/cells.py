"""Cuts rows into cells within which a few predictions hardly vary, and finds a new row's cell."""

import numpy as np

from ghostspark.kernels.compiling import compiled


@compiled
def cut_cells(
    scores: np.ndarray,
    residuals: np.ndarray,
    by_score: np.ndarray,
    weight: np.ndarray,
    copies: np.ndarray,
    least_copies: float,
    tolerance: float,
    along: np.ndarray,
    threshold: np.ndarray,
    child: np.ndarray,
) -> int:
    """Fills in a tree, and returns its size. A node's children are `child` and the next; a leaf has 0.

    A cell is cut along the score whose variance is largest beside that of its residual, while the ratio
    exceeds `tolerance`. `by_score` holds the rows in the order of each score, and is used up.
    """
    n_scores, n_rows = scores.shape
    start, stop = np.zeros(len(child), np.int64), np.full(len(child), n_rows, np.int64)
    spare = np.empty(n_rows, np.int64)
    size, node = 1, -1
    while node + 1 < size:
        node += 1
        best, best_count = tolerance, 0
        for k in range(n_scores):
            rows = by_score[k, start[node] : stop[node]]
            mass, count, total, error, squared_error = 0.0, 0.0, 0.0, 0.0, 0.0
            for row in rows:
                mass += weight[row]
                count += copies[row]
                total += weight[row] * scores[k, row]
                error += weight[row] * residuals[k, row]
            for row in rows:
                squared_error += weight[row] * (residuals[k, row] - error / mass) ** 2
            left, count_left, total_left = 0.0, 0.0, 0.0
            for i in range(len(rows) - 1):
                left += weight[rows[i]]
                count_left += copies[rows[i]]
                total_left += weight[rows[i]] * (scores[k, rows[i]] - total / mass)
                below, above = scores[k, rows[i]], scores[k, rows[i + 1]]
                if above > below and min(count_left, count - count_left) >= least_copies and mass > left:
                    ratio = total_left * total_left * mass / (left * (mass - left)) / (squared_error + 1e-300)
                    if ratio > best:
                        best, best_count = ratio, i + 1
                        along[node], threshold[node] = k, (below + above) / 2
        if best_count == 0:
            continue
        middle = start[node] + best_count
        for k in range(n_scores):
            low, high = start[node], middle
            for row in by_score[k, start[node] : stop[node]]:
                if scores[along[node], row] > threshold[node]:
                    spare[high] = row
                    high += 1
                else:
                    spare[low] = row
                    low += 1
            for i in range(start[node], stop[node]):
                by_score[k, i] = spare[i]
        child[node] = size
        start[size], stop[size], start[size + 1], stop[size + 1] = start[node], middle, middle, stop[node]
        size += 2
    return size


@compiled
def find_leaves(
    scores: np.ndarray, along: np.ndarray, threshold: np.ndarray, child: np.ndarray, found: np.ndarray
) -> None:
    for row in range(scores.shape[1]):
        node = 0
        while child[node]:
            node = child[node] + (scores[along[node], row] > threshold[node])
        found[row] = node
