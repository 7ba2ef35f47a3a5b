"""PSD tables that scatter, rise, or have lines, notches or a high-pass: a falling continuum, plus the lines.

Too much power in the prior costs little, and too little leaves stripes in. So dips are filled and peaks kept.
"""

from dataclasses import dataclass

import numpy as np

from madam.noise.spectra import Spectrum, TabulatedSpectrum

ROUNDING = 1e-6  # a rise that single precision can make
BIN_WIDTH = 0.15  # in ln f
MEDIAN_BINS = 5  # a running median over these removes lines and notches
LEAST_EXCESS = 0.01  # of the white level: a table cannot show less correlated noise than this
NEAR_START = 5.0  # times a table's first frequency
STEEPEST, USUAL_SLOPE, SHALLOWEST = -4.0, -2.0, -1.0  # of the correlated part
NEAR_KNEE = 10.0  # times the white level; from there down, the correlated part falls no faster than STEEPEST
CLIFF = -10.0  # a slope that no noise has
BEYOND = 1.2 * 25 ** (np.arange(48) / 7)  # where the continuum has knots past a table, over its last frequency


@dataclass(frozen=True, eq=False)
class MeasuredSpectrum(Spectrum):
    continuum: TabulatedSpectrum
    frequencies: np.ndarray  # the table's
    line_excess: np.ndarray  # its correlated part where it has a line, and zero elsewhere
    white_level: float
    given: Spectrum

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        power = self.continuum(frequencies)
        if self.lines.size:
            power = np.maximum(power, np.interp(frequencies, self.frequencies, self.line_excess, left=0, right=0))
        return power

    @property
    def lines(self) -> np.ndarray:
        return self.frequencies[self.line_excess > 0]

    @property
    def as_given(self) -> Spectrum:
        return self.given


def falls_smoothly(frequencies: np.ndarray, totals: np.ndarray, white_level: float) -> bool:
    """Such a table is used as it is: it never rises, and does not drop to its white level in a step."""
    slopes = np.diff(np.log(totals)) / np.diff(np.log(frequencies))
    correlated = 1 - white_level / totals[:-1]
    steps = (slopes < CLIFF * correlated) & (correlated > 3 * LEAST_EXCESS) & (frequencies[1:] < frequencies[-1] / 3)
    return bool(np.all(totals[1:] <= totals[:-1] * (1 + ROUNDING)) and not steps.any())


