"""The exponential and the logarithm, in a form that the compiler can vectorise.

numba calls the C library for these, one value at a time, which would take most of a loop that uses them. Both
are accurate to a few units in the last place. Neither checks its argument.
"""

import numpy as np

from ghostspark.kernels.compiling import inlined, u64
from ghostspark.kernels.vectors import bits_of, float_of, multiply_add

_MANTISSA_BITS = np.uint64(52)
# Adding this rounds a number to a whole one, which is then in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# log(2) in two parts, of which the first has so few digits that its multiples are exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_INVERSE_LOG_2 = 1 / np.log(2)
_BITS_OF_ONE, _BITS_OF_ROOT_HALF, _BITS_OF_ROUNDER = np.array([1, 0.5**0.5, _ROUNDER]).view(np.uint64)
_EXPONENT_BIAS = 1023
# The coefficients of the Taylor series of exp(r), and of log((1 + s) / (1 - s)) / s in s², highest first.
_EXP_SERIES = tuple((1 / np.cumprod([1.0, *range(1, 13)]))[::-1])
_LOG_SERIES = tuple(2 / np.arange(19.0, 0, -2))


@inlined
def exp(x: float) -> float:
    """Return e to the power `x`, which must lie between -700 and 700."""
    rounded = x * _INVERSE_LOG_2 + _ROUNDER
    twos = rounded - _ROUNDER
    rest, total = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW, 0.0
    for coefficient in _EXP_SERIES:
        total = multiply_add(total, rest, coefficient)
    return float_of(u64(bits_of(total) + (bits_of(rounded) << _MANTISSA_BITS)))


@inlined
def log(x: float) -> float:
    """Return the natural logarithm of `x`, which must be positive, finite and not subnormal."""
    # x is a power of two times a number between the square roots of 1/2 and of 2.
    exponent = u64(bits_of(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)) >> _MANTISSA_BITS
    rest = float_of(u64(bits_of(x) + _BITS_OF_ONE - (exponent << _MANTISSA_BITS)))
    twos = float_of(exponent | _BITS_OF_ROUNDER) - (_ROUNDER + _EXPONENT_BIAS)
    s, total = (rest - 1) / (rest + 1), 0.0
    for coefficient in _LOG_SERIES:
        total = multiply_add(total, s * s, coefficient)
    return twos * _LOG_2_HIGH + (twos * _LOG_2_LOW + s * total)
