"""Every header of a data set in files, read once by all ranks together and checked for agreement."""

import collections
import itertools
from dataclasses import dataclass, replace

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError, Problems
from madam.parallel.team import Team
from madam.pointing.frames import FRAME_NAMES, frame_of
from madam.sources.attitude_file import AttitudeTable, open_attitude
from madam.sources.base import Detector
from madam.sources.clock import Clock
from madam.sources.dataset_section import read_dataset
from madam.sources.description import (
    Description,
    DetectorInfo,
    FileName,
    choose,
    edges_of_periods,
    read_periods,
    with_noise,
)
from madam.sources.file_parts import FileTable, open_table, seconds_between, starts_after
from madam.sources.simulation_file import read_simulation_file

Key = tuple[str, ...]  # of a timeline: (point_ID,) or (component, detector)


@dataclass(frozen=True)
class Request:
    """The part of the description that the settings use."""

    description: Description
    infos: list[DetectorInfo]
    detectors: list[Detector]
    components: list[str]  # the sum to map; with realisations, that of the first
    nnz: int
    timelines: dict[Key, list[FileName]]
    period_sizes: list[int] | None
    attitude: AttitudeTable | None
    problems: list[str]


@dataclass(frozen=True)
class Inventory:
    request: Request
    parts: dict[Key, list[FileTable]]
    file_edges: np.ndarray  # the first sample of each file, and the end
    period_edges: np.ndarray  # with the empty periods
    breaks: list[int]
    clock: Clock  # that the attitude is read by
    frame: str
    unit: str


def _title(key: Key) -> str:
    return f"the pointing {key[0]}" if len(key) == 1 else f"the component {key[0]!r} of detector {key[1]!r}"


def _request(settings: Settings) -> Request:
    description = (
        read_simulation_file(settings.simulation, settings.working_directory)
        if settings.simulation
        else read_dataset(settings.dataset or {})
    )
    problems, origin, satellite = Problems(), description.origin, description.satellite
    by_name = {info.name: info for info in description.detectors}
    infos = [by_name[name] for name in choose(settings.detector, list(by_name), "detector", origin, problems)]
    sums = [settings.tod + names for _, names in settings.realisation] or [settings.tod]
    used = choose(
        tuple(dict.fromkeys(itertools.chain(*sums))), list(description.components), "TOD component", origin, problems
    )
    if settings.fsample and not np.isclose(settings.fsample, description.fsample, rtol=1e-9):
        problems.add(f"fsample = {settings.fsample:g} differs from {description.fsample:g} in {origin}. Remove one.")
    timelines: dict[Key, list[FileName]] = {}
    for info in infos:
        if not satellite:
            timelines[info.pointing,] = description.pointing_files.get(info.pointing, [])
        elif info.pointing not in satellite.positions:
            problems.add(f"{info.where}: no detector_position line has the point_ID {info.pointing}. Add one.")
        timelines |= {(name, info.name): description.tod_files.get((name, info.name), []) for name in used}
    sizes = attitude = None
    with problems.collect():
        sizes = read_periods(settings.file_pntperiod) if settings.file_pntperiod else None
    with problems.collect():
        attitude = open_attitude(satellite) if satellite else None
    nnz = 3 if any(info.polarised for info in infos) and not settings.temperature_only else 1
    detectors = with_noise(infos, description.fsample, settings, problems)
    return Request(
        description, infos, detectors, list(sums[0]) or used, nnz, timelines, sizes, attitude, problems.messages
    )


