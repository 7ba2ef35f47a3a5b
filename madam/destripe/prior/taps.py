"""From a noise spectrum to the kernel of C_a⁻¹ (section 3). Frequencies are in cycles per baseline, fT."""

from dataclasses import dataclass

import numpy as np

from madam.noise.spectra import Spectrum

ALIASES = 3  # terms of the aliasing sum on each side; more change P_a by under 0.5 % at slope −1
MIN_REACH_SECONDS = 600.0
MIN_REACH = 1024
MAX_GRID = 1 << 16

# These are fractions of a baseline's white-noise variance.
LEAST_POWER = 1e-6  # keeps the prior of a white detector finite
NEGLIGIBLE_POWER = 1e-2  # below this P_a falls no faster than STEEPEST, as where a table meets its white level
STEEPEST = 5
LEAST_RELATIVE_POWER = 1e-4  # and it stays above this, if it reaches the white level anywhere


def baseline_spectrum(spectrum: Spectrum, duration: float, cycles: np.ndarray) -> np.ndarray:
    """P_a(f) = (1/T) Σ_m P(f + m/T) sinc²(fT + m), for fT = `cycles` in (0, ½] and T = `duration`."""
    aliases = np.abs(cycles + np.arange(-ALIASES, ALIASES)[:, None])
    aliased = np.sum(spectrum(aliases / duration) / (np.pi * aliases) ** 2, axis=0)
    return np.sin(np.pi * cycles) ** 2 * aliased / duration


@dataclass(frozen=True)
class NoiseModel:
    spectrum: Spectrum
    normal: float  # FᵀC⁻¹F of a baseline with no sample missing


def _running(operation: np.ufunc, values: np.ndarray, half_width: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, half_width, "reflect"), 2 * half_width + 1)
    return operation.reduce(windows, axis=1)


def _line_dips(model: NoiseModel, duration: float, power: np.ndarray, continuum: np.ndarray) -> np.ndarray:
    """The factor by which lines lower 1/P_a. They are widened until a piece, and the cut kernel, can resolve them."""
    size = 2 * (power.size - 1)
    lines = model.spectrum.lines * duration
    lines = lines[lines < ALIASES]
    folded = np.maximum(np.abs(lines - np.rint(lines)), 1 / size)
    peaks = power.copy()
    np.maximum.at(
        peaks, np.rint(folded * size).astype(int), baseline_spectrum(model.spectrum, duration, folded) * model.normal
    )
    width = max(1, size // (4 * MIN_REACH))
    dips = _running(np.minimum, continuum / peaks, 3 * width)
    for _ in range(2):
        dips = _running(np.add, dips, width) / (2 * width + 1)
    return dips


def prior_response(model: NoiseModel, duration: float, longest: int) -> np.ndarray:
    """1/P_a in units of the data term, on an even grid from 0 to ½ that resolves pieces of `longest` baselines."""
    least_reach = max(MIN_REACH, int(MIN_REACH_SECONDS / duration))
    size = max(128, 1 << (min(2 * longest, max(MAX_GRID, 8 * least_reach)) - 1).bit_length())
    cycles = np.arange(size // 2 + 1) / size
    cycles[0] = cycles[1] / 4  # a power law has no value at zero
    power = baseline_spectrum(model.spectrum, duration, cycles) * model.normal + LEAST_POWER
    has_lines = model.spectrum.lines.size > 0
    continuum = np.minimum.accumulate(power) if has_lines else power
    steep = cycles**STEEPEST
    continuum = np.maximum(continuum, np.maximum.accumulate(np.minimum(continuum, NEGLIGIBLE_POWER) * steep) / steep)
    continuum = np.maximum(continuum, LEAST_RELATIVE_POWER * min(continuum.max(), 1))
    return (_line_dips(model, duration, np.maximum(power, continuum), continuum) if has_lines else 1) / continuum


def response_of(taps: np.ndarray, size: int) -> np.ndarray:
    """Of the symmetric kernel with these taps at lags 0, 1, ..., at the frequencies k / size."""
    return 2 * np.fft.rfft(taps, size).real - taps[0]


def _faded(taps: np.ndarray, reach: int) -> np.ndarray:
    """A sudden cut would ripple from any kink in the response down to the slowest modes, where the noise is huge."""
    faded, length = taps[: reach + 1].copy(), reach // 4
    faded[faded.size - length :] *= np.cos(np.pi / 2 * np.arange(1, length + 1) / (length + 1)) ** 2
    return faded


def taps_of(response: np.ndarray, duration: float, longest: int, tolerance: float) -> np.ndarray:
    """The kernel at lags 0, 1, ... for pieces of up to `longest` baselines.

    It is cut where what remains, summed, is below `tolerance`, but never before 600 s or 1024 baselines.
    The remainder goes to lag 0, which keeps the response at f = 0.
    """
    taps = np.fft.irfft(response)[: response.size]
    taps[-1] /= 2  # lags ±size/2 share it
    beyond = 2 * np.cumsum(np.abs(taps[:0:-1]))[::-1]
    reach = max(MIN_REACH, int(MIN_REACH_SECONDS / duration), int(np.count_nonzero(beyond > tolerance)))
    if reach >= longest - 1:
        return taps[: longest + 1]
    total, taps = taps.sum(), _faded(taps, reach)
    taps[0] += 2 * (total - taps.sum())
    taps[0] -= min(response_of(taps, 8 * (response.size - 1)).min(), 0)  # no frequency's weight may be negative
    return taps


def shortened(taps: np.ndarray, reach: int) -> np.ndarray:
    """Cut at `reach`, with a response that is not negative for any mode of a piece twice that long."""
    if reach >= taps.size - 1:
        return taps
    taps, size = _faded(taps, reach), 16 << reach.bit_length()
    taps[0] -= min(response_of(taps, size)[size // (4 * reach) :].min(), 0)
    return taps


def drift_variance(model: NoiseModel, duration: float, sizes: np.ndarray) -> np.ndarray:
    """Of the slope, per baseline, that noise far slower than a piece gives it: 2 ∫ (2πf)² P_a df up to 1 / (8 size)."""
    cycles = np.geomspace(1e-9, 1 / 8, 64)
    per_log = 2 * (2 * np.pi * cycles) ** 2 * cycles * model.spectrum(cycles / duration) / duration
    integral = np.append(0, np.cumsum(np.sqrt(per_log[1:]) * np.sqrt(per_log[:-1]) * np.diff(np.log(cycles))))
    return np.interp(-np.log(8 * sizes), np.log(cycles), integral)
