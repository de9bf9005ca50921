"""How the kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])


def compiled(function: F) -> F:
    try:
        return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy")(function))
    except (RuntimeError, OSError):
        # There is nowhere to keep the machine code, so each process compiles it once.
        return cast(F, numba.njit(nogil=True, error_model="numpy")(function))
