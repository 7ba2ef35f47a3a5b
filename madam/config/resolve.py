"""Defaults that depend on other keys, and combinations that make no sense."""

import collections
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from madam.config.idle import idle_keys
from madam.config.keys import Settings
from madam.config.values import Length
from madam.errors import Problems

Dialect = Literal["command", "python", "arrays", "libmadam"]  # all but the last read as stand-alone Madam does

_FILE_KEYS = (
    "simulation",
    "dataset",
    "simulator",
    "tod",
    "detector",
    "file_pntperiod",
    "realisation",
    "start_time",
    "mission_time",
)


def resolve(given: dict[str, Any], where: dict[str, str], without_effect: Sequence[str], dialect: Dialect) -> Settings:
    problems, notes = Problems(), []
    library = dialect == "libmadam"

    def refuse(key: str, message: str) -> None:
        problems.add(f"{where.get(key, 'Settings')}: {message}")

    for key in ("base_first", "base_second"):
        if key in given and not given[key].unit:
            if not library and ("write_map" in given or "file_root" in given):
                value = f"{given[key].value:g}"
                refuse(
                    key,
                    f"{key} = {value} is ambiguous: stand-alone Madam counts samples, but write_map and file_root "
                    f"belong to libmadam, which counts seconds. Write '{value} samples' or '{value} s'.",
                )
            elif not library and given[key].value % 1:
                value = f"{given[key].value:g}"
                refuse(
                    key, f"{key} = {value} counts samples, and is not a whole number. Write '{value} s', or round it."
                )
            given[key] = Length(given[key].value, "s" if library else "samples")
    if library:
        given.setdefault("prior_span", "period")
        given.setdefault("fsample", 1.0)
        given.setdefault("kfilter", "file_covmat" in given)
        # libmadam parses these and does not use them; a call that passes them expects all of its data.
        ignored = [key for key in ("time_unit", "detector") if given.pop(key, None)]
        without_effect = [*without_effect, *ignored]
    for key in {"arrays": _FILE_KEYS, "libmadam": (*_FILE_KEYS, "to_galactic")}.get(dialect, ()):
        if given.get(key):
            refuse(key, f"{key} applies to files, and this call passes arrays. Remove it.")
    derived = tuple(key for key in ("nside_cross", "ksecond", "prior_ends", "spectrum_ends") if key not in given)
    given.setdefault("nside_cross", given.get("nside_map", Settings.nside_map))
    given.setdefault("prior_ends", "pinned" if given.get("prior_span") == "period" else "free")
    given.setdefault("write_map", library or "file_root" in given)
    given.setdefault("ksecond", given.get("noloops_time", 1) > 1)
    given.setdefault("checkpoint", dialect == "command")
    settings = Settings(**given, derived=derived, from_libmadam=library)
    if settings.file_spectrum and settings.uses_stated_spectra and not settings.spectrum_ends:
        settings = replace(settings, spectrum_ends="sloped")
    if settings.pixlim_cross < 0:
        settings = replace(settings, pixlim_cross=settings.pixlim_map)
    if settings.nsubchunk < 2:
        settings = replace(settings, nsubchunk=0)
    _refuse_conflicts(settings, refuse)
    problems.raise_any()

    if without_effect:
        notes.append(f"These keys have no effect on the result: {', '.join(without_effect)}.")
    idle_notes, warnings = idle_keys(settings)
    settings = replace(settings, notes=(*notes, *idle_notes), warnings=tuple(warnings))
    isubchunk = settings.isubchunk if settings.nsubchunk else 0
    return replace(settings, kfilter=settings.kfilter and settings.kfirst, isubchunk=isubchunk)


def _refuse_conflicts(settings: Settings, refuse: Any) -> None:
    s = settings
    twice = s.noloops_time > 1 or s.ksecond
    if sum(each is not None for each in (s.simulation, s.dataset, s.simulator)) > 1:
        refuse("simulation", "simulation, dataset and simulator each describe all of the data. Keep one.")
    if s.kfirst and s.kfilter and (s.basis_order > 0 or s.basis_func == "chebyshev"):
        refuse(
            "kfilter",
            "the prior needs constant baselines. Set kfilter = F, or basis_order = 0 and basis_func = legendre.",
        )
    if s.isubchunk > s.nsubchunk > 0:
        refuse("isubchunk", f"isubchunk = {s.isubchunk} is above nsubchunk = {s.nsubchunk}. Lower it.")
    monte_carlo = s.mcmode or s.realisation or s.noise_realisations
    if s.noise_realisations and (s.mcmode or s.realisation):
        refuse("noise_realisations", "noise_realisations cannot be combined with realisation_N or mcmode. Keep one.")
    if s.estimate_noise and s.file_noise_apply:
        refuse("file_noise_apply", "estimate_noise and file_noise_apply each give the noise. Keep one.")
    if s.nsubchunk and monte_carlo:
        refuse("nsubchunk", "nsubchunk cannot be combined with Monte Carlo mode. Run them separately.")
    if twice and (s.nsubchunk or monte_carlo):
        refuse(
            "noloops_time",
            "split-mode and ksecond cannot be combined with nsubchunk or Monte Carlo mode. Run them separately.",
        )
    if s.file_base_guess and (twice or s.file_base_apply):
        refuse(
            "file_base_guess",
            "file_base_guess cannot be combined with split-mode, ksecond or file_base_apply. Remove one.",
        )
    if s.file_base_apply and (s.nsubchunk or monte_carlo):
        refuse(
            "file_base_apply", "stored baselines belong to one full data set. Remove nsubchunk and Monte Carlo keys."
        )
    if s.realisation and s.write_tod:
        refuse("write_tod", "write_tod cannot be combined with realisation_N. Run the realisation on its own.")
    lists = {
        "tod": s.tod,
        "detector": s.detector,
        "detset": [each.name for each in (*s.detset, *s.detset_nopol)],
        "survey": [each.name for each in s.survey],
    }
    for key, names in lists.items():
        for name, count in collections.Counter(names).items():
            if count > 1:
                refuse(key, f"{key} names {name!r} {count} times. Keep one.")
    if s.bin_subsets:
        for name in set(lists["detset"]) & set(lists["survey"]):
            refuse("survey", f"{name!r} names both a detector set and a survey, whose files would clash. Rename one.")
    for number, names in s.realisation:
        for name in set(names) & set(s.tod):
            refuse("realisation", f"{name!r} is in both tod and realisation_{number}, and would count twice. Keep one.")
