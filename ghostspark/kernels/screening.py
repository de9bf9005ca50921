"""Bins a column, and sums values by the bins of many columns at once, for the ghosts' boosted trees."""

import numpy as np

from ghostspark.kernels.compiling import compiled, u64
from ghostspark.kernels.vectors import SEARCH_WIDTH, add_16_bytes, count_below

# This many features' sums fit in the fastest cache.
_CHUNK_FEATURES = 96


@compiled
def find_bins(values: np.ndarray, edges: np.ndarray, missing_bin: int, bins: np.ndarray) -> None:
    """Set `bins` to the number of `edges` below each value, or to `missing_bin` where it is missing.

    There are at most 255 edges, in ascending order.
    """
    padded = np.full(SEARCH_WIDTH**2, np.inf)
    for k in range(len(edges)):
        padded[k] = edges[k]
    last_of_each_group = padded[SEARCH_WIDTH - 1 :: SEARCH_WIDTH].copy()
    for row in range(len(values)):
        start = u64(SEARCH_WIDTH) * count_below(last_of_each_group, u64(0), values[row])
        found = start + count_below(padded, start, values[row])
        bins[row] = found if values[row] == values[row] else u64(missing_bin)


@compiled
def sum_by_bin(
    bins: np.ndarray,
    features: np.ndarray,
    starts: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each row's four `values` to the `sums` of its bin in each of `features`.

    `bins` is (row of the sample, feature), and `positions` are the rows to take. `values` is (position, 4)
    and `sums` is (bin, 4), both float32. The bins of the k-th of `features` begin at `starts[k]`.
    """
    for first in range(0, len(features), _CHUNK_FEATURES):
        last = u64(min(first + _CHUNK_FEATURES, len(features)))
        for i in range(u64(len(positions))):
            row = u64(positions[i])
            for k in range(u64(first), last):
                add_16_bytes(sums, u64(starts[k] + bins[row, u64(features[k])]), values, i)
