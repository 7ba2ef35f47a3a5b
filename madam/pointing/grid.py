"""Pixel grids: how directions on the sky become pixel numbers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from madam.pointing.centres import even_bits, pixel_centres
from madam.pointing.flat import FACE_ORDER, Flat
from madam.pointing.geometry import Geometry


@dataclass(frozen=True)
class PixelGrid(ABC):
    """Square faces of `side` × `side` pixels, each numbered in Z-order.

    So dropping two bits of a pixel's number gives its parent, in the grid with half the side. The solver needs no more.
    """

    side: int  # a power of 2
    offsets_side: int = field(default=0, kw_only=True)  # pointing also gives offsets within the pixels of this side

    @property
    @abstractmethod
    def faces(self) -> int: ...

    @property
    def pixels(self) -> int:
        return self.faces * self.side**2

    def with_side(self, side: int) -> Self:
        return replace(self, side=side, offsets_side=0)

    def with_offsets_in(self, coarser: "PixelGrid") -> Self:
        return replace(self, offsets_side=coarser.side)

    def shift_to(self, coarser: "PixelGrid") -> int:
        """The bits to drop from a pixel's number."""
        return 2 * (self.side.bit_length() - coarser.side.bit_length())

    @property
    def orders(self) -> tuple[int, int]:
        """For the kernels, as is `flat`."""
        return self.side.bit_length() - 1, (self.offsets_side or self.side).bit_length() - 1

    @property
    def flat(self) -> Flat | None:
        return None

    @property
    @abstractmethod
    def pixel_size(self) -> float:
        """The root of a pixel's area, in radians."""

    @abstractmethod
    def centres(self, pixels: np.ndarray) -> np.ndarray:
        """Unit vectors (3, ...)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one component of a whole map, as the user gets it."""
        return (self.pixels,)

    def numbers(self, pixels: np.ndarray) -> np.ndarray:
        """Their places in such a map, when it is flattened."""
        return pixels

    @abstractmethod
    def described(self, which: str) -> str:
        """In a message, as the keys set it. `which` is "map" or "cross"."""

    @abstractmethod
    def coarsening(self, which: str) -> str:
        """The remedy that makes its pixels larger."""

    @abstractmethod
    def refining(self) -> str:
        """The remedy that makes these destriping pixels smaller."""


@dataclass(frozen=True)
class Healpix(PixelGrid):
    """In NESTED order. `side` is nside."""

    @property
    def faces(self) -> int:
        return 12

    @property
    def pixel_size(self) -> float:
        return float(np.sqrt(np.pi / 3) / self.side)

    def centres(self, pixels: np.ndarray) -> np.ndarray:
        return pixel_centres(self.side, pixels)

    def described(self, which: str) -> str:
        return f"at nside_{which} = {self.side}"

    def coarsening(self, which: str) -> str:
        return f"lower nside_{which}"

    def refining(self) -> str:
        return f"raise nside_cross above {self.side}"


@dataclass(frozen=True)
class FlatGrid(PixelGrid):
    """An image, or with a smaller side, blocks of its pixels. The last faces of each row and column overhang it."""

    geometry: Geometry

    @classmethod
    def of(cls, geometry: Geometry) -> "FlatGrid":
        return cls(1 << FACE_ORDER, geometry)

    @property
    def faces(self) -> int:
        return math.prod(self.geometry.faces)

    @property
    def flat(self) -> Flat:
        return self.geometry.for_kernels

    @property
    def factor(self) -> float:
        """The image's pixels along the side of one of these."""
        return (1 << FACE_ORDER) / self.side

    @property
    def pixel_size(self) -> float:
        return math.radians(self.geometry.pixel_degrees) * self.factor

    def places(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their columns and rows, in this grid's own pixels."""
        face, within = np.divmod(pixels.astype(np.int64), self.side**2)
        face_row, face_column = np.divmod(face, self.geometry.faces[1])
        return face_column * self.side + even_bits(within), face_row * self.side + even_bits(within >> 1)

    def centres(self, pixels: np.ndarray) -> np.ndarray:
        columns, rows = ((each + 0.5) * self.factor - 0.5 for each in self.places(pixels))
        return self.geometry.directions(columns, rows)

    @property
    def shape(self) -> tuple[int, int]:
        return math.ceil(self.geometry.height / self.factor), math.ceil(self.geometry.width / self.factor)

    def numbers(self, pixels: np.ndarray) -> np.ndarray:
        columns, rows = self.places(pixels)
        return rows * self.shape[1] + columns

    def described(self, which: str) -> str:
        return f"in {self.geometry.projection} pixels of {math.degrees(self.pixel_size) * 60:.3g} arcmin"

    def coarsening(self, which: str) -> str:
        return "raise cross_factor" if which == "cross" else "use larger pixels"

    def refining(self) -> str:
        return "lower cross_factor" if self.factor > 1 else "use smaller pixels"


def finer(one: PixelGrid, other: PixelGrid) -> PixelGrid:
    return one if one.side >= other.side else other


def coarser(one: PixelGrid, other: PixelGrid) -> PixelGrid:
    return one if one.side <= other.side else other
