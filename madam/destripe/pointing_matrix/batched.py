"""The packed entries applied to eight vectors at once, one in each lane. A pixel holds each component in all lanes."""

from typing import NamedTuple

import numpy as np

from madam.destripe.prior.lanes import LANES, from_lanes, to_lanes
from madam.destripe.samples import QUANTA
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import in_precision_of, lane, load_integers4, multiply_add, prefetch, splat8, store, stored8

AHEAD = 16  # entries between fetching a pixel and using it


class Lanes(NamedTuple):
    """Baseline vectors within one flat array. Lanes beyond the first `count` repeat the last, and are not written."""

    values: np.ndarray
    starts: np.ndarray  # (LANES,)
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, rows: np.ndarray, used: list[int], offset: int) -> "Lanes":
        """The vectors that begin `offset` into these rows."""
        filled = np.array(used + used[-1:] * (LANES - len(used)), np.int64)
        return cls(rows.reshape(-1), filled * rows.shape[1] + offset, len(used))


@inline
def _set_spans(spans: np.ndarray, starts: np.ndarray, offset: int, baselines: int, count: int) -> None:
    for k in range(LANES):
        spans[0, k], spans[1, k], spans[2, k] = starts[k] + offset, 0, baselines if k < count else 0


@inline
def _fetch(words: np.ndarray, at: int, width: int, pixel_mask: int, sky: np.ndarray) -> np.uint64:
    """Where the entry's pixel lies in the map. That of a later entry is sent for."""
    later = np.uint64((words[np.uint64(at + width * AHEAD)] & pixel_mask) * 2 * width)
    prefetch(sky, later)
    prefetch(sky, later + np.uint64(LANES * width - 1))
    return np.uint64((words[np.uint64(at)] & pixel_mask) * 2 * width)


@kernel
def scatter(
    words: np.ndarray,
    blocks: np.ndarray,
    count_shift: int,
    components: tuple,
    values: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """out += B values in each lane, with `words` and `blocks` as in packed.py.

    `values` is flat float32, and `starts`, int64 (LANES,), says where each lane's vector begins in it. `out` is float32
    (pixels · nnz · LANES,). `components` is a tuple only for its length, which is the words in an entry.
    """
    width, pixel_mask = len(components), (1 << count_shift) - 4
    room = LANES * (max([block.baselines for block in blocks]) + 8)
    first, second = np.empty(room, np.float32), np.empty(room, np.float32)
    spans, no_offsets = np.empty((3, LANES), np.int64), np.zeros(LANES)
    for block in blocks:
        for offset, rows in ((block.first, first), (block.second, second)):
            _set_spans(spans, starts, offset, block.baselines, LANES)
            to_lanes(values, spans, no_offsets, rows, (block.baselines + 7) & -8)
        for b in range(block.baselines):
            one, two = stored8(first, LANES * b) * block.first_weight, stored8(second, LANES * b) * block.second_weight
            store(first, LANES * b, one + two)
            store(second, LANES * b, (one - two) * (1 / QUANTA))
        b = 0
        for at in range(width * block.start, width * block.stop, width):
            prefetch(words, at + 384)
            target, entry = _fetch(words, at, width, pixel_mask, out), load_integers4(words, at, count_shift, out)
            store(out, target, stored8(out, target) + stored8(first, b) * lane(entry, 0))
            for k in range(1, width):
                own = target + np.uint64(LANES * k)
                store(out, own, stored8(out, own) + stored8(second, b) * lane(entry, k))
            b += LANES * (words[np.uint64(at)] & 1)


@kernel
def gather(
    words: np.ndarray,
    blocks: np.ndarray,
    count_shift: int,
    components: tuple,
    sky: np.ndarray,
    out: np.ndarray,
    starts: np.ndarray,
    count: int,
) -> None:
    """The transpose of `scatter`, subtracted from the first `count` lanes' vectors.

    `sky` is float32 (pixels · nnz · LANES,). `out` is flat float32, with those vectors at `starts`, int64 (LANES,).
    """
    width, pixel_mask = len(components), (1 << count_shift) - 4
    room = LANES * (max([block.baselines for block in blocks]) + 8)
    first, second = np.zeros(room, np.float32), np.zeros(room, np.float32)
    spans, no_offsets, carry = np.empty((3, LANES), np.int64), np.zeros(LANES), np.ones(2, np.float32)
    carry[1] = 0
    for block in blocks:
        intensity = polarised = in_precision_of(sky, splat8(0.0))
        b, ended = 0, 1
        for at in range(width * block.start, width * block.stop, width):
            prefetch(words, at + 384)
            source, entry = _fetch(words, at, width, pixel_mask, sky), load_integers4(words, at, count_shift, sky)
            kept = carry[np.uint64(ended)]
            intensity = multiply_add(intensity, kept, stored8(sky, source) * lane(entry, 0))
            if width > 1:
                q, u = stored8(sky, source + np.uint64(LANES)), stored8(sky, source + np.uint64(2 * LANES))
                polarised = multiply_add(polarised, kept, q * lane(entry, 1) + u * lane(entry, 2))
            store(first, b, intensity)
            store(second, b, polarised)
            ended = words[np.uint64(at)] & 1
            b += LANES * ended
        for b in range(block.baselines):
            intensity, polarised = stored8(first, LANES * b), stored8(second, LANES * b) * (1 / QUANTA)
            store(first, LANES * b, (intensity + polarised) * -block.first_weight)
            store(second, LANES * b, (polarised - intensity) * block.second_weight)
        for offset, rows in ((block.first, first), (block.second, second)):
            _set_spans(spans, starts, offset, block.baselines, count)
            from_lanes(rows, spans, no_offsets, None, out, out)
