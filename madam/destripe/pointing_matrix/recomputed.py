"""PᵀC⁻¹F without stored pointing: each pass makes the packed entries again, one per sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madam.destripe.pointing_matrix.batched import Lanes
from madam.destripe.pointing_matrix.packed import AHEAD, BLOCK, Packing
from madam.destripe.pointing_matrix.sloped import SlopedPacking
from madam.destripe.samples import Chunk, Samples, quantise, slope_rows, weight_rows
from madam.kernels import buffers
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.pointing.locating import Located

Repoint = Callable[[Chunk], Located]  # on local pixels; without polarisation, q and u are None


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
    """Write one packed entry for each sample to the flat int32 `words`; an empty one where it is flagged.

    `edges` is int64 (baselines + 1,), and `pixels` int32 (samples,). `q` and `u` are float32 (samples,), or None.
    """
    prefer_wide_vectors()
    width, one, shift = 1 if q is None else 3, np.int32(1 << count_shift), shift & 31
    for i in range(pixels.size):
        good = np.int32(~(pixels[i] >> 31))
        words[width * i] = (one | (np.uint32(pixels[i]) >> np.uint32(shift)) << 2) & good
        if q is not None and u is not None:
            words[3 * i + 1], words[3 * i + 2] = quantise(q[i]) & good, quantise(u[i]) & good
    for b in range(1, edges.size):
        words[np.uint64(width * (min(edges[b], pixels.size) - 1))] |= 1


class _Kept(NamedTuple):
    chunk: Chunk
    edges: np.ndarray
    block: tuple  # BLOCK, from `baselines` on
    ragged: bool  # its baselines are not whole groups of entries
    flags: np.ndarray | None  # a bit per sample, where there are any


class _Window:
    """Entries that were just made."""

    def __init__(self, words: np.ndarray, runs: list[tuple[Packing, np.ndarray]]) -> None:
        self._words, self._runs = words, runs

    def runs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(self._words, blocks) for _, blocks in self._runs]

    def scatter(self, amplitudes: np.ndarray | Lanes, sky: np.ndarray) -> None:
        for packing, blocks in self._runs:
            packing.scatter(self._words, blocks, amplitudes, sky)

    def gather(self, sky: np.ndarray, amplitudes: np.ndarray | Lanes) -> None:
        for packing, blocks in self._runs:
            packing.gather(self._words, blocks, sky, amplitudes)


class RecomputedPointing:
    """One worker's chunks. Only their flags are kept."""

    def __init__(self, packing: Packing, repoint: Repoint, shift: int) -> None:
        self._packings = packing, replace(packing, group=1)
        self._repoint, self._shift = repoint, shift
        self._kept: list[_Kept] = []
        self._edges: dict[bytes, np.ndarray] = {}  # most chunks repeat another's
        self._words = np.zeros(0, np.int32)
        self.samples = 0
        self.bytes = 0

    @property
    def chunks(self) -> list[Chunk]:
        return [each.chunk for each in self._kept]

    def add(self, samples: Samples, offsets: tuple[int, int]) -> None:
        size = samples.pixels.size
        flags = np.packbits(samples.pixels < 0) if samples.pixels.min() < 0 else None
        ragged = bool(np.any(np.clip(samples.edges, 0, size) & (self._packings[0].group - 1)))
        key = samples.edges.tobytes()
        self.bytes += 0 if key in self._edges else len(key)
        edges = self._edges.setdefault(key, np.frombuffer(key, np.int64))
        self._kept.append(_Kept(samples.chunk, edges, (edges.size - 1, *offsets, *samples.pair_weights), ragged, flags))
        self.samples += size * len(samples.chunk.detectors)
        self.bytes += 0 if flags is None else flags.nbytes

    def _pack_again(self, kept: _Kept, used: int) -> int:
        """Append a chunk's entries to the `used` ones, and return their new number."""
        packing = self._packings[0]
        pixels, q, u, x, y = self._repoint(kept.chunk)
        if kept.flags is not None:
            pixels[np.unpackbits(kept.flags, count=pixels.size).view(bool)] = -1
        if x is None or y is None:
            _pack(kept.edges, pixels, q, u, self._shift, packing.count_shift, self._words[packing.width * used :])
            return used + pixels.size

        rows = None if q is None else weight_rows(q, u)
        samples = Samples(kept.chunk, kept.edges, pixels, rows, None, (), slope_rows(x, y, q, u))
        buffers.clear(self._words[packing.width * used : packing.width * (used + pixels.size + 1)])
        assert isinstance(packing, SlopedPacking)
        return packing.merge(samples, self._shift, self._words, used, None, 0)

    def window(self, positions: Sequence[int]) -> _Window:
        """The entries of some of the `chunks`, which last until the next call."""
        packing, kept = self._packings[0], [self._kept[k] for k in positions]
        needed = packing.width * (sum(each.chunk.stop - each.chunk.start for each in kept) + AHEAD + 2)
        if self._words.size < needed:
            self._words = buffers.zeros(needed, np.int32)
        blocks, used = (list[tuple](), list[tuple]()), 0
        for each in kept:
            end = self._pack_again(each, used)
            blocks[each.ragged].append((used, end, *each.block))
            used = end
        runs = zip(self._packings, blocks, strict=True)
        return _Window(self._words, [(packing, np.array(own, BLOCK)) for packing, own in runs if own])

    def scatter(self, amplitudes: np.ndarray | Lanes, sky: np.ndarray) -> None:
        """sky += PᵀC⁻¹F amplitudes"""
        for k in range(len(self._kept)):
            self.window([k]).scatter(amplitudes, sky)

    def gather(self, sky: np.ndarray, amplitudes: np.ndarray | Lanes) -> None:
        """amplitudes −= FᵀC⁻¹P sky"""
        for k in range(len(self._kept)):
            self.window([k]).gather(sky, amplitudes)
