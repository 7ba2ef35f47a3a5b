"""Observations laid end to end, and the row that each detector takes in each of them."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from madam.timelines.dataset import Detector, Noise, Observation
from madam.timelines.focal_plane import opposite_pairs
from madam.timelines.gaps import LEAST_GAP, without_wander

ABSENT = Noise(np.inf)
SPARE_ROWS = 16  # beyond the largest observation's detectors; or a quarter of those, if that is more


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@dataclass(frozen=True)
class ObservationGroup:
    """Consecutive observations in which each row is one detector."""

    start: int  # samples
    stop: int
    detectors: dict[int, Detector]  # by row; each as it first appears, with its noise through the group


def _groups(observations: Sequence[Observation], may_end: bool) -> list[tuple[range, dict[str, Detector]]]:
    """Their observations and detectors. One ends before a row for every detector would waste much memory."""
    most = max((len(each.detectors) for each in observations), default=0)
    firsts, members, last = [0], [dict[str, Detector]()], None
    for number, each in enumerate(observations):
        if each.detectors is not last:
            last = each.detectors
            new = sum(detector.name not in members[-1] for detector in last)
            if may_end and len(members[-1]) + new > most + max(SPARE_ROWS, most // 4):
                firsts.append(number)
                members.append({})
            for detector in last:
                members[-1].setdefault(detector.name, detector)
    return list(zip(itertools.starmap(range, itertools.pairwise([*firsts, len(observations)])), members, strict=True))


def _rows(members: Sequence[dict[str, Detector]]) -> list[dict[str, int]]:
    """Of each group, by name. With several groups pairs come first, so that the same rows are pairs in all."""
    pairs = [opposite_pairs(each) if len(members) > 1 else [] for each in members]
    first_single, found = 2 * max(map(len, pairs)), []
    for own, names in zip(pairs, members, strict=True):
        rows = {name: row for row, name in enumerate(itertools.chain(*own))}
        singles = [name for name in names if name not in rows]
        found.append(rows | {name: row for row, name in enumerate(singles, first_single)})
    return found


class Observations:
    """A detector is known by its row. As a rule, rows are in the order in which names first appear.

    Where observations have different detectors, a row passes from one detector to another between `groups`.
    """

    def __init__(self, observations: Sequence[Observation], in_one_group: bool = False) -> None:
        self.all = observations
        self.edges = np.cumsum([0, *(each.samples for each in observations)], dtype=np.int64)
        self._edges = self.edges.tolist()
        self._places: list[dict[int, int]] = []  # by observation and row: the place in the observation's own list
        self.groups: list[ObservationGroup] = []
        found = _groups(observations, not in_one_group)
        for (numbers, members), rows in zip(found, _rows([members for _, members in found]), strict=True):
            places_of_list: dict[int, dict[int, int]] = {}
            for detectors in (observations[number].detectors for number in numbers):
                if id(detectors) not in places_of_list:
                    places_of_list[id(detectors)] = {rows[each.name]: place for place, each in enumerate(detectors)}
                self._places.append(places_of_list[id(detectors)])
            self.groups.append(self._group(numbers, {row: members[name] for name, row in rows.items()}))

    def spans(self, detector: int | None, start: int, stop: int) -> Iterator[tuple[int, int | None, int, int]]:
        """For each observation with some of these samples: its number, the detector's place in it, and their range."""
        for number in range(bisect.bisect_right(self._edges, start) - 1, bisect.bisect_left(self._edges, stop)):
            origin, end = self._edges[number : number + 2]
            if end > origin:
                place = None if detector is None else self._places[number].get(detector)
                yield number, place, max(start, origin) - origin, min(stop, end) - origin

    def places(self, observation: int) -> dict[int, int]:
        """By row, the places in the observation's own list."""
        return self._places[observation]

    def focal_planes(self, numbers: range | None = None) -> Iterator[tuple[int, dict[int, Detector]]]:
        """At each sample where the list of detectors changes: that sample, and the detectors by row."""
        last = None
        for number in range(len(self.all)) if numbers is None else numbers:
            each = self.all[number]
            if self._places[number] is not last and (each.samples or not self._edges[-1]):
                last = self._places[number]
                yield self._edges[number], {row: each.detectors[place] for row, place in last.items()}

    def _group(self, numbers: range, members: dict[int, Detector]) -> ObservationGroup:
        start, stop = self._edges[numbers.start], self._edges[numbers.stop]
        noise: dict[int, list[Noise]] = {row: [] for row in members}

        def add(row: int, model: Noise, sample: int) -> None:
            own = noise[row]
            if not own and sample > start:
                own.append(replace(ABSENT, start=start))
            if not own or (own[-1].sigma, own[-1].spectrum) != (model.sigma, model.spectrum):
                own.append(Noise(model.sigma, model.spectrum, sample))

        before: dict[int, Detector] = {}
        for origin, present in self.focal_planes(numbers):
            for row, detector in present.items():
                for model in detector.noise:
                    add(row, model, origin + model.start)
            for row in before.keys() - present.keys():
                add(row, ABSENT, origin)
            before = present
        never = (replace(ABSENT, start=start),)
        return ObservationGroup(
            start, stop, {row: replace(each, noise=tuple(noise[row]) or never) for row, each in members.items()}
        )

    def detectors(self) -> list[Detector]:
        """For each row, the first detector to take it, with the noise of all that do."""
        found = []
        for row in range(1 + max(max(each.detectors, default=-1) for each in self.groups)):
            noise: list[Noise] = []
            for each in self.groups:
                noise += each.detectors[row].noise if row in each.detectors else [replace(ABSENT, start=each.start)]
            first = next(each.detectors[row] for each in self.groups if row in each.detectors)
            found.append(replace(first, noise=tuple(noise)))
        return found

    def gaps(self, fsample: float) -> dict[int, float]:
        """By first sample, the seconds missing before each observation that does not start where the last ended."""
        gaps, end = {}, None
        for origin, each in zip(self._edges, self.all, strict=False):
            if each.samples and each.start_time is not None:
                if end is not None and abs(each.start_time - end) >= LEAST_GAP / fsample:
                    gaps[origin] = each.start_time - end
                end = each.start_time
            end = None if end is None else end + each.samples / fsample
        return without_wander(gaps, fsample)
