"""What is known of the calibration before a solve. The solve then sees y / g − D − Σ b T in place of y.

D is the dipole, g a detector's gain, T a sky template as it scans it, and b its amplitude of that.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from madam.kernels.compiled import kernel
from madam.kernels.simd import prefetch
from madam.parallel.local_sky import LocalSky
from madam.timelines.dipole import Dipole
from madam.timelines.pixel_weights import Pointing

if TYPE_CHECKING:
    from madam.timelines.timelines import Timelines

AHEAD = 16  # samples whose pixels are fetched into the cache


class Steps(NamedTuple):
    """One detector's value in each of its segments. Samples count along all ranks'."""

    starts: np.ndarray
    stops: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    def within(self, start: int, stop: int) -> Iterator[tuple[slice, float]]:
        """Each with its place among these samples."""
        for k in range(self.stops.searchsorted(start, "right"), self.starts.searchsorted(stop)):
            yield slice(max(self.starts[k] - start, 0), self.stops[k] - start), float(self.values[k])


ByDetector = Mapping[str, Steps]


@kernel
def _scan(values: np.ndarray, rows: np.ndarray, q: np.ndarray | None, u: np.ndarray | None) -> np.ndarray:
    """float64 (samples,): I + q Q + u U, from the first columns of float32 `values`; zero where int32 `rows` is −1."""
    out = np.zeros(rows.size)
    for i in range(rows.size):
        prefetch(values, values.shape[1] * max(rows[min(i + AHEAD, rows.size - 1)], 0))
        if rows[i] >= 0:
            row = np.uint64(rows[i])
            out[i] = values[row, 0]
            if q is not None and u is not None:
                out[i] += q[i] * values[row, 1] + u[i] * values[row, 2]
    return out


@kernel
def _last_three(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """float32 (3, samples): those columns of these rows, or NaN."""
    out = np.full((3, rows.size), np.nan, np.float32)
    first = np.uint64(values.shape[1] - 3)
    for i in range(rows.size):
        if rows[i] >= 0:
            own = values[np.uint64(rows[i]), first:]
            out[0, i], out[1, i], out[2, i] = own[0], own[1], own[2]
    return out


def scanned(sky: LocalSky, pointing: Pointing) -> np.ndarray:
    """The first columns of `sky` are the map's components."""
    values, rows = sky.look_up(pointing.pixels)
    if pointing.weights is None or not values.size:
        return _scan(values, rows, pointing.q, pointing.u)
    return np.einsum("ik,ik->i", values[rows, : pointing.weights.shape[1]], pointing.weights) * (rows >= 0)


def centres_in(sky: LocalSky, pointing: Pointing) -> np.ndarray:
    """As directions.py gives them. The last columns of `sky` are its pixels' centres."""
    return _last_three(*sky.look_up(pointing.pixels))


@dataclass(frozen=True)
class Calibration:
    dipole: Dipole | None = None
    gains: ByDetector = field(default_factory=dict)
    leakage: Sequence[tuple[LocalSky, ByDetector]] = ()  # each sky template with its amplitudes
    sky: LocalSky | None = None  # that gains are fitted on: the map's components, and the pixels' centres
    origin: int = 0  # where the timelines' first sample lies among all ranks'

    def _steps(self, known: ByDetector, timelines: "Timelines", row: int, start: int, stop: int) -> Iterator:
        groups = (each for each in timelines.observations.groups if each.start < stop and start < each.stop)
        for group in groups:
            if row in group.detectors and (steps := known.get(group.detectors[row].name)):
                low, high = max(start, group.start), min(stop, group.stop)
                for own, value in steps.within(self.origin + low, self.origin + high):
                    yield slice(low - start + own.start, min(low + own.stop, high) - start), value

    def apply(self, timelines: "Timelines", row: int, start: int, signal: np.ndarray) -> np.ndarray:
        stop = start + signal.size
        if self.gains or self.leakage:
            signal = signal.copy()
        for own, gain in self._steps(self.gains, timelines, row, start, stop):
            signal[own] *= 1 / gain if gain != 1 else 1

        for sky, amplitudes in self.leakage:
            template = timelines.scanned(sky, row, start, stop)
            for own, amplitude in self._steps(amplitudes, timelines, row, start, stop):
                signal[own] -= amplitude * template[own]
        if self.dipole:
            return self.dipole.add(timelines, start, timelines.pointer.directions(row, start, stop), signal, -1)
        return signal

    def expected(self, timelines: "Timelines", row: int, start: int, stop: int) -> np.ndarray:
        """The signal that a gain multiplies.

        The dipole is taken at the pixels' centres. Otherwise its slope within a pixel, against the sky's, would set the
        scale of the gains.
        """
        if self.sky is None:
            return np.zeros(stop - start)
        pointing = timelines.pointing(row, start, stop, self.sky.pixel_grid)
        signal = scanned(self.sky, pointing)
        if self.dipole is None:
            return signal
        with_dipole = self.dipole.add(timelines, start, centres_in(self.sky, pointing), signal, 1)
        return with_dipole if pointing.weights is None else signal + (with_dipole - signal) * intensity_of(pointing)

    def gain_changes(self, names: Sequence[str]) -> np.ndarray:
        """The samples at which any of these detectors' gains may change."""
        return np.unique(np.concatenate([[0], *(self.gains[name].starts for name in names if name in self.gains)]))


def intensity_of(pointing: Pointing) -> np.ndarray | int:
    """Each sample's weight of I, for a pointing with general weights."""
    assert pointing.weights is not None
    return 0 if pointing.weights.shape[1] == 2 else pointing.weights[:, 0]
