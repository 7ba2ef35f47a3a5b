"""Directions to NESTED pixels (Górski et al. 2005), a vector at a time."""

from typing import Any

from madam.kernels.compiled import inline
from madam.kernels.simd import floor, is_single, sqrt, truncate, where
from madam.pointing.elementary import smaller, spread_bits

UNSEEN = -1.6375e30


@inline
def below_one(like: Any) -> float:
    """The largest number below 1, in the precision of a vector."""
    return 1 - (2.0**-24 if is_single(like) else 2.0**-53)


@inline
def pixel_of(height: Any, north: Any, turns: Any, order: int) -> Any:
    """From 1 − |cos θ|, which keeps its precision at the poles, the hemisphere, and φ in quarter turns."""
    nside, nearly_one = 1 << order, below_one(height)
    turns = smaller(turns, 4 * nearly_one)
    column = floor(turns)
    along, polar = turns - column, height < 1 / 3
    width = nside * smaller(sqrt(3 * height), nearly_one)  # of a polar face at this latitude, in pixels
    middle, slant = nside * along + 0.5 * nside, (0.75 * nside) * where(north, 1 - height, height - 1)
    most = 2 * nside * nearly_one
    # Count the two families of pixel edges, with the polar faces laid out to continue the belt's.
    first = truncate(where(polar, along * width, smaller(middle - slant, most)))
    second = truncate(where(polar, width - along * width, smaller(middle + slant, most)))
    second = where(polar, (2 * nside - 1) - second, second)
    swap = polar ^ (polar & north)
    rising, falling = where(swap, second, first), where(swap, first, second)
    up, down, face = rising >> order, falling >> order, truncate(column)
    face = where(up < down, face, where(up > down, face + 8, (face + up) | 4))
    return face << 2 * order | spread_bits(falling & (nside - 1)) | spread_bits((rising ^ -1) & (nside - 1)) << 1
