"""A few stretches of the residual that are held whole, and the lines that they show."""

import itertools
from collections import defaultdict
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from madam.destripe.samples import Chunk
from madam.estimate.bends import fitting_rank
from madam.estimate.first_map import FirstMap
from madam.estimate.residuals import residual_blocks
from madam.noise.lines import Line, Stretch, find_lines
from madam.noise.octaves import COUNT, SKY, VALUE
from madam.parallel.funnel import funnel
from madam.parallel.team import Team
from madam.timelines.layout import Layout

FEWEST, MOST = 4, 128  # excerpts
LEAST_GOOD = 64  # samples
LINE_SAMPLES = 8192  # in each excerpt that is searched for lines
OF_ONE, OF_ALL = 1 << 16, 1 << 24  # samples that are searched, of one detector and of all


class Place(NamedTuple):
    """Within one period and one rank."""

    number: int  # the same on any number of ranks
    first: int  # baselines
    last: int
    start: int  # samples
    stop: int


class Excerpt(NamedTuple):
    row: int
    name: str
    residual: Stretch
    sky: np.ndarray  # what was taken off

    @property
    def scanned(self) -> Stretch:
        return self.residual._replace(values=self.sky)

    @property
    def raw(self) -> Stretch:
        return self.residual._replace(values=self.residual.values + self.sky)


def places(layout: Layout, size: int, total: int) -> Iterator[Place]:
    """This rank's, of stretches of up to `size` samples that are evenly spread and hold about `total` together."""
    grid, numbers = layout.grid, itertools.count()
    for part in layout.parts:
        edges = layout.groups[part.group].period_edges - layout.origin
        if edges.size < 2:
            continue
        tiles = -(-np.diff(edges) // size)  # of each period
        ends = np.cumsum(tiles)
        wanted = np.clip(total * ends[-1] / np.ptp(edges), FEWEST, MOST) / len(layout.parts)
        count = min(int(np.ceil(wanted)), ends[-1])

        for tile, number in zip(((np.arange(count) + 0.5) * ends[-1] / count).astype(int), numbers, strict=False):
            period = ends.searchsorted(tile, "right")
            cuts = np.linspace(edges[period], edges[period + 1], tiles[period] + 1).astype(int)
            start, stop = cuts[tile - ends[period] + tiles[period] :][:2].tolist()
            low, high = grid.start_of(layout.first), grid.start_of(layout.last)
            if low <= (start + stop) // 2 < high:
                first = grid.holding(max(start, low))
                last = grid.holding(min(stop, high) - 1) + 1
                yield Place(number, first, last, grid.start_of(first), grid.start_of(last))


def read_excerpts(first: FirstMap, place: Place, wanted: Container[str]) -> Iterator[Excerpt]:
    """Of the `wanted` detectors that have enough good samples there."""
    plan = first.reader.plan
    for row, name in plan.layout.part_at(place.first).names.items():
        weight = float(plan.weights[row].at(np.array(place.start)))
        if name in wanted and weight:
            read = first.reader.read(first.timelines, Chunk((row,), (weight,), *place[1:]))
            blocks = residual_blocks(first, read)[row][:, : place.stop - place.start]
            if blocks[COUNT].sum() >= LEAST_GOOD:
                yield Excerpt(row, name, Stretch(blocks[VALUE].copy(), blocks[COUNT] > 0), blocks[SKY].copy())


def search_for_lines(first: FirstMap, team: Team) -> dict[str, list[Line]]:
    """Collective: of each detector that has any. The sky is off, so its own harmonics do not count."""
    layout = first.reader.plan.layout
    names = set(layout.all_names)

    def parcels() -> Iterator[tuple[int, tuple[int, Excerpt]]]:
        for place in places(layout, LINE_SAMPLES, min(OF_ONE, OF_ALL // len(names))):
            for each in read_excerpts(first, place, names):
                yield fitting_rank(each.name, team), (place.number, each)

    arrived: list[tuple[int, Excerpt]] = []
    funnel(team, parcels(), arrived.append)
    by_name = defaultdict(list)
    for _, excerpt in sorted(arrived, key=lambda each: (each[1].name, each[0])):
        by_name[excerpt.name].append(excerpt)
    own = {
        name: find_lines([each.residual for each in excerpts], [each.scanned for each in excerpts])
        for name, excerpts in by_name.items()
    }
    return {name: lines for each in team.gather(own) for name, lines in each.items() if lines}
