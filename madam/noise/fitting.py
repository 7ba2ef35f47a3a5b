"""sigma, fknee, slope and fmin from the bends of octaves.py, by maximum likelihood."""

import copy
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madam.noise import octaves
from madam.noise.octaves import FULL_BEND, POWER, PROBE_POWER, RAW_POWER, SQUARED_WEIGHT, WEIGHT, WHITE
from madam.noise.spectra import KneeSpectrum

SLOPES = np.linspace(-4.5, -0.3, 211)
COARSE = 7  # the first search takes one slope in so many
BENDS_PER_MODE = 2.0  # neighbours share blocks, so they are not independent
LEAST_MODES = 2.0  # of a level that takes part
MODEL_ERROR = 0.003  # of a level's power; no level counts for more than this allows
EVIDENT = 25.0  # the fall in χ² that shows correlated noise, or a plateau below fmin
POOR_SIGMAS, POOR_SIZE = 5.0, 0.1  # a poor fit misses a level by both of these
ROBUST_MODES = 200.0  # no level counts for more in a poor fit


@dataclass(frozen=True)
class NoiseEstimate:
    """The total spectrum is σ² / fsample · (1 + (max(f, fmin) / fknee) ** slope). White noise has fknee = 0."""

    sigma: float  # per sample; infinite for a detector that has no usable samples
    fknee: float = 0.0  # Hz
    slope: float = -1.0
    fmin: float = 0.0
    good_fit: bool = True
    start: int = 0  # the first sample that it holds for
    by_periods: tuple["NoiseEstimate", ...] = ()  # with `noise_periods`, one for each group of periods

    def spectrum(self, fsample: float) -> KneeSpectrum:
        return KneeSpectrum(self.sigma**2 / fsample, self.fknee, self.slope, self.fmin)

    def lacks_white_level(self, fsample: float) -> bool:
        """The knee is at the Nyquist frequency, where the fit leaves it if the noise never levels off."""
        return self.fknee > 0.49 * fsample


class Fit(NamedTuple):
    """The arrays are of the levels that took part. Spectra are two-sided totals."""

    estimate: NoiseEstimate
    frequencies: np.ndarray
    measured: np.ndarray
    errors: np.ndarray
    fitted: np.ndarray
    bend_variances: np.ndarray  # (LEVELS,) as fitted; NaN where a level did not take part
    absorbed: float  # the largest fraction of a level's white noise that the map took


