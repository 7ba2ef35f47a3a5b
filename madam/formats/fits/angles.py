"""Columns of angles: their units, and those whose names show a longitude or a latitude."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from madam.errors import InputError
from madam.formats import units
from madam.formats.fits.headers import Column, Table

HORIZONTAL = "horizontal"


class System(NamedTuple):
    """The usual names of a system's two coordinates, as patterns."""

    frame: str  # "E", "G", "C" or HORIZONTAL; empty if the names do not tell
    longitude: str
    latitude: str


# The first that fits a name counts.
_SYSTEMS = (
    System("C", r"RA|R_A|RIGHT_?ASC(ENSION)?", r"DEC?|DECL|DECLINATION"),
    System("G", r"G(AL|ALACTIC)?_?LON(G|GITUDE)?|LII|GAL_?L", r"G(AL|ALACTIC)?_?LAT(ITUDE)?|BII|GAL_?B"),
    System("E", r"E(CL|CLIPTIC)?_?LON(G|GITUDE)?", r"E(CL|CLIPTIC)?_?LAT(ITUDE)?"),
    System("", r"LON(G|GITUDE)?", r"LAT(ITUDE)?"),
    System(HORIZONTAL, r"AZ|AZIM|AZIMUTH", r"EL|ELEV|ELEVATION|ALT|ALTITUDE"),
)
# These mean other things too, so they count only as whole names, and side by side.
_LETTERS = (System("C", "ALPHA", "DELTA"), System("G", "L", "B"), System("E", "LAMBDA", "BETA"))
_POLAR = re.compile(r"THETA|PHI|PSI|CO[-_ ]?(LAT|DEC)")


class Coordinate(NamedTuple):
    column: Column
    frame: str
    is_latitude: bool


def _is_named(column: Column, pattern: str) -> bool:
    """As RA is in raj2000, RA_DEG and ObsRa."""
    name = re.sub("(?<=[a-z])(?=[A-Z][a-z])|[-. ]", "_", column.name).upper()
    return bool(re.search(rf"(?<![A-Z])({pattern})(J|B|DEG|RAD|ICRS|OBS)?(?![A-Z])", name))


def is_polar(column: Column) -> bool:
    """Is it named as theta, phi or psi?"""
    return bool(_POLAR.search(column.name.upper()))


def coordinates_among(columns: Sequence[Column]) -> list[Coordinate]:
    """Those whose names show a longitude or a latitude, in their order."""
    names = {each.name.upper() for each in columns}
    letters = [each for each in _LETTERS if {each.longitude, each.latitude} <= names]
    found = []
    for column in (each for each in columns if not is_polar(each)):
        fitting = [
            Coordinate(column, system.frame, is_latitude)
            for system in (*_SYSTEMS, *letters)
            for is_latitude, pattern in ((False, system.longitude), (True, system.latitude))
            if (column.name.upper() == pattern if system in letters else _is_named(column, pattern))
        ]
        found += fitting[:1]
    return found


def rescaled(column: Column, factor: float, offset: float = 0.0) -> Column:
    return replace(column, scale=column.scale * factor, zero=column.zero * factor + offset)


def in_radians(table: Table, columns: Sequence[Column], default_unit: str) -> list[Column]:
    scales = []
    for column in columns:
        unit = column.unit if units.is_stated(column.unit) else default_unit
        scale = units.radians_in(unit)
        if unit and scale is None:
            raise InputError(
                f"{table}: the angle {column.name!r} has the unit {column.unit!r}. Its TUNIT must be rad or deg."
            )
        scales.append(scale)
    if None in scales and set(scales) - {None, 1.0}:
        raise InputError(
            f"{table}: some angles are not in radians, and {columns[scales.index(None)].name!r} has no unit. "
            "Give it a TUNIT too."
        )
    return [rescaled(each, scale or 1) for each, scale in zip(columns, scales, strict=True)]


def from_latitude(table: Table, columns: Sequence[Column], default_unit: str) -> list[Column]:
    """Theta, phi and any psi in radians, from a latitude, a longitude and that psi."""
    latitude, longitude, *psi = columns
    if not default_unit and not (units.is_stated(latitude.unit) and units.is_stated(longitude.unit)):
        raise InputError(
            f"{table}: the longitude {longitude.name!r} and latitude {latitude.name!r} may be degrees or radians. "
            "Give both a TUNIT, or set angle_unit in a YAML dataset section of format tables."
        )
    if units.seconds_in(longitude.unit) == 3600:
        longitude = replace(longitude, unit="hourangle")
    latitude, *others = in_radians(table, [latitude, longitude, *psi], default_unit)
    return [rescaled(latitude, -1, math.pi / 2), *others]


def as_named(table: Table, columns: Sequence[Column], default_unit: str) -> tuple[list[Column], str]:
    """Theta, phi and any psi in radians from the columns given for them, and the frame that their names show.

    A longitude and a latitude are read as such, in either order.
    """
    first, second, *psi = columns
    known = {each.column: each for each in coordinates_among([first, second])}
    # Beside RA, a column of unknown name is likelier a declination than a colatitude.
    is_phi = second not in known or (not known[second].is_latitude and (is_polar(first) or not known[second].frame))
    if first not in known and is_phi:
        return in_radians(table, columns, default_unit), ""
    frames = {each.frame for each in known.values()}
    if {each.is_latitude for each in known.values()} != {False, True} or len(frames) > 1 or HORIZONTAL in frames:
        raise InputError(
            f"{table}: {first.name!r} and {second.name!r} are named neither as theta and phi, nor as a longitude and "
            "a latitude on the sky. Name the right columns with dataset.pointing.longitude and latitude, or rename "
            "a colatitude THETA."
        )
    latitude, longitude = (first, second) if known[first].is_latitude else (second, first)
    return from_latitude(table, [latitude, longitude, *psi], default_unit), frames.pop()
