"""Directions to the pixels of a flat grid, a vector at a time.

The image is cut into square faces, row by row. Within a face the pixels are numbered in Z-order, as HEALPix's are.
"""

from typing import Any, NamedTuple

from madam.kernels.compiled import inline
from madam.kernels.simd import floor, sqrt, truncate, where
from madam.pointing.elementary import larger, quarter_turns, spread_bits

FACE_ORDER = 8  # a face has 2⁸ × 2⁸ of the image's pixels
OFF_GRID = -2  # a pixel number; −1 is a flag

Axis = tuple[float, float, float]


class Flat(NamedTuple):
    """From a direction v to the image's column and row, whose first pixel spans 0 to 1.

    With n = `axes` · v, the two coordinates (s, t) are n₀/n₂ and n₁/n₂ for TAN. For CAR they are n's longitude and
    colatitude, in quarter turns. Then column = `columns` · (s, t, 1), and likewise the row.
    """

    is_tangent: bool
    axes: tuple[Axis, Axis, Axis]
    columns: Axis
    rows: Axis
    width: int
    height: int
    faces_across: int


@inline
def _dot(axis: Axis, x: Any, y: Any, z: Any) -> Any:
    return axis[0] * x + axis[1] * y + axis[2] * z


@inline
def locate(x: Any, y: Any, z: Any, flat: Flat, order: int, coarse_order: int) -> tuple[Any, Any, Any]:
    """A direction's pixel in faces of 2^order on a side, and its offsets within the pixel of `coarse_order`."""
    n0, n1, n2 = _dot(flat.axes[0], x, y, z), _dot(flat.axes[1], x, y, z), _dot(flat.axes[2], x, y, z)
    if flat.is_tangent:
        scale = 1 / larger(n2, 1e-9)  # the far side of the sky lands far off the grid
        s, t = where(n2 > 0, n0 * scale, 1e9), n1 * scale
    else:
        s, t = quarter_turns(n1, n0), quarter_turns(sqrt(n0 * n0 + n1 * n1), n2)
    column = flat.columns[0] * s + flat.columns[1] * t + flat.columns[2]
    row = flat.rows[0] * s + flat.rows[1] * t + flat.rows[2]

    inside = (column > -1e-9) & (column < flat.width) & (row > -1e-9) & (row < flat.height)
    column = where(inside, larger(column, 0), 0)
    row = where(inside, larger(row, 0), 0)
    i, j = truncate(column), truncate(row)
    face = (j >> FACE_ORDER) * flat.faces_across + (i >> FACE_ORDER)
    last = (1 << FACE_ORDER) - 1
    finest = face << 2 * FACE_ORDER | spread_bits(i & last) | spread_bits(j & last) << 1

    shrink = 0.5 ** (FACE_ORDER - coarse_order)
    column, row = column * shrink, row * shrink
    pixel = where(inside, finest >> 2 * (FACE_ORDER - order), OFF_GRID)
    return pixel, column - floor(column) - 0.5, row - floor(row) - 0.5
