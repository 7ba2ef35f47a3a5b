"""The simulator as a source: every sample is made when it is asked for, with nothing on disk."""

import copy
import dataclasses
import math
import re
import threading
from collections.abc import Sequence

import numpy as np

from madam.config.keys import Settings
from madam.config.text import nearest
from madam.errors import InputError, Problems
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefer_wide_vectors, prefetch
from madam.noise.spectra import KneeSpectrum
from madam.parallel.team import Team
from madam.pointing import satellite
from madam.pointing.elementary import sin_cos
from madam.pointing.frames import IDENTITY, TO_GALACTIC, Quaternion
from madam.simulate import scan
from madam.simulate.noise import NoiseMaker
from madam.simulate.survey import BORESIGHT, COMPONENTS, DETECTORS, Survey, read_survey
from madam.sources.base import Detector, Noise, Pointing, Source
from madam.sources.description import choose, edges_of_periods, read_periods
from madam.sources.spectrum_file import read_spectra

_NOISE = re.compile(r"(white|oof)(?:\.([0-9]{1,9}))?")  # white.3 is realisation 3
_SKIES = {"cmb": 3, "galaxy": 1}  # values per pixel


@kernel
def _turn_plate(start: int, turns_per_sample: float, q: np.ndarray, u: np.ndarray) -> None:
    prefer_wide_vectors()
    for i in range(q.size):
        turns = (start + i) * turns_per_sample
        sin, cos = sin_cos(8 * math.pi * (turns - np.floor(turns)))
        q[i], u[i] = q[i] * cos - u[i] * sin, q[i] * sin + u[i] * cos


@kernel
def _observe(sky: np.ndarray, pixels: np.ndarray, q: np.ndarray, u: np.ndarray, sign: float, out: np.ndarray) -> None:
    width = sky.shape[1]
    for i in range(pixels.size):
        prefetch(sky, width * pixels[min(i + 24, pixels.size - 1)])
        pixel = np.uint64(pixels[i])
        out[i] += sky[pixel, 0] + (sign * (q[i] * sky[pixel, 1] + u[i] * sky[pixel, 2]) if width == 3 else 0.0)


