"""Sums of squares of a batch's effects or residuals, in one reading of them."""

import numpy as np

from ghostspark.kernels.compiling import compiled, reordering, u64
from ghostspark.kernels.vectors import bits_of, float_of


@reordering
def _total_and_largest(values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    total, largest = 0.0, u64(0)
    for row in range(len(values)):
        square = values[row] * values[row] * weight[row]
        square = square if square > 0 else 0.0
        total += square
        # Positive floats are in the order of their bits, and a maximum of integers is vectorised.
        largest = max(largest, bits_of(square))
    return total, float_of(largest)


@compiled
def total_and_largest_square(values: np.ndarray, weight: np.ndarray, found: np.ndarray) -> None:
    """Write the sum and the largest of each series' weighted squares to `found`, which is (2, series).

    `values` is (series, row), and a missing value counts as 0.
    """
    for series in range(len(values)):
        found[0, series], found[1, series] = _total_and_largest(values[series], weight)
