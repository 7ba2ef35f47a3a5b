"""The frame of an observation's boresight. No file names it, but the orbit around the Sun shows it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from madam.formats.hdf5.files import find_field
from madam.formats.hdf5.reader import FieldReader
from madam.pointing import frames

USUAL_BORESIGHT = "boresight_radec"
OTHER = "other"  # the files show that it is none of the three frames
TOLERANCE = math.radians(5)  # the frames' poles are at least 23° apart
YEARLY = 2 * math.pi / 3.156e7  # radians per second

MiddleRow = Callable[[str, int], np.ndarray]  # a shared field's name and width -> that row, or NaN


def middle_row_in(file: Any, reader: FieldReader, name: str, width: int) -> np.ndarray:
    """NaN unless the file has such a field."""
    found = file.get(f"shared/{name}")
    shape: tuple[int, ...] = getattr(found, "shape", None) or ()
    if len(shape) != 2 or shape[1] != width or not shape[0] or found.dtype.kind != "f":
        return np.full(width, np.nan)
    field = find_field(file, found.name, shape)
    return reader.read(field, shape[0] // 2, shape[0] // 2 + 1)[0].astype(float)


def _of_orbit(position: np.ndarray, velocity: np.ndarray) -> str:
    """Position × velocity is the ecliptic pole. An orbit that takes no year is around something else."""
    pole = np.cross(position, velocity)
    if not YEARLY / 2 < np.linalg.norm(pole) / (position @ position) < 2 * YEARLY:
        return ""
    for frame in frames.FRAME_NAMES:
        turn = frames.between("E", frame)
        expected = frames.compose(turn, (0.0, 0.0, 1.0, 0.0), frames.inverse(turn))[:3]
        if expected @ pole > math.cos(TOLERANCE) * np.linalg.norm(pole):
            return frame
    return OTHER


def _of_copy(boresight: np.ndarray, usual: np.ndarray, usual_frame: str) -> str:
    """Of a second boresight, by the rotation that makes it from the usual one."""
    for frame in frames.FRAME_NAMES:
        if abs(frames.compose(frames.between(usual_frame, frame), usual) @ boresight) > math.cos(TOLERANCE / 2):
            return frame
    return OTHER


def velocity_frame(middle_row: MiddleRow) -> str:
    """That of the field `velocity`; empty unless it is of an orbit around the Sun."""
    with np.errstate(all="ignore"):
        frame = _of_orbit(*(middle_row(name, 3) for name in ("position", "velocity")))
    return "" if frame == OTHER else frame


def shown_frame(boresight: str, middle_row: MiddleRow) -> str:
    """E, G, C or OTHER; empty if the file does not show it."""
    if "azel" in boresight:
        return OTHER
    with np.errstate(all="ignore"):
        frame = _of_orbit(*(middle_row(name, 3) for name in ("position", "velocity")))
        if boresight == USUAL_BORESIGHT or frame == OTHER:
            return frame
        own, usual = (middle_row(name, 4) for name in (boresight, USUAL_BORESIGHT))
        return _of_copy(own, usual, frame or "C") if np.linalg.norm(own) * np.linalg.norm(usual) > 0.5 else frame
