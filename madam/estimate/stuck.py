"""Stretches in which a signal holds one value, as when a readout hangs or a gap was filled in."""

import numpy as np

from madam.destripe.samples import Chunk
from madam.pointing.grid import Healpix
from madam.timelines.timelines import Timelines

STUCK = 32  # equal samples in a row, which noise does not give even if it is coarsely quantised
NONE = np.zeros((0, 2), np.int64)


def stuck_ranges(signal: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """(n, 2): the first sample and the end of each run of `STUCK` or more equal ones. Flags do not end a run."""
    some = signal[:: STUCK // 4]
    if not np.any((some[2:] == some[1:-1]) & (some[2:] == some[:-2])):
        return NONE
    good = np.flatnonzero(pixels >= 0)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(signal[good])) + 1, [good.size]])
    long = np.flatnonzero(np.diff(edges) >= STUCK)
    return np.stack([good[edges[long]], good[edges[long + 1] - 1] + 1], axis=1)


def stuck_in_chunk(timelines: Timelines, chunk: Chunk, row: int, signal: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """As `stuck_ranges`, in the timelines' own sample numbers. A run may go on in the next chunk."""
    found = [chunk.start + stuck_ranges(signal, pixels)]
    if chunk.stop < timelines.period_edges[-1]:
        start, stop = max(chunk.stop - 2 * STUCK, 0), min(chunk.stop + 2 * STUCK, int(timelines.period_edges[-1]))
        across = timelines.signal(row, start, stop)
        if stuck_ranges(across, np.zeros(across.size)).size:
            usable = timelines.usable(row, start, stop, Healpix(1))
            found.append(start + stuck_ranges(across, np.where(usable, 0, -1)))
    return np.concatenate(found)


def merged(ranges: np.ndarray) -> np.ndarray:
    """In order, with those that touch joined."""
    starts, stops = ranges[np.argsort(ranges[:, 0])].T
    reached = np.maximum.accumulate(stops)
    is_new = starts > np.append(-1, reached[:-1])
    return np.stack([starts[is_new], reached[np.roll(is_new, -1)]], axis=1)
