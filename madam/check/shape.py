"""The sizes of a data set that its memory depends on: from its headers, or from a little of its pointing."""

from dataclasses import dataclass, replace

import numpy as np

from madam.parallel.submaps import submap_grid
from madam.pointing.grid import PixelGrid
from madam.timelines import pairs
from madam.timelines.plan import CHUNK_SAMPLES, LONGEST_CHUNK, Plan
from madam.timelines.timelines import Timelines

PROBES = 96


@dataclass(frozen=True)
class Shape:
    """For all ranks together."""

    samples: float
    baselines: float
    longest: int  # baseline, in samples
    nnz: int
    detectors: int  # that share a rank's times
    periods: float
    pointing_bytes: float
    sky: float  # the fraction of the grid that is seen by all ranks
    own_sky: float  # and by one rank


def _most_pointing_bytes(plan: Plan, timelines: Timelines) -> float:
    """Per entry. Other pointing weights than (1, q, u) show only when read."""
    nnz = timelines.nnz
    packed = plan.basis.is_constant and nnz in (1, 3) and not timelines.pointer.has_general_weights
    if packed:
        return 4 * nnz * (2 if plan.model.is_sloped else 1)
    return 4 + 8 * nnz * plan.basis.size * (3 if plan.model.is_sloped else 1)


def from_headers(timelines: Timelines, plan: Plan, ranks: int) -> Shape:
    """As if nothing merged and every rank saw the whole sky. Ranks' own arrays count as if all were like this one's."""
    grid = plan.layout.grid
    copies = len(timelines.detectors) * (1 if timelines.shared else ranks)
    samples = copies * float(np.ptp(grid.period_edges))
    return Shape(
        samples=samples,
        baselines=copies * grid.count,
        longest=min(grid.length, int(np.diff(grid.period_edges).max(initial=1))),
        nnz=timelines.nnz,
        detectors=max(len(timelines.detectors), 1),
        periods=(grid.period_edges.size - 1) * (1 if timelines.shared else ranks),
        pointing_bytes=samples * _most_pointing_bytes(plan, timelines),
        sky=1.0,
        own_sky=1.0,
    )


def _coverage(probes: list[np.ndarray], pixel_grid: PixelGrid, submaps: PixelGrid) -> float:
    """The sky fraction at the finest resolution at which the probes keep returning to the same pixels."""
    fraction = 1.0
    for level in range(submaps.side.bit_length()):
        coarse = pixel_grid.with_side(1 << level)
        shift = pixel_grid.shift_to(coarse)
        _, visits = np.unique(np.concatenate([np.unique(each >> shift) for each in probes]), return_counts=True)
        once = np.count_nonzero(visits == 1)
        twice = np.count_nonzero(visits == 2)
        if once > 0.25 * visits.size and level > 1:
            break
        missed = min(once**2 / (2 * twice + 2), once)
        fraction = min(fraction, (visits.size + missed) / coarse.pixels)
    return fraction


class _Prober:
    """Reads short stretches, and counts in some of them how samples merge into entries."""

    def __init__(self, timelines: Timelines, plan: Plan, longest: int) -> None:
        self._timelines = timelines
        self._model = plan.model
        self._grid = plan.layout.grid
        self._longest = longest
        self.entries = 0
        self.samples = 0

    def _count_entries(self, row: int, start: int, least: int) -> None:
        grid = self._grid
        stop = min(start + min(max(least, self._longest), LONGEST_CHUNK), int(grid.period_edges[-1]))
        pixels = self._timelines.pointing(row, start, stop, self._model.cross_grid).pixels
        edges = grid.edges(grid.holding(start), grid.holding(stop - 1))
        baselines = np.searchsorted(edges, np.arange(start, stop), "right")
        self.entries += np.unique((baselines << 32) + pixels).size
        self.samples += pixels.size

    def pixels_between(self, first: float, last: float) -> list[np.ndarray]:
        """Those that each stretch sees."""
        size = min(CHUNK_SAMPLES // 8, int(last - first) // PROBES + 1)
        found = []
        for k in range(PROBES):
            start = int(first + (last - first) * (k + 0.5) / PROBES)
            row = k * 7919 % len(self._timelines.detectors)
            if k % 16 == 8:  # a few cover whole baselines
                start = self._grid.start_of(self._grid.holding(start))
                self._count_entries(row, start, size)
            stop = min(start + size, int(self._grid.period_edges[-1]))
            pixels = self._timelines.pointing(row, start, stop, self._model.finest_grid).pixels
            found.append(np.unique(pixels[pixels >= 0]))
        return found


def from_probes(timelines: Timelines, plan: Plan, ranks: int) -> Shape:
    """Reads a little pointing, to see how well samples merge and how much sky they cover."""
    shape = from_headers(timelines, plan, ranks)
    if not shape.samples:
        return replace(shape, sky=0.0, own_sky=0.0)
    fine = plan.model.finest_grid
    submaps = submap_grid(plan.model.coarsest_grid, fine, ranks)
    start, stop = plan.layout.grid.period_edges[[0, -1]].tolist()

    prober = _Prober(timelines, plan, shape.longest)
    sky = own_sky = _coverage(prober.pixels_between(start, stop), fine, submaps)
    if timelines.shared and ranks > 1:
        own_sky = min(sky, _coverage(prober.pixels_between(start, start + (stop - start) / ranks), fine, submaps))

    rows = list(range(len(timelines.detectors)))
    groups = pairs.group_detectors(timelines, rows, start, stop, fine) if plan.basis.is_constant else rows
    merged = (1 if plan.model.has_extras else prober.entries / prober.samples) * len(groups) / len(rows)
    return replace(shape, pointing_bytes=shape.pointing_bytes * merged, sky=sky, own_sky=own_sky)
