"""HEALPix FITS maps, streamed through rank 0 a bounded piece at a time."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.parallel.sparse_map import SparseMap
from madam.parallel.team import Team
from madam.products import headers
from madam.products.files import writing
from madam.products.headers import Card

PIECE_BYTES = 4 << 20


@dataclass(frozen=True)
class MapColumn:
    name: str
    kind: str  # "f4", "f8", "i4" or "i8"
    unit: str = ""


def _healpix_cards(nside: int, partial: bool, rows: int) -> list[Card]:
    cards: list[Card] = [
        ("PIXTYPE", "HEALPIX", ""),
        ("ORDERING", "NESTED", ""),
        ("NSIDE", nside, ""),
        ("OBJECT", "PARTIAL" if partial else "FULLSKY", ""),
        ("INDXSCHM", "EXPLICIT" if partial else "IMPLICIT", ""),
    ]
    extent: list[Card] = [("OBS_NPIX", rows, "")] if partial else [("FIRSTPIX", 0, ""), ("LASTPIX", rows - 1, "")]
    return cards + extent


def _rows(values: np.ndarray, row: np.dtype, pixels: np.ndarray | None) -> np.ndarray:
    rows = np.empty(values.shape[:-1], row)
    columns = [*([] if pixels is None else [pixels]), *np.moveaxis(values, -1, 0)]
    for name, column in zip(row.names or (), columns, strict=True):
        rows[name] = column
    return rows


def write_map(
    team: Team,
    path: Path,
    shown: Path,
    sky: SparseMap,
    columns: Sequence[MapColumn],
    cards: Sequence[Card],
    partial: bool,
) -> None:
    """Collective. A partial file lists the pixels that differ from the fill value."""
    per_submap = sky.values.shape[1]
    columns = [MapColumn("PIXEL", "i4"), *columns] if partial else columns
    row = np.dtype([(each.name, ">" + each.kind) for each in columns])
    listed = (sky.values != sky.fill).any(axis=2) if partial else None
    count = sky.pixel_grid.pixels if listed is None else team.sum(int(listed.sum()))
    order = np.argsort(sky.submaps)
    ordered = sky.submaps[order]
    total, step = sky.pixel_grid.pixels // per_submap, max(1, PIECE_BYTES // (per_submap * row.itemsize))

    def append(content: bytes | np.ndarray) -> None:
        with writing(shown), open(path, "ab") as file:
            file.write(content)  # type: ignore[arg-type]

    def start() -> None:
        name, units = "CUT SKY MAP" if partial else "FULL SKY MAP", [each.unit for each in columns]
        brief = [card for card in cards if card[0] != "HISTORY"]
        append(
            headers.primary(brief)
            + headers.table(name, row, count, units, [*_healpix_cards(sky.pixel_grid.side, partial, count), *cards])
        )

    team.on_root(start)
    for first in range(0, total, step):
        chosen = order[slice(*np.searchsorted(ordered, [first, first + step]))]
        submaps, values = sky.submaps[chosen], sky.values[chosen]
        if listed is None:
            rows = _rows(values, row, None)
        else:
            pixels = submaps[:, None] * per_submap + np.arange(per_submap)
            rows = _rows(values[listed[chosen]], row, pixels[listed[chosen]])
        parts = team.gather_on_root((submaps, rows.tobytes()))
        with team.together():
            if team.rank == 0 and partial:
                rows = np.frombuffer(b"".join(part for _, part in parts), row)
                append(rows[np.argsort(rows["PIXEL"])])
            elif team.rank == 0:
                piece = np.empty((min(step, total - first), per_submap * row.itemsize), np.uint8)
                piece[:] = _rows(np.full((per_submap, len(columns)), sky.fill), row, None).view(np.uint8)
                for submaps, part in parts:
                    piece[submaps - first] = np.frombuffer(part, np.uint8).reshape(-1, piece.shape[1])
                append(piece)
    team.on_root(lambda: append(bytes(-os.path.getsize(path) % headers.BLOCK)))