def scatters(values: np.ndarray) -> bool:
    """Does the upper half of the table turn as often as an estimate does? Then no one value is the white level."""
    upper = values[values.size // 2 :]
    steps = np.diff(upper)
    directions = np.sign(steps[np.abs(steps) > ROUNDING * upper[1:]])
    return bool(np.count_nonzero(np.diff(directions)) > max(2, upper.size // 10))


def _binned(frequencies: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means in bins of ln f, counted from the top so that the last one is full."""
    log_frequencies = np.log(frequencies)
    bins = np.floor((log_frequencies[-1] - log_frequencies) / BIN_WIDTH)
    starts = np.flatnonzero(np.diff(bins, prepend=np.inf))
    sizes = np.diff(starts, append=bins.size)
    return np.exp(np.add.reduceat(log_frequencies, starts) / sizes), np.add.reduceat(totals, starts) / sizes


def _running_median(values: np.ndarray) -> np.ndarray:
    """It leaves falling values alone, but for the last two: an estimate's Nyquist bin is often half the rest."""
    half = MEDIAN_BINS // 2
    if values.size < 2 * MEDIAN_BINS:
        return values
    windows = np.lib.stride_tricks.sliding_window_view(np.append([values[0]] * half, values), MEDIAN_BINS)
    medians = np.sort(windows)[:, half]
    return np.append(medians, [medians[-1]] * half)


def _falling_part(frequencies: np.ndarray, totals: np.ndarray) -> slice:
    """From the peak above any high-pass to where the spectrum rises again: the deepest fall that scatter cannot fake.

    A table that starts at f₁ rests on at least f / f₁ Fourier modes near f.
    """
    modes = MEDIAN_BINS * BIN_WIDTH * frequencies / frequencies[0]
    at_most = totals * (1 + 2 / np.sqrt(modes))
    valley = int(np.argmax(np.maximum.accumulate(totals) / at_most))
    return slice(int(np.argmax(totals[: valley + 1])), int(np.flatnonzero(totals <= at_most[valley])[-1]) + 1)


def _pooled(frequencies: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Isotonic regression: the centres and means of the pools. Importing scipy's would add 0.3 s to a run."""
    pools: list[tuple[float, float, float]] = []  # modes, and their sums of ln f and of power
    for modes, log_frequency, total in zip(frequencies, np.log(frequencies), totals, strict=True):
        pool = modes, modes * log_frequency, modes * total
        while pools and pools[-1][2] / pools[-1][0] <= pool[2] / pool[0]:
            last = pools.pop()
            pool = last[0] + pool[0], last[1] + pool[1], last[2] + pool[2]
        pools.append(pool)
    weights, log_sums, sums = np.array(pools).T
    return np.exp(log_sums / weights), sums / weights


def _slope_below(frequencies: np.ndarray, excess: np.ndarray) -> tuple[float, float]:
    """The excess at the first frequency and its slope, in units of the white level, from the first decade.

    The first bins alone are too low and noisy. Where the table hardly shows 1/f noise, the usual kind is assumed.
    """
    clear = (frequencies <= 10 * frequencies[0]) & (excess > 1)
    if np.count_nonzero(clear) < 3:
        return excess[0], USUAL_SLOPE
    slope, intercept = np.polyfit(np.log(frequencies[clear] / frequencies[0]), np.log(excess[clear]), 1)
    return max(excess[0], np.exp(intercept)), float(np.clip(slope, STEEPEST, SHALLOWEST))


def _excess_above(frequencies: np.ndarray, excess: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """At the frequencies `beyond` a table: the power law of its last decade. Higher bins rest on more modes."""
    if frequencies.size < 2:
        return np.full(beyond.size, excess[0])
    last = frequencies >= min(frequencies[-1] / 10, frequencies[-2])
    places = np.log(frequencies[last] / frequencies[-1])
    slope, intercept = np.polyfit(places, np.log(np.maximum(excess[last], LEAST_EXCESS)), 1, w=np.exp(places / 2))
    return np.exp(intercept) * (beyond / frequencies[-1]) ** np.clip(slope, STEEPEST, 0)


def _lines(frequencies: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Where the ratio to the continuum is beyond scatter. That is larger in the first bins of a log-binned table."""
    deviations = 1.5 * np.abs(ratios - 1)
    modes = np.diff(frequencies, prepend=0) / frequencies[0]  # at least, in each bin
    scatter = np.maximum(np.median(deviations), np.minimum(np.median(deviations[:16]), modes**-0.5))
    return ratios > np.maximum(1.5, 1 + 12 * scatter)  # 12 is rare even in a raw periodogram


def smoothed(
    frequencies: np.ndarray,
    totals: np.ndarray,
    given: Spectrum,
    white_level: float | None = None,
    falls_on: bool = False,
) -> MeasuredSpectrum:
    """From positive totals at rising, positive frequencies. The white level defaults to the continuum's lowest.

    Past the last frequency it is flat, unless it `falls_on`.
    """
    centres, means = _binned(frequencies, totals)
    medians = _running_median(means)
    falling = _falling_part(centres, medians)
    knots, levels = _pooled(centres[falling], medians[falling])
    white_level = white_level or float(levels[-1])
    pooled = TabulatedSpectrum(knots, levels)
    rising_again = np.interp(frequencies, centres, medians) * (frequencies > knots[-1])
    is_line = _lines(frequencies, totals / np.maximum(pooled(frequencies), rising_again))

    grid = np.append(centres, centres[-1] * BEYOND)
    excess = pooled(grid) / white_level - 1
    if falls_on:
        centred = centres.size - MEDIAN_BINS // 2 * (centres.size >= 2 * MEDIAN_BINS)  # the last medians only repeat
        law = _excess_above(centres[:centred], medians[:centred] / white_level - 1, grid[centres.size :])
        excess[centres.size :] = np.minimum(excess[centres.size :], law)
    excess = np.maximum(excess, LEAST_EXCESS)
    gentle = (grid / grid[0]) ** STEEPEST
    excess = np.maximum(excess, np.maximum.accumulate(np.minimum(excess, NEAR_KNEE) / gentle) * gentle)
    first, slope = _slope_below(grid[falling.start :], excess[falling.start :])
    if grid[falling.start] <= NEAR_START * grid[0]:  # otherwise the table itself shows no more power below its peak
        before = slice(falling.start + 1)
        excess[before] = first * (grid[before] / grid[falling.start]) ** slope
    far_below = 1e-8
    continuum = TabulatedSpectrum(
        np.append(far_below * grid[0], grid), white_level * np.append(far_below**slope * excess[0], excess)
    )
    return MeasuredSpectrum(continuum, frequencies, np.where(is_line, totals - white_level, 0), white_level, given)
