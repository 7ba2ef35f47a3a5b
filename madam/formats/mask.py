"""`file_inmask`: a HEALPix table of any ordering and nside, whole or partial; or an image."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from madam.errors import InputError
from madam.formats.fits.headers import DTYPES, Column, Header, Table, find_table, frame_in, holds_image, split_hdu
from madam.formats.fits.integrity import verify_checksums
from madam.formats.fits.tables import TableReader
from madam.formats.image_mask import read_image_mask
from madam.pointing.frames import FRAME_NAMES
from madam.pointing.mask import ORDER, HealpixMask, SkyMask, shift_to_finest

PIECE = 1 << 20
MOST_UNPACKED = 8 << 30  # a mask packs very well, and may hold doubles at nside 8192


def _kept_pixels(table: Table, columns: list[Column], explicit: bool, count: int) -> Iterator[np.ndarray]:
    reader, listed = TableReader(), table.rows * columns[0].repeat
    for start in range(0, listed, PIECE):
        *index, values = reader.read(table, columns, start, min(start + PIECE, listed))
        if explicit and not np.all((index[0] >= 0) & (index[0] < count)):
            raise InputError(f"The mask {table} lists pixels outside 0 to {count - 1}. Check its NSIDE.")
        yield index[0][values >= 0.5].astype(np.int64) if explicit else start + np.flatnonzero(values >= 0.5)


def _toggles(pixels: np.ndarray) -> np.ndarray:
    """Where runs of these distinct, rising pixels start and stop."""
    jumps = np.flatnonzero(np.diff(pixels) > 1)
    return np.concatenate([pixels[:1], pixels[jumps] + 1, pixels[jumps + 1], pixels[-1:] + 1])


def _from_ring(kept: Iterator[np.ndarray], nside: int) -> tuple[Iterator[np.ndarray], int]:
    """In NESTED order. An nside that is no power of two is sampled on a grid at least twice as fine."""
    import healpy

    whole = np.zeros(12 * nside**2, bool)
    for pixels in kept:
        whole[pixels] = True
    fine = nside if nside & (nside - 1) == 0 else 4 << (nside.bit_length() - 1)

    def nested() -> Iterator[np.ndarray]:
        for start in range(0, 12 * fine**2, PIECE):
            pixels = np.arange(start, min(start + PIECE, 12 * fine**2))
            ring = (
                healpy.nest2ring(nside, pixels)
                if fine == nside
                else healpy.vec2pix(nside, *healpy.pix2vec(fine, pixels, True))
            )
            yield pixels[whole[ring]]

    return nested(), fine


def _check_frame(table: Table, header: Header, frame: str, warn: Callable[[str], None]) -> None:
    own = frame_in(table, header)
    if own and frame and own != frame:
        remedy = "Set to_galactic = T, or rotate the mask." if own == "G" else "Rotate the mask."
        raise InputError(
            f"The mask {table} is in {FRAME_NAMES[own]} coordinates, and the map in {FRAME_NAMES[frame]}. {remedy}"
        )
    if own and not frame:
        warn(
            f"The mask {table} is in {FRAME_NAMES[own]} coordinates. "
            "The pointing does not name its own, and must be the same."
        )


def read_mask(path: Path, frame: str, warn: Callable[[str], None], checksums: bool = True) -> SkyMask:
    """Values below 0.5, NaN, and pixels that a partial-sky file does not list, are masked."""
    name, hdu = (str(path), "1") if path.exists() else split_hdu(str(path))
    if path.exists() and holds_image(path, MOST_UNPACKED):
        return read_image_mask(path, frame)
    table, header, columns = find_table(Path(name), hdu, MOST_UNPACKED)
    if checksums:
        verify_checksums(table, header)
    _check_frame(table, header, frame, warn)
    ordering = str(header.anywhere("ORDERING") or "").strip().upper()[:4]
    if ordering not in ("RING", "NEST"):
        raise InputError(f"The mask {table} does not say whether it is RING or NESTED. Add the ORDERING key.")
    explicit = (
        str(header.get("INDXSCHM")).strip().upper() == "EXPLICIT"
        or str(header.get("OBJECT")).strip().upper() == "PARTIAL"
    )
    if len(columns) > 1 + explicit:
        warn(f"The mask {table} has several columns. The first, {columns[explicit].name!r}, is used.")
    columns = columns[: 1 + explicit]
    if len(columns) <= explicit or any(
        each.code not in DTYPES or each.repeat != columns[0].repeat or not each.repeat for each in columns
    ):
        raise InputError(f"The mask {table} needs {'a pixel column and ' * explicit}a first column of numbers.")
    listed = table.rows * columns[0].repeat
    nside = header.anywhere("NSIDE") or (0 if explicit else math.isqrt(listed // 12))
    with contextlib.suppress(ValueError, OverflowError):  # healpy also takes 16.0 and '16'
        nside = int(float(nside)) if float(nside) % 1 == 0 else nside
    valid = isinstance(nside, int) and 0 < nside <= 1 << (13 if ordering == "RING" else ORDER)
    if not valid or (not explicit and listed != 12 * nside**2) or (ordering == "NEST" and nside & (nside - 1)):
        raise InputError(
            f"The mask {table} has {listed} values and NSIDE = {nside}, which is not a HEALPix map. Write it again."
        )
    kept = _kept_pixels(table, columns, explicit, 12 * nside**2)
    if ordering == "RING":
        kept, nside = _from_ring(kept, nside)
    elif explicit:
        kept = iter([np.unique(np.concatenate([np.empty(0, np.int64), *kept]))])
    toggles, counts = np.unique(np.concatenate([[0, 12 * nside**2], *map(_toggles, kept)]), return_counts=True)
    return HealpixMask(toggles[counts % 2 == 1] << shift_to_finest(nside))
