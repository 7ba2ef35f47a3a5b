"""The detectors' noise, polariser angles and efficiencies, from the Reduced Instrument Model."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from madam.errors import InputError
from madam.formats import units
from madam.formats.fits.headers import DTYPES, Column, Header, Table, extension_names, find_table
from madam.formats.fits.integrity import verify_checksums, zero_filled_from
from madam.formats.fits.tables import TableReader
from madam.formats.zero_fill import refusal

TABLES = ("CHANNEL_PARAMETERS", "CHANNEL PARAMETERS", "DET_PARAMS")
MOST_BYTES = 16 << 20  # of that table
_OPTIONAL = ("NET", "F_KNEE", "ALPHA", "F_MIN", "F_SAMP")


@dataclass(frozen=True)
class Entry:
    """A value is NaN if its unit does not convert."""

    name: str
    polariser: float  # degrees: what PSI lacks, if it lacks anything
    efficiency: float
    net: float | None = None  # K √s
    fknee: float | None = None
    alpha: float | None = None
    fmin: float | None = None
    fsample: float | None = None
    odd_units: str = ""  # a sentence on those


def plain_name(name: str) -> str:
    """The same for an HDU's name and the RIMO's: 27m, 143-1a."""
    return name.strip().lower().replace("_", "-").removeprefix("lfi").removeprefix("hfi").strip("-")


def _scale(name: str, unit: str) -> float | None:
    """To degrees, Hz or K √s."""
    if not units.is_stated(unit) or name in ("EPSILON", "ALPHA"):
        return 1.0
    if name == "NET":  # releases spell the root of a second in many ways
        prefix = re.match(r"\s*([mun]?)[Kk]", unit)
        return prefix and units.factor(f"{prefix[1]}K", "K")
    if name.startswith("PSI"):
        radians = units.radians_in(unit)
        return radians and round(math.degrees(radians), 15)
    return 1.0 if unit.lower() == "hz" else units.factor(unit, "Hz")


def _find_table(path: str, checksums: bool) -> tuple[Table, Header, list[Column]]:
    name = next((each for each in extension_names(path) if each.upper() in TABLES), None)
    if name is None:
        raise InputError(f"{path} has no table {' or '.join(TABLES)}. Use a release of the RIMO that lists detectors.")
    table, header, columns = find_table(Path(path), name)
    if table.end - table.start > MOST_BYTES:
        raise InputError(f"{table} is larger than the limit of {MOST_BYTES >> 20} MiB. Check that it is a RIMO.")
    if checksums:
        verify_checksums(table, header)
    if (zeros := zero_filled_from(table)) is not None:
        raise refusal(path, zeros)
    return table, header, columns


def read_rimo(path: str, checksums: bool) -> dict[str, Entry]:
    """By `plain_name`."""
    table, _, listed = _find_table(path, checksums)
    columns = {each.name.upper(): each for each in listed if each.code in DTYPES and each.repeat == 1}
    names = next((each for each in listed if each.name.upper() == "DETECTOR" and each.code == "A"), None)
    if not (names and names.repeat and table.rows and columns.keys() >= {"PSI_POL", "EPSILON"}):
        raise InputError(f"{table} needs rows with DETECTOR, PSI_POL and EPSILON. Use another release of the RIMO.")
    reader, values, odd_units = TableReader(), {}, ""
    for key in (key for key in ("PSI_UV", "PSI_POL", "EPSILON", *_OPTIONAL) if key in columns):
        scale = _scale(key, columns[key].unit)
        values[key] = reader.read(table, [columns[key]], 0, table.rows)[0] * (scale or math.nan)
        if not scale:
            odd_units += f" {path} has {key} in {columns[key].unit!r}, which does not convert."

    entries = {}
    for row, name in enumerate(reader.read_texts(table, names)):
        own = {key: float(each[row]) for key, each in values.items()}
        # LFI's PSI_UV turns the whole horn. HFI's releases divide a bolometer's angle between the two as they please.
        polariser = own["PSI_POL"] + (own.get("PSI_UV", 0.0) if "-" in plain_name(name) else 0.0)
        leakage = own["EPSILON"]
        efficiency = (1 - leakage) / (1 + leakage) if leakage >= 0 else math.nan
        net, fknee, alpha, fmin, fsample = map(own.get, _OPTIONAL)
        entries[plain_name(name)] = Entry(name, polariser, efficiency, net, fknee, alpha, fmin, fsample, odd_units)
    return entries
