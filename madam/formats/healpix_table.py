"""A HEALPix map that the user names: a table of any ordering and nside, whole or partial."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from madam.errors import InputError
from madam.formats.fits.headers import DTYPES, Column, Header, Table, find_table, frame_in, split_hdu
from madam.formats.fits.integrity import verify_checksums
from madam.pointing.frames import FRAME_NAMES
from madam.pointing.mask import ORDER

MOST_UNPACKED = 8 << 30  # a mask packs very well, and may hold doubles at nside 8192


class MapTable(NamedTuple):
    table: Table
    header: Header
    columns: list[Column]  # the pixels' if it is explicit, and then those that were asked for
    has_more: bool  # columns
    nside: int
    is_nested: bool
    is_explicit: bool


def _check_frame(what: str, table: Table, header: Header, frame: str, warn: Callable[[str], None]) -> None:
    own = frame_in(table, header)
    if own and frame and own != frame:
        remedy = f"Set to_galactic = T, or rotate the {what}." if own == "G" else f"Rotate the {what}."
        raise InputError(
            f"The {what} {table} is in {FRAME_NAMES[own]} coordinates, and the map in {FRAME_NAMES[frame]}. {remedy}"
        )
    if own and not frame:
        warn(
            f"The {what} {table} is in {FRAME_NAMES[own]} coordinates. "
            "The pointing does not name its own, and must be the same."
        )


def find_map(path: Path, what: str, frame: str, warn: Callable[[str], None], checksums: bool, most: int) -> MapTable:
    """With up to `most` columns of values. `what` names it in messages, and `frame` is the one that it must have."""
    name, hdu = (str(path), "1") if path.exists() else split_hdu(str(path))
    table, header, every = find_table(Path(name), hdu, MOST_UNPACKED)
    if checksums:
        verify_checksums(table, header)
    _check_frame(what, table, header, frame, warn)
    ordering = str(header.anywhere("ORDERING") or "").strip().upper()[:4]
    if ordering not in ("RING", "NEST"):
        raise InputError(f"The {what} {table} does not say whether it is RING or NESTED. Add the ORDERING key.")

    explicit = (
        str(header.get("INDXSCHM")).strip().upper() == "EXPLICIT"
        or str(header.get("OBJECT")).strip().upper() == "PARTIAL"
    )
    columns = every[: most + explicit]
    if len(columns) <= explicit or any(
        each.code not in DTYPES or each.repeat != columns[0].repeat or not each.repeat for each in columns
    ):
        raise InputError(f"The {what} {table} needs {'a pixel column and ' * explicit}a first column of numbers.")

    listed = table.rows * columns[0].repeat
    nside = header.anywhere("NSIDE") or (0 if explicit else math.isqrt(listed // 12))
    with contextlib.suppress(ValueError, OverflowError):  # healpy also takes 16.0 and '16'
        nside = int(float(nside)) if float(nside) % 1 == 0 else nside
    valid = isinstance(nside, int) and 0 < nside <= 1 << (13 if ordering == "RING" else ORDER)
    if not valid or (not explicit and listed != 12 * nside**2) or (ordering == "NEST" and nside & (nside - 1)):
        raise InputError(
            f"The {what} {table} has {listed} values and NSIDE = {nside}, which is not a HEALPix map. Write it again."
        )
    return MapTable(table, header, columns, len(every) > len(columns), nside, ordering == "NEST", explicit)
