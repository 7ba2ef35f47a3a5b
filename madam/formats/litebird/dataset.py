"""litebird_sim's observations as a dataset."""

import math
import threading
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from madam.config import values
from madam.config.keys import Settings
from madam.config.sections import Section
from madam.errors import InputError, Problems
from madam.formats import overrides
from madam.formats.agreement import at_one_rate, common_unit, require_no_repeats
from madam.formats.hdf5.files import Field, library
from madam.formats.hdf5.reader import FieldReader
from madam.formats.litebird.blocks import Block, in_blocks
from madam.formats.litebird.dates import mjd_of_seconds
from madam.formats.litebird.detectors import FocalPlanes
from madam.formats.litebird.header import BORESIGHT, Header, Request, Rotations, compact, component_names, read_header
from madam.formats.litebird.plate import plate_origins
from madam.formats.litebird.table_starts import covers, with_table_starts
from madam.formats.overrides import Overrides, component_weights, flag_mask
from madam.formats.patterns import Finder
from madam.formats.shares import read_in_shares, summary_of_files
from madam.formats.signal_units import SignalUnits
from madam.parallel.team import Team
from madam.pointing import boresight, frames
from madam.timelines.dataset import ANY_BIT, Angles, Dataset, Description, Flags, Observation, Signal, UniformPlate
from madam.timelines.selection import chosen_detectors, first_sum

KEYS = (*overrides.KEYS, "components", "pointing", "plate_restarts")


@dataclass(frozen=True)
class _Source:
    """Of one observation."""

    block: Block
    places: list[tuple[int, int]]  # for each detector: its file in the block, and its row there


@dataclass(frozen=True)
class _Options:
    stored_angles: bool
    masks: tuple[int, int]  # of the global flags and the detectors' own
    units: SignalUnits


class _FlagRuns(threading.local):
    """Each thread keeps those of the observation that it reads."""

    def __init__(self, reader: FieldReader) -> None:
        self._reader, self._observation, self._runs = reader, -1, dict[Field, tuple[np.ndarray, np.ndarray]]()

    def read(self, observation: int, field: Field, start: int, stop: int) -> np.ndarray:
        if field.held is not None:
            return self._reader.read(field, start, stop)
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
        self,
        description: Description,
        sources: Sequence[_Source],
        options: _Options,
        origins: Mapping[str, float],
        first_time: float,
    ) -> None:
        """`origins` are the plate's, by path, where that is not the file's own start. Dates count from `first_time`."""
        has_dates = sources[0].block[0].has_dates
        self.description = replace(description, date_of_zero=mjd_of_seconds(first_time) if has_dates else None)
        self._sources = sources
        self._options = options
        self._origins = origins
        self._reader = FieldReader()
        self._flag_runs = _FlagRuns(self._reader)
        self._epoch = first_time if has_dates else 0.0

    def _place(self, observation: int, detector: int) -> tuple[Header, int]:
        file, row = self._sources[observation].places[detector]
        return self._sources[observation].block[file], row

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        header, row = self._place(observation, detector)
        flags = [
            Flags(self._flag_runs.read(observation, field, start, stop), mask)
            for field, mask in zip((header.global_flags, header.flags(row)), self._options.masks, strict=True)
            if field
        ]
        samples = self._reader.read(header.components[component], start, stop, row)
        return Signal(self._options.units.converted(samples, component, header.units[component]), flags)

    def _interpolated(self, table: Rotations, header: Header, start: int, stop: int) -> np.ndarray:
        if table.field is None:
            return np.tile(table.first, (stop - start, 1))
        assert table.start_time is not None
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
        if self._options.stored_angles:
            assert isinstance(header.angles, Field)
            theta, phi, psi = np.ascontiguousarray(self._reader.read(header.angles, start, stop, row).T, float)
            return Angles(theta, phi, psi, header.path)
        mount = self._interpolated(header.mounts[row], header, start, stop)
        theta, phi, psi = frames.euler_angles(frames.compose(self.boresight(observation, start, stop), mount))
        return Angles(theta, phi, psi - math.pi / 2, header.path)

    def plate(self, observation: int, start: int, stop: int) -> np.ndarray | UniformPlate | None:
        header = self._sources[observation].block[0]
        if header.plate_angles:
            return self._reader.read(header.plate_angles, start, stop)
        if header.plate is None:
            return None
        first, speed = np.divide(header.plate, 2 * math.pi).tolist()
        elapsed = header.start_time - self._origins.get(header.path, header.start_time)
        return UniformPlate(speed / header.fsample, first + speed * elapsed)

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray:
        header = self._sources[observation].block[0]
        return header.start_time - self._epoch + np.arange(start, stop) / self.description.fsample

    def in_memory(self, observation: int, detector: int, component: str) -> np.ndarray | None:
        header, row = self._place(observation, detector)
        rows = header.components[component].held
        return None if rows is None else rows[row]

    def signal_file(self, observation: int, detector: int) -> str:
        return self._place(observation, detector)[0].path


def _require_table(table: Rotations, header: Header) -> None:
    if table.fault:
        raise InputError(table.fault)
    if table.field is None:
        return
    if table.start_time is None:
        raise InputError(
            f"{header.path}: the start_time of {table.field.name}, {table.written_start!r}, does not fit these "
            "files, or fits in several ways. Add the simulation's first file, or use write_full_pointings."
        )
    if not covers(table, table.start_time, header):
        raise InputError(f"{header.path}: {table.field.name} does not cover the file's samples. Write it again.")


