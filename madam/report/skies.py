"""HEALPix map files brought down to a size that a picture can show."""

from dataclasses import dataclass, replace
from pathlib import Path

import healpy
import numpy as np

from madam import analysis
from madam.errors import InputError
from madam.formats.fits.headers import find_table
from madam.formats.fits.tables import TableReader
from madam.pointing.frames import frame_of
from madam.pointing.geometry import longitude_and_latitude, unit_vectors
from madam.report.pictures import Picture, Spectra

MOST_PIXELS = 12 * 512**2
PIECE = 1 << 20
WIDTH = 720


@dataclass(frozen=True)
class SeenMap:
    nside: int
    pixels: np.ndarray  # NESTED, rising: those with a value
    values: np.ndarray  # (components, pixels)
    frame: str = ""

    def with_values(self, values: np.ndarray) -> "SeenMap":
        return replace(self, values=values)

    def degraded(self, nside: int) -> "SeenMap":
        if nside >= self.nside:
            return self
        parents, first, counts = np.unique(
            self.pixels // (self.nside // nside) ** 2, return_index=True, return_counts=True
        )
        means = np.add.reduceat(self.values, first, axis=1) / counts if first.size else self.values
        return SeenMap(nside, parents, means, self.frame)

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """NaN where there is no value."""
        index = np.minimum(np.searchsorted(self.pixels, pixels), self.pixels.size - 1)
        return np.where(self.pixels[index] == pixels, self.values[:, index], np.nan)

    def minus(self, other: "SeenMap") -> "SeenMap":
        nside = min(self.nside, other.nside)
        own = self.degraded(nside)
        return own.with_values(own.values - other.degraded(nside).at(own.pixels))

    def picture(self) -> Picture:
        """Mollweide, or for a small patch, a view from above it. Longitude grows leftwards."""
        some = np.array(healpy.pix2vec(self.nside, self.pixels[:: max(1, self.pixels.size // 20_000)], nest=True))
        centre = some.mean(axis=1)
        centre /= np.linalg.norm(centre) or 1
        directions = _from_above(some, centre, self.nside) if (centre @ some).min() > 0.75 else _mollweide()

        pixels = np.where(
            np.isfinite(directions[0]), healpy.vec2pix(self.nside, *np.nan_to_num(directions, nan=1), True), -1
        )
        return Picture(self.at(pixels.ravel()).reshape(-1, *pixels.shape), directions, self.frame)

    def spectra(self) -> Spectra:
        sky = self.degraded(512)
        values = sky.at(np.arange(12 * sky.nside**2))[: 3 if len(self.values) == 3 else 1]
        values[0] -= np.nanmean(values[0])
        sky_fraction = self.pixels.size / (12 * self.nside**2)
        lowest = max(2, min(round(max(sky_fraction, 1e-5) ** -0.5), self.nside // 2))  # a patch has no larger scales
        powers = [each[lowest:] for each in analysis.angular_spectra(values)[:2]]
        return Spectra(lowest + np.arange(powers[0].size), powers)


def _from_above(vectors: np.ndarray, centre: np.ndarray, nside: int) -> np.ndarray:
    """The directions (3, rows, columns) of a tangent plane that holds these."""
    longitude, latitude = longitude_and_latitude(centre)
    east = unit_vectors(longitude + 90, 0)
    north = np.cross(centre, east)
    half_width, half_height = (
        1.05 * np.abs(axis @ vectors / (centre @ vectors)).max() + 1 / nside for axis in (east, north)
    )
    half_width = max(half_width, half_height)
    half_height = max(half_height, half_width / 2)

    rows = round(WIDTH * half_height / half_width)
    x, y = np.meshgrid(np.linspace(half_width, -half_width, WIDTH), np.linspace(half_height, -half_height, rows))
    return np.moveaxis(centre + x[..., None] * east + y[..., None] * north, -1, 0)


def _mollweide() -> np.ndarray:
    x, y = np.meshgrid(np.linspace(2, -2, WIDTH), np.linspace(1, -1, WIDTH // 2))
    angle = np.arcsin(y)
    latitudes = np.degrees(np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1)))
    longitudes = 90 * x / np.maximum(np.cos(angle), 1e-9)
    return unit_vectors(
        np.where(np.abs(longitudes) <= 180, longitudes, np.nan), np.where(np.abs(longitudes) <= 180, latitudes, np.nan)
    )


def _joined(parts: list[SeenMap]) -> SeenMap:
    return SeenMap(
        parts[0].nside, np.concatenate([each.pixels for each in parts]), np.hstack([each.values for each in parts])
    )


def read_healpix(path: Path, zero_is_empty: bool) -> SeenMap:
    """The first three components, averaged into larger pixels if there are too many."""
    table, header, columns = find_table(path, "1")
    nside, explicit, reader = header.get("NSIDE"), header.get("INDXSCHM") == "EXPLICIT", TableReader()
    if header.get("ORDERING") != "NESTED" or not isinstance(nside, int) or not table.rows:
        raise InputError(f"{path} is not a map that madam wrote.")
    parts, coarse, count = [], nside, table.rows * columns[0].repeat
    for start in range(0, count, PIECE):
        values = np.array(reader.read(table, columns[: 3 + explicit], start, min(start + PIECE, count)))
        pixels, values = (
            (values[0].astype(np.int64), values[1:]) if explicit else (start + np.arange(values.shape[1]), values)
        )
        seen = values[0] > (0 if zero_is_empty else -1e30)
        parts.append(SeenMap(nside, pixels[seen], values[:, seen]).degraded(coarse))
        if sum(each.pixels.size for each in parts) > MOST_PIXELS:
            coarse //= 2
            parts = [_joined(parts).degraded(coarse)]
    sky = replace(_joined(parts), frame=frame_of(header.get("COORDSYS")))
    if not sky.pixels.size:
        raise InputError(f"{path} has no solved pixel.")
    return sky
