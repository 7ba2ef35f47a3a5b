"""Where each chunk's pointing goes for the solver: packed, general, or nowhere, to be recomputed."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from madam.destripe.pointing_matrix.general import GeneralPointing
from madam.destripe.pointing_matrix.packed import PackedPointing, Packing
from madam.destripe.pointing_matrix.recomputed import RecomputedPointing
from madam.destripe.pointing_matrix.sloped import SlopedPacking
from madam.destripe.projection import PointingMatrix
from madam.destripe.samples import Chunk, Samples
from madam.destripe.tiles import group_into_tiles
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.parallel.submaps import GrowingMap
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


@kernel
def _hash(words: np.ndarray) -> np.uint64:
    """`words` is (n,), of unsigned integers."""
    prefer_wide_vectors()
    total = np.uint64(0)
    for i in range(words.size):  # SplitMix64's finaliser, so that no pattern of changes cancels
        mixed = np.uint64(words[i]) + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        total += mixed ^ (mixed >> np.uint64(31))
    return total


def _words(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint64 if array.ndim > 1 and array.itemsize >= 4 else np.uint32)


def checksum(read: Sequence[Samples]) -> int:
    """Of the pixels, flags and weights."""
    arrays = (array for each in read for array in (each.pixels, each.rows, each.general, each.slopes))
    return hash(tuple(_hash(_words(array)) for array in arrays if array is not None))


def packing_for(reader: Reader) -> Packing:
    kind = SlopedPacking if reader.model.is_sloped else Packing
    return kind.choose(reader.nnz == 3, reader.cross_grid.pixels, reader.plan.layout.grid.length)


class PointingStore:
    """One worker's. Past `budget` bytes, pointing that can be made again is not stored."""

    def __init__(self, timelines: Timelines, reader: Reader, budget: float) -> None:
        self._reader = reader
        self._shift = reader.shift_to(reader.cross_grid)
        self._unknowns = reader.plan.unknowns
        self.packing = packing = packing_for(reader)
        self.packed = PackedPointing(packing)
        self._general = GeneralPointing(reader.basis)
        self._budget = budget
        self.recomputed = None
        if timelines.pointer.recomputable:  # nothing else may keep the timelines
            self.recomputed = RecomputedPointing(packing, functools.partial(reader.repoint, timelines), self._shift)
        self._latest = [GrowingMap(reader.table, reader.cross_grid, 1, np.int64) for _ in range(2)]
        self._stored: list[Chunk] = []
        self._first_tile = 0
        self._windows: list[list[int]] = []

    @property
    def has_general_weights(self) -> bool:
        return self._general.entries > 0

    @property
    def recomputed_samples(self) -> int:
        return self.recomputed.samples if self.recomputed else 0

    @property
    def bytes(self) -> int:
        return self.packed.bytes + self._general.bytes + (self.recomputed.bytes if self.recomputed else 0)

    def add(self, samples: Samples) -> None:
        chunk = samples.chunk
        first = self._unknowns.position(chunk.detectors[0], chunk.first)
        second = self._unknowns.position(chunk.detectors[-1], chunk.first)
        if samples.general is not None:
            self._general.add(samples, self._shift, self._latest[1].current(), first)
        elif self.recomputed and self.bytes >= self._budget and not self._shares_stored_baselines(chunk):
            self.recomputed.add(samples, (first, second))
        else:
            self.packed.add(samples, self._shift, self._latest[0].current(), (first, second))
            self._stored.append(chunk)

    def _shares_stored_baselines(self, chunk: Chunk) -> bool:
        """A baseline must lie in one tile."""
        same_time = itertools.takewhile(lambda each: each.first == chunk.first, reversed(self._stored))
        return any(set(each.detectors) & set(chunk.detectors) for each in same_time)

    def finish(self) -> list[PointingMatrix]:
        self._latest = []
        return [self.packed, self._general, *([self.recomputed] if self.recomputed else [])]

    def make_tiles(self, first_tile: int) -> list[list[Chunk]]:
        """The chunks of each tile, numbered from `first_tile` on. What is stored makes up the first."""
        recomputed = self.recomputed.chunks if self.recomputed else []
        self._first_tile = first_tile
        self._windows = group_into_tiles(recomputed)
        return [self._stored, *([recomputed[k] for k in window] for window in self._windows)]

    def each_tile(self) -> Iterator[tuple[int, PointingMatrix]]:
        yield self._first_tile, self.packed
        for tile, window in enumerate(self._windows, self._first_tile + 1):
            assert self.recomputed
            yield tile, self.recomputed.window(window)

    @property
    def entries(self) -> int:
        """Those that are stored, and those that are made again."""
        recomputed = self.recomputed.chunks if self.recomputed else []
        return self.packed.entries + sum(each.stop - each.start for each in recomputed)

    def runs_of_row(self, row: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `each_run`, for the chunks whose first detector is this one."""
        yield from self._stored_by_row.get(row, ())
        for k in self._recomputed_by_row.get(row, ()):
            assert self.recomputed
            yield from self.recomputed.window([k]).runs()

    @functools.cached_property
    def _stored_by_row(self) -> dict[int, list[tuple[np.ndarray, np.ndarray]]]:
        found = defaultdict(list)
        for row, words, blocks in self.packed.by_row(self._unknowns.count):
            found[row].append((words, blocks))
        return found

    @functools.cached_property
    def _recomputed_by_row(self) -> dict[int, list[int]]:
        found = defaultdict(list)
        for k, chunk in enumerate(self.recomputed.chunks if self.recomputed else ()):
            found[chunk.detectors[0]].append(k)
        return found

    def each_run(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All packed words with their blocks, stored or made again."""
        yield from self.packed.runs()
        if self.recomputed:
            for k in range(len(self.recomputed.chunks)):
                yield from self.recomputed.window([k]).runs()
