"""The inner loop of `hash_rows`, for large batches: in one sweep, and without Python's lock."""

import numpy as np

from ghostspark.kernels.compiling import compiled


@compiled
def mix_in(hashes: np.ndarray, columns: np.ndarray, odd: np.uint64) -> None:
    for j in range(len(columns)):
        for row in range(len(hashes)):
            mixed = hashes[row] ^ columns[j, row]
            hashes[row] = (mixed ^ mixed >> np.uint64(32)) * odd
