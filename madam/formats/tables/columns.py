"""One file of a timeline: which columns to read, in which unit, and when it starts."""

import datetime
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from madam.config.text import nearest
from madam.errors import InputError
from madam.formats.fits.headers import DTYPES, Column, Table, find_table, frame_in
from madam.formats.fits.tables import TableReader
from madam.formats.tables.listing import FileName
from madam.kernels.compiled import kernel
from madam.pointing.healpix import UNSEEN
from madam.timelines.dataset import Flags

ANGLES = ("THETA", "PHI", "PSI")
_FLAGS = ("FLAG", "FLAGS")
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
    frame: str
    time: float | str | None  # TIME0
    modified: int
    remark: str  # on the columns that are not read

    @property
    def samples(self) -> int:
        return self.table.rows * self.columns[0].repeat

    def read(self, reader: TableReader, start: int, stop: int) -> tuple[list[np.ndarray], list[Flags]]:
        values = reader.read(self.table, self.columns + self.flags, start, stop)
        unseen_to_nan(values[0])
        return values[: len(self.columns)], [Flags(each) for each in values[len(self.columns) :]]


def _pick(
    table: Table, columns: list[Column], names: tuple[str, ...], count: int, usual: tuple[str, ...]
) -> list[Column]:
    """By the names given; else by the usual names if all are there; else by position, past what cannot be meant."""
    by_name = {each.name.upper(): each for each in reversed(columns)}
    if names and len(names) < count:
        raise InputError(f"{table}: {count} column names are needed, and {len(names)} given. Name theta, phi and psi.")
    for name in names[:count]:
        if name.upper() not in by_name:
            raise InputError(f"{table} has no column {name!r}. {nearest(name, [each.name for each in columns])}")
    if names or (usual and by_name.keys() >= set(usual[:count])):
        return [by_name[name.upper()] for name in (names or usual)[:count]]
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


def _remark(columns: list[Column], flags: list[Column], every: list[Column]) -> str:
    unused = [each.name for each in every if each not in columns + flags]
    if not unused:
        return ""
    note = f"reads {', '.join(each.name for each in columns + flags)}, and ignores {', '.join(unused)}."
    return note + " Only a column named FLAG or FLAGS flags samples." * ("FLAG" in " ".join(unused).upper())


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


def open_table(name: FileName, angles: int, default_unit: str) -> FileTable:
    """A pointing file with that many angles, or with none, a TOD file."""
    table, header, every = find_table(Path(name.path), name.hdu)
    columns = _pick(table, every, name.columns, angles or 1, ANGLES if angles else ())
    flags = [each for each in every if each.name.upper() in _FLAGS and each not in columns]
    remark = _remark(columns, flags, every)
    if columns[0].repeat == 1:
        flags = [byte for each in flags for byte in _as_bytes(each)]
    for column in columns + flags:
        if column.code not in DTYPES or (column.code == "L" and column not in flags):
            raise InputError(
                f"{table}: the column {column.name!r} has the FITS type {column.code}. "
                "It must hold real numbers or integers."
            )
        if column.repeat != columns[0].repeat:
            raise InputError(
                f"{table}: the columns {columns[0].name!r} and {column.name!r} differ in length. Write them alike."
            )
    columns = in_radians(table, columns, default_unit) if angles else columns
    frame = frame_in(table, header) if angles else ""
    return FileTable(
        table, tuple(columns), tuple(flags), frame, header.anywhere("TIME0"), int(os.path.getmtime(name.path)), remark
    )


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
    return not gaps or any(abs(gap - samples / fsample) <= max(0.5 / fsample, 2e-3) for gap in gaps)
