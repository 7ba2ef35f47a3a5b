"""TOAST's `Data`, described as its files would be."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.config.sections import Section
from madam.config.text import nearest
from madam.errors import InputError
from madam.formats.hdf5.files import Field, held
from madam.formats.toast import frame, noise
from madam.formats.toast.dataset import KEYS, ToastDataset, described, request_of
from madam.formats.toast.demodulation import HORIZON, stream_of
from madam.formats.toast.header import Header, Request
from madam.formats.toast.instrument import Instrument, efficiencies_of
from madam.parallel.team import Team


def communicator(given: Any) -> Any:
    return getattr(getattr(given, "comm", None), "comm_world", None)


def _observations(given: Any) -> list[Any]:
    if not hasattr(given, "obs"):
        raise InputError(f"TOAST's {type(given).__name__} is not a set of observations. Pass its Data.")
    return [each for each in given.obs if each.local_detectors and each.n_local_samples]


def known_detectors(given: Any) -> list[str]:
    return list(dict.fromkeys(name for each in _observations(given) for name in each.local_detectors))


def _noise(model: Any, names: list[str], fsample: float, request: Request) -> noise.StoredNoise:
    weights = [model.detector_weight(name) for name in names]
    unit = weights[0].unit ** -0.5
    found = noise.StoredNoise(
        str(unit), np.array([each.to_value(unit**-2) for each in weights]), np.full((len(names), 3), np.nan)
    )
    if hasattr(model, "fknee"):
        knees = [
            (model.fknee(name).to_value("Hz"), model.fmin(name).to_value("Hz"), model.alpha(name)) for name in names
        ]
        return replace(found, knees=np.array(knees))

    couplings = {
        place: {key: each for key, each in model.mixing_matrix[name].items() if each}
        for place, name in enumerate(names)
    }

    def streams() -> dict[str, noise.PsdTable]:
        keys = {key for own in couplings.values() for key in own}
        return {
            key: noise.PsdTable(model.freq(key).to_value("Hz"), model.psd(key).to_value(f"({unit**2}) s"))
            for key in keys
        }

    return noise.with_streams(found, couplings, streams, fsample, request.with_psds)


def _instrument(observation: Any, fsample: float, request: Request) -> Instrument:
    names = list(observation.local_detectors)
    table = observation.telescope.focalplane.detector_data
    rows = {name: row for row, name in enumerate(table["name"])}
    plane = table[[rows[name] for name in names]]
    for column in (each for each in request.plane_columns if each not in plane.colnames):
        raise InputError(
            f"{observation.name}: the focal plane has no column {column!r}. {nearest(column, plane.colnames)}"
        )

    key = "noise_model" if request.noise_model is None else request.noise_model
    stored = noise.StoredNoise.unknown(
        len(names), f"{noise.FILE} has no noise model {key!r}; DefaultNoiseModel makes one."
    )
    numbers = {
        name: np.asarray(plane[name], float) for name in ("pol_leakage", "pol_efficiency") if name in plane.colnames
    }
    return Instrument(
        names,
        np.array([observation.local_detector_flags[name] for name in names], np.int64),
        np.asarray(plane["quat"], float).reshape(-1, 4),
        np.array(plane["gamma"].to_value("rad")) if "gamma" in plane.colnames else np.full(len(names), np.nan),
        efficiencies_of(numbers, list(numbers), names),
        _noise(observation[key], names, fsample, request) if key in observation else stored,
        {column: [str(each) for each in np.asarray(plane[column]).tolist()] for column in request.plane_columns},
    )


class _Fields:
    """Of one observation. A name of None means the usual one if it is there, and an empty one means none."""

    def __init__(self, observation: Any) -> None:
        self._observation = observation
        self.path = f"TOAST's observation {observation.name}"

    def _chosen(self, among: Any, name: str | None, usual: str) -> str:
        if name and name not in among:
            raise InputError(f"{self.path} has no field {name!r}. {nearest(name, list(among))}")
        return usual * (usual in among) if name is None else name

    def shared(self, name: str | None, usual: str = "") -> Field | None:
        shared = self._observation.shared
        name = self._chosen(shared, name, usual)
        return held(self.path, name, np.asarray(shared[name].data)) if name else None

    def required(self, name: str) -> Field:
        found = self.shared(name)
        assert found
        return found

    def of_detectors(self, name: str | None, usual: str = "") -> Field | None:
        """A detector that is flagged as a whole may lack it."""
        observation = self._observation
        if not (name := self._chosen(observation.detdata, name, usual)):
            return None
        field, flags = observation.detdata[name], observation.local_detector_flags
        present = set(field.detectors)
        for lacking in (each for each in observation.local_detectors if each not in present and not flags[each]):
            raise InputError(f"{self.path}: the field {name!r} lacks the detector {lacking!r}. Flag it as a whole.")
        absent = np.broadcast_to(np.nan, observation.n_local_samples)
        return held(
            self.path, name, [field[each] if each in present else absent for each in observation.local_detectors]
        )

    def middle_row(self, name: str, width: int) -> np.ndarray:
        shared = self._observation.shared
        values = np.asarray(shared[name].data) if name in shared else np.zeros(0)
        return values[len(values) // 2].astype(float) if values.shape[1:] == (width,) else np.full(width, np.nan)

    def view(self, name: str) -> np.ndarray | None:
        intervals = self._observation.intervals
        if not self._chosen(intervals, name, ""):
            return None
        return np.maximum.accumulate(
            np.array(sorted((each.first, each.last) for each in intervals[name]), np.int64).reshape(-1)
        )


def _header(observation: Any, request: Request) -> Header:
    fields = _Fields(observation)
    components = {name: found for name in request.components if (found := fields.of_detectors(name))}
    times = fields.required(request.times)
    fsample = float(observation.telescope.focalplane.sample_rate.to_value("Hz"))
    streams = {stream_of(name) for name in observation.local_detectors}
    moves_in = frame.velocity_frame(fields.middle_row) if request.with_velocity else ""
    return Header(
        path=fields.path,
        stamp=(fields.path, 0, 0),
        samples=observation.n_local_samples,
        fsample=fsample,
        start_time=float(times.held[0]),
        components=components,
        units={name: str(observation.detdata[name].units) for name in components},
        times=times,
        boresight=fields.required(request.boresight),
        frame=frame.shown_frame(request.boresight, fields.middle_row),
        stokes_boresight=fields.shared(request.stokes_boresight, HORIZON) if streams & {"Q", "U"} else None,
        plate=fields.shared(request.plate, "hwp_angle") if None in streams else None,
        common_flags=fields.shared(request.common_flags, "flags"),
        flags=fields.of_detectors(request.flags, "flags"),
        view=fields.view(request.view),
        instrument=_instrument(observation, fsample, request),
        auxiliary={name: fields.required(own) for name, own in request.auxiliary},
        velocity=fields.shared("velocity" if moves_in else ""),
        velocity_frame=moves_in,
    )


def open_objects(given: Any, known: Sequence[str], settings: Settings, team: Team) -> ToastDataset | None:
    """Collective. None on a rank without samples. `known` has all ranks' detectors."""
    from mpi4py import MPI

    with team.together():
        section = Section(settings.dataset or {}, "dataset", KEYS)
        request = request_of(section, settings)
        headers = sorted((_header(each, request) for each in _observations(given)), key=lambda each: each.start_time)
        return described(headers, known, section, settings, Team(MPI.COMM_SELF)) if headers else None
