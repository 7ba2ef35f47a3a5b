"""`write_tod`: a file of destriped samples for each input file, with one table per detector."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from madam.errors import InputError
from madam.parallel.team import Team
from madam.products import headers
from madam.products.files import NewFile, Target, updating, write_at, writing

ROW = np.dtype([("signal", ">f8")])
PIECE = 1 << 19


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


class TodFiles:
    """Every rank writes its own samples in place. Those outside the time range, `span`, are NaN."""

    def __init__(self, inputs: Sequence[TodInput], edges: np.ndarray, span: tuple[int, int], unit: str) -> None:
        self._edges, self._span, self._unit = edges, span, unit
        self._tables: dict[str, list[TodInput]] = {}  # by output
        for each in sorted(inputs):
            start, stop = edges[each.observation : each.observation + 2].tolist()
            overlaps = start < span[1] and stop > span[0]
            if overlaps or span[0] <= start == stop <= span[1]:  # an empty file counts at either end too
                self._tables.setdefault(_output_name(each.path), []).append(each)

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

    @contextlib.contextmanager
    def writer(
        self, team: Team, folder: Path, cards: Sequence[headers.Card], published: list[Path]
    ) -> Iterator[Callable[[int, int, np.ndarray], None]]:
        """Collective. The ranks share the work of making and publishing the files."""
        outputs: list[NewFile] = []
        places: dict[tuple[int, int], tuple[NewFile, int]] = {}
        written = set()

        def write(detector: int, start: int, values: np.ndarray) -> None:
            edges, stop = self._edges, start + values.size
            for file in range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)):
                first, last = max(start, int(edges[file])), min(stop, int(edges[file + 1]))
                output, offset = places[detector, file]
                written.add(output)
                with writing(output.target.path), open(output.partial, "r+b", buffering=0) as opened:
                    write_at(
                        opened.fileno(),
                        offset + 8 * (first - int(edges[file])),
                        values[first - start : last - start].astype(">f8"),
                    )

        try:
            with team.together():
                for name in list(self._tables)[team.rank :: team.size]:
                    outputs.append(NewFile(Target(folder / name, overwrite=False)))
                    places |= self._lay_out(outputs[-1], cards)
            places = {key: place for theirs in team.gather(places) for key, place in theirs.items()}
            yield write
            with team.together():
                for output in written:
                    with updating(output.partial, output.target.path):
                        pass  # flushes this rank's part
            with team.together():
                paths = [output.publish() for output in outputs]
            published += sorted(path for theirs in team.gather(paths) for path in theirs)
        finally:
            for output in outputs:
                output.discard()
