"""PᵀC⁻¹F for constant baselines and weights (1, q, u) or (1): the operator that most of a run is spent in.

The samples of a baseline that fall in one pixel merge into one entry of 32-bit words:

    word 0      sample count | local pixel | 1 if this is the baseline's last entry
    words 1, 2  Σq and Σu, in units of 2⁻²⁴; absent for intensity alone

Every baseline has at least one entry, so the loops follow baselines without a branch.
A pair of opposite detectors shares its entries.
"""

import numpy as np

from madam import buffers
from madam.compiled import kernel
from madam.destripe.samples import QUANTA, Samples, quantise
from madam.errors import InputError
from madam.simd import lane, load4, load_integers4, prefetch, splat4, store, vector

AHEAD = 32  # entries between fetching a pixel and using it
STREAM_AHEAD = 384  # words
SLAB_ENTRIES = 1 << 23
MAX_PIXEL_BITS = 28
MAX_COUNT = 127  # Σq then fits 32 bits

BLOCK = np.dtype(
    [(name, np.int64) for name in ("start", "stop", "baselines", "first", "second")]
    + [("first_weight", np.float64), ("second_weight", np.float64)]
)


@kernel
def _merge(
    pixels: np.ndarray,
    shift: int,
    q: np.ndarray | None,
    u: np.ndarray | None,
    edges: np.ndarray,
    count_shift: int,
    latest: np.ndarray,
    base: int,
    words: np.ndarray,
    used: int,
) -> int:
    """Append entries to the zeroed `words`. `latest` holds base + the last entry of each pixel."""
    width = 1 if q is None else 3
    full = min(MAX_COUNT, (1 << (32 - count_shift)) - 1)
    for b in range(edges.size - 1):
        opening = used
        for i in range(np.uint64(max(edges[b], 0)), np.uint64(min(edges[b + 1], pixels.size))):
            pixel = np.int64(pixels[i]) >> shift
            if pixel < 0:
                continue
            entry = latest[np.uint64(pixel)] - base
            # Arithmetic, not a branch: whether a sample opens a new entry is unpredictable.
            entry += (used - entry) * np.int64(entry < opening)
            if np.uint32(words[np.uint64(width * entry)]) >> count_shift == full:
                entry = used
            used += np.int64(entry == used)
            latest[np.uint64(pixel)] = base + entry
            at = np.uint64(width * entry)
            words[at] = (words[at] + (1 << count_shift)) | (pixel << 1)
            if q is not None and u is not None:
                words[at + np.uint64(1)] += quantise(q[i])
                words[at + np.uint64(2)] += quantise(u[i])
        used += np.int64(used == opening)
        words[np.uint64(width * (used - 1))] |= 1
    return used


@kernel
def _scatter(
    words: np.ndarray, blocks: np.ndarray, count_shift: int, amplitudes: np.ndarray, out: np.ndarray
) -> None:
    pixel_mask = (1 << count_shift) - 2  # leaves twice the pixel
    for block in blocks:
        one, two = block.first_weight, block.second_weight
        of_first = vector((one, one / QUANTA, one / QUANTA, 0.0))
        of_second = vector((two, -two / QUANTA, -two / QUANTA, 0.0))
        first, second = amplitudes[block.first :], amplitudes[block.second :]
        b = np.uint64(0)
        for at in range(3 * block.start, 3 * block.stop, 3):
            prefetch(words, at + STREAM_AHEAD)
            prefetch(out, 2 * (words[np.uint64(at + 3 * AHEAD)] & pixel_mask))
            word = words[np.uint64(at)]
            target = 2 * (word & pixel_mask)
            weighted = splat4(first[b]) * of_first + splat4(second[b]) * of_second
            store(out, target, load4(out, target) + weighted * load_integers4(words, at, count_shift))
            b += np.uint64(word & 1)


@kernel
def _gather(
    words: np.ndarray, blocks: np.ndarray, count_shift: int, sky: np.ndarray, out: np.ndarray
) -> None:
    pixel_mask = (1 << count_shift) - 2
    carry = np.array([1.0, 0.0])
    totals = np.empty(4 * max([block.baselines for block in blocks]))
    for block in blocks:
        total, b, ended = splat4(0.0), 0, 1
        for at in range(3 * block.start, 3 * block.stop, 3):
            prefetch(words, at + STREAM_AHEAD)
            prefetch(sky, 2 * (words[np.uint64(at + 3 * AHEAD)] & pixel_mask))
            word = words[np.uint64(at)]
            seen = load4(sky, 2 * (word & pixel_mask)) * load_integers4(words, at, count_shift)
            total = total * splat4(carry[np.uint64(ended)]) + seen
            store(totals, 4 * b, total)
            ended = word & 1
            b += ended
        first, second = out[block.first :], out[block.second :]
        one, two = block.first_weight, block.second_weight
        for b in range(block.baselines):
            total = load4(totals, 4 * b)
            intensity, polarised = lane(total, 0), (lane(total, 1) + lane(total, 2)) / QUANTA
            first[b] -= one * (intensity + polarised)
            second[b] -= two * (intensity - polarised)


