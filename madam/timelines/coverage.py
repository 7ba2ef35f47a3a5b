"""The pixels that the data see, from a pass over them that makes no map."""

import math

import numpy as np

from madam.destripe.samples import Chunk
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.pointing.grid import PixelGrid
from madam.timelines.passes import walk
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines

MERGED_AT = 1 << 20  # pixel numbers that wait to be sorted


class _Seen:
    """Distinct pixel numbers. With more than `most` of them, it goes to a coarser grid."""

    def __init__(self, most: float) -> None:
        self.shift = 0  # the bits that have been dropped
        self._most = most
        self._parts = [np.zeros(0, np.int32)]
        self._waiting = 0

    def add(self, pixels: np.ndarray) -> None:
        pixels = pixels >> self.shift
        self._parts.append(pixels[np.diff(pixels, prepend=-1) != 0])
        self._waiting += self._parts[-1].size
        if self._waiting > MERGED_AT + self._parts[0].size:
            self.distinct()

    def distinct(self, least_shift: int = 0) -> np.ndarray:
        pixels = np.unique(np.concatenate(self._parts))
        while pixels.size > self._most or self.shift < least_shift:
            pixels = np.unique(pixels >> 2)
            self.shift += 2
        self._parts = [pixels]
        self._waiting = 0
        return pixels


def seen_pixels(
    timelines: Timelines, plan: Plan, pixel_grid: PixelGrid, team: Team, log: Log, most: float = math.inf
) -> tuple[PixelGrid, np.ndarray]:
    """Collective: in order, on the finest grid up to this one in which there are at most `most` of them."""
    seen = [_Seen(most) for _ in range(team.workers.count)]

    def add(worker: int, chunk: Chunk) -> None:
        span = chunk.detectors[0], chunk.start, chunk.stop
        pixels = timelines.pointing(*span, pixel_grid).pixels
        seen[worker].add(pixels[(pixels >= 0) & np.isfinite(timelines.signal(*span))])

    walk(plan.chunks([(row,) for row in range(plan.layout.rows)]), add, team, log)
    for each in seen:
        each.distinct()
    shift = team.max(max(each.shift for each in seen))
    own = [each.distinct(shift) for each in seen]

    everyones = _Seen(most)
    for pixels in team.gather(np.concatenate(own)):
        everyones.add(pixels)
    pixels = everyones.distinct()
    return pixel_grid.with_side(pixel_grid.side >> (shift + everyones.shift) // 2), pixels
