"""The simulated survey's samples, each made when it is asked for."""

import re
import threading

import numpy as np

from madam.kernels.compiled import kernel
from madam.kernels.simd import prefetch
from madam.noise.draws import NoiseMaker
from madam.noise.spectra import KneeSpectrum
from madam.pointing import doppler, plate, satellite
from madam.pointing.grid import Healpix
from madam.simulate import instrument, scan
from madam.simulate.survey import BORESIGHT, DETECTORS, Survey

NOISES = re.compile(r"(white|oof)(?:\.([0-9]{1,9}))?")  # white.3 is realisation 3
SKIES = {"cmb": 3, "galaxy": 1, "dipole": 0}  # values per pixel


@kernel
def _observe(sky: np.ndarray, pixels: np.ndarray, q: np.ndarray, u: np.ndarray, sign: float, out: np.ndarray) -> None:
    """out (samples,) += I + sign · (q Q + u U).

    `sky` is float32 (pixels, 1 or 3). `pixels` is int32 (samples,), without flags, and `q` and `u` are float32
    (samples,).
    """
    width = sky.shape[1]
    for i in range(pixels.size):
        prefetch(sky, width * pixels[min(i + 24, pixels.size - 1)])
        pixel = np.uint64(pixels[i])
        out[i] += sky[pixel, 0] + (sign * (q[i] * sky[pixel, 1] + u[i] * sky[pixel, 2]) if width == 3 else 0.0)


class Simulator:
    def __init__(self, survey: Survey) -> None:
        self.survey, self.attitude = survey, scan.attitude(survey)
        self.spectrum = KneeSpectrum(survey.sigma**2 / survey.fsample, survey.fknee, survey.slope, survey.fmin)
        self.mounts = {
            name: satellite.mount(BORESIGHT, *survey.position(name)[:2], angle) for name, angle in DETECTORS.items()
        }
        self._noise = NoiseMaker(self.spectrum, survey.fsample, survey.seed)
        self._gap_size = round(survey.gaps * survey.period_samples)
        room = survey.period_samples - self._gap_size + 1
        into_period = np.random.default_rng([survey.seed, 4]).integers(0, room, (2, survey.periods))
        self._gap_starts = survey.period_samples * np.arange(survey.periods) + into_period  # by horn
        self._gains = instrument.gains(survey) if survey.gain_drift else None
        self._skies: dict[str, np.ndarray] = {}
        self._lock, self._recent = threading.Lock(), threading.local()

    def leader(self, name: str) -> str:
        """The detector whose pointing this one has; if it is another, with q and u negated."""
        return name if self.survey.detector_offset else name[:-1] + "a"

    def sky(self, name: str) -> np.ndarray:
        """float32 (NESTED pixels, components)"""
        from madam.simulate import sky

        with self._lock:
            if name not in self._skies:
                self._skies[name] = getattr(sky, name)(self.survey)
        return self._skies[name]

    def _sky_pointing(self, leader: str, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A horn's is made once for both detectors and all components."""
        if getattr(self._recent, "key", None) != (leader, start, stop):
            pixels, q, u, *_ = self.attitude.pointing(self.mounts[leader], start, stop, Healpix(self.survey.sky_nside))
            if self.survey.hwp_hz:
                plate.turn_uniformly(0.0, self.survey.hwp_hz / self.survey.fsample, start, q, u)
            self._recent.key, self._recent.pointing = (leader, start, stop), (pixels, q, u)
        return self._recent.pointing

    def _dipole(self, leader: str, start: int, stop: int) -> np.ndarray:
        knots = np.unique(np.append(np.arange(start, stop, max(self.survey.period_samples // 64, 1)), stop - 1))
        velocities = doppler.from_galactic(*doppler.SUN, "E") + instrument.velocity(self.survey, knots)
        directions = self.attitude.directions(self.mounts[leader], start, stop)
        at_rest = np.zeros(3, np.float32)
        return doppler.add_dipole(
            directions, knots - start, doppler.in_beta(velocities), at_rest, doppler.T_CMB, np.zeros(stop - start)
        )

    def _seen(self, name: str, component: str, start: int, stop: int) -> np.ndarray:
        """Of the sky, as the detector's gain and bandpass have it."""
        number, leader = list(DETECTORS).index(name), self.leader(name)
        if component == "dipole":
            values = self._dipole(leader, start, stop)
        else:
            values = np.zeros(stop - start)
            _observe(
                self.sky(component), *self._sky_pointing(leader, start, stop), 1.0 if name == leader else -1.0, values
            )
        if component == "galaxy" and self.survey.bandpass:
            values *= 1 + instrument.bandpasses(self.survey)[number]
        if self._gains is not None:
            values *= self._gains[number, np.arange(start, stop) // self.survey.period_samples]
        return values

    def component(self, name: str, component: str, start: int, stop: int) -> np.ndarray:
        """Of one detector, with NaN in its gaps."""
        number = list(DETECTORS).index(name)
        if noise := NOISES.fullmatch(component):
            make = self._noise.white if noise[1] == "white" else self._noise.correlated
            values = make(number, int(noise[2] or 0), start, stop)
        else:
            values = self._seen(name, component, start, stop)
        if self._gap_size:
            size = self.survey.period_samples
            for gap in (self._gap_starts[number // 2, start // size : -(-stop // size)] - start).tolist():
                values[max(gap, 0) : max(gap + self._gap_size, 0)] = np.nan
        return values
