"""Observations laid end to end, and each detector's way through them."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from madam.timelines.dataset import Detector, Noise, Observation

ABSENT = Noise(np.inf)


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class Observations:
    """Detectors are numbered in the order in which their names first appear."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        self.all = observations
        self.edges = np.cumsum([0, *(each.samples for each in observations)], dtype=np.int64)
        self._edges = self.edges.tolist()
        self._numbers: dict[str, int] = {}
        places_of_list: dict[int, dict[int, int]] = {}
        for each in observations:
            if id(each.detectors) not in places_of_list:
                numbers = [self._numbers.setdefault(detector.name, len(self._numbers)) for detector in each.detectors]
                places_of_list[id(each.detectors)] = {number: place for place, number in enumerate(numbers)}
        self._places = [places_of_list[id(each.detectors)] for each in observations]

    def spans(self, detector: int | None, start: int, stop: int) -> Iterator[tuple[int, int | None, int, int]]:
        """For each observation with some of these samples: its number, the detector's place in it, and their range."""
        for number in range(bisect.bisect_right(self._edges, start) - 1, bisect.bisect_left(self._edges, stop)):
            origin, end = self._edges[number : number + 2]
            if end > origin:
                place = None if detector is None else self._places[number].get(detector)
                yield number, place, max(start, origin) - origin, min(stop, end) - origin

    def places(self, detector: int) -> list[int | None]:
        """Its place in each observation's list."""
        return [each.get(detector) for each in self._places]

    def focal_planes(self) -> Iterator[tuple[int, dict[int, Detector]]]:
        """At each sample where the list of detectors changes: that sample, and the detectors by number."""
        last = None
        for number, each in enumerate(self.all):
            if self._places[number] is not last and (each.samples or not self._edges[-1]):
                last = self._places[number]
                yield self._edges[number], {detector: each.detectors[place] for detector, place in last.items()}

    def detectors(self) -> list[Detector]:
        """Each as it first appears, with its noise through all observations."""
        first: dict[int, Detector] = {}
        noise: list[list[Noise]] = [[] for _ in self._numbers]

        def add(detector: int, model: Noise, start: int) -> None:
            own = noise[detector]
            if not own and start:
                own.append(ABSENT)
            if not own or (own[-1].sigma, own[-1].spectrum) != (model.sigma, model.spectrum):
                own.append(replace(model, start=start))

        before: dict[int, Detector] = {}
        for origin, present in self.focal_planes():
            for number, detector in present.items():
                first.setdefault(number, detector)
                for model in detector.noise:
                    add(number, model, origin + model.start)
            for number in before.keys() - present.keys():
                add(number, ABSENT, origin)
            before = present
        return [
            replace(first.get(number, Detector(name, ())), noise=tuple(noise[number]) or (ABSENT,))
            for name, number in self._numbers.items()
        ]

    def gaps(self, fsample: float) -> dict[int, float]:
        """By first sample, the seconds missing before each observation that does not start where the last ended."""
        gaps, end = {}, None
        for origin, each in zip(self._edges, self.all, strict=False):
            if each.samples and each.start_time is not None:
                if end is not None and abs(each.start_time - end) > 0.5 / fsample:
                    gaps[origin] = each.start_time - end
                end = each.start_time
            end = None if end is None else end + each.samples / fsample
        return gaps
