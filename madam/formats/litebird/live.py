"""A litebird_sim `Simulation`, or a list of its observations, described as its files would be."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.config.sections import Section
from madam.config.text import nearest
from madam.errors import InputError
from madam.formats.hdf5.files import Field, held
from madam.formats.litebird.dataset import KEYS, LitebirdDataset, described, flag_masks
from madam.formats.litebird.dates import seconds_of_mjd
from madam.formats.litebird.header import Header, Record, Rotations, records_of
from madam.formats.overrides import component_weights
from madam.parallel.team import Team


@dataclass(frozen=True)
class _LiveHeader(Header):
    local_flags: Sequence[np.ndarray] | None

    def flags(self, row: int) -> Field | None:
        return None if self.local_flags is None else held(self.path, "local_flags", self.local_flags[row])


def communicator(given: Any) -> Any:
    from mpi4py import MPI

    comm = getattr(given, "mpi_comm", None)  # without MPI it has a stand-in
    return comm if isinstance(comm, MPI.Comm) else None


def _observations(given: Any) -> list[Any]:
    every = given if isinstance(given, (list, tuple)) else getattr(given, "observations", [given])
    if not all(hasattr(each, "tod_list") for each in every):
        raise InputError(
            f"litebird_sim's {type(given).__name__} holds no timelines. Pass a Simulation or its observations."
        )
    return [each for each in every if each.n_detectors and each.n_samples]


def _records(observation: Any, columns: tuple[str, ...]) -> tuple[Record, ...]:
    listed: list[dict[str, Any]] = [{} for _ in range(observation.n_detectors)]
    for name in (*Record._fields[:-1], *columns):
        if (values := getattr(observation, name, None)) is not None:
            for own, value in zip(listed, np.broadcast_to(values, len(listed)).tolist(), strict=True):
                own[name] = value
    return records_of(json.dumps(listed, default=str), json.dumps(np.asarray(observation.det_idx).tolist()), columns)


def known_detectors(given: Any) -> list[str]:
    return list(dict.fromkeys(record.name for each in _observations(given) for record in _records(each, ())))


def _seconds(time: Any) -> float:
    return seconds_of_mjd(time.to_value("mjd", "str")) if hasattr(time, "to_value") else float(time or 0)


def _rotations(path: str, rotations: Any) -> Rotations:
    rows = np.asarray(rotations.quats, float).reshape(-1, 4)
    first = tuple(rows[0].tolist())
    if len(rows) == 1:
        return Rotations(None, first)
    return Rotations(
        held(path, "quaternions", rows), first, len(rows), rotations.sampling_rate_hz, _seconds(rotations.start_time)
    )


def _plate(path: str, plate: Any) -> tuple[float, float] | None:
    if plate is None:
        return None
    if not hasattr(plate, "ang_speed_radpsec"):
        raise InputError(f"{path}: its {type(plate).__name__} has no constant speed. Set dataset.pointing = angles.")
    return float(plate.start_angle_rad), float(plate.ang_speed_radpsec)


def _header(number: int, observation: Any, names: Sequence[str], section: Section, settings: Settings) -> Header:
    path = f"litebird_sim's observation {number}"
    listed = {each.name: each for each in observation.tod_list}
    for name in (each for each in names if each not in listed):
        raise InputError(f"{path} has no TOD called {name!r}. {nearest(name, listed)}")

    provider = observation.pointing_provider
    matrix = getattr(observation, "pointing_matrix", None)
    by_angles = provider is None or str(section.raw("pointing", "")).lower().startswith("angl")
    if by_angles and matrix is None:
        raise InputError(f"{path} has no pointing. Call prepare_pointings first, and for angles precompute_pointings.")
    turns = getattr(observation, "hwp_angle", None) if by_angles and settings.needs_plate else None
    plate = getattr(provider, "hwp", None) if settings.needs_plate and turns is None else None
    common_mask, own_mask = flag_masks(section)
    common_flags = getattr(observation, "global_flags", None) if common_mask else None
    return _LiveHeader(
        path=path,
        stamp=(path, 0, 0),
        samples=observation.n_samples,
        fsample=float(observation.sampling_rate_hz),
        start_time=_seconds(observation.start_time),
        has_dates=hasattr(observation.start_time, "to_value"),
        components={name: held(path, name, getattr(observation, name)) for name in names},
        units={name: str(getattr(listed[name].units, "name", listed[name].units)) for name in names},
        records=_records(observation, settings.plane_columns),
        angles=held(path, "pointing_matrix", matrix) if by_angles else None,
        boresight=None if by_angles else _rotations(path, provider.bore2ecliptic_quats),
        mounts=() if by_angles else tuple(_rotations(path, each) for each in observation.quat),
        plate_angles=None if turns is None else held(path, "hwp_angle", turns),
        plate=_plate(path, plate),
        global_flags=None if common_flags is None else held(path, "global_flags", common_flags),
        packed_flags=b"",
        rank=0,
        ranks=1,
        local_index=number,
        telescope=b"",
        local_flags=getattr(observation, "local_flags", None) if own_mask else None,
    )


def open_objects(given: Any, known: Sequence[str], settings: Settings, team: Team) -> LitebirdDataset | None:
    """Collective. None on a rank without samples. `known` has all ranks' detectors."""
    with team.together():
        section = Section(settings.dataset or {}, "dataset", KEYS)
        observations = _observations(given)
        usual = {each.name: 1.0 for observation in observations for each in observation.tod_list}
        weights = component_weights(section, settings, []) or usual
        headers = [_header(*each, list(weights), section, settings) for each in enumerate(observations)]
        found = described(headers, weights, known, section, settings) if headers else None
    first_time = -team.max(-min((each.start_time for each in headers), default=math.inf))
    if found is None:
        return None
    origins = {
        header.path: _seconds(each.start_time_global) for header, each in zip(headers, observations, strict=True)
    }
    return LitebirdDataset(found.description, found.sources, found.options, origins, first_time)
