"""The estimate: map, measure what is left, and begin again if that shows the map to have been spoilt.

Clean data take one round. Stuck stretches, strong lines, a knee above the baselines' rate and blind detectors take one
more each, and are looked for in that order, since each would hide the next.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from madam.check.run import CheckedRun
from madam.config.keys import Settings
from madam.errors import InputError
from madam.estimate import blind, doubts
from madam.estimate.bends import Bends
from madam.estimate.correlation import shared_noise
from madam.estimate.excerpts import search_for_lines
from madam.estimate.first_map import FirstMap, Lessons, first_map
from madam.estimate.fits import Fitted, fit_all
from madam.estimate.residuals import measure_bends
from madam.estimate.stuck import NONE, merged
from madam.estimate.synchronous import synchronous_signals
from madam.noise.fitting import NoiseEstimate
from madam.noise.lines import Line
from madam.parallel.log import Log
from madam.parallel.resources import Share
from madam.parallel.team import Team
from madam.products.goodness import Misfit
from madam.products.noise_file import KnownNoise, Measurements
from madam.timelines.timelines import Timelines

MOST_ROUNDS = 8
EXAMINED = 32  # detectors, for what they have in common
STRONG_LINES = 0.3  # of the white noise's variance, beyond those that the map was made without
FAST_NOISE = 4  # times the white level, at the baselines' Nyquist frequency
BASELINES_PER_KNEE = 8  # in one cycle at the knee
NO_NOISE = 1e-4  # of the median sigma: only rounding error


def _examined(first: FirstMap) -> list[str]:
    """Evenly spread among those in use."""
    names = [name for name, sigma in first.rough_sigmas.items() if sigma < math.inf]
    return names[:: -(-len(names) // EXAMINED)]


def _has_new_lines(lines: Mapping[str, Sequence[Line]], lessons: Lessons, fitted: Fitted) -> bool:
    def variance(own: Sequence[Line]) -> float:
        return sum(each.variance for each in own)

    return any(
        variance(own) > 4 * variance(lessons.lines.get(name, ())) + STRONG_LINES * fitted.estimates[name].sigma ** 2
        for name, own in lines.items()
    )


def _length_needed(estimates: Mapping[str, NoiseEstimate], length: int, fsample: float) -> int:
    """A power of 2. Noise faster than a baseline stays in the map, and is then taken off where it never was."""
    for each in estimates.values():
        if each.fknee and (fsample / (2 * length * each.fknee)) ** each.slope > FAST_NOISE:
            fitting = fsample / (BASELINES_PER_KNEE * each.fknee)
            length = min(length, 1 << max(int(math.log2(fitting)), 0))
    return length


def _judge_detectors(
    first: FirstMap, bends: Bends, fitted: Fitted, team: Team, log: Log
) -> tuple[list[str], list[Misfit]]:
    """Collective: those that are blind, and a warning of those that may be."""
    sigmas = {name: each.sigma for name, each in fitted.estimates.items()}
    suspects = blind.suspects(bends, sigmas, first, team)
    gains = blind.measure_gains(first, suspects, team, log) if suspects else {}
    seeing = {name for name, gain in gains.items() if blind.sees(gain)}
    found = sorted(
        {name for name, gain in gains.items() if blind.is_blind(gain)} | set(blind.too_quiet(sigmas, NO_NOISE))
    )

    if 2 * len(found) > sum(each < math.inf for each in sigmas.values()):
        others = [name for name, each in sigmas.items() if name not in found and each < math.inf]
        text = f"Most detectors do not see what {doubts.listed(others)} see. Check which of them see the sky."
        return [], [Misfit("detectors", text)]
    if quiet := [name for name in blind.too_quiet(sigmas) if name not in found and name not in seeing]:
        text = (
            f"These detectors are far quieter than the others, and so take most of the weight: {doubts.listed(quiet)}. "
            "The sky is too faint to show whether they see it. If they are dead, leave them out."
        )
        return found, [Misfit("detectors", text)]
    return found, []


def _with_lines(estimate: NoiseEstimate) -> NoiseEstimate:
    return replace(estimate, good_fit=False, by_periods=tuple(map(_with_lines, estimate.by_periods)))


class _Rounds:
    """Every method is collective."""

    def __init__(
        self, timelines: Timelines, checked: CheckedRun, share: Share, settings: Settings, team: Team, log: Log
    ) -> None:
        self._map = lambda lessons: first_map(timelines, lessons, checked, share, settings, team, log)
        self._names = checked.plan.layout.all_names
        self._fsample = timelines.fsample
        self._settings, self._team, self._log = settings, team, log
        self._lessons = Lessons()
        self._synchronous: list[Misfit] | None = None

    def _learn(self, reason: str, lessons: Lessons) -> None:
        self._log.say(f"  {reason}, so the first map is made again")
        self._lessons = lessons

    def _has_learnt_of_noise(self, first: FirstMap, lines: Mapping[str, list[Line]], fitted: Fitted) -> bool:
        lessons = self._lessons
        if _has_new_lines(lines, lessons, fitted):
            self._learn("The noise has strong lines", replace(lessons, lines={**lessons.lines, **lines}))
        elif (length := _length_needed(fitted.estimates, first.length, self._fsample)) < (
            lessons.length or first.length
        ):
            reason = f"The knee calls for baselines of {length} samples"
            self._learn(reason, replace(lessons, length=length, estimates=fitted.estimates))
        return self._lessons is not lessons

    def _conclude(
        self, first: FirstMap, lines: Mapping[str, list[Line]], fitted: Fitted, of_detectors: list[Misfit]
    ) -> KnownNoise:
        findings = [
            *(self._synchronous or ()),
            *shared_noise(first, _examined(first), lines, self._team),
            *of_detectors,
        ]
        if lines and not self._synchronous:
            findings.append(doubts.of_lines(lines, self._fsample))
        findings += [Misfit("", text) for text in doubts.of_fitting(fitted, first.converged, self._settings)]
        estimates = {name: _with_lines(each) if name in lines else each for name, each in fitted.estimates.items()}
        return KnownNoise(estimates, self._lessons.stuck, self._lessons.blind, findings)

    def run_one(self, is_last: bool) -> tuple[KnownNoise, Measurements] | None:
        """None if it has learnt something that calls for another."""
        lessons, team = self._lessons, self._team
        first = self._map(lessons)
        lines = search_for_lines(first, team)
        bends, stuck = measure_bends(first, lines, self._settings, team, self._log)
        if stuck and not is_last:
            more = {name: merged(np.vstack([each, lessons.stuck.get(name, NONE)])) for name, each in stuck.items()}
            self._learn("The signal has constant stretches", replace(lessons, stuck=lessons.stuck | more))
            return None

        fitted = fit_all(bends, self._names, first.rough_sigmas, self._fsample, team)
        if all(each.sigma == math.inf for each in fitted.estimates.values()):
            raise InputError(
                "There are too few unflagged samples to estimate the noise from. Give sigma, fknee and slope."
            )
        if self._synchronous is None:  # before short baselines, or the fit of lines, can take it
            self._synchronous = list(synchronous_signals(first, _examined(first), team))
        if not is_last and self._has_learnt_of_noise(first, lines, fitted):
            return None

        found, of_detectors = _judge_detectors(first, bends, fitted, team, self._log)
        if found and not is_last:
            reason = f"The sky is not seen by {doubts.listed(found)}"
            self._learn(reason, Lessons(lessons.stuck, lessons.lines, lessons.blind | set(found)))
            return None
        if found:
            text = f"{doubts.listed(found)} do not seem to see the sky that the others see. Leave them out."
            of_detectors.append(Misfit("detectors", text))
        return self._conclude(first, lines, fitted, of_detectors), fitted.measurements


def measure_noise(
    timelines: Timelines, checked: CheckedRun, share: Share, settings: Settings, team: Team, log: Log
) -> tuple[KnownNoise, Measurements]:
    """Collective. The measurements are on rank 0 alone."""
    rounds = _Rounds(timelines, checked, share, settings, team, log)
    results = (rounds.run_one(is_last=number == MOST_ROUNDS - 1) for number in range(MOST_ROUNDS))
    return next(filter(None, results))
