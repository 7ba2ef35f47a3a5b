"""The pointing with one entry for each sample, cut up for sweeps.

A *window* is the samples of one chunk, for all detectors. A tile has some of its times and a *batch* of its detectors,
and is small enough to stay in the cache.
"""

import itertools
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from madam.destripe.pointing_matrix.general import GeneralPointing
from madam.destripe.pointing_matrix.packed import BLOCK, PackedPointing, Packing
from madam.destripe.samples import Samples
from madam.joint.design import Design
from madam.joint.tile_products import ROW_BLOCK, SAMPLE_BLOCK, padded
from madam.kernels import buffers
from madam.templates.template import Source

TILE_SAMPLES = 1 << 16
MOST_ROWS = 64
LONGEST_TILE = 1 << 13


class _Part(NamedTuple):
    """One detector or a pair in one window."""

    rows: tuple[int, ...]
    weights: tuple[float, ...]
    pixels: tuple[np.ndarray, int] | GeneralPointing  # the words, and the first entry
    used: np.ndarray  # bool (samples,)
    own_columns: list[np.ndarray]  # for each row: those of all families in turn


class Tile(NamedTuple):
    first: int  # sample, within the window
    size: int  # with padding
    positions: np.ndarray  # of each row's first baseline in the vector
    edges: np.ndarray  # of its baselines
    runs: list[tuple[np.ndarray, np.ndarray]]  # words and blocks
    general: list[GeneralPointing]


@dataclass(frozen=True)
class Batch:
    """Arrays are by row, and samples are padded."""

    rows: np.ndarray
    weights: np.ndarray
    used: np.ndarray  # bool (parts, samples): which take part in the solve
    places: np.ndarray  # in `used`
    own_columns: np.ndarray  # float32 (columns, rows, samples)
    streams: list[int]  # the places in the design of those that it sees
    couplings: np.ndarray  # (rows, all those streams)
    tiles: list[Tile]


class Window(NamedTuple):
    start: int
    stop: int
    first: int  # baseline
    edges: np.ndarray  # of its baselines, from 0 to its end
    segments: list[int]  # for each family
    columns: np.ndarray  # float32, and padded: the shared ones of all families in turn, and room for a batch's streams
    batches: list[Batch]


def _padded_rows(rows: Sequence[np.ndarray], size: int) -> np.ndarray:
    """They are stacked along the last axis but one."""
    stacked = np.zeros((*rows[0].shape[:-1], len(rows), padded(size, SAMPLE_BLOCK)), rows[0].dtype)
    for k, row in enumerate(rows):
        stacked[..., k, :size] = row
    return stacked


