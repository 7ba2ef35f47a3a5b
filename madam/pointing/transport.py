"""Near a pole, the meridians fan out within one pixel, so a smooth sky's Q and U are far from linear there.

A sloped sky therefore takes Q and U from the meridian of the pixel's centre. Only the solve does; the map does not.
"""

import math

import numpy as np

from madam.kernels.compiled import kernel
from madam.pointing.grid import FlatGrid, PixelGrid
from madam.pointing.offsets import even_bits

REACH = 64  # pixels from a pole
COARSEST = 0.1  # radians; in larger pixels no polarisation is smooth


@kernel
def _in_healpix(
    pixels: np.ndarray, shift: int, order: int, x: np.ndarray, y: np.ndarray, sense: int, q: np.ndarray, u: np.ndarray
) -> None:
    """Turn `q` and `u`. All arrays are (samples,), and `x` and `y` are within the pixels >> shift, of nside 2^order."""
    nside = 1 << order
    reach = min(REACH, nside)
    for i in range(pixels.size):
        face = pixels[i] >> shift >> 2 * order
        is_north = face < 4
        from_pole = ((pixels[i] >> shift) ^ -int(is_north)) & (nside * nside - 1)
        if from_pole >= reach * reach or not (0 <= face < 4 or face >= 8):
            continue
        ring = even_bits(from_pole) + even_bits(from_pole >> 1) + 1
        if ring <= reach:
            along = 2 * y[i] + np.float32(ring)
            across = np.float32(math.pi * sense if is_north else -math.pi * sense) * x[i]
            scale = np.float32(1) / max(along * along + across * across, np.float32(1e-12))
            cos, sin = (along * along - across * across) * scale, 2 * along * across * scale
            q[i], u[i] = q[i] * cos - u[i] * sin, u[i] * cos + q[i] * sin


def _near_pole(cross_grid: FlatGrid) -> float:
    """The z of a pole that is a point of the image's plane, and within reach of the image; otherwise 0."""
    geometry = cross_grid.geometry
    if geometry.projection == "CAR" and abs(geometry.axes[2][2]) > 1 - 1e-12:
        return 0.0
    columns, rows = geometry.places(np.array([[0, 0], [0, 0], [1, -1]]))
    reach = REACH * cross_grid.factor
    is_near = (
        (-reach < columns) & (columns < geometry.width + reach) & (-reach < rows) & (rows < geometry.height + reach)
    )
    return 1.0 if is_near[0] else -1.0 if is_near[1] else 0.0


def _on_flat_grid(pixels: np.ndarray, x: np.ndarray, y: np.ndarray, cross_grid: FlatGrid) -> np.ndarray:
    """The longitude of each sample, less that of its pixel's centre."""
    columns, rows = ((each + 0.5) * cross_grid.factor - 0.5 for each in cross_grid.places(pixels))
    centres = cross_grid.geometry.directions(columns, rows)
    samples = cross_grid.geometry.directions(columns + x * cross_grid.factor, rows + y * cross_grid.factor)
    return np.sign(centres[2]) * (np.arctan2(samples[1], samples[0]) - np.arctan2(centres[1], centres[0]))


def _applies_to(cross_grid: PixelGrid) -> bool:
    return cross_grid.pixel_size < COARSEST and (not isinstance(cross_grid, FlatGrid) or bool(_near_pole(cross_grid)))


def to_centres(
    pixels: np.ndarray, x: np.ndarray, y: np.ndarray, pixel_grid: PixelGrid, sense: int, q: np.ndarray, u: np.ndarray
) -> None:
    """Turn the float32 weights `q` and `u` in place. `sense` is 1 for COSMO's U, and −1 for IAU's."""
    cross_grid = pixel_grid.with_side(pixel_grid.offsets_side)
    if not _applies_to(cross_grid):
        return
    shift = pixel_grid.shift_to(cross_grid)
    if not isinstance(cross_grid, FlatGrid):
        _in_healpix(pixels, shift, cross_grid.orders[0], x, y, sense, q, u)
        return
    turned = (q + 1j * u) * np.exp(2j * sense * _on_flat_grid(np.maximum(pixels, 0) >> shift, x, y, cross_grid))
    q[:], u[:] = turned.real, turned.imag


def may_turn(cross_grid: PixelGrid, submap_grid: PixelGrid, submaps: np.ndarray) -> bool:
    """Could `to_centres` change a sample in these submaps?"""
    if not _applies_to(cross_grid):
        return False
    reach = min(REACH * cross_grid.pixel_size + 1.5 * submap_grid.pixel_size, math.pi / 2)
    return isinstance(cross_grid, FlatGrid) or bool(np.any(np.abs(submap_grid.centres(submaps)[2]) >= math.cos(reach)))
