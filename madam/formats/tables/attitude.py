"""Satellite attitude in FITS: a table of quaternions, or a LevelS file. Rows are read as they are needed."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.errors import InputError
from madam.formats import units
from madam.formats.fits.angles import rescaled
from madam.formats.fits.headers import DTYPES, Column, Table, find_table, frame_in
from madam.formats.fits.integrity import verify_checksums
from madam.formats.fits.tables import TableReader
from madam.formats.tables.listing import Listing, Satellite
from madam.timelines.dataset import AttitudeTable

LEVELS_FIRST_ROW = 0.5  # seconds after the first period starts
LEVELS_PERIOD_COLUMNS = (0, 1, 12, 13)  # start and end, each as whole and fractional seconds


def _numbers(table: Table, columns: list[Column], count: int, what: str) -> list[Column]:
    if len(columns) < count or any(
        each.code not in DTYPES or each.repeat != columns[0].repeat for each in columns[:count]
    ):
        raise InputError(f"{table} must start with {count} columns of numbers: {what}.")
    return columns[:count]


@dataclass(frozen=True)
class AttitudeFile:
    """What the headers say; small enough to send to every rank."""

    table: Table
    columns: list[Column]
    frame: str
    step: float  # seconds
    first_time: float  # of row 0, counted from the first sample
    periods: np.ndarray | None  # LevelS: (n, 2) start and end times

    @property
    def rows(self) -> int:
        return self.table.rows * self.columns[0].repeat

    def _quaternions(self, reader: TableReader, first: int, last: int) -> np.ndarray:
        values = np.array(reader.read(self.table, self.columns, first, last)).T
        if self.periods is None:
            error = np.abs(np.linalg.norm(values, axis=1) - 1)
        else:
            theta, phi = values[:, 0::2], values[:, 1::2]
            matrices = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=1)
            error = np.abs(np.cross(matrices[..., 0], matrices[..., 1]) - matrices[..., 2]).max(axis=1)
            error += np.abs(np.sum(matrices[..., 0] * matrices[..., 1], axis=1))
        if not np.all(error < 1e-3):
            expected = "a unit quaternion" if self.periods is None else "three right-handed axes, in radians"
            raise InputError(
                f"{self.table}: row {first + np.argmin(error < 1e-3) + 1} is not {expected}. Check the file."
            )
        if self.periods is None:
            return np.ascontiguousarray(values / np.linalg.norm(values, axis=1, keepdims=True))
        from scipy.spatial.transform import Rotation

        return Rotation.from_matrix(matrices).as_quat()

    def opened(self) -> AttitudeTable:
        read = functools.partial(self._quaternions, TableReader())
        return AttitudeTable(str(self.table), self.rows, self.step, self.first_time, read, self.periods)


def _check_step(table: Table, clock: list[Column], step: float) -> None:
    reader, rows = TableReader(), table.rows * clock[0].repeat
    first, last = (reader.read(table, clock, row, row + 1)[0][0] for row in (0, rows - 1))
    if not abs((last - first) / step - (rows - 1)) < 0.01:
        raise InputError(
            f"{table}: its TIME column advances by {(last - first) / (rows - 1):.9g} a row on average, but the step is "
            f"{step:g} s. Set satellite_step; the rows must be evenly spaced, and TIME in seconds or in its TUNIT."
        )


def open_attitude(satellite: Satellite, listing: Listing) -> AttitudeFile:
    path = Path(satellite.file.path)
    table, header, columns = find_table(path, satellite.file.hdu)
    if listing.checksums:
        verify_checksums(table, header)
    frame = listing.frame or frame_in(table, header)
    by_axis = {each.name.upper().removeprefix("Q").removeprefix("_"): each for each in columns}
    if by_axis.keys() >= set("XYZW"):
        chosen = _numbers(table, [by_axis[axis] for axis in "XYZW"], 4, "QX, QY, QZ, QW")
        if "TIME" in by_axis and table.rows > 1:
            (time,) = _numbers(table, [by_axis["TIME"]], 1, "TIME")
            _check_step(table, [rescaled(time, units.seconds_in(time.unit) or 1)], satellite.step)
        return AttitudeFile(table, chosen, frame, satellite.step, satellite.start, None)
    if len(columns) <= max(LEVELS_PERIOD_COLUMNS):
        raise InputError(
            f"{table} needs quaternion columns named QX, QY, QZ and QW (the scalar part), or the LevelS layout."
        )
    chosen = _numbers(table, [columns[k] for k in LEVELS_PERIOD_COLUMNS], 4, "the LevelS period times")
    start, start_fraction, end, end_fraction = (
        TableReader().read(table, chosen, 0, table.rows * chosen[0].repeat) if table.rows else [np.zeros(0)] * 4
    )
    periods = (
        np.stack([start - start[:1] + start_fraction, end - start[:1] + end_fraction], 1) - start_fraction[:1, None]
    )
    if not periods.size or not np.all(np.diff(periods.ravel()) > -1e-6):
        raise InputError(f"{table}: the LevelS pointing periods must be in time order and not overlap. Check the file.")
    axes, header, columns = find_table(path, "2")
    if listing.checksums:
        verify_checksums(axes, header)
    return AttitudeFile(
        axes, _numbers(axes, columns, 6, "theta and phi of the x, y and z axes"), frame, 1.0, LEVELS_FIRST_ROW, periods
    )
