"""What one observation's file holds, and where."""

import functools
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from madam.errors import InputError
from madam.formats.hdf5.files import Field, find_field, member, open_file, reading, text_of, whole
from madam.formats.hdf5.integrity import require_no_zero_fill
from madam.formats.hdf5.reader import FieldReader
from madam.formats.shares import Copies, stamp
from madam.formats.toast.demodulation import HORIZON, stream_of
from madam.formats.toast.frame import middle_row_in, shown_frame, velocity_frame
from madam.formats.toast.instrument import Instrument, read_instrument
from madam.formats.toast.tables import sample_rate

VERSION = 2
AT_ONCE = 1 << 20  # time stamps


@dataclass(frozen=True)
class Request:
    """Names in the file. None means TOAST's usual one if it is there, and an empty name means none."""

    components: tuple[str, ...]
    times: str
    boresight: str
    plate: str | None
    common_flags: str | None
    flags: str | None
    noise_model: str | None
    view: str
    stokes_boresight: str | None  # of demodulated observations
    with_psds: bool
    auxiliary: tuple[tuple[str, str], ...]  # the run's name for each, and the file's
    plane_columns: tuple[str, ...]
    with_velocity: bool


@dataclass(frozen=True)
class Header:
    path: str
    stamp: tuple[str, int, int]
    samples: int
    fsample: float
    start_time: float
    components: dict[str, Field]
    units: dict[str, str]  # by component
    times: Field
    boresight: Field
    frame: str  # as `shown_frame` gives it
    stokes_boresight: Field | None
    plate: Field | None
    common_flags: Field | None
    flags: Field | None
    view: np.ndarray | None  # the samples at which it starts and stops, in turn
    instrument: Instrument
    auxiliary: dict[str, Field]
    velocity: Field | None
    velocity_frame: str


def _optional(file: Any, folder: str, name: str | None, usual: str) -> str | None:
    if name is None:
        return f"{folder}/{usual}" if f"{folder}/{usual}" in file else None
    return f"{folder}/{name}" if name else None


def _view_edges(intervals: np.ndarray, times: Field, reader: FieldReader) -> np.ndarray:
    """A sample belongs if start ≤ t < stop; a stop at the last time stamp includes it."""
    samples, before, last = times.shape[0], np.zeros(intervals.shape, np.int64), -np.inf
    for first in range(0, samples, AT_ONCE):
        stamps = reader.read(times, first, min(first + AT_ONCE, samples))
        before, last = before + stamps.searchsorted(intervals), stamps[-1]
    starts, stops = before
    stops[intervals[1] >= last] = samples
    order = np.argsort(starts, kind="stable")
    return np.maximum.accumulate(np.stack([starts[order], stops[order]], axis=1).reshape(-1))


def _require_version(file: Any) -> None:
    if "observation_detectors" not in file.attrs:
        raise InputError(
            f"{file.filename} is not an observation from TOAST's SaveHDF5. Check dataset.files and format."
        )
    version = int(file.attrs.get("toast_format_version", 0))
    if version > VERSION:
        raise InputError(
            f"{file.filename} has TOAST's format {version}, and madam reads up to {VERSION}. Upgrade madam."
        )


def read_header(path: str, request: Request) -> Header:
    with reading(path, "TOAST's"), open_file(path) as file:
        _require_version(file)
        names, samples = json.loads(file.attrs["observation_detectors"]), int(file.attrs["observation_samples"])
        detector_flags = json.loads(file.attrs.get("observation_detector_flags", "{}"))

        def field(name: str | None, shape: tuple[int, ...], kinds: str) -> Field | None:
            return find_field(file, name, shape, kinds) if name else None

        own, remedy = (len(names), samples), "SaveHDF5 saves only the fields in its detdata; tod picks among them."
        components = {name: find_field(file, f"detdata/{name}", own, remedy=remedy) for name in request.components}
        units = {name: text_of(file[each.name].attrs.get("units", "")) for name, each in components.items()}
        times = find_field(file, f"shared/{request.times}", (samples,), remedy="dataset.times names it.")
        boresight = find_field(file, f"shared/{request.boresight}", (samples, 4), remedy="dataset.boresight names it.")
        model, reader, view = _optional(file, "metadata", request.noise_model, "noise_model"), FieldReader(), None
        if request.view:
            view = _view_edges(whole(member(file, f"intervals/{request.view}")).reshape(2, -1), times, reader)
        instrument = read_instrument(
            file,
            {name: int(detector_flags.get(name, 0)) for name in names},
            member(file, model) if model else None,
            units[request.components[0]],
            request.with_psds,
            request.plane_columns,
        )
        streams = {stream_of(name) for name in names}
        stokes_boresight = (
            _optional(file, "shared", request.stokes_boresight, HORIZON) if streams & {"Q", "U"} else None
        )
        plate = _optional(file, "shared", request.plate, "hwp_angle") if None in streams else None
        require_no_zero_fill(file, components.values(), [times, boresight])
        middle_row = functools.partial(middle_row_in, file, reader)
        moves_in = velocity_frame(middle_row) if request.with_velocity else ""
        return Header(
            path,
            stamp(path),
            samples,
            sample_rate(file),
            float(reader.read(times, 0, 1)[0]) if samples else 0.0,
            components,
            units,
            times,
            boresight,
            frame=shown_frame(request.boresight, middle_row),
            stokes_boresight=field(stokes_boresight, (samples, 4), "f"),
            plate=field(plate, (samples,), "f"),
            common_flags=field(_optional(file, "shared", request.common_flags, "flags"), (samples,), "iub"),
            flags=field(_optional(file, "detdata", request.flags, "flags"), own, "iub"),
            view=view,
            instrument=instrument,
            velocity=field("shared/velocity" if moves_in else None, (samples, 3), "f"),
            velocity_frame=moves_in,
            auxiliary={
                name: find_field(file, f"shared/{own}", (samples,), remedy=f"The {name} template needs it.")
                for name, own in request.auxiliary
            },
        )


def compact(header: Header, copies: Copies) -> Header:
    return replace(header, instrument=copies.one(header.instrument, header.instrument.digest))
