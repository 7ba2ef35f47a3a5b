"""What one file holds, and where."""

import datetime
import functools
import hashlib
import json
import math
import pickle
import warnings
import zlib
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from madam.errors import InputError
from madam.formats.hdf5.files import Field, find_field, open_file, reading, text_of
from madam.formats.shares import Copies, stamp

BORESIGHT = "pointing_provider_rot_quaternion"
MJD_ZERO, EPOCH = 2400000.5, 2451545.0  # Julian days


class Record(NamedTuple):
    """Of one detector, by litebird_sim's own names and with its defaults."""

    name: str
    net_ukrts: float = 0.0
    fknee_mhz: float = 0.0
    fmin_hz: float = 0.0
    alpha: float = 0.0
    pol_angle_rad: float = 0.0
    pol_efficiency: float = 1.0


@dataclass(frozen=True, slots=True)
class Rotations:
    """Quaternions at even steps in time, or only one."""

    field: Field | None  # None with only one, which is then equal in all files
    start_time: float
    rate: float
    first: tuple[float, ...]

    @property
    def rows(self) -> int:
        return self.field.shape[0] if self.field else 1


@dataclass(frozen=True)
class Header:
    path: str
    stamp: tuple[str, int, int]
    samples: int
    fsample: float
    start_time: float  # seconds; with dates, of atomic time since 2000
    has_dates: bool
    components: dict[str, Field]
    units: dict[str, str]
    records: tuple[Record, ...]
    angles: Field | None
    boresight: Rotations | None
    mounts: tuple[Rotations, ...]  # with a boresight, for each detector
    plate_angles: Field | None
    plate: tuple[float, float] | None  # radians at the start, and per second
    global_flags: Field | None
    packed_flags: bytes  # each detector's field, compressed
    rank: int
    local_index: int
    telescope: bytes  # equal for files that one boresight and plate serve

    def flags(self, row: int) -> Field | None:
        return _unpacked(self.packed_flags)[row]


@functools.lru_cache(maxsize=64)
def _unpacked(packed: bytes) -> list[Field | None]:
    fields: list[Field | None] = pickle.loads(zlib.decompress(packed))
    return fields


def _seconds_of_date(text: str) -> float:
    """From UTC as a Julian date, a modified one, or in ISO's form."""
    import erfa

    with warnings.catch_warnings(action="ignore"):  # that leap seconds are unknown so far ahead
        if text.replace(".", "", 1).isdecimal():
            days, fraction = divmod(Decimal(text), 1)
            utc = float(days) + MJD_ZERO * (days < 1e6), float(fraction)
        else:
            date = datetime.datetime.fromisoformat(text)
            utc = erfa.dtf2d("UTC", *date.timetuple()[:5], date.second + date.microsecond / 1e6)
        whole, rest = erfa.utctai(*utc)
    return float((whole - EPOCH) * 86400 + rest * 86400)


def _start_time(attributes: Any) -> tuple[float, bool]:
    given = attributes.get("start_time", 0.0)
    is_date = isinstance(given, (str, bytes))
    return _seconds_of_date(text_of(given).strip()) if is_date else float(given), is_date


def _rotations(file: Any, name: str) -> Rotations:
    field, found = find_field(file, name, (None, 4), "f"), file[name]
    rate = float(found.attrs.get("sampling_rate_hz", 0.0))
    first = tuple(found[0].tolist())
    if field.shape[0] == 1:
        return Rotations(None, 0.0, 0.0, first)
    if not 0 < rate < math.inf:
        raise ValueError(f"{name} has no sampling rate")
    return Rotations(field, _start_time(found.attrs)[0], rate, first)


@functools.lru_cache(maxsize=16)
def _records(listed: str) -> tuple[Record, ...]:
    return tuple(
        Record(str(each["name"]), **{key: float(each[key]) for key in Record._fields[1:] if each.get(key) is not None})
        for each in json.loads(listed)
    )


def _flag_runs(file: Any, name: str, samples: int) -> Field | None:
    if name not in file:
        return None
    field, lengths = find_field(file, name, (2, None), "iubf"), file[name][0].astype(np.int64)
    if lengths.sum() != samples or lengths.min(initial=0) < 0:
        raise InputError(
            f"{field.path}: the runs of {name} add up to {lengths.sum()} samples, not {samples}. litebird_sim cuts "
            "each run to what the flags' type can hold: write them as uint32. dataset.flag_mask = 0 ignores them."
        )
    return field


def _component_names(file: Any) -> list[str]:
    names = [name for name in file if "detectors" in file[name].attrs]
    if not names:
        raise InputError(f"{file.filename} holds no TOD from litebird_sim. Check dataset.files and dataset.format.")
    return names


def component_names(path: str) -> list[str]:
    with reading(path, "litebird_sim's"), open_file(path) as file:
        return _component_names(file)


def read_header(path: str, wanted: list[str], only_these: bool, masks: tuple[int, int]) -> Header:
    """`masks` are of the global flags and the detectors' own; flags that a mask of 0 ignores are not judged."""
    with reading(path, "litebird_sim's"), open_file(path) as file:
        present = _component_names(file)
        for name in () if only_these else set(present) - set(wanted):
            raise InputError(
                f"{path} has the component {name!r}, and the first file has not. Name those to sum with tod."
            )
        attributes = file[present[0]].attrs
        records, samples = _records(text_of(attributes["detectors"])), file[present[0]].shape[-1]
        shape, places = (len(records), samples), range(len(records))
        components = {name: find_field(file, name, shape) for name in wanted}
        boresight = _rotations(file, BORESIGHT) if BORESIGHT in file else None
        plate = None
        if "pointing_provider_hwp" in file:
            stated = file["pointing_provider_hwp"].attrs
            plate = float(stated["start_angle_rad"]), float(stated["ang_speed_radpsec"])
        ends = boresight and (boresight.rows, boresight.rate, boresight.first, file[BORESIGHT][-1].tolist())
        flags = [_flag_runs(file, f"flags_{k:04d}", samples) if masks[1] else None for k in places]
        return Header(
            path,
            stamp(path),
            samples,
            float(attributes["sampling_rate_hz"]),
            *_start_time(attributes),
            components=components,
            units={name: text_of(file[name].attrs.get("units", "K_CMB")) for name in wanted},
            records=records,
            angles=find_field(file, "pointings", (*shape, 3), "f") if "pointings" in file else None,
            boresight=boresight,
            mounts=tuple(_rotations(file, f"rot_quaternion_{k:04d}") for k in places) if boresight else (),
            plate_angles=find_field(file, "hwp_angle", (samples,), "f") if "hwp_angle" in file else None,
            plate=plate,
            global_flags=_flag_runs(file, "global_flags", samples) if masks[0] else None,
            packed_flags=zlib.compress(pickle.dumps(flags)),
            rank=int(file.attrs.get("mpi_rank", 0)),
            local_index=int(file.attrs.get("local_index", 0)),
            telescope=hashlib.sha256(ascii((ends, plate)).encode()).digest(),
        )


def compact(header: Header, copies: Copies) -> Header:
    return replace(header, records=copies.one(header.records), mounts=copies.one(header.mounts))
