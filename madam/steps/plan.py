"""How a data set is cut: into baselines, among ranks, and into chunks for each thread."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from madam.config.keys import Settings
from madam.config.values import Length
from madam.destripe.baselines import BaselineGrid
from madam.destripe.samples import Chunk
from madam.errors import InputError
from madam.parallel import layout as layouts
from madam.parallel.layout import Layout
from madam.sources.base import Source
from madam.steps import weighting
from madam.steps.job import Job

CHUNK_SAMPLES = 1 << 15  # a pair's samples then stay in the L2 cache
CHUNK_BASELINES = 1 << 13
LONGEST_CHUNK = 1 << 19  # a baseline is kept in one chunk up to this, so that its samples merge


def baseline_length(length: Length, fsample: float, key: str) -> int | None:
    samples = length.samples(fsample)
    if samples == 0:
        raise InputError(f"{key} = {length} is shorter than one sample at {fsample:g} Hz. Make it longer.")
    return samples


def used_periods(settings: Settings, source: Source) -> np.ndarray:
    """The period edges within the time range; with a prior, periods also end where time jumps."""
    edges = np.union1d(source.period_edges, source.breaks if settings.kfilter else []).astype(np.int64)
    if not settings.start_time and not settings.mission_time:
        return edges
    times = [settings.start_time, settings.start_time + (settings.mission_time or np.inf)]
    if settings.time_unit is None:
        listed = source.period_edges if source.listed_period_edges is None else source.listed_period_edges
        available = f"{listed.size - 1} periods"
        limits = np.interp(times, np.arange(listed.size), listed)
    else:
        available = f"{edges[-1] / settings.time_unit:g} time units"
        limits = np.minimum(np.multiply(times, settings.time_unit), edges[-1])
    start, stop = np.rint(limits).astype(np.int64)
    if start >= stop:
        raise InputError(f"start_time and mission_time select no sample: the data hold {available}. Change them.")
    return np.unique(np.clip(edges, start, stop))


@dataclass(frozen=True)
class Plan:
    layout: Layout
    length: int | None  # of a baseline; None for whole periods
    weights: Sequence[weighting.Weights]
    mates: Sequence[Sequence[int]]
    whole_baselines: bool  # never spread one over several chunks

    @property
    def sample_range(self) -> tuple[int, int]:
        return self.layout.grid.start_of(self.layout.first), self.layout.grid.start_of(self.layout.last)

    def _windows(self) -> Iterator[tuple[int, int]]:
        """Runs of baselines within which no weight changes."""
        grid, first = self.layout.grid, self.layout.first
        changes = np.unique(
            np.concatenate([[0], *(each.starts[1:][np.diff(each.values) != 0] for each in self.weights)])
        )
        cuts = [grid.holding(sample) for sample in changes if sample > grid.period_edges[0]]
        for end in [*(cut for cut in cuts if first < cut < self.layout.last), self.layout.last]:
            while first < end:
                fitting = grid.holding(grid.start_of(first) + CHUNK_SAMPLES)
                last = min(max(fitting, first + 1), first + CHUNK_BASELINES, end)
                yield first, last
                first = last

    def chunks(self, groups: Sequence[tuple[int, ...]]) -> list[Chunk]:
        """In time order, with all detectors at each time, which keeps their pixels in the cache."""
        windows = list(self._windows())
        edges = [self.layout.grid.start_of(first) for first, _ in windows] + [self.sample_range[1]]
        weights = [each.at(np.array(edges[:-1], np.int64)).tolist() for each in self.weights]
        result = []
        for w, ((first, last), (start, stop)) in enumerate(zip(windows, itertools.pairwise(edges), strict=True)):
            step = stop - start if self.whole_baselines else LONGEST_CHUNK
            for group in groups:
                active = tuple(detector for detector in group if weights[detector][w] > 0)
                own = tuple(weights[detector][w] for detector in active)
                starts = range(start, stop, step) if active else ()
                result += [Chunk(active, own, first, last, at, min(at + step, stop)) for at in starts]
        return result


def share_chunks(chunks: Sequence[Chunk], workers: int) -> list[Sequence[Chunk]]:
    """Equal work for each thread. The chunks of one baseline stay together, since they add to the same sums."""
    done = np.cumsum([0, *(chunk.stop - chunk.start for chunk in chunks)])
    cuts = [int(np.abs(done - done[-1] * worker / workers).argmin()) for worker in range(workers)]
    for index, cut in enumerate(cuts):
        while 0 < cut < len(chunks) and chunks[cut][:3] == chunks[cut - 1][:3]:
            cut += 1
        cuts[index] = cut
    return [chunks[a:b] for a, b in itertools.pairwise([*cuts, len(chunks)])]


def make_plan(job: Job, source: Source, period_edges: np.ndarray, length: int | None) -> Plan:
    """Collective."""
    settings, names = job.settings, [each.name for each in source.detectors]
    arrange = layouts.share_out if source.shared else layouts.keep_in_place
    layout = arrange(job.team, names, BaselineGrid(period_edges, length))
    with job.team.together():
        mates = weighting.horn_mates(
            source, settings, [name for each in layout.timelines for name in each.names], job.log.warn
        )
        weights = weighting.detector_weights(source, settings.mode_detweight, mates)
    return Plan(layout, length, weights, mates, whole_baselines=settings.good_baseline_fraction > 0)
