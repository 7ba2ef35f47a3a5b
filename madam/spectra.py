"""Spectra of the correlated noise: two-sided, in (signal unit)² / Hz, without the white part."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class Spectrum(Protocol):
    """Positive and finite at every frequency above zero. Equal spectra share one filter."""

    def __call__(self, frequencies: np.ndarray) -> np.ndarray: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class KneeSpectrum:
    """white_level · (max(f, fmin) / fknee) ** slope, with white_level = σ² / fsample and slope < 0."""

    white_level: float
    fknee: float
    slope: float
    fmin: float = 0.0

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        return self.white_level * (np.maximum(frequencies, self.fmin) / self.fknee) ** self.slope


@dataclass(frozen=True, eq=False)
class TabulatedSpectrum:
    """Positive values at increasing positive frequencies: log-log between them, flat past the ends."""

    frequencies: np.ndarray
    values: np.ndarray

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(frequencies), np.log(self.frequencies), np.log(self.values)))
