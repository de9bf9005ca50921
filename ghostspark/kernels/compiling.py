"""How the kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from ghostspark.kernels.cache import ForgivingCache

F = TypeVar("F", bound=Callable[..., object])

# numba types these when it compiles them, by rules that no stub describes.
Word = Any
Record = Any
u64: Any = numba.uint64

# LLVM inlines these. numba's own inlining takes minutes in its older releases. They allocate nothing,
# so they can do without counting references.
part = numba.njit(  # type: ignore[call-overload]
    forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


def compiled(function: F) -> F:
    kernel: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # With nowhere to keep the machine code, each process compiles it.
        kernel._cache = ForgivingCache(function)
    return cast(F, kernel)
