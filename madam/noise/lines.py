"""Narrow lines in a timeline: finding them, and taking them off. Frequencies are in cycles per sample."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_LINES = 16
LEAST_CYCLES = 12  # in a stretch, for a line to be told from drift
SHORTEST_FIT, FITTED_CYCLES = 1024, 64  # a line's amplitude is fitted anew over so many samples and cycles
NOTICEABLE = 0.05  # of the continuum's power in the line's octave
ABOVE_SKY = 2  # times the scanned map's power; a weaker line is the map's own error, or sky that it missed
BAND_MODES = 16  # the fewest that one value of the continuum comes from


class Stretch(NamedTuple):
    """Evenly spaced samples, without a jump in time."""

    values: np.ndarray
    good: np.ndarray  # bool

    def bridged(self) -> np.ndarray:
        """With straight lines across the gaps, and less its trend."""
        times = np.linspace(-1, 1, self.values.size)
        values = np.interp(times, times[self.good], self.values[self.good])
        return values - values.mean() - times * (times @ values) / (times @ times)


class Line(NamedTuple):
    frequency: float
    variance: float


def taper(size: int) -> np.ndarray:
    """Hann's, whose leakage falls faster than the steepest noise."""
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


@functools.lru_cache(4 * MOST_LINES)
def _waves(frequency: float, size: int) -> np.ndarray:
    """(size, 4): the line, with an amplitude and a phase that may drift."""
    phases = 2 * np.pi * frequency * np.arange(size)
    steady = np.stack([np.cos(phases), np.sin(phases)], axis=1)
    return np.hstack([steady, steady * np.linspace(-1, 1, size)[:, None]])


def _fitted(stretch: Stretch, frequency: float) -> np.ndarray:
    """The line, from tapered fits that overlap by half.

    They are made to second differences over half a cycle, which keep the line and shut out offsets and steep noise.
    """
    count = stretch.values.size
    lag = max(round(0.5 / frequency), 1)
    if count < 2 * lag + LEAST_CYCLES / frequency / 2:
        return np.zeros(count)
    hop = max(SHORTEST_FIT, math.ceil(FITTED_CYCLES / frequency)) // 2
    hops = -(-count // hop)

    def pieces(values: np.ndarray) -> np.ndarray:
        padded = np.zeros((hops + 2, hop))
        padded.reshape(-1)[hop + lag : hop + count - lag] = values
        return np.hstack([padded[:-1], padded[1:]])

    early, middle, late = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
    values = np.where(stretch.good, stretch.values, 0.0)
    weights = pieces(stretch.good[early] & stretch.good[middle] & stretch.good[late]) * taper(2 * hop)
    bends = pieces(2 * values[middle] - values[early] - values[late])
    waves = _waves(frequency, 2 * hop + 2 * lag)
    of_waves = 2 * waves[middle] - waves[early] - waves[late]

    products = (of_waves[:, :, None] * of_waves[:, None]).reshape(-1, 16)
    normals = (weights @ products).reshape(-1, 4, 4) + 1e-5 * np.eye(4)
    amplitudes = np.linalg.solve(normals, ((weights * bends) @ of_waves)[..., None])[..., 0]
    halves = (amplitudes @ waves[middle].T * taper(2 * hop)).reshape(-1, 2, hop)
    return (halves[:-1, 1] + halves[1:, 0]).reshape(-1)[:count]


def without_lines(stretch: Stretch, lines: Sequence[Line]) -> Stretch:
    """The strongest must come first. Gaps let the later lines into the fits of the earlier, so those are repeated."""
    for line in [*lines, *lines[:-1]]:
        stretch = stretch._replace(values=stretch.values - _fitted(stretch, line.frequency))
    return stretch


def _periodogram(stretches: Sequence[Stretch], size: int) -> np.ndarray:
    """Two-sided, at the frequencies k / size."""
    power, weight = np.zeros(size // 2 + 1), 0.0
    for each in stretches:
        window = taper(each.values.size)
        power += np.abs(np.fft.rfft(each.bridged() * window, size)) ** 2
        weight += window**2 @ each.good
    return power / weight


def _continuum(power: np.ndarray, first: int, least_width: int) -> np.ndarray:
    """From the medians of half octaves, from bin `first` on."""
    edges = [first]
    while (end := max(round(edges[-1] * 2**0.5), edges[-1] + least_width)) < power.size - least_width:
        edges.append(end)
    bands = list(zip(edges, [*edges[1:], power.size], strict=True))
    centres = np.log([(low + high) / 2 for low, high in bands])
    levels = np.log([np.median(power[low:high]) + 1e-300 for low, high in bands])
    bins = np.log(np.maximum(np.arange(power.size), 1))
    slope = min((levels[1] - levels[0]) / (centres[1] - centres[0]), 0) if len(bands) > 1 else 0
    return np.exp(np.interp(bins, centres, levels) + slope * np.minimum(bins - centres[0], 0))


def _strongest(stretches: Sequence[Stretch], sky_power: np.ndarray) -> Line | None:
    lengths = [each.values.size for each in stretches]
    typical = float(np.average(lengths, weights=lengths))
    size = 2 * (sky_power.size - 1)
    per_mode = size / typical  # bins
    first = math.ceil(LEAST_CYCLES * per_mode)
    power = _periodogram(stretches, size)
    continuum = _continuum(power, first // 2, math.ceil(BAND_MODES * per_mode))

    looks = sum(lengths) / typical
    evident = power > np.maximum(continuum * (2 + 8 / looks**0.5 + 25 / looks), ABOVE_SKY * sky_power)
    is_peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
    peaks = first + np.flatnonzero((evident & is_peak)[first:])
    reach = math.ceil(2 * max(per_mode, size / SHORTEST_FIT))
    running = np.append(0, np.cumsum((power - continuum)[::-1]))[::-1]  # from the top, where the power is least
    variances = 2 * (running[np.maximum(peaks - reach, first)] - running[np.minimum(peaks + reach, power.size)]) / size
    noticeable = variances > NOTICEABLE * 2 * continuum[peaks] * 0.7 * peaks / size
    if not noticeable.any():
        return None

    best = int(np.argmax(noticeable * power[peaks]))
    peak = int(peaks[best])
    below, top, above = np.log(np.append(power, power[-2])[peak - 1 : peak + 2])
    offset = 0.5 * (below - above) / min(below - 2 * top + above, -1e-300)
    return Line((peak + offset) / size, float(variances[best]))


def find_lines(stretches: Sequence[Stretch], skies: Sequence[Stretch]) -> list[Line]:
    """In `stretches`, from which `skies` have been taken off.

    Each is taken off before the next is sought, since gaps spread a strong one over all frequencies.
    """
    size = 2 << (max(each.values.size for each in stretches) - 1).bit_length()
    sky_power = _periodogram(skies, size)
    lines: list[Line] = []
    while len(lines) < MOST_LINES and (line := _strongest(stretches, sky_power)):
        lines.append(line)
        stretches = [without_lines(each, [line]) for each in stretches]
    return lines
