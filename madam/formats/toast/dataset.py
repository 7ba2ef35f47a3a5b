"""TOAST's observations as a dataset."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madam.config import text
from madam.config.keys import Settings
from madam.config.sections import Section
from madam.errors import InputError, Problems, Warnings
from madam.formats import overrides
from madam.formats.agreement import common_rate, common_unit, require_no_repeats
from madam.formats.hdf5.files import library
from madam.formats.hdf5.reader import FieldReader
from madam.formats.noise_models import NoiseModels, StatedNoise
from madam.formats.overrides import Overrides, Stated, component_weights, flag_mask
from madam.formats.patterns import Finder
from madam.formats.shares import read_in_shares, summary_of_files
from madam.formats.toast.header import Header, Request, compact, read_header
from madam.formats.toast.instrument import Instrument
from madam.noise.tables import LazyTable
from madam.parallel.team import Team
from madam.timelines.dataset import Dataset, Description, Detector, Flags, Observation, Signal
from madam.timelines.focal_plane import mounted
from madam.timelines.selection import chosen_detectors, first_sum

_NAMES = ("times", "boresight", "plate", "common_flags", "flags", "noise_model", "view")
KEYS = (*overrides.KEYS, *_NAMES, "components", "detector_flag_mask")
COMMON_MASK, DETECTOR_MASK = 15, 7  # those of toast.ops.Madam


class _Members(NamedTuple):
    detectors: list[Detector]
    rows: list[int]  # of each in the file's arrays


class ToastDataset(Dataset):
    def __init__(
        self, description: Description, headers: Sequence[Header], rows: Sequence[list[int]], section: Section
    ) -> None:
        self.description, self._headers, self._rows, self._reader = description, headers, rows, FieldReader()
        self._mask = section.get("flag_mask", flag_mask, DETECTOR_MASK)
        self._common_mask = section.get("common_flag_mask", flag_mask, COMMON_MASK)

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        header, row = self._headers[observation], self._rows[observation][detector]
        values = self._reader.read(header.components[component], start, stop, row)
        if header.flags is None or not self._mask:
            return Signal(values)
        return Signal(values, [Flags(self._reader.read(header.flags, start, stop, row), self._mask)])

    def boresight(self, observation: int, start: int, stop: int) -> np.ndarray:
        return self._reader.read(self._headers[observation].boresight, start, stop)

    def common_flags(self, observation: int, start: int, stop: int) -> list[Flags]:
        header, found = self._headers[observation], []
        if header.common_flags:
            found.append(Flags(self._reader.read(header.common_flags, start, stop), self._common_mask))
        if header.view is not None:
            found.append(Flags(header.view.searchsorted(np.arange(start, stop), "right") % 2 == 0))
        return found

    def plate(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        field = self._headers[observation].plate
        return self._reader.read(field, start, stop) if field else None

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray:
        return self._reader.read(self._headers[observation].times, start, stop)

    def signal_file(self, observation: int, detector: int) -> str:
        return self._headers[observation].path


def _request(section: Section, components: Sequence[str], settings: Settings) -> Request:
    def name(word: str) -> str:
        return "" if word.strip().lower() == "none" else text.normal(word)

    return Request(
        tuple(components),
        section.get("times", text.normal, "times"),
        section.get("boresight", text.normal, "boresight_radec"),
        plate=section.get("plate", name, None),
        common_flags=section.get("common_flags", name, None),
        flags=section.get("flags", name, None),
        noise_model=section.get("noise_model", name, None),
        view=section.get("view", name, ""),
        with_psds=settings.uses_stated_spectra and not settings.file_spectrum,
    )


def _stated(instrument: Instrument, row: int, path: str, fsample: float) -> Stated:
    weight, (fknee, fmin, alpha) = float(instrument.weights[row]), instrument.knees[row].tolist()
    sigma = None if math.isnan(weight) else weight**-0.5 if weight > 0 else math.inf
    noise = StatedNoise(instrument.names[row], path, sigma, levels_off=True)
    if not math.isnan(fknee):
        noise = replace(noise, slope=-alpha, fknee=fknee, fmin=fmin)
    elif table := instrument.tables.get(row):
        noise = replace(noise, table=LazyTable.of(table.frequencies, table.totals, fsample))
    return Stated(noise, float(instrument.efficiencies[row]))


class _FocalPlanes:
    """The detectors in use, made once for each instrument."""

    def __init__(self, names: Sequence[str], fsample: float, given: Overrides, mask: int, settings: Settings) -> None:
        self._names, self._fsample, self._given, self._mask = set(names), fsample, given, mask
        self._models, self._made = NoiseModels(names, fsample, settings), dict[tuple[bytes, bool], _Members]()
        self.problems, self.warnings = Problems(), Warnings()

    def _detector(self, header: Header, row: int) -> Detector:
        instrument, name = header.instrument, header.instrument.names[row]
        stated = self._given.applied(_stated(instrument, row, header.path, self._fsample))
        if stated.noise.sigma == math.inf:
            self.warnings.add("weight", f"{header.path}: detector {name!r} has weight 0, and is left out there.")
        turn = math.radians(stated.psi_offset) - (2 * instrument.gammas[row] if header.plate else 0)
        if not math.isfinite(turn + stated.efficiency):
            raise InputError(
                f"{header.path}: detector {name!r} has no finite pol_leakage, or no gamma, which a plate needs. "
                "Add it to the focal plane, or set dataset.plate = none."
            )
        x, y, z, w = instrument.mounts[row].tolist()
        return mounted(name, self._models.of(stated.noise), (x, y, z, w), turn, stated.efficiency)

    def of(self, header: Header) -> _Members:
        instrument = header.instrument
        key = instrument.digest, header.plate is None
        if key not in self._made:
            self._made[key] = members = _Members([], [])
            for row, (name, flags) in enumerate(zip(instrument.names, instrument.flags.tolist(), strict=True)):
                if name in self._names and not flags & self._mask:
                    with self.problems.collect():
                        members.detectors.append(self._detector(header, row))
                        members.rows.append(row)
        return self._made[key]


def _read_headers(team: Team, section: Section, request: Request) -> list[Header]:
    """Collective: in time order."""
    paths = team.on_root(lambda: Finder(section).files(section, "*.h5"))
    headers = read_in_shares(team, paths, lambda path: read_header(path, request), compact)
    return sorted(headers, key=lambda each: each.start_time)


def open_dataset(team: Team, settings: Settings) -> ToastDataset:
    with team.together():
        library("h5py")
    section = Section(settings.dataset, "dataset", KEYS)
    given, weights = Overrides(section, settings), component_weights(section, settings, ["signal"])
    request = _request(section, list(weights), settings)
    headers, problems = _read_headers(team, section, request), Problems()
    fsample = given.fsample(common_rate({each.path: each.fsample for each in headers}))
    known = list(
        dict.fromkeys(
            name for each in {id(h.instrument): h for h in headers}.values() for name in each.instrument.names
        )
    )
    given.require_known(known, problems)
    names = chosen_detectors(settings, known, "the files", problems)
    problems.raise_any()

    mask = section.get("detector_flag_mask", flag_mask, DETECTOR_MASK)
    with team.together():
        planes = _FocalPlanes(names, fsample, given, mask, settings)
    members = [planes.of(each) for each in headers]
    planes.problems.raise_any()
    if not any(each.detectors for each in members):
        raise InputError("Every detector is flagged as a whole. Check the files, or dataset.detector_flag_mask.")
    observations = [
        Observation(
            header.samples,
            own.detectors,
            header.start_time,
            [0] if header.view is None else np.union1d(0, header.view[header.view < header.samples]),
            header.path,
        )
        for header, own in zip(headers, members, strict=True)
    ]
    require_no_repeats(observations, fsample)
    summed, with_plate = first_sum(settings, list(weights)), sum(each.plate is not None for each in headers)
    description = Description(
        fsample,
        observations,
        weights,
        1 if settings.temperature_only or not any(d.efficiency for each in members for d in each.detectors) else 3,
        frame=given.frame("C"),
        iau_maps=given.iau,
        unit=common_unit({each.path: each.units for each in headers}, weights, settings),
        files=frozenset(each.path for each in headers),
        summary=summary_of_files("toast", (each.stamp for each in headers), summed),
        notes=[f"{with_plate} of {len(headers)} observations have a half-wave plate."] * bool(with_plate),
        warnings=planes.warnings.messages,
    )
    return ToastDataset(description, headers, [each.rows for each in members], section)
