"""The `dataset` section of a YAML file: detectors, and their files by pattern."""

import glob
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from madam.config import text, values
from madam.config.sections import Section
from madam.errors import InputError, Problems
from madam.formats import overrides, units
from madam.formats.fits.headers import split_hdu
from madam.formats.patterns import Finder
from madam.formats.tables.listing import Common, DetectorInfo, FileName, Listing, Satellite, number_or_na
from madam.timelines.dataset import ANY_BIT

_NOISE = ("sigma", "slope", "fknee", "fmin")
_POSITION = ("phi_uv", "theta_uv", "psi_uv")
_FILES = ("files", "flag_column", "flag_mask", "good_column")
_COORDINATES = ("latitude", "longitude", "psi")
_SECTIONS = ("detectors", "pointing", "satellite", "components", "common")
_KEYS = ("format", "fsample", "folder", "angle_unit", "frame", "convention", *_SECTIONS)

Positions = dict[str, tuple[float, float, float]]


def _files(
    section: Section, columns: Sequence[str], names: Mapping[str, str], finder: Finder, problems: Problems
) -> list[FileName]:
    """`names` fill the places such as {detector}."""

    def filled(template: str, escape: Callable[[str], str] = str) -> str:
        for key, name in names.items():
            template = template.replace(f"{{{key}}}", escape(name))
        return template

    picked = tuple(map(filled, columns)), tuple(map(filled, section.each("flag_column", str, [])))
    mask = section.get("flag_mask", overrides.flag_mask, ANY_BIT)
    good = tuple(map(filled, section.each("good_column", str, [])))
    has_latitude = section.raw("latitude", None) is not None
    found = []
    for pattern, hdu in map(split_hdu, section.each("files", str)):
        matches = finder.matches(filled(pattern, glob.escape))
        if not matches:
            shown = filled(pattern, glob.escape)
            problems.add(f"{section.where('files')}: no file matches {shown!r}. Check the pattern.")
        found += [FileName(match, filled(hdu), *picked, mask, good, has_latitude) for match in matches]
    return found


def _angle_names(pointing: Section) -> list[str]:
    if all(pointing.raw(key, None) is None for key in _COORDINATES):
        return pointing.each("columns", str, [])
    if pointing.raw("columns", None) is not None:
        raise InputError(f"{pointing.where('columns')}: give either columns, or longitude, latitude and psi.")
    return [pointing.get("latitude", str), pointing.get("longitude", str), *pointing.each("psi", str, [])]


def _properties(detector: Section) -> tuple[tuple[str, str], ...]:
    given = detector.raw("properties", {})
    if not isinstance(given, dict):
        raise InputError(f"{detector.where('properties')}: write names with values, as in properties: {{wafer: w1}}.")
    return tuple((str(name), str(value)) for name, value in given.items())


def _detectors(top: Section, problems: Problems) -> tuple[list[DetectorInfo], Positions]:
    infos, positions = [], Positions()
    known = ("name", "pointing", "psi_pol", "pol", "efficiency", "properties", *_NOISE, *_POSITION)
    for each in (Section(item, "dataset.detectors", known) for item in top.items("detectors")):
        name = each.get("name", text.normal)
        sigma, slope, fknee, fmin = (each.get(key, number_or_na, None) for key in _NOISE)
        angle = each.get("psi_pol", values.within(values.real, -1e6, 1e6), 0.0)
        efficiency = each.get("efficiency", overrides.efficiency, 1.0)
        polarised, pointing = each.get("pol", values.logical, True) and efficiency > 0, each.get("pointing", str, name)
        info = DetectorInfo(name, each.where("name"), pointing, angle, polarised, sigma, slope, fknee, fmin, efficiency)
        phi, theta, psi = (each.get(key, values.real, 0.0) for key in _POSITION)
        if positions.setdefault(pointing, (phi, theta, psi)) != (phi, theta, psi):
            problems.add(
                f"{info.where}: detectors with the pointing {pointing!r} have different positions. "
                "Give each its own pointing."
            )
        infos.append(replace(info, properties=_properties(each)))
    if len({info.name for info in infos}) < len(infos) or not infos:
        raise InputError(f"{top.where('detectors')}: list the detectors, each with a name of its own.")
    return infos, positions


def _satellite(top: Section, positions: Positions, finder: Finder) -> Satellite:
    if top.raw("pointing", None) is not None:
        raise InputError(f"{top.where('satellite')}: dataset has both satellite and pointing. Keep one.")
    if top.get("convention", overrides.is_iau, False):
        raise InputError(f"{top.where('convention')}: a satellite's angles are always COSMO. Remove convention.")
    section = Section(top.raw("satellite"), "dataset.satellite", ("file", "boresight_angle", "step", "start"))
    timing = section.get("step", values.seconds, 1.0), section.get("start", values.real, 0.0)
    name, hdu = split_hdu(section.get("file", str))
    found = finder.matches(name)
    file = FileName(found[0] if len(found) == 1 else name, hdu)
    return Satellite(file, section.get("boresight_angle", values.real), *timing, positions)


def _common(top: Section, finder: Finder, problems: Problems) -> Common:
    keys = ("time_column", "time_unit", "plate_column", "azimuth_column")
    section = Section(top.raw("common"), "dataset.common", (*_FILES, *keys))
    time, time_unit, plate, azimuth = (section.get(key, str, "") for key in keys)
    common = Common(_files(section, (), {}, finder, problems), time, time_unit, plate, azimuth)
    if common.time_unit and not units.seconds_in(common.time_unit):
        problems.add(
            f"{section.where('time_unit')}: time_unit = {common.time_unit!r} is unknown. Write s, ms, ns, h, d or MJD."
        )
    return common


def read_dataset(content: dict) -> Listing:
    top, problems = Section(content, "dataset", _KEYS), Problems()
    finder, (infos, positions) = Finder(top), _detectors(top, problems)
    satellite, pointing_files = None, {}
    if top.raw("satellite", None) is None:
        pointing = Section(top.raw("pointing"), "dataset.pointing", (*_FILES, "columns", *_COORDINATES))
        columns = _angle_names(pointing)
        for name in positions:
            pointing_files[name] = _files(pointing, columns, {"pointing": name, "detector": name}, finder, problems)
    else:
        satellite = _satellite(top, positions, finder)

    weights, tod_files = {}, {}
    for item in top.items("components"):
        component = Section(item, "dataset.components", (*_FILES, "name", "column", "weight"))
        name = component.get("name", text.normal)
        if name in weights:
            problems.add(f"{component.where('name')}: the component {name!r} is listed twice. Keep one.")
        weights[name] = component.get("weight", values.real, 1.0)
        for info in infos:
            names = {"detector": info.name, "pointing": info.pointing, "component": name}
            tod_files[name, info.name] = _files(component, component.each("column", str, []), names, finder, problems)
    if not weights:
        problems.add(f"{top.where('components')}: list at least one component.")
    common = None if top.raw("common", None) is None else _common(top, finder, problems)
    problems.raise_any()
    return Listing(
        "dataset",
        top.get("fsample", values.frequency),
        weights,
        infos,
        pointing_files,
        tod_files,
        satellite,
        angle_unit=top.get("angle_unit", values.choice("rad", "deg", "radians", "degrees"), "")[:3],
        common=common,
        frame=top.get("frame", overrides.frame, ""),
        iau_angles=top.get("convention", overrides.is_iau, False),
    )
