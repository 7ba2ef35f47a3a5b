"""Directions to NESTED pixels (Górski et al. 2005) and polarisation weights, in vectorised loops."""

import math

import numpy as np

from madam.compiled import inline, kernel
from madam.pointing.elementary import quarter_turns, sin_cos
from madam.pointing.frames import IDENTITY, Quaternion, product
from madam.simd import prefer_wide_vectors

LARGEST_ANGLE = 1e9  # anything beyond, such as UNSEEN, is a flag
BLOCK = 1024  # quaternions made at a time, to stay in the L1 cache


@inline
def _pixel(north: float, south: float, turns: float, order: int) -> np.int32:
    """From cos²(θ/2), sin²(θ/2), and φ in quarter turns from 0 to 4."""
    nside, z = 1 << order, north - south
    turns = min(max(turns, 0.0), 4 - 2.0**-50)
    polar = abs(z) > 2 / 3
    column = np.floor(turns)
    width = nside * math.sqrt(6 * min(north, south))  # of a face at this latitude, in pixels
    rising = np.int64(
        np.int32(min((turns - column) * width, nside - 1) if polar else nside * (0.5 + turns - 0.75 * z))
    )
    falling = np.int64(
        np.int32(min((1 + column - turns) * width, nside - 1) if polar else nside * (0.5 + turns + 0.75 * z))
    )
    up, down = rising >> order, falling >> order
    belt_face = up | 4 if up == down else (up if up < down else down + 8)
    cap_face = np.int64(np.int32(column)) + (0 if z > 0 else 8)
    x = (~falling if z > 0 else rising) if polar else falling
    y = falling if polar & (z <= 0) else ~rising
    bits = (x & (nside - 1)) | (y & (nside - 1)) << 32  # spread both at once
    bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | bits << 2) & 0x3333333333333333
    bits = (bits | bits << 1) & 0x5555555555555555
    return np.int32((cap_face if polar else belt_face) << 2 * order | bits | bits >> 31)


@kernel
def from_quaternions(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    w: np.ndarray,
    order: int,
    pixels: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
) -> None:
    """The rotated z axis is the line of sight, and the rotated x axis the direction of polarisation.

    With a = w + iz and b = y − ix: |a| = cos θ/2, |b| = sin θ/2, arg ab = φ, and arg a b* = ψ.
    """
    prefer_wide_vectors()
    for i in range(pixels.size):
        wy, zx, zy, wx = w[i] * y[i], z[i] * x[i], z[i] * y[i], w[i] * x[i]
        pixels[i] = _pixel(
            w[i] * w[i] + z[i] * z[i], x[i] * x[i] + y[i] * y[i], quarter_turns(zy - wx, wy + zx), order
        )
        cos, sin = wy - zx, zy + wx
        cos = cos if abs(cos) + abs(sin) > 1e-100 else 1.0  # ψ has no meaning at a pole
        inverse = 1 / (cos * cos + sin * sin)
        q[i], u[i] = (cos * cos - sin * sin) * inverse, 2 * cos * sin * inverse


@inline
def _usable(theta: float, phi: float, psi: float) -> bool:
    return abs(theta) + abs(phi) + abs(psi) < LARGEST_ANGLE


@kernel
def _from_angles(
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    turn: float,
    order: int,
    pixels: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
) -> None:
    prefer_wide_vectors()
    for i in range(pixels.size):
        good = _usable(theta[i], phi[i], psi[i])
        sin, cos = sin_cos(theta[i] / 2 if good else 0.0)
        turns = phi[i] * (2 / math.pi) if good else 0.0
        pixel = _pixel(cos * cos, sin * sin, turns - 4 * np.floor(turns / 4), order)
        pixels[i] = pixel if good else -1
        u[i], q[i] = sin_cos(2 * (psi[i] + turn) if good else 0.0)


@kernel
def _to_quaternions(
    theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, turn: float, rotation: Quaternion, out: np.ndarray
) -> None:
    prefer_wide_vectors()
    for i in range(theta.size):
        good = _usable(theta[i], phi[i], psi[i])
        sin, cos = sin_cos(theta[i] / 2 if good else 0.0)
        sin_sum, cos_sum = sin_cos((phi[i] + psi[i] + turn) / 2 if good else 0.0)
        sin_apart, cos_apart = sin_cos((phi[i] - psi[i] - turn) / 2 if good else 0.0)
        rotated = product(rotation, (-sin * sin_apart, sin * cos_apart, cos * sin_sum, cos * cos_sum))
        out[i], out[BLOCK + i], out[2 * BLOCK + i], out[3 * BLOCK + i] = rotated


@kernel
def _from_rotated_angles(
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    turn: float,
    rotation: Quaternion,
    order: int,
    pixels: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
) -> None:
    block = np.empty((4, BLOCK))
    for a in range(0, pixels.size, BLOCK):
        b = a + BLOCK
        _to_quaternions(theta[a:b], phi[a:b], psi[a:b], turn, rotation, block.reshape(-1))
        from_quaternions(block[0], block[1], block[2], block[3], order, pixels[a:b], q[a:b], u[a:b])
    for i in range(pixels.size):
        pixels[i] = pixels[i] if _usable(theta[i], phi[i], psi[i]) else -1


@kernel
def any_outside_sphere(theta: np.ndarray) -> bool:
    """Is any unflagged theta outside 0..π by more than single precision rounds?"""
    outside = False
    for i in range(theta.size):
        outside |= (abs(theta[i] - math.pi / 2) > math.pi / 2 + 1e-6) & (abs(theta[i]) < LARGEST_ANGLE)
    return outside


def empty_pointing(samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(samples, np.int32), np.empty(samples, np.float32), np.empty(samples, np.float32)


def from_angles(
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    nside: int,
    turn: float = 0.0,
    rotation: Quaternion = IDENTITY,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pixels, cos 2(ψ + turn) and sin 2(ψ + turn) from float64 radians. A non-finite angle gives pixel −1."""
    out, order = empty_pointing(theta.size), nside.bit_length() - 1
    if rotation == IDENTITY:
        _from_angles(theta, phi, psi, turn, order, *out)
    else:
        _from_rotated_angles(theta, phi, psi, turn, rotation, order, *out)
    return out
