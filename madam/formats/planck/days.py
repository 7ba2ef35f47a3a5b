"""An operational day's two files: pairing them, and finding their tables."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from madam.config.text import nearest
from madam.errors import InputError, Problems
from madam.formats import units, zero_fill
from madam.formats.fits.angles import in_radians
from madam.formats.fits.headers import Column, Header, Table, all_tables, frame_in
from madam.formats.fits.integrity import ends_in_zeros, verify_checksums, zero_filled_from
from madam.formats.fits.tables import TableReader
from madam.formats.planck.rimo import plain_name
from madam.formats.shares import Copies, stamp

CLOCK = "OBT"
TICK = "2^-16 s"


@dataclass(frozen=True, slots=True)
class Columns:
    table: Table
    values: tuple[Column, ...]
    flags: tuple[Column, ...]


@dataclass(frozen=True)
class Request:
    columns: Sequence[str]  # of the signal and its flags
    angles: Sequence[str]
    detectors: Collection[str]  # by `plain_name`; none means all
    checksums: bool

    def wants(self, name: str) -> bool:
        return not self.detectors or name in self.detectors


@dataclass(frozen=True)
class Day:
    number: int
    clock: Columns  # in seconds
    signals: dict[str, Columns]  # by `plain_name`
    pointings: dict[str, Columns]
    held: tuple[str, ...]  # all of the signal file's detectors, with those that are unusable and not wanted
    pointed: tuple[str, ...]  # the same of the pointing file
    frame: str
    start_time: float
    stamps: tuple[tuple[str, int, int], ...]

    @property
    def path(self) -> str:
        return self.clock.table.path

    @property
    def samples(self) -> int:
        return self.clock.table.rows


def _by_day(paths: Sequence[str], key: str, problems: Problems) -> dict[int, str]:
    found: dict[int, str] = {}
    for path in paths:
        match = re.search(r"OD[-_]?(\d+)", os.path.basename(path), re.IGNORECASE)
        if not match:
            problems.add(f"{path} has no day, such as OD0091, in its name. Keep the archive's names.")
        elif (other := found.setdefault(int(match[1]), path)) != path:
            problems.add(f"{other} and {path} are of the same day. Narrow {key} to one frequency, kind and release.")
    return found


def pair_files(signals: Sequence[str], pointings: Sequence[str]) -> list[tuple[int, str, str]]:
    """In the order of the days. Pointing files without a signal are left out."""
    problems = Problems()
    own, theirs = _by_day(signals, "dataset.files", problems), _by_day(pointings, "dataset.pointing.files", problems)
    for day in sorted(own.keys() - theirs.keys()):
        problems.add(f"{own[day]} has no pointing file of day {day}. Add it, or leave the day out of dataset.files.")
    problems.raise_any()
    return [(day, own[day], theirs[day]) for day in sorted(own)]


def _column(table: Table, columns: list[Column], name: str, codes: str, remedy: str) -> Column:
    found = next((each for each in columns if each.name.upper() == name.upper()), None)
    if found is None:
        raise InputError(f"{table} has no column {name}. {nearest(name, [each.name for each in columns])} {remedy}")
    if found.code not in codes or found.repeat != 1:
        wanted = "real number" if "D" in codes else "integer"
        raise InputError(f"{table}: {name} has the form {found.repeat}{found.code}, not one {wanted} a row. {remedy}")
    return found


_Tables = dict[str, tuple[Table, Header, list[Column]]]


def _clock(path: str, tables: _Tables) -> Columns:
    """Taken out of `tables`."""
    remedy = "It is not laid out as the archive's timelines are: use format: tables."
    if CLOCK.lower() not in tables:
        raise InputError(f"{path} has no HDU {CLOCK}. {remedy}")
    table, _, columns = tables.pop(CLOCK.lower())
    time = _column(table, columns, CLOCK, "DK", remedy)
    scale = units.seconds_in(time.unit or TICK)
    if scale is None:
        raise InputError(f"{table}: {CLOCK} has the unit {time.unit!r}, where {TICK}, s or ns is expected. Correct it.")
    time = replace(time, scale=time.scale * scale, zero=time.zero * scale)
    return Columns(table, (time,), (_column(table, columns, "FLAG", "BIJK", remedy),))


def _signal(table: Table, columns: list[Column], names: Sequence[str]) -> Columns:
    if names[0].upper() != "RAW" and any(each.name.upper() == "RAW" for each in columns):
        raise InputError(f"{table} holds RAW, uncalibrated samples. Give the SCI files.")
    remedy = "dataset.columns names the signal's and the flags'."
    signal = _column(table, columns, names[0], "ED", remedy)
    return Columns(table, (signal,), (_column(table, columns, names[1], "BIJK", remedy),))


def _pointing(table: Table, columns: list[Column], names: Sequence[str]) -> Columns:
    remedy = "Check that it is a PTG file; dataset.pointing.columns names the three angles."
    return Columns(table, tuple(in_radians(table, [_column(table, columns, n, "ED", remedy) for n in names], "")), ())


def _first_time(clock: Columns, reader: TableReader) -> float:
    return float(reader.read(clock.table, clock.values, 0, 1)[0][0]) if clock.table.rows else 0.0


def _require_whole(tables: _Tables, request: Request) -> None:
    """`tables` are one file's. Its last can end in zeros by design only if the one before does."""
    for name, (table, header, _) in tables.items():
        if request.checksums and (request.wants(name) or name == CLOCK.lower()):
            verify_checksums(table, header)
    if len(tables) > 1 and request.wants(list(tables)[-1]):
        *_, (before, _, _), (last, _, _) = tables.values()
        if (zeros := zero_filled_from(last)) is not None and not ends_in_zeros(before):
            raise zero_fill.refusal(last.path, zeros)