def _require_usable(header: Header, names: Collection[str], stored_angles: bool) -> None:
    rows = header.rows_of(names)
    for row in rows:
        header.flags(row)
    pointing = header.angles if stored_angles else header.boresight
    if pointing is None:
        raise InputError(
            f"{header.path} has no dataset {'pointings' if stored_angles else BORESIGHT!r}. "
            "Call prepare_pointings before write_observations, and check dataset.pointing."
        )
    if isinstance(pointing, str):
        raise InputError(pointing)
    if isinstance(pointing, Rotations):
        for table in (pointing, *(header.mounts[row] for row in rows)):
            _require_table(table, header)


def _read_headers(
    team: Team, section: Section, masks: tuple[int, int], settings: Settings
) -> tuple[list[Header], dict[str, float]]:
    """Collective: with the components' weights."""
    named = component_weights(section, settings, [])
    paths = team.on_root(lambda: Finder(section).files(section, "*.h5"))
    weights = named or dict.fromkeys(team.on_root(lambda: component_names(paths[0])), 1.0)
    request = Request(
        tuple(weights), bool(named), bool(masks[0]), bool(masks[1]), settings.needs_plate, settings.plane_columns
    )
    return with_table_starts(read_in_shares(team, paths, lambda path: read_header(path, request), compact)), weights


def _detector_names(headers: Sequence[Header], known: list[str], given: Overrides, settings: Settings) -> list[str]:
    problems = Problems()
    given.require_known(known, problems)
    names = chosen_detectors(settings, known, "the files", problems)
    if not known:
        problems.add(f"{headers[0].path} holds no detector. Check dataset.files.")
    problems.raise_any()
    return names


class Described(NamedTuple):
    description: Description
    sources: Sequence[_Source]
    options: _Options
    headers: Sequence[Header]


def _with_plate(without: Described, restarts: str, settings: Settings, team: Team) -> LitebirdDataset:
    """Collective: the dataset, with the plate's starts settled."""
    description, sources, options, headers = without
    first_time = sources[0].block[0].start_time
    needs_plate = description.nnz > 1 or settings.plate_harmonics
    used = [number for number, each in enumerate(sources) if each.places and needs_plate]

    def read(numbers: Sequence[int], origins: Mapping[str, float]) -> LitebirdDataset:
        part = replace(description, observations=[description.observations[used[k]] for k in numbers])
        return LitebirdDataset(part, [sources[used[k]] for k in numbers], options, origins, first_time)

    found = plate_origins(headers, [sources[number].block for number in used], restarts, read, settings, team)
    notes, warnings = [*description.notes, *found.notes[:1]], [*description.warnings, *found.warnings[:1]]
    return LitebirdDataset(
        replace(description, notes=notes, warnings=warnings), sources, options, found.times, first_time
    )


def flag_masks(section: Section) -> tuple[int, int]:
    """Of the global flags, and of the detectors' own."""
    return section.get("common_flag_mask", flag_mask, ANY_BIT), section.get("flag_mask", flag_mask, ANY_BIT)


def described(
    found: Sequence[Header], weights: dict[str, float], known: Sequence[str], section: Section, settings: Settings
) -> Described | None:
    """None if these observations have no detector that is in use."""
    given = Overrides(section, settings)
    names = _detector_names(found, list(known), given, settings)
    wanted = set(names)
    if not any(each.rows_of(wanted) for each in found):
        return None
    headers, rate = at_one_rate(found, lambda each: bool(each.rows_of(wanted)))
    used = sorted((each for each in headers if each.rows_of(wanted)), key=lambda each: each.start_time)
    fsample = given.fsample(rate)
    units = common_unit({each.path: each.units for each in used}, weights, settings)
    usual = "angles" if all(each.angles for each in used) else "quaternions"
    pointing = section.get("pointing", values.choice("angles", "quaternions"), usual)
    options = _Options(pointing == "angles", flag_masks(section), units)
    problems = Problems()
    for each in used:
        with problems.collect():
            _require_usable(each, wanted, options.stored_angles)
    problems.raise_any()

    planes = FocalPlanes(names, fsample, units, options.stored_angles, given, settings)
    observations, sources = [], []
    for block in in_blocks(headers):
        block = [each for each in block if each.rows_of(wanted)] or block
        detectors, places = planes.of(block)
        observations.append(Observation(block[0].samples, detectors, block[0].start_time, name=block[0].path))
        sources.append(_Source(block, places))
    planes.problems.raise_any()
    require_no_repeats(observations, fsample)

    polarised = any(detector.efficiency for each in observations for detector in each.detectors)
    summed = first_sum(settings, list(weights))
    description = Description(
        fsample,
        observations,
        weights,
        3 if polarised else 1,
        frame=given.frame("E"),
        iau_maps=given.iau,
        unit=units.unit,
        observer="l2",
        files=frozenset(each.path for each in found),
        summary=summary_of_files("litebird_sim", (each.stamp for each in headers), summed),
        notes=[f"The signal is {' + '.join(summed)}, and the pointing is from the stored {pointing}.", *units.notes],
        warnings=[*planes.warnings.messages, *units.warnings],
    )
    return Described(description, sources, options, headers)


def open_dataset(team: Team, settings: Settings) -> LitebirdDataset:
    with team.together():
        library("h5py")
    section = Section(settings.dataset, "dataset", KEYS)
    Overrides(section, settings)  # whose faults are found without reading
    restarts = section.get("plate_restarts", values.choice("file", "observation"), "")
    headers, weights = _read_headers(team, section, flag_masks(section), settings)
    known = list(dict.fromkeys(record.name for each in headers for record in each.records))
    with team.together():
        found = described(headers, weights, known, section, settings)
    assert found
    return _with_plate(found, restarts, settings, team)
