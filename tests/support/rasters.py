"""A small field under two crossed rasters at 25 Hz, with a smooth source and noise of any knee and slope."""

from typing import NamedTuple

import healpy
import numpy as np

FSAMPLE = 25.0


class Raster(NamedTuple):
    theta: np.ndarray
    phi: np.ndarray
    ticks: np.ndarray  # samples since the start, with the turns that are not recorded
    lines: np.ndarray  # the number of each sample's line
    size: float  # radians

    @property
    def times(self):
        return self.ticks / FSAMPLE


def raster(nside, side, lines, per_pixel=8, tilt=np.pi / 2, turn=100):
    """`side` pixels wide, with `lines` in each of two directions that are `tilt` apart."""
    size, samples = side * healpy.nside2resol(nside), side * per_pixel
    line = np.linspace(-size / 2, size / 2, samples)
    along = np.concatenate([line[:: 1 if k % 2 else -1] for k in range(lines)])
    first = along + 1j * np.repeat(np.linspace(-size / 2, size / 2, lines), samples)
    places = np.concatenate([first, first * np.exp(1j * tilt)])
    numbers = np.arange(2 * lines).repeat(samples)
    return Raster(np.pi / 2 - places.imag, 1 + places.real, np.arange(places.size) + turn * numbers, numbers, size)


def blob(scan):
    """A Gaussian of height 1, a quarter of the field wide, which varies within pixels."""
    return np.exp(-0.5 * ((scan.theta - np.pi / 2) ** 2 + (scan.phi - 1) ** 2) / (scan.size / 9) ** 2)


def red_noise(shape, fsample, fknee, slope, seed=0, white=1.0):
    """With sigma = 1, and level below 1 mHz."""
    size = 2 << int(shape[-1]).bit_length()
    frequencies = np.maximum(np.fft.rfftfreq(size, 1 / fsample), 1e-3)
    drawn = np.fft.rfft(np.random.default_rng(seed).normal(size=(*shape[:-1], size)))
    return np.fft.irfft(drawn * np.sqrt(white + (frequencies / fknee) ** slope))[..., : shape[-1]]