class SimulatedSource(Source):
    recomputable = True
    unit = "K"

    def __init__(
        self, survey: Survey, names: Sequence[str] = tuple(DETECTORS), components: Sequence[str] = COMPONENTS
    ) -> None:
        self.survey, self._names, self._components = survey, names, components
        self.fsample, self.nnz, self.coordinates = survey.fsample, 3, "E"
        self.period_edges = survey.period_samples * np.arange(survey.periods + 1)
        spectrum = KneeSpectrum(survey.sigma**2 / survey.fsample, survey.fknee, survey.slope, survey.fmin)
        self.detectors = [Detector(name, (Noise(survey.sigma, spectrum),), name[:-1]) for name in names]
        if not survey.detector_offset:
            self.opposite_pairs = [
                (a, b) for b in range(len(names)) for a in range(b) if names[a][:-1] == names[b][:-1]
            ]
        self.attitude = scan.attitude(survey)
        self._mounts = {
            name: satellite.mount(BORESIGHT, *survey.position(name)[:2], angle) for name, angle in DETECTORS.items()
        }
        self._noise = NoiseMaker(spectrum, survey.fsample, survey.seed)
        self._gap_size = round(survey.gaps * survey.period_samples)
        room = survey.period_samples - self._gap_size + 1
        self._gap_starts = self.period_edges[:-1] + np.random.default_rng([survey.seed, 4]).integers(
            0, room, (2, survey.periods)
        )
        self._skies: dict[str, np.ndarray] = {}
        self._lock, self._recent = threading.Lock(), threading.local()

    def _leader(self, name: str) -> str:
        return name if self.survey.detector_offset else name[:-1] + "a"

    def _point(
        self, name: str, start: int, stop: int, nside: int, frame: Quaternion
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if name != self._leader(name):  # exactly opposite, whatever the rounding
            pixels, q, u = self._point(self._leader(name), start, stop, nside, frame)
            return pixels, -q, -u
        pixels, q, u = self.attitude.pointing(self._mounts[name], start, stop, nside, frame)
        if self.survey.hwp_hz:
            _turn_plate(start, self.survey.hwp_hz / self.fsample, q, u)
        return pixels, q, u

    def pointing(self, detector: int, start: int, stop: int, nside: int) -> Pointing:
        pixels, q, u = self._point(
            self._names[detector], start, stop, nside, TO_GALACTIC["E"] if self.coordinates == "G" else IDENTITY
        )
        return Pointing(pixels, q, u) if self.nnz == 3 else Pointing(pixels)

    def sky(self, name: str) -> np.ndarray:
        from madam.simulate import sky

        with self._lock:
            if name not in self._skies:
                self._skies[name] = getattr(sky, name)(self.survey)
        return self._skies[name]

    def _add_sky(self, component: str, name: str, start: int, stop: int, out: np.ndarray) -> None:
        leader = self._leader(name)  # a horn's pointing is made once
        if getattr(self._recent, "key", None) != (leader, start, stop):
            self._recent.pointing = self._point(leader, start, stop, self.survey.sky_nside, IDENTITY)
            self._recent.key = leader, start, stop
        _observe(self.sky(component), *self._recent.pointing, 1.0 if name == leader else -1.0, out)

    def signal(self, detector: int, start: int, stop: int) -> np.ndarray:
        name, total = self._names[detector], np.zeros(stop - start)
        number = list(DETECTORS).index(name)
        for component in self._components:
            if noise := _NOISE.fullmatch(component):
                make = self._noise.white if noise[1] == "white" else self._noise.correlated
                total += make(number, int(noise[2] or 0), start, stop)
            else:
                self._add_sky(component, name, start, stop, total)
        if self._gap_size:
            size = self.survey.period_samples
            for gap in (self._gap_starts[number // 2, start // size : -(-stop // size)] - start).tolist():
                total[max(gap, 0) : max(gap + self._gap_size, 0)] = np.nan
        return total

    def with_components(self, names: Sequence[str]) -> "SimulatedSource":
        other = copy.copy(self)
        other._components = names
        return other

    def describe(self) -> dict[str, object]:
        return {"source": "simulator", "components": list(self._components), "survey": dataclasses.asdict(self.survey)}

    def buffer_bytes(self) -> int:
        values = sum(_SKIES.get(name, 0) for name in self._components)
        return 48 * self.survey.sky_nside**2 * values + (60 << 20 if values else 0)  # the maps, and healpy


def open_simulator(team: Team, settings: Settings) -> SimulatedSource:
    """Collective."""
    survey, problems = read_survey(settings.simulator), Problems()
    names = choose(settings.detector, list(DETECTORS), "detector", "the simulator", problems)
    sums = [settings.tod + each for _, each in settings.realisation] or [settings.tod or COMPONENTS]
    for name in {name for each in sums for name in each}:
        if name not in _SKIES and not _NOISE.fullmatch(name):
            problems.add(f"The simulator has no component {name!r}. {nearest(name, COMPONENTS)}")
    if settings.write_tod:
        problems.add("write_tod needs input files, and the simulator has none. Write some with `madam simulate`.")
    problems.raise_any()
    if settings.fsample and not math.isclose(settings.fsample, survey.fsample):
        raise InputError(f"fsample = {settings.fsample:g} differs from the simulator's {survey.fsample:g}. Remove it.")
    source = SimulatedSource(survey, names, sums[0])
    source.nnz, source.coordinates = 1 if settings.temperature_only else 3, "G" if settings.to_galactic else "E"
    if table := settings.file_pntperiod:  # where baselines restart; the scan keeps its own periods
        sizes = team.on_root(lambda: read_periods(table))
        source.listed_period_edges = edges_of_periods(table, sizes, int(source.period_edges[-1]))
        source.period_edges = np.unique(source.listed_period_edges)
    if settings.kfilter and (path := settings.file_spectrum):
        noise = team.on_root(lambda: read_spectra(path, names, survey.fsample))
        source.detectors = [dataclasses.replace(each, noise=(noise[each.name],)) for each in source.detectors]
    return source
