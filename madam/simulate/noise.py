"""White and 1/f noise in which any stretch can be made on its own, and comes out the same on any rank.

Each Gaussian number is a hash of its stream and position. 1/f noise is a cascade: level l runs at
fsample / 4ˡ, shapes its own white noise to its band of the spectrum, and adds level l + 1, interpolated.
"""

import math

import numpy as np

from madam.kernels.compiled import kernel
from madam.kernels.simd import load16, prefer_wide_vectors, splat16, store
from madam.noise.spectra import KneeSpectrum
from madam.pointing.elementary import log, sin_cos

TAPS = 129
PHASE_TAPS = 12  # of the interpolator
BAND_EDGE = (0.1, 0.3)  # of a level's rate: where its power hands over to the level above


@kernel
def gaussians(key: np.uint64, start: int, stop: int) -> np.ndarray:
    """Unit normal numbers start..stop of a stream, by SplitMix64 and Box-Muller; 64 spare ones follow."""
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
    """Σ taps[k] · values[i + k] for i below count, and 64 more places. `values` must allow that overrun."""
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


class NoiseMaker:
    def __init__(self, spectrum: KneeSpectrum, fsample: float, seed: int) -> None:
        self._seed, self._sigma = seed, math.sqrt(spectrum.white_level * fsample)
        levels = 1 + max(
            0, math.ceil(math.log(0.07 * fsample / spectrum.fmin, 4))
        )  # the last resolves the bend at fmin
        cycles, filters = np.fft.rfftfreq(4096), []
        for level in range(levels):
            rate = fsample / 4**level
            share = (_handover(cycles) if level else 1) - (_handover(4 * cycles) if level < levels - 1 else 0)
            taps = np.fft.irfft(np.sqrt(np.maximum(share, 0) * spectrum(cycles * rate) * rate))
            filters.append(np.roll(taps, TAPS // 2)[:TAPS])
        self._filters = np.array(filters, np.float32)
        lags = np.arange(PHASE_TAPS) - (PHASE_TAPS / 2 - 1) - np.arange(4)[:, None] / 4
        phases = np.sinc(lags) * np.i0(7.5 * np.sqrt(np.maximum(1 - (2 * lags / PHASE_TAPS) ** 2, 0)))
        self._phases = (phases / phases.sum(axis=1, keepdims=True)).astype(np.float32)
        self._keys: dict[tuple[int, int], np.ndarray] = {}

    def _stream_keys(self, detector: int, realisation: int) -> np.ndarray:
        if (detector, realisation) not in self._keys:
            sequence = np.random.SeedSequence([self._seed, 1, detector, realisation])
            self._keys[detector, realisation] = sequence.generate_state(1 + len(self._filters), np.uint64)
        return self._keys[detector, realisation]

    def white(self, detector: int, realisation: int, start: int, stop: int) -> np.ndarray:
        return gaussians(self._stream_keys(detector, realisation)[0], start, stop)[: stop - start] * np.float32(
            self._sigma
        )

    def correlated(self, detector: int, realisation: int, start: int, stop: int) -> np.ndarray:
        return _cascade(self._stream_keys(detector, realisation)[1:], self._filters, self._phases, start, stop)
