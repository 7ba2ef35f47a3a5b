"""`file_inmask`: a HEALPix table of any ordering and nside, whole or partial; or an image."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from madam.errors import InputError
from madam.formats.fits.headers import Column, Table, holds_image
from madam.formats.fits.tables import TableReader
from madam.formats.healpix_table import MOST_UNPACKED, find_map
from madam.formats.image_mask import read_image_mask
from madam.pointing.mask import HealpixMask, SkyMask, shift_to_finest

PIECE = 1 << 20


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


def read_mask(path: Path, frame: str, warn: Callable[[str], None], checksums: bool = True) -> SkyMask:
    """Values below 0.5, NaN, and pixels that a partial-sky file does not list, are masked."""
    if path.exists() and holds_image(path, MOST_UNPACKED):
        return read_image_mask(path, frame)
    table, _, columns, has_more, nside, is_nested, explicit = find_map(path, "mask", frame, warn, checksums, 1)
    if has_more:
        warn(f"The mask {table} has several columns. The first, {columns[explicit].name!r}, is used.")
    kept = _kept_pixels(table, columns, explicit, 12 * nside**2)
    if not is_nested:
        kept, nside = _from_ring(kept, nside)
    elif explicit:
        kept = iter([np.unique(np.concatenate([np.empty(0, np.int64), *kept]))])
    toggles, counts = np.unique(np.concatenate([[0, 12 * nside**2], *map(_toggles, kept)]), return_counts=True)
    return HealpixMask(toggles[counts % 2 == 1] << shift_to_finest(nside))