@kernel
def _scatter_intensity(
    words: np.ndarray, blocks: np.ndarray, count_shift: int, amplitudes: np.ndarray, out: np.ndarray
) -> None:
    pixel_mask = (1 << count_shift) - 1
    for block in blocks:
        first, second = amplitudes[block.first :], amplitudes[block.second :]
        one, two, b = block.first_weight, block.second_weight, np.uint64(0)
        for at in range(block.start, block.stop):
            prefetch(out, (words[np.uint64(at + AHEAD)] & pixel_mask) >> 1)
            word = np.int64(np.uint32(words[np.uint64(at)]))
            out[np.uint64((word & pixel_mask) >> 1)] += (word >> count_shift) * (
                one * first[b] + two * second[b]
            )
            b += np.uint64(word & 1)


@kernel
def _gather_intensity(
    words: np.ndarray, blocks: np.ndarray, count_shift: int, sky: np.ndarray, out: np.ndarray
) -> None:
    pixel_mask = (1 << count_shift) - 1
    carry = np.array([1.0, 0.0])
    totals = np.empty(max([block.baselines for block in blocks]))
    for block in blocks:
        total, b, ended = 0.0, 0, 1
        for at in range(block.start, block.stop):
            prefetch(sky, (words[np.uint64(at + AHEAD)] & pixel_mask) >> 1)
            word = np.int64(np.uint32(words[np.uint64(at)]))
            total = (
                total * carry[np.uint64(ended)]
                + (word >> count_shift) * sky[np.uint64((word & pixel_mask) >> 1)]
            )
            totals[np.uint64(b)] = total
            ended = word & 1
            b += ended
        for b in range(block.baselines):
            out[block.first + b] -= block.first_weight * totals[b]
            out[block.second + b] -= block.second_weight * totals[b]


class PackedPointing:
    """One worker's entries, in slabs that are filled once and never copied."""

    def __init__(self, polarised: bool, sky_pixels: int) -> None:
        self._width = 3 if polarised else 1
        self._scatter = _scatter if polarised else _scatter_intensity
        self._gather = _gather if polarised else _gather_intensity
        self._count_shift = 1 + min((sky_pixels - 1).bit_length(), MAX_PIXEL_BITS)
        self._slabs: list[np.ndarray] = []
        self._blocks: list[list[tuple]] = []
        self._tables: list[np.ndarray] = []
        self._used = 0
        self.entries = 0

    @property
    def bytes(self) -> int:
        return 4 * self._width * self.entries

    def add(self, samples: Samples, shift: int, latest: np.ndarray, offsets: tuple[int, int]) -> None:
        """`offsets` place the pair in the baseline vector. `latest` is an int64 per local pixel, zero at first."""
        if latest.size > 1 << MAX_PIXEL_BITS:
            raise InputError("One rank sees more than 2²⁸ pixels: use more ranks or a lower nside_cross.")
        baselines = samples.edges.size - 1
        needed = samples.pixels.size + baselines + AHEAD + 2
        if not self._slabs or self._width * (self._used + needed) > self._slabs[-1].size:
            size = max(needed, min(SLAB_ENTRIES, 8 * (self.entries + needed)))
            self._slabs.append(buffers.zeros(self._width * size, np.int32))
            self._blocks.append([])
            self._used = 0
        start = self._used
        base = 1 + self.entries - start
        inputs = samples.pixels, shift, samples.q, samples.u, samples.edges
        self._used = _merge(*inputs, self._count_shift, latest.reshape(-1), base, self._slabs[-1], start)
        self.entries += self._used - start
        self._blocks[-1].append((start, self._used, baselines, *offsets, *samples.pair_weights))
        self._tables = []

    def _parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        if not self._tables:
            self._tables = [np.array(blocks, BLOCK) for blocks in self._blocks]
        return list(zip(self._slabs, self._tables, strict=True))

    def scatter(self, amplitudes: np.ndarray, sky: np.ndarray) -> None:
        """sky += PᵀC⁻¹F amplitudes"""
        for words, blocks in self._parts():
            self._scatter(words, blocks, self._count_shift, amplitudes, sky.reshape(-1))

    def gather(self, sky: np.ndarray, amplitudes: np.ndarray) -> None:
        """amplitudes −= FᵀC⁻¹P sky"""
        for words, blocks in self._parts():
            self._gather(words, blocks, self._count_shift, sky.reshape(-1), amplitudes)
