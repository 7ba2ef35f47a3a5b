"""The CMB as a moving observer sees it: T₀ (√(1 − β²) / (1 − β · n) − 1), for the direction n and the velocity β c."""

import math

import numpy as np

from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.pointing import frames

T_CMB = 2.72548  # K; Fixsen 2009
LIGHT_SPEED = 299792.458  # km/s
SUN = 369.816, 264.021, 48.253  # km/s, and Galactic degrees; Planck 2018


@inline
def _doppler(along: np.float32, squared: np.float32) -> np.float32:
    """From β · n and β². The root's series is exact to 1e-18, and loses no digits."""
    return (along - squared * (np.float32(0.5) + np.float32(0.125) * squared)) / (np.float32(1) - along)


@kernel
def add_dipole(
    directions: np.ndarray, knots: np.ndarray, betas: np.ndarray, kept: np.ndarray, size: float, values: np.ndarray
) -> np.ndarray:
    """`values` (samples,) plus `size` times the dipole of `betas` less that of `kept`, which is float32 (3,).

    `betas` is float32 (knots, 3). `knots` is int64, and rises from 0 to the last sample. An unknown direction
    adds nothing.
    """
    prefer_wide_vectors()
    out = np.empty(values.size)
    kx, ky, kz = kept
    for k in range(knots.size):
        later = min(k + 1, knots.size - 1)
        first, count = np.uint64(knots[k]), max(knots[later] - knots[k], 1)
        x0, y0, z0 = betas[k]
        rate = np.float32(1 / count)
        dx, dy, dz = (betas[later, 0] - x0) * rate, (betas[later, 1] - y0) * rate, (betas[later, 2] - z0) * rate
        for step in range(np.int32(count)):
            i, along = first + np.uint64(step), np.float32(step)
            x, y, z = directions[0, i], directions[1, i], directions[2, i]
            bx, by, bz = x0 + along * dx, y0 + along * dy, z0 + along * dz
            whole = _doppler(bx * x + by * y + bz * z, bx * bx + by * by + bz * bz)
            dipole = whole - _doppler(kx * x + ky * y + kz * z, kx * kx + ky * ky + kz * kz)
            out[i] = values[i] + size * (dipole if abs(dipole) < 1 else np.float32(0))
    return out


def in_beta(velocities: np.ndarray) -> np.ndarray:
    """From km/s, as the kernel takes them."""
    return (velocities / LIGHT_SPEED).astype(np.float32)


def from_galactic(speed: float, longitude: float, latitude: float, frame: str) -> np.ndarray:
    """A velocity (3,) in this frame. The angles are in degrees."""
    east, north = math.radians(longitude), math.radians(latitude)
    towards = math.cos(north) * math.cos(east), math.cos(north) * math.sin(east), math.sin(north)
    return speed * frames.matrix(frames.between("G", frame)) @ towards
