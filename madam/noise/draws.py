"""White and 1/f noise in which any stretch can be made on its own, and comes out the same on any rank.

Each Gaussian number is a hash of its stream and position. 1/f noise is a cascade: level l runs at
fsample / 4ˡ, shapes its own white noise to its band of the spectrum, and adds level l + 1, interpolated.
"""

import functools
import math

import numpy as np

from madam.kernels.compiled import kernel
from madam.kernels.simd import load16, prefer_wide_vectors, splat16, store
from madam.noise.spectra import KneeSpectrum, Spectrum
from madam.pointing.elementary import log, sin_cos

TAPS = 129
PHASE_TAPS = 12  # of the interpolator
BAND_EDGE = (0.1, 0.3)  # of a level's rate: where its power hands over to the level above
CYCLES = np.fft.rfftfreq(4096)  # where a level's spectrum is taken
MOST_LEVELS = 24
WIDEST_RANGE = 1e4  # of a level's rms over sigma; slower noise would leave single precision no digits for the rest


@kernel
def gaussians(key: np.uint64, start: int, stop: int) -> np.ndarray:
    """Flat float32: unit normal numbers start..stop of a stream, by SplitMix64 and Box-Muller; 64 spare ones follow."""
    prefer_wide_vectors()
    first = start >> 1
    out = np.empty(2 * ((stop - start) // 2 + 34), np.float32)
    for i in range(out.size // 2):
        bits = key + np.uint64(first + i) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        radius = np.sqrt(np.float32(-2 * log((np.int64(bits >> np.uint64(32)) + 0.5) * 2.0**-32)))
        sin, cos = sin_cos(np.int32(bits) * (math.pi * 2.0**-31))
        out[2 * i], out[2 * i + 1] = radius * cos, radius * sin
    return out[start & 1 :]


@kernel
def _correlate(values: np.ndarray, taps: np.ndarray, count: int) -> np.ndarray:
    """Σ taps[k] · values[i + k] for i below count, and 64 more places. `values` must allow that overrun.

    `values` and `taps` are flat float32, and the result is float32 (count + 128,).
    """
    out = np.zeros(count + 128, np.float32)
    for i in range(0, count, 64):
        a = b = c = d = splat16(0)
        for phase in range(min(16, taps.size)):  # taps 16 apart share three of their four unaligned loads
            x, y, z = load16(values, i + phase), load16(values, i + phase + 16), load16(values, i + phase + 32)
            for k in range(phase, taps.size, 16):
                tap, w = splat16(taps[k]), load16(values, i + k + 48)
                a, b, c, d = a + tap * x, b + tap * y, c + tap * z, d + tap * w
                x, y, z = y, z, w
        store(out, i, a)
        store(out, i + 16, b)
        store(out, i + 32, c)
        store(out, i + 48, d)
    return out


@kernel
def _cascade(keys: np.ndarray, filters: np.ndarray, phases: np.ndarray, start: int, stop: int) -> np.ndarray:
    """float32 (stop − start,): the sum of all levels' noise.

    `keys` is uint64 (levels,), `filters` float32 (levels, TAPS), and `phases`, the interpolator, float32 (4,
    PHASE_TAPS).
    """
    starts, counts = np.empty(keys.size, np.int64), np.empty(keys.size, np.int64)
    low, high = start, stop
    for level in range(keys.size):
        low, high = low & ~3, (high + 3) & ~3
        starts[level], counts[level] = low, high - low
        low, high = low >> 2, (high >> 2) + PHASE_TAPS
    below = np.zeros(0, np.float32)
    for level in range(keys.size - 1, -1, -1):
        first, count = starts[level], counts[level]
        own = _correlate(gaussians(keys[level], first, first + count + TAPS), filters[level], count)
        if level < keys.size - 1:
            slow = below[(first >> 2) - starts[level + 1] :]
            p0, p1 = _correlate(slow, phases[0], count >> 2), _correlate(slow, phases[1], count >> 2)
            p2, p3 = _correlate(slow, phases[2], count >> 2), _correlate(slow, phases[3], count >> 2)
            for i in range(count >> 2):
                own[4 * i] += p0[i]
                own[4 * i + 1] += p1[i]
                own[4 * i + 2] += p2[i]
                own[4 * i + 3] += p3[i]
        below = own
    return below[start - starts[0] : stop - starts[0]]


def _handover(cycles: np.ndarray) -> np.ndarray:
    """A level's share of the power: 1 below the band edge and 0 above, with smooth roots of it and of the rest."""
    x = np.clip((cycles - BAND_EDGE[0]) / (BAND_EDGE[1] - BAND_EDGE[0]), 0, 1)
    return np.cos(np.pi / 2 * np.sin(np.pi / 2 * x) ** 2) ** 2


def _filters(powers: np.ndarray) -> np.ndarray:
    """Each level's taps, from the spectrum times its rate, (levels, CYCLES)."""
    levels = len(powers)
    filters = []
    for level, power in enumerate(powers):
        share = (_handover(CYCLES) if level else 1) - (_handover(4 * CYCLES) if level < levels - 1 else 0)
        filters.append(np.roll(np.fft.irfft(np.sqrt(np.maximum(share, 0) * power)), TAPS // 2)[:TAPS])
    return np.array(filters, np.float32)


@functools.cache
def _interpolator() -> np.ndarray:
    lags = np.arange(PHASE_TAPS) - (PHASE_TAPS / 2 - 1) - np.arange(4)[:, None] / 4
    phases = np.sinc(lags) * np.i0(7.5 * np.sqrt(np.maximum(1 - (2 * lags / PHASE_TAPS) ** 2, 0)))
    return (phases / phases.sum(axis=1, keepdims=True)).astype(np.float32)


@functools.lru_cache(1 << 14)
def stream_keys(entropy: tuple[int, ...]) -> np.ndarray:
    return np.random.SeedSequence(entropy).generate_state(MOST_LEVELS, np.uint64)


def _with_wide_lines(spectrum: Spectrum, rate: float) -> np.ndarray:
    """At CYCLES. The taps cannot make a narrow line, so each keeps its power and is widened."""
    frequencies = rate * np.maximum(CYCLES, 0.01)
    if not spectrum.lines.size:
        return spectrum(frequencies)

    fine = np.maximum(rate * np.linspace(0, 0.5, 16 * (CYCLES.size - 1) + 1), frequencies[0])
    power = spectrum(fine)
    continuum = np.minimum.accumulate(power)
    lines = np.bincount((np.arange(fine.size) + 8) // 16, power - continuum) / 16

    window = np.hanning(4 * 4096 // TAPS | 1) ** 2
    return continuum[::16] + np.convolve(np.pad(lines, window.size // 2, "reflect"), window / window.sum(), "valid")


class TotalNoise:
    """White noise and any spectrum, which is followed down to one cycle in `samples`."""

    def __init__(self, sigma: float, spectrum: Spectrum | None, fsample: float, samples: int) -> None:
        self._sigma = sigma
        powers: list[np.ndarray] = []
        too_strong = False
        while spectrum and not too_strong and len(powers) < MOST_LEVELS and 4 ** len(powers) <= max(samples, 1):
            rate = fsample / 4 ** len(powers)
            powers.append(_with_wide_lines(spectrum, rate) * rate / sigma**2)
            too_strong = len(powers) > 1 and powers[-1].mean() > WIDEST_RANGE**2

        self._filters = None
        if np.any(powers):  # a level that is left out still takes its band, which the one above could not shape
            white = 0.25 ** np.arange(len(powers))[:, None]
            filters = _filters(np.array(powers) + white)
            self._filters = filters[:-1] if too_strong else filters

    def draw(self, keys: np.ndarray, start: int, stop: int) -> np.ndarray:
        """float64; `keys` are from `stream_keys`."""
        if self._filters is None:
            unit = gaussians(keys[0], start, stop)[: stop - start]
        else:
            unit = _cascade(keys[: len(self._filters)], self._filters, _interpolator(), start, stop)
        return np.multiply(unit, self._sigma, dtype=np.float64)


class NoiseMaker:
    """The simulated survey's, with the white and the correlated part apart."""

    def __init__(self, spectrum: KneeSpectrum, fsample: float, seed: int) -> None:
        self._seed = seed
        self._sigma = math.sqrt(spectrum.white_level * fsample)
        levels = 1 + max(0, math.ceil(math.log(0.07 * fsample / spectrum.fmin, 4)))  # the last resolves fmin's bend
        rates = [fsample / 4**level for level in range(levels)]
        self._filters = _filters(np.array([spectrum(CYCLES * rate) * rate for rate in rates]))
        self._keys: dict[tuple[int, int], np.ndarray] = {}

    def _stream_keys(self, detector: int, realisation: int) -> np.ndarray:
        if (detector, realisation) not in self._keys:
            sequence = np.random.SeedSequence([self._seed, 1, detector, realisation])
            self._keys[detector, realisation] = sequence.generate_state(1 + len(self._filters), np.uint64)
        return self._keys[detector, realisation]

    def white(self, detector: int, realisation: int, start: int, stop: int) -> np.ndarray:
        key = self._stream_keys(detector, realisation)[0]
        return gaussians(key, start, stop)[: stop - start] * np.float32(self._sigma)

    def correlated(self, detector: int, realisation: int, start: int, stop: int) -> np.ndarray:
        return _cascade(self._stream_keys(detector, realisation)[1:], self._filters, _interpolator(), start, stop)
