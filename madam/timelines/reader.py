"""From timelines to flagged samples on local pixels."""

import functools
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madam.destripe.baselines import BaselineGrid
from madam.destripe.samples import Chunk, Samples, general_slopes, slope_rows, weight_rows
from madam.kernels import buffers
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.parallel.submaps import GrowingMap, SubmapTable, submap_grid
from madam.parallel.team import Team
from madam.pointing.flat import OFF_GRID
from madam.pointing.grid import PixelGrid
from madam.pointing.locating import Located
from madam.timelines import pairs
from madam.timelines.flags import without
from madam.timelines.pixel_weights import Pointing
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines


@kernel
def _all_finite(signal: np.ndarray) -> bool:
    """`signal` is (samples,)."""
    prefer_wide_vectors()
    bad = False
    for i in range(signal.size):
        bad |= not abs(signal[i]) < np.inf
    return not bad


@kernel
def _equally_finite(one: np.ndarray, other: np.ndarray) -> bool:
    """Are both finite at the same samples? Each is (samples,)."""
    prefer_wide_vectors()
    differs = False
    for i in range(one.size):
        differs |= (abs(one[i]) < np.inf) != (abs(other[i]) < np.inf)
    return not differs


class Subchunk(NamedTuple):
    """One of the equal parts of each period, such as a half-ring."""

    number: int  # from 1
    parts: int