def _require_rows(each: Columns, clock: Columns) -> Columns:
    if each.table.rows != clock.table.rows:
        raise InputError(
            f"{each.table} has {each.table.rows} rows, and {clock.table} has {clock.table.rows}. "
            "Use signal and pointing of the same frequency and day."
        )
    return each


def read_day(files: tuple[int, str, str], request: Request) -> Day:
    number, signal_path, pointing_path = files
    own, theirs = ({plain_name(each[0].hdu): each for each in all_tables(path)} for path in files[1:])
    for tables in (own, theirs):
        _require_whole(tables, request)
    clock, reader = _clock(signal_path, own), TableReader()
    their_clock = _require_rows(_clock(pointing_path, theirs), clock)
    signals, pointings = {}, {}
    for name, (table, _, every) in own.items():
        try:
            signal = _require_rows(_signal(table, every, request.columns), clock)
            if name not in theirs:
                raise InputError(f"{pointing_path} has no HDU {table.hdu}. Give that frequency's whole pointing files.")
            pointings[name] = _require_rows(_pointing(theirs[name][0], theirs[name][2], request.angles), clock)
            signals[name] = signal
        except InputError:  # another detector serves only to show what PSI includes
            if request.wants(name):
                raise
    start, their_start = _first_time(clock, reader), _first_time(their_clock, reader)
    if abs(start - their_start) > 1e-3:
        raise InputError(
            f"{signal_path} starts at {start:.3f} s of OBT, and {pointing_path} at {their_start:.3f}. "
            "Use signal and pointing of the same frequency and day."
        )
    frame = next((frame_in(*theirs[name][:2]) for name in signals if request.wants(name)), "")
    stamps = stamp(signal_path), stamp(pointing_path)
    return Day(number, clock, signals, pointings, tuple(own), tuple(theirs), frame, start, stamps)


def absent_detectors(days: Sequence[Day], wanted: Collection[str]) -> list[str]:
    """Warnings of those with pointing and no signal; none `wanted` means all. A file that stops early is refused."""
    fullest, problems, warnings = max(days, key=lambda each: len(each.held)), Problems(), []
    for day in days:
        is_short = day.held == fullest.held[: len(day.held)]
        absent = [name for name in sorted(day.pointed) if name not in day.held and (not wanted or name in wanted)]
        if is_short and (lost := [name for name in absent if name in fullest.held]):
            problems.add(
                f"{day.path} ends before {', '.join(lost).upper()}, which its pointing file and day {fullest.number} "
                "have. Copy it again, or leave out that day or those detectors."
            )
        elif absent:
            warnings.append(
                f"Day {day.number} has pointing but no signal for {', '.join(absent).upper()}. Check that {day.path} "
                "is whole. Picking the others with detector ends this warning."
            )
    problems.raise_any()
    return warnings[:1]


def compact(day: Day, copies: Copies) -> Day:
    def of(tables: dict[str, Columns]) -> dict[str, Columns]:
        return {
            copies.one(name): Columns(each.table, copies.one(each.values), copies.one(each.flags))
            for name, each in tables.items()
        }

    held, pointed = copies.one(day.held), copies.one(day.pointed)
    return replace(day, signals=of(day.signals), pointings=of(day.pointings), held=held, pointed=pointed)
