"""Directions to NESTED pixels (Górski et al. 2005) and polarisation weights, a vector at a time."""

import math
from typing import Any

import numpy as np

from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import floor, is_single, load_wide_doubles, prefer_wide_vectors, sqrt, store, truncate, where
from madam.pointing.elementary import larger, quarter_turns, sin_cos, small_sin_cos, smaller
from madam.pointing.frames import IDENTITY, Quaternion, product

UNSEEN = -1.6375e30
LARGEST_ANGLE = 1e9  # anything beyond, such as UNSEEN, is a flag
SPARE = 64  # room after the last sample, for a vector to run into


@inline
def _spread(bits: Any) -> Any:
    bits = (bits | bits << 8) & 0x00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F
    bits = (bits | bits << 2) & 0x33333333
    return (bits | bits << 1) & 0x55555555


@inline
def _pixel(height: Any, north: Any, turns: Any, order: int) -> Any:
    """From 1 − |cos θ|, which keeps its precision at the poles, the hemisphere, and φ in quarter turns."""
    nside, below_one = 1 << order, 1 - (2.0**-24 if is_single(height) else 2.0**-53)
    turns = smaller(turns, 4 * below_one)
    column = floor(turns)
    along, polar = turns - column, height < 1 / 3
    width = nside * smaller(sqrt(3 * height), below_one)  # of a polar face at this latitude, in pixels
    middle, slant = nside * along + 0.5 * nside, (0.75 * nside) * where(north, 1 - height, height - 1)
    most = 2 * nside * below_one
    # Count the two families of pixel edges, with the polar faces laid out to continue the belt's.
    first = truncate(where(polar, along * width, smaller(middle - slant, most)))
    second = truncate(where(polar, width - along * width, smaller(middle + slant, most)))
    second = where(polar, (2 * nside - 1) - second, second)
    swap = polar ^ (polar & north)
    rising, falling = where(swap, second, first), where(swap, first, second)
    up, down, face = rising >> order, falling >> order, truncate(column)
    face = where(up < down, face, where(up > down, face + 8, (face + up) | 4))
    return face << 2 * order | _spread(falling & (nside - 1)) | _spread((rising ^ -1) & (nside - 1)) << 1


@inline
def from_quaternion(x: Any, y: Any, z: Any, w: Any, order: int) -> tuple[Any, Any, Any]:
    """Pixel, cos 2ψ and sin 2ψ. The rotated z axis is the line of sight, and x the direction of polarisation.

    With a = w + iz and b = y − ix: |a| = cos θ/2, |b| = sin θ/2, arg ab = φ, and arg a b* = ψ.
    """
    north, south = w * w + z * z, x * x + y * y
    pixel = _pixel(2 * smaller(north, south), north > south, quarter_turns(z * y - w * x, w * y + z * x), order)
    cos, sin = w * y - z * x, z * y + w * x
    cos = where(north * south > 1e-30, cos, 1e-15)  # ψ has no meaning at a pole
    inverse = 1 / (cos * cos + sin * sin)
    return pixel, (cos * cos - sin * sin) * inverse, 2 * cos * sin * inverse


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
    order: int,
    pixels: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
) -> None:
    """Pointing from `thetas`, `phis` and `psis`, each (samples,) in radians.

    `pixels` is int32 (samples,), and `q` and `u` are float32 (samples,). They are overwritten, and so is some of the
    SPARE room behind them.
    """
    tail = np.zeros(32)
    for at in range(0, thetas.size, 32):
        theta, phi, psi = _load_angle(thetas, at, tail), _load_angle(phis, at, tail), _load_angle(psis, at, tail)
        good = abs(theta) + abs(phi) + abs(psi) < LARGEST_ANGLE
        theta, phi, psi = where(good, theta, 0), where(good, phi, 0), where(good, psi + turn, 0)
        if rotation is None:
            sin, _ = small_sin_cos(0.5 * smaller(theta, math.pi - theta))
            turns = phi * (2 / math.pi)
            pixel = _pixel(2 * sin * sin, theta < math.pi / 2, larger(turns - 4 * floor(0.25 * turns), 0), order)
            sin, cos = sin_cos(2 * psi)
        else:
            sin, cos = sin_cos(0.5 * theta)
            sin_sum, cos_sum = sin_cos(0.5 * (phi + psi))
            sin_apart, cos_apart = sin_cos(0.5 * (psi - phi))
            x, y, z, w = product(rotation, (sin * sin_apart, sin * cos_apart, cos * sin_sum, cos * cos_sum))
            pixel, cos, sin = from_quaternion(x, y, z, w, order)
        store(pixels, at, where(good, pixel, -1))
        store(q, at, cos)
        store(u, at, sin)


@kernel
def any_outside_sphere(theta: np.ndarray) -> bool:
    """Is any unflagged value of `theta` (samples,) outside 0..π by more than single precision rounds?"""
    prefer_wide_vectors()
    outside = False
    for i in range(theta.size):
        outside |= (abs(theta[i] - math.pi / 2) > math.pi / 2 + 1e-6) & (abs(theta[i]) < LARGEST_ANGLE)
    return outside


def empty_pointing(samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pixels, q and u, each with SPARE values of memory behind it."""
    size = samples + SPARE
    return (
        np.empty(size, np.int32)[:samples],
        np.empty(size, np.float32)[:samples],
        np.empty(size, np.float32)[:samples],
    )


def from_angles(
    theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, nside: int, turn: float = 0.0, rotation: Quaternion = IDENTITY
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pixels, cos 2(ψ + turn) and sin 2(ψ + turn) from contiguous float64 radians. A bad angle gives pixel −1."""
    out = empty_pointing(theta.size)
    _from_angles(theta, phi, psi, turn, None if rotation == IDENTITY else rotation, nside.bit_length() - 1, *out)
    return out