def _subchunks(period_edges: np.ndarray, manoeuvres: np.ndarray, parts: int, start: int, stop: int) -> np.ndarray:
    """1..parts for each sample, or 0 within a manoeuvre. The last part of a period takes what is left."""
    samples = np.arange(start, stop)
    period = np.searchsorted(period_edges, samples, "right") - 1
    first, end = period_edges[period], period_edges[period + 1]
    if manoeuvres.size:
        latest = np.searchsorted(manoeuvres[:, 0], first, "right") - 1
        first = np.where(latest >= 0, np.clip(manoeuvres[latest, 1], first, end), first)

    size = (end - first) // parts
    found = np.where(size > 0, np.minimum((samples - first) // np.maximum(size, 1) + 1, parts), parts)
    return np.where(samples < first, 0, found)


class Reader:
    """Gives the same samples and local pixel numbers in every pass. `read` is safe in several threads.

    It holds no timelines, so it serves every signal with the same pointing, and keeps no caller's array alive.
    """

    def __init__(
        self,
        timelines: Timelines,
        plan: Plan,
        team: Team,
        subchunk: Subchunk | None = None,
        first_grid: BaselineGrid | None = None,
    ) -> None:
        """Collective. A second destriping gives the `first_grid`, whose dropped baselines stay dropped."""
        self.plan = plan
        self.model = model = plan.model
        self.basis = model.basis
        self.nnz = timelines.nnz
        self.map_grid = model.map_grid
        self.cross_grid = model.cross_grid
        self.pixel_grid = model.finest_grid  # of the samples
        self.components = self.nnz * (3 if model.is_sloped else 1)  # of a destriping pixel
        self.table = SubmapTable(submap_grid(model.coarsest_grid, self.pixel_grid, team.size), self.pixel_grid)

        self._with_offsets = self.pixel_grid.with_offsets_in(self.cross_grid) if model.is_sloped else self.pixel_grid
        self._subchunk = subchunk
        self._first_grid = first_grid or plan.layout.grid
        self._least_fraction = model.weighting.least_good
        self._known_pairs = set(timelines.pointer.opposite_pairs)
        self._masked = GrowingMap(self.table, self.cross_grid, 1, np.uint8)
        self._masked_slots = 0
        self._lock = threading.Lock()

        with team.together():
            used = [detector for detector, weights in enumerate(plan.weights) if weights.values.any()]
            groups: list[tuple[int, ...]] = [(detector,) for detector in used]
            if plan.basis.is_constant:
                groups = pairs.group_detectors(timelines, used, *plan.sample_range, self.pixel_grid)
            self.chunks = plan.chunks(groups)
        self._off_grid = dict.fromkeys(self.chunks, 0) if self.pixel_grid.flat else {}
        buffers.keep_chunk_memory(max((chunk.stop - chunk.start for chunk in self.chunks), default=0))

    @functools.cached_property
    def chunks_of(self) -> dict[str, list[int]]:
        """The positions in `chunks` of each detector's."""
        found: dict[str, list[int]] = {}
        for index, chunk in enumerate(self.chunks):
            for name in self.names_in(chunk):
                found.setdefault(name, []).append(index)
        return found

    def names_in(self, chunk: Chunk) -> list[str]:
        names = self.plan.layout.part_at(chunk.first).names
        return [names[detector] for detector in chunk.detectors]

    def shift_to(self, pixel_grid: PixelGrid) -> int:
        """The bits to drop from the samples' pixel numbers."""
        return self.pixel_grid.shift_to(pixel_grid)

    def masked(self) -> np.ndarray | None:
        """One byte for each local destriping pixel so far, or None without a mask."""
        if self.model.mask is None:
            return None
        with self._lock:
            values = self._masked.current()
            done = self._masked_slots
            if len(values) > done:
                submaps = self.table.submap_in[done : len(values), None]
                pixels = submaps * values.shape[1] + np.arange(values.shape[1])
                values[done:, :, 0] = self.model.mask.covers(pixels, self.cross_grid)
                self._masked_slots = len(values)
        return values.reshape(-1)

    def signs(self, member: int) -> np.ndarray:
        """From the pointing weights of a pair's first detector to those of its first or second."""
        values = np.array([1.0] + [(-1.0) ** member] * (self.nnz - 1))
        return np.concatenate([values, values.repeat(2)]) if self.model.is_sloped else values

    def in_use(self, samples: Samples, excluded: np.ndarray | None) -> np.ndarray:
        """bool: those that have no flag, and are in no `excluded` destriping pixel."""
        used = samples.pixels >= 0
        if excluded is not None:
            used[used] = excluded[samples.pixels[used] >> self.shift_to(self.cross_grid)] == 0
        return used

    def _edges(self, chunk: Chunk) -> np.ndarray:
        return self.plan.layout.grid.edges(chunk.first, chunk.last) - chunk.start

    def _flag(
        self, timelines: Timelines, chunk: Chunk, detector: int, pixels: np.ndarray, signal: np.ndarray
    ) -> np.ndarray:
        if not _all_finite(signal):
            pixels = without(pixels, ~np.isfinite(signal))
        if (stuck := timelines.stuck_samples(detector, chunk.start, chunk.stop)) is not None:
            pixels = without(pixels, stuck)
        for mate in self.plan.mates_of(detector, chunk.first) if self.model.weighting.flag_by_horn else ():
            pixels = without(pixels, ~timelines.usable(mate, chunk.start, chunk.stop, self.pixel_grid))
        if self._subchunk:
            edges = self.plan.layout.grid.period_edges
            parts = _subchunks(edges, timelines.manoeuvres, self._subchunk.parts, chunk.start, chunk.stop)
            pixels = without(pixels, parts != self._subchunk.number)
        return pixels

    def _drop_sparse_baselines(self, local: np.ndarray, chunk: Chunk) -> None:
        grid = self._first_grid
        edges = grid.edges(grid.holding(chunk.start), grid.holding(chunk.stop - 1) + 1) - chunk.start
        good = local >= 0
        masked = self.masked()
        lengths = np.diff(edges)
        if masked is not None:
            good[good] = masked[local[good] >> self.shift_to(self.cross_grid)] == 0
        counts = np.add.reduceat(good, edges[:-1], dtype=np.int64)
        local[np.repeat(counts < self._least_fraction * lengths, lengths)] = -1

    def _samples(self, chunk: Chunk, edges: np.ndarray, pointing: Pointing, signals: tuple[np.ndarray, ...]) -> Samples:
        pixels, q, u, general, x, y = pointing
        local = self.table.localise(pixels)
        if self._least_fraction:
            self._drop_sparse_baselines(local, chunk)
        if general is None and not self.basis.is_constant:
            general = pointing.general_weights()
        rows = weight_rows(q, u) if general is None and q is not None else None
        slopes = None
        if x is not None and y is not None:
            slopes = slope_rows(x, y, q, u) if general is None else general_slopes(x, y, general)
        return Samples(chunk, edges, local, rows, general, signals, slopes)

    def _flag_off_grid(self, chunk: Chunk, pointings: list[Pointing]) -> list[Pointing]:
        """They are counted where the chunk is one of `chunks`, so that further passes do not count them again."""
        if self.pixel_grid.flat is None:
            return pointings
        counts = [int(np.count_nonzero(each.pixels == OFF_GRID)) for each in pointings]
        if chunk in self._off_grid:
            self._off_grid[chunk] = sum(counts)
        return [each._replace(pixels=np.maximum(each.pixels, -1)) for each in pointings] if any(counts) else pointings

    @property
    def samples_off_grid(self) -> int:
        """This rank's that have no flag, after a pass over all of them."""
        return sum(self._off_grid.values())

    def read(self, timelines: Timelines, chunk: Chunk, for_map: bool = False) -> list[Samples]:
        """One item; where a pair differs in this chunk, one for each detector and perhaps one for what they share.

        `for_map` gives the map's weights, which differ from the solve's if the sky is sloped.
        """
        pixel_grid = self.pixel_grid if for_map else self._with_offsets
        known_opposite = chunk.detectors in self._known_pairs
        span = (chunk.start, chunk.stop)
        signals = tuple(timelines.signal(detector, *span) for detector in chunk.detectors)
        given = [timelines.pointing(chunk.detectors[0], *span, pixel_grid)]
        for second in chunk.detectors[1:]:  # a known pair's q and u are negated below, only if they are needed
            given.append(given[0] if known_opposite else timelines.pointing(second, *span, pixel_grid))
        pointings = [
            pointing._replace(pixels=self._flag(timelines, chunk, detector, pointing.pixels, signal))
            for detector, pointing, signal in zip(chunk.detectors, given, signals, strict=True)
        ]
        pointings = self._flag_off_grid(chunk, pointings)

        first, last = pointings[0], pointings[-1]
        edges = self._edges(chunk)
        apart = None if first is last else pairs.samples_apart(first, last, known_opposite)
        if apart is None or not apart.any():
            return [self._samples(chunk, edges, first, signals)]

        if known_opposite:
            pointings[1] = last.opposite()

        shared = []
        # Each part needs an entry for every baseline, so short baselines gain nothing from three parts.
        may_share = apart.size >= 12 * (edges.size - 1) and not self._least_fraction and not self.model.has_extras
        if may_share and apart.mean() <= pairs.MOST_APART:
            shared = [self._samples(chunk, edges, first._replace(pixels=without(first.pixels, apart)), signals)]
            pointings = [each._replace(pixels=without(each.pixels, ~apart)) for each in pointings]

        alone = []
        for k, (detector, weight) in enumerate(zip(chunk.detectors, chunk.weights, strict=True)):
            own = chunk._replace(detectors=(detector,), weights=(weight,))
            alone.append(self._samples(own, edges, pointings[k], signals[k : k + 1]))
        return shared + alone

    def with_other_signal(self, read: Sequence[Samples], timelines: Timelines, chunk: Chunk) -> list[Samples] | None:
        """What `read` gave for a chunk, with the signal of other components. None if that might flag other samples."""
        if timelines.draw is not None:  # it has the data's flags
            ours = {row: timelines.drawn(row, chunk.start, chunk.stop) for row in chunk.detectors}
            return [replace(each, signals=tuple(ours[row] for row in each.chunk.detectors)) for each in read]
        if self.model.weighting.flag_by_horn and any(self.plan.mates_of(each, chunk.first) for each in chunk.detectors):
            return None

        theirs = {row: signal for each in read for row, signal in zip(each.chunk.detectors, each.signals, strict=True)}
        ours = {row: timelines.signal(row, chunk.start, chunk.stop) for row in chunk.detectors}
        if not all(_equally_finite(ours[row], theirs[row]) for row in ours):
            return None
        return [replace(each, signals=tuple(ours[row] for row in each.chunk.detectors)) for each in read]

    def repoint(self, timelines: Timelines, chunk: Chunk) -> Located:
        """The pointing alone, on local pixels, of a chunk that `read` gave. The caller must restore its flags."""
        found = timelines.pointer.without_flags(chunk.detectors[0], chunk.start, chunk.stop, self._with_offsets)
        return Located(self.table.renumber(found.pixels), found.q, found.u, found.x, found.y)  # type: ignore[arg-type]
