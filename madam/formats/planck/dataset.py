"""Planck's days as a dataset."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from madam.config import values
from madam.config.keys import Settings
from madam.config.sections import Section
from madam.errors import InputError, Problems
from madam.formats import overrides, units
from madam.formats.agreement import common_rate
from madam.formats.fits.tables import TableReader
from madam.formats.noise_models import NoiseModels, StatedNoise
from madam.formats.overrides import Overrides, Stated, flag_mask
from madam.formats.patterns import Finder
from madam.formats.planck.days import Day, Request, absent_detectors, compact, pair_files, read_day
from madam.formats.planck.polariser import psi_includes_polariser
from madam.formats.planck.rimo import Entry, plain_name, read_rimo
from madam.formats.shares import read_in_shares, summary_of_files
from madam.formats.signal_units import SignalUnits, Stored, reconcile
from madam.formats.tables.columns import unseen_to_nan
from madam.parallel.team import Team
from madam.timelines.dataset import ANY_BIT, Angles, Dataset, Description, Detector, Flags, Observation, Signal
from madam.timelines.selection import chosen_components, chosen_detectors

KEYS = (*overrides.KEYS, "pointing", "rimo", "columns", "psi_includes_pol")
COMPONENT = "signal"
UNSTABLE = 1  # the common flag's bit for a manoeuvre
HFI_INVALID = 1  # other bits mark good samples, of the Galaxy and of sources
LEAST_POLARISED = 0.2  # HFI's spider-web bolometers are less efficient than this, and alone give a map of I


def _unit(stated: str) -> str:
    return stated if units.is_stated(stated) else "K_CMB"


class PlanckDataset(Dataset):
    def __init__(
        self, description: Description, days: Sequence[Day], masks: tuple[int, int], scales: SignalUnits
    ) -> None:
        self.description = description
        self._days = days
        self._units = scales
        self._reader = TableReader()
        self._common_mask, self._mask = masks

    def _name(self, observation: int, detector: int) -> str:
        return plain_name(self.description.observations[observation].detectors[detector].name)

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        own = self._days[observation].signals[self._name(observation, detector)]
        (signal,), (flags,) = self._reader.read_with_flags(own.table, own.values, own.flags, start, stop)
        unseen_to_nan(signal)
        return Signal(self._units.converted(signal, COMPONENT, _unit(own.values[0].unit)), [Flags(flags, self._mask)])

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
        return pairs, found[0], read_rimo(found[0], settings.verify_checksums)

    pairs, path, rimo = team.on_root(find)
    request = Request(columns, angles, set(map(plain_name, settings.detector)), settings.verify_checksums)
    days = read_in_shares(team, pairs, lambda each: read_day(each, request), compact)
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
    held = dict.fromkeys(name for day in days for name in day.held)
    return {name: own.get(name, rimo[name].name) for name in held if name in rimo}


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


def _signal_units(days: Sequence[Day], names: Collection[str], settings: Settings) -> SignalUnits:
    found: dict[Stored, str] = {}
    for day in days:
        for each in (each for name, each in day.signals.items() if name in names):
            found.setdefault((COMPONENT, _unit(each.values[0].unit)), str(each.table))
    return reconcile(found, {COMPONENT: 1.0}, settings)


def _stated(entry: Entry, name: str, path: str, sigma_per_net: float) -> Stated:
    sigma = entry.net and entry.net * sigma_per_net
    slope = entry.alpha and -abs(entry.alpha)  # releases differ in its sign
    return Stated(StatedNoise(name, path, sigma, slope, entry.fknee, entry.fmin), entry.efficiency)


def _detector(entry: Entry, stated: Stated, adds_polariser: bool, models: NoiseModels, polarised: bool) -> Detector:
    angle = stated.psi_offset + (entry.polariser if adds_polariser else 0.0)
    if polarised and not math.isfinite(angle + stated.efficiency):
        raise InputError(
            f"{stated.noise.where}: the angles or EPSILON of {entry.name} are not valid.{entry.odd_units} "
            "Use another release."
        )
    try:
        noise = models.of(stated.noise)
    except InputError as error:
        raise InputError(f"{error}{entry.odd_units}") from None
    return Detector(stated.noise.name, (noise,), angle, stated.efficiency if math.isfinite(stated.efficiency) else 0.0)


def _sampling_rate(entries: Mapping[str, Entry], path: str, section: Section) -> float:
    rates = {f"{path}: {name}": each.fsample for name, each in entries.items() if each.fsample is not None}
    if rates and all(0 < each < math.inf for each in rates.values()):
        return common_rate(rates)
    if section.raw("fsample", None) is None:
        raise InputError(f"{path} has no valid F_SAMP in Hz. Set dataset.fsample.")
    return section.get("fsample", values.frequency)


def open_dataset(team: Team, settings: Settings) -> PlanckDataset:
    section, problems = Section(settings.dataset, "dataset", KEYS), Problems()
    given = Overrides(section, settings)
    days, path, rimo = _open_files(team, section, settings)
    absences = absent_detectors(days, set(map(plain_name, settings.detector)))
    spellings = _spellings(days, path, rimo, settings)
    given.require_known(list(spellings.values()), problems)
    names = chosen_detectors(settings, list(spellings.values()), "the files", problems)
    chosen_components(settings, [COMPONENT], "Planck's files", problems)
    if not spellings:
        problems.add(f"{days[0].path} holds no detector. Check dataset.files.")
    problems.raise_any()

    entries = {name: rimo[plain_name(name)] for name in names}
    fsample = given.fsample(_sampling_rate(entries, path, section))
    scales = _signal_units(days, set(map(plain_name, names)), settings)
    noise_factor, unit_warnings = scales.noise_factor("K"), list(scales.warnings)
    if not noise_factor and any(map(given.needs_stored_sigma, names)):
        if not settings.unit_tod:
            raise InputError(
                f"{days[0].path}: the signal is in {scales.unit!r}, and the RIMO's noise in K_CMB. "
                "Give each detector's sigma in that unit, or set estimate_noise = T."
            )
        unit_warnings.append(scales.unscaled_noise("K_CMB"))
    sigma_per_net = (noise_factor or 1.0) * math.sqrt(fsample)
    stated = {name: given.applied(_stated(each, name, path, sigma_per_net)) for name, each in entries.items()}
    polarised = not settings.temperature_only and not all(
        each.efficiency <= LEAST_POLARISED for each in stated.values()
    )
    includes = section.get("psi_includes_pol", values.logical, None)
    adds, notes, warnings = team.on_root(lambda: _adds_polariser(days, rimo, includes, polarised))
    with team.together():
        models, detectors = NoiseModels(names, fsample, settings), {}
    for name, each in stated.items():
        with problems.collect():
            detectors[plain_name(name)] = _detector(entries[name], each, adds, models, polarised)
    problems.raise_any()

    planes = {
        held: [each for name, each in detectors.items() if name in held]
        for held in {frozenset(day.signals) for day in days}
    }
    frames = {day.frame or "E": day for day in days}
    if len(frames) > 1 and not given.frame(""):
        numbers = " and ".join(str(day.number) for day in frames.values())
        raise InputError(f"The pointing files of days {numbers} name different coordinates. Set dataset.frame.")
    description = Description(
        fsample,
        [Observation(day.samples, planes[frozenset(day.signals)], day.start_time, (), day.path) for day in days],
        {COMPONENT: 1.0},
        3 if polarised else 1,
        frame=given.frame(next(iter(frames))),
        iau_angles=given.iau,
        unit=scales.unit,
        files=frozenset([path, *(each.table.path for day in days for each in (day.clock, *day.pointings.values()))]),
        summary=summary_of_files("planck", (each for day in days for each in day.stamps), [COMPONENT])
        | ({"psi_includes_pol": not adds} if polarised else {}),
        notes=[*notes, *scales.notes],
        warnings=[*warnings, *absences, *unit_warnings],
    )
    is_hfi = any("-" in name for name in detectors)
    masks = (
        section.get("common_flag_mask", flag_mask, UNSTABLE),
        section.get("flag_mask", flag_mask, HFI_INVALID if is_hfi else ANY_BIT),
    )
    return PlanckDataset(description, days, masks, scales)
