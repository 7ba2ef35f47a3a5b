"""A half-wave plate at the angle β adds 2β to the polarisation angle, and so turns (q, u) by 4β."""

import math

import numpy as np

from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.pointing.elementary import sin_cos


@inline
def _turn(angle: float, q: np.ndarray, u: np.ndarray, i: int) -> None:
    sin, cos = sin_cos(angle)
    q[i], u[i] = q[i] * cos - u[i] * sin, q[i] * sin + u[i] * cos


@kernel
def turn_uniformly(first_turns: float, turns_per_sample: float, start: int, q: np.ndarray, u: np.ndarray) -> None:
    """In place, for the samples from `start` on."""
    prefer_wide_vectors()
    for i in range(q.size):
        turns = first_turns + (start + i) * turns_per_sample
        _turn(8 * math.pi * (turns - np.floor(turns)), q, u, i)


@kernel
def turn_by_angles(angles: np.ndarray, pixels: np.ndarray, q: np.ndarray, u: np.ndarray) -> None:
    """In place. An angle that is not finite flags its sample."""
    prefer_wide_vectors()
    for i in range(q.size):
        good = abs(angles[i]) < 1e9
        pixels[i] = pixels[i] if good else -1
        _turn(4 * angles[i] if good else 0.0, q, u, i)
