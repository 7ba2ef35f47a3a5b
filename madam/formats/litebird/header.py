"""What one file holds, and where."""

import functools
import hashlib
import json
import math
import pickle
import zlib
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from madam.errors import InputError
from madam.formats.hdf5.files import Field, find_field, open_file, reading, text_of, whole
from madam.formats.hdf5.integrity import require_no_zero_fill
from madam.formats.litebird.dates import seconds_of_mjd
from madam.formats.shares import Copies, stamp

BORESIGHT = "pointing_provider_rot_quaternion"
MOST_RANKS = 1 << 20

Found = TypeVar("Found")


@dataclass(frozen=True)
class Request:
    components: tuple[str, ...]
    only_these: bool  # otherwise, a file may have no others
    global_flags: bool
    flags: bool
    plate: bool
    plane_columns: tuple[str, ...] = ()


class Record(NamedTuple):
    """Of one detector, by litebird_sim's own names and with its defaults."""

    name: str
    net_ukrts: float = 0.0
    fknee_mhz: float = 0.0
    fmin_hz: float = 0.0
    alpha: float = 0.0
    pol_angle_rad: float = 0.0
    pol_efficiency: float = 1.0
    properties: tuple[tuple[str, str], ...] = ()  # those of its other fields that the run needs


@dataclass(frozen=True, slots=True)
class Rotations:
    """Quaternions at even steps in time, or only one."""

    field: Field | None  # None with only one, which is then equal in all files
    first: tuple[float, ...]
    rows: int = 1
    rate: float = 0.0
    start_time: float | None = 0.0  # None until `written_start` is understood
    written_start: str = ""  # where it is a date
    fault: str = ""  # why the table cannot be used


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
    angles: Field | str | None  # a text says why they cannot be used
    boresight: Rotations | None
    mounts: tuple[Rotations, ...]  # with a boresight, for each detector
    plate_angles: Field | None
    plate: tuple[float, float] | None  # radians at the start, and per second
    global_flags: Field | None
    packed_flags: bytes  # each detector's field, or why it cannot be used; compressed
    rank: int
    ranks: int
    local_index: int
    telescope: bytes  # equal for files that one boresight and plate serve

    @property
    def needs_plate_origin(self) -> bool:
        return bool(self.plate and not self.plate_angles)

    def rows_of(self, names: Collection[str]) -> list[int]:
        return [row for row, each in enumerate(self.records) if each.name in names]

    def flags(self, row: int) -> Field | None:
        found = _unpacked(self.packed_flags)[row]
        if isinstance(found, str):
            raise InputError(found)
        return found


@functools.lru_cache(maxsize=64)
def _unpacked(packed: bytes) -> list[Field | str | None]:
    fields: list[Field | str | None] = pickle.loads(zlib.decompress(packed))
    return fields


def _or_fault(read: Callable[..., Found], file: Any, *arguments: Any) -> Found | str:
    """For what the run may not use."""
    try:
        with reading(file.filename, "litebird_sim's"):
            return read(file, *arguments)
    except InputError as error:
        return str(error)


def _finite(attributes: Any, name: str) -> float:
    value = float(attributes[name])
    if not abs(value) < 1e15:
        raise ValueError(f"{name} is {value}")
    return value


def _rate(attributes: Any) -> float:
    rate = _finite(attributes, "sampling_rate_hz")
    if not rate > 1e-15:
        raise ValueError(f"sampling_rate_hz is {rate}")
    return rate


def _start_time(attributes: Any) -> tuple[float, bool]:
    given = attributes.get("start_time")
    if isinstance(given, (str, bytes)):
        return seconds_of_mjd(text_of(given)), True
    return 0.0 if given is None else _finite(attributes, "start_time"), False


def _read_rotations(file: Any, name: str) -> Rotations:
    field, found = find_field(file, name, (None, 4), "f"), file[name]
    first = tuple(found[0].tolist())
    if field.shape[0] == 1:
        return Rotations(None, first)
    table = Rotations(field, first, field.shape[0], _rate(found.attrs))
    if isinstance(start := found.attrs.get("start_time"), (str, bytes)):
        return replace(table, start_time=None, written_start=text_of(start).strip())
    return replace(table, start_time=_start_time(found.attrs)[0])


def _rotations(file: Any, name: str) -> Rotations:
    found = _or_fault(_read_rotations, file, name)
    return Rotations(None, (), fault=found) if isinstance(found, str) else found


def _number(value: Any) -> float:
    return float(value) if isinstance(value, (int, float)) else math.nan


