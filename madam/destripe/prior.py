"""C_a⁻¹ of Eq. 7. On each piece: remove the mean, pad with zeros, filter by 1/P_a(f), remove the mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from madam import buffers
from madam.compiled import kernel, summing_kernel
from madam.destripe import fft
from madam.destripe.lanes import LANES, from_lanes, to_lanes
from madam.destripe.pieces import own_part, split_evenly
from madam.parallel.halos import Halos, sum_from_side
from madam.parallel.team import Team
from madam.parallel.workers import Workers

# One real sequence of a transform: it reads baselines low..high of a piece and yields start..stop.
JOB = np.dtype([(name, np.int64) for name in ("piece", "detector", "low", "high", "start", "stop")])


@summing_kernel
def _sums(values: np.ndarray, pieces: np.ndarray, leaks: np.ndarray, leak_edges: np.ndarray, out: np.ndarray) -> None:
    """For each piece, this rank's part of Σx and of Σ leak · x."""
    for k in range(pieces.size):
        piece = pieces[k]
        start, stop = max(piece.start, 0), min(piece.stop, values.shape[1])
        own = values[piece.detector, start:stop]
        leak = leaks[leak_edges[piece.model] : leak_edges[piece.model + 1]]
        total, leaked = 0.0, 0.0
        for i in range(own.size):
            total += own[i]
        head, tail = leak[start - piece.start :], leak[piece.stop - stop :]
        for i in range(min(head.size, own.size)):
            leaked += head[i] * own[i]
        for i in range(min(tail.size, own.size)):
            leaked += tail[i] * own[np.uint64(own.size - 1 - i)]
        out[k, 0], out[k, 1] = total, leaked


@kernel
def _filter_batches(
    batches: np.ndarray,
    lane_filters: np.ndarray,
    filters: np.ndarray,
    radices: np.ndarray,
    twiddles: np.ndarray,
    means: np.ndarray,
    tails: np.ndarray,
    before: int,
    diagonal: np.ndarray,
    values: np.ndarray,
    data: np.ndarray,
    out: np.ndarray,
) -> None:
    size, count = filters.shape[1], values.size // len(tails)
    spans, offsets = np.empty((3, LANES), np.int64), np.empty(LANES)
    for b in range(len(batches)):
        for half in range(2):
            jobs, lanes = batches[b, half], data[half * LANES :]
            for lane, job in enumerate(jobs):
                spans[0, lane], offsets[lane] = job.detector * count + job.low, means[job.piece, 0]
                spans[1, lane], spans[2, lane] = max(-job.low, 0), min(job.high, count) - job.low
            to_lanes(values, spans, offsets, lanes, fft.ROW, size)
            for lane, job in enumerate(jobs):
                for i in range(job.low, 0):
                    lanes[(i - job.low) * fft.ROW + lane] = tails[job.detector, before + i] - offsets[lane]
                for i in range(count, job.high):
                    lanes[(i - job.low) * fft.ROW + lane] = tails[job.detector, before + i - count] - offsets[lane]
        fft.convolve(data, radices, twiddles, filters, lane_filters[b])
        for half in range(2):
            for lane, job in enumerate(batches[b, half]):
                spans[0, lane], offsets[lane] = job.detector * count + job.low, means[job.piece, 1]
                spans[1, lane], spans[2, lane] = job.start - job.low, job.stop - job.low
            from_lanes(data[half * LANES :], fft.ROW, spans, offsets, diagonal, values, out)


@dataclass(frozen=True)
class _Transforms:
    """All the work at one transform size."""

    batches: np.ndarray  # JOB (batches, 2, LANES)
    lane_filters: np.ndarray  # (batches, LANES)
    filters: np.ndarray  # (models, size)


def _batch(jobs: np.ndarray, models: np.ndarray, taps: Sequence[np.ndarray], size: int) -> _Transforms:
    """The two sequences of a lane share a filter. Spare places repeat a job and yield nothing."""
    used, counts = np.unique(models, return_counts=True)
    jobs = jobs[np.argsort(models, kind="stable")]
    repeats = np.ones(jobs.size, np.int64)
    repeats[np.cumsum(counts) - 1] += counts % 2
    repeats[-1] += -repeats.sum() % fft.ROW
    source = np.repeat(np.arange(jobs.size), repeats)
    padded = jobs[source]
    spare = np.diff(source, prepend=-1) == 0
    padded["stop"][spare] = padded["start"][spare]
    return _Transforms(
        np.ascontiguousarray(padded.reshape(-1, LANES, 2).transpose(0, 2, 1)),
        np.repeat(np.arange(used.size), counts)[source[::2]].reshape(-1, LANES),
        np.array([fft.filter_for(taps[model], size) for model in used]),
    )


