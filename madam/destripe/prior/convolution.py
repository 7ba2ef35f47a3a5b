"""Convolving pieces with symmetric kernels by FFT: one transform for a short piece, overlap-save for a long one."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from madam.destripe.prior import fft
from madam.destripe.prior.lanes import LANES, from_lanes, to_lanes
from madam.destripe.prior.pieces import own_part, split_evenly
from madam.kernels import buffers
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import load8, splat8, store
from madam.parallel.halos import Halos
from madam.parallel.team import Team
from madam.parallel.workers import Workers

WHOLE_KERNEL = 32  # baselines; a piece up to this long reflects all of itself


class Ends(IntEnum):
    """What lies beyond a piece's ends: its mirror image times this."""

    MIRRORED = 1
    ZERO = 0
    NEGATED = -1


# One sequence of a transform. Row 0 is the baseline `origin`. It reads the baselines low..high of a piece,
# reflects `before` and `after` more beyond them, and yields start..stop.
SEGMENT = np.dtype(
    [(name, np.int64) for name in ("piece", "detector", "origin", "low", "high", "before", "after", "start", "stop")]
)
# A piece has level + slope · (baseline number) taken off before the filter, and `filtered_level` after.
TREND = np.dtype([(name, np.float64) for name in ("level", "slope", "filtered_level")])


