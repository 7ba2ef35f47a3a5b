"""Stand-alone Madam's simulation file."""

import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from madam.config import text, values
from madam.config.sections import parsed
from madam.errors import InputError, Problems
from madam.formats.tables.listing import DetectorInfo, FileName, Listing, Satellite, number_or_na

_ID, _REAL = values.integer, values.real
Fields = dict[str, Callable[[str], Any]]

# A last field that is parsed by `str` takes the rest of the line, spaces included.
FIELDS: dict[str, Fields] = {
    "fsample": {"Hz": values.frequency},
    "nofiles": {"count": values.within(values.integer, 1)},
    "tod_info": {"tod_ID": _ID, "weight": _REAL, "name": str},
    "detector_info": {
        "det_ID": _ID,
        "psi_pol": values.within(_REAL, -1e6, 1e6),
        "pol": values.logical,
        **dict.fromkeys(("sigma", "slope", "fknee", "fmin"), number_or_na),
        "point_ID": _ID,
        "name": str,
    },
    "path_point": {"dir": str},
    "file_point": {"point_ID": _ID, "file": str},
    "path_tod": {"tod_ID": _ID, "dir": str},
    "file_tod": {"tod_ID": _ID, "det_ID": _ID, "file": str},
    "file_satellite": {"file": str},
    "boresight_angle": {"degrees": _REAL},
    "satellite_step": {"seconds": values.seconds},
    "satellite_start": {"seconds": _REAL},
    "detector_position": {"point_ID": _ID, "phi_uv": _REAL, "theta_uv": _REAL, "psi_uv": _REAL},
}
_LISTS = ("file_point", "file_tod")
_LABELS = ("instrument", "label_start", "label_end")


def _fields(line: text.Line, key: str, value: str) -> list[Any]:
    fields = FIELDS[key]
    words = re.split(r",?\s+", value, maxsplit=len(fields) - 1) if len(fields) > 1 else [value]
    if "dir" in fields and len(words) == len(fields) - 1:
        words.append("")
    if len(words) != len(fields) or not (words[-1] or "dir" in fields):
        raise InputError(
            f"{line.where}: write {key} = {' '.join(fields)}, with spaces between the {len(fields)} values."
        )
    return [
        text.unquote(word)
        if parse is str
        else parsed(parse, text.unquote(word), line.where, key if len(fields) == 1 else name)
        for word, (name, parse) in zip(words, fields.items(), strict=True)
    ]


class _Lines:
    """The file's values: by key and ID, except for the lists of files."""

    def __init__(self, path: Path, problems: Problems) -> None:
        self.single: dict[str, dict[int | None, tuple[list[Any], str]]] = defaultdict(dict)
        self.files: dict[tuple[int, ...], list[tuple[str, str]]] = defaultdict(list)
        for line in text.lines(path):
            with problems.collect():
                self._add(line)

    def _add(self, line: text.Line) -> None:
        key, value = text.assignment(line)
        if key not in FIELDS and key not in _LABELS:
            raise InputError(f"{line.where}: unknown key {text.shown(key)}. {text.nearest(key, FIELDS)}")
        if not value or key in _LABELS:
            return
        found = _fields(line, key, value)
        if key in _LISTS:
            self.files[tuple(found[:-1])].append((found[-1], line.where))
            return
        number = found.pop(0) if len(found) > 1 else None
        earlier, where = self.single[key].setdefault(number, (found, line.where))
        if earlier != found:
            raise InputError(
                f"{line.where}: {key} {'' if number is None else f'{number} '}was already given another value at "
                f"{where}. Keep one."
            )

    def get(self, key: str, default: Any = None, number: int | None = None) -> Any:
        return self.single[key].get(number, ([default], ""))[0][0]


def _names(lines: _Lines, key: str, problems: Problems) -> dict[int | None, str]:
    names: dict[str, int | None] = {}
    for number, (found, where) in lines.single[key].items():
        if names.setdefault(text.normal(found[-1]), number) != number:
            problems.add(f"{where}: the name {found[-1]!r} is used twice. Give each its own.")
    return {number: name for name, number in names.items()}


def read_simulation_file(path: Path, working_directory: Path = Path()) -> Listing:
    problems = Problems()
    lines = _Lines(path, problems)
    components, detectors = _names(lines, "tod_info", problems), _names(lines, "detector_info", problems)
    problems.raise_any()
    satellite_file = lines.get("file_satellite")
    for key in ("fsample", "tod_info", "detector_info", *(["boresight_angle"] if satellite_file else [])):
        if not lines.single[key]:
            problems.add(f"{path} has no line {key} = {' '.join(FIELDS[key])}. Add one.")
    problems.raise_any()

    pointing_files, tod_files = {}, {}
    for ids, listed in lines.files.items():
        directory = lines.get("path_point", "") if len(ids) == 1 else lines.get("path_tod", "", ids[0])
        files = [FileName.located(directory, name, path.parent, working_directory) for name, _ in listed]
        if len(ids) == 1:
            pointing_files[str(ids[0])] = files
        elif ids[0] in components and ids[1] in detectors:
            tod_files[components[ids[0]], detectors[ids[1]]] = files
        elif ids[0] not in components:
            problems.add(f"{listed[0][1]}: no tod_info line has the tod_ID {ids[0]}. Add one, or remove these files.")
        else:
            problems.add(
                f"{listed[0][1]}: no detector_info line has the det_ID {ids[1]}. Add one, or remove these files."
            )
    satellite = None
    if satellite_file:
        positions = {str(number): tuple(found) for number, (found, _) in lines.single["detector_position"].items()}
        file = FileName.located(lines.get("path_point", ""), satellite_file, path.parent, working_directory)
        satellite = Satellite(
            file,
            lines.get("boresight_angle"),
            lines.get("satellite_step", 1.0),
            lines.get("satellite_start", 0.0),
            positions,
        )
        if pointing_files:
            problems.add(f"{path} has both file_satellite and file_point. Keep one kind of pointing.")
    problems.raise_any()
    infos = [
        DetectorInfo(detectors[number], where, str(found[6]), *found[:6])
        for number, (found, where) in lines.single["detector_info"].items()
    ]
    weights = {name: lines.get("tod_info", number=number) for number, name in components.items()}
    return Listing(
        str(path), lines.get("fsample"), weights, infos, pointing_files, tod_files, satellite, lines.get("nofiles")
    )
