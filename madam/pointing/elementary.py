"""Elementary functions without branches or library calls, so that the loops around them vectorise.

All are good to a few units in the last place of a double, for finite arguments of moderate size.
"""

import math

import numpy as np

from madam.compiled import inline

_HALF_PI_HIGH = float(np.float32(math.pi / 2))  # short, so that its multiples are exact
_HALF_PI_LOW = (math.pi / 2 - _HALF_PI_HIGH) + math.cos(math.pi / 2)
_TAN_EIGHTH = math.tan(math.pi / 8)

# Coefficients in x², highest first.
SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_ARTANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))


def _arctangent_series() -> tuple[float, ...]:
    squares = (1 + np.cos(np.pi * (np.arange(64) + 0.5) / 64)) / 2 * _TAN_EIGHTH**2
    return tuple(np.polyfit(squares, np.arctan(np.sqrt(squares)) / np.sqrt(squares), 9) * 2 / np.pi)


_ARCTANGENT = _arctangent_series()


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inline
def sin_cos(angle: float) -> tuple[float, float]:
    turns = np.rint(angle * (2 / math.pi))
    x = (angle - turns * _HALF_PI_HIGH) - turns * _HALF_PI_LOW
    sin, cos = x * _polynomial(SINE, x * x), _polynomial(COSINE, x * x)
    quarter = np.int32(turns)
    sin, cos = cos if quarter & 1 else sin, -sin if quarter & 1 else cos
    return -sin if quarter & 2 else sin, -cos if quarter & 2 else cos


@inline
def quarter_turns(y: float, x: float) -> float:
    """atan2(y, x) in units of 90°, from 0 to 4."""
    low, high = min(abs(x), abs(y)), max(abs(x), abs(y), 1e-300)
    far = low > _TAN_EIGHTH * high
    ratio = (low - high if far else low) / (low + high if far else high)
    turns = ratio * _polynomial(_ARCTANGENT, ratio * ratio) + (0.5 if far else 0.0)
    turns = 1 - turns if abs(y) > abs(x) else turns
    turns = 2 - turns if x < 0 else turns
    return 4 - turns if y < 0 else turns


@inline
def log(x: float) -> float:
    """For positive, normal x."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves the mantissa between √½ and √2
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return 2 * ratio * _polynomial(_ARTANH, ratio * ratio) + exponent * math.log(2)
