"""The files of `file_covmat`. docs/noise.md has their layouts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.pointing.grid import PixelGrid
from madam.products import headers
from madam.products.files import Target, write_whole
from madam.products.headers import Card

VERSION = 2  # of a matrix for listed pixels; one for the whole sky is as in version 1, and says so
ROWS = 256  # written at once


@dataclass(frozen=True)
class About:
    pixel_grid: PixelGrid
    pixels: np.ndarray | None  # that have rows, in their order; None for all
    nnz: int
    unit: str  # of the map
    left_out: Sequence[str]  # keys
    error: float
    provenance: Sequence[Card]


def _slabs(matrix: np.ndarray, dtype: str) -> Iterator[np.ndarray]:
    return (matrix[start : start + ROWS].astype(dtype) for start in range(0, len(matrix), ROWS))


def write_raw(target: Target, matrix: np.ndarray, white: np.ndarray) -> Path:
    """As libmadam does: no header, and −1 on the diagonal of unseen pixels."""
    unseen = np.flatnonzero(~white.any(axis=(1, 2)).repeat(white.shape[1]))
    matrix[unseen, unseen] = -1
    try:
        return write_whole(target, _slabs(matrix, "=f8"))
    finally:
        matrix[unseen, unseen] = 0


def _image(name: str, values: np.ndarray, cards: Iterable[Card]) -> Iterator[bytes | np.ndarray]:
    rows, width = values.shape
    yield headers.image(name, rows, width, cards)
    yield from _slabs(values, ">f8")
    yield bytes(headers.padded(values.nbytes) - values.nbytes)


def _grid_cards(pixel_grid: PixelGrid) -> list[Card]:
    if not pixel_grid.flat:
        return [("NSIDE", pixel_grid.side, ""), ("ORDERING", "NESTED", "")]
    rows, columns = pixel_grid.shape
    return [("MAPROWS", rows, ""), ("MAPCOLS", columns, ""), ("ORDERING", "row * MAPCOLS + column", "From 0")]


def write_fits(target: Target, matrix: np.ndarray, about: About, free_modes: np.ndarray | None = None) -> Path:
    """N⁻¹, or with its `free_modes` the covariance."""
    inverse = free_modes is None
    position = "pixel" if about.pixels is None else "row of PIXELS"
    cards: list[Card] = [
        ("MADAMCOV", 1 if about.pixels is None else VERSION, "The version of this format"),
        ("BUNIT", f"({about.unit})^{-2 if inverse else 2}" if about.unit else "unknown", ""),
        *_grid_cards(about.pixel_grid),
        ("NMAP", about.nnz, "Components, in the order of the map's columns"),
        ("ROWORDER", f"{position} * NMAP + component", "From 0"),
        ("LEFTOUT", ", ".join(about.left_out) or "nothing", "Settings that it ignores"),
        ("MODEERR", about.error, "Relative error found in smooth modes"),
    ]
    if free_modes is None:
        cards.append(("HISTORY", "Unseen pixels are 0. The covariance's file lists the modes without weight.", ""))
    else:
        cards.append(("NFREE", len(free_modes), "Modes that the data do not fix"))
        cards.append(("HISTORY", "Unsolved pixels are 0. The orthonormal rows of FREE_MODES are projected out.", ""))

    def parts() -> Iterator[bytes | np.ndarray]:
        yield headers.primary([*cards, *about.provenance])
        yield from _image("INVERSE_COVARIANCE" if inverse else "COVARIANCE", matrix, cards)
        if free_modes is not None and free_modes.size:
            yield from _image("FREE_MODES", free_modes, ())
        if about.pixels is not None:
            numbers = about.pixel_grid.numbers(about.pixels).astype(">i8")
            yield headers.whole_table("PIXELS", numbers.view([("PIXEL", ">i8")]))

    return write_whole(target, parts())
