"""One pass over what all detectors share: time stamps show the gaps, and manoeuvres start the periods."""

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from madam.errors import InputError
from madam.parallel.team import Team
from madam.timelines.dataset import Dataset
from madam.timelines.flags import bad_samples
from madam.timelines.gaps import MARGIN, REACH, filled_in, find_gaps, without_wander

AT_ONCE = 1 << 18  # samples
MOST_JUMPS = 0.25  # of all steps; with more, the stamps are not this clock's
RATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Findings:
    gaps: dict[int, float] | None = None  # the seconds missing before a sample; None without time stamps
    manoeuvres: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))  # first samples, and ends


class _Scanner:
    """Each block is read with the samples around it, so that the ranks' findings need no joining."""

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

    def _require_flagged(self, stamps: np.ndarray, observation: int, first: int) -> None:
        """Only a sample that no detector uses may lack its stamp."""
        lacking = ~np.isfinite(stamps)
        if not lacking.any():
            return
        flagged = bad_samples(self._dataset.common_flags(observation, first, first + stamps.size))
        if flagged is not None:
            lacking &= ~flagged
        if lacking.any():
            raise InputError(
                f"{self._observations[observation].name}: the time stamp of sample {first + lacking.argmax()} is not "
                "finite. Fill it in, or set the sample's common flag."
            )

    def _stamps(self, start: int, stop: int) -> np.ndarray | None:
        parts = []
        for observation, first, last in self._spans(start, stop):
            stamps = self._dataset.time_stamps(observation, first, last)
            if stamps is None:
                return None
            self._require_flagged(stamps, observation, first)
            parts.append(stamps.astype(float, copy=False))
        return np.concatenate(parts)

    def _times(self, start: int, stop: int) -> bool:
        """Judge the steps that lead to the samples after `start` and before `stop`."""
        fsample = self._dataset.description.fsample
        first = max(start - MARGIN, 0)
        last = min(stop + MARGIN, self.edges[-1])
        stamps = self._stamps(first, last)
        if stamps is None:
            return False
        while first and not np.isfinite(stamps[0]):  # so that filling in does not depend on the blocks
            earlier = max(first - MARGIN - stamps.size, 0)
            stamps = np.append(np.asarray(self._stamps(earlier, first)), stamps)
            first = earlier
        if not np.isfinite(stamps).any():
            return True
        stamps = filled_in(stamps, fsample)

        samples, seconds = find_gaps(stamps, fsample)
        own = (samples + first > start) & (samples + first < stop)
        samples, seconds = samples[own], seconds[own]
        elapsed = stamps[stop - 1 - first] - stamps[start - first]
        even = stop - 1 - start - samples.size
        self.steps += even, samples.size, elapsed - seconds.sum() - samples.size / fsample
        if self.steps[1] < AT_ONCE + self.steps[0]:  # otherwise they will be refused
            self.gaps.update(zip((first + samples).tolist(), seconds.tolist(), strict=True))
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
    if abs(seconds * fsample - even) > RATE_TOLERANCE * even + min(REACH, 1 + even / REACH):
        pace = f"run at {even / seconds:g} Hz, not" if seconds * fsample > 1 else "stand still, and should run"
        raise InputError(f"{name}: the time stamps {pace} at {fsample:g} Hz. {remedy}")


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
    gaps = without_wander(gaps, dataset.description.fsample)
    return Findings(gaps if steps.any() else None, manoeuvres)
