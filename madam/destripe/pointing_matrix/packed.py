"""PᵀC⁻¹F for constant baselines and weights (1, q, u) or (1): the operator that most of a run is spent in.

The samples of a baseline that fall in one pixel merge into one entry of 32-bit words:

    word 0      sample count | local pixel · 4 | 1 if this is the baseline's last entry
    words 1, 2  Σq and Σu, in units of 2⁻²⁴; absent for intensity alone

A baseline has a whole number of groups of entries, at least one, padded with empty entries. The
loops then follow baselines without a branch. A pair of opposite detectors shares its entries.
"""

from dataclasses import dataclass

import numpy as np

from madam.destripe.pointing_matrix import batched
from madam.destripe.pointing_matrix.batched import Lanes
from madam.destripe.samples import QUANTA, Samples
from madam.errors import InputError
from madam.kernels import buffers
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import (
    four_columns8,
    in_precision_of,
    load_integers4,
    multiply_add,
    prefetch,
    splat4,
    store,
    stored4,
    stored8,
    vector,
    where,
)

AHEAD = 64  # entries between fetching a pixel and using it
STREAM_AHEAD = 384  # words
CACHED_PIXELS = 1 << 14  # a map this small needs no prefetching
SLAB_ENTRIES = 1 << 23
MAX_PIXEL_BITS = 28
MAX_COUNT = 127  # Σq then fits 32 bits
REVISITING = 64  # samples; in shorter baselines only consecutive samples merge

# One chunk: its entries start..stop, and where the two detectors' baselines begin in the vector.
BLOCK = np.dtype(
    [(name, np.int64) for name in ("start", "stop", "baselines", "first", "second")]
    + [("first_weight", np.float64), ("second_weight", np.float64)]
)


@inline
def _close_baseline(words: np.ndarray, width: int, opening: int, used: int, group: int) -> int:
    """Pad the baseline whose entries are opening..used, mark its last, and return the new `used`."""
    used = (max(used, opening + 1) + group - 1) & -group
    words[np.uint64(width * (used - 1))] |= 1
    return used


@kernel
def _merge_consecutive(
    pixels: np.ndarray,
    shift: int,
    rows: np.ndarray | None,
    edges: np.ndarray,
    count_shift: int,
    group: int,
    words: np.ndarray,
    used: int,
) -> int:
    """Append entries to the zeroed `words`, after the first `used`, and return their new number.

    `pixels` is int32 (samples,), `rows` int32 (samples, 4) or None for intensity, `edges` int64 (baselines + 1,), and
    `words` flat int32. No baseline is long enough to overflow a count.
    """
    width, one = 1 if rows is None else 3, 1 << count_shift
    for b in range(edges.size - 1):
        opening, previous, count, q, u = used, np.int64(-1), 0, 0, 0
        for i in range(np.uint64(max(edges[b], 0)), np.uint64(min(edges[b + 1], pixels.size))):
            pixel = np.int64(pixels[i]) >> shift
            if pixel < 0:
                continue
            keep = -np.int64(pixel == previous)  # a mask, not a branch: this is unpredictable
            used, previous, count = int(used + 1 + keep), pixel, int(count & keep) + one
            at = np.uint64(width * (used - 1))
            words[at] = count | pixel << 2
            if rows is not None:
                q, u = (q & keep) + rows[i, 1], (u & keep) + rows[i, 2]
                words[at + np.uint64(1)], words[at + np.uint64(2)] = q, u
        used = _close_baseline(words, width, opening, used, group)
    return used


