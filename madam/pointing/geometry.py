"""An image's place on the sky: the CAR and TAN projections of the FITS standard (Calabretta & Greisen 2002)."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from madam.pointing.flat import FACE_ORDER, Flat

PROJECTIONS = ("CAR", "TAN")
AXIS_NAMES = {"C": ("RA--", "DEC-"), "G": ("GLON", "GLAT"), "E": ("ELON", "ELAT")}
MOST_PIXELS = 1 << 31  # of an image whose sides are rounded up to whole faces

Matrix = tuple[tuple[float, ...], ...]


def as_matrix(values: Any) -> Matrix:
    return tuple(tuple(row) for row in np.asarray(values, float).tolist())


def unit_vectors(longitude: Any, latitude: Any) -> np.ndarray:
    """(3, ...), from degrees."""
    longitude, latitude = np.broadcast_arrays(np.radians(longitude), np.radians(latitude))
    return np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])


def longitude_and_latitude(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In degrees."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True)
class Geometry:
    """Columns and rows count from 0 at the first pixel's centre, as in astropy.

    The *plane* coordinates are FITS's intermediate ones, in degrees: `scales` · ((column, row) − `reference`).
    For CAR they are the longitude and latitude about `axes`. For TAN, the last axis is the tangent point.
    """

    projection: str
    frame: str  # "C", "G" or "E"
    width: int
    height: int
    axes: Matrix  # (3, 3): unit vectors on the sky, as rows
    scales: Matrix  # (2, 2)
    reference: tuple[float, float]
    cards: tuple[tuple[str, Any], ...]  # that say the same in a header

    @property
    def faces(self) -> tuple[int, int]:
        """Down, and across."""
        return -(-self.height >> FACE_ORDER), -(-self.width >> FACE_ORDER)

    @property
    def is_addressable(self) -> bool:
        return math.prod(self.faces) << 2 * FACE_ORDER < MOST_PIXELS

    @functools.cached_property
    def pixel_degrees(self) -> float:
        """The root of a pixel's area, at the image's centre."""
        corners = self.directions(self.width / 2 + np.array([-1, 0, -1]), self.height / 2 + np.array([-1, -1, 0]))
        area = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        return math.degrees(area**0.5)

    def _plane(self, columns: Any, rows: Any) -> np.ndarray:
        offsets = np.broadcast_arrays(np.subtract(columns, self.reference[0]), np.subtract(rows, self.reference[1]))
        return np.tensordot(self.scales, offsets, 1)

    def directions(self, columns: Any, rows: Any) -> np.ndarray:
        """Unit vectors (3, ...)."""
        x, y = self._plane(columns, rows)
        if self.projection == "CAR":
            native = unit_vectors(x, y)
        else:
            native = np.array([x, y, np.full(x.shape, math.degrees(1))])
            native /= np.linalg.norm(native, axis=0)
        return np.tensordot(np.transpose(self.axes), native, 1)

    @functools.cached_property
    def _middle(self) -> float:
        """CAR's longitude at the image's centre. Its seam is put opposite, so that no field is a special case."""
        return float(self._plane((self.width - 1) / 2, (self.height - 1) / 2)[0])

    def places(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns and rows of directions (3, ...). NaN behind a tangent plane."""
        native = np.tensordot(self.axes, vectors, 1)
        if self.projection == "CAR":
            x, y = longitude_and_latitude(native)
            x = (x - self._middle + 180) % 360 - 180 + self._middle
        else:
            x, y = np.degrees(native[:2] / np.where(native[2] > 0, native[2], np.nan))
        columns, rows = np.tensordot(np.linalg.inv(self.scales), [x, y], 1)
        return columns + self.reference[0], rows + self.reference[1]

    @functools.cached_property
    def for_kernels(self) -> Flat:
        axes = np.array(self.axes)
        if self.projection == "CAR":
            seam = math.radians(self._middle - 180)
            axes[:2] = np.array([[math.cos(seam), math.sin(seam)], [-math.sin(seam), math.cos(seam)]]) @ axes[:2]
            to_plane = np.array([[90, 0, self._middle - 180], [0, -90, 90]])
        else:
            to_plane = math.degrees(1) * np.eye(2, 3)

        to_image = np.linalg.solve(self.scales, to_plane)
        to_image[:, 2] += np.add(self.reference, 0.5)
        columns, rows = as_matrix(to_image)
        return Flat(self.projection == "TAN", as_matrix(axes), columns, rows, self.width, self.height, self.faces[1])  # type: ignore[arg-type]


def north_up(
    projection: str,
    frame: str,
    centre: tuple[float, float],
    degrees: float,
    reference: tuple[float, float],
    size: tuple[int, int] = (1, 1),
) -> Geometry:
    """With east to the left. `centre` is the longitude and latitude of the `reference`, and `size` is width first.

    CAR's latitude must be 0, or the grid would be oblique.
    """
    longitude, latitude = centre
    towards = unit_vectors(longitude, latitude)
    east = unit_vectors(longitude + 90, 0)
    north = np.cross(towards, east)
    axes = [towards, east, north] if projection == "CAR" else [east, north, towards]

    cards: list[tuple[str, Any]] = []
    for axis, (name, value, step) in enumerate(zip(AXIS_NAMES[frame], centre, (-degrees, degrees), strict=True), 1):
        own = {"CTYPE": f"{name}-{projection}", "CUNIT": "deg", "CRVAL": float(value), "CDELT": step}
        cards += [(f"{key}{axis}", each) for key, each in (own | {"CRPIX": reference[axis - 1] + 1.0}).items()]
    cards += [("RADESYS", "ICRS")] if frame == "C" else []
    scales = as_matrix(np.diag([-degrees, degrees]))
    return Geometry(projection, frame, *size, as_matrix(axes), scales, reference, tuple(cards))
