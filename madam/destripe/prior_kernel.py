"""From a noise spectrum to the kernel of C_a⁻¹ (section 3)."""

from dataclasses import dataclass

import numpy as np

from madam.spectra import Spectrum

ALIASES = 3  # terms of the aliasing sum on each side; more change P_a by under 0.5 % at slope −1
MIN_REACH_SECONDS = 600.0
MIN_REACH = 1024
MAX_GRID = 1 << 16


def baseline_spectrum(spectrum: Spectrum, duration: float, cycles: np.ndarray) -> np.ndarray:
    """P_a(f) = (1/T) Σ_m P(f + m/T) sinc²(fT + m), for fT = `cycles` in (0, ½] and T = `duration`."""
    aliases = np.abs(cycles + np.arange(-ALIASES, ALIASES)[:, None])
    return (
        np.sin(np.pi * cycles) ** 2 * np.sum(spectrum(aliases / duration) / (np.pi * aliases) ** 2, axis=0) / duration
    )


@dataclass(frozen=True)
class NoiseModel:
    spectrum: Spectrum
    normal: float  # FᵀC⁻¹F of a baseline with no sample missing


def prior_taps(model: NoiseModel, duration: float, longest: int, tolerance: float) -> np.ndarray:
    """The kernel at lags 0, 1, ... for pieces of up to `longest` baselines.

    It is cut where what remains, summed, is below `tolerance` times the data term, but never
    before 600 s or 1024 baselines. The remainder goes to lag 0, which keeps the response at f = 0.
    """
    least = max(MIN_REACH, int(MIN_REACH_SECONDS / duration))
    size = max(128, 1 << (min(2 * longest, max(MAX_GRID, 8 * least)) - 1).bit_length())
    cycles = np.arange(size // 2 + 1) / size
    cycles[0] = cycles[1] / 4  # a power law has no value at zero
    taps = np.fft.irfft(1 / baseline_spectrum(model.spectrum, duration, cycles))[: size // 2 + 1]
    taps[-1] /= 2  # lags ±size/2 share it
    beyond = 2 * np.cumsum(np.abs(taps[:0:-1]))[::-1]
    reach = max(least, int(np.count_nonzero(beyond > tolerance * model.normal)))
    if reach >= longest - 1:
        return taps[:longest]
    taps[0] += 2 * taps[reach + 1 :].sum()
    taps = taps[: reach + 1]
    lowest = (2 * np.fft.rfft(taps, 4 * size).real - taps[0]).min()
    taps[0] -= min(lowest, 0)  # the cut must not make any frequency's weight negative
    return taps