@functools.lru_cache(maxsize=16)
def records_of(listed: str, indices: str, columns: tuple[str, ...]) -> tuple[Record, ...]:
    """A detector without a name of its own is told by its index in the simulation."""
    given = json.loads(listed)
    names = [str(each.get("name") or "") for each in given]
    counts, records = Counter(names), []
    for row, (name, each) in enumerate(zip(names, given, strict=True)):
        if not name or counts[name] > 1:
            index = json.loads(indices)[row] if indices else row
            name = f"{name}_{index}" if name else f"det{index}"
        numbers = {key: _number(each[key]) for key in Record._fields[1:-1] if each.get(key) is not None}
        properties = tuple((column, str(each[column])) for column in columns if each.get(column) is not None)
        records.append(Record(name, **numbers, properties=properties))
    return tuple(records)


def _flag_runs(file: Any, name: str, samples: int) -> Field | None:
    if name not in file:
        return None
    field, lengths = find_field(file, name, (2, None), "iubf"), whole(file[name])[0].astype(float)
    if lengths.sum() != samples or lengths.min(initial=0) < 0:
        key = "common_flag_mask" if name == "global_flags" else "flag_mask"
        raise InputError(
            f"{field.path}: the runs of {name} add up to {lengths.sum():.0f} samples, not {samples}. litebird_sim cuts "
            f"each run to what the flags' type can hold: write them as uint32. dataset.{key} = 0 ignores them."
        )
    return field


def _count(file: Any, name: str, default: int) -> int:
    value = int(file.attrs.get(name, default))
    if not 0 <= value <= MOST_RANKS:
        raise ValueError(f"{name} is {value}")
    return value


def _component_names(file: Any) -> list[str]:
    names = [name for name in file if "detectors" in file[name].attrs]
    if not names:
        raise InputError(f"{file.filename} holds no TOD from litebird_sim. Check dataset.files and dataset.format.")
    return names


def component_names(path: str) -> list[str]:
    with reading(path, "litebird_sim's"), open_file(path) as file:
        return _component_names(file)


def read_header(path: str, request: Request) -> Header:
    wanted = request.components
    with reading(path, "litebird_sim's"), open_file(path) as file:
        present = _component_names(file)
        for name in () if request.only_these else set(present) - set(wanted):
            raise InputError(
                f"{path} has the component {name!r}, and the first file has not. Name those to sum with tod."
            )
        leading = file[next((name for name in wanted if name in present), present[0])]
        attributes, samples = leading.attrs, leading.shape[-1]
        records = records_of(
            text_of(attributes["detectors"]), text_of(file.attrs.get("det_idx", "")), request.plane_columns
        )
        shape, places = (len(records), samples), range(len(records))
        components = {name: find_field(file, name, shape) for name in wanted}
        boresight = _rotations(file, BORESIGHT) if BORESIGHT in file else None
        plate = None
        if request.plate and "pointing_provider_hwp" in file:
            stated = file["pointing_provider_hwp"].attrs
            plate = _finite(stated, "start_angle_rad"), _finite(stated, "ang_speed_radpsec")
        has_plate_angles = request.plate and "hwp_angle" in file
        ends = None
        if boresight and not boresight.fault:
            ends = boresight.rows, boresight.rate, boresight.first, file[BORESIGHT][-1].tolist()
        flags = [_or_fault(_flag_runs, file, f"flags_{k:04d}", samples) if request.flags else None for k in places]
        header = Header(
            path,
            stamp(path),
            samples,
            _rate(attributes),
            *_start_time(attributes),
            components=components,
            units={name: text_of(file[name].attrs.get("units", "K_CMB")) for name in wanted},
            records=records,
            angles=_or_fault(find_field, file, "pointings", (*shape, 3), "f") if "pointings" in file else None,
            boresight=boresight,
            mounts=tuple(_rotations(file, f"rot_quaternion_{k:04d}") for k in places) if boresight else (),
            plate_angles=find_field(file, "hwp_angle", (samples,), "f") if has_plate_angles else None,
            plate=plate,
            global_flags=_flag_runs(file, "global_flags", samples) if request.global_flags else None,
            packed_flags=zlib.compress(pickle.dumps(flags)),
            rank=_count(file, "mpi_rank", 0),
            ranks=_count(file, "mpi_size", 1),
            local_index=int(file.attrs.get("local_index", 0)),
            telescope=hashlib.sha256(ascii((ends, plate)).encode()).digest(),
        )
        angles = header.angles if isinstance(header.angles, Field) else None
        is_turning = plate and plate[1]
        require_no_zero_fill(file, components.values(), [angles, header.plate_angles if is_turning else None])
        return header


def compact(header: Header, copies: Copies) -> Header:
    return replace(header, records=copies.one(header.records), mounts=copies.one(header.mounts))
