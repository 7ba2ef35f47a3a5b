"""The white noise of a short stretch, from neighbouring samples alone."""

import math

import numpy as np

from madam.pointing.grid import PixelGrid
from madam.timelines.timelines import Timelines

LEAST_SAMPLES = 10
MEDIAN_DEVIATION = 0.6745  # of a Gaussian of variance 1


def scatter(timelines: Timelines, row: int, start: int, stop: int, pixel_grid: PixelGrid) -> float:
    """Sigma from second differences, without outliers. NaN if nearly all is flagged."""
    signal = timelines.signal(row, start, stop)
    good = timelines.usable(row, start, stop, pixel_grid)
    if np.count_nonzero(good) < LEAST_SAMPLES:
        return math.nan
    bends = np.abs(np.diff(signal[good], 2))
    return float(np.median(bends) / MEDIAN_DEVIATION or np.sqrt(np.mean(bends**2))) / 6**0.5
