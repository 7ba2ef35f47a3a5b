"""Every header of a data set in files, read by all ranks in shares and checked for agreement on rank 0."""

import collections
import hashlib
import itertools
import os
from dataclasses import dataclass, replace

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError, Problems
from madam.formats.noise_models import StatedNoise, noise_models
from madam.formats.period_table import read_periods
from madam.formats.shares import Copies
from madam.formats.signal_units import SignalUnits, Stored, reconcile
from madam.formats.tables import catalogue
from madam.formats.tables.attitude import AttitudeFile, open_attitude
from madam.formats.tables.catalogue import COMMON, Key
from madam.formats.tables.columns import FileTable, open_common, open_table
from madam.formats.tables.listing import (
    DetectorInfo,
    FileName,
    Listing,
)
from madam.formats.tables.simulation_file import read_simulation_file
from madam.formats.tables.start_times import gaps_between, starts_after
from madam.formats.tables.yaml_section import read_dataset
from madam.parallel.team import Team
from madam.pointing.frames import FRAME_NAMES
from madam.timelines.dataset import Noise
from madam.timelines.selection import chosen_components, chosen_detectors, first_sum
from madam.timelines.timelines import edges_from_table


@dataclass(frozen=True)
class Request:
    """The table of the listing that the settings use."""

    listing: Listing
    infos: list[DetectorInfo]
    noise: list[Noise]
    components: list[str]
    nnz: int
    timelines: dict[Key, list[FileName]]
    attitude: AttitudeFile | None
    problems: list[str]


@dataclass(frozen=True)
class Inventory:
    """What every rank gets."""

    request: Request  # without the lists of files
    tables: catalogue.Pages
    sizes: list[int]  # samples in the k-th files
    names: list[str]  # of the k-th files of one timeline
    start_times: list[float]  # of the k-th files, from the first sample
    frame: str
    units: SignalUnits
    summary: dict[str, object]
    warnings: list[str]


def _title(key: Key) -> str:
    if key == COMMON:
        return "dataset.common"
    return f"the pointing {key[0]}" if len(key) == 1 else f"the component {key[0]!r} of detector {key[1]!r}"


def _request(settings: Settings) -> Request:
    listing = (
        read_simulation_file(settings.simulation, settings.working_directory)
        if settings.simulation
        else read_dataset(settings.dataset or {})
    )
    listing.checksums = settings.verify_checksums
    if listing.common:
        listing.common = replace(
            listing.common, auxiliary=settings.auxiliary_names, fits_plate=bool(settings.plate_harmonics)
        )
    problems, origin, satellite = Problems(), listing.origin, listing.satellite
    by_name = {info.name: info for info in listing.detectors}
    infos = [by_name[name] for name in chosen_detectors(settings, list(by_name), origin, problems)]
    used = chosen_components(settings, list(listing.components), origin, problems)
    if settings.fsample and not np.isclose(settings.fsample, listing.fsample, rtol=1e-9):
        problems.add(f"fsample = {settings.fsample:g} differs from {listing.fsample:g} in {origin}. Remove one.")
    timelines: dict[Key, list[FileName]] = {}
    for info in infos:
        if not satellite:
            timelines[info.pointing,] = listing.pointing_files.get(info.pointing, [])
        elif info.pointing not in satellite.positions:
            problems.add(f"{info.where}: no detector_position line has the point_ID {info.pointing}. Add one.")
        timelines |= {(name, info.name): listing.tod_files.get((name, info.name), []) for name in used}
    if listing.common:
        timelines[COMMON] = listing.common.files
    attitude = None
    with problems.collect():
        attitude = open_attitude(satellite, listing) if satellite else None
    nnz = 3 if any(info.polarised for info in infos) and not settings.temperature_only else 1
    stated = [StatedNoise(each.name, each.where, each.sigma, each.slope, each.fknee, each.fmin) for each in infos]
    noise = noise_models(stated, listing.fsample, settings, problems)
    return Request(listing, infos, noise, used, nnz, timelines, attitude, problems.messages)


