"""`write_tod`: a file of destriped samples for each input file, with one table per detector."""

import bisect
import functools
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from madam.destripe.samples import Chunk
from madam.errors import InputError
from madam.parallel.funnel import funnel
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import headers
from madam.products.files import NewFile, Target, updating, write_at, writing
from madam.timelines.passes import walk

ROW = np.dtype([("signal", ">f8")])
PIECE = 1 << 19
Cleaned = Callable[[Chunk, int], np.ndarray]  # chunk, detector -> its destriped samples


class TodInput(NamedTuple):
    """One detector's signal in one observation."""

    row: int
    observation: int
    name: str
    path: str


@functools.lru_cache(maxsize=64)
def _output_name(path: str) -> str:
    return (
        re.sub(r"(\.fits?|\.fts|\.h5|\.hdf5)?(\.gz)?$", "", os.path.basename(path), count=1, flags=re.IGNORECASE)
        + "_destriped.fits"
    )


def check_names(inputs: Sequence[TodInput]) -> None:
    sources: dict[str, str] = {}
    for path in dict.fromkeys(each.path for each in inputs):
        if (other := sources.setdefault(_output_name(path), path)) != path:
            raise InputError(
                f"write_tod would write both {other} and {path} to {_output_name(path)}. "
                "Give the inputs different names."
            )


class Piece(NamedTuple):
    row: int
    observation: int
    first: int  # sample, within the observation
    values: np.ndarray


class TodOutput(NamedTuple):
    name: str
    writer: int
    tables: list[TodInput]


def outputs_by_rank(inputs: Sequence[TodInput], edges: np.ndarray, bounds: Sequence[int]) -> list[list[TodOutput]]:
    """For each rank, the files that it has samples of. A file is written by the rank that holds its first sample.

    Rank r holds the samples bounds[r]..bounds[r + 1].
    """

    def holder(sample: int) -> int:
        return bisect.bisect_right(bounds, sample, 1, len(bounds) - 1) - 1

    by_name: dict[str, list[TodInput]] = {}
    for each in sorted(inputs):
        start, stop = edges[each.observation : each.observation + 2].tolist()
        overlaps = start < bounds[-1] and stop > bounds[0]
        if overlaps or bounds[0] <= start == stop <= bounds[-1]:  # an empty file counts at either end too
            by_name.setdefault(_output_name(each.path), []).append(each)
    by_rank: list[list[TodOutput]] = [[] for _ in bounds[1:]]
    for name, tables in by_name.items():
        observations = [each.observation for each in tables]
        output = TodOutput(name, holder(edges[min(observations)]), tables)
        for rank in range(output.writer, holder(edges[max(observations) + 1]) + 1):
            by_rank[rank].append(output)
    return by_rank


class TodFiles:
    """A file has one writer, and the other ranks send it their samples. Those outside `span` are NaN.

    On NFS, hosts that write to one page would erase each other's bytes.
    """

    def __init__(self, outputs: Sequence[TodOutput], edges: np.ndarray, span: tuple[int, int], unit: str) -> None:
        self._edges, self._span, self._unit = edges, span, unit
        self._tables = {each.name: each.tables for each in outputs}
        self._writers = {(table.row, table.observation): each.writer for each in outputs for table in each.tables}

    def _lay_out(self, output: NewFile, cards: Sequence[headers.Card]) -> dict[tuple[int, int], tuple[NewFile, int]]:
        places, content = {}, headers.primary(cards)
        with updating(output.partial, output.target.path) as descriptor:
            write_at(descriptor, 0, content)
            end = len(content)
            for detector, file, name, _ in self._tables[output.target.path.name]:
                start, stop = self._edges[file : file + 2].tolist()
                header = headers.table(name, ROW, stop - start, [self._unit])
                write_at(descriptor, end, header)
                end += len(header)
                places[detector, file] = output, end
                for low, high in ((start, min(stop, self._span[0])), (max(start, self._span[1]), stop)):
                    for at in range(low, high, PIECE):
                        write_at(descriptor, end + 8 * (at - start), np.full(min(PIECE, high - at), np.nan, ">f8"))
                end += headers.padded(8 * (stop - start))
            os.ftruncate(descriptor, end)
        return places

    def _pieces(self, chunk: Chunk, cleaned: Cleaned, wanted: Callable[[int], bool]) -> Iterator[tuple[int, Piece]]:
        """Each with its writer, of those writers that are wanted."""
        edges = self._edges
        observations = range(edges.searchsorted(chunk.start, "right") - 1, edges.searchsorted(chunk.stop))
        for row in chunk.detectors:
            chosen = [
                each for each in observations if edges[each] < edges[each + 1] and wanted(self._writers[row, each])
            ]
            values = cleaned(chunk, row) if chosen else np.empty(0)
            for each in chosen:
                first, last = max(chunk.start, int(edges[each])), min(chunk.stop, int(edges[each + 1]))
                piece = Piece(row, each, first - int(edges[each]), values[first - chunk.start : last - chunk.start])
                yield self._writers[row, each], piece

    def write(
        self,
        chunks: Sequence[Chunk],
        cleaned: Cleaned,
        folder: Path,
        cards: Sequence[headers.Card],
        team: Team,
        log: Log,
    ) -> list[Path]:
        """Collective: the paths of all ranks' files."""
        outputs: list[NewFile] = []
        places: dict[tuple[int, int], tuple[NewFile, int]] = {}

        def write_piece(piece: Piece) -> None:
            output, offset = places[piece.row, piece.observation]
            with writing(output.target.path), open(output.partial, "r+b", buffering=0) as opened:
                write_at(opened.fileno(), offset + 8 * piece.first, piece.values.astype(">f8"))

        def write_own(worker: int, chunk: Chunk) -> None:
            for _, piece in self._pieces(chunk, cleaned, lambda writer: writer == team.rank):
                write_piece(piece)

        try:
            with team.together():
                for name, (first, *_) in self._tables.items():
                    if self._writers[first.row, first.observation] == team.rank:
                        outputs.append(NewFile(Target(folder / name, overwrite=False)))
                        places |= self._lay_out(outputs[-1], cards)
            walk(chunks, write_own, team, log)
            others = (self._pieces(chunk, cleaned, lambda writer: writer != team.rank) for chunk in chunks)
            funnel(team, itertools.chain.from_iterable(others), write_piece)
            with team.together():
                paths = [output.publish() for output in outputs]
            return sorted(itertools.chain(*team.gather(paths)))
        finally:
            for output in outputs:
                output.discard()