def _plan(pieces: np.ndarray, taps: Sequence[np.ndarray], count: int) -> list[_Transforms]:
    """One transform for a short piece, and overlap-save for a long one."""
    reach = np.array([each.size - 1 for each in taps], np.int64)[pieces["model"]]
    reach = np.minimum(reach, pieces["stop"] - pieces["start"] - 1)
    largest = np.array([fft.size_for(max(4096, 6 * (each.size - 1))) for each in taps], np.int64)[pieces["model"]]
    starts, stops = own_part(pieces, count)
    whole = pieces["stop"] - pieces["start"] + reach <= largest
    which, start, stop = split_evenly(starts, stops, np.where(whole, largest, largest - 2 * reach))
    jobs = np.empty(which.size, JOB)
    jobs["piece"], jobs["detector"], jobs["start"], jobs["stop"] = which, pieces["detector"][which], start, stop
    jobs["low"] = np.maximum(start - reach[which], pieces["start"][which])
    jobs["high"] = np.minimum(stop + reach[which], pieces["stop"][which])
    needed = np.maximum(np.maximum(stop - jobs["low"], jobs["high"] - start), reach[which] + 2) + reach[which]
    distinct, back = np.unique(needed, return_inverse=True)
    sizes = np.array([fft.size_for(int(each)) for each in distinct], np.int64)[back]
    models = pieces["model"][which]
    return [_batch(jobs[sizes == size], models[sizes == size], taps, int(size)) for size in np.unique(sizes)]


class Prior:
    """`pieces` name their kernel in `taps`. Ranks hold consecutive parts, `bounds`, of the same detectors."""

    def __init__(
        self,
        pieces: np.ndarray,
        taps: Sequence[np.ndarray],
        detectors: int,
        team: Team,
        bounds: np.ndarray,
        workers: Workers,
    ) -> None:
        self.pieces, self._team, self._workers = pieces, team, workers
        count = int(bounds[team.rank + 1] - bounds[team.rank])
        self._shape = detectors, count
        self._transforms = _plan(pieces, taps, count)
        before = max((-int(each.batches["low"].min()) for each in self._transforms), default=0)
        after = max((int(each.batches["high"].max()) - count for each in self._transforms), default=0)
        self.halos = Halos(team, bounds, max(before, 0), max(after, 0))
        largest = max((each.filters.shape[1] for each in self._transforms), default=0)
        self._data = [buffers.zeros(largest * fft.ROW) for _ in range(workers.count)]

        # leak[i]: the weight that falls off the end from i baselines inside. It gives the mean of
        # the filtered piece before filtering, so that one sum over ranks serves both means.
        leaks = [np.cumsum(each[:0:-1])[::-1] for each in taps]
        self._leaks = np.concatenate([np.zeros(0), *leaks])
        self._leak_edges = np.cumsum([0, *(leak.size for leak in leaks)])
        self._sizes = pieces["stop"] - pieces["start"]
        running = np.concatenate([[0], np.cumsum(self._leaks)])
        first = self._leak_edges[pieces["model"]]
        last = np.minimum(first + self._sizes, self._leak_edges[pieces["model"] + 1])
        self._total_leak = 2 * (running[last] - running[first])

        self._open = {1: np.flatnonzero(pieces["stop"] > count), -1: np.flatnonzero(pieces["start"] < 0)}
        self._through = np.full(detectors, count == 0)
        self._through[pieces["detector"][np.intersect1d(self._open[1], self._open[-1])]] = True
        ends = (
            np.searchsorted(bounds, bounds[team.rank] + each, "right") for each in (pieces["start"], pieces["stop"] - 1)
        )
        self._span = team.max(1 - int(np.subtract(*ends).min(initial=0)))  # the most ranks that a piece touches

    @property
    def bytes_sent(self) -> int:
        """By this rank in one application: the tails, and the sums for the means."""
        rounds = 2 * (1 + (self._span - 2).bit_length()) if self._span > 1 else 0
        return 8 * self._shape[0] * (self.halos.sent + 3 * rounds)

    def _means(self, values: np.ndarray) -> np.ndarray:
        """(pieces, 2): before and after the filter."""
        sums = np.empty((self.pieces.size, 2))
        self._workers.ranges(
            self.pieces.size, lambda a, b: _sums(values, self.pieces[a:b], self._leaks, self._leak_edges, sums[a:b])
        )
        if self._span > 1:
            own, detectors = sums.copy(), self.pieces["detector"]
            for direction, leaving in self._open.items():
                outgoing, arriving = np.zeros((self._shape[0], 2)), self._open[-direction]
                outgoing[detectors[leaving]] = own[leaving]
                sums[arriving] += sum_from_side(self._team, outgoing, self._through, direction, self._span)[
                    detectors[arriving]
                ]
        sums[:, 0] /= self._sizes
        sums[:, 1] = (sums[:, 0] * self._total_leak - sums[:, 1]) / self._sizes
        return sums

    def apply(self, diagonal: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        """out = (diagonal + C_a⁻¹) values on the pieces; the rest of `out` is left alone."""
        rows = values.reshape(self._shape)
        inputs = self._means(rows), self.halos.fetch(rows), self.halos.before, diagonal, values

        def work(worker: int) -> None:
            for each in self._transforms:
                share = slice(*(len(each.batches) * (worker + k) // self._workers.count for k in (0, 1)))
                transform = each.batches[share], each.lane_filters[share], each.filters
                _filter_batches(*transform, *fft.plan(each.filters.shape[1])[:2], *inputs, self._data[worker], out)

        self._workers.each(work)
