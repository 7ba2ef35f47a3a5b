"""Which detectors share streams in each period, and which ranks have them."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from madam.errors import InputError
from madam.joint.families import Segments
from madam.parallel.team import Team
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines


class Key(NamedTuple):
    """The same on all ranks that have a group's period."""

    time: float
    repeat: int  # of that time, where the clock starts anew
    group: str
    samples: int


class GroupPeriod(NamedTuple):
    group: str
    start: int
    stop: int
    rows: list[int]
    names: list[str]
    team: Team | None = None


def _own_periods(timelines: Timelines, plan: Plan) -> dict[Key, GroupPeriod]:
    modes = plan.model.common_modes
    assert modes
    layout = plan.layout
    periods = Segments.of(plan, 1)
    labels = [
        {row: modes.group_of(each.name, dict(each.properties)) for row, each in own.detectors.items()}
        for own in timelines.observations.groups
    ]

    found = {}
    repeats = collections.Counter[float]()
    for start, stop, first in zip(
        periods.starts.tolist(), periods.stops.tolist(), periods.firsts.tolist(), strict=True
    ):
        part = layout.part_at(layout.first + first)
        time = float(start if timelines.shared else timelines.times(start, start + 1)[0] * timelines.fsample)
        members = collections.defaultdict(list)
        for row, label in sorted(labels[part.group if timelines.shared else 0].items()):
            if label is not None and plan.weights[row].at(np.array(start)) > 0:
                members[label].append(row)
        for label, rows in members.items():
            key = Key(round(time), repeats[time], label, stop - start)
            found[key] = GroupPeriod(label, start, stop, rows, [part.names[row] for row in rows])
        repeats[time] += 1
    return found


def _require_same_periods(timelines_of: dict[Key, set[int]]) -> None:
    """Ranks with different detectors of a group must not have periods that only overlap."""
    for one, other in itertools.pairwise(sorted(timelines_of, key=lambda key: (key.group, key))):
        overlaps = one.group == other.group and other.time < one.time + one.samples - 1
        if overlaps and timelines_of[one] != timelines_of[other]:
            raise InputError(
                f"common_modes: ranks have different detectors of the group {one.group!r} at the same times, in "
                "periods that differ. Give them the same periods; if they are of different times, pass their times."
            )


def group_periods(timelines: Timelines, plan: Plan, team: Team) -> list[GroupPeriod]:
    """Collective: this rank's, in an order that all ranks share."""
    with team.together():
        own = _own_periods(timelines, plan)
    layout = plan.layout
    if timelines.shared or len(layout.groups) == 1:
        return [own[key] for key in sorted(own)]

    ranks_of = collections.defaultdict[Key, list[int]](list)
    timelines_of = collections.defaultdict[Key, set[int]](set)
    for rank, (timeline, keys) in enumerate(team.gather((layout.parts[0].group, list(own)))):
        for key in keys:
            if timeline not in timelines_of[key]:  # a timeline's later ranks have later samples, whatever their clock
                ranks_of[key].append(rank)
            timelines_of[key].add(timeline)
    _require_same_periods(timelines_of)

    shared = sorted({tuple(ranks) for ranks in ranks_of.values() if len(ranks) > 1})
    teams = {ranks: team.split((str(ranks), str(team.rank in ranks))) for ranks in shared}
    return [
        own[key]._replace(team=teams.get(tuple(ranks_of[key])) if team.rank in ranks_of[key] else None)
        for key in sorted(own)
    ]
