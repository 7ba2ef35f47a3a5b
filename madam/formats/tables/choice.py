"""Which columns of a table are the signal, the angles and the flags, and what to say of the others."""

from collections.abc import Sequence
from dataclasses import replace

from madam.config.text import nearest
from madam.errors import InputError
from madam.formats.fits import angles
from madam.formats.fits.headers import Column, Header, Table
from madam.formats.tables.listing import Common, FileName

ANGLES = ("THETA", "PHI", "PSI")
_FLAGS = ("FLAG", "FLAGS")
_FLAG_WORDS = ("FLAG", "FLG", "MASK", "QUAL", "BAD", "GOOD", "VALID")
_CLOCKS = ("TIME", "TIMES", "TIMESTAMP", "TIMESTAMPS", "OBT", "MJD", "JD", "UTC", "INDEX")
_TIME_UNITS = ("s", "sec", "seconds", "ns", "d", "day", "days", "mjd", "jd")
_SIGNALS = ("SIGNAL", "TOD")


def named(table: Table, columns: Sequence[Column], name: str) -> Column:
    found = next((each for each in columns if each.name.upper() == name.upper()), None)
    if found is None:
        raise InputError(f"{table} has no column {name!r}. {nearest(name, [each.name for each in columns])}")
    return found


def _is_clock(column: Column) -> bool:
    return column.name.upper() in _CLOCKS or column.unit.lower() in _TIME_UNITS


def _data_columns(columns: Sequence[Column]) -> list[Column]:
    return [each for each in columns if each.name.upper() not in _FLAGS and not _is_clock(each)]


def _by_position(table: Table, data: Sequence[Column], count: int, usual: tuple[str, ...]) -> list[Column]:
    if len(data) < count:
        needed = "the signal" if usual is _SIGNALS else ", ".join(usual[:count]).lower()
        raise InputError(
            f"{table} has {len(data)} data columns, and needs {count}: {needed}. Check the file and its HDU."
        )
    expected = usual if usual is _SIGNALS else usual[:count]
    likelier = [each.name for each in data[count:] if each.name.upper().startswith(expected)]
    if likelier and not all(each.name.upper().startswith(usual) for each in data[:count]):
        raise InputError(
            f"{table}: by position the columns are {', '.join(each.name for each in data[:count])}, but it also has "
            f"{likelier[0]!r}. Reorder the columns, or name them in a YAML dataset section."
        )
    return list(data[:count])


def _paired_coordinates(columns: Sequence[Column]) -> list[angles.Coordinate]:
    """Those of the systems of which the table has both a longitude and a latitude."""
    found = angles.coordinates_among(columns)
    kinds = {(each.frame, each.is_latitude) for each in found}
    return [each for each in found if (each.frame, not each.is_latitude) in kinds]


def signal_column(table: Table, columns: Sequence[Column], name: FileName) -> Column:
    """By the name given, or else the first that may be a signal."""
    if name.columns:
        return named(table, columns, name.columns[0])
    pointing = [each.column for each in _paired_coordinates(columns)]
    data = [each for each in _data_columns(columns) if each.name.upper() not in ANGLES and each not in pointing]
    return _by_position(table, data, 1, _SIGNALS)[0]


def _sky_pair(table: Table, data: Sequence[Column], frame: str) -> list[Column]:
    """The table's longitude and latitude, if it has any. Of several, those of the frame that is set."""
    found = [each for each in _paired_coordinates(data) if each.frame != angles.HORIZONTAL]
    found = [each for each in found if each.frame == frame] or found
    columns = [each.column for each in found]
    if len(columns) > 2:
        raise InputError(
            f"{table} has several longitudes or latitudes: {', '.join(each.name for each in columns)}. "
            "Name two with dataset.pointing.longitude and latitude."
        )
    return columns


def _psi_beside(table: Table, data: Sequence[Column], pair: Sequence[Column]) -> Column:
    """The one named so, or else the third of three angles."""
    for column in data:
        if column.name.upper() == "PSI":
            return column
    others = [each for each in data if each not in pair]
    if len(others) == 1 and data[2] == others[0] and not others[0].name.upper().startswith(_SIGNALS):
        return others[0]
    raise InputError(
        f"{table} has a longitude and a latitude, but no column PSI. "
        "Name it with dataset.pointing.psi, or set temperature_only = T."
    )


