"""A ground telescope's survey as the arrays of a libmadam call: constant-elevation scans with steep noise."""

from dataclasses import dataclass

import healpy
import numpy as np

from madam.simulate import sky
from madam.simulate.survey import read_survey

LATITUDE, ELEVATION, THROW = np.radians([-23.0, 50.0, 24.0])
SWEEP_SECONDS, TURNAROUND = 20.0, 0.1  # of a sweep; flagged
NSIDE, FSAMPLE, NET = 256, 40.0, 300e-6


@dataclass(frozen=True)
class GroundWorkload:
    dipole: np.ndarray
    detectors: int = 100  # in orthogonal pairs, across 6°
    observations: int = 10  # rising and setting in turn
    samples: int = 48_000  # of each

    def pars(self) -> dict:
        destriping = {"fsample": FSAMPLE, "base_first": 1.0, "kfilter": True, "nside_map": NSIDE, "cglimit": 1e-12}
        return destriping | {"write_map": True, "info": 2}

    def _angles(self, observation: int, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Equatorial theta, phi and parallactic angle of one line of sight, and where the telescope turns."""
        times, rising = np.arange(self.samples) / FSAMPLE, observation % 2 == 0
        phase = (times / SWEEP_SECONDS + 0.37 * observation) % 2
        centre = np.radians(128.0 if rising else 232.0)
        elevation = ELEVATION + offset[1] + np.radians(0.7 * (observation // 2))
        azimuth = centre + THROW * (np.abs(phase - 1) - 0.5) + offset[0] / np.cos(elevation)

        def equatorial(azimuth: np.ndarray, elevation: float) -> tuple[np.ndarray, np.ndarray]:
            level = np.cos(elevation) * np.cos(azimuth)
            north = np.sin(LATITUDE) * np.sin(elevation) + np.cos(LATITUDE) * level
            meridian = np.cos(LATITUDE) * np.sin(elevation) - np.sin(LATITUDE) * level
            return np.arcsin(north), np.arctan2(-np.cos(elevation) * np.sin(azimuth), meridian)

        declination, hour_angle = equatorial(azimuth, elevation)
        sidereal = equatorial(np.array(centre), ELEVATION)[1] + (times - times.mean()) * 2 * np.pi / 86164
        across = np.tan(LATITUDE) * np.cos(declination) - np.sin(declination) * np.cos(hour_angle)
        turning = np.abs(phase % 1 - 0.5) > (1 - TURNAROUND) / 2
        return np.pi / 2 - declination, 0.7 + sidereal - hour_angle, np.arctan2(np.sin(hour_angle), across), turning

    def observations_of(self, rank: int, ranks: int, size: float = 1) -> range:
        count = round(self.observations * size)
        return range(count * rank // ranks, count * (rank + 1) // ranks)

    def _offsets(self) -> np.ndarray:
        return np.radians(np.random.default_rng(0).uniform(-3, 3, (self.detectors, 2)))

    def angles(self, rank: int, ranks: int) -> np.ndarray:
        """theta and phi, as (2, detectors, samples)."""
        of_pairs = [
            np.hstack([self._angles(observation, offset)[:2] for observation in self.observations_of(rank, ranks)])
            for offset in self._offsets()[: self.detectors // 2]
        ]
        return np.stack(of_pairs, axis=1).repeat(2, axis=1)

    def call_arrays(self, rank: int, ranks: int, size: float = 1) -> dict:
        """One rank's arguments of `destripe` after `pars`, in order. Ranks take whole observations."""
        own = self.observations_of(rank, ranks, size)
        shape = self.detectors, len(own), self.samples
        pixels, signal, weights = np.empty(shape, np.int32), np.empty(shape), np.ones((*shape, 3), np.float32)
        frequencies = np.geomspace(1e-5, FSAMPLE / 2, 300)
        psds = np.empty((*shape[:2], frequencies.size))
        offsets = self._offsets()
        model = read_survey({"scale": 2, "sky_nside": NSIDE})
        stokes = sky.cmb(model) + sky.galaxy(model) * [1, 0, 0]
        for k, observation in enumerate(own):
            for d in range(self.detectors):
                theta, phi, parallactic, turning = self._angles(observation, offsets[d // 2])
                psi = parallactic + np.pi / 2 * (d % 2) + np.pi / 4 * (d // 2 % 2)
                weights[d, k, :, 1], weights[d, k, :, 2] = np.cos(2 * psi), np.sin(2 * psi)
                seen = healpy.ang2pix(NSIDE, theta, phi, nest=True)
                random = np.random.default_rng([observation, d])
                fknee, alpha = random.uniform(0.2, 0.6), random.uniform(2.4, 2.9)
                psds[d, k] = NET**2 * (frequencies**alpha + fknee**alpha) / (frequencies**alpha + 1e-4**alpha)
                grid = np.fft.rfftfreq(2 * self.samples, 1 / FSAMPLE)[1:]
                amplitudes = np.exp(np.interp(np.log(grid), np.log(frequencies), np.log(psds[d, k] * FSAMPLE)) / 2)
                noise = np.fft.irfft(np.fft.rfft(random.normal(size=2 * self.samples)) * np.append(0, amplitudes))
                of_sky = np.sum(stokes[seen] * weights[d, k], axis=1) + healpy.ang2vec(theta, phi) @ self.dipole
                pixels[d, k], signal[d, k] = np.where(turning, -1, seen), of_sky + noise[: self.samples]
        starts = 20_000.0 * np.array(own)
        return {
            "dets": [f"D{d // 2}{'AB'[d % 2]}" for d in range(self.detectors)],
            "weights": np.full(self.detectors, 1 / (NET**2 * FSAMPLE)),
            "timestamps": (starts[:, None] + np.arange(self.samples) / FSAMPLE).ravel(),
            "pixels": pixels.ravel(),
            "pixweights": weights.ravel(),
            "signal": signal.ravel(),
            "periods": self.samples * np.arange(len(own)),
            "npsd": np.full(self.detectors, len(own)),
            "psdstarts": np.tile(starts - 1, self.detectors),  # at a PSD's very start, libmadam takes the one before
            "psdfreqs": frequencies,
            "psdvals": psds.ravel(),
        }
