"""Maps that the Python interface returns, on every rank: whole, or their seen pixels alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madam.parallel.sparse_map import SparseMap
from madam.parallel.team import Team
from madam.pointing.grid import FlatGrid, PixelGrid
from madam.pointing.healpix import UNSEEN
from madam.products.image_file import blank_of, paint

GATHERED = 1 << 22  # values at a time, so that a returned map is held only once


class KeptMap(NamedTuple):
    pixel_grid: PixelGrid
    values: np.ndarray  # (columns, *the grid's shape), or with `pixels`, (columns, pixels)
    blank: float  # of a pixel that has no value
    pixels: np.ndarray | None = None  # their rising numbers

    def on(self, pixels: np.ndarray | None) -> np.ndarray:
        """The values for `pixels`, which include its own."""
        if pixels is None or self.pixels is None or pixels.size == self.pixels.size:
            return self.values
        values = np.full((len(self.values), pixels.size), self.blank)
        values[:, pixels.searchsorted(self.pixels)] = self.values
        return values


def _everyones(sky: SparseMap, team: Team) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Collective: all ranks' submaps and their values, some at a time."""
    _, size, columns = sky.values.shape
    step = max(GATHERED // (size * columns), 1)
    for first in range(0, sky.pixel_grid.pixels // size, step):
        chosen = (first <= sky.submaps) & (sky.submaps < first + step)
        yield from team.gather((sky.submaps[chosen], sky.values[chosen]))


def _whole(sky: SparseMap, blank: float, team: Team) -> np.ndarray:
    _, size, columns = sky.values.shape
    whole = np.full((columns, *sky.pixel_grid.shape), blank, float)
    for submaps, values in _everyones(sky, team):
        if isinstance(sky.pixel_grid, FlatGrid):
            paint(whole, 0, sky.pixel_grid, submaps, values)
        else:
            whole.reshape(columns, -1, size)[:, submaps] = values.transpose(2, 0, 1)
    return whole


def keep(sky: SparseMap, seen: np.ndarray, seen_only: bool, team: Team) -> KeptMap:
    """Collective. `seen` is bool (submaps, pixels)."""
    blank = blank_of(sky) if sky.pixel_grid.flat else sky.fill
    if not seen_only:
        return KeptMap(sky.pixel_grid, _whole(sky, blank, team), blank)

    own_submaps, within = np.nonzero(seen)
    own_numbers = sky.pixel_grid.numbers(sky.submaps[own_submaps] * seen.shape[1] + within)
    numbers = np.concatenate(team.gather(own_numbers))
    order = np.argsort(numbers)
    values = np.concatenate(team.gather(sky.values[seen]), dtype=float)[order].T
    return KeptMap(sky.pixel_grid, np.where(values == UNSEEN, blank, values), blank, numbers[order])