@kernel
def _merge_all(
    pixels: np.ndarray,
    shift: int,
    rows: np.ndarray | None,
    edges: np.ndarray,
    count_shift: int,
    group: int,
    words: np.ndarray,
    used: int,
    latest: np.ndarray,
    base: int,
) -> int:
    """As `_merge_consecutive`, but samples also merge when a baseline comes back to a pixel.

    `latest`, int64 (local pixels,), is kept at base + the last entry of each pixel.
    """
    width = 1 if rows is None else 3
    full = min(MAX_COUNT, (1 << (32 - count_shift)) - 1)
    for b in range(edges.size - 1):
        opening = used
        for i in range(np.uint64(max(edges[b], 0)), np.uint64(min(edges[b + 1], pixels.size))):
            pixel = np.int64(pixels[i]) >> shift
            if pixel < 0:
                continue
            prefetch(latest, np.int64(pixels[min(i + np.uint64(AHEAD), np.uint64(pixels.size - 1))]) >> shift)
            entry = latest[np.uint64(pixel)] - base
            entry = where(entry < opening, used, entry)  # an earlier baseline's entry cannot be added to
            if np.uint32(words[np.uint64(width * entry)]) >> count_shift == full:
                entry = used
            used += int(entry == used)
            latest[np.uint64(pixel)] = base + entry
            at = np.uint64(width * entry)
            words[at] = (words[at] + (1 << count_shift)) | pixel << 2
            if rows is not None:
                words[at + np.uint64(1)] += rows[i, 1]
                words[at + np.uint64(2)] += rows[i, 2]
        used = _close_baseline(words, width, opening, used, group)
    return used


# `group` is a tuple only for its length, which the compiler then knows; likewise `ahead` is AHEAD or None.


@kernel
def _scatter(
    words: np.ndarray,
    blocks: np.ndarray,
    count_shift: int,
    group: tuple,
    ahead: int | None,
    amplitudes: np.ndarray,
    out: np.ndarray,
) -> None:
    """out (pixels · 4) += (w₁ a₁ + w₂ a₂, w₁ a₁ − w₂ a₂, w₁ a₁ − w₂ a₂) · (count, Σq, Σu) for each entry.

    `words` is flat int32, and `blocks` BLOCK (chunks,). `amplitudes` is the rank's flat vector. It and `out` are in
    either precision.
    """
    pixel_mask = (1 << count_shift) - 4
    for block in blocks:
        one, two = block.first_weight, block.second_weight
        of_first = in_precision_of(out, vector((one, one / QUANTA, one / QUANTA, 0.0)))
        of_second = in_precision_of(out, vector((two, -two / QUANTA, -two / QUANTA, 0.0)))
        first, second = amplitudes[block.first :], amplitudes[block.second :]
        at, end, b = 3 * block.start, 3 * block.stop, np.uint64(0)
        while at < end:
            prefetch(words, at + STREAM_AHEAD)
            weighted = first[b] * of_first + second[b] * of_second
            b += np.uint64(words[np.uint64(at + 3 * len(group) - 3)] & 1)
            for _ in range(len(group)):
                if ahead is not None:
                    prefetch(out, np.uint32(words[np.uint64(at + 3 * AHEAD)]) & pixel_mask)
                target = np.uint32(words[np.uint64(at)]) & pixel_mask
                store(out, target, stored4(out, target) + weighted * load_integers4(words, at, count_shift, out))
                at += 3


@inline
def _subtract_totals(totals: np.ndarray, baselines: int, weight: float, of_polarised: float, out: np.ndarray) -> None:
    whole = baselines & -8
    for b in range(0, whole, 8):
        prefetch(out, b + 256)
        intensity, q, u, _ = four_columns8(totals, 4 * b)
        store(out, b, stored8(out, b) - in_precision_of(out, (intensity + (q + u) * of_polarised) * weight))
    for b in range(whole, baselines):
        out[b] -= weight * (totals[4 * b] + (totals[4 * b + 1] + totals[4 * b + 2]) * of_polarised)


@kernel
def _gather(
    words: np.ndarray,
    blocks: np.ndarray,
    count_shift: int,
    group: tuple,
    ahead: int | None,
    sky: np.ndarray,
    totals: np.ndarray,
    out: np.ndarray,
) -> None:
    """The transpose of `_scatter`, subtracted from `out`, the rank's flat vector. `sky` is (pixels · 4,).

    `words` and `blocks` are as there, and the others in either precision. A running total over entries restarts after
    each baseline's last, by a factor of 0 and not by a branch. It is stored at every group, so `totals` (room for a
    block's baselines · 4) ends up with each baseline's whole sum.
    """
    pixel_mask, carry = (1 << count_shift) - 4, np.ones(2, totals.dtype)
    carry[1] = 0
    for block in blocks:
        at, end, total, b, ended = 3 * block.start, 3 * block.stop, in_precision_of(totals, splat4(0.0)), 0, 1
        while at < end:
            prefetch(words, at + STREAM_AHEAD)
            seen = in_precision_of(sky, splat4(-0.0))  # adding to −0 costs nothing
            for _ in range(len(group)):
                if ahead is not None:
                    prefetch(sky, np.uint32(words[np.uint64(at + 3 * AHEAD)]) & pixel_mask)
                word = np.uint32(words[np.uint64(at)])
                seen = stored4(sky, word & pixel_mask) * load_integers4(words, at, count_shift, sky) + seen
                at += 3
            total = multiply_add(total, carry[np.uint64(ended)], in_precision_of(totals, seen))
            store(totals, b, total)
            ended = int(word & 1)
            b += 4 * ended
        _subtract_totals(totals, block.baselines, block.first_weight, 1 / QUANTA, out[block.first :])
        if block.second_weight:
            _subtract_totals(totals, block.baselines, block.second_weight, -1 / QUANTA, out[block.second :])


