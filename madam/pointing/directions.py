"""Each sample's line of sight, as float32 unit vectors (3, samples). One that is unknown is NaN."""

import numpy as np

from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.pointing.elementary import sin_cos
from madam.pointing.frames import Quaternion, product
from madam.pointing.locating import LARGEST_ANGLE


@inline
def line_of_sight(x: float, y: float, z: float, w: float) -> tuple[float, float, float]:
    """The z axis, turned by this quaternion."""
    return 2 * (w * y + z * x), 2 * (z * y - w * x), w * w + z * z - x * x - y * y


@kernel
def of_angles(thetas: np.ndarray, phis: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """From float64 radians (samples,), and then turned by the matrix `turn` (3, 3)."""
    prefer_wide_vectors()
    out = np.empty((3, thetas.size), np.float32)
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = turn[0], turn[1], turn[2]
    for i in range(thetas.size):
        good = abs(thetas[i]) + abs(phis[i]) < LARGEST_ANGLE
        radius, z = sin_cos(thetas[i] if good else 0.0)
        sin, cos = sin_cos(phis[i] if good else 0.0)
        x, y, z = radius * cos, radius * sin, z if good else np.nan
        out[0, i], out[1, i], out[2, i] = xx * x + xy * y + xz * z, yx * x + yy * y + yz * z, zx * x + zy * y + zz * z
    return out


@kernel
def of_boresight(planes: np.ndarray, bad: np.ndarray, mount: Quaternion) -> np.ndarray:
    """From the arrays of a `Boresight`."""
    prefer_wide_vectors()
    out = np.empty((3, bad.size), np.float32)
    for i in range(bad.size):
        x, y, z = line_of_sight(*product((planes[0, i], planes[1, i], planes[2, i], planes[3, i]), mount))
        out[0, i], out[1, i], out[2, i] = np.nan if bad[i] else x, y, z
    return out


def unknown(samples: int) -> np.ndarray:
    return np.full((3, samples), np.nan, np.float32)