def reflected_reach(pieces: np.ndarray) -> np.ndarray:
    """How far a kernel may reach with reflecting ends: never past one mirror image of its piece.

    Half a piece is enough. It is rounded up to 2ᵏ or 3 · 2ᵏ, so that pieces of like length share a kernel.
    """
    sizes, back = np.unique(pieces["stop"] - pieces["start"], return_inverse=True)
    powers = 1 << np.array([(size - 1).bit_length() for size in sizes.tolist()], np.int64)
    rounded_up = np.where(3 * powers >= 4 * sizes, 3 * powers // 4, powers)
    return np.where(sizes <= WHOLE_KERNEL, sizes, rounded_up // 2)[back]


def with_reach(pieces: np.ndarray, reaches: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The pieces with a new model number for each pair of model and reach, and those pairs."""
    pairs, numbers = np.unique(pieces["model"] << 32 | reaches, return_inverse=True)
    renumbered = pieces.copy()
    renumbered["model"] = numbers
    return renumbered, [divmod(pair, 1 << 32) for pair in pairs.tolist()]


@inline
def _reflect(rows: np.ndarray, edges: np.ndarray, counts: np.ndarray, direction: int, sign: float) -> None:
    """In each lane, row edge + k · direction = sign · row edge − (k + 1) · direction, for k below its count."""
    if min(edges) == max(edges) and min(counts) == max(counts):
        for k in range(counts[0]):
            image = load8(rows, (edges[0] - (k + 1) * direction) * LANES)
            store(rows, (edges[0] + k * direction) * LANES, splat8(sign) * image)
        return
    for lane in range(LANES):
        for k in range(counts[lane]):
            image = rows[(edges[lane] - (k + 1) * direction) * LANES + lane]
            rows[(edges[lane] + k * direction) * LANES + lane] = sign * image


@kernel
def _load_segments(
    segments: np.ndarray,
    trends: np.ndarray,
    values: np.ndarray,
    tails: np.ndarray,
    tail_before: int,
    sign: float,
    rows: np.ndarray,
    size: int,
) -> None:
    """Fill the flat `rows` with `size` rows of eight lanes: the segments, less their trends.

    `segments` is SEGMENT (LANES,), and `trends` TREND (pieces,). `values` is (detectors, baselines), and `tails`
    (detectors, baselines fetched from before and after them). These two and `rows` are in either precision.
    """
    count = values.shape[1]
    spans, levels = np.empty((3, LANES), np.int64), np.empty(LANES)
    firsts, lows, highs = spans[0], spans[1], spans[2]
    for lane, each in enumerate(segments):
        firsts[lane], levels[lane] = each.detector * count + each.origin, trends[each.piece].level
        lows[lane], highs[lane] = max(each.low, 0) - each.origin, min(each.high, count) - each.origin
    to_lanes(values.reshape(values.size), spans, levels, rows, size)
    for lane, each in enumerate(segments):
        tail, slope = tails[each.detector], trends[each.piece].slope
        for i in range(each.low, 0):
            rows[(i - each.origin) * LANES + lane] = tail[tail_before + i] - levels[lane]
        for i in range(count, each.high):
            rows[(i - each.origin) * LANES + lane] = tail[tail_before + i - count] - levels[lane]
        if slope:
            for i in range(each.low, each.high):
                rows[np.uint64((i - each.origin) * LANES + lane)] -= slope * i
    edges, counts = lows, highs
    for direction in (-1, 1):
        for lane, each in enumerate(segments):
            edges[lane] = (each.low - 1 if direction < 0 else each.high) - each.origin
            counts[lane] = each.before if direction < 0 else each.after
        _reflect(rows, edges, counts, direction, sign)


@kernel
def _filter_batches(
    batches: np.ndarray,
    transform: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    source: tuple[np.ndarray, np.ndarray, np.ndarray, int, float],
    diagonal: np.ndarray | None,
    added: np.ndarray,
    data: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = the filtered segments + diagonal · added, all three flat.

    `batches` is SEGMENT (batches, LANES), and `data` is flat room for one batch. `transform` is the arguments of
    `fft.convolve`, with `lanes` as (batches, LANES), and `source` is those of `_load_segments`. `added`, `data` and
    `out` are in either precision.
    """
    passes, twiddles, filters, lane_filters = transform
    trends, values, tails, tail_before, sign = source
    rows, count = filters.shape[1], values.shape[1]
    spans, levels = np.empty((3, LANES), np.int64), np.empty(LANES)
    firsts, lows, highs = spans[0], spans[1], spans[2]
    for b in range(len(batches)):
        _load_segments(batches[b], trends, values, tails, tail_before, sign, data, 2 * rows)
        fft.convolve(data, passes, twiddles, filters, lane_filters[b])
        for lane, each in enumerate(batches[b]):
            firsts[lane], levels[lane] = each.detector * count + each.origin, trends[each.piece].filtered_level
            lows[lane], highs[lane] = each.start - each.origin, each.stop - each.origin
        from_lanes(data, spans, levels, diagonal, added, out)


class _Transforms:
    """All the work at one transform size. Spare lanes repeat a segment, and yield nothing."""

    def __init__(self, segments: np.ndarray, models: np.ndarray, taps: Sequence[np.ndarray], size: int) -> None:
        used, filter_of = np.unique(models, return_inverse=True)
        order = np.pad(np.argsort(models, kind="stable"), (0, -models.size % LANES), "edge")
        padded = segments[order]
        padded["stop"][models.size :] = padded["start"][models.size :]
        self.size, self.batches, self.lane_filters = (
            size,
            padded.reshape(-1, LANES),
            filter_of[order].astype(np.uint64).reshape(-1, LANES),
        )
        self.filters = np.array([fft.filter_for(taps[model], size) for model in used])


def _plan(pieces: np.ndarray, taps: Sequence[np.ndarray], count: int, reflecting: bool) -> list[_Transforms]:
    sizes = pieces["stop"] - pieces["start"]
    reach = np.array([each.size - 1 for each in taps], np.int64)[pieces["model"]]
    reach = np.minimum(reach, sizes if reflecting else sizes - 1)
    largest = np.array([fft.size_for(max(4096, 8 * (each.size - 1))) for each in taps], np.int64)[pieces["model"]]
    whole = sizes + reach * (1 + reflecting) <= 3 * largest // 2
    which, start, stop = split_evenly(*own_part(pieces, count), np.where(whole, sizes, largest - 2 * reach))
    pieces, reach = pieces[which], reach[which]

    segments = np.zeros(which.size, SEGMENT)
    segments["piece"], segments["detector"] = which, pieces["detector"]
    segments["start"], segments["stop"] = start, stop
    low = segments["low"] = np.maximum(start - reach, pieces["start"])
    high = segments["high"] = np.minimum(stop + reach, pieces["stop"])
    if reflecting:
        segments["before"], segments["after"] = low - (start - reach), stop + reach - high
        needed = np.maximum(stop - start, 2) + 2 * reach
    else:  # the two ends share their zeros
        needed = np.maximum(np.maximum(stop - low, high - start), reach + 2) + reach
    segments["origin"] = low - segments["before"]

    distinct, back = np.unique(needed, return_inverse=True)
    transform_sizes = np.array([fft.size_for(int(each)) for each in distinct], np.int64)[back]
    return [
        _Transforms(segments[transform_sizes == size], pieces["model"][transform_sizes == size], taps, int(size))
        for size in np.unique(transform_sizes)
    ]


class Convolution:
    """`pieces` name their kernel in `taps`. Ranks hold consecutive parts, `bounds`, of the same detectors.

    With ends that reflect, no kernel may be longer than `reflected_reach`.
    """

    def __init__(
        self,
        pieces: np.ndarray,
        taps: Sequence[np.ndarray],
        ends: Ends,
        team: Team,
        bounds: np.ndarray,
        workers: Workers,
    ) -> None:
        """Collective."""
        self._sign, self._workers = float(ends), workers
        count = int(bounds[team.rank + 1] - bounds[team.rank])
        self._transforms = _plan(pieces, taps, count, reflecting=ends != Ends.ZERO)
        before = max((-int(each.batches["low"].min()) for each in self._transforms), default=0)
        after = max((int(each.batches["high"].max()) - count for each in self._transforms), default=0)
        self.halos = Halos(team, bounds, max(before, 0), max(after, 0))
        largest = max((each.size for each in self._transforms), default=0)
        self._data = [buffers.zeros(LANES * largest) for _ in range(workers.count)]

    def apply(
        self,
        values: np.ndarray,
        trends: np.ndarray,
        diagonal: np.ndarray | None,
        added: np.ndarray,
        out: np.ndarray,
        in_single: bool = False,
    ) -> None:
        """Collective: out = kernel ∗ (values − trends) + diagonal · added, on the pieces alone.

        `values` is (detectors, baselines); the last three are flat, and `added` may be `out`.
        `in_single` is the precision of the transforms alone.
        """
        source = trends, values, self.halos.fetch(values), self.halos.before, self._sign

        def work(worker: int) -> None:
            data = self._data[worker].view(np.float32 if in_single else np.float64)
            for each in self._transforms:
                share = slice(*(len(each.batches) * (worker + k) // self._workers.count for k in (0, 1)))
                transform = *fft.plan(each.size, data.dtype), each.filters, each.lane_filters[share]
                _filter_batches(each.batches[share], transform, source, diagonal, added, data, out)

        self._workers.each(work)
