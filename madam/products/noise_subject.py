"""Does a noise file hold for these data? Its unit, its days and its detectors are brought to theirs."""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.formats import units
from madam.noise.fitting import NoiseEstimate
from madam.parallel.team import Team
from madam.products import noise_file
from madam.products.goodness import Misfit
from madam.products.noise_file import Day, KnownNoise
from madam.products.provenance import unit_of
from madam.timelines.dataset import Angles
from madam.timelines.layout import Layout
from madam.timelines.timelines import Timelines

MARKED_SAMPLES = 4096


def _name_of_arrays(timelines: Timelines) -> str:
    """They are known by the start of their pointing, in a way that no nside changes."""
    samples = min(int(timelines.period_edges[-1]), MARKED_SAMPLES)
    if not (samples and timelines.detectors):
        return ""
    given = timelines.dataset.pointing(0, 0, 0, samples)
    start = (
        given.theta.astype(np.float32) if isinstance(given, Angles) else given.pixels.astype(np.int64) // given.nside**2
    )
    return f"arrays {zlib.crc32(start.tobytes()):08x}"


@dataclass(frozen=True)
class Subject:
    """The data that a run maps."""

    names: Sequence[str]
    fsample: float
    unit: str
    days: Sequence[Day] = ()  # the observations, in order
    periods: int = 0

    @classmethod
    def of(cls, timelines: Timelines, layout: Layout, settings: Settings, team: Team) -> "Subject":
        """Collective."""
        if timelines.shared:
            days = [Day(each.name, each.samples) for each in timelines.observations.all]
        else:
            name = next(filter(None, team.gather(_name_of_arrays(timelines))), "")
            days = [Day(name, team.max(layout.origin + int(timelines.period_edges[-1])))]
        periods = sum(each.period_edges.size - 1 for each in layout.groups)
        return cls(layout.all_names, timelines.fsample, unit_of(timelines, settings), days, periods)


def _endings(day: Day) -> list[tuple[int, tuple[str, ...]]]:
    """Ever shorter ends of its path, since the data may have moved."""
    parts = Path(day.name).parts or ("",)
    return [(day.samples, parts[k:]) for k in range(len(parts))]


def _stored_starts(days: Sequence[Day], stored: Sequence[Day]) -> list[int | None]:
    """For each day, its first sample in the file's count; None if the file does not hold it."""
    starts: dict[tuple, list[int]] = {}
    start = 0
    for day in stored:
        for ending in _endings(day):
            starts.setdefault(ending, []).append(start)
        start += day.samples
    best = [next((starts[ending] for ending in _endings(day) if ending in starts), []) for day in days]
    found = [each[0] if len(each) == 1 else None for each in best]
    claims = Counter(found)
    return [each if claims[each] == 1 else None for each in found]


def _moved_groups(whole: NoiseEstimate, days: Sequence[Day], stored_starts: Sequence[int | None]) -> NoiseEstimate:
    """A day that the file does not hold gets the estimate of all the data."""
    groups = whole.by_periods
    starts = np.array([each.start for each in groups])
    moved: list[NoiseEstimate] = []
    origin = 0
    for day, stored in zip(days, stored_starts, strict=True) if groups else ():
        if stored is None:
            moved.append(replace(whole, start=origin, by_periods=()))
        else:
            first = max(int(starts.searchsorted(stored, "right")) - 1, 0)
            own = groups[first : max(int(starts.searchsorted(stored + day.samples)), first + 1)]
            moved += [replace(each, start=origin + (each.start - stored) * (k > 0)) for k, each in enumerate(own)]
        origin += day.samples
    changes = [each for k, each in enumerate(moved) if not k or replace(moved[k - 1], start=each.start) != each]
    return replace(whole, by_periods=tuple(changes))


def _moved_ranges(ranges: np.ndarray, days: Sequence[Day], stored_starts: Sequence[int | None]) -> np.ndarray:
    moved, origin = [ranges[:0]], 0
    for day, stored in zip(days, stored_starts, strict=True):
        if stored is not None:
            own = np.clip(ranges - stored, 0, day.samples)
            moved.append(origin + own[own[:, 1] > own[:, 0]])
        origin += day.samples
    return np.concatenate(moved)


def _for_days(noise: KnownNoise, subject: Subject, stored: Sequence[Day], path: Path) -> KnownNoise:
    if list(subject.days) == list(stored):
        return noise
    starts = _stored_starts(subject.days, stored)
    estimates = {name: _moved_groups(each, subject.days, starts) for name, each in noise.estimates.items()}
    stuck = {name: _moved_ranges(each, subject.days, starts) for name, each in noise.stuck.items()}
    findings = list(noise.findings) if any(each is not None for each in starts) else []

    unknown = [day.name or "these data" for day, start in zip(subject.days, starts, strict=True) if start is None]
    if unknown and (noise.stuck or any(each.by_periods for each in noise.estimates.values())):
        text = (
            f"{path} was made from other data: it lacks {len(unknown)} of these {len(starts)} observations, such as "
            f"{unknown[0]}. They get each detector's overall noise, and no flags from it. Estimate their own noise."
        )
        findings.append(Misfit("", text))
    return KnownNoise(estimates, {name: each for name, each in stuck.items() if each.size}, noise.blind, findings)


def _scaled(estimate: NoiseEstimate, factor: float) -> NoiseEstimate:
    groups = tuple(_scaled(each, factor) for each in estimate.by_periods)
    return replace(estimate, sigma=estimate.sigma * factor, by_periods=groups)


def _unit_factor(stored: str, wanted: str, path: Path) -> float:
    if not (units.is_stated(stored) and units.is_stated(wanted)):
        return 1.0
    factor = units.factor(stored, wanted)
    if factor is None:
        raise InputError(
            f"{path} gives sigma in {stored}, and these data are in {wanted}. Estimate their own noise, or set "
            "unit_tod if the two mean the same."
        )
    return factor


def fitted_to(subject: Subject, path: Path) -> KnownNoise:
    """On one rank: the file's noise, in the subject's unit and sample numbers."""
    stored = noise_file.read(path, subject.names)
    if not math.isclose(stored.fsample, subject.fsample, rel_tol=1e-3):
        raise InputError(
            f"{path} holds for {stored.fsample:g} Hz, and these data have {subject.fsample:g} Hz. "
            "Estimate their own noise."
        )
    factor = _unit_factor(stored.unit, subject.unit, path)
    estimates = {name: _scaled(each, factor) for name, each in stored.noise.estimates.items()}
    noise = replace(stored.noise, estimates=estimates)
    if stored.days:
        return _for_days(noise, subject, stored.days, path)

    if stored.periods != subject.periods and any(each.by_periods for each in estimates.values()):
        text = (
            f"{path} was made from {stored.periods} periods, and these data have {subject.periods}. It does not name "
            "its days, so its groups of periods may go to the wrong ones. Estimate the noise again."
        )
        return replace(noise, findings=[Misfit("", text)])
    return noise