def _without_files(request: Request) -> Request:
    common = request.listing.common
    common = common and replace(common, files=common.files[:1])
    return replace(
        request, listing=replace(request.listing, pointing_files={}, tod_files={}, common=common), timelines={}
    )


def _shares_of_tables(request: Request, ranks: int) -> list[list[tuple[FileName, Key]]]:
    wanted = [(name, key) for key, names in request.timelines.items() for name in names]
    return [wanted[len(wanted) * rank // ranks : len(wanted) * (rank + 1) // ranks] for rank in range(ranks)]


def _open_own(
    wanted: list[tuple[FileName, Key]], request: Request, team: Team
) -> tuple[list[FileTable | None], list[str]]:
    """Collective: None for each that has a problem, and the problems."""
    polarised = {info.pointing for info in request.infos if info.polarised and request.nnz == 3}
    listing = request.listing

    def open_one(name: FileName, key: Key) -> FileTable:
        if listing.common and key == COMMON:
            return open_common(name, listing.common, listing, request.nnz == 3 or listing.common.fits_plate)
        return open_table(name, 0 if len(key) == 2 else 3 if key[0] in polarised else 2, listing)

    own, found, copies = Problems(), list[FileTable | None](), Copies()
    with team.together():
        for name, key in wanted:
            each = None
            with own.collect():
                each = open_one(name, key)
                each = replace(each, columns=copies.one(each.columns))
            found.append(each)
    return found, own.messages


def _file_sizes(request: Request, tables: dict[Key, list[FileTable | None]], problems: Problems) -> list[int] | None:
    """The samples in each file, on which all timelines must agree. Where they differ, the majority is believed."""
    origin, stated = request.listing.origin, request.listing.files_per_timeline
    count = stated or collections.Counter(map(len, tables.values())).most_common(1)[0][0]
    for key, own in tables.items():
        if len(own) != count or not own:
            expected = (
                f"nofiles = {count}" if stated else f"the other timelines have {count}" if count else "needs some"
            )
            problems.add(f"{origin} lists {len(own)} files for {_title(key)}, but {expected}. Make them agree.")
        for name, times in collections.Counter(request.timelines[key]).items():
            if times > 1 and (each := own[request.timelines[key].index(name)]) and each.samples:
                problems.add(f"{origin} lists {name.path}[{name.hdu}] {times} times for {_title(key)}. Keep one.")
    sizes = []
    for column in zip(*(own for own in tables.values() if len(own) == count), strict=True):
        present = [each for each in column if each]
        if present:
            size = collections.Counter(each.samples for each in present).most_common(1)[0][0]
            witness = next(each for each in present if each.samples == size)
            for each in present:
                if each.samples != size:
                    problems.add(
                        f"{each.table} has {each.samples} samples, but {witness.table} has {size}. "
                        "Files at one place in the timelines must be equally long."
                    )
                elif size and not starts_after(witness, each, 0, request.listing.fsample):
                    problems.add(
                        f"{each.table} has TIME0 = {each.time}, but {witness.table} has {witness.time}. "
                        "List the files of every timeline in the same order."
                    )
            sizes.append(size)
    return sizes if len(sizes) == count and count else None


def _common_frame(tables: dict[Key, list[FileTable]], problems: Problems) -> str:
    named = {each.frame: each for key, own in tables.items() if len(key) == 1 for each in own if each.frame}
    if len(named) > 1:
        (one, first), (two, second) = list(named.items())[:2]
        problems.add(
            f"{first.table} is in {FRAME_NAMES[one]} and {second.table} in {FRAME_NAMES[two]}: the coordinates differ. "
            "Write all pointing in one system."
        )
    return next(iter(named), "")


def _signal_units(request: Request, tables: dict[Key, list[FileTable]], settings: Settings) -> SignalUnits:
    signals = {key: own for key, own in tables.items() if len(key) == 2}
    found: dict[Stored, str] = {}
    for (component, _), own in signals.items():
        for each in own:
            found.setdefault((component, each.columns[0].unit), str(each.table))
    units = reconcile(found, {name: request.listing.components[name] for name in request.components}, settings)
    scales = {(key[0], units.scale(key[0], each.columns[0].unit)) for key, own in signals.items() for each in own}
    if len(scales) > len(request.components) and settings.uses_stated_noise and settings.mode_detweight != 1:
        warning = f"One component's files are in several units. Every detector's sigma is taken to be in {units.unit}."
        return replace(units, warnings=[*units.warnings, warning] if units.unit else units.warnings)
    return units


def _warnings(tables: dict[Key, list[FileTable]]) -> list[str]:
    """What may be meant, and may be a mistake."""
    found: dict[str, str] = {}
    readers: dict[tuple, Key] = {}
    for key, own in tables.items():
        for each in own:
            if each.remark:
                found.setdefault(each.remark, f"In {each.table} and files like it, the run {each.remark}")
            other = readers.setdefault((each.table.path, each.table.start, each.columns), key)
            if other not in (key, COMMON) and len(key) == 2 and each.samples:
                found.setdefault(key[0], f"{each.table} is both {_title(other)} and {_title(key)}.")
    return list(found.values())


def _summary(tables: dict[Key, list[FileTable]], components: list[str], breaks: int) -> dict[str, object]:
    every = [each for own in tables.values() for each in own]
    listing = sorted((os.path.basename(each.table.path), each.table.hdu, each.samples, each.modified) for each in every)
    return {
        "source": "files",
        "files": len({each.table.path for each in every}),
        "table_bytes": sum(each.table.rows * each.table.row_bytes for each in every),
        "components": components,
        "breaks": breaks,
        "listing_sha256": hashlib.sha256(ascii(listing).encode()).hexdigest(),  # names, lengths and times of change
    }


def _judge(request: Request, shares: list[tuple[list[FileTable | None], list[str]]], settings: Settings) -> Inventory:
    problems, found = Problems(), itertools.chain(*(tables for tables, _ in shares))
    problems.messages += [*request.problems, *(message for _, messages in shares for message in messages)]
    opened = {key: list(itertools.islice(found, len(names))) for key, names in request.timelines.items()}
    sizes = _file_sizes(request, opened, problems) if opened else None
    tables = {key: [each for each in own if each] for key, own in opened.items()}
    frame = request.listing.frame or _common_frame(tables, problems)
    with problems.collect():
        units = _signal_units(request, tables, settings)
    if problems.messages and sizes and (path := settings.file_pntperiod):  # so that one message names this too
        with problems.collect():
            edges_from_table(path, read_periods(path), sum(sizes))
    problems.raise_any()
    if not sizes or not sum(sizes):
        raise InputError(f"The files in {request.listing.origin} hold no samples. Check them.")
    gaps = gaps_between(tables.values(), request.listing.fsample)
    start_times = np.cumsum([0, *sizes[:-1]]) / request.listing.fsample + np.cumsum(
        [gaps.get(k, 0) for k in range(len(sizes))]
    )
    frame = frame or (request.attitude.frame if request.attitude else "")
    components = first_sum(settings, request.components)
    names = [str(each.table) for each in tables[components[0], request.infos[0].name]]
    files = catalogue.pack(tables), sizes, names, start_times.tolist()
    return Inventory(
        _without_files(request), *files, frame, units, _summary(tables, components, len(gaps)), _warnings(tables)
    )


def take_inventory(team: Team, settings: Settings) -> tuple[Inventory, frozenset[str]]:
    """Collective. Raises one error that names every problem. Rank 0 alone gets the paths of all files."""
    with team.together():
        whole = _request(settings) if team.rank == 0 else None
    request = team.from_root(whole and _without_files(whole))
    assert request
    own = team.scatter(_shares_of_tables(whole, team.size) if whole else [])
    shares = team.gather_on_root(_open_own(own, request, team))
    with team.together():
        judged = whole and _judge(whole, shares, settings)
    inventory = team.from_root(judged)
    assert inventory
    return inventory, frozenset(each.table.path for tables, _ in shares for each in tables if each)
