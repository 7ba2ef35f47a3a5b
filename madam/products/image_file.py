"""Maps on a flat grid as FITS images of (components, rows, columns), streamed through rank 0 in bands of rows."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from madam.parallel.sparse_map import SparseMap
from madam.parallel.team import Team
from madam.pointing.grid import FlatGrid
from madam.pointing.healpix import UNSEEN
from madam.products import headers
from madam.products.files import writing
from madam.products.headers import Card
from madam.products.healpix_file import PIECE_BYTES, MapColumn

BITPIX = {"f4": -32, "f8": -64, "i4": 32, "i8": 64}
STOKES = {"TEMPERATURE": 1.0, "Q-POLARISATION": 2.0}  # the standard's number for a first component


def blank_of(sky: SparseMap) -> float:
    """What an image holds where a map has no value."""
    return math.nan if sky.fill == UNSEEN else sky.fill


def paint(image: np.ndarray, first_row: int, pixel_grid: FlatGrid, submaps: np.ndarray, values: np.ndarray) -> None:
    """Put submaps into `image` (components, rows, columns), which starts at `first_row`. Faces overhang its edges."""
    pixels = submaps[:, None] * values.shape[1] + np.arange(values.shape[1])
    columns, rows = pixel_grid.places(pixels)
    rows -= first_row
    inside = (columns < image.shape[2]) & (rows < image.shape[1])
    own = values[inside].T
    image[:, rows[inside], columns[inside]] = np.where(own == UNSEEN, np.nan, own)


def _header(pixel_grid: FlatGrid, kind: str, columns: Sequence[MapColumn], cards: Sequence[Card]) -> bytes:
    """pixell looks for the WCS in the first 36 cards alone."""
    geometry = pixel_grid.geometry
    sizes = {"NAXIS": 3, "NAXIS1": geometry.width, "NAXIS2": geometry.height, "NAXIS3": len(columns)}
    first: list[tuple[str, object]] = [("SIMPLE", True), ("BITPIX", BITPIX[kind]), *sizes.items()]
    first += [(key, headers.Exact(value) if isinstance(value, float) else value) for key, value in geometry.cards]
    if stokes := STOKES.get(columns[0].name):
        first += [("CTYPE3", "STOKES"), ("CRVAL3", stokes), ("CDELT3", 1.0), ("CRPIX3", 1.0)]
    first += [("BUNIT", columns[0].unit)] if columns[0].unit else []

    conventions = [card for card in cards if card[0] == "POLCCONV"]
    names = [(f"PLANE{k}", each.name, "") for k, each in enumerate(columns, 1)]
    others = [card for card in cards if card[0] not in ("POLCCONV", "BAD_DATA", "COORDSYS")]
    return headers.header([*((key, value, "") for key, value in first), *conventions, *names, *others])


def write_image(
    team: Team, path: Path, shown: Path, sky: SparseMap, columns: Sequence[MapColumn], cards: Sequence[Card]
) -> None:
    """Collective. Unsolved pixels are NaN."""
    pixel_grid = sky.pixel_grid
    assert isinstance(pixel_grid, FlatGrid)
    height, width = pixel_grid.shape
    kind = columns[-1].kind  # a mask's two kinds both fit the second
    dtype = np.dtype(">" + kind)
    header = _header(pixel_grid, kind, columns, cards)

    def write_at(position: int, content: bytes | np.ndarray) -> None:
        with writing(shown), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.seek(position)
            file.write(content)  # type: ignore[arg-type]

    submap_side = math.isqrt(sky.values.shape[1])
    band_rows = submap_side * max(PIECE_BYTES // (8 * len(columns) * width * submap_side), 1)
    bands = pixel_grid.places(sky.submaps * sky.values.shape[1])[1] // band_rows

    team.on_root(lambda: write_at(0, header))
    for band, first_row in enumerate(range(0, height, band_rows)):
        parts = team.gather_on_root((sky.submaps[bands == band], sky.values[bands == band]))
        with team.together():
            if team.rank == 0:
                image = np.full((len(columns), min(band_rows, height - first_row), width), blank_of(sky), float)
                for submaps, values in parts:
                    paint(image, first_row, pixel_grid, submaps, values)
                for plane, rows in enumerate(image):
                    write_at(len(header) + (plane * height + first_row) * width * dtype.itemsize, rows.astype(dtype))

    size = len(columns) * height * width * dtype.itemsize
    team.on_root(lambda: write_at(len(header) + size, bytes(-size % headers.BLOCK)))
