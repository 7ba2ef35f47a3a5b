"""Detector pointing from a boresight quaternion at every sample, in double precision as its writers have it."""

import math
from typing import NamedTuple

import numpy as np

from madam.kernels.compiled import kernel
from madam.kernels.simd import load_wide_doubles, prefer_wide_vectors
from madam.pointing.elementary import sin_cos
from madam.pointing.flat import Flat
from madam.pointing.frames import Quaternion, arc, product
from madam.pointing.grid import PixelGrid
from madam.pointing.locating import SPARE, Located, Orders, from_quaternion, store_located

UNIT_TOLERANCE = 0.01  # of a quaternion's squared length; one that is further from 1 is a flag


@kernel
def _to_planes(quaternions: np.ndarray, rotation: Quaternion, planes: np.ndarray, bad: np.ndarray) -> None:
    """Normalise and rotate `quaternions` (samples · 4,) into `planes` (4, samples or more).

    `bad`, bool (samples,), is set where one is no rotation. Its place in `planes` gets the identity.
    """
    prefer_wide_vectors()
    for i in range(bad.size):
        x, y, z, w = quaternions[4 * i], quaternions[4 * i + 1], quaternions[4 * i + 2], quaternions[4 * i + 3]
        square = x * x + y * y + z * z + w * w
        good = abs(square - 1) < UNIT_TOLERANCE
        scale = 1 / math.sqrt(square)
        x, y, z, w = product(rotation, (x * scale, y * scale, z * scale, w * scale))
        planes[0, i], planes[1, i] = x if good else 0.0, y if good else 0.0
        planes[2, i], planes[3, i] = z if good else 0.0, w if good else 1.0
        bad[i] = not good


@kernel
def _point(
    planes: np.ndarray,
    mount: Quaternion,
    orders: Orders,
    flat: Flat | None,
    pixels: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
    offset_x: np.ndarray | None,
    offset_y: np.ndarray | None,
) -> None:
    """One detector's pointing, from `planes` (4 · (samples + SPARE),): all x, then all y, z and w.

    The last five arrays are those of a `Located`, and are overwritten.
    """
    size = planes.size // 4
    for at in range(0, pixels.size, 32):
        x, y = load_wide_doubles(planes, at), load_wide_doubles(planes, size + at)
        z, w = load_wide_doubles(planes, 2 * size + at), load_wide_doubles(planes, 3 * size + at)
        x, y, z, w = product((x, y, z, w), mount)
        store_located(from_quaternion(x, y, z, w, orders, flat), at, pixels, q, u, offset_x, offset_y)


class Boresight(NamedTuple):
    """Made once for all detectors."""

    planes: np.ndarray  # (4, samples + SPARE), in the map's frame
    bad: np.ndarray  # bool (samples,): not a rotation

    @classmethod
    def of(cls, quaternions: np.ndarray, rotation: Quaternion) -> "Boresight":
        planes, bad = np.empty((4, len(quaternions) + SPARE)), np.empty(len(quaternions), bool)
        planes[:, len(quaternions) :] = 0.5
        _to_planes(np.require(quaternions, np.float64, ["C", "W", "A"]).reshape(-1), rotation, planes, bad)
        return cls(planes, bad)

    def pointing(self, mount: Quaternion, pixel_grid: PixelGrid) -> Located:
        """With no flag applied."""
        located = Located.empty(self.bad.size, pixel_grid)
        _point(self.planes.reshape(-1), mount, pixel_grid.orders, pixel_grid.flat, *located)
        return located


@kernel
def _slerp(rows: np.ndarray, first_row: int, offset: float, rate: float, start: int, out: np.ndarray) -> None:
    """Fill `out` (samples, 4) from the unit quaternions `rows` (2 or more, 4).

    Sample k lies at row offset + k · rate. Between rows a and b it is a cos(fω) + c sin(fω), with c ⟂ a.
    """
    prefer_wide_vectors()
    done = 0
    for row in range(len(rows) - 1):
        a = rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]
        c, angle = arc(a, (rows[row + 1, 0], rows[row + 1, 1], rows[row + 1, 2], rows[row + 1, 3]))
        end = len(out) if row == len(rows) - 2 else math.ceil((first_row + row + 1 - offset) / rate) - start
        own = out[done : max(end, done)].reshape(-1)
        for i in range(own.size // 4):
            sin, cos = sin_cos((offset - (first_row + row) + (start + done + i) * rate) * angle)
            own[4 * i], own[4 * i + 1] = a[0] * cos + c[0] * sin, a[1] * cos + c[1] * sin
            own[4 * i + 2], own[4 * i + 3] = a[2] * cos + c[2] * sin, a[3] * cos + c[3] * sin
        done += own.size // 4


def slerp(rows: np.ndarray, first_row: int, offset: float, rate: float, start: int, stop: int) -> np.ndarray:
    """Quaternions of samples start..stop, by uniform rotation between two or more rows, continued past the ends."""
    out = np.empty((stop - start, 4))
    with np.errstate(invalid="ignore"):
        _slerp(rows / np.linalg.norm(rows, axis=1, keepdims=True).astype(float), first_row, offset, rate, start, out)
    return out
