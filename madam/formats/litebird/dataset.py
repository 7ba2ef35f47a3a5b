"""litebird_sim's observations as a dataset."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from madam.config import values
from madam.config.keys import Settings
from madam.config.sections import Section
from madam.errors import InputError, Problems
from madam.formats import overrides, units
from madam.formats.agreement import common_rate, common_unit, require_no_repeats
from madam.formats.hdf5.files import Field, library
from madam.formats.hdf5.reader import FieldReader
from madam.formats.litebird.blocks import Block, in_blocks, plate_origins
from madam.formats.litebird.header import Header, Rotations, compact, component_names, read_header
from madam.formats.noise_models import NoiseModels, StatedNoise
from madam.formats.overrides import Overrides, Stated, component_weights, flag_mask
from madam.formats.patterns import Finder
from madam.formats.shares import read_in_shares, summary_of_files
from madam.parallel.team import Team
from madam.pointing import boresight, frames
from madam.timelines.dataset import (
    ANY_BIT,
    Angles,
    Dataset,
    Description,
    Detector,
    Flags,
    Observation,
    Signal,
    UniformPlate,
)
from madam.timelines.focal_plane import mounted
from madam.timelines.selection import chosen_detectors, first_sum

KEYS = (*overrides.KEYS, "components", "pointing", "plate_restarts")


@dataclass(frozen=True)
class _Source:
    """Of one observation."""

    block: Block
    places: list[tuple[int, int]]  # for each detector: its file in the block, and its row there
    plate_origin: float


class _FlagRuns(threading.local):
    """Each thread keeps those of the observation that it reads."""

    def __init__(self, reader: FieldReader) -> None:
        self._reader, self._observation, self._runs = reader, -1, dict[Field, tuple[np.ndarray, np.ndarray]]()

    def read(self, observation: int, field: Field, start: int, stop: int) -> np.ndarray:
        if observation != self._observation:
            self._observation, self._runs = observation, {}
        if field not in self._runs:
            lengths, flags = (self._reader.read(field, 0, field.shape[1], row).astype(np.int64) for row in (0, 1))
            self._runs[field] = np.cumsum(lengths), flags
        ends, flags = self._runs[field]
        own = slice(ends.searchsorted(start, "right"), ends.searchsorted(stop) + 1)
        return np.repeat(flags[own], np.diff(np.minimum(ends[own], stop), prepend=start))


class LitebirdDataset(Dataset):
    def __init__(
        self, description: Description, sources: Sequence[_Source], stored_angles: bool, masks: tuple[int, int]
    ) -> None:
        self.description, self._sources, self._stored_angles, self._masks = description, sources, stored_angles, masks
        self._reader = FieldReader()
        self._flag_runs, first = _FlagRuns(self._reader), sources[0].block[0]
        self._epoch = first.start_time if first.has_dates else 0.0

    def _place(self, observation: int, detector: int) -> tuple[Header, int]:
        file, row = self._sources[observation].places[detector]
        return self._sources[observation].block[file], row

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        header, row = self._place(observation, detector)
        flags = [
            Flags(self._flag_runs.read(observation, field, start, stop), mask)
            for field, mask in zip((header.global_flags, header.flags(row)), self._masks, strict=True)
            if field
        ]
        return Signal(self._reader.read(header.components[component], start, stop, row), flags)

    def _interpolated(self, table: Rotations, header: Header, start: int, stop: int) -> np.ndarray:
        if table.field is None:
            return np.tile(table.first, (stop - start, 1))
        offset, rate = (header.start_time - table.start_time) * table.rate, table.rate / header.fsample
        low = min(max(math.floor(offset + start * rate), 0), table.rows - 2)
        high = min(max(math.floor(offset + (stop - 1) * rate), low) + 2, table.rows)
        return boresight.slerp(self._reader.read(table.field, low, high), low, offset, rate, start, stop)

    def boresight(self, observation: int, start: int, stop: int) -> np.ndarray:
        header = self._sources[observation].block[0]
        assert header.boresight
        return self._interpolated(header.boresight, header, start, stop)

    def pointing(self, observation: int, detector: int, start: int, stop: int) -> Angles:
        header, row = self._place(observation, detector)
        if self._stored_angles:
            assert header.angles
            theta, phi, psi = np.ascontiguousarray(self._reader.read(header.angles, start, stop, row).T, float)
            return Angles(theta, phi, psi, header.path)
        mount = self._interpolated(header.mounts[row], header, start, stop)
        theta, phi, psi = frames.euler_angles(frames.compose(self.boresight(observation, start, stop), mount))
        return Angles(theta, phi, psi - math.pi / 2, header.path)

    def plate(self, observation: int, start: int, stop: int) -> np.ndarray | UniformPlate | None:
        source = self._sources[observation]
        header = source.block[0]
        if header.plate_angles:
            return self._reader.read(header.plate_angles, start, stop)
        if header.plate is None:
            return None
        first, speed = np.divide(header.plate, 2 * math.pi).tolist()
        return UniformPlate(speed / header.fsample, first + speed * (header.start_time - source.plate_origin))

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray:
        header = self._sources[observation].block[0]
        return header.start_time - self._epoch + np.arange(start, stop) / self.description.fsample

    def signal_file(self, observation: int, detector: int) -> str:
        return self._place(observation, detector)[0].path


class _FocalPlanes:
    """The detectors in use, made once for each set of them."""

    def __init__(
        self, names: Sequence[str], fsample: float, unit: str, stored_angles: bool, given: Overrides, settings: Settings
    ) -> None:
        self._names, self._stored_angles, self._given = set(names), stored_angles, given
        kelvins = units.factor(unit, "K")
        # In other units than K_CMB and its multiples, NET still gives the relative weights.
        self._sigma_per_net, self.exact_weights = 1e-6 * math.sqrt(fsample) / (kelvins or 1), bool(kelvins)
        self._models, self.problems = NoiseModels(names, fsample, settings), Problems()
        self._made: dict[tuple, tuple[list[Detector], list[tuple[int, int]]]] = {}

    def _detector(self, header: Header, row: int) -> Detector:
        own = header.records[row]
        knee = (-own.alpha, own.fknee_mhz / 1e3 if own.alpha else 0.0, own.fmin_hz)
        noise = StatedNoise(own.name, header.path, own.net_ukrts * self._sigma_per_net, *knee, levels_off=True)
        stated = self._given.applied(Stated(noise, own.pol_efficiency))
        turn = math.radians(stated.psi_offset) + own.pol_angle_rad * (-1 if header.plate or header.plate_angles else 1)
        if not (abs(stated.efficiency) <= 1 and math.isfinite(turn)):
            raise InputError(f"{header.path}: detector {own.name!r} has a bad pol_efficiency or angle. Write it again.")
        model = self._models.of(stated.noise)
        if self._stored_angles or header.mounts[row].rows > 1:
            return Detector(own.name, (model,), math.degrees(turn), stated.efficiency)
        x, y, z, w = np.divide(header.mounts[row].first, math.hypot(*header.mounts[row].first)).tolist()
        return mounted(own.name, model, (x, y, z, w), turn - math.pi / 2, stated.efficiency)

    def of(self, block: Block) -> tuple[list[Detector], list[tuple[int, int]]]:
        key = tuple(
            (each.records, bool(each.plate or each.plate_angles), tuple((m.rows, m.first) for m in each.mounts))
            for each in block
        )
        if key not in self._made:
            detectors, places = self._made[key] = [], []
            for file, header in enumerate(block):
                for row in (row for row, record in enumerate(header.records) if record.name in self._names):
                    with self.problems.collect():
                        detectors.append(self._detector(header, row))
                        places.append((file, row))
        return self._made[key]


def _require_pointing(header: Header, stored_angles: bool) -> None:
    if not (header.angles if stored_angles else header.boresight):
        missing = "pointings" if stored_angles else "pointing_provider_rot_quaternion"
        raise InputError(
            f"{header.path} has no dataset {missing!r}. Call prepare_pointings before write_observations, "
            "and check dataset.pointing."
        )
    for table in () if stored_angles else (header.boresight, *header.mounts):
        assert table
        first = (header.start_time - table.start_time) * table.rate
        if table.field and not -0.01 <= first <= table.rows - (header.samples - 1) * table.rate / header.fsample:
            raise InputError(f"{header.path}: {table.field.name} does not cover the file's samples. Write it again.")


def open_dataset(team: Team, settings: Settings) -> LitebirdDataset:
    with team.together():
        library("h5py")
    section, problems = Section(settings.dataset, "dataset", KEYS), Problems()
    given, named = Overrides(section, settings), component_weights(section, settings, [])
    masks = section.get("common_flag_mask", flag_mask, ANY_BIT), section.get("flag_mask", flag_mask, ANY_BIT)
    paths = team.on_root(lambda: Finder(section).files(section, "*.h5"))
    weights = named or dict.fromkeys(team.on_root(lambda: component_names(paths[0])), 1.0)
    headers = read_in_shares(team, paths, lambda path: read_header(path, list(weights), bool(named), masks), compact)

    fsample = given.fsample(common_rate({each.path: each.fsample for each in headers}))
    stored = common_unit({each.path: each.units for each in headers}, weights, settings)
    if stored.scales:
        raise InputError("In these files the units differ. Give one component a weight that converts it.")
    unit = stored.unit
    usual = "angles" if all(each.angles for each in headers) else "quaternions"
    pointing = section.get("pointing", values.choice("angles", "quaternions"), usual)
    stored_angles = pointing == "angles"
    for each in headers:
        with problems.collect():
            _require_pointing(each, stored_angles)
    known = list(dict.fromkeys(record.name for each in headers for record in each.records))
    given.require_known(known, problems)
    names = chosen_detectors(settings, known, "the files", problems)
    problems.raise_any()

    blocks = in_blocks(headers)
    origins, doubt = plate_origins(blocks, section.get("plate_restarts", values.choice("file", "observation"), ""))
    with team.together():
        planes = _FocalPlanes(names, fsample, unit, stored_angles, given, settings)
    observations, sources = [], []
    for block, origin in zip(blocks, origins, strict=True):
        detectors, places = planes.of(block)
        observations.append(Observation(block[0].samples, detectors, block[0].start_time, name=block[0].path))
        sources.append(_Source(block, places, origin))
    planes.problems.raise_any()
    require_no_repeats(observations, fsample)
    polarised = any(detector.efficiency for each in observations for detector in each.detectors)
    summed, warnings = first_sum(settings, list(weights)), [doubt] * bool(doubt)
    if not planes.exact_weights:
        warnings.append(f"net_ukrts is in µK and the TOD in {unit}, so the covariance is off by a factor. Give sigma.")
    description = Description(
        fsample,
        observations,
        weights,
        3 if polarised and not settings.temperature_only else 1,
        frame=given.frame("E"),
        iau_maps=given.iau,
        unit=unit,
        files=frozenset(paths),
        summary=summary_of_files("litebird_sim", (each.stamp for each in headers), summed),
        notes=[f"The signal is {' + '.join(summed)}, and the pointing is from the stored {pointing}."],
        warnings=warnings,
    )
    return LitebirdDataset(description, sources, stored_angles, masks)
