"""How a data set is cut: into baselines, among ranks, and into chunks for each thread."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from madam.config.keys import Settings
from madam.config.values import Length
from madam.destripe.baselines import BaselineGrid, Basis
from madam.destripe.samples import Chunk
from madam.destripe.unknowns import Unknowns
from madam.errors import InputError
from madam.model import Method, Model
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.timelines import layout as layouts
from madam.timelines import weights as weighting
from madam.timelines.layout import Layout
from madam.timelines.streams import Streams
from madam.timelines.timelines import Timelines

CHUNK_SAMPLES = 1 << 16  # with fewer, Python takes longer than staying in the L2 cache saves
CHUNK_BASELINES = 1 << 14
LONGEST_CHUNK = 1 << 19  # a baseline is kept in one chunk up to this, so that its samples merge
WORTH_ACCELERATING = 1 << 22  # samples; with fewer, loading more kernels takes longer than the steps


def baseline_length(length: Length, fsample: float, key: str) -> int | None:
    samples = length.samples(fsample)
    if samples == 0:
        raise InputError(f"{key} = {length} is shorter than one sample at {fsample:g} Hz. Make it longer.")
    return samples


def used_periods(settings: Settings, timelines: Timelines, model: Model) -> np.ndarray:
    """The period edges within the time range; with a prior, periods also end where time jumps."""
    edges = np.union1d(timelines.period_edges, timelines.breaks if model.prior else []).astype(np.int64)
    if not settings.start_time and not settings.mission_time:
        return edges

    times = [settings.start_time, settings.start_time + (settings.mission_time or np.inf)]
    if settings.time_unit is None:
        listed = timelines.listed_period_edges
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
    """A model laid on the data."""

    model: Model
    layout: Layout
    weights: Sequence[weighting.Weights]
    mates: Mapping[int, weighting.Mates]  # by group
    streams: Sequence[Streams] = ()  # of the model's common modes, once they are found

    @property
    def length(self) -> int | None:
        return self.model.length

    @property
    def basis(self) -> Basis:
        return self.model.basis

    @property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.layout.rows, self.layout.first, self.layout.count, self.basis.size)

    @property
    def sample_range(self) -> tuple[int, int]:
        return self.layout.grid.start_of(self.layout.first), self.layout.grid.start_of(self.layout.last)

    def mates_of(self, detector: int, baseline: int) -> list[int]:
        """The other rows of its horn that are in use there."""
        horn = self.mates[self.layout.part_at(baseline).group].get(detector, ())
        sample = np.array(self.layout.grid.start_of(baseline))
        return [mate for mate in horn if mate != detector and self.weights[mate].at(sample) > 0]

    def restarts(self) -> np.ndarray:
        """The samples at which a template or a stream starts anew, in order."""
        spans = {each.periods for each in self.model.templates} | ({1} if self.model.common_modes else set())
        edges = (self.layout.groups[part.group].period_edges for part in self.layout.parts)
        found = [own[:: periods or own.size] for own in edges for periods in spans]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *found])) - self.layout.origin

    def _windows(self) -> Iterator[tuple[int, int]]:
        """Runs of baselines within which no weight changes, and no row's detector."""
        grid = self.layout.grid
        first = self.layout.first
        changes = np.unique(
            np.concatenate([[0], *(each.starts[1:][np.diff(each.values) != 0] for each in self.weights)])
        )
        cuts = {grid.holding(sample) for sample in changes if sample > grid.period_edges[0]}
        cuts |= {grid.holding(sample) for sample in self.restarts() if sample > grid.period_edges[0]}
        cuts |= {part.first for part in self.layout.parts}
        own_cuts = [cut for cut in sorted(cuts) if first < cut < self.layout.last]

        for end in [*own_cuts, self.layout.last]:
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
            step = stop - start if self.model.weighting.least_good else LONGEST_CHUNK  # that needs whole baselines
            for group in groups:
                active = tuple(detector for detector in group if weights[detector][w] > 0)
                own = tuple(weights[detector][w] for detector in active)
                starts = range(start, stop, step) if active else ()
                result += [Chunk(active, own, first, last, at, min(at + step, stop)) for at in starts]
        return result


def make_plan(timelines: Timelines, period_edges: np.ndarray, model: Model, team: Team, log: Log) -> Plan:
    """Collective: for the samples within these periods."""
    groups = timelines.observations.groups
    grid = BaselineGrid(period_edges, model.length)
    if timelines.shared:
        layout = layouts.share_out(team, groups, grid, whole_periods=bool(model.common_modes))
    else:
        layout = layouts.keep_in_place(team, groups, grid)
    with team.together():
        mates = weighting.horn_mates(groups, model.weighting, layout.all_names, log.warn)
        weights = weighting.detector_weights(timelines, model.weighting.mode, mates)
    by_group = {part.group: own for part, own in zip(layout.parts, mates, strict=True)}
    return Plan(model, layout, weights, by_group)


def is_accelerated(plan: Plan, method: Method) -> bool:
    """May CG start from a guess, and take its steps in single precision?"""
    large = plan.layout.all_samples * method.signals >= WORTH_ACCELERATING
    return plan.basis.is_constant and {"always": True, "auto": large, "never": False}[method.accelerate]


def second_length(timelines: Timelines, plan: Plan, settings: Settings) -> int | None:
    """Of the second destriping: a whole number of first baselines, so that one file can hold the sum of both."""
    if not timelines.shared or not plan.basis.starts_with_constant:
        raise InputError(
            "Split-mode and ksecond need files or the simulator as input, and a basis other than chebyshev."
        )
    second = baseline_length(settings.base_second, timelines.fsample, "base_second")
    return None if plan.length is None or second is None else plan.length * max(1, round(second / plan.length))