def _open_all(team: Team, request: Request, problems: Problems) -> dict[Key, list[FileTable | None]]:
    polarised = {info.pointing for info in request.infos if info.polarised and request.nnz == 3}
    wanted = [
        (name, 0 if len(key) == 2 else 3 if key[0] in polarised else 2)
        for key, names in request.timelines.items()
        for name in names
    ]
    own, found = Problems(), []
    alike: dict[tuple, tuple] = {}  # most files have the same columns: keep one copy
    with team.together():
        for name, angles in wanted[len(wanted) * team.rank // team.size : len(wanted) * (team.rank + 1) // team.size]:
            part = None
            with own.collect():
                part = open_table(name, angles, request.description.angle_unit)
                part = replace(part, columns=alike.setdefault(part.columns, part.columns))
            found.append(part)
    gathered = team.gather((found, own.messages))
    problems.messages += [message for _, messages in gathered for message in messages]
    parts = itertools.chain(*(each for each, _ in gathered))
    return {key: list(itertools.islice(parts, len(names))) for key, names in request.timelines.items()}


def _file_sizes(request: Request, parts: dict[Key, list[FileTable | None]], problems: Problems) -> list[int] | None:
    """The samples in each file, on which all timelines must agree. Where they differ, the majority is believed."""
    origin, stated = request.description.origin, request.description.files_per_timeline
    count = stated or collections.Counter(map(len, parts.values())).most_common(1)[0][0]
    for key, own in parts.items():
        if len(own) != count or not own:
            expected = (
                f"nofiles = {count}" if stated else f"the other timelines have {count}" if count else "needs some"
            )
            problems.add(f"{origin} lists {len(own)} files for {_title(key)}, but {expected}. Make them agree.")
        for name, times in collections.Counter(request.timelines[key]).items():
            if times > 1 and (part := own[request.timelines[key].index(name)]) and part.samples:
                problems.add(f"{origin} lists {name.path}[{name.hdu}] {times} times for {_title(key)}. Keep one.")
    sizes = []
    for column in zip(*(own for own in parts.values() if len(own) == count), strict=True):
        present = [part for part in column if part]
        if present:
            size = collections.Counter(part.samples for part in present).most_common(1)[0][0]
            witness = next(part for part in present if part.samples == size)
            for part in present:
                if part.samples != size:
                    problems.add(
                        f"{part.table} has {part.samples} samples, but {witness.table} has {size}. "
                        "Files at one place in the timelines must be equally long."
                    )
                elif size and not starts_after(witness, part, 0, request.description.fsample):
                    problems.add(
                        f"{part.table} has TIME0 = {part.time}, but {witness.table} has {witness.time}. "
                        "List the files of every timeline in the same order."
                    )
            sizes.append(size)
    return sizes if len(sizes) == count and count else None


def _agreed(named: dict[str, FileTable], what: str, remedy: str, problems: Problems) -> str:
    named.pop("", None)
    if len(named) > 1:
        (one, first), (two, second) = list(named.items())[:2]
        problems.add(f"{first.table} is in {one} and {second.table} in {two}: the {what} differ. {remedy}")
    return next(iter(named), "")


def _time_jumps(
    parts: dict[Key, list[FileTable]], file_edges: np.ndarray, fsample: float
) -> dict[int, tuple[FileTable, FileTable]]:
    """The samples at which a file does not start where the last ended, and those two files."""
    jumps = {}
    for own in parts.values():
        filled = [(part, int(start)) for part, start in zip(own, file_edges, strict=False) if part.samples]
        for (before, _), (after, start) in itertools.pairwise(filled):
            if not starts_after(before, after, before.samples, fsample):
                jumps[start] = before, after
    return jumps


def _attitude_clock(request: Request, jumps: dict[int, tuple[FileTable, FileTable]], samples: int) -> Clock:
    """The files' own times, if the attitude is long enough to run on through their gaps."""
    fsample, attitude = request.description.fsample, request.attitude
    gapless = Clock(np.zeros(1, np.int64), np.zeros(1), samples, fsample)
    if not attitude or not jumps:
        return gapless
    starts, gaps = np.array([0, *sorted(jumps)]), [0.0]
    for before, after in map(jumps.__getitem__, starts[1:].tolist()):
        missing = [each - before.samples / fsample for each in seconds_between(before, after)]
        if max(missing) < 0:
            raise InputError(
                f"{after.table} has TIME0 = {after.time}, which is before the end of {before.table}, so its attitude "
                "is unknown. List the files in time order, with TIME0 in seconds."
            )
        gaps.append(next(each for each in missing if each >= 0))
    clock = Clock(starts, starts / fsample + np.cumsum(gaps), samples, fsample)
    return clock if attitude.covers(clock.end) else gapless


def _period_edges(settings: Settings, request: Request, file_edges: np.ndarray, clock: Clock) -> np.ndarray:
    if request.period_sizes is not None:
        return edges_of_periods(settings.file_pntperiod, request.period_sizes, int(file_edges[-1]))
    if request.attitude and request.attitude.periods is not None:
        starts = clock.samples_at(request.attitude.periods[:, 0])
        return np.append(starts[starts < file_edges[-1]], file_edges[-1])
    return file_edges


def warnings(inventory: Inventory) -> list[str]:
    """What may be meant, and may be a mistake."""
    found: dict[str, str] = {}
    readers: dict[tuple, Key] = {}
    for key, own in inventory.parts.items():
        for part in own:
            if part.remark:
                found.setdefault(part.remark, f"In {part.table} and files like it, the run {part.remark}")
            other = readers.setdefault((part.table.path, part.table.start, part.columns), key)
            if other != key and len(key) == 2 and part.samples:
                found.setdefault(key[0], f"{part.table} is both {_title(other)} and {_title(key)}.")
    attitude, seconds = inventory.request.attitude, inventory.clock.end
    if attitude and inventory.breaks and inventory.clock.starts.size == 1:
        found["gaps"] = (
            f"The files' TIME0 have gaps, and {attitude.table} is too short to span them. "
            "It is read as if it left the same gaps out."
        )
    if attitude and attitude.rows * attitude.step > 1.1 * seconds + 2 * attitude.step - attitude.first_time:
        covered = attitude.rows * attitude.step
        found["attitude"] = (
            f"At steps of {attitude.step:g} s, {attitude.table} covers {covered:g} s, and the TOD only {seconds:g} s."
        )
    return list(found.values())


def take_inventory(team: Team, settings: Settings) -> Inventory:
    """Collective. Raises one error that names every problem."""
    request, problems = team.on_root(lambda: _request(settings)), Problems()
    problems.messages += request.problems
    opened = _open_all(team, request, problems)
    sizes = _file_sizes(request, opened, problems) if opened else None
    parts = {key: [part for part in own if part] for key, own in opened.items()}
    frames = {FRAME_NAMES.get(part.frame, ""): part for key, own in parts.items() if len(key) == 1 for part in own}
    frame = frame_of(_agreed(frames, "coordinates", "Write all pointing in one system.", problems))
    weights = request.description.components
    # A component with a weight may be in another unit, which the weight converts.
    units = {
        part.columns[0].unit: part
        for key, own in parts.items()
        if len(key) == 2 and weights[key[0]] == 1
        for part in own
    }
    units.pop("unknown", None)
    unit = settings.unit_tod or _agreed(units, "units", "Convert one, or set unit_tod if they mean the same.", problems)
    file_edges = np.cumsum([0, *(sizes or ())], dtype=np.int64)
    if sizes is not None:
        with problems.collect():
            jumps = _time_jumps(parts, file_edges, request.description.fsample)
            clock = _attitude_clock(request, jumps, int(file_edges[-1]))
            period_edges = _period_edges(settings, request, file_edges, clock)
    problems.raise_any()
    if not file_edges[-1]:
        raise InputError(f"The files in {request.description.origin} hold no samples. Check them.")
    return Inventory(
        request,
        parts,
        file_edges,
        period_edges,
        sorted(jumps),
        clock,
        request.attitude.frame if request.attitude else frame,
        unit,
    )
