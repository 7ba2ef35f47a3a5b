"""Planck's days as a dataset."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from madam.config import values
from madam.config.keys import Settings
from madam.config.sections import Section
from madam.errors import InputError, Problems
from madam.formats import overrides
from madam.formats.agreement import common_rate
from madam.formats.fits.tables import TableReader
from madam.formats.noise_models import NoiseModels, StatedNoise
from madam.formats.overrides import Overrides, Stated, flag_mask
from madam.formats.patterns import Finder
from madam.formats.planck.days import Day, compact, pair_files, read_day
from madam.formats.planck.polariser import psi_includes_polariser
from madam.formats.planck.rimo import Entry, plain_name, read_rimo
from madam.formats.shares import read_in_shares, summary_of_files
from madam.formats.tables.columns import unseen_to_nan
from madam.parallel.team import Team
from madam.timelines.dataset import ANY_BIT, Angles, Dataset, Description, Detector, Flags, Observation, Signal
from madam.timelines.selection import chosen_components, chosen_detectors

KEYS = (*overrides.KEYS, "pointing", "rimo", "columns", "psi_includes_pol")
COMPONENT = "signal"
UNSTABLE = 1  # the common flag's bit for a manoeuvre
HFI_INVALID = 1  # other bits mark good samples, of the Galaxy and of sources
LEAST_POLARISED = 0.2  # HFI's spider-web bolometers are less efficient than this, and alone give a map of I


class PlanckDataset(Dataset):
    def __init__(self, description: Description, days: Sequence[Day], masks: tuple[int, int]) -> None:
        self.description, self._days, self._reader = description, days, TableReader()
        self._common_mask, self._mask = masks

    def _name(self, observation: int, detector: int) -> str:
        return plain_name(self.description.observations[observation].detectors[detector].name)

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        own = self._days[observation].signals[self._name(observation, detector)]
        (signal,), (flags,) = self._reader.read_with_flags(own.table, own.values, own.flags, start, stop)
        unseen_to_nan(signal)
        return Signal(signal, [Flags(flags, self._mask)])

    def pointing(self, observation: int, detector: int, start: int, stop: int) -> Angles:
        own = self._days[observation].pointings[self._name(observation, detector)]
        theta, phi, psi = self._reader.read(own.table, own.values, start, stop)
        return Angles(theta, phi, psi, own.table)

    def _clock_flags(self, observation: int, start: int, stop: int) -> np.ndarray:
        clock = self._days[observation].clock
        return self._reader.read_with_flags(clock.table, (), clock.flags, start, stop)[1][0]

    def common_flags(self, observation: int, start: int, stop: int) -> list[Flags]:
        return [Flags(self._clock_flags(observation, start, stop), self._common_mask)]

    def manoeuvring(self, observation: int, start: int, stop: int) -> np.ndarray:
        return self._clock_flags(observation, start, stop) & UNSTABLE != 0

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray:
        clock = self._days[observation].clock
        return self._reader.read(clock.table, clock.values, start, stop)[0]

    def signal_file(self, observation: int, detector: int) -> str:
        return self._days[observation].path


def _column_names(section: Section, usual: list[str]) -> list[str]:
    names = section.each("columns", str, usual)
    if len(names) != len(usual):
        raise InputError(f"{section.where('columns')}: columns must name {len(usual)}, as in [{', '.join(usual)}].")
    return names


def _open_files(team: Team, section: Section, settings: Settings) -> tuple[list[Day], str, dict[str, Entry]]:
    """Collective: the days, and the RIMO's path and entries."""
    pointing = Section(section.raw("pointing"), "dataset.pointing", ("files", "columns"))
    columns, angles = _column_names(section, ["SIGNAL", "FLAG"]), _column_names(pointing, ["THETA", "PHI", "PSI"])

    def find() -> tuple[list[tuple[int, str, str]], str, dict[str, Entry]]:
        finder, pattern = Finder(section), section.get("rimo", str)
        pairs = pair_files(finder.files(section, "*-SCI_*.fits*"), finder.files(pointing, "*-PTG_*.fits*"))
        found = finder.matches(pattern)
        if len(found) != 1:
            raise InputError(f"{section.where('rimo')}: {len(found)} files match {pattern!r}. Name one RIMO.")
        return pairs, found[0], read_rimo(found[0])

    pairs, path, rimo = team.on_root(find)
    days = read_in_shares(team, pairs, lambda each: read_day(each, columns, angles, bool(settings.unit_tod)), compact)
    return days, path, rimo


def _spellings(days: Sequence[Day], path: str, rimo: Mapping[str, Entry], settings: Settings) -> dict[str, str]:
    """By `plain_name`, each detector's name as the settings spell it, or else as the RIMO does."""
    spelled = [*(name for each in (*settings.detset, *settings.detset_nopol) for name in each.detectors)]
    own = {plain_name(name): name for name in (*spelled, *settings.detector)}
    found = {name: each.table for day in days for name, each in day.signals.items()}
    wanted = {plain_name(name) for name in settings.detector} or found.keys()
    for name in (name for name in found if name in wanted and name not in rimo):
        raise InputError(
            f"{path} has no detector {found[name].hdu}, which {found[name].path} holds. "
            "Use that instrument's RIMO, or pick the others with detector."
        )
    return {name: own.get(name, rimo[name].name) for name in found if name in rimo}


