"""The `dataset` section of a YAML file: detectors, and their files by pattern."""

import glob

from madam.config import text, values
from madam.config.sections import Section
from madam.errors import InputError, Problems
from madam.formats.fits.headers import split_hdu
from madam.formats.patterns import Finder
from madam.formats.tables.listing import DetectorInfo, FileName, Listing, Satellite, number_or_na

_NOISE = ("sigma", "slope", "fknee", "fmin")
_POSITION = ("phi_uv", "theta_uv", "psi_uv")


def read_dataset(content: dict) -> Listing:
    top = Section(
        content,
        "dataset",
        ("format", "fsample", "folder", "detectors", "pointing", "satellite", "components", "angle_unit"),
    )
    finder, problems = Finder(top), Problems()

    def files(section: Section, columns: tuple[str, ...], **names: str) -> list[FileName]:
        found = []
        for pattern in section.each("files", str):
            pattern, hdu = split_hdu(pattern)
            for key, name in names.items():
                pattern, hdu = pattern.replace(f"{{{key}}}", glob.escape(name)), hdu.replace(f"{{{key}}}", name)
            matches = finder.matches(pattern)
            if not matches:
                problems.add(f"{section.where('files')}: no file matches {pattern!r}. Check the pattern.")
            found += [FileName(match, hdu, columns) for match in matches]
        return found

    infos = []
    positions: dict[str, tuple[float, float, float]] = {}
    for item in top.items("detectors"):
        each = Section(item, "dataset.detectors", ("name", "pointing", "psi_pol", "pol", *_NOISE, *_POSITION))
        name = each.get("name", text.normal)
        noise = (each.get(key, number_or_na, None) for key in _NOISE)
        angle = each.get("psi_pol", values.within(values.real, -1e6, 1e6), 0.0)
        info = DetectorInfo(
            name,
            each.where("name"),
            each.get("pointing", str, name),
            angle,
            each.get("pol", values.logical, True),
            *noise,
        )
        phi, theta, psi = (each.get(key, values.real, 0.0) for key in _POSITION)
        if positions.setdefault(info.pointing, (phi, theta, psi)) != (phi, theta, psi):
            problems.add(
                f"{info.where}: detectors with the pointing {info.pointing!r} have different positions. "
                "Give each its own pointing."
            )
        infos.append(info)
    if len({info.name for info in infos}) < len(infos) or not infos:
        raise InputError(f"{top.where('detectors')}: list the detectors, each with a name of its own.")

    satellite, pointing_files = None, {}
    if top.raw("satellite", None) is None:
        pointing = Section(top.raw("pointing"), "dataset.pointing", ("files", "columns"))
        columns = tuple(pointing.each("columns", str, []))
        pointing_files = {name: files(pointing, columns, pointing=name, detector=name) for name in positions}
    elif top.raw("pointing", None) is not None:
        raise InputError(f"{top.where('satellite')}: dataset has both satellite and pointing. Keep one.")
    else:
        section = Section(top.raw("satellite"), "dataset.satellite", ("file", "boresight_angle", "step", "start"))
        timing = section.get("step", values.seconds, 1.0), section.get("start", values.real, 0.0)
        name = section.get("file", str)
        found = finder.matches(split_hdu(name)[0])
        file = FileName(found[0], split_hdu(name)[1]) if len(found) == 1 else FileName(*split_hdu(name))
        satellite = Satellite(file, section.get("boresight_angle", values.real), *timing, positions)

    weights, tod_files = {}, {}
    for item in top.items("components"):
        component = Section(item, "dataset.components", ("name", "files", "column", "weight"))
        name = component.get("name", text.normal)
        if name in weights:
            problems.add(f"{component.where('name')}: the component {name!r} is listed twice. Keep one.")
        weights[name] = component.get("weight", values.real, 1.0)
        for info in infos:
            columns = tuple(column.replace("{detector}", info.name) for column in component.each("column", str, []))
            tod_files[name, info.name] = files(
                component, columns, detector=info.name, pointing=info.pointing, component=name
            )
    if not weights:
        problems.add(f"{top.where('components')}: list at least one component.")
    problems.raise_any()
    fsample = top.get("fsample", values.frequency)
    unit = top.get("angle_unit", values.choice("rad", "deg", "radians", "degrees"), "")
    return Listing("dataset", fsample, weights, infos, pointing_files, tod_files, satellite, angle_unit=unit[:3])
