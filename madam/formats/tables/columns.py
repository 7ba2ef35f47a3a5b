"""One file of a timeline: the columns that the run reads, checked and in its own units."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from madam.config.keys import AZIMUTH
from madam.errors import InputError
from madam.formats import units
from madam.formats.fits.angles import in_radians, rescaled
from madam.formats.fits.headers import DTYPES, Column, Header, Table, find_table, frame_in
from madam.formats.fits.integrity import remark_on_zeros, verify_checksums
from madam.formats.fits.tables import TableReader
from madam.formats.tables import choice
from madam.formats.tables.listing import Common, FileName, Listing
from madam.kernels.compiled import kernel
from madam.pointing.frames import FRAME_NAMES
from madam.pointing.healpix import UNSEEN
from madam.timelines.dataset import ANY_BIT, Flags


@kernel
def unseen_to_nan(values: np.ndarray) -> None:
    """In place, in `values` (samples,)."""
    for i in range(values.size):
        values[i] = np.nan if abs(values[i] - UNSEEN) < -1e-5 * UNSEEN else values[i]


class _Chosen(NamedTuple):
    columns: list[Column]
    flags: list[Column]
    good: list[Column]


@dataclass(frozen=True, slots=True)
class FileTable:
    table: Table
    columns: tuple[Column, ...]
    flags: tuple[Column, ...]
    good: tuple[Column, ...]  # flags in which zero, or a missing value, is bad
    flag_mask: int
    frame: str
    time: float | str | None  # TIME0
    modified: int
    remark: str  # on what is not read

    @property
    def samples(self) -> int:
        return self.table.rows * (self.columns + self.flags + self.good)[0].repeat

    def _read(
        self, reader: TableReader, columns: tuple[Column, ...], start: int, stop: int
    ) -> tuple[list[np.ndarray], list[Flags]]:
        values, bits = reader.read_with_flags(self.table, columns + self.good, self.flags, start, stop)
        flags = [Flags(each, self.flag_mask) for each in bits]
        flags += [Flags(~(np.abs(each) > 0)) for each in values[len(columns) :]]
        return values[: len(columns)], flags

    def read(self, reader: TableReader, start: int, stop: int) -> tuple[list[np.ndarray], list[Flags]]:
        values, flags = self._read(reader, self.columns, start, stop)
        unseen_to_nan(values[0])
        return values, flags

    def read_flags(self, reader: TableReader, start: int, stop: int) -> list[Flags]:
        return self._read(reader, (), start, stop)[1] if self.flags or self.good else []


def _start_time(header: Header) -> float | str | None:
    time, scale = header.anywhere("TIME0"), units.seconds_in(str(header.anywhere("TIMEUNIT") or "s"))
    return time * scale if scale and isinstance(time, (int, float)) else time


def _checked(name: FileName, table: Table, header: Header, chosen: _Chosen, frame: str, remark: str) -> FileTable:
    columns, flags, good = chosen
    if name.flag_mask not in (ANY_BIT, 0) and (not flags or any(each.code == "X" for each in flags)):
        raise InputError(f"{table} has no column of integer flags for flag_mask. Name one with flag_column.")
    if name.flag_mask == 0 and (columns or good):
        flags = []
    if not columns or columns[0].repeat == 1:
        flags = [byte for each in flags for byte in choice.as_bytes(each)]
        good = [choice.as_bytes(each)[0] if each.repeat == 1 else each for each in good]
    first = (columns + flags + good)[0]
    for column in columns + flags + good:
        if column.code not in DTYPES or (column.code == "L" and column in columns):
            raise InputError(
                f"{table}: the column {column.name!r} has the FITS type {column.code}. "
                "It must hold real numbers or integers."
            )
        if column.repeat != first.repeat:
            raise InputError(
                f"{table}: the columns {first.name!r} and {column.name!r} differ in length. Write them alike."
            )
    read = tuple(columns), tuple(flags), tuple(good)
    modified = int(os.path.getmtime(name.path))
    return FileTable(table, *read, name.flag_mask, frame, _start_time(header), modified, remark)


def _frame(table: Table, header: Header, by_names: str) -> str:
    stated = frame_in(table, header)
    if stated and by_names and stated != by_names:
        raise InputError(
            f"{table}: the header names {FRAME_NAMES[stated]} coordinates, and the columns "
            f"{FRAME_NAMES[by_names]} ones. Correct the header, or set dataset.frame."
        )
    return stated or by_names


def _other_equinox(header: Header, columns: list[Column]) -> str:
    equinox = "1950" if any("1950" in each.name for each in columns) else str(header.anywhere("EQUINOX") or 2000)
    return "" if "2000" in equinox else f"takes coordinates of the equinox {equinox} as J2000. Precess them first."


def _find(name: FileName, listing: Listing) -> tuple[Table, Header, list[Column]]:
    table, header, every = find_table(Path(name.path), name.hdu)
    if listing.checksums:
        verify_checksums(table, header)
    return table, header, every


def open_table(name: FileName, angles: int, listing: Listing) -> FileTable:
    """A pointing file with that many angles, or with none, a TOD file."""
    table, header, every = _find(name, listing)
    flags, good = choice.flag_columns(table, every, name)
    taken = {each.upper() for each in (*name.flag_columns, *name.good_columns)}
    taken |= listing.common.names if listing.common else set()
    offered = every if name.columns else [each for each in every if each.name.upper() not in taken]
    frame = remark = ""
    if angles:
        columns, by_names = choice.angle_columns(table, offered, name, angles, listing.angle_unit, listing.frame)
        frame = listing.frame or _frame(table, header, by_names)
        remark = _other_equinox(header, columns) if by_names == "C" else ""
    else:
        columns = [choice.signal_column(table, offered, name)]
    flags = [each for each in flags if each not in columns]
    remark = (
        remark_on_zeros(table) or remark or choice.remark(columns + flags + good, every, header, name, listing.common)
    )
    return _checked(name, table, header, _Chosen(columns, flags, good), frame, remark)


def _in_seconds(table: Table, time: Column, unit: str) -> Column:
    """`unit` replaces the column's own. Without either, one named as a Julian date is in days."""
    usual = "d" if "JD" in time.name.upper() else "s"
    unit = unit or (time.unit if units.is_stated(time.unit) else usual)
    scale = units.seconds_in(unit)
    if scale is None:
        raise InputError(f"{table}: {time.name!r} has the unit {unit!r}. Set dataset.common.time_unit.")
    return rescaled(time, scale)


def open_common(name: FileName, common: Common, listing: Listing, polarised: bool) -> FileTable:
    """Its columns are those that it has of the time in seconds, the auxiliary timelines and the plate's angle."""
    table, header, every = _find(name, listing)
    flags, good = choice.flag_columns(table, every, name)
    columns = []
    if common.time_column:
        time = choice.named(table, every, common.time_column)
        columns.append(_in_seconds(table, time, common.time_unit))
    for kind, column in common.auxiliary_columns.items():
        own = [choice.named(table, every, column)]
        columns += in_radians(table, own, listing.angle_unit) if kind == AZIMUTH else own
    if common.plate_column:
        plate = [choice.named(table, every, common.plate_column)]
        columns += in_radians(table, plate, listing.angle_unit) if polarised else plate
    if not columns + flags + good:
        raise InputError(
            f"dataset.common reads nothing of {table}. Name a flag_column, good_column, time_column or plate_column."
        )
    return _checked(name, table, header, _Chosen(columns, flags, good), "", remark_on_zeros(table) if columns else "")
