"""From a table of noise power to its white level and its correlated part, at all frequencies."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from madam.noise import measured
from madam.noise.spectra import ContinuedSpectrum, ExcessSpectrum, Spectrum, TabulatedSpectrum, extrapolate

# Where a PSD is no higher than its white level, the correlated part is taken as this fraction of it.
RADIOMETER_MARGIN = 1e-6
BOLOMETER_MARGIN = 1e-3
END_SPAN = 1.5  # a slope is taken over this factor in frequency at least, or the table's rounding would decide it


class Psd(NamedTuple):
    white_level: float
    correlated: Spectrum


def split(frequencies: np.ndarray, totals: np.ndarray, fsample: float, radiometers: bool) -> Psd:
    """The table's frequencies and values are positive. A bolometer is white from 1 to 10 Hz, not at Nyquist."""
    nyquist = fsample / 2
    if radiometers:
        white_level = float(extrapolate(np.array(nyquist), frequencies, totals))
        given = ExcessSpectrum(frequencies, totals, white_level, RADIOMETER_MARGIN)
    else:
        without_high_pass = np.where(np.arange(totals.size) < totals.argmax(), totals.max(), totals)
        band = np.linspace(min(1, nyquist), min(10, nyquist), 1000)
        white_level = float(extrapolate(band, frequencies, without_high_pass).min())
        given = ExcessSpectrum(frequencies, without_high_pass, white_level, BOLOMETER_MARGIN)
    if measured.falls_smoothly(frequencies, totals, white_level):
        return Psd(white_level, given)
    top = max(int(np.searchsorted(frequencies, nyquist if radiometers else min(10, nyquist))) + 1, 2)
    spectrum = measured.smoothed(frequencies[:top], totals[:top], given)
    return Psd(spectrum.white_level if measured.scatters(totals[:top]) else white_level, spectrum)


def continued(table: TabulatedSpectrum) -> Spectrum:
    """A smoothly falling table, with the slopes that it has at its ends."""
    frequencies, last = table.frequencies, table.frequencies.size - 1
    if not last:
        return table

    def slope(low: int, high: int) -> float:
        fall = np.log(table.values[high]) - np.log(table.values[low])
        return min(float(fall / np.log(frequencies[high] / frequencies[low])), 0.0)

    above_first = min(int(frequencies.searchsorted(frequencies[0] * END_SPAN)), last)
    below_last = max(int(frequencies.searchsorted(frequencies[last] / END_SPAN, "right")) - 1, 0)
    return ContinuedSpectrum(table, max(slope(0, above_first), measured.STEEPEST), slope(below_last, last))


@dataclass(frozen=True)
class LazyTable(Spectrum):
    """The correlated part of a table. It is worked out only on the ranks that use it."""

    frequencies: np.ndarray = field(compare=False)
    totals: np.ndarray = field(compare=False)
    fsample: float
    content: int  # a hash, so that equal tables share one filter

    @classmethod
    def of(cls, frequencies: np.ndarray, totals: np.ndarray, fsample: float) -> "LazyTable | None":
        """None if it has no power, or frequencies that do not rise. Values that are not positive are left out."""
        usable = (frequencies > 0) & (totals > 0) & (totals < np.inf)
        frequencies, totals = frequencies[usable], totals[usable]
        if not (usable.any() and np.all(np.diff(frequencies) > 0)):
            return None
        return cls(frequencies, totals, fsample, hash(frequencies.tobytes() + totals.tobytes()))

    @functools.cached_property
    def _correlated(self) -> Spectrum:
        return split(self.frequencies.astype(float), self.totals.astype(float), self.fsample, True).correlated

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        return self._correlated(frequencies)

    @property
    def lines(self) -> np.ndarray:
        return self._correlated.lines

    @property
    def as_given(self) -> Spectrum:
        return ExcessSpectrum(self.frequencies.astype(float), self.totals.astype(float), 0.0, 0.0)
