"""Pixels and weights as the equation takes them, and making them from a caller's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from madam.errors import InputError
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefer_wide_vectors

LEAST_POLARISED = 0.1  # weaker Q and U weights would lose digits as multiples of 2⁻²⁴


class Pointing(NamedTuple):
    """One detector's pointing over n samples, as C-contiguous, writable arrays that callers leave unchanged.

    With `q` and `u`, y = I + q Q + u U. With `weights`, y = weights · m. With neither, y = I.
    """

    pixels: np.ndarray  # int32 (n,); one below 0 flags the sample, whose weights must still be finite
    q: np.ndarray | None = None  # float32 (n,), at most 1 in size
    u: np.ndarray | None = None
    weights: np.ndarray | None = None  # float64 (n, nnz)
    x: np.ndarray | None = None  # float32 (n,): the offsets within pixels, if the grid asks for them
    y: np.ndarray | None = None

    def opposite(self) -> "Pointing":
        """That of a detector at 90° to this one."""
        return self if self.q is None or self.u is None else self._replace(q=-self.q, u=-self.u)

    def general_weights(self) -> np.ndarray:
        """(n, nnz)"""
        polarised = [] if self.q is None or self.u is None else [self.q, self.u]
        return np.column_stack([np.ones(self.pixels.size), *polarised]) if self.weights is None else self.weights


def joined_pointing(spans: Sequence[Pointing]) -> Pointing:
    if len(spans) == 1:
        return spans[0]
    if any(each.weights is not None for each in spans):
        spans = [each._replace(q=None, u=None, weights=each.general_weights()) for each in spans]
    fields: list[Any] = [None if arrays[0] is None else np.concatenate(arrays) for arrays in zip(*spans, strict=True)]
    return Pointing(*fields)


@kernel
def _split_weights(pixels: np.ndarray, weights: np.ndarray, q: np.ndarray, u: np.ndarray) -> bool:
    """Copy out q and u. True if every unflagged sample has weights that the packed pointing can hold.

    `pixels` is int32 (samples,), and `weights` (samples · 3,) in either precision. It overwrites `q` and `u`, float32
    (samples,).
    """
    prefer_wide_vectors()
    unusual = strong = polarised = False
    for i in range(pixels.size):
        good = pixels[i] >= 0
        one, c, s = weights[3 * i], weights[3 * i + 1], weights[3 * i + 2]
        q[i], u[i] = c if good else np.float32(0), s if good else np.float32(0)
        unusual |= good & ~((one == 1) & (abs(c) <= np.float32(1.001)) & (abs(s) <= np.float32(1.001)))
        strong |= good & (abs(c) + abs(s) >= np.float32(LEAST_POLARISED))
        polarised |= good & ((c != 0) | (s != 0))
    return not unusual and strong == polarised


@kernel
def _flag_weightless(pixels: np.ndarray, weights: np.ndarray) -> None:
    """Set `pixels`, int32 (samples,), to −1 where all `weights` (samples, any; in either precision) are zero."""
    for i in range(pixels.size):
        weighted = False
        for j in range(weights.shape[1]):
            weighted |= weights[i, j] != 0
        if not weighted:
            pixels[i] = -1


@kernel
def _copy_pixels(given: np.ndarray, shift: int, count: int, pixels: np.ndarray) -> bool:
    """pixels = given >> shift. True if all that are given lie in −1..count − 1.

    Both are (samples,): `given` int32 or int64, and `pixels` int32.
    """
    prefer_wide_vectors()
    bad = False
    for i in range(given.size):
        bad |= (given[i] < -1) | (given[i] >= count)
        pixels[i] = given[i] >> shift
    return not bad


def checked_pixels(given: np.ndarray, nside: int, wanted: int, name: str, start: int) -> np.ndarray:
    """A copy at the resolution `wanted`. `start` numbers the first sample in a message."""
    pixels, count = np.empty(given.size, np.int32), 12 * nside**2
    given = np.ascontiguousarray(given, np.int32 if given.dtype == np.int32 else np.int64)
    if not _copy_pixels(given, 2 * (nside.bit_length() - wanted.bit_length()), count, pixels):
        at = int(np.argmax((given < -1) | (given >= count)))
        raise InputError(
            f"Detector {name!r}: sample {start + at} has pixel {given[at]}. Pixels are NESTED at nside_map = {nside}, "
            f"from 0 to {count - 1}, or -1 for a flag."
        )
    return pixels


def weighted_pointing(pixels: np.ndarray, weights: np.ndarray, nnz: int, name: str, start: int) -> Pointing:
    """From weights of shape (samples, any). All-zero weights flag a sample; with nnz = 1 they do nothing else."""
    weights = np.ascontiguousarray(weights, np.float32 if weights.dtype == np.float32 else np.float64).view()
    weights.flags.writeable = False  # as the caller's may be: one form of each kernel serves both
    for flagged in (False, True):  # most chunks have no all-zero weights to look for
        if flagged:
            _flag_weightless(pixels, weights)
        if nnz == 3:
            q, u = np.empty((2, pixels.size), np.float32)
            if _split_weights(pixels, weights.reshape(-1), q, u):
                return Pointing(pixels, q, u)
    if not np.isfinite(weights.sum()):
        bad = ~np.isfinite(weights).all(axis=1)
        if np.any(bad & (pixels >= 0)):
            at = start + int(np.argmax(bad & (pixels >= 0)))
            raise InputError(
                f"Detector {name!r}: the pointing weights of sample {at} are not finite. Flag it with pixel -1."
            )
        weights = np.where(bad[:, None], 0, weights)
    return Pointing(pixels) if nnz == 1 else Pointing(pixels, weights=weights.astype(float))
