"""A radix sort, for `replacement/ordering.py`."""

import numpy as np

from ghostspark.kernels.compiling import compiled, u64

# The counts of so many digits fit in the fastest cache.
_DIGIT_BITS = 11


@compiled
def radix_order(keys: np.ndarray, n_bits: int) -> np.ndarray:
    """Return the stable ascending order of uint64 `keys` of `n_bits` bits. `keys` is overwritten."""
    order, mask = np.arange(len(keys)), u64(2**_DIGIT_BITS - 1)
    moved_keys, moved_order = np.empty_like(keys), np.empty_like(order)
    places = np.empty(2**_DIGIT_BITS, np.uint64)
    for shift in range(u64(0), u64(n_bits), u64(_DIGIT_BITS)):
        places[:] = 0
        for i in range(len(keys)):
            places[keys[i] >> shift & mask] += u64(1)
        before = u64(0)
        for digit in range(len(places)):
            places[digit], before = before, before + places[digit]
        for i in range(len(keys)):
            digit_of_key = keys[i] >> shift & mask
            place = places[digit_of_key]
            moved_keys[place], moved_order[place] = keys[i], order[i]
            places[digit_of_key] = place + u64(1)
        keys, moved_keys, order, moved_order = moved_keys, keys, moved_order, order
    return order
