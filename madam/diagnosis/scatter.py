"""The white noise of a short stretch, from neighbouring samples alone."""

import math
from collections.abc import Sequence

import numpy as np

from madam.pointing.grid import PixelGrid
from madam.templates.template import Template
from madam.timelines.timelines import Timelines

LEAST_SAMPLES = 10
MEDIAN_DEVIATION = 0.6745  # of a Gaussian of variance 1


def scatter(
    timelines: Timelines, row: int, start: int, stop: int, pixel_grid: PixelGrid, templates: Sequence[Template] = ()
) -> float:
    """Sigma from second differences, without outliers and the `templates`. NaN if nearly all is flagged."""
    if templates:
        stop = min(stop, timelines.period_edges[timelines.period_edges.searchsorted(start, "right")])
    signal = timelines.signal(row, start, stop)
    good = timelines.usable(row, start, stop, pixel_grid)
    if np.count_nonzero(good) < LEAST_SAMPLES:
        return math.nan
    bends = np.diff(signal[good], 2)
    if templates:
        columns = np.vstack([each.in_segment(timelines, row, start, stop)(start, stop) for each in templates])
        of_columns = np.diff(columns[:, good], 2).T
        if 2 * len(columns) < bends.size:
            bends = bends - of_columns @ np.linalg.lstsq(of_columns, bends)[0]
    bends = np.abs(bends)
    return float(np.median(bends) / MEDIAN_DEVIATION or np.sqrt(np.mean(bends**2))) / 6**0.5
