"""One file of a timeline: which columns to read, in which unit, and when it starts."""

import datetime
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from madam.config.text import nearest
from madam.errors import InputError
from madam.formats import units
from madam.formats.fits.headers import DTYPES, Column, Header, Table, find_table, frame_in
from madam.formats.fits.tables import TableReader
from madam.formats.tables.listing import Common, FileName
from madam.kernels.compiled import kernel
from madam.pointing.healpix import UNSEEN
from madam.timelines.dataset import ANY_BIT, Flags
from madam.timelines.gaps import LEAST_GAP

ANGLES = ("THETA", "PHI", "PSI")
_FLAGS = ("FLAG", "FLAGS")
_FLAG_WORDS = ("FLAG", "FLG", "MASK", "QUAL", "BAD")
_CLOCKS = ("TIME", "TIMES", "TIMESTAMP", "TIMESTAMPS", "OBT", "MJD", "UTC", "INDEX")
_TIME_UNITS = ("s", "sec", "seconds", "ns", "d", "day", "days")
_SIGNALS = ("SIGNAL", "TOD")
_RADIANS = {"rad": 1.0, "deg": math.pi / 180, "arcmin": math.pi / 10800, "arcsec": math.pi / 648000}


@kernel
def unseen_to_nan(values: np.ndarray) -> None:
    for i in range(values.size):
        values[i] = np.nan if abs(values[i] - UNSEEN) < -1e-5 * UNSEEN else values[i]


@dataclass(frozen=True, slots=True)
class FileTable:
    table: Table
    columns: tuple[Column, ...]
    flags: tuple[Column, ...]
    flag_mask: int
    frame: str
    time: float | str | None  # TIME0
    modified: int
    remark: str  # on the columns that are not read

    @property
    def samples(self) -> int:
        return self.table.rows * (self.columns + self.flags)[0].repeat

    def read(self, reader: TableReader, start: int, stop: int) -> tuple[list[np.ndarray], list[Flags]]:
        values, flags = reader.read_with_flags(self.table, self.columns, self.flags, start, stop)
        unseen_to_nan(values[0])
        return values, [Flags(each, self.flag_mask) for each in flags]

    def read_flags(self, reader: TableReader, start: int, stop: int) -> list[Flags]:
        flags = reader.read_with_flags(self.table, (), self.flags, start, stop)[1] if self.flags else ()
        return [Flags(each, self.flag_mask) for each in flags]


def _named(table: Table, columns: list[Column], name: str) -> Column:
    found = next((each for each in columns if each.name.upper() == name.upper()), None)
    if found is None:
        raise InputError(f"{table} has no column {name!r}. {nearest(name, [each.name for each in columns])}")
    return found


def _pick(
    table: Table, columns: list[Column], names: tuple[str, ...], count: int, usual: tuple[str, ...]
) -> list[Column]:
    """By the names given; else by the usual names if all are there; else by position, past what cannot be meant."""
    by_name = {each.name.upper(): each for each in reversed(columns)}
    if names and len(names) < count:
        raise InputError(f"{table}: {count} column names are needed, and {len(names)} given. Name theta, phi and psi.")
    if names or (usual and by_name.keys() >= set(usual[:count])):
        return [_named(table, columns, name) for name in (names or usual)[:count]]
    skipped = _FLAGS + _CLOCKS + (() if usual else ANGLES)
    data = [each for each in columns if each.name.upper() not in skipped and each.unit.lower() not in _TIME_UNITS]
    if len(data) < count:
        needed = ", ".join(usual[:count]).lower() or "the signal"
        raise InputError(
            f"{table} has {len(data)} data columns, and needs {count}: {needed}. Check the file and its HDU."
        )
    likelier = [each.name for each in data[count:] if each.name.upper().startswith(usual[:count] or _SIGNALS)]
    if likelier and not all(each.name.upper().startswith(usual or _SIGNALS) for each in data[:count]):
        raise InputError(
            f"{table}: by position the columns are {', '.join(each.name for each in data[:count])}, but it also has "
            f"{likelier[0]!r}. Reorder the columns, or name them in a YAML dataset section."
        )
    return data[:count]


def _is_clock(column: Column) -> bool:
    return column.name.upper() in _CLOCKS or column.unit.lower() in _TIME_UNITS


def _remark(read: list[Column], every: list[Column], header: Header, common: Common | None) -> str:
    if common is None and "OBT" in map(str.upper, header.names_before):
        return (
            "ignores the HDU OBT, with its clock and common flag, and takes any detector flag as bad. "
            "For Planck's timelines, set format: planck in a YAML dataset section; else name them in dataset.common."
        )
    unused = [each for each in every if each not in read and each.name.upper() not in (common.names if common else ())]
    if not unused:
        return ""
    note = f"reads {', '.join(each.name for each in read)}, and ignores {', '.join(each.name for each in unused)}."
    if any(word in each.name.upper() for each in unused for word in _FLAG_WORDS):
        note += " Only a column named FLAG or FLAGS flags samples, or those that flag_column names in a YAML dataset."
    if not (common and common.time_column) and any(_is_clock(each) and each.name.upper() != "INDEX" for each in unused):
        note += " Gaps in time are found only from the column that dataset.common.time_column names."
    return note


