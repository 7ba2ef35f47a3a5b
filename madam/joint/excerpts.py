"""As much of one period of a group's timelines as the streams are found from, with a rough fit of the templates off.

That is the means of up to BLOCKS blocks for the slow part, and a few short *glimpses* at the full rate for the fast
part.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from madam.joint.columns import pseudo_inverses
from madam.joint.families import Family
from madam.pointing.grid import Healpix
from madam.templates.template import bridged
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines

BLOCKS = 2048
GLIMPSES, GLIMPSE = 4, 512
AT_ONCE = 1 << 20  # samples of all the detectors that are read together
LEAST_GOOD = 0.5  # of a block
ROUGH = 1e-8  # of its parts' weight; a weaker sum of columns is left in


class Excerpts(NamedTuple):
    """Arrays are (rows, blocks and then the glimpses' samples), in units of each detector's white noise."""

    values: np.ndarray
    good: np.ndarray  # bool
    block: int  # samples
    parts: list[slice]  # of the blocks, and of each glimpse


def _good(timelines: Timelines, plan: Plan, row: int, signal: np.ndarray, start: int, stop: int) -> np.ndarray:
    mask = plan.model.mask
    pixel_grid = plan.model.cross_grid if mask else Healpix(1)
    pixels = timelines.pointing(row, start, stop, pixel_grid).pixels
    good = np.isfinite(signal) & (pixels >= 0)
    if mask:
        good[good] = ~mask.covers(pixels[good], pixel_grid)
    stuck = timelines.stuck_samples(row, start, stop)
    return good if stuck is None else good & ~stuck


class _TemplateFit:
    """By steps between samples, so that the red noise does not leak into it."""

    def __init__(self, columns: np.ndarray) -> None:
        self._columns = columns.astype(float)
        self._steps = np.diff(self._columns)
        self._known = np.zeros(self._steps.shape[1], bool)
        self._gram = np.zeros((len(columns),) * 2)

    def _gram_of(self, known: np.ndarray) -> np.ndarray:
        """From the last detector's, whose flags are nearly the same."""
        more, fewer = self._steps[:, known & ~self._known], self._steps[:, self._known & ~known]
        self._gram = self._gram + more @ more.T - fewer @ fewer.T
        self._known = known
        return self._gram

    def subtract(self, signals: np.ndarray, good: np.ndarray) -> None:
        known = good[:, 1:] & good[:, :-1]
        grams = np.array([self._gram_of(each) for each in known])
        sizes = np.broadcast_to(np.einsum("ki,ki->k", self._steps, self._steps), grams.shape[:2])
        sums = (np.diff(signals) * known) @ self._steps.T
        signals -= (pseudo_inverses(grams, sizes, ROUGH)[0] @ sums[..., None])[..., 0] @ self._columns


def read_excerpts(
    timelines: Timelines, plan: Plan, family: Family | None, rows: Sequence[int], start: int, stop: int
) -> Excerpts:
    """`family` has the templates of single periods."""
    size = stop - start
    block = -(-size // BLOCKS)
    blocks = size // block
    firsts = [(size - GLIMPSE) * (2 * k + 1) // (2 * GLIMPSES) for k in range(GLIMPSES if block > 1 else 0)]
    glimpsed = (np.array(firsts, int)[:, None] + np.arange(GLIMPSE)).reshape(-1)
    parts = [slice(0, blocks), *(slice(blocks + k * GLIMPSE, blocks + (k + 1) * GLIMPSE) for k in range(len(firsts)))]
    found = Excerpts(np.zeros((len(rows), parts[-1].stop)), np.zeros((len(rows), parts[-1].stop), bool), block, parts)

    columns = family.shared_columns(timelines, start, stop) if family else np.zeros((0, size))
    fit = _TemplateFit(columns)
    step = 1 if family and family.size > family.shared_size else max(AT_ONCE // size, 1)
    for first in range(0, len(rows), step):
        own = rows[first : first + step]
        signals = np.array([timelines.signal(row, start, stop) for row in own])
        good = np.array([_good(timelines, plan, *each, start, stop) for each in zip(own, signals, strict=True)])
        signals[~good] = 0
        if family and family.size > family.shared_size:
            fit = _TemplateFit(np.vstack([columns, family.own_columns(timelines, own[0], start, stop)]))
        if family:
            fit.subtract(signals, good)

        signals[~good] = np.nan
        for k, (row, signal, is_good) in enumerate(zip(own, signals, good, strict=True), first):
            signal = bridged(signal) / timelines.noise_at(row, start).sigma
            found.values[k] = np.append(signal[: blocks * block].reshape(blocks, block).mean(axis=1), signal[glimpsed])
            filled = np.count_nonzero(is_good[: blocks * block].reshape(blocks, block), axis=1)
            found.good[k] = np.append(filled >= LEAST_GOOD * block, is_good[glimpsed])
    return found
