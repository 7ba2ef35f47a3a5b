"""One pass over what all detectors share: time stamps show the gaps, and manoeuvres start the periods."""

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from madam.errors import InputError
from madam.parallel.team import Team
from madam.timelines.dataset import Dataset

AT_ONCE = 1 << 18  # samples
MOST_JUMPS = 0.25  # of all steps; with more, the stamps are not this clock's
RATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Findings:
    gaps: dict[int, float] | None = None  # the seconds missing before a sample; None without time stamps
    manoeuvres: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))  # first samples, and ends


class _Scanner:
    """Each block is read with the sample before it, so that the ranks' findings need no joining."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self._observations = dataset, dataset.description.observations
        self.edges = [0, *itertools.accumulate(each.samples for each in self._observations)]
        self.gaps: dict[int, float] = {}
        self.switches: list[int] = []  # samples at which a manoeuvre starts or ends
        self.steps = np.zeros(3)  # how many follow the sample before, how many jump, and the seconds of the former

    def _spans(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        for number in range(bisect.bisect_right(self.edges, start) - 1, bisect.bisect_left(self.edges, stop)):
            origin, end = self.edges[number : number + 2]
            if end > origin:
                yield number, max(start, origin) - origin, min(stop, end) - origin

    def _times(self, start: int, stop: int) -> bool:
        parts = []
        for observation, first, last in self._spans(start, stop):
            stamps = self._dataset.time_stamps(observation, first, last)
            if stamps is None:
                return False
            if not np.isfinite(stamps).all():
                at = first + int(np.argmin(np.isfinite(stamps)))
                raise InputError(
                    f"{self._observations[observation].name}: the time stamp of sample {at} is not finite. "
                    "Fill it in, and flag the sample."
                )
            parts.append(stamps.astype(float, copy=False))
        steps, step = np.diff(np.concatenate(parts)), 1 / self._dataset.description.fsample
        jumps = np.abs(steps - step) >= 0.5 * step
        self.steps += steps.size - jumps.sum(), jumps.sum(), steps.sum(where=~jumps)
        if self.steps[1] < AT_ONCE + self.steps[0]:  # otherwise they will be refused
            self.gaps.update(zip((start + 1 + np.flatnonzero(jumps)).tolist(), steps[jumps] - step, strict=True))
        return True

    def _manoeuvres(self, start: int, stop: int, opening: bool) -> bool:
        read = (self._dataset.manoeuvring(*span) for span in self._spans(start, stop))
        if parts := [each for each in read if each is not None]:
            states = np.concatenate(parts)
            self.switches += [0] * bool(opening and states[0]) + (start + 1 + np.flatnonzero(np.diff(states))).tolist()
        return bool(parts)

    def read(self, start: int, stop: int) -> None:
        for first in range(start, stop, AT_ONCE):
            block = max(first - 1, 0), min(first + AT_ONCE, stop)
            if not self._times(*block) | self._manoeuvres(*block, opening=first == 0):
                return  # the format has neither


def _require_rate(steps: np.ndarray, dataset: Dataset) -> None:
    even, jumps, seconds = steps.tolist()
    fsample, name = dataset.description.fsample, dataset.description.observations[0].name
    remedy = "Check fsample, and that the stamps are in seconds, or name their unit, and have digits enough."
    if jumps > max(MOST_JUMPS * (even + jumps), 4):
        share = f"{jumps / (even + jumps):.0%}"
        raise InputError(f"{name}: {share} of the time stamps do not follow the last at {fsample:g} Hz. {remedy}")
    if even and abs(seconds * fsample - even) > RATE_TOLERANCE * even + 1:
        raise InputError(f"{name}: the time stamps run at {even / seconds:g} Hz, not at {fsample:g}. {remedy}")


def scan(dataset: Dataset, team: Team) -> Findings:
    """Collective: each rank reads an equal share. Give a team of one for a rank's own samples."""
    scanner = _Scanner(dataset)
    samples = scanner.edges[-1]
    with team.together():
        scanner.read(samples * team.rank // team.size, samples * (team.rank + 1) // team.size)
    steps = team.sum(scanner.steps)
    _require_rate(steps, dataset)
    everyones = team.gather((scanner.gaps, scanner.switches))
    gaps = {sample: float(seconds) for theirs, _ in everyones for sample, seconds in theirs.items()}
    switches = [sample for _, theirs in everyones for sample in theirs]
    manoeuvres = np.array(switches + [samples] * (len(switches) % 2), np.int64).reshape(-1, 2)
    return Findings(gaps if steps.any() else None, manoeuvres)
