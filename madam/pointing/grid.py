"""Pixel grids: how directions on the sky become pixel numbers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from madam.pointing import healpix
from madam.pointing.boresight import Boresight
from madam.pointing.centres import pixel_centres
from madam.pointing.frames import Quaternion
from madam.pointing.mask import SkyMask
from madam.pointing.satellite import Attitude

# int32 pixels, with −1 for a flag, and float32 cos 2ψ and sin 2ψ; each (samples,)
Located = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class PixelGrid(ABC):
    """Square faces of `side` × `side` pixels, each numbered in Z-order.

    So dropping two bits of a pixel's number gives its parent, in the grid with half the side. The solver needs no more.
    """

    side: int  # a power of 2

    @property
    @abstractmethod
    def faces(self) -> int: ...

    @property
    def pixels(self) -> int:
        return self.faces * self.side**2

    def with_side(self, side: int) -> Self:
        return replace(self, side=side)

    def shift_to(self, coarser: "PixelGrid") -> int:
        """The bits to drop from a pixel's number."""
        return 2 * (self.side.bit_length() - coarser.side.bit_length())

    @property
    @abstractmethod
    def pixel_size(self) -> float:
        """The root of a pixel's area, in radians."""

    @abstractmethod
    def centres(self, pixels: np.ndarray) -> np.ndarray:
        """Unit vectors (3, pixels)."""

    @abstractmethod
    def masked(self, mask: SkyMask, pixels: np.ndarray) -> np.ndarray:
        """bool: is any part of each pixel masked?"""

    @abstractmethod
    def from_angles(
        self, theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, turn: float, rotation: Quaternion
    ) -> Located:
        """From contiguous float64 radians. `turn` is added to psi, and `rotation` leads to the map's frame."""

    @abstractmethod
    def from_boresight(self, boresight: Boresight, mount: Quaternion) -> Located: ...

    @abstractmethod
    def from_attitude(
        self, attitude: Attitude, mount: Quaternion, start: int, stop: int, rotation: Quaternion
    ) -> Located: ...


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

    def masked(self, mask: SkyMask, pixels: np.ndarray) -> np.ndarray:
        return mask.covers(pixels.astype(np.int64), self.side)

    def from_angles(
        self, theta: np.ndarray, phi: np.ndarray, psi: np.ndarray, turn: float, rotation: Quaternion
    ) -> Located:
        return healpix.from_angles(theta, phi, psi, self.side, turn, rotation)

    def from_boresight(self, boresight: Boresight, mount: Quaternion) -> Located:
        return boresight.pointing(mount, self.side)

    def from_attitude(
        self, attitude: Attitude, mount: Quaternion, start: int, stop: int, rotation: Quaternion
    ) -> Located:
        return attitude.pointing(mount, start, stop, self.side, rotation)


def finer(one: PixelGrid, other: PixelGrid) -> PixelGrid:
    return one if one.side >= other.side else other


def coarser(one: PixelGrid, other: PixelGrid) -> PixelGrid:
    return one if one.side <= other.side else other
