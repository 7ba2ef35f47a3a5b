"""Which baselines each rank holds."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from madam.destripe.baselines import BaselineGrid
from madam.parallel.team import Team

SNAP = 0.02  # of a rank's share: the imbalance worth taking to keep a period on one rank


@dataclass(frozen=True)
class DetectorGroup:
    """Detectors that cover the same samples."""

    names: tuple[str, ...]
    period_edges: np.ndarray


@dataclass(frozen=True)
class Layout:
    """The ranks in `team` hold consecutive parts of one timeline, each for all of its detectors."""

    grid: BaselineGrid  # on the source's own sample numbers
    first: int  # this rank's baselines in `grid`
    last: int
    team: Team
    bounds: np.ndarray  # each rank's first baseline in the whole timeline, and the end
    groups: Sequence[DetectorGroup]  # of the whole run; several only if ranks bring different detectors
    group: int  # this rank's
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

    @property
    def offset(self) -> int:
        return int(self.bounds[self.team.rank])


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


def share_out(team: Team, names: Sequence[str], grid: BaselineGrid) -> Layout:
    """Equal numbers of samples, for data that every rank can read."""
    edges, limits = grid.period_edges, even_cuts(grid, team.size, SNAP)
    first, last = limits[team.rank : team.rank + 2]
    return Layout(grid, int(first), int(last), team, limits, [DetectorGroup(tuple(names), edges)], 0)


def keep_in_place(team: Team, names: Sequence[str], grid: BaselineGrid) -> Layout:
    """For data that ranks bring themselves. Those with the same detectors form a timeline, in rank order."""
    peers = team.split(tuple(names))
    sizes, counts = zip(*peers.gather((np.diff(grid.period_edges), grid.count)), strict=True)
    own = DetectorGroup(tuple(names), np.cumsum([0, *itertools.chain(*sizes)]))
    groups = [each for each in team.gather(own if peers.rank == 0 else None) if each]
    origin = sum(int(each.sum()) for each in sizes[: peers.rank])
    position = [each.names for each in groups].index(own.names)
    return Layout(grid, 0, grid.count, peers, np.cumsum([0, *counts]), groups, position, origin)