class SampleStore:
    """It takes the samples as they are read, in any thread, and makes the windows."""

    def __init__(self, design: Design, packing: Packing, shift: int, workers: int) -> None:
        self._design = design
        self._shift = shift
        self.packing = replace(packing, group=1)
        self._packed = [PackedPointing(self.packing) for _ in range(workers)]
        self._parts: dict[tuple[int, int], list[_Part]] = {}
        self._columns: dict[tuple[int, int], np.ndarray] = {}
        self._lock = threading.Lock()
        self.has_general_weights = False
        self.bytes = 0

    def _pointing(self, worker: int, samples: Samples, latest: np.ndarray) -> tuple[np.ndarray, int] | GeneralPointing:
        each_alone = replace(samples, edges=np.arange(samples.pixels.size + 1))
        if samples.general is None:
            return self._packed[worker].add(each_alone, self._shift, latest, (0, 0))
        self.has_general_weights = True
        general = GeneralPointing(self._design.plan.basis)
        general.add_unmerged(each_alone, self._shift)
        return general

    def add(self, worker: int, samples: Samples, used: np.ndarray, source: Source) -> None:
        chunk = samples.chunk
        span = chunk.start, chunk.stop
        families = self._design.families
        no_columns = np.empty((0, used.size), np.float32)
        with_own = [each for each in families if each.size > each.shared_size]
        own = [
            np.vstack([no_columns, *(each.own_columns(source, row, *span) for each in with_own)])
            for row in chunk.detectors
        ]
        part = _Part(chunk.detectors, chunk.weights, self._pointing(worker, samples, np.zeros(0, np.int64)), used, own)

        if span not in self._columns:
            self._columns[span] = np.vstack([no_columns, *(each.shared_columns(source, *span) for each in families)])
        with self._lock:
            self._parts.setdefault(span, []).append(part)

    def _tile(self, parts: Sequence[_Part], start: int, first: int, last: int) -> Tile:
        """Of the samples first..last of the window that begins at `start`."""
        size = padded(last - first, SAMPLE_BLOCK)
        runs: dict[int, tuple[np.ndarray, list[tuple]]] = {}
        general = []
        offset = 0
        for part in parts:
            if isinstance(part.pixels, GeneralPointing):
                general.append(part.pixels.part(first, last, offset))
            else:
                words, entry = part.pixels
                second = offset + size * (len(part.rows) - 1)
                block = entry + first, entry + last, last - first, offset, second, *(*part.weights, 0.0)[:2]
                runs.setdefault(id(words), (words, []))[1].append(block)
            offset += size * len(part.rows)

        baseline, edges = self._baselines(start + first, start + last)
        positions = self._design.unknowns.position(np.array([row for part in parts for row in part.rows]), baseline)
        return Tile(
            first, size, positions, edges, [(words, np.array(own, BLOCK)) for words, own in runs.values()], general
        )

    def _baselines(self, start: int, stop: int) -> tuple[int, np.ndarray]:
        """The first, and their edges from 0 to the end of these samples."""
        grid = self._design.plan.layout.grid
        first = grid.holding(start)
        return first, np.clip(grid.edges(first, grid.holding(stop - 1) + 1), start, stop) - start

    def _batch(self, parts: Sequence[_Part], start: int, cuts: Sequence[int]) -> Batch:
        design = self._design
        rows = np.array([row for part in parts for row in part.rows])
        couplings = {k: design.streams[k].coupling_of(rows) for k in design.streams_at(start)}
        couplings = {k: each for k, each in couplings.items() if each.any()}
        return Batch(
            rows=rows,
            weights=np.array([weight for part in parts for weight in part.weights]),
            used=_padded_rows([part.used for part in parts], cuts[-1]),
            places=np.arange(len(parts)).repeat([len(part.rows) for part in parts]),
            own_columns=_padded_rows([each for part in parts for each in part.own_columns], cuts[-1]),
            streams=list(couplings),
            couplings=np.hstack([np.empty((rows.size, 0)), *couplings.values()]),
            tiles=[self._tile(parts, start, *span) for span in itertools.pairwise(cuts)],
        )

    def _window(self, start: int, stop: int) -> Window:
        design = self._design
        size = stop - start
        groups = {row: k for k in design.streams_at(start) for row in design.streams[k].rows.tolist()}
        parts = sorted(self._parts.pop((start, stop)), key=lambda part: (groups.get(part.rows[0], -1), part.rows))
        rows = sum(len(part.rows) for part in parts)
        count = -(-rows // MOST_ROWS)
        step = padded(-(-len(parts) // count), 2)

        tiles = -(-size // min(TILE_SAMPLES * count // rows, LONGEST_TILE))
        cuts = [*range(0, size, padded(-(-size // tiles), SAMPLE_BLOCK)), size]
        batches = [self._batch(parts[first : first + step], start, cuts) for first in range(0, len(parts), step)]

        shared = self._columns.pop((start, stop))
        room = padded(len(shared) + max(each.couplings.shape[1] for each in batches), ROW_BLOCK)
        columns = buffers.zeros(
            (room, padded(size, 2 * SAMPLE_BLOCK) + 16), np.float32
        )  # its rows fall in different cache sets
        columns[: len(shared), :size] = shared
        segments = [each.segments.holding(start) for each in design.families]
        return Window(start, stop, *self._baselines(start, stop), segments, columns, batches)

    def windows(self) -> list[Window]:
        """In time order. It can be called once."""
        found = [self._window(*span) for span in sorted(self._parts)]
        self.bytes = sum(each.bytes for each in self._packed) + sum(each.columns.nbytes for each in found)
        self.bytes += sum(batch.used.nbytes + batch.own_columns.nbytes for each in found for batch in each.batches)
        return found
