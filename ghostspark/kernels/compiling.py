"""The numba decorators and type aliases that all the kernels share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from ghostspark.kernels.cache import ForgivingCache

F = TypeVar("F", bound=Callable[..., object])

# Annotations for a uint64 and for one record of a structured array. numba's types have no stubs.
Word = Any
Record = Any
u64: Any = numba.uint64

# The decorator for a kernel's helper functions. LLVM inlines them, because numba's own inlining takes
# minutes in its older releases. They must not allocate, since reference counting is turned off.
_HELPER: dict[str, Any] = {
    "forceinline": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
inlined = numba.njit(**_HELPER)
# The same for a helper whose sums may be taken in any order. That vectorises them, and makes their last bits
# vary with the processor, as BLAS's do.
reordering = numba.njit(**_HELPER, fastmath={"reassoc", "nsz"})


def compiled(function: F) -> F:
    """Make `function` a kernel: compiled on first use, cached on disk, and run without the GIL."""
    kernel: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # Without a cache folder, each process compiles it anew.
        kernel._cache = ForgivingCache(function)
    return cast(F, kernel)
