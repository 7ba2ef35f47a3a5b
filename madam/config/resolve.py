"""Defaults that depend on other keys, and combinations that make no sense."""

import collections
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from madam.config.geometry_file import read_geometry
from madam.config.idle import idle_keys
from madam.config.keys import Settings
from madam.config.values import Length
from madam.errors import InputError, Problems
from madam.pointing.frames import FRAME_NAMES

Dialect = Literal[
    "command", "python", "arrays", "objects", "libmadam"
]  # all but the last read as stand-alone Madam does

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
    for key in ("simulation", "simulator", "file_pntperiod", "start_time", "mission_time") * (dialect == "objects"):
        if given.get(key):
            refuse(key, f"{key} applies to files, and this call passes objects. Remove it.")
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
    if settings.fits_calibration and settings.file_map and not settings.file_gains:
        name = f"{settings.file_map.removesuffix('.fits')}_gains.fits"
        settings = replace(settings, file_gains=name, derived=(*derived, "file_gains"))
    _refuse_conflicts(settings, refuse)
    _refuse_mixed_grids(settings, refuse)
    _refuse_with_extras(settings, refuse)
    problems.raise_any()
    settings = _with_geometry(settings, where.get("file_geometry", "Settings"))

    if without_effect:
        notes.append(f"These keys have no effect on the result: {', '.join(without_effect)}.")
    idle_notes, warnings = idle_keys(settings)
    settings = replace(settings, notes=(*notes, *idle_notes), warnings=tuple(warnings))
    isubchunk = settings.isubchunk if settings.nsubchunk else 0
    return replace(settings, kfilter=settings.kfilter and settings.kfirst, isubchunk=isubchunk)


def _refuse_mixed_grids(settings: Settings, refuse: Any) -> None:
    s = settings
    key = "file_geometry" if s.file_geometry else "projection"
    if s.file_geometry and (s.projection or s.pixel_size):
        refuse(key, "file_geometry gives the whole grid. Remove it, or remove projection and pixel_size.")
    elif bool(s.projection) != bool(s.pixel_size):
        given = "projection" if s.projection else "pixel_size"
        refuse(given, "a flat grid needs both projection and pixel_size. Give the other, or remove this one.")
    if s.is_flat and s.from_libmadam:
        refuse(
            key, f"{key} needs each sample's direction, and a libmadam call has HEALPix pixels. Use madam.make_maps."
        )
    if s.is_flat and s.nside_cross != s.nside_map:
        refuse("nside_cross", f"nside_cross is for HEALPix, and {key} asks for a flat grid. Use cross_factor.")
    if not s.is_flat and s.cross_factor > 1:
        refuse("cross_factor", "cross_factor is for flat grids. In HEALPix, lower nside_cross.")
    if s.is_flat and s.covmat_pixels == "all":
        refuse("covmat_pixels", "on a flat grid the covariance is of the seen pixels. Remove covmat_pixels.")


def _refuse_with_extras(settings: Settings, refuse: Any) -> None:
    s = settings
    conflicts = {
        "basis_order above 0 or basis_func = chebyshev": s.basis_order > 0 or s.basis_func == "chebyshev",
        "split-mode or ksecond": s.in_stages,
        "recompute_pointing = always": s.recompute_pointing == "always",
        "file_covmat, which describes baselines alone; noise_realisations give this map's errors": s.file_covmat,
    }
    for key in s.keys_of_extras[:1]:
        for other in (other for other, is_set in conflicts.items() if is_set):
            refuse(key, f"{key} cannot be combined with {other}. Remove one.")
    for key in {"common_modes", "gain_periods"}.intersection(s.keys_of_extras) if s.mode_detweight == 1 else ():
        refuse(key, f"{key} needs each detector's true weight. Set mode_detweight = 0 or 2.")
    if "gain_periods" in s.keys_of_extras and s.file_base_apply:
        refuse("gain_periods", "gains cannot be fitted with file_base_apply. Give stored ones as file_gains_apply.")
    if s.fits_calibration and s.mcmode:
        refuse("mcmode", "mcmode cannot be combined with gain_periods or file_sky_template. Remove one.")
    if s.file_velocity and s.observer:
        refuse("observer", "file_velocity and observer each give the velocity. Keep one.")
    if s.common_mode_column and s.common_mode_group:
        refuse("common_mode_group", "common_mode_column and common_mode_group each make the groups. Keep one.")


def _with_geometry(settings: Settings, where: str) -> Settings:
    if not settings.file_geometry:
        return settings
    try:
        geometry = read_geometry(settings.file_geometry)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if settings.to_galactic and geometry.frame != "G":
        raise InputError(
            f"to_galactic asks for a Galactic map, and the grid of {settings.file_geometry} is "
            f"{FRAME_NAMES[geometry.frame]}. Remove to_galactic: the pointing is turned to the grid's frame anyway."
        )
    return replace(settings, geometry=geometry)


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
        "common_mode_group": [each.name for each in s.common_mode_group],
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
