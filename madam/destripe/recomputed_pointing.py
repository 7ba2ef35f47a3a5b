"""PᵀC⁻¹F without stored pointing: each product makes the pixels and weights again."""

from collections.abc import Callable

import numpy as np

from madam.compiled import kernel
from madam.destripe.samples import QUANTA, Chunk, Samples, quantise
from madam.simd import lane, load4, prefetch, splat4, store, vector

AHEAD = 24

# chunk -> baseline edges, local pixels, q, u
Repoint = Callable[[Chunk], tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]]


@kernel
def _scatter(
    edges: np.ndarray,
    pixels: np.ndarray,
    q: np.ndarray | None,
    u: np.ndarray | None,
    shift: int,
    weights: tuple[float, float],
    first: np.ndarray,
    second: np.ndarray,
    out: np.ndarray,
) -> None:
    last = np.uint64(pixels.size - 1)
    for b in range(edges.size - 1):
        one, two = weights[0] * first[b], weights[1] * second[b]
        weighted = vector((one + two, (one - two) / QUANTA, (one - two) / QUANTA, 0.0))
        for i in range(np.uint64(max(edges[b], 0)), np.uint64(min(edges[b + 1], pixels.size))):
            pixel = np.int64(pixels[i]) >> shift
            if pixel < 0:
                continue
            if q is None or u is None:
                out[np.uint64(pixel)] += one + two
            else:
                prefetch(out, 4 * (np.int64(pixels[min(i + np.uint64(AHEAD), last)]) >> shift))
                row = vector((1.0, quantise(q[i]), quantise(u[i]), 0.0))
                store(out, 4 * pixel, load4(out, 4 * pixel) + weighted * row)


@kernel
def _gather(
    edges: np.ndarray,
    pixels: np.ndarray,
    q: np.ndarray | None,
    u: np.ndarray | None,
    shift: int,
    weights: tuple[float, float],
    first: np.ndarray,
    second: np.ndarray,
    sky: np.ndarray,
) -> None:
    last = np.uint64(pixels.size - 1)
    for b in range(edges.size - 1):
        total, intensity = splat4(0.0), 0.0
        for i in range(np.uint64(max(edges[b], 0)), np.uint64(min(edges[b + 1], pixels.size))):
            pixel = np.int64(pixels[i]) >> shift
            if pixel < 0:
                continue
            if q is None or u is None:
                intensity += sky[np.uint64(pixel)]
            else:
                prefetch(sky, 4 * (np.int64(pixels[min(i + np.uint64(AHEAD), last)]) >> shift))
                total = total + load4(sky, 4 * pixel) * vector((1.0, quantise(q[i]), quantise(u[i]), 0.0))
        intensity += lane(total, 0)
        polarised = (lane(total, 1) + lane(total, 2)) / QUANTA
        first[b] -= weights[0] * (intensity + polarised)
        second[b] -= weights[1] * (intensity - polarised)


class RecomputedPointing:
    """One worker's chunks. Only their flags are kept, a bit per sample where there are any."""

    def __init__(self, repoint: Repoint, shift: int) -> None:
        self._repoint, self._shift = repoint, shift
        self._chunks: list[tuple[Chunk, tuple[float, float], tuple[int, int], np.ndarray | None]] = []
        self.samples = 0
        self.bytes = 0

    def add(self, samples: Samples, offsets: tuple[int, int]) -> None:
        flags = np.packbits(samples.pixels < 0) if samples.pixels.min() < 0 else None
        self._chunks.append((samples.chunk, samples.pair_weights, offsets, flags))
        self.samples += samples.pixels.size * len(samples.chunk.detectors)
        self.bytes += 0 if flags is None else flags.nbytes

    def _apply(self, operation: Callable[..., None], amplitudes: np.ndarray, sky: np.ndarray) -> None:
        for chunk, weights, (first, second), flags in self._chunks:
            edges, pixels, q, u = self._repoint(chunk)
            if flags is not None:
                pixels[np.unpackbits(flags, count=pixels.size).view(bool)] = -1
            rows = amplitudes[first:], amplitudes[second:]
            operation(edges, pixels, q, u, self._shift, weights, *rows, sky.reshape(-1))

    def scatter(self, amplitudes: np.ndarray, sky: np.ndarray) -> None:
        """sky += PᵀC⁻¹F amplitudes"""
        self._apply(_scatter, amplitudes, sky)

    def gather(self, sky: np.ndarray, amplitudes: np.ndarray) -> None:
        """amplitudes −= FᵀC⁻¹P sky"""
        self._apply(_gather, amplitudes, sky)
