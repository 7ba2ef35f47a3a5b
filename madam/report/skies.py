"""Map files brought down to a size that a picture can show."""

from dataclasses import dataclass
from pathlib import Path

import healpy
import numpy as np

from madam.errors import InputError
from madam.formats.fits.headers import find_table
from madam.formats.fits.tables import TableReader

MOST_PIXELS = 12 * 512**2
PIECE = 1 << 20
WIDTH = 720


@dataclass(frozen=True)
class SeenMap:
    nside: int
    pixels: np.ndarray  # NESTED, rising: those with a value
    values: np.ndarray  # (components, pixels)

    def degraded(self, nside: int) -> "SeenMap":
        if nside >= self.nside:
            return self
        parents, first, counts = np.unique(
            self.pixels // (self.nside // nside) ** 2, return_index=True, return_counts=True
        )
        return SeenMap(
            nside, parents, np.add.reduceat(self.values, first, axis=1) / counts if first.size else self.values
        )

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """NaN where there is no value."""
        index = np.minimum(np.searchsorted(self.pixels, pixels), self.pixels.size - 1)
        return np.where(self.pixels[index] == pixels, self.values[:, index], np.nan)

    def minus(self, other: "SeenMap") -> "SeenMap":
        nside = min(self.nside, other.nside)
        own = self.degraded(nside)
        return SeenMap(nside, own.pixels, own.values - other.degraded(nside).at(own.pixels))

    def half_difference(self, other: "SeenMap") -> "SeenMap":
        """In the pixels that both have, and without the monopole, which destriping leaves free."""
        difference = self.minus(other)
        both = np.isfinite(difference.values[0])
        if not both.any():
            raise InputError("The two parts have no solved pixel in common.")
        values = difference.values[:, both] / 2
        values[0] -= values[0].mean()
        return SeenMap(difference.nside, difference.pixels[both], values)

    def whole(self) -> np.ndarray:
        sky = self.degraded(512)
        return sky.at(np.arange(12 * sky.nside**2))


def _joined(parts: list[SeenMap]) -> SeenMap:
    return SeenMap(
        parts[0].nside, np.concatenate([each.pixels for each in parts]), np.hstack([each.values for each in parts])
    )


def read_sky(path: Path, zero_is_empty: bool = False) -> SeenMap:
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
    sky = _joined(parts)
    if not sky.pixels.size:
        raise InputError(f"{path} has no solved pixel.")
    return sky


def project(sky: SeenMap) -> np.ndarray:
    """(components, rows, columns): Mollweide, or for a small patch, a view from above it. Longitude grows leftwards."""
    vectors = np.array(healpy.pix2vec(sky.nside, sky.pixels[:: max(1, sky.pixels.size // 20_000)], nest=True))
    centre = vectors.mean(axis=1)
    centre /= np.linalg.norm(centre) or 1
    x, y = np.meshgrid(np.linspace(2, -2, WIDTH), np.linspace(1, -1, WIDTH // 2))
    if (centre @ vectors).min() > 0.75:
        theta, phi = healpy.vec2ang(centre)
        east = np.array([-np.sin(phi[0]), np.cos(phi[0]), 0])
        north = healpy.ang2vec(abs(theta[0] - np.pi / 2), phi[0] + np.pi * (theta[0] < np.pi / 2))
        half = (
            1.05
            * max(
                np.abs(east @ vectors / (centre @ vectors)).max() / 2,
                np.abs(north @ vectors / (centre @ vectors)).max(),
            )
            + 1 / sky.nside
        )
        directions = centre + half * (x[..., None] * east + y[..., None] * north)
        pixels = healpy.vec2pix(sky.nside, *np.moveaxis(directions, -1, 0), nest=True)
    else:
        angle = np.arcsin(y)
        theta = np.arccos(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1))
        phi = np.pi * x / (2 * np.maximum(np.cos(angle), 1e-9))
        pixels = np.where(
            np.abs(phi) <= np.pi, healpy.ang2pix(sky.nside, theta, np.clip(phi, -np.pi, np.pi), nest=True), -1
        )
    return sky.at(pixels.ravel()).reshape(-1, *pixels.shape)
