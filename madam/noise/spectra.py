"""Spectra of the correlated noise: two-sided, in (signal unit)² / Hz, without the white part."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np


class Spectrum(ABC):
    """Finite and not negative at every frequency above zero. Equal spectra share one filter."""

    @abstractmethod
    def __call__(self, frequencies: np.ndarray) -> np.ndarray: ...

    @property
    def lines(self) -> np.ndarray:
        """The frequencies of narrow peaks, which a grid could step over."""
        return np.empty(0)

    @property
    def as_given(self) -> "Spectrum":
        """Before any smoothing. This is what a checkpoint recognises."""
        return self


@dataclass(frozen=True)
class KneeSpectrum(Spectrum):
    """white_level · (max(f, fmin) / fknee) ** slope, with white_level = σ² / fsample and slope < 0."""

    white_level: float
    fknee: float  # 0 for a detector with white noise alone
    slope: float
    fmin: float = 0.0

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        if not self.fknee:
            return np.zeros(np.shape(frequencies))
        return self.white_level * (np.maximum(frequencies, self.fmin) / self.fknee) ** self.slope


@dataclass(frozen=True)
class LevellingSpectrum(Spectrum):
    """The total is white_level · (fᵃ + fkneeᵃ) / (fᵃ + fminᵃ), with a = −slope, as in TOAST and litebird_sim."""

    white_level: float
    fknee: float  # above fmin
    slope: float
    fmin: float

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        floor = (self.fmin / self.fknee) ** -self.slope
        return self.white_level * (1 - floor) / ((frequencies / self.fknee) ** -self.slope + floor)


@dataclass(frozen=True, eq=False)
class TabulatedSpectrum(Spectrum):
    """Positive values at increasing positive frequencies: log-log between them, flat past the ends."""

    frequencies: np.ndarray
    values: np.ndarray

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(frequencies), np.log(self.frequencies), np.log(self.values)))


@dataclass(frozen=True, eq=False)
class ContinuedSpectrum(Spectrum):
    """A table, with a power law past each of its ends."""

    table: TabulatedSpectrum
    slope_below: float
    slope_above: float

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        first, last = self.table.frequencies[[0, -1]]
        below = np.minimum(frequencies / first, 1) ** self.slope_below
        above = np.maximum(frequencies / last, 1) ** self.slope_above
        return self.table(frequencies) * below * above

    @property
    def as_given(self) -> Spectrum:
        return self.table


def extrapolate(frequencies: np.ndarray, table_frequencies: np.ndarray, table_values: np.ndarray) -> np.ndarray:
    """Log-log interpolation that continues the first and last slopes past the ends."""
    if table_values.size == 1:
        return np.full(np.shape(frequencies), table_values[0])
    x, xs, ys = np.log(frequencies), np.log(table_frequencies), np.log(table_values)
    below = np.minimum(x - xs[0], 0) * (ys[1] - ys[0]) / (xs[1] - xs[0])
    above = np.maximum(x - xs[-1], 0) * (ys[-1] - ys[-2]) / (xs[-1] - xs[-2])
    return np.exp(np.clip(np.interp(x, xs, ys) + below + above, ys.min() - 100, ys.max() + 100))


@dataclass(frozen=True, eq=False)
class ExcessSpectrum(Spectrum):
    """What a tabulated total spectrum has above its white level; `margin` times the total where it has less."""

    frequencies: np.ndarray
    totals: np.ndarray
    white_level: float
    margin: float

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        total = extrapolate(frequencies, self.frequencies, self.totals)
        return np.where(total > self.white_level * (1 + self.margin), total - self.white_level, total * self.margin)
