"""The bends of noise/octaves.py along distributed timelines, added up for each detector."""

import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from madam.config.keys import Settings
from madam.destripe.samples import Chunk
from madam.kernels import buffers
from madam.model import is_per_period
from madam.noise import octaves
from madam.noise.octaves import COUNT, LEVELS, MOMENTS, POWER, ROWS, TIME, WEIGHT
from madam.parallel.funnel import funnel
from madam.parallel.team import Team
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines

SHARED_BLOCKS = 1024  # of a row: from the level with so few, all ranks' blocks are put together
SLOWEST_CYCLES = 64  # in the longest span: noise this slow should be measured


def fitting_rank(name: str, team: Team) -> int:
    """The one that fits this detector."""
    return zlib.crc32(name.encode(errors="surrogatepass")) % team.size


@dataclass(frozen=True)
class _Spans:
    """What bends stay within, in baselines of the whole timeline of this rank's detectors.

    Each lies in one group of periods, and each of its rows is one detector.
    """

    edges: np.ndarray
    group_starts: np.ndarray  # for each, the first sample of its group of periods
    period_firsts: np.ndarray  # of the periods that touch this rank, and their end
    first_period: int  # the number of the first of these

    @classmethod
    def of(cls, timelines: Timelines, plan: Plan, settings: Settings) -> "_Spans":
        """Collective."""
        layout, grid, length = plan.layout, plan.layout.grid, plan.length or 1
        samples = grid.period_edges if timelines.shared else layout.groups[layout.parts[0].group].period_edges
        firsts, periods = np.cumsum([0, *-(-np.diff(samples) // length)]), samples.size - 1
        size = settings.noise_periods or max(periods, 1)
        groups = size * np.arange(max(round(periods / size), 1))
        breaks = [
            layout.origin + each for each in (*timelines.breaks, *(g.start for g in timelines.observations.groups[1:]))
        ]
        if not timelines.shared:
            breaks = np.concatenate([breaks, *layout.team.gather(breaks)]).tolist()
        cuts = np.union1d(groups, np.minimum(samples.searchsorted(breaks), periods)).astype(int)
        per_period = is_per_period(settings, plan.model.templates)
        cuts = np.arange(periods + 1) if per_period else np.union1d(cuts, [periods])
        starts = samples[groups[groups.searchsorted(cuts[:-1], "right") - 1]]
        low, high = firsts.searchsorted(layout.offset, "right") - 1, firsts.searchsorted(layout.offset + layout.count)
        return cls(firsts[cuts], starts, firsts[low : max(high, low) + 1], int(low))


def _runs(edges: np.ndarray, first: int, last: int, targets: np.ndarray | None = None) -> np.ndarray:
    """(n, 3): the parts of first..last between these edges, each with its number among them, or that one's target."""
    numbers = np.arange(edges.searchsorted(first, "right") - 1, edges.searchsorted(last) if last > first else 0)
    ends = np.maximum(edges[numbers], first), np.minimum(edges[numbers + 1], last)
    return np.stack([*ends, numbers if targets is None else targets[numbers]], 1).astype(np.int64)


@dataclass(frozen=True)
class Bends:
    """All ranks' sums, for the detectors that this rank fits."""

    moments: dict[str, dict[int, np.ndarray]]  # (LEVELS, MOMENTS), by name and first sample of the group of periods
    by_period: dict[str, np.ndarray]  # (periods, 2, 2): WEIGHT and POWER, of samples and of baselines
    baseline_level: int
    slowest_expected: float  # cycles per sample

    def total(self, name: str) -> np.ndarray:
        return sum(self.moments[name].values(), np.zeros((LEVELS, MOMENTS)))


class BendSums:
    """For a plan whose baselines have 2ᵏ samples. Fill `baselines`, by `add_samples` or directly, and then `finish`.

    An epoch is the spans of one part of the layout and one group of periods.
    """

    def __init__(self, timelines: Timelines, plan: Plan, settings: Settings, team: Team) -> None:
        """Collective."""
        layout, spans = plan.layout, _Spans.of(timelines, plan, settings)
        self._layout, self._spans, self._team, self._length = layout, spans, team, plan.length or 1
        self._top, periods = self._length.bit_length() - 1, spans.period_firsts
        parts = np.searchsorted([each.last for each in layout.parts], spans.edges[:-1], "right") * timelines.shared
        self._epochs, epoch_of = np.unique(np.stack([parts, spans.group_starts], 1), axis=0, return_inverse=True)
        self._epoch_of_span = epoch_of.reshape(-1)
        span_of_period = spans.edges.searchsorted(periods[:-1], "right") - 1 if layout.count else periods[:0]
        self._epoch_of_period = self._epoch_of_span[span_of_period]
        workers = range(team.workers.count)
        self._moments = [buffers.zeros((layout.rows, len(self._epochs), LEVELS, MOMENTS)) for _ in workers]
        self._by_period = [np.zeros((layout.rows, periods.size - 1, 2, 2)) for _ in workers]
        self.baselines = buffers.zeros((layout.rows, ROWS, layout.count))  # as blocks

    def add_samples(self, worker: int, chunk: Chunk, row: int, blocks: np.ndarray) -> None:
        """`blocks` are of one sample, with a whole baseline's length for each baseline. They are used up."""
        layout, top = self._layout, self._top
        first = chunk.first - layout.first + layout.offset
        runs = _runs(self._spans.period_firsts, first, first + chunk.last - chunk.first)
        periods, own = runs[:, 2].copy(), np.zeros((len(runs), top, MOMENTS))
        runs[:, :2], runs[:, 2] = (runs[:, :2] - first) * self._length, np.arange(len(runs))
        means = blocks[:, : octaves.add_levels(blocks, 0, runs, 0, top, own)]
        means[TIME] += means[COUNT] * (layout.origin + chunk.start)
        self.baselines[row, :, chunk.first - layout.first : chunk.last - layout.first] = means
        np.add.at(self._moments[worker][row, :, :top], self._epoch_of_period[periods], own)
        if top:
            self._by_period[worker][row, periods, 0] += own[:, 0, [WEIGHT, POWER]]

    def _add_baselines(self, moments: np.ndarray, by_period: np.ndarray) -> None:
        """Collective. Each rank goes up the levels alone, until few blocks are left."""
        layout, top, periods = self._layout, self._top, self._spans.period_firsts
        own, whole = (layout.offset, layout.offset + layout.count), int(layout.bounds[-1])
        up = max((whole - 1) // SHARED_BLOCKS, 0).bit_length()
        shared, runs = (
            np.zeros((layout.rows, ROWS, (whole >> up) + 1)),
            _runs(self._spans.edges, *own, self._epoch_of_span),
        )
        for row, blocks in enumerate(self.baselines if layout.count else ()):
            of_periods = np.zeros((periods.size - 1, top + 1, MOMENTS))
            octaves.add_levels(blocks.copy(), own[0], _runs(periods, *own), top, top + 1, of_periods)
            by_period[row, :, min(top, 1) :] = of_periods[:, top, None][..., [WEIGHT, POWER]]
            count = octaves.add_levels(blocks, own[0], runs, top, top + up, moments[row])
            shared[row, :, own[0] >> up :][:, :count] = blocks[:, :count]
        shared, runs = layout.team.sum(shared), _runs(self._spans.edges, 0, whole, self._epoch_of_span)
        runs[:, 0], runs[:, 1] = -(-runs[:, 0] >> up), runs[:, 1] >> up
        stop = min(top + up + SHARED_BLOCKS.bit_length() - 1, LEVELS)
        for row in range(layout.team.rank, layout.rows, layout.team.size):
            octaves.add_levels(shared[row], 0, runs, top + up, stop, moments[row])

    def _parcels(self, moments: np.ndarray, by_period: np.ndarray) -> Iterator[tuple[int, tuple]]:
        """Each epoch of each detector, for the rank that fits it."""
        team = self._team
        for epoch, (part, start) in enumerate(self._epochs.tolist()):
            inside = np.flatnonzero(self._epoch_of_period == epoch)
            for row, name in self._layout.parts[part].names.items():
                if moments[row, epoch].any():
                    sums = moments[row, epoch], self._spans.first_period + inside, by_period[row, inside]
                    yield fitting_rank(name, team), ((name, start, team.rank, epoch), *sums)

    def finish(self) -> Bends:
        """Collective."""
        moments, by_period = (sum(each[1:], each[0]) for each in (self._moments, self._by_period))
        self._add_baselines(moments, by_period)
        arrived, count = list[tuple](), self._team.max(self._spans.first_period + self._epoch_of_period.size)
        funnel(self._team, self._parcels(moments, by_period), arrived.append)
        arrived.sort(key=lambda each: each[0])  # so that the sums do not depend on timing
        longest = self._team.max(int(np.diff(self._spans.edges).max(initial=1))) * self._length
        bends = Bends(
            defaultdict(dict), defaultdict(lambda: np.zeros((count, 2, 2))), self._top, SLOWEST_CYCLES / longest
        )
        for (name, start, _, _), of_epoch, periods, of_periods in arrived:
            bends.moments[name][start] = bends.moments[name].get(start, 0) + of_epoch
            bends.by_period[name][periods] += of_periods
        return bends
