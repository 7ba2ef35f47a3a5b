"""A few streams and their couplings from many timelines with gaps: principal components, by alternating least squares.

The data are steps between neighbouring values, as (rows, steps), in units of each detector's white noise. Steps are far
less red than the values, and one that is missing spoils no other. `total` adds sums over the ranks that have the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

ROUNDS = 8  # with the gaps, and then as many with each octave at its own weight
RIDGE = 1e-9

Total = Callable[[np.ndarray], np.ndarray]


class Steps(NamedTuple):
    values: np.ndarray  # zero where they are missing
    known: np.ndarray  # 1.0 or 0.0


def _solved(weights: np.ndarray, factors: np.ndarray, sums: np.ndarray, ridges: np.ndarray, total: Total) -> np.ndarray:
    """(n, streams): for each row of `weights` (n, m), the fit of `factors` (m, streams) that has these `sums`."""
    count = factors.shape[1]
    products = (factors[:, :, None] * factors[:, None, :]).reshape(len(factors), -1)
    both = total(np.hstack([weights @ products, sums]))
    grams = both[:, : count**2].reshape(-1, count, count) + np.diag(ridges)
    return np.linalg.solve(grams, both[:, count**2 :, None])[..., 0]


def _principal(couplings: np.ndarray, streams: np.ndarray, total: Total) -> tuple[np.ndarray, np.ndarray]:
    """The same product, with orthonormal couplings and with orthogonal streams, the largest first."""
    sizes, axes = np.linalg.eigh(total(couplings.T @ couplings))
    roots = np.sqrt(np.maximum(sizes, 1e-24 * sizes[-1] + 1e-300))
    couplings, streams = couplings @ (axes / roots), streams @ (axes * roots)
    turn = np.linalg.svd(streams, full_matrices=False)[2].T
    return couplings @ turn, streams @ turn


def stream_steps(steps: Steps, couplings: np.ndarray, variances: np.ndarray, total: Total) -> np.ndarray:
    """(steps, streams). Where too few detectors have a step, the streams of larger `variances` take it."""
    ridges = RIDGE * variances[0] / np.maximum(variances, RIDGE * variances[0]) if variances[0] > 0 else 1 + variances
    return _solved(steps.known.T, couplings, steps.values.T @ couplings, np.sqrt(RIDGE * ridges), total)


def _with_gaps(steps: Steps, couplings: np.ndarray, total: Total) -> tuple[np.ndarray, np.ndarray]:
    variances = np.ones(couplings.shape[1])
    for _ in range(ROUNDS):
        streams = stream_steps(steps, couplings, variances, total)
        ridges = RIDGE * np.sum(streams**2, axis=0) + 1e-300
        couplings = _solved(steps.known, streams, steps.values @ streams, ridges, lambda own: own)
        couplings, streams = _principal(couplings, streams, total)
        variances = np.mean(streams**2, axis=0)
    return couplings, streams


def _by_octave(filled: np.ndarray, couplings: np.ndarray, total: Total) -> np.ndarray:
    """The couplings are best measured where the streams stand highest above what they leave."""
    from scipy.fft import dst

    modes = dst(filled, type=1, norm="ortho")
    octaves = np.log2(np.maximum(np.arange(modes.shape[1]), 2)).astype(int) - 1
    for _ in range(ROUNDS):
        streams = total(modes.T @ couplings)
        left = total(np.bincount(octaves, np.sum((modes - couplings @ streams.T) ** 2, axis=0))) / np.bincount(octaves)
        weights = 1 / np.maximum(left, 1e-12 * left.max() + 1e-300)[octaves, None]
        weighted = streams * np.sqrt(weights / weights.max())
        fitted = modes @ (np.linalg.pinv(weighted).T * np.sqrt(weights / weights.max()))
        couplings, _ = _principal(fitted, weighted, total)
    return couplings


def fit_couplings(steps: Steps, start: np.ndarray, total: Total) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal ones (rows, streams), from a `start` of that shape, and the variance of each stream's steps."""
    couplings, streams = _with_gaps(steps, start, total)
    filled = np.where(steps.known > 0, steps.values, couplings @ streams.T)
    couplings = _by_octave(filled, couplings, total)
    couplings *= np.where(total(couplings.sum(axis=0)) < 0, -1, 1)
    return couplings, np.mean(total(filled.T @ couplings) ** 2, axis=0)
