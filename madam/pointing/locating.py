"""From angles or quaternions to a grid's pixels, polarisation weights and offsets within pixels."""

import math
from typing import Any, NamedTuple

import numpy as np

from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import floor, load_wide_doubles, prefer_wide_vectors, store, where
from madam.pointing import offsets
from madam.pointing.elementary import larger, quarter_turns, sin_cos, small_sin_cos, smaller
from madam.pointing.flat import Flat, locate
from madam.pointing.frames import IDENTITY, Quaternion, product
from madam.pointing.grid import PixelGrid
from madam.pointing.healpix import below_one, pixel_of

LARGEST_ANGLE = 1e9  # anything beyond, such as UNSEEN, is a flag
SPARE = 64  # room after the last sample, for a vector to run into

Orders = tuple[int, int]  # log₂ of a face's side: for the pixels, and for the pixels that offsets are taken within


class Located(NamedTuple):
    """Each is (samples,), with SPARE values of memory behind it, which kernels overwrite."""

    pixels: np.ndarray  # int32; −1 for a flag
    q: np.ndarray  # float32 cos 2ψ
    u: np.ndarray
    x: np.ndarray | None  # float32 offsets, if the grid asks for them
    y: np.ndarray | None

    @classmethod
    def empty(cls, samples: int, pixel_grid: PixelGrid) -> "Located":
        def room(dtype: type) -> np.ndarray:
            return np.empty(samples + SPARE, dtype)[:samples]

        x, y = (room(np.float32), room(np.float32)) if pixel_grid.offsets_side else (None, None)
        return cls(room(np.int32), room(np.float32), room(np.float32), x, y)

    def part(self, own: slice) -> "Located":
        return Located(*(None if each is None else each[own] for each in self))  # type: ignore[arg-type]

    def flag_all(self) -> None:
        for each in self:
            if each is not None:
                each[:] = -1 if each is self.pixels else 0


@inline
def _in_healpix(height: Any, north: Any, turns: Any, orders: Orders) -> tuple[Any, Any, Any]:
    x, y = offsets.from_direction(height, north, turns, 1 << orders[1], below_one(height))
    return pixel_of(height, north, turns, orders[0]), x, y


@inline
def from_quaternion(x: Any, y: Any, z: Any, w: Any, orders: Orders, flat: Flat | None) -> tuple[Any, ...]:
    """As the fields of `Located`. The rotated z axis is the line of sight, and x the direction of polarisation.

    With a = w + iz and b = y − ix: |a| = cos θ/2, |b| = sin θ/2, arg ab = φ, and arg a b* = ψ.
    """
    north, south = w * w + z * z, x * x + y * y
    along_x, along_y = w * y + z * x, z * y - w * x
    if flat is None:
        place = _in_healpix(2 * smaller(north, south), north > south, quarter_turns(along_y, along_x), orders)
    else:
        place = locate(2 * along_x, 2 * along_y, north - south, flat, orders[0], orders[1])

    cos, sin = w * y - z * x, z * y + w * x
    cos = where(north * south > 1e-30, cos, 1e-15)  # ψ has no meaning at a pole
    inverse = 1 / (cos * cos + sin * sin)
    return place[0], (cos * cos - sin * sin) * inverse, 2 * cos * sin * inverse, place[1], place[2]


@inline
def store_located(
    found: tuple, at: int, pixels: np.ndarray, q: np.ndarray, u: np.ndarray, x: np.ndarray | None, y: np.ndarray | None
) -> None:
    """Offsets that are not stored are not worked out either."""
    store(pixels, at, found[0])
    store(q, at, found[1])
    store(u, at, found[2])
    if x is not None and y is not None:
        store(x, at, found[3])
        store(y, at, found[4])


@inline
def _load_angle(angles: np.ndarray, at: int, tail: np.ndarray) -> Any:
    if at + 32 <= angles.size:
        return load_wide_doubles(angles, at)
    for i in range(angles.size - at):
        tail[i] = angles[at + i]
    return load_wide_doubles(tail, 0)


@kernel
def _from_angles(
    thetas: np.ndarray,
    phis: np.ndarray,
    psis: np.ndarray,
    turn: float,
    rotation: Quaternion | None,
    orders: Orders,
    flat: Flat | None,
    pixels: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
    offset_x: np.ndarray | None,
    offset_y: np.ndarray | None,
) -> None:
    """Pointing from `thetas`, `phis` and `psis`, each (samples,) in radians.

    The last five arrays are those of a `Located`, and are overwritten.
    """
    tail = np.zeros(32)
    for at in range(0, thetas.size, 32):
        theta, phi, psi = _load_angle(thetas, at, tail), _load_angle(phis, at, tail), _load_angle(psis, at, tail)
        good = abs(theta) + abs(phi) + abs(psi) < LARGEST_ANGLE
        theta, phi, psi = where(good, theta, 0), where(good, phi, 0), where(good, psi + turn, 0)
        if rotation is None:
            sin, _ = small_sin_cos(0.5 * smaller(theta, math.pi - theta))
            turns = phi * (2 / math.pi)
            turns = larger(turns - 4 * floor(0.25 * turns), 0)
            pixel, across, up = _in_healpix(2 * sin * sin, theta < math.pi / 2, turns, orders)
            sin, cos = sin_cos(2 * psi)
        else:
            sin, cos = sin_cos(0.5 * theta)
            sin_sum, cos_sum = sin_cos(0.5 * (phi + psi))
            sin_apart, cos_apart = sin_cos(0.5 * (psi - phi))
            x, y, z, w = product(rotation, (sin * sin_apart, sin * cos_apart, cos * sin_sum, cos * cos_sum))
            pixel, cos, sin, across, up = from_quaternion(x, y, z, w, orders, flat)
        store_located((where(good, pixel, -1), cos, sin, across, up), at, pixels, q, u, offset_x, offset_y)


@kernel
def any_outside_sphere(theta: np.ndarray) -> bool:
    """Is any unflagged value of `theta` (samples,) outside 0..π by more than single precision rounds?"""
    prefer_wide_vectors()
    outside = False
    for i in range(theta.size):
        outside |= (abs(theta[i] - math.pi / 2) > math.pi / 2 + 1e-6) & (abs(theta[i]) < LARGEST_ANGLE)
    return outside


def from_angles(
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    pixel_grid: PixelGrid,
    turn: float = 0.0,
    rotation: Quaternion = IDENTITY,
) -> Located:
    """From contiguous float64 radians. `turn` is added to psi, and `rotation` leads to the grid's frame."""
    located = Located.empty(theta.size, pixel_grid)
    is_direct = rotation == IDENTITY and pixel_grid.flat is None
    _from_angles(theta, phi, psi, turn, None if is_direct else rotation, pixel_grid.orders, pixel_grid.flat, *located)
    return located
