"""Destriping masks, in HEALPix or as an image. Either kind serves either kind of grid."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from madam.pointing.geometry import Geometry, longitude_and_latitude
from madam.pointing.grid import Healpix, PixelGrid
from madam.pointing.locating import from_angles

ORDER = 29  # HEALPix's finest
FINEST = Healpix(8192)  # of the pointing kernels
MOST_POINTS = 8  # along a pixel's side, at which a mask on another grid is looked up


def shift_to_finest(nside: int) -> int:
    return 2 * (ORDER + 1 - nside.bit_length())


class SkyMask(ABC):
    @property
    @abstractmethod
    def pixel_size(self) -> float:
        """In radians."""

    @abstractmethod
    def at(self, vectors: np.ndarray) -> np.ndarray:
        """bool (n,): is each of the directions (3, n) masked?"""

    def covers(self, pixels: np.ndarray, pixel_grid: PixelGrid) -> np.ndarray:
        """Is any part of each pixel masked? It is looked up at points that are as dense as its own pixels."""
        doublings = math.ceil(math.log2(pixel_grid.pixel_size / self.pixel_size) - 0.1)
        points = min(1 << max(doublings, 0), MOST_POINTS)
        fine = pixel_grid.with_side(points * pixel_grid.side)

        first_children = pixels.reshape(-1).astype(np.int64) * points**2
        masked = np.zeros(pixels.size, bool)
        for child in range(points**2):
            masked |= self.at(fine.centres(first_children + child))
        return masked.reshape(pixels.shape)


@dataclass(frozen=True)
class HealpixMask(SkyMask):
    """As ranges of NESTED pixels, so that no rank holds a whole sky."""

    edges: np.ndarray  # rising pixel numbers at ORDER: where a masked range starts, stops, starts, ...

    @functools.cached_property
    def pixel_size(self) -> float:
        bits = int(np.bitwise_or.reduce(self.edges, initial=1 << 2 * ORDER))
        unused = ((bits & -bits).bit_length() - 1) // 2
        return Healpix(1 << ORDER - unused).pixel_size

    def at(self, vectors: np.ndarray) -> np.ndarray:
        longitudes, latitudes = np.radians(longitude_and_latitude(vectors))
        return self.covers(from_angles(np.pi / 2 - latitudes, longitudes, longitudes, FINEST).pixels, FINEST)

    def covers(self, pixels: np.ndarray, pixel_grid: PixelGrid) -> np.ndarray:
        if not isinstance(pixel_grid, Healpix):
            return super().covers(pixels, pixel_grid)
        pixels = pixels.astype(np.int64, copy=False)
        shift = shift_to_finest(pixel_grid.side)
        before = np.searchsorted(self.edges, pixels << shift, "right")
        return (before % 2 == 1) | (before < np.searchsorted(self.edges, (pixels + 1) << shift, "left"))


@dataclass(frozen=True)
class ImageMask(SkyMask):
    """All that lies outside the image is masked."""

    geometry: Geometry
    kept: np.ndarray  # uint8 (rows, columns / 8): a bit for each pixel, as `numpy.packbits` has them

    @property
    def pixel_size(self) -> float:
        return math.radians(self.geometry.pixel_degrees)

    def at(self, vectors: np.ndarray) -> np.ndarray:
        columns, rows = (np.floor(each + 0.5) for each in self.geometry.places(vectors))
        inside = (columns >= 0) & (columns < self.geometry.width) & (rows >= 0) & (rows < self.geometry.height)
        columns, rows = (each[inside].astype(np.int64) for each in (columns, rows))

        masked = np.ones(inside.size, bool)
        masked[inside] = self.kept[rows, columns >> 3] >> (7 - (columns & 7)) & 1 == 0
        return masked
