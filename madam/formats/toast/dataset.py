"""TOAST's observations as a dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from madam.config import text
from madam.config.keys import AZIMUTH, Settings
from madam.config.sections import Section
from madam.config.values import UNIX_ZERO
from madam.errors import InputError, Problems
from madam.formats import overrides
from madam.formats.agreement import at_one_rate, common_unit, require_no_repeats
from madam.formats.hdf5.files import library
from madam.formats.hdf5.reader import FieldReader
from madam.formats.overrides import Overrides, component_weights, flag_mask
from madam.formats.patterns import Finder
from madam.formats.shares import read_in_shares, summary_of_files
from madam.formats.signal_units import SignalUnits
from madam.formats.toast import demodulation
from madam.formats.toast.detectors import FocalPlanes, Members, rows_in_use
from madam.formats.toast.frame import OTHER, USUAL_BORESIGHT
from madam.formats.toast.header import Header, Request, compact, read_header
from madam.parallel.team import Team
from madam.pointing import frames
from madam.timelines.dataset import Dataset, Description, Flags, Observation, Signal
from madam.timelines.selection import chosen_detectors, first_sum

_NAMES = ("times", "boresight", "plate", "azimuth", "common_flags", "flags", "noise_model", "view", "demodulated_in")
KEYS = (*overrides.KEYS, *_NAMES, "components", "detector_flag_mask")
COMMON_MASK, DETECTOR_MASK = 15, 7  # those of toast.ops.Madam


@dataclass(frozen=True)
class _Sources:
    headers: Sequence[Header]
    rows: Sequence[list[int]]  # for each observation's detectors
    units: SignalUnits
    mask: int
    common_mask: int


class ToastDataset(Dataset):
    def __init__(self, description: Description, sources: _Sources, demodulated_in: str) -> None:
        """`demodulated_in` is E, G or C, the name of a field, or empty for the boresight's own frame."""
        self.description = description
        self._sources = sources
        self._headers = sources.headers
        self._demodulated_in = demodulated_in
        self._reader = FieldReader()

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        header, row = self._headers[observation], self._sources.rows[observation][detector]
        values = self._reader.read(header.components[component], start, stop, row)
        values = self._sources.units.converted(values, component, header.units[component])
        if header.flags is None:
            return Signal(values)
        return Signal(values, [Flags(self._reader.read(header.flags, start, stop, row), self._sources.mask)])

    def boresight(self, observation: int, start: int, stop: int) -> np.ndarray:
        return self._reader.read(self._headers[observation].boresight, start, stop)

    def stokes_boresight(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        if self._demodulated_in in ("", self.description.frame):
            return None
        if self._demodulated_in in frames.FRAME_NAMES:
            turn = frames.between(self.description.frame, self._demodulated_in)
            return frames.compose(turn, self.boresight(observation, start, stop))
        field = self._headers[observation].stokes_boresight
        return self._reader.read(field, start, stop) if field else None

    def common_flags(self, observation: int, start: int, stop: int) -> list[Flags]:
        header, found = self._headers[observation], []
        if header.common_flags:
            found.append(Flags(self._reader.read(header.common_flags, start, stop), self._sources.common_mask))
        if header.view is not None:
            found.append(Flags(header.view.searchsorted(np.arange(start, stop), "right") % 2 == 0))
        return found

    def plate(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        field = self._headers[observation].plate
        return self._reader.read(field, start, stop) if field else None

    def auxiliary(self, observation: int, name: str, detector: int, start: int, stop: int) -> np.ndarray:
        return self._reader.read(self._headers[observation].auxiliary[name], start, stop)

    def velocity(self, observation: int, samples: np.ndarray) -> np.ndarray:
        header = self._headers[observation]
        assert header.velocity
        stored = self._reader.read(header.velocity, int(samples[0]), int(samples[-1]) + 1)[samples - samples[0]]
        return stored @ frames.matrix(frames.between(header.velocity_frame, "E")).T

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray:
        return self._reader.read(self._headers[observation].times, start, stop)

    def in_memory(self, observation: int, detector: int, component: str) -> np.ndarray | None:
        rows = self._headers[observation].components[component].held
        return None if rows is None else rows[self._sources.rows[observation][detector]]

    def signal_file(self, observation: int, detector: int) -> str:
        return self._headers[observation].path


def _frame_or_field(word: str) -> str:
    by_name = {name.lower(): frame for frame, name in frames.FRAME_NAMES.items()}
    return by_name.get(word.strip().lower(), text.normal(word))


def _masks(section: Section) -> tuple[int, int]:
    """Of the detectors' own flags, and of the common ones."""
    return section.get("flag_mask", flag_mask, DETECTOR_MASK), section.get("common_flag_mask", flag_mask, COMMON_MASK)


def request_of(section: Section, settings: Settings) -> Request:
    """It asks for no field that the run does not use."""
    components = component_weights(section, settings, ["signal"])
    masks = _masks(section)

    def name(key: str, is_used: object = True) -> str | None:
        word = section.get(key, text.normal, None)
        return "" if not is_used or (word and word.strip().lower() == "none") else word

    polarised = not settings.temperature_only
    demodulated_in = section.get("demodulated_in", _frame_or_field, None)
    return Request(
        tuple(components),
        section.get("times", text.normal, "times"),
        section.get("boresight", text.normal, USUAL_BORESIGHT),
        plate=name("plate", settings.needs_plate),
        flags=name("flags", masks[0]),
        common_flags=name("common_flags", masks[1]),
        noise_model=name("noise_model"),
        view=name("view") or "",
        stokes_boresight=name("demodulated_in", polarised and demodulated_in not in frames.FRAME_NAMES),
        with_psds=settings.uses_stated_spectra and not settings.file_spectrum,
        auxiliary=tuple((each, name(each) or each if each == AZIMUTH else each) for each in settings.auxiliary_names),
        plane_columns=settings.plane_columns,
        with_velocity=bool(settings.remove_dipole),
    )


def _read_headers(team: Team, section: Section, request: Request) -> list[Header]:
    """Collective: in time order."""
    paths = team.on_root(lambda: Finder(section).files(section, "*.h5"))
    headers = read_in_shares(team, paths, lambda path: read_header(path, request), compact)
    return sorted(headers, key=lambda each: each.start_time)


def _detector_names(known: list[str], given: Overrides, settings: Settings) -> list[str]:
    """Those that the settings pick, less demodulated streams that hold nothing of the map."""
    problems = Problems()
    given.require_known(known, problems)
    names = chosen_detectors(settings, known, "the files", problems)
    problems.raise_any()
    useless = ("", "Q", "U") if settings.temperature_only else ("",)
    useful = [name for name in names if demodulation.stream_of(name) not in useless]
    if names and not useful:
        wanted = "demod0 streams for temperature_only" if settings.temperature_only else "demod0 or demod4 streams"
        raise InputError(f"Demodulated streams such as {names[0]!r} hold nothing of this map. Pick {wanted}.")
    return useful


def _frame(headers: Sequence[Header], given: Overrides) -> tuple[str, list[str]]:
    """With warnings."""
    shown = {each.frame: each.path for each in reversed(headers) if each.frame}
    named = {frame: f"{path} has {frames.FRAME_NAMES[frame]}" for frame, path in shown.items() if frame != OTHER}
    if stated := given.frame(""):
        others = [where for frame, where in named.items() if frame != stated]
        return stated, [f"dataset.frame is followed, though by its orbit {each} coordinates." for each in others[:1]]
    if len(named) > 1:
        raise InputError(f"By their orbits, {' and '.join(named.values())} coordinates. Map one frame at a time.")
    frame = next(iter(named), "C")
    if OTHER not in shown:
        return frame, []
    return frame, [
        f"{shown[OTHER]}: the boresight does not seem to be in equatorial, ecliptic or Galactic coordinates. "
        f"It is taken as {frames.FRAME_NAMES[frame]}. Check dataset.boresight, or set dataset.frame."
    ]


def _map_components(members: Sequence[Members]) -> int:
    detectors = [each for own in {id(own): own for own in members}.values() for each in own.detectors]
    if all(each.demodulated for each in detectors):
        return 2
    return 3 if any(each.efficiency or each.demodulated for each in detectors) else 1


def _observation(header: Header, members: Members) -> Observation:
    starts = [0] if header.view is None else np.union1d(0, header.view[header.view < header.samples])
    return Observation(header.samples, members.detectors, header.start_time, starts, header.path)


def _demodulated(
    description: Description, sources: _Sources, section: Section, settings: Settings, team: Team
) -> ToastDataset:
    """Collective: the dataset, with the frame of its Q and U streams settled."""
    demodulation.require_fitting_settings(settings)
    frame = section.get("demodulated_in", _frame_or_field, "")
    notes, warnings = list(description.notes), list(description.warnings)
    if not frame and any(each.stokes_boresight for each in sources.headers):
        frame, finding, is_doubt = demodulation.frame_from_data(
            lambda each: ToastDataset(description, sources, each), settings, team
        )
        (warnings if is_doubt else notes).append(finding)
    elif not frame:
        notes.append(
            "Demodulated Q and U are taken to be in the boresight's frame; dataset.demodulated_in changes that."
        )
    summary = {**description.summary, "demodulated_in": frames.FRAME_NAMES.get(frame or description.frame, frame)}
    return ToastDataset(replace(description, notes=notes, warnings=warnings, summary=summary), sources, frame)


def described(
    found: Sequence[Header], known: Sequence[str], section: Section, settings: Settings, team: Team
) -> ToastDataset | None:
    """Collective: of these observations, in time order. None if they have no detector that is in use."""
    given = Overrides(section, settings)
    weights = component_weights(section, settings, ["signal"])
    detector_mask = section.get("detector_flag_mask", flag_mask, DETECTOR_MASK)
    names = _detector_names(list(known), given, settings)
    instruments = {id(each.instrument): each for each in found}
    in_use = {key for key, each in instruments.items() if rows_in_use(each, set(names), detector_mask)}
    used = [each for each in found if id(each.instrument) in in_use]
    if not used:
        return None
    headers, rate = at_one_rate(found, lambda each: id(each.instrument) in in_use)
    fsample = given.fsample(rate)
    units = common_unit({each.path: each.units for each in used}, weights, settings)
    frame, frame_warnings = _frame(used, given)

    with team.together():
        planes = FocalPlanes(names, fsample, given, units, detector_mask, settings)
    members = [planes.of(each) for each in headers]
    planes.problems.raise_any()
    observations = [_observation(header, own) for header, own in zip(headers, members, strict=True)]
    require_no_repeats(observations, fsample)

    with_plate = sum(each.plate is not None for each in headers)
    plate_notes = [f"{with_plate} of {len(headers)} observations have a half-wave plate."] * bool(with_plate)
    description = Description(
        fsample,
        observations,
        weights,
        _map_components(members),
        frame=frame,
        iau_maps=given.iau,
        unit=units.unit,
        auxiliary=dict.fromkeys(settings.auxiliary_names, True),
        velocity_frame="E" if all(each.velocity for each in headers if each.samples) else "",
        date_of_zero=UNIX_ZERO,
        files=frozenset(each.path for each in found),
        summary=summary_of_files("toast", (each.stamp for each in headers), first_sum(settings, list(weights))),
        notes=[*plate_notes, *units.notes],
        warnings=[*planes.warnings.messages, *units.warnings, *frame_warnings],
    )
    sources = _Sources(headers, [each.rows for each in members], units, *_masks(section))
    if any(demodulation.stream_of(name) in ("Q", "U") for name in names):
        return _demodulated(description, sources, section, settings, team)
    return ToastDataset(description, sources, "")


def open_dataset(team: Team, settings: Settings) -> ToastDataset:
    with team.together():
        library("h5py")
    section = Section(settings.dataset, "dataset", KEYS)
    Overrides(section, settings)  # whose faults are found without reading
    found = _read_headers(team, section, request_of(section, settings))
    instruments = {id(each.instrument): each.instrument for each in found}.values()
    known = list(dict.fromkeys(name for each in instruments for name in each.names))
    if dataset := described(found, known, section, settings, team):
        return dataset
    raise InputError("Every detector is flagged as a whole. Check the files, or dataset.detector_flag_mask.")
