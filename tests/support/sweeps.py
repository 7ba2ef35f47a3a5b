"""A ground telescope that sweeps a field as it rises and sets, with pairs of detectors and a turning plate."""

from typing import NamedTuple

import healpy
import numpy as np

FSAMPLE = 20.0


class Sweeps(NamedTuple):
    theta: np.ndarray  # (detectors, samples)
    phi: np.ndarray
    psi: np.ndarray
    azimuth: np.ndarray  # (samples,), radians
    plate: np.ndarray
    periods: np.ndarray

    def arguments(self, with_plate=True):
        """Of `make_maps`."""
        pointing = {"theta": self.theta, "phi": self.phi, "psi": self.psi}
        return (
            pointing | {"fsample": FSAMPLE, "periods": self.periods} | ({"hwp_angle": self.plate} if with_plate else {})
        )

    def scanned(self, sky, with_plate=True):
        """`sky` is (3, pixels), NESTED."""
        i, q, u = sky[:, healpy.ang2pix(healpy.npix2nside(sky.shape[1]), self.theta, self.phi, nest=True)]
        angle = 2 * self.psi + 4 * self.plate * with_plate
        return i + q * np.cos(angle) + u * np.sin(angle)


def sweeps(pairs=3, scans=4, samples=8000, seed=0):
    """Sweeps of 18° take 17 s, and the field drifts by 6° in each scan."""
    seconds = np.arange(scans * samples) / FSAMPLE
    azimuth = np.radians(9) * 2 / np.pi * np.arcsin(np.sin(2 * np.pi * seconds / 34))
    drift = np.radians(6) * (np.arange(seconds.size) % samples / samples - 0.5)
    tilt = np.radians(np.resize([35, -45, 55, -65], scans)).repeat(samples)
    offsets = np.radians(np.random.default_rng(seed).uniform(-1.5, 1.5, (pairs, 2))).dot([1, 1j]).repeat(2)[:, None]
    places = azimuth * np.exp(1j * tilt) + drift + offsets
    psi = tilt + np.radians(np.resize([0, 90, 45, 135], 2 * pairs))[:, None]
    plate = 2 * np.pi * 1.037 * seconds
    return Sweeps(np.pi / 2 - places.imag, 2 + places.real, psi, 1 + azimuth, plate, samples * np.arange(scans))
