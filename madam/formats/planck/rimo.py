"""The detectors' noise, polariser angles and efficiencies, from the Reduced Instrument Model."""

import math
import warnings
from dataclasses import dataclass

from madam.config.text import reason
from madam.errors import InputError

TABLES = ("CHANNEL_PARAMETERS", "CHANNEL PARAMETERS", "DET_PARAMS")
_OPTIONAL = ("NET", "F_KNEE", "ALPHA", "F_MIN", "F_SAMP")
# By column, the units that it may name, in lower case and without spaces or stars.
_UNITS = {"PSI_UV": ("deg", "degree", "degrees"), "F_KNEE": ("hz",), "F_MIN": ("hz",), "F_SAMP": ("hz",)}
_UNITS |= {"PSI_POL": _UNITS["PSI_UV"]}


@dataclass(frozen=True)
class Entry:
    name: str
    polariser: float  # degrees: what PSI lacks, if it lacks anything
    efficiency: float
    net: float | None = None  # K √s
    fknee: float | None = None
    alpha: float | None = None
    fmin: float | None = None
    fsample: float | None = None


def plain_name(name: str) -> str:
    """The same for an HDU's name and the RIMO's: 27m, 143-1a."""
    return name.strip().lower().replace("_", "-").removeprefix("lfi").removeprefix("hfi").strip("-")


def _require_units(path: str, units: dict[str, str]) -> None:
    for name, unit in units.items():
        word = unit.lower().replace(" ", "")
        wrong = not word.startswith("k") if name == "NET" else word not in _UNITS.get(name, (word,))
        if wrong and word not in ("", "n/a", "none"):
            wanted = "K s^1/2" if name == "NET" else _UNITS[name][0]
            raise InputError(f"{path}: the column {name} is in {unit!r}, where {wanted} is expected. Convert it.")


def _read_columns(path: str) -> dict[str, list]:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            table = next((each for each in hdus if each.name.upper() in TABLES), None)
            if table is not None:
                _require_units(path, {each.name.upper(): each.unit or "" for each in table.columns})
                return {name.upper(): table.data[name].reshape(-1).tolist() for name in table.columns.names}
    except InputError:
        raise
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"Cannot read the RIMO {path}: {reason(error)}. Check the file.") from None
    raise InputError(f"{path} has no table {' or '.join(TABLES)}. Use a release of the RIMO that lists the detectors.")


def read_rimo(path: str) -> dict[str, Entry]:
    """By `plain_name`."""
    columns, entries = _read_columns(path), {}
    for name in ("DETECTOR", "PSI_POL", "EPSILON"):
        if name not in columns:
            raise InputError(f"{path}: the table of detectors has no column {name}. Use another release of the RIMO.")
    for row, name in enumerate(str(each).strip() for each in columns["DETECTOR"]):
        own = {key: float(columns[key][row]) for key in ("PSI_UV", "PSI_POL", "EPSILON", *_OPTIONAL) if key in columns}
        # LFI's PSI_UV turns the whole horn. HFI's releases divide a bolometer's angle between the two as they please.
        polariser = own["PSI_POL"] + (own.get("PSI_UV", 0.0) if "-" in plain_name(name) else 0.0)
        leakage = own["EPSILON"]
        efficiency = (1 - leakage) / (1 + leakage) if leakage >= 0 else math.nan
        entries[plain_name(name)] = Entry(name, polariser, efficiency, *map(own.get, _OPTIONAL))
    return entries