@functools.cache
def _templates(plateau_level: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Both responses to cycles ** slope, (SLOPES, LEVELS), which is flat below that level's frequency."""
    cycles, *responses = octaves.responses()
    least = 0.0 if plateau_level is None else octaves.frequencies(np.array(plateau_level))
    spectra = np.exp(SLOPES[:, None] * np.log(np.maximum(cycles, least)))
    return spectra @ responses[0].T, spectra @ responses[1].T


class _Levels:
    """The levels with enough bends. Their expected power is variance · white + amplitude · correlated.

    The raw timeline holds the sky beside the noise, and the residual holds the map's errors. The lesser is taken.
    """

    def __init__(self, moments: np.ndarray, absorption: float) -> None:
        modes = moments[:, WEIGHT] ** 2 / np.maximum(moments[:, SQUARED_WEIGHT], 1e-300) / BENDS_PER_MODE
        self.numbers = np.flatnonzero((modes >= LEAST_MODES) & (moments[:, POWER] > 0))
        means = moments[self.numbers] / moments[self.numbers, WEIGHT, None]
        self.modes = 1 / (1 / modes[self.numbers] + MODEL_ERROR**2 / 2)
        is_raw = means[:, RAW_POWER] < means[:, POWER]
        self.power = np.maximum(np.where(is_raw, means[:, RAW_POWER], means[:, POWER]), 1e-20 * means[:, POWER])
        self.absorbed = np.minimum(absorption * means[:, PROBE_POWER] / means[:, WHITE], 0.9) * ~is_raw
        self.white = means[:, WHITE] * (1 - self.absorbed)
        self._missing = np.maximum(means[:, WHITE] - FULL_BEND * 0.5**self.numbers, 0)

    def correlated(self, plateau_level: int | None) -> np.ndarray:
        """(SLOPES, levels)"""
        of_full, of_missing = (each[:, self.numbers] for each in _templates(plateau_level))
        return of_full + self._missing * of_missing

    def deviances(self, expected: np.ndarray) -> np.ndarray:
        """Each level's share of χ². The measured power has a χ² distribution, which is skewed where modes are few."""
        ratio = self.power / expected
        return self.modes * (ratio - np.log(ratio) - 1)

    def fit(self, correlated: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: the variance, the amplitude and χ², by reweighted least squares. No knee is above Nyquist."""
        at_nyquist = 0.5**slopes
        expected = np.broadcast_to(self.power, correlated.shape)
        for _ in range(6):
            a, b, y = self.white / expected, correlated / expected, self.power / expected
            aa, ab, bb, ay, by = (each @ self.modes for each in (a * a, a * b, b * b, a * y, b * y))
            highest = (at_nyquist * ay + by) / (at_nyquist**2 * aa + 2 * at_nyquist * ab + bb)
            amplitude = np.clip((aa * by - ab * ay) / np.maximum(aa * bb - ab * ab, 1e-12 * aa * bb), 0, highest)
            variance = np.maximum((ay - amplitude * ab) / aa, amplitude * at_nyquist)
            expected = variance[:, None] * self.white + amplitude[:, None] * correlated
        return variance, amplitude, self.deviances(expected).sum(axis=1)


class _Candidate(NamedTuple):
    chi2: float
    variance: float
    amplitude: float  # of cycles ** slope
    slope: float
    plateau_level: int | None
    correlated: np.ndarray  # each level's power

    def expected(self, levels: _Levels) -> np.ndarray:
        return self.variance * levels.white + self.correlated


def _best_slope(levels: _Levels, plateau_level: int | None) -> _Candidate:
    templates = levels.correlated(plateau_level)
    near = COARSE * int(levels.fit(templates[::COARSE], SLOPES[::COARSE])[2].argmin())
    rows = np.arange(max(near - COARSE, 0), min(near + COARSE + 1, SLOPES.size))
    variance, amplitude, chi2 = levels.fit(templates[rows], SLOPES[rows])
    k = int(chi2.argmin())
    return _Candidate(
        chi2[k], variance[k], amplitude[k], SLOPES[rows[k]], plateau_level, amplitude[k] * templates[rows[k]]
    )


def _best_model(levels: _Levels) -> _Candidate:
    """The simplest that the data allow."""
    variance = float(np.average(levels.power / levels.white, weights=levels.modes))
    white = _Candidate(levels.deviances(variance * levels.white).sum(), variance, 0.0, -1.0, None, 0 * levels.white)
    if levels.numbers.size < 4:
        return white
    best = _best_slope(levels, None)
    if best.chi2 > EVIDENT:
        plateaus = (_best_slope(levels, level) for level in levels.numbers[3:].tolist())
        levelled = min(plateaus, key=lambda each: each.chi2)
        best = levelled if levelled.chi2 < best.chi2 - EVIDENT else best
    has_knee = np.any(best.correlated > best.variance * levels.white)
    return best if has_knee and best.chi2 < white.chi2 - EVIDENT else white


def _beneath_lines(levels: _Levels) -> _Candidate:
    """The fastest levels hold nearly all the modes, so a line there would bend the whole fit. This follows the rest."""
    levels = copy.copy(levels)
    levels.modes = even = np.minimum(levels.modes, ROBUST_MODES)
    for _ in range(4):
        model = _best_model(levels)
        excess = np.log(np.maximum(levels.power / model.expected(levels), 1))
        levels.modes = even / (1 + even * excess**2 / 8)
    return model


def fit(moments: np.ndarray, fsample: float, absorption: float = 0.0) -> Fit | None:
    """`moments` is (LEVELS, MOMENTS). None if no level has enough bends.

    A map has taken from the white noise its variance times `absorption` times the probe's power.
    """
    levels = _Levels(moments, absorption)
    if not levels.numbers.size:
        return None
    model, cycles = _best_model(levels), octaves.frequencies(levels.numbers)
    misses = np.abs(np.log(levels.power / model.expected(levels))) > POOR_SIZE
    poor = np.any(misses & (levels.deviances(model.expected(levels)) > POOR_SIGMAS**2))
    model = _beneath_lines(levels) if poor else model
    least = 0.0 if model.plateau_level is None else float(octaves.frequencies(np.array(model.plateau_level)))
    expected = model.expected(levels)
    knee = (model.variance / model.amplitude) ** (1 / model.slope) if model.amplitude else 0.0
    slope = round(float(model.slope), 6)
    estimate = NoiseEstimate(float(model.variance**0.5), float(knee * fsample), slope, least * fsample, not poor)
    fitted = (model.variance + model.amplitude * np.maximum(cycles, least) ** model.slope) / fsample
    variances = np.full(octaves.LEVELS, np.nan)
    variances[levels.numbers] = expected
    spectra = fitted * levels.power / expected, fitted * np.sqrt(2 / levels.modes), fitted
    return Fit(estimate, cycles * fsample, *spectra, variances, float(levels.absorbed[:4].max()))