def _as_bytes(flags: Column) -> list[Column]:
    """A sample's bit array is non-zero if any of its bytes is: FITS pads the last with zeros."""
    if flags.code != "X":
        return [flags]
    return [replace(flags, code="B", repeat=1, offset=flags.offset + k) for k in range(-(-flags.repeat // 8))]


def in_radians(table: Table, columns: list[Column], default_unit: str) -> list[Column]:
    scales = []
    for column in columns:
        unit = column.unit.lower() if column.unit.lower() not in ("", "none", "unknown") else default_unit
        scale = next((scale for name, scale in _RADIANS.items() if unit.startswith(name)), None)
        if unit and scale is None:
            raise InputError(
                f"{table}: the angle {column.name!r} has the unit {column.unit!r}. Its TUNIT must be rad or deg."
            )
        scales.append(scale)
    if None in scales and set(scales) - {None, 1.0}:
        raise InputError(
            f"{table}: some angles are not in radians, and {columns[scales.index(None)].name!r} has no unit. "
            "Give it a TUNIT too."
        )
    return [
        replace(each, scale=each.scale * (scale or 1), zero=each.zero * (scale or 1))
        for each, scale in zip(columns, scales, strict=True)
    ]


def _flag_columns(name: FileName, table: Table, every: list[Column]) -> list[Column]:
    return [_named(table, every, each) for each in name.flag_columns] or [
        each for each in every if each.name.upper() in _FLAGS
    ]


def _checked(
    name: FileName, table: Table, header: Header, columns: list[Column], flags: list[Column], frame: str, remark: str
) -> FileTable:
    if name.flag_mask not in (ANY_BIT, 0) and (not flags or any(each.code == "X" for each in flags)):
        raise InputError(f"{table} has no column of integer flags for flag_mask. Name one with flag_column.")
    if not columns or columns[0].repeat == 1:
        flags = [byte for each in flags for byte in _as_bytes(each)]
    first = (columns + flags)[0]
    for column in columns + flags:
        if column.code not in DTYPES or (column.code == "L" and column not in flags):
            raise InputError(
                f"{table}: the column {column.name!r} has the FITS type {column.code}. "
                "It must hold real numbers or integers."
            )
        if column.repeat != first.repeat:
            raise InputError(
                f"{table}: the columns {first.name!r} and {column.name!r} differ in length. Write them alike."
            )
    time, modified = header.anywhere("TIME0"), int(os.path.getmtime(name.path))
    return FileTable(table, tuple(columns), tuple(flags), name.flag_mask, frame, time, modified, remark)


def open_table(name: FileName, angles: int, default_unit: str, common: Common | None) -> FileTable:
    """A pointing file with that many angles, or with none, a TOD file."""
    table, header, every = find_table(Path(name.path), name.hdu)
    flags = _flag_columns(name, table, every)
    taken = {each.name.upper() for each in flags if name.flag_columns} | (common.names if common else set())
    offered = every if name.columns else [each for each in every if each.name.upper() not in taken]
    columns = _pick(table, offered, name.columns, angles or 1, ANGLES if angles else ())
    flags = [each for each in flags if each not in columns]
    remark = _remark(columns + flags, every, header, common)
    if angles:
        return _checked(
            name, table, header, in_radians(table, columns, default_unit), flags, frame_in(table, header), remark
        )
    return _checked(name, table, header, columns, flags, "", remark)


def open_common(name: FileName, common: Common, default_unit: str) -> FileTable:
    """Its columns are the time in seconds and then the plate's angle in radians, or either, or none."""
    table, header, every = find_table(Path(name.path), name.hdu)
    columns, flags = [], _flag_columns(name, table, every)
    if common.time_column:
        time = _named(table, every, common.time_column)
        unit = common.time_unit or time.unit
        scale = units.seconds_in("s" if unit.lower() in ("", "none", "unknown") else unit)
        if scale is None:
            raise InputError(f"{table}: {time.name!r} has the unit {unit!r}. Set dataset.common.time_unit.")
        columns.append(replace(time, scale=time.scale * scale, zero=time.zero * scale))
    if common.plate_column:
        columns += in_radians(table, [_named(table, every, common.plate_column)], default_unit)
    if not columns + flags:
        raise InputError(f"dataset.common reads nothing of {table}. Name a flag_column, time_column or plate_column.")
    return _checked(name, table, header, columns, flags, "", "")


def seconds_between(before: FileTable, after: FileTable) -> list[float]:
    """What the difference of their TIME0 may mean; nothing unless both have one."""
    if before.time is None or after.time is None:
        return []
    try:
        difference = float(after.time) - float(before.time)
        return [difference, 86400 * difference] if isinstance(after.time, str) else [difference]  # text may be in days
    except ValueError:
        try:
            first, second = (datetime.datetime.fromisoformat(str(each.time).strip()) for each in (before, after))
            return [(second - first).total_seconds()]
        except (ValueError, TypeError):
            return []


def starts_after(before: FileTable, after: FileTable, samples: int, fsample: float) -> bool:
    """Does `after` start that many samples later than `before`? Yes, unless both have a TIME0 that says otherwise."""
    gaps = seconds_between(before, after)
    return not gaps or any(abs(gap - samples / fsample) < max(LEAST_GAP / fsample, 2e-3) for gap in gaps)
