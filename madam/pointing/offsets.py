"""Where a sample lies within its HEALPix pixel: two offsets of at most about ½, for a sky that is sloped in each pixel.

Any two that are linear on the sky would do. In the equatorial belt they are HEALPix's own coordinates. In the polar
caps those bend too much, so the offsets are those of Lambert's azimuthal projection, from the pixel's centre.
"""

import math
from typing import Any

import numpy as np

from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import floor, prefer_wide_vectors, sqrt, where
from madam.pointing.elementary import larger, small_sin_cos, smaller


@inline
def _in_cap(radius: Any, along: Any, ring: Any, position: Any) -> tuple[Any, Any]:
    """`radius` counts rings from the pole, and `along` runs from 0 to 1 across a face. `position` is in the ring."""
    sin, cos = small_sin_cos((along - (position + 0.5) / ring) * (math.pi / 2))
    return radius * sin * (1 / math.pi), (radius * cos - ring) * 0.5


@inline
def from_direction(height: Any, north: Any, turns: Any, nside: int, below_one: float) -> tuple[Any, Any]:
    """The arguments are as in `healpix.pixel_of`, and each `floor` here is one that picks the pixel there."""
    turns = smaller(turns, 4 * below_one)
    along = turns - floor(turns)
    polar = height < 1 / 3
    radius = nside * sqrt(3 * height)
    width = smaller(radius, nside * below_one)
    middle = nside * along + 0.5 * nside
    slant = (0.75 * nside) * (1 - height)
    low = smaller(middle - slant, 2 * nside * below_one)
    high = smaller(middle + slant, 2 * nside * below_one)

    position = floor(where(polar, along * width, low))
    rest = where(polar, floor(width - along * width), (2 * nside - 1) - floor(high))
    ring = position + rest + 1
    x, y = _in_cap(radius, along, larger(ring, 1), position)

    is_cap = ring < nside + 0.5  # with the ring that lies half in the belt
    of_low = low - floor(low) - 0.5
    of_high = high - floor(high) - 0.5
    return where(is_cap, x, where(north, of_low, of_high)), where(is_cap, y, where(north, of_high, of_low))


@inline
def even_bits(bits: Any) -> Any:
    bits = bits & 0x55555555
    bits = (bits | bits >> 1) & 0x33333333
    bits = (bits | bits >> 2) & 0x0F0F0F0F
    bits = (bits | bits >> 4) & 0x00FF00FF
    return (bits | bits >> 8) & 0x0000FFFF


@kernel
def _from_pixels(pixels: np.ndarray, order: int, coarse_order: int, x: np.ndarray, y: np.ndarray) -> None:
    """Fill the float32 `x` and `y` (samples,), from int32 `pixels` (samples,) at nside 2^order."""
    prefer_wide_vectors()
    nside = 1 << coarse_order
    step = 0.5 ** (order - coarse_order)
    for i in range(pixels.size):
        face = pixels[i] >> 2 * order
        within = pixels[i] & ((1 << 2 * order) - 1)
        first = (even_bits(within) + 0.5) * step
        second = (even_bits(within >> 1) + 0.5) * step

        # A northern face's coordinates count towards its pole, and a southern one's away from it.
        one = nside - first if face < 4 else first
        other = nside - second if face < 4 else second
        ring = floor(one) + floor(other) + 1
        radius, along = one + other, one / (one + other)
        if radius > nside:  # the belt's half of the last ring
            radius, along = sqrt(nside * (2 * radius - nside)), (one - other) / (2 * nside) + 0.5
        in_cap = _in_cap(radius, along, ring, floor(one))

        is_cap = ((face < 4) | (face >= 8)) & (ring <= nside)
        x[i] = in_cap[0] if is_cap else first - floor(first) - 0.5
        y[i] = in_cap[1] if is_cap else second - floor(second) - 0.5


def from_pixels(pixels: np.ndarray, nside: int, coarse_nside: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of these pixels' centres, within their parents at `coarse_nside`."""
    x, y = np.empty((2, pixels.size), np.float32)
    _from_pixels(pixels, nside.bit_length() - 1, coarse_nside.bit_length() - 1, x, y)
    return x, y
