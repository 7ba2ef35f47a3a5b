"""Packed PᵀC⁻¹F for a sloped sky. Entries are as in packed.py, with the slopes' weights added up in further words:

    word 0          sample count | local pixel · 4 | 1 if this is the baseline's last entry
    words 1, 2      Σq and Σu; absent for intensity alone
    the last 1 or 3  Σx and Σy, and with polarisation Σqx, Σqy, Σux and Σuy, as 16-bit integers

The map has nine values for a pixel, or for intensity three and an unused fourth.
"""

from dataclasses import dataclass

import numpy as np

from madam.destripe.pointing_matrix.batched import Lanes
from madam.destripe.pointing_matrix.packed import AHEAD, STREAM_AHEAD, Packing
from madam.destripe.samples import LARGEST_SLOPE, QUANTA, Samples
from madam.kernels.compiled import kernel
from madam.kernels.simd import in_precision_of, load_words_and_halves, prefetch, splat8, store, stored8, total, vector

MAX_COUNT = (2**15 - 1) // LARGEST_SLOPE  # the slopes' sums then fit 16 bits
REVISITING = 64  # samples; in shorter baselines only consecutive samples merge


@kernel
def _merge(
    pixels: np.ndarray,
    shift: int,
    rows: np.ndarray | None,
    slopes: np.ndarray,
    edges: np.ndarray,
    count_shift: int,
    words: np.ndarray,
    used: int,
    latest: np.ndarray | None,
    base: int,
) -> int:
    """Append entries to the zeroed int32 `words`, and return their new number.

    `pixels` is int32 (samples,), `rows` int32 (samples, 4), `slopes` int16 (samples, 2 or 6), and `edges` int64
    (baselines + 1,). The int64 `latest` (local pixels,) holds base + the last entry of each pixel. Without it, only
    consecutive samples merge.
    """
    width = 2 if rows is None else 6
    first_half = 2 if rows is None else 6
    halves = words.view(np.int16)
    full = min(MAX_COUNT, (1 << (32 - count_shift)) - 1)
    for b in range(edges.size - 1):
        opening = used
        previous = -1
        for i in range(np.uint64(max(edges[b], 0)), np.uint64(min(edges[b + 1], pixels.size))):
            pixel = np.int64(pixels[i]) >> shift
            if pixel < 0:
                continue
            if latest is None:
                entry = used - int(pixel == previous)
                previous = int(pixel)
            else:
                entry = latest[np.uint64(pixel)] - base
                entry = used if entry < opening else entry
            if np.uint32(words[np.uint64(width * entry)]) >> count_shift == full:
                entry = used
            used += int(entry == used)
            if latest is not None:
                latest[np.uint64(pixel)] = base + entry

            at = np.uint64(width * entry)
            words[at] = (words[at] + (1 << count_shift)) | pixel << 2
            if rows is not None:
                words[at + np.uint64(1)] += rows[i, 1]
                words[at + np.uint64(2)] += rows[i, 2]
            for s in range(2 * width - first_half):
                halves[np.uint64(2 * width * entry + first_half + s)] += slopes[i, s]
        used = max(used, opening + 1)
        words[np.uint64(width * (used - 1))] |= 1
    return used


@kernel
def _scatter(words: np.ndarray, blocks: np.ndarray, count_shift: int, amplitudes: np.ndarray, out: np.ndarray) -> None:
    """out (local pixels · 9,) += B amplitudes, in their precision. `words` is int32, and `blocks` is of BLOCK."""
    pixel_mask = (1 << count_shift) - 1
    for block in blocks:
        one, two = block.first_weight, block.second_weight
        of_first = in_precision_of(out, vector((one / QUANTA, one / QUANTA, one, one, one, one, one, one)))
        of_second = in_precision_of(out, vector((-two / QUANTA, -two / QUANTA, two, two, -two, -two, -two, -two)))
        first, second = amplitudes[block.first :], amplitudes[block.second :]
        b = np.uint64(0)
        for at in range(6 * block.start, 6 * block.stop, 6):
            prefetch(words, at + STREAM_AHEAD)
            later = 9 * ((words[np.uint64(at + 6 * AHEAD)] & pixel_mask) >> 2)
            prefetch(out, later)
            prefetch(out, later + 8)

            word = np.int64(np.uint32(words[np.uint64(at)]))
            target = 9 * ((word & pixel_mask) >> 2)
            weighted = first[b] * of_first + second[b] * of_second
            out[np.uint64(target)] += (word >> count_shift) * (one * first[b] + two * second[b])
            store(out, target + 1, stored8(out, target + 1) + weighted * load_words_and_halves(words, at + 1, out))
            b += np.uint64(word & 1)


