"""Maps on a flat grid, brought down to a size that a picture can show."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from madam.config.geometry_file import first_image, geometry_of
from madam.errors import InputError
from madam.pointing.geometry import Geometry
from madam.report.pictures import Picture, Spectra

LONGEST_SIDE = 1200  # pixels
BINS = 60  # of a spectrum


def _block_means(rows: np.ndarray, factor: int) -> np.ndarray:
    """(components, columns / factor), of the finite values in (components, rows, columns)."""
    starts = np.arange(0, rows.shape[2], factor)
    is_finite = np.isfinite(rows)
    sums, counts = (
        np.add.reduceat(each.sum(axis=1), starts, axis=1) for each in (np.where(is_finite, rows, 0), is_finite)
    )
    return sums / np.where(counts > 0, counts, np.nan)


@dataclass(frozen=True)
class SeenImage:
    geometry: Geometry
    factor: int  # of the file's pixels along the side of one of these
    planes: np.ndarray  # (components, rows, columns), with NaN where there is no value

    @property
    def values(self) -> np.ndarray:
        return self.planes.reshape(len(self.planes), -1)

    def with_values(self, values: np.ndarray) -> "SeenImage":
        return replace(self, planes=values.reshape(-1, *self.planes.shape[1:]))

    def minus(self, other: "SeenImage") -> "SeenImage":
        return replace(self, planes=self.planes - other.planes)

    def picture(self) -> Picture:
        rows, columns = (np.indices(self.planes.shape[1:]) + 0.5) * self.factor - 0.5
        return Picture(self.planes[:, ::-1], self.geometry.directions(columns, rows)[:, ::-1], self.geometry.frame)

    def _wavenumbers(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Each Fourier mode's towards the south and the east, at the image's centre, and a pixel's area."""
        geometry = self.geometry
        columns = geometry.width / 2 + np.array([0, 1, 0])
        rows = geometry.height / 2 + np.array([0, 0, 1])
        centre, *beside = geometry.directions(columns, rows).T
        east = np.cross([0, 1e-9, 1], centre)
        east /= np.linalg.norm(east)
        steps = self.factor * (np.array(beside) - centre) @ np.transpose([np.cross(east, centre), east])

        of_rows, of_columns = np.meshgrid(*map(np.fft.fftfreq, self.planes.shape[1:]), indexing="ij")
        south, eastwards = np.tensordot(2 * np.pi * np.linalg.inv(steps), [of_columns, of_rows], 1)
        return south, eastwards, abs(float(np.linalg.det(steps)))

    def spectra(self) -> Spectra:
        """As on a flat sky."""
        south, east, area = self._wavenumbers()
        modes = np.fft.fft2(np.nan_to_num(self.planes - np.nanmean(self.values, axis=1)[:, None, None]))
        fields = [modes[0]]
        if len(modes) == 3:
            angle = 2 * np.arctan2(east, south)
            fields.append(modes[1] * np.cos(angle) + modes[2] * np.sin(angle))

        multipoles = np.hypot(south, east).ravel()[1:]
        bins = (BINS * np.log(multipoles / multipoles.min()) / math.log(multipoles.size + 1)).astype(int)
        counts = np.bincount(bins)
        scale = area / np.count_nonzero(np.isfinite(self.values[0]))

        def means(values: np.ndarray) -> np.ndarray:
            return np.bincount(bins, values)[counts > 0] / counts[counts > 0]

        return Spectra(means(multipoles), [scale * means(np.abs(each).ravel()[1:] ** 2) for each in fields])


def read_image(path: Path, zero_is_empty: bool) -> SeenImage:
    """The first three components, averaged into larger pixels if there are too many."""
    with first_image(path, "madam report") as image:
        geometry = geometry_of(image.header, str(path))
        factor = -(-max(geometry.width, geometry.height) // LONGEST_SIDE)
        bands = (image.section[:3, first : first + factor].astype(float) for first in range(0, geometry.height, factor))
        rows = [_block_means(np.where(zero_is_empty & (each == 0), np.nan, each), factor) for each in bands]
    planes = np.stack(rows, axis=1)
    if not np.isfinite(planes).any():
        raise InputError(f"{path} has no solved pixel.")
    return SeenImage(geometry, factor, planes)
