"""Elementary functions without branches or library calls, for plain numbers and for vectors.

All are good to a few units in the last place, for finite arguments of moderate size.
"""

import math
from typing import Any

import numpy as np

from madam.kernels.compiled import inline
from madam.kernels.simd import floor, is_single, truncate, where

_HALF_PI_HIGH = float(np.float32(math.pi / 2))  # short, so that its multiples are exact
_HALF_PI_LOW = (math.pi / 2 - _HALF_PI_HIGH) + math.cos(math.pi / 2)
_TAN_EIGHTH = math.tan(math.pi / 8)

# Coefficients in x², highest first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_ARTANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))


def _arctangent_series(degree: int) -> tuple[float, ...]:
    squares = (1 + np.cos(np.pi * (np.arange(64) + 0.5) / 64)) / 2 * _TAN_EIGHTH**2
    return tuple(np.polyfit(squares, np.arctan(np.sqrt(squares)) / np.sqrt(squares), degree) * 2 / np.pi)


_ARCTANGENT, _ARCTANGENT_SINGLE = _arctangent_series(9), _arctangent_series(4)


@inline
def _polynomial(coefficients: tuple[float, ...], x: Any, skip: int = 0) -> Any:
    total = x * coefficients[skip] + coefficients[skip + 1]
    for k in range(skip + 2, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inline
def smaller(a: Any, b: Any) -> Any:
    return where(a < b, a, b)


@inline
def larger(a: Any, b: Any) -> Any:
    return where(a > b, a, b)


@inline
def small_sin_cos(angle: Any) -> tuple[Any, Any]:
    """Up to 45°; in single precision, with fewer terms, up to 90°."""
    square, skip = angle * angle, 2 if is_single(angle) else 0
    return angle * _polynomial(_SINE, square, skip), _polynomial(_COSINE, square, skip)


@inline
def sin_cos(angle: Any) -> tuple[Any, Any]:
    """In double precision."""
    turns = floor(angle * (2 / math.pi) + 0.5)
    sin, cos = small_sin_cos((angle - turns * _HALF_PI_HIGH) - turns * _HALF_PI_LOW)
    odd, opposite = (truncate(turns) & 1) > 0, (truncate(turns) & 2) > 0
    sin, cos = where(odd, cos, sin), where(odd, 0 - sin, cos)
    return where(opposite, 0 - sin, sin), where(opposite, 0 - cos, cos)


@inline
def quarter_turns(y: Any, x: Any) -> Any:
    """atan2(y, x) in units of 90°, from 0 to 4."""
    low, high = smaller(abs(x), abs(y)), larger(larger(abs(x), abs(y)), 1e-30)
    far = low > _TAN_EIGHTH * high
    ratio = where(far, low - high, low) / where(far, low + high, high)
    square = ratio * ratio
    turns = ratio * (_polynomial(_ARCTANGENT_SINGLE, square) if is_single(x) else _polynomial(_ARCTANGENT, square))
    turns = where(far, turns + 0.5, turns)
    turns = where(abs(y) > abs(x), 1 - turns, turns)
    turns = where(x < 0, 2 - turns, turns)
    return where(y < 0, 4 - turns, turns)


@inline
def log(x: float) -> float:
    """For a positive, normal double."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves the mantissa between √½ and √2
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return 2 * ratio * _polynomial(_ARTANH, ratio * ratio) + exponent * math.log(2)


@inline
def spread_bits(bits: Any) -> Any:
    """Sixteen bits to the even places, for Z-order."""
    bits = (bits | bits << 8) & 0x00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F
    bits = (bits | bits << 2) & 0x33333333
    return (bits | bits << 1) & 0x55555555
