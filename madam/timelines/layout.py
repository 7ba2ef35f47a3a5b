"""Which baselines each rank holds."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from madam.destripe.baselines import BaselineGrid
from madam.parallel.team import Team
from madam.timelines.observations import ObservationGroup

SNAP = 0.02  # of a rank's share: the imbalance worth taking to keep a period on one rank


@dataclass(frozen=True)
class DetectorGroup:
    """Detectors that cover the same samples."""

    names: tuple[str, ...]
    period_edges: np.ndarray


@dataclass(frozen=True)
class Part:
    """Where a group lies in a rank's timeline."""

    group: int
    names: dict[int, str]  # by row
    first: int  # baselines in the layout's grid, of any rank
    last: int


@dataclass(frozen=True)
class Layout:
    """The ranks in `team` hold consecutive parts of one timeline, each for all of its rows."""

    grid: BaselineGrid  # on the source's own sample numbers
    first: int  # this rank's baselines in `grid`
    last: int
    team: Team
    bounds: np.ndarray  # each rank's first baseline in the whole timeline, and the end
    groups: Sequence[DetectorGroup]  # of the whole run; several only if ranks or observations differ in detectors
    parts: Sequence[Part]  # of each group in this rank's timeline, in time order; some may be empty
    rows: int
    origin: int = 0  # where the grid's sample 0 lies in the timeline

    @property
    def count(self) -> int:
        return self.last - self.first

    @property
    def all_names(self) -> list[str]:
        """The detectors of all ranks."""
        return list(dict.fromkeys(name for each in self.groups for name in each.names))

    @property
    def all_samples(self) -> int:
        """Of all detectors and ranks."""
        return sum(len(each.names) * int(np.ptp(each.period_edges)) for each in self.groups)

    def segments_of_detectors(self, periods: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The first samples and the ends of each one's runs of so many periods, or with 0, of its whole timelines."""
        found: dict[str, list[np.ndarray]] = {}
        for group in self.groups:
            edges = group.period_edges
            cuts = edges[np.append(np.arange(0, edges.size - 1, periods or edges.size), edges.size - 1)]
            for name in group.names:
                found.setdefault(name, []).append(np.array([cuts[:-1], cuts[1:]]))
        return {name: (np.hstack(own)[0], np.hstack(own)[1]) for name, own in found.items()}

    @property
    def offset(self) -> int:
        return int(self.bounds[self.team.rank])

    def part_at(self, baseline: int) -> Part:
        return self.parts[bisect.bisect_right(self.parts, baseline, key=lambda part: part.last)]

    def own_runs(self, longest: int) -> Iterator[tuple[Part, int, int]]:
        """This rank's baselines, as ranges within one part each."""
        for part in self.parts:
            end = min(part.last, self.last)
            for first in range(max(part.first, self.first), end, longest):
                yield part, first, min(first + longest, end)


def even_cuts(grid: BaselineGrid, parts: int, snap: float) -> np.ndarray:
    """Baseline numbers that cut the samples into equal parts; at a period's start if within `snap` of a part."""
    edges = grid.period_edges
    share = (edges[-1] - edges[0]) / parts
    cuts = [0]
    for part in range(1, parts):
        target = int(edges[0] + part * share)
        period = int(edges.searchsorted(target, "right"))
        period -= int(target - edges[period - 1] <= edges[period] - target)
        baseline = grid.holding(target)
        start, stop = grid.edges(baseline, baseline + 1)
        nearest = baseline + int(stop - target < target - start)
        cuts.append(int(grid.period_firsts[period]) if abs(edges[period] - target) <= snap * share else nearest)
    return np.maximum.accumulate([*cuts, grid.count])


def _names(group: ObservationGroup) -> dict[int, str]:
    return {row: each.name for row, each in group.detectors.items()}


def share_out(
    team: Team, groups: Sequence[ObservationGroup], grid: BaselineGrid, whole_periods: bool = False
) -> Layout:
    """Equal numbers of samples, for data that every rank can read."""
    edges, limits = grid.period_edges, even_cuts(grid, team.size, np.inf if whole_periods else SNAP)
    first, last = limits[team.rank : team.rank + 2].tolist()
    described, parts = [], []
    for number, group in enumerate(groups):
        low, high = edges.searchsorted(np.clip([group.start, group.stop], edges[0], edges[-1]))
        names = _names(group)
        described.append(DetectorGroup(tuple(names.values()), edges[low : high + 1]))
        parts.append(Part(number, names, *grid.period_firsts[[low, high]].tolist()))
    rows = 1 + max(max(part.names, default=-1) for part in parts)
    return Layout(grid, first, last, team, limits, described, parts, rows)


def keep_in_place(team: Team, groups: Sequence[ObservationGroup], grid: BaselineGrid) -> Layout:
    """For data that ranks bring themselves. Those with the same detectors form a timeline, in rank order."""
    (names,) = map(_names, groups)
    peers = team.split(tuple(names.values()))
    sizes, counts = zip(*peers.gather((np.diff(grid.period_edges), grid.count)), strict=True)
    own = DetectorGroup(tuple(names.values()), np.cumsum([0, *itertools.chain(*sizes)]))
    everyones = [each for each in team.gather(own if peers.rank == 0 else None) if each]
    origin = sum(int(each.sum()) for each in sizes[: peers.rank])
    part = Part([each.names for each in everyones].index(own.names), names, 0, grid.count)
    return Layout(grid, 0, grid.count, peers, np.cumsum([0, *counts]), everyones, [part], len(names), origin)
