"""`file_sky_template`: a HEALPix map of I, or of I, Q and U. Each rank reads only the parts that it sees."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.config.text import reason
from madam.errors import InputError
from madam.formats.fits.headers import holds_image
from madam.formats.healpix_table import MOST_UNPACKED, find_map
from madam.limits import MAX_NSIDE
from madam.parallel.local_sky import LocalSky
from madam.pointing.grid import Healpix

UNSEEN_BELOW = -1e30
WHAT = "sky template"
NO_STOKES = ("HIT", "COV", "VAR", "RMS", "ERR", "SIGMA", "MASK", "N_OBS")  # in a column's name


@dataclass(frozen=True)
class TemplateFile:
    path: Path
    hdu: str
    nside: int
    is_nested: bool
    is_explicit: bool
    stokes: int  # 1 or 3
    is_iau: bool


def find_template(path: Path, frame: str, warn: Callable[[str], None], checksums: bool) -> TemplateFile:
    """On one rank. `frame` is the map's."""
    if path.exists() and holds_image(path, MOST_UNPACKED):
        raise InputError(f"The {WHAT} {path} is an image. Give it as a HEALPix map, which serves any grid.")
    found = find_map(path, WHAT, frame, warn, checksums, 3)
    if found.nside & (found.nside - 1) or found.nside > MAX_NSIDE:
        raise InputError(f"The {WHAT} {found.table} has NSIDE = {found.nside}. Give a power of 2, up to {MAX_NSIDE}.")

    names = [each.name for each in found.columns[found.is_explicit :]]
    is_polarised = len(names) == 3 and not any(word in name.upper() for name in names for word in NO_STOKES)
    if len(names) > 1 and not is_polarised:
        warn(f"The {WHAT} {found.table} has no Q and U behind its first column, {names[0]!r}. That alone is used.")
    is_iau = str(found.header.anywhere("POLCCONV")).strip().upper() == "IAU"
    where = Path(found.table.path), found.table.hdu
    return TemplateFile(*where, found.nside, found.is_nested, found.is_explicit, 3 if is_polarised else 1, is_iau)


class _Columns:
    """Mapped into memory, unless the file is compressed."""

    def __init__(self, file: TemplateFile) -> None:
        from astropy.io import fits

        self._file = file
        try:
            with warnings.catch_warnings(action="ignore"), fits.open(file.path) as hdus:
                data = hdus[int(file.hdu) if file.hdu.isdigit() else file.hdu].data
                count = file.stokes + file.is_explicit
                self._columns = [data.field(k).reshape(len(data), -1) for k in range(count)]
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot read {file.path}: {reason(error)}. Every rank must see it.") from None
        if file.is_explicit:
            listed = self._columns.pop(0).reshape(-1)
            self._order = np.argsort(listed)
            self._listed = listed[self._order]

    def values(self, pixels: np.ndarray) -> np.ndarray:
        """(pixels, stokes), at NESTED ones. It is zero where the map has no value."""
        file = self._file
        if not file.is_nested:
            import healpy

            pixels = healpy.nest2ring(file.nside, pixels)
        is_listed: np.ndarray | bool = True
        if file.is_explicit:
            places = np.minimum(self._listed.searchsorted(pixels), self._listed.size - 1)
            is_listed = (self._listed[places] == pixels)[:, None]
            pixels = self._order[places]
        found = np.column_stack([each[np.divmod(pixels, each.shape[1])] for each in self._columns]).astype(float)
        return np.where(is_listed & np.isfinite(found) & (found > UNSEEN_BELOW), found, 0)


def open_template(file: TemplateFile, most_nside: int, nnz: int, iau_maps: bool) -> LocalSky:
    """With the map's `nnz` components. A finer one than `most_nside` is averaged."""
    columns = _Columns(file)
    nside = min(file.nside, most_nside)
    children = (file.nside // nside) ** 2
    signs = np.array([1, 1, 1 if file.is_iau == iau_maps else -1])

    def fetch(pixels: np.ndarray) -> np.ndarray:
        stokes = np.zeros((pixels.size, 3))
        for child in range(children):
            stokes[:, : file.stokes] += columns.values(children * pixels + child) / children
        return (stokes * signs)[:, {1: [0], 2: [1, 2], 3: [0, 1, 2]}[nnz]]

    return LocalSky(Healpix(nside), nnz, fetch)
