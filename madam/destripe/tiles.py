"""Tiles: sets of baselines whose pointing can be held at once."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from madam.destripe.samples import Chunk

TILE_SAMPLES = 1 << 22  # of single detectors or pairs; each takes an entry
LEAST_BASELINES = 1 << 13  # in a row, where the samples allow: the preconditioner's blocks are cut at a tile's ends
FULL_TILE = 1 << 16  # baselines; eight such blocks share the preconditioner's lanes

# Baselines first..last of one row, counted from this rank's first.
RUN = np.dtype([(name, np.int64) for name in ("row", "first", "last", "tile")])


def _in_spans(chunks: Sequence[Chunk]) -> Iterator[list[int]]:
    """The positions of chunks, which come in time order, cut into spans of time."""
    span: list[int] = []
    for _, group in itertools.groupby(range(len(chunks)), lambda k: chunks[k].first):
        window = list(group)
        rows = len({row for k in window for row in chunks[k].detectors})
        if span:
            opening, closing = chunks[span[0]], chunks[window[-1]]
            longest = max(LEAST_BASELINES, FULL_TILE // rows)
            if closing.last - opening.first > longest or 4 * (closing.stop - opening.start) > TILE_SAMPLES:
                yield span
                span = []
        span += window
    if span:
        yield span


def group_into_tiles(chunks: Sequence[Chunk]) -> list[list[int]]:
    """The positions of each tile's chunks. Those that share baselines share a tile."""
    tiles: list[list[int]] = []
    for span in _in_spans(chunks):
        leaders = {chunks[k].detectors[-1]: chunks[k].detectors[0] for k in span if len(chunks[k].detectors) > 1}
        families: dict[int, list[int]] = {}
        for k in span:
            families.setdefault(leaders.get(chunks[k].detectors[0], chunks[k].detectors[0]), []).append(k)
        samples = baselines = TILE_SAMPLES + FULL_TILE
        for family in families.values():
            more = sum(chunks[k].stop - chunks[k].start for k in family)
            if samples + more > TILE_SAMPLES or baselines >= FULL_TILE:
                tiles.append([])
                samples = baselines = 0
            tiles[-1] += family
            samples += more
            baselines += sum((chunks[k].last - chunks[k].first) * len(chunks[k].detectors) for k in family)
    return [sorted(tile) for tile in tiles]


class Tiles:
    """Where this rank's tiles lie in its baseline vector, whose first baseline is `origin`."""

    def __init__(self, tiles: Sequence[Sequence[Chunk]], origin: int) -> None:
        runs: list[list[int]] = []
        for number, chunks in enumerate(tiles):
            for row, first, last in sorted({(row, each.first, each.last) for each in chunks for row in each.detectors}):
                if runs and runs[-1][0] == row and runs[-1][2:] == [first - origin, number]:
                    runs[-1][2] = last - origin
                else:
                    runs.append([row, first - origin, last - origin, number])
        self.count, self.runs = len(tiles), np.array([tuple(each) for each in runs], RUN)
        self._edges = np.searchsorted(self.runs["tile"], np.arange(self.count + 1))

    def runs_of(self, tile: int) -> np.ndarray:
        return self.runs[self._edges[tile] : self._edges[tile + 1]]

    def cut(self, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, ...]:
        """Cut ranges of baselines at the tiles' ends: each part's range number, start, stop and tile, by tile."""
        runs = np.sort(self.runs, order=("row", "first"))
        place = 1 << 40  # orders by row, then by baseline
        low = np.searchsorted(runs["row"] * place + runs["last"], rows * place + np.maximum(starts, 0), "right")
        high = np.searchsorted(runs["row"] * place + runs["first"], rows * place + stops)
        which = np.repeat(np.arange(rows.size), high - low)
        runs = runs[np.arange(which.size) + np.repeat(high - np.cumsum(high - low), high - low)]
        order = np.argsort(runs["tile"], kind="stable")
        which, runs = which[order], runs[order]
        return which, np.maximum(starts[which], runs["first"]), np.minimum(stops[which], runs["last"]), runs["tile"]