def _unnamed_angles(table: Table, columns: Sequence[Column], count: int, frame: str) -> list[Column]:
    if {each.name.upper() for each in columns} >= set(ANGLES[:count]):
        return [named(table, columns, each) for each in ANGLES[:count]]
    data = _data_columns(columns)
    pair = _sky_pair(table, data, frame) if data and not angles.is_polar(data[0]) else []
    if pair:
        return [*pair, _psi_beside(table, data, pair)] if count == 3 else pair
    found = _by_position(table, data, count, ANGLES)
    if found[0].name.upper().startswith(ANGLES[1:]):
        raise InputError(
            f"{table}: by position theta is {found[0].name!r}. Reorder the columns, or name them in a YAML dataset."
        )
    return found


def angle_columns(
    table: Table, columns: Sequence[Column], name: FileName, count: int, default_unit: str, frame: str
) -> tuple[list[Column], str]:
    """Theta, phi and, if `count` is 3, psi, in radians; and the frame that their names show."""
    if not name.columns:
        return angles.as_named(table, _unnamed_angles(table, columns, count, frame), default_unit)
    if len(name.columns) < count:
        raise InputError(
            f"{table}: {count} column names are needed, and {len(name.columns)} given. "
            "Name psi too, or set temperature_only = T."
        )
    found = [named(table, columns, each) for each in name.columns[:count]]
    if not name.has_latitude:
        return angles.as_named(table, found, default_unit)
    known = angles.coordinates_among(found[:2])
    for each in known:
        if each.is_latitude != (each.column == found[0]):
            kind = "latitude" if each.is_latitude else "longitude"
            raise InputError(f"{table}: {each.column.name!r} is named as a {kind}. Swap longitude and latitude.")
    frames = {each.frame for each in known} - {angles.HORIZONTAL}
    return angles.from_latitude(table, found, default_unit), frames.pop() if len(frames) == 1 else ""


def flag_columns(table: Table, columns: Sequence[Column], name: FileName) -> tuple[list[Column], list[Column]]:
    """Those in which a bit means bad, and those in which zero does."""
    good = [named(table, columns, each) for each in name.good_columns]
    bad = [named(table, columns, each) for each in name.flag_columns]
    return bad or [each for each in columns if each.name.upper() in _FLAGS and each not in good], good


def as_bytes(flags: Column) -> list[Column]:
    """A sample's bit array is non-zero if any of its bytes is: FITS pads the last with zeros."""
    if flags.code != "X":
        return [flags]
    return [replace(flags, code="B", repeat=1, offset=flags.offset + k) for k in range(-(-flags.repeat // 8))]


def remark(
    read: Sequence[Column], every: Sequence[Column], header: Header, name: FileName, common: Common | None
) -> str:
    """On the columns that are not read. Where the user has named those to read, only flags and clocks need one."""
    if common is None and "OBT" in map(str.upper, header.names_before):
        return (
            "ignores the HDU OBT, with its clock and common flag, and takes any detector flag as bad. "
            "For Planck's timelines, set format: planck in a YAML dataset section; else name them in dataset.common."
        )
    names = {each.name.upper() for each in read} | (common.names if common else set())
    offsets = {each.offset for each in read}
    unused = [
        each for each in every if each.offset not in offsets and (not each.name or each.name.upper() not in names)
    ]
    advice = ""
    if any(word in each.name.upper() for each in unused for word in _FLAG_WORDS):
        advice += (
            " Only a column named FLAG or FLAGS flags samples, or those that flag_column or good_column name in a "
            "YAML dataset."
        )
    if not (common and common.time_column) and any(_is_clock(each) and each.name.upper() != "INDEX" for each in unused):
        advice += " Gaps in time are found only from the column that dataset.common.time_column names."
    if not unused or (name.columns and not advice):
        return ""
    return (
        f"reads {', '.join(each.name for each in read)}, and ignores {', '.join(each.name for each in unused)}.{advice}"
    )