@kernel
def _gather(words: np.ndarray, blocks: np.ndarray, count_shift: int, sky: np.ndarray, out: np.ndarray) -> None:
    """The transpose of `_scatter`, subtracted from `out`."""
    pixel_mask = (1 << count_shift) - 1
    for block in blocks:
        one, two = block.first_weight, block.second_weight
        of_alike = in_precision_of(sky, vector((0.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0)))
        of_opposite = in_precision_of(sky, vector((1 / QUANTA, 1 / QUANTA, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0)))
        at = 6 * block.start
        for b in range(block.baselines):
            intensity = 0.0
            others = in_precision_of(sky, splat8(0.0))
            word = np.int64(0)
            while not word & 1:
                prefetch(words, at + STREAM_AHEAD)
                later = 9 * ((words[np.uint64(at + 6 * AHEAD)] & pixel_mask) >> 2)
                prefetch(sky, later)
                prefetch(sky, later + 8)

                word = np.int64(np.uint32(words[np.uint64(at)]))
                source = 9 * ((word & pixel_mask) >> 2)
                intensity += (word >> count_shift) * sky[np.uint64(source)]
                others = stored8(sky, source + 1) * load_words_and_halves(words, at + 1, sky) + others
                at += 6

            alike = intensity + total(others * of_alike)
            opposite = total(others * of_opposite)
            out[np.uint64(block.first + b)] -= one * (alike + opposite)
            out[np.uint64(block.second + b)] -= two * (alike - opposite)


@kernel
def _scatter_intensity(
    words: np.ndarray, blocks: np.ndarray, count_shift: int, amplitudes: np.ndarray, out: np.ndarray
) -> None:
    """As `_scatter`, with `out` (local pixels · 4,)."""
    pixel_mask = (1 << count_shift) - 4
    for block in blocks:
        first, second = amplitudes[block.first :], amplitudes[block.second :]
        b = np.uint64(0)
        for at in range(2 * block.start, 2 * block.stop, 2):
            prefetch(out, words[np.uint64(at + 2 * AHEAD)] & pixel_mask)
            word = np.int64(np.uint32(words[np.uint64(at)]))
            slopes = np.int64(words[np.uint64(at + 1)])
            weighted = block.first_weight * first[b] + block.second_weight * second[b]
            out[np.uint64(word & pixel_mask)] += (word >> count_shift) * weighted
            out[np.uint64((word & pixel_mask) + 1)] += np.int16(slopes) * weighted
            out[np.uint64((word & pixel_mask) + 2)] += (slopes >> 16) * weighted
            b += np.uint64(word & 1)


@kernel
def _gather_intensity(
    words: np.ndarray, blocks: np.ndarray, count_shift: int, sky: np.ndarray, out: np.ndarray
) -> None:
    """The transpose of `_scatter_intensity`, subtracted from `out`."""
    pixel_mask = (1 << count_shift) - 4
    for block in blocks:
        at = 2 * block.start
        for b in range(block.baselines):
            seen = 0.0
            word = np.int64(0)
            while not word & 1:
                prefetch(sky, words[np.uint64(at + 2 * AHEAD)] & pixel_mask)
                word = np.int64(np.uint32(words[np.uint64(at)]))
                slopes = np.int64(words[np.uint64(at + 1)])
                source = word & pixel_mask
                of_slopes = np.int16(slopes) * sky[np.uint64(source + 1)] + (slopes >> 16) * sky[np.uint64(source + 2)]
                seen += (word >> count_shift) * sky[np.uint64(source)] + of_slopes
                at += 2
            out[np.uint64(block.first + b)] -= block.first_weight * seen
            out[np.uint64(block.second + b)] -= block.second_weight * seen


@dataclass(frozen=True)
class SlopedPacking(Packing):
    """Baselines are not padded to groups of entries, and realisations take no lanes."""

    @classmethod
    def choose(cls, polarised: bool, sky_pixels: int, baseline_samples: int) -> "SlopedPacking":
        plain = Packing.choose(polarised, sky_pixels, baseline_samples)
        return cls(6 if polarised else 2, plain.count_shift, group=1, ahead=AHEAD)

    def merge(
        self, samples: Samples, shift: int, words: np.ndarray, used: int, latest: np.ndarray | None, base: int
    ) -> int:
        if np.diff(samples.edges).max() < REVISITING:
            latest = None
        return _merge(
            samples.pixels,
            shift,
            samples.rows,
            samples.slopes,
            samples.edges,
            self.count_shift,
            words,
            used,
            latest,
            base,
        )

    def scatter(self, words: np.ndarray, blocks: np.ndarray, amplitudes: np.ndarray | Lanes, sky: np.ndarray) -> None:
        operation = _scatter if self.width == 6 else _scatter_intensity
        operation(words, blocks, self.count_shift, amplitudes, sky.reshape(-1))

    def gather(self, words: np.ndarray, blocks: np.ndarray, sky: np.ndarray, amplitudes: np.ndarray | Lanes) -> None:
        operation = _gather if self.width == 6 else _gather_intensity
        operation(words, blocks, self.count_shift, sky.reshape(-1), amplitudes)
