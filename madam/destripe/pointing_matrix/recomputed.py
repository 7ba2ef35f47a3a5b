"""PᵀC⁻¹F without stored pointing: each product makes a chunk's packed entries again, one per sample."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from madam.destripe.pointing_matrix.packed import AHEAD, BLOCK, Packing
from madam.destripe.samples import Chunk, Samples, quantise
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefer_wide_vectors

# chunk -> local pixels, q, u
Repoint = Callable[[Chunk], tuple[np.ndarray, np.ndarray | None, np.ndarray | None]]


@kernel
def _pack(
    edges: np.ndarray,
    pixels: np.ndarray,
    q: np.ndarray | None,
    u: np.ndarray | None,
    shift: int,
    count_shift: int,
    words: np.ndarray,
) -> None:
    """One packed entry for each sample, empty where it is flagged."""
    prefer_wide_vectors()
    width, one, shift = 1 if q is None else 3, np.int32(1 << count_shift), shift & 31
    for i in range(pixels.size):
        good = np.int32(~(pixels[i] >> 31))
        words[width * i] = (one | (np.uint32(pixels[i]) >> np.uint32(shift)) << 2) & good
        if q is not None and u is not None:
            words[3 * i + 1], words[3 * i + 2] = quantise(q[i]) & good, quantise(u[i]) & good
    for b in range(1, edges.size):
        words[np.uint64(width * (min(edges[b], pixels.size) - 1))] |= 1


class RecomputedPointing:
    """One worker's chunks. Only their flags are kept, a bit per sample where there are any."""

    def __init__(self, packing: Packing, repoint: Repoint, shift: int) -> None:
        self._packings = packing, replace(packing, group=1)
        self._repoint, self._shift = repoint, shift
        self._chunks: list[tuple[Chunk, np.ndarray, np.ndarray, bool, np.ndarray | None]] = []
        self._edges: dict[bytes, np.ndarray] = {}  # most chunks repeat another's
        self._words = np.zeros(0, np.int32)
        self.samples = 0
        self.bytes = 0

    def add(self, samples: Samples, offsets: tuple[int, int]) -> None:
        size, packing = samples.pixels.size, self._packings[0]
        flags = np.packbits(samples.pixels < 0) if samples.pixels.min() < 0 else None
        block = np.array([(0, size, samples.edges.size - 1, *offsets, *samples.pair_weights)], BLOCK)
        ragged = bool(np.any(np.clip(samples.edges, 0, size) & (packing.group - 1)))
        key = samples.edges.tobytes()
        self.bytes += 0 if key in self._edges else len(key)
        edges = self._edges.setdefault(key, np.frombuffer(key, np.int64))
        self._chunks.append((samples.chunk, edges, block, ragged, flags))
        if self._words.size < packing.width * (size + AHEAD + 2):
            self._words = np.zeros(packing.width * (size + AHEAD + 2), np.int32)
        self.samples += size * len(samples.chunk.detectors)
        self.bytes += 0 if flags is None else flags.nbytes

    def _refill(self) -> Iterator[tuple[Packing, np.ndarray]]:
        for chunk, edges, block, ragged, flags in self._chunks:
            pixels, q, u = self._repoint(chunk)
            if flags is not None:
                pixels[np.unpackbits(flags, count=pixels.size).view(bool)] = -1
            _pack(edges, pixels, q, u, self._shift, self._packings[0].count_shift, self._words)
            yield self._packings[ragged], block

    def scatter(self, amplitudes: np.ndarray, sky: np.ndarray) -> None:
        """sky += PᵀC⁻¹F amplitudes"""
        for packing, block in self._refill():
            packing.scatter(self._words, block, amplitudes, sky)

    def gather(self, sky: np.ndarray, amplitudes: np.ndarray) -> None:
        """amplitudes −= FᵀC⁻¹P sky"""
        for packing, block in self._refill():
            packing.gather(self._words, block, sky, amplitudes)
