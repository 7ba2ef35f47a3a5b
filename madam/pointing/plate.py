"""A half-wave plate at the angle β adds 2β to the polarisation angle, and so turns (q, u) by 4β."""

import math
from typing import NamedTuple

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
    """Turn `q` and `u`, float32 (samples,), in place. They are of the samples from `start` on."""
    prefer_wide_vectors()
    for i in range(q.size):
        turns = first_turns + (start + i) * turns_per_sample
        _turn(8 * math.pi * (turns - np.floor(turns)), q, u, i)


@kernel
def _of_angles(angles: np.ndarray, factor: float, cos: np.ndarray, sin: np.ndarray, bad: np.ndarray) -> None:
    """Fill `cos` and `sin` of factor · angles, and the bool `bad` where an angle is a flag. All are (samples,)."""
    prefer_wide_vectors()
    for i in range(angles.size):
        good = abs(angles[i]) < 1e9
        sin[i], cos[i] = sin_cos(factor * angles[i] if good else 0.0)
        bad[i] = not good


@kernel
def _apply(cos: np.ndarray, sin: np.ndarray, bad: np.ndarray, pixels: np.ndarray, q: np.ndarray, u: np.ndarray) -> None:
    """Turn the float32 `q` and `u` in place, and flag the int32 `pixels` by the bool `bad`. All are (samples,)."""
    prefer_wide_vectors()
    for i in range(q.size):
        q[i], u[i] = q[i] * cos[i] - u[i] * sin[i], q[i] * sin[i] + u[i] * cos[i]
        pixels[i] = -1 if bad[i] else pixels[i]


class Turns(NamedTuple):
    """Of 4β at each sample, made once for all detectors."""

    cos: np.ndarray
    sin: np.ndarray
    bad: np.ndarray  # where β is not finite

    @classmethod
    def of(cls, angles: np.ndarray, sense: int) -> "Turns":
        turns = cls(np.empty(angles.size), np.empty(angles.size), np.empty(angles.size, bool))
        _of_angles(np.require(angles, np.float64, ["C", "W", "A"]), 4.0 * sense, *turns)
        return turns

    def apply(self, pixels: np.ndarray, q: np.ndarray, u: np.ndarray) -> None:
        """In place."""
        _apply(*self, pixels, q, u)