@kernel
def _scatter_intensity(
    words: np.ndarray,
    blocks: np.ndarray,
    count_shift: int,
    group: tuple,
    ahead: int | None,
    amplitudes: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `_scatter`, for entries of one word: out (pixels,) += (w₁ a₁ + w₂ a₂) · count."""
    pixel_mask = (1 << count_shift) - 1
    for block in blocks:
        first, second = amplitudes[block.first :], amplitudes[block.second :]
        one, two, b = block.first_weight, block.second_weight, np.uint64(0)
        for at in range(block.start, block.stop, len(group)):
            weighted = one * first[b] + two * second[b]
            for k in range(len(group)):
                if ahead is not None:
                    prefetch(out, (words[np.uint64(at + k + AHEAD)] & pixel_mask) >> 2)
                word = np.int64(np.uint32(words[np.uint64(at + k)]))
                out[np.uint64((word & pixel_mask) >> 2)] += (word >> count_shift) * weighted
            b += np.uint64(word & 1)


@kernel
def _gather_intensity(
    words: np.ndarray,
    blocks: np.ndarray,
    count_shift: int,
    group: tuple,
    ahead: int | None,
    sky: np.ndarray,
    totals: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `_gather`, for entries of one word: `sky` is (pixels,), and `totals` is room for a block's baselines."""
    pixel_mask = (1 << count_shift) - 1
    carry = np.array([1.0, 0.0])
    for block in blocks:
        total, b, ended = 0.0, 0, 1
        for at in range(block.start, block.stop, len(group)):
            seen = 0.0
            for k in range(len(group)):
                if ahead is not None:
                    prefetch(sky, (words[np.uint64(at + k + AHEAD)] & pixel_mask) >> 2)
                word = np.int64(np.uint32(words[np.uint64(at + k)]))
                seen += (word >> count_shift) * sky[np.uint64((word & pixel_mask) >> 2)]
            total = total * carry[np.uint64(ended)] + seen
            totals[np.uint64(b)] = total
            ended = int(word & 1)
            b += ended
        for b in range(block.baselines):
            out[block.first + b] -= block.first_weight * totals[b]
            out[block.second + b] -= block.second_weight * totals[b]


@dataclass(frozen=True)
class Packing:
    """The entries' format, and the two products on any run of them. `words` must extend AHEAD entries past it."""

    width: int  # words per entry
    count_shift: int
    group: int
    ahead: int | None

    @classmethod
    def choose(cls, polarised: bool, sky_pixels: int, baseline_samples: int) -> "Packing":
        group = 4 if baseline_samples >= 40 else 2 if baseline_samples >= 12 else 1
        count_shift = 2 + min((sky_pixels - 1).bit_length(), MAX_PIXEL_BITS)
        return cls(3 if polarised else 1, count_shift, group, AHEAD if sky_pixels > CACHED_PIXELS else None)

    def merge(self, samples: Samples, shift: int, words: np.ndarray, used: int, latest: np.ndarray, base: int) -> int:
        """Append the samples' entries to the zeroed `words`, as in `_merge_all`. Returns the new number in use."""
        inputs = samples.pixels, shift, samples.rows, samples.edges, self.count_shift, self.group, words, used
        if np.diff(samples.edges).max() < min(REVISITING, 1 << (32 - self.count_shift)):
            return _merge_consecutive(*inputs)
        return _merge_all(*inputs, latest, base)

    def scatter(self, words: np.ndarray, blocks: np.ndarray, amplitudes: np.ndarray | Lanes, sky: np.ndarray) -> None:
        entries, flat = (words, blocks, self.count_shift), sky.reshape(-1)
        if isinstance(amplitudes, Lanes):
            batched.scatter(*entries, (0,) * self.width, amplitudes.values, amplitudes.starts, flat)
        else:
            operation = _scatter if self.width == 3 else _scatter_intensity
            operation(*entries, (0,) * self.group, self.ahead, amplitudes, flat)

    def gather(self, words: np.ndarray, blocks: np.ndarray, sky: np.ndarray, amplitudes: np.ndarray | Lanes) -> None:
        entries, flat = (words, blocks, self.count_shift), sky.reshape(-1)
        if isinstance(amplitudes, Lanes):
            batched.gather(*entries, (0,) * self.width, flat, *amplitudes)
        else:
            operation = _gather if self.width == 3 else _gather_intensity
            precision = sky.dtype if self.group < 4 else np.float64  # a long sum would lose digits
            totals = np.empty(4 * blocks["baselines"].max(), precision)
            operation(*entries, (0,) * self.group, self.ahead, flat, totals, amplitudes)


def require_addressable(local_pixels: int) -> None:
    if local_pixels > 1 << MAX_PIXEL_BITS:
        raise InputError("One rank sees more than 2²⁸ destriping pixels. Use more ranks or a lower nside_cross.")


class PackedPointing:
    """One worker's entries, in slabs that are filled once and never copied."""

    def __init__(self, packing: Packing) -> None:
        self._packing = packing
        self._slabs: list[np.ndarray] = []
        self._blocks: list[list[tuple]] = []
        self._tables: list[np.ndarray] = []
        self._used = 0
        self.entries = 0

    @property
    def bytes(self) -> int:
        return 4 * self._packing.width * self.entries

    def add(self, samples: Samples, shift: int, latest: np.ndarray, offsets: tuple[int, int]) -> tuple[np.ndarray, int]:
        """Returns the words that hold its entries, and the number of the first.

        `offsets` place the pair in the baseline vector. `latest` is an int64 per local pixel, zero at first.
        """
        packing, baselines = self._packing, samples.edges.size - 1
        needed = samples.pixels.size + packing.group * baselines + AHEAD + 2
        if not self._slabs or packing.width * (self._used + needed) > self._slabs[-1].size:
            largest = SLAB_ENTRIES if buffers.untouched_is_free() else SLAB_ENTRIES // 8
            size = max(needed, min(largest, 32 * (self.entries + needed)))
            self._slabs.append(buffers.zeros(packing.width * size, np.int32))
            self._blocks.append([])
            self._used = 0
        start = self._used
        self._used = packing.merge(samples, shift, self._slabs[-1], start, latest.reshape(-1), 1 + self.entries - start)
        self.entries += self._used - start
        self._blocks[-1].append((start, self._used, baselines, *offsets, *samples.pair_weights))
        self._tables = []
        return self._slabs[-1], start

    def runs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each slab's words and blocks."""
        if not self._tables:
            self._tables = [np.array(blocks, BLOCK) for blocks in self._blocks]
        return list(zip(self._slabs, self._tables, strict=True))

    def by_row(self, count: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """The words and blocks of each first detector's row in each slab. A row has `count` baselines."""
        found = []
        for words, blocks in self.runs():
            blocks = blocks[np.argsort(blocks["first"], kind="stable")]
            rows, starts = np.unique(blocks["first"] // count, return_index=True)
            found += [(row, words, own) for row, own in zip(rows.tolist(), np.split(blocks, starts[1:]), strict=True)]
        return found

    def scatter(self, amplitudes: np.ndarray | Lanes, sky: np.ndarray) -> None:
        """sky += PᵀC⁻¹F amplitudes"""
        for words, blocks in self.runs():
            self._packing.scatter(words, blocks, amplitudes, sky)

    def gather(self, sky: np.ndarray, amplitudes: np.ndarray | Lanes) -> None:
        """amplitudes −= FᵀC⁻¹P sky"""
        for words, blocks in self.runs():
            self._packing.gather(words, blocks, sky, amplitudes)
