"""Any dataset as the map-maker sees it: one timeline for each detector, all equally long, with flags applied."""

import bisect
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.local_sky import LocalSky
from madam.pointing.grid import PixelGrid
from madam.timelines import attitude as attitudes
from madam.timelines.calibration import Calibration, scanned
from madam.timelines.clock import Clock, time_jumps
from madam.timelines.dataset import AttitudeTable, Dataset, Description, Detector, Flags, Noise, UniformPlate
from madam.timelines.flags import bad_samples
from madam.timelines.gaps import filled_in
from madam.timelines.observations import Observations, joined
from madam.timelines.pixel_weights import Pointing
from madam.timelines.pointing import Pointer
from madam.timelines.scan import Findings
from madam.timelines.selection import first_sum

Subtraction = Callable[[int, int, np.ndarray], np.ndarray]  # detector, start, signal -> what is left


@dataclass(frozen=True)
class Timelines:
    """Samples count through all observations, and a read may cross them. Reads are safe in several threads."""

    dataset: Dataset
    observations: Observations
    pointer: Pointer
    detectors: Sequence[Detector]  # with the noise of all observations; it is infinite where one is absent
    period_edges: np.ndarray  # int64 (periods + 1,), strictly increasing from 0 to the sample count
    listed_period_edges: np.ndarray  # with the empty periods too, which start_time counts
    breaks: Sequence[int]  # samples that do not follow the one before in time; the prior stops there
    manoeuvres: np.ndarray  # (n, 2): their first samples and ends
    has_time_stamps: bool
    components: Sequence[str]  # those that make up the signal
    warnings: Sequence[str]
    first_sample: int = 0  # of this rank's own samples in all ranks'; the clock where there are no time stamps
    subtracted: Subtraction | None = None
    draws: Callable[[int, int, int, int], np.ndarray] | None = None  # number, detector, start, stop -> noise
    draw: int | None = None  # the one that takes the signal's place
    stuck: Mapping[int, np.ndarray] = field(default_factory=dict)  # by row, (n, 2) in order: further flagged samples
    calibration: Calibration | None = None
    sky_templates: Sequence[LocalSky] = ()

    @property
    def description(self) -> Description:
        return self.dataset.description

    @property
    def fsample(self) -> float:
        return self.description.fsample

    @property
    def nnz(self) -> int:
        return self.description.nnz

    @property
    def shared(self) -> bool:
        return self.description.shared

    def pointing(self, detector: int, start: int, stop: int, pixel_grid: PixelGrid) -> Pointing:
        return self.pointer.pointing(detector, start, stop, pixel_grid)

    def stuck_samples(self, detector: int, start: int, stop: int) -> np.ndarray | None:
        """bool (n,), or None if there are none."""
        ranges = self.stuck.get(detector)
        if ranges is None:
            return None
        own = ranges[ranges[:, 1].searchsorted(start, "right") : ranges[:, 0].searchsorted(stop)]
        return own.reshape(-1).searchsorted(np.arange(start, stop), "right") % 2 == 1 if own.size else None

    def usable(self, detector: int, start: int, stop: int, pixel_grid: PixelGrid) -> np.ndarray:
        """bool (n,): which samples have no flag of any kind."""
        good = np.isfinite(self.signal(detector, start, stop))
        good &= self.pointing(detector, start, stop, pixel_grid).pixels >= 0
        stuck = self.stuck_samples(detector, start, stop)
        return good if stuck is None else good & ~stuck

    def noise_at(self, row: int, sample: int) -> Noise:
        models = self.detectors[row].noise
        return models[bisect.bisect_right(models, sample, key=lambda each: each.start) - 1]

    @property
    def auxiliary_names(self) -> Mapping[str, bool]:
        return self.description.auxiliary

    def auxiliary(self, name: str, row: int, start: int, stop: int) -> np.ndarray:
        """float64 (n,); NaN where it has no value, or all detectors are flagged."""
        parts = []
        for observation, place, first, last in self.observations.spans(row, start, stop):
            values = np.array(self.dataset.auxiliary(observation, name, place or 0, first, last), float)
            bad = bad_samples([*self.dataset.common_flags(observation, first, last), Flags(np.isinf(values))])
            parts.append(values if bad is None else np.where(bad, np.nan, values))
        return joined(parts)

    def scanned(self, sky: LocalSky, row: int, start: int, stop: int) -> np.ndarray:
        """float64 (n,); zero where the pointing is flagged."""
        return scanned(sky, self.pointing(row, start, stop, sky.pixel_grid))

    def sky_template(self, number: int, row: int, start: int, stop: int) -> np.ndarray:
        return self.scanned(self.sky_templates[number], row, start, stop)

    def expected_signal(self, row: int, start: int, stop: int) -> np.ndarray:
        assert self.calibration
        return self.calibration.expected(self, row, start, stop)

    @functools.cached_property
    def jumps(self) -> np.ndarray:
        """The samples before which time may have jumped."""
        return np.union1d(np.array(self.breaks, np.int64), self.observations.edges)

    @functools.cached_property
    def lost_seconds(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples that follow a gap between observations, and the seconds lost before the first and after each."""
        gaps = self.observations.gaps(self.fsample)
        return np.array(list(gaps), np.int64), np.cumsum([0.0, *gaps.values()])

    def has_plate(self) -> bool:
        observations = enumerate(self.observations.all)
        return any(self.dataset.plate(k, 0, min(each.samples, 1)) is not None for k, each in observations)

    def plate_angles(self, start: int, stop: int) -> np.ndarray | None:
        """In radians, as the files have them; None without a plate."""
        angles = []
        for observation, _, first, last in self.observations.spans(None, start, stop):
            plate = self.dataset.plate(observation, first, last)
            if plate is None:
                return None
            if isinstance(plate, UniformPlate):
                plate = 2 * np.pi * (plate.first_turns + plate.turns_per_sample * np.arange(first, last))
            angles.append(plate)
        return joined(angles)

    def _summed(self, observation: int, detector: int | None, start: int, stop: int) -> np.ndarray:
        if detector is None:
            return np.full(stop - start, np.nan)
        total = None
        flags: list[Flags] = []
        with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is a flag
            for name in self.components:
                values, own_flags = self.dataset.signal(observation, detector, name, start, stop)
                if (weight := self.description.components[name]) != 1:
                    values = np.multiply(values, weight, dtype=np.float64)
                total = values if total is None else np.add(total, values, dtype=np.float64)
                flags += own_flags
        assert total is not None
        bad = bad_samples(flags)
        return np.require(total if bad is None else np.where(bad, np.nan, total), np.float64, ["C", "W", "A"])

    def signal(self, detector: int, start: int, stop: int) -> np.ndarray:
        """float64 (n,), C-contiguous, which callers leave unchanged. NaN or ±inf flags a sample."""
        signal = joined([self._summed(*each) for each in self.observations.spans(detector, start, stop)])
        if self.draw is not None:
            return np.where(np.isfinite(signal), self.drawn(detector, start, stop), np.nan)
        if self.calibration:
            signal = self.calibration.apply(self, detector, start, signal)
        return self.subtracted(detector, start, signal) if self.subtracted else signal

    def drawn(self, detector: int, start: int, stop: int) -> np.ndarray:
        """The signal of a draw, without the flags that only reading the data would show."""
        assert self.draws and self.draw is not None
        return self.draws(self.draw, detector, start, stop)

    def times(self, start: int, stop: int) -> np.ndarray:
        """Seconds of samples start..stop, on the clock that `survey` spans refer to."""
        spans = self.observations.spans(None, start, stop)
        stamps = [self.dataset.time_stamps(observation, first, last) for observation, _, first, last in spans]
        if all(each is not None for each in stamps):
            return filled_in(joined(stamps), self.fsample)  # type: ignore[arg-type]
        return (self.first_sample + np.arange(start, stop)) / self.fsample

    def of_realisation(self, number: int | None, settings: Settings) -> "Timelines":
        """The same pointing with that realisation's sum of components, or its draw of noise."""
        if settings.draws:
            return replace(self, draw=number)
        return self if number is None else replace(self, components=settings.tod + dict(settings.realisation)[number])


def edges_from_table(path: Path | None, sizes: Sequence[int], samples: int) -> np.ndarray:
    if sum(sizes) != samples:
        raise InputError(
            f"The periods in {path} add up to {sum(sizes)} samples, but a timeline has {samples}. Make them agree."
        )
    return np.cumsum([0, *sizes])


def _listed_period_edges(description: Description, observations: Observations, clock: Clock) -> np.ndarray:
    table = description.attitude
    samples = observations.edges[-1]
    if isinstance(table, AttitudeTable) and table.periods is not None:
        starts = clock.samples_at(table.periods[:, 0])
        return np.append(starts[starts < samples], samples)
    own = zip(observations.edges, description.observations, strict=False)
    return np.concatenate([*(first + np.array(each.period_starts, np.int64) for first, each in own), [samples]])


def assemble(
    dataset: Dataset, settings: Settings, period_sizes: Sequence[int] | None = None, found: Findings | None = None
) -> Timelines:
    """`period_sizes` come from `file_pntperiod`, and replace the format's own periods.

    Without a scan's findings, time may jump only where a period starts, as in libmadam.
    """
    description = dataset.description
    observations = Observations(description.observations, in_one_group=not description.shared)
    samples = int(observations.edges[-1])
    manoeuvres = (found or Findings()).manoeuvres

    stamped_gaps = found.gaps if found else None
    gaps = observations.gaps(description.fsample) if stamped_gaps is None else stamped_gaps
    clock, warnings = attitudes.clock_for(description, observations, gaps)

    if period_sizes is None:
        listed = _listed_period_edges(description, observations, clock)
        more = np.setdiff1d(np.array([0, *manoeuvres[:, 0], *(stamped_gaps or ())], np.int64), listed)
        listed = np.sort(np.concatenate([listed, more if stamped_gaps is not None else more[:0]]))
    else:
        listed = edges_from_table(settings.file_pntperiod, period_sizes, samples)

    detectors = observations.detectors()
    changes = {0, *(stamped_gaps or ()), *(noise.start for each in detectors for noise in each.noise)}
    edges = np.union1d(listed, np.fromiter(changes, np.int64)).astype(np.int64)

    attitude = description.attitude
    if isinstance(attitude, AttitudeTable):
        attitude = attitudes.from_table(attitude, clock, edges[[0, -1]] if period_sizes is None else edges)
    pointer = Pointer(dataset, observations, attitude, edges, settings)
    breaks = sorted({*gaps, *(() if found else time_jumps(dataset, observations.edges, edges))})
    return Timelines(
        dataset=dataset,
        observations=observations,
        pointer=pointer,
        detectors=detectors,
        period_edges=edges,
        listed_period_edges=listed,
        breaks=breaks,
        manoeuvres=manoeuvres,
        has_time_stamps=stamped_gaps is not None,
        components=first_sum(settings, list(description.components)),
        warnings=[*description.warnings, *warnings],
    )
