"""The smallest flat grid, of a given projection and pixel size, that holds a field."""

import math

import numpy as np

from madam.errors import InputError
from madam.pointing.geometry import Geometry, longitude_and_latitude, north_up

WIDEST_TANGENT = 75.0  # degrees from the centre


def _middle_longitude(longitudes: np.ndarray) -> float:
    """Opposite the widest gap."""
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = int(gaps.argmax())
    return float(ordered[widest] + gaps[widest] / 2 + 180) % 360


def _pixel_range(low: float, high: float) -> tuple[int, int]:
    """The first pixel and their number, for places that count from a pixel's centre."""
    first = math.floor(low + 0.5)
    return first, math.floor(high + 0.5) - first + 1


def _plate_carree(frame: str, vectors: np.ndarray, margin: float, degrees: float) -> Geometry:
    """A part of the Fejér-1 grid, as pixell's are: pixel edges lie at longitude 0 and at the south pole."""
    longitudes, latitudes = longitude_and_latitude(vectors)
    middle = (math.floor(_middle_longitude(longitudes) / degrees) + 0.5) * degrees
    eastwards = (longitudes - middle + 180) % 360 - 180
    margins = margin / np.cos(np.radians(np.minimum(np.abs(latitudes) + margin, 90)))  # a pole takes all longitudes

    around = math.ceil(360 / degrees - 1e-6)
    first_column, width = _pixel_range(np.min(-eastwards - margins) / degrees, np.max(margins - eastwards) / degrees)
    if width >= around:
        first_column, width = -(around // 2), around

    lowest = max(latitudes.min() - margin, -90 + 1e-9)
    highest = min(latitudes.max() + margin, 90 - 1e-9)
    equator = 90 / degrees - 0.5  # its row in the whole sky's grid
    first_row, height = _pixel_range(equator + lowest / degrees, equator + highest / degrees)
    return north_up("CAR", frame, (middle, 0.0), degrees, (-first_column, equator - first_row), (width, height))


def _tangent(frame: str, vectors: np.ndarray, margin: float, degrees: float) -> Geometry:
    centre = vectors.mean(axis=1)
    nearness = centre @ vectors / max(float(np.linalg.norm(centre)), 1e-30)
    if not nearness.min() > math.cos(math.radians(WIDEST_TANGENT)):
        raise InputError(
            f"projection = TAN holds a field within {WIDEST_TANGENT:g} degrees of its centre, and this one is wider. "
            "Set projection = CAR, or remove the key for HEALPix."
        )
    longitude, latitude = longitude_and_latitude(centre)
    tangent_point = round(float(longitude), 4) % 360, round(float(latitude), 4)

    columns, rows = north_up("TAN", frame, tangent_point, degrees, (0, 0)).places(vectors)
    margins = margin / degrees / nearness**2
    first_column, width = _pixel_range(np.min(columns - margins), np.max(columns + margins))
    first_row, height = _pixel_range(np.min(rows - margins), np.max(rows + margins))
    return north_up("TAN", frame, tangent_point, degrees, (-first_column, -first_row), (width, height))


def fit_geometry(projection: str, frame: str, vectors: np.ndarray, margin: float, degrees: float) -> Geometry:
    """For all that lies within `margin` degrees of the directions `vectors` (3, n)."""
    fit = _plate_carree if projection == "CAR" else _tangent
    geometry = fit(frame, vectors, margin, degrees)
    if not geometry.is_addressable:
        raise InputError(
            f"This field needs {geometry.width} × {geometry.height} pixels, and a flat grid holds 2³¹. "
            "Raise pixel_size."
        )
    return geometry