def _adds_polariser(
    days: Sequence[Day], rimo: Mapping[str, Entry], stated: bool | None, needed: bool
) -> tuple[bool, list[str], list[str]]:
    """Whether to add it to PSI, with notes and warnings."""
    if not needed:
        return False, [], []
    if stated is not None:
        problems = Problems()
        with problems.collect():
            found = psi_includes_polariser(days, rimo)
            if found and found[0] != stated:
                problems.add(f"dataset.psi_includes_pol = {'FT'[stated]} is followed, though {found[1]}.")
        return not stated, [], problems.messages
    found = psi_includes_polariser(days, rimo)
    if found is None:
        raise InputError(
            "Whether PSI includes PSI_POL shows only in a horn with both detectors, and the files have none. "
            "Set dataset.psi_includes_pol to T or F."
        )
    included, evidence = found
    verdict = "includes PSI_POL, which is not added again" if included else "lacks PSI_POL, so the RIMO's is added"
    return not included, [f"PSI {verdict}: {evidence}."], []


def _stated(entry: Entry, name: str, path: str, fsample: float) -> Stated:
    if not math.isfinite(entry.polariser + entry.efficiency):
        raise InputError(f"{path}: the angles or EPSILON of {entry.name} are not valid. Use another release.")
    sigma = entry.net and entry.net * math.sqrt(fsample)
    slope = entry.alpha and -abs(entry.alpha)  # releases differ in its sign
    return Stated(StatedNoise(name, path, sigma, slope, entry.fknee, entry.fmin), entry.efficiency)


def open_dataset(team: Team, settings: Settings) -> PlanckDataset:
    section, problems = Section(settings.dataset, "dataset", KEYS), Problems()
    given = Overrides(section, settings)
    days, path, rimo = _open_files(team, section, settings)
    spellings = _spellings(days, path, rimo, settings)
    given.require_known(list(spellings.values()), problems)
    names = chosen_detectors(settings, list(spellings.values()), "the files", problems)
    chosen_components(settings, [COMPONENT], "Planck's files", problems)
    if not spellings:
        problems.add(f"{days[0].path} holds no detector. Check dataset.files.")
    problems.raise_any()

    entries = {name: rimo[plain_name(name)] for name in names}
    rates = {f"{path}: {name}": each.fsample for name, each in entries.items() if each.fsample is not None}
    fsample = given.fsample(common_rate(rates) if rates else section.get("fsample", values.frequency))
    stated = {name: given.applied(_stated(each, name, path, fsample)) for name, each in entries.items()}
    polarised = not settings.temperature_only and any(each.efficiency > LEAST_POLARISED for each in stated.values())
    includes = section.get("psi_includes_pol", values.logical, None)
    adds, notes, warnings = team.on_root(lambda: _adds_polariser(days, rimo, includes, polarised))
    with team.together():
        models, detectors = NoiseModels(names, fsample, settings), {}
    for name, each in stated.items():
        with problems.collect():
            angle = each.psi_offset + adds * entries[name].polariser
            detectors[plain_name(name)] = Detector(name, (models.of(each.noise),), angle, each.efficiency)
    problems.raise_any()

    planes = {
        held: [each for name, each in detectors.items() if name in held]
        for held in {frozenset(day.signals) for day in days}
    }
    frames = {day.frame or "E": day for day in days}
    if len(frames) > 1 and not given.frame(""):
        numbers = " and ".join(str(day.number) for day in frames.values())
        raise InputError(f"The pointing files of days {numbers} name different coordinates. Set dataset.frame.")
    unit = next(each.values[0].unit for day in days for each in day.signals.values())
    description = Description(
        fsample,
        [Observation(day.samples, planes[frozenset(day.signals)], day.start_time, (), day.path) for day in days],
        {COMPONENT: 1.0},
        3 if polarised else 1,
        frame=given.frame(next(iter(frames))),
        iau_angles=given.iau,
        unit=unit or "K_CMB",
        files=frozenset([path, *(each.table.path for day in days for each in (day.clock, *day.pointings.values()))]),
        summary=summary_of_files("planck", (each for day in days for each in day.stamps), [COMPONENT])
        | ({"psi_includes_pol": not adds} if polarised else {}),
        notes=notes,
        warnings=warnings,
    )
    is_hfi = any("-" in name for name in detectors)
    masks = (
        section.get("common_flag_mask", flag_mask, UNSTABLE),
        section.get("flag_mask", flag_mask, HFI_INVALID if is_hfi else ANY_BIT),
    )
    return PlanckDataset(description, days, masks)
