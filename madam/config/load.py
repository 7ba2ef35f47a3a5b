"""From parameter files, overrides and dictionaries to `Settings`."""

import copy
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from madam.config import text, values, yaml_file
from madam.config.keys import ALIASES, KEYS, NO_EFFECT, REFUSED, Settings
from madam.config.resolve import Dialect, resolve
from madam.config.sections import parsed
from madam.errors import InputError, Problems
from madam.limits import MAX_PARAMETER_BYTES

SUMMARY_VERSION = 1
_REPEATED = "(summary)"  # marks the entries of a summary, with the working directory of its run
_WITHOUT_EFFECT = {key for keys in NO_EFFECT.values() for key in keys}


@dataclass(frozen=True)
class Entry:
    key: str
    value: Any
    where: str
    folder: Path | None = None  # of the file that holds it


def read_summary(path: Path) -> Any:
    """A YAML file's mapping, refusing a summary from a later release."""
    content = yaml_file.read_mapping(path)
    if (
        "madam_summary" in content
        and parsed(values.integer, content["madam_summary"], str(path), "madam_summary") > SUMMARY_VERSION
    ):
        raise InputError(f"{path} was written by a later release of madam. Upgrade to read it.")
    return content


def _from_summary(path: Path, summary: Any) -> list[Entry]:
    settings = summary.get("settings")
    if not isinstance(settings, yaml_file.Mapping):
        raise InputError(f"{path}: this summary has no settings.")
    derived = summary.get("derived") or ()  # left out, so that they follow an override
    entries = [
        Entry(key, value, settings.where[key], path.parent) for key, value in settings.items() if key not in derived
    ]
    if "prior_ends" not in settings:  # older than the key
        entries.append(Entry("prior_ends", "pinned", str(path)))
    if "spectrum_ends" not in settings and settings.get("file_spectrum"):
        entries.append(Entry("spectrum_ends", "flat", str(path)))
    return [*entries, Entry(_REPEATED, summary.get("working_directory") or "", str(path))]


def from_file(path: Path) -> list[Entry]:
    """A parameter file, its YAML form, or the summary of an earlier run."""
    path = text.locate(path, None)
    if path.suffix.lower() in (".yaml", ".yml"):
        content = read_summary(path)
        if "madam_summary" in content:
            return _from_summary(path, content)
        return [Entry(key, value, content.where[key], path.parent) for key, value in content.items()]
    problems, entries = Problems(), []
    for line in text.lines(path, MAX_PARAMETER_BYTES):
        with problems.collect():
            key, value = text.assignment(line)
            entries.append(Entry(key, _unquote(value), line.where, path.parent))
    problems.raise_any()
    if any(entry.key == "detector_info" for entry in entries):
        raise InputError(
            f"{path} is a simulation file. Give the parameter file that names it, as simulation = {path.name}."
        )
    return entries


def _unquote(value: str) -> str:
    return "!" + text.unquote(value[1:]) if value.startswith("!") else text.unquote(value)


def from_assignments(assignments: Iterable[str]) -> list[Entry]:
    pairs = (text.assignment(text.Line("--set", each)) for each in assignments)
    return [Entry(key, _unquote(value), "--set") for key, value in pairs]


def from_mapping(mapping: Mapping[str, Any], where: str) -> list[Entry]:
    def plain(value: Any) -> Any:
        if isinstance(value, bytes):
            return os.fsdecode(value)
        return "" if value is None else value.strip() if isinstance(value, str) else value

    return [Entry(str(key).strip().lower(), plain(value), where) for key, value in mapping.items()]


def from_libmadam(pars: Mapping[str, Any]) -> list[Entry]:
    """As libmadam reads them: # starts a comment, a negative base_first is a period, and the later alias counts."""

    def uncommented(name: str, value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return [uncommented(name, each) for each in value]
        is_text = name in KEYS and KEYS[name].kind.startswith(("file", "folder", "text", "name"))
        comment = r"(^|\s)#|#(\s|$)" if is_text else "[#!]"  # a # within a path or a name stays
        return re.split(comment, value)[0].strip() if isinstance(value, str) else value

    entries: dict[str, Entry] = {}
    for entry in from_mapping(pars, "pars"):
        name = "detector" if entry.key.startswith("detector") else ALIASES.get(entry.key, entry.key)
        value = uncommented(name, entry.value)
        if name == "base_first" and re.fullmatch(r"-[0-9.]+", str(value)):
            value = "period"
        unset = isinstance(value, str) and not value
        if not name.startswith("#") and not (unset and name in entries):
            entries[name] = replace(entry, key="detector" if name == "detector" else entry.key, value=value)
    return list(entries.values())


def _identify(entry: Entry) -> tuple[str, int | None]:
    """The key's name in the table, and its number if it has one."""
    numbered = re.fullmatch(r"([a-z]+)_?([0-9]{1,9})", entry.key)
    if numbered and (name := ALIASES.get(numbered[1], numbered[1])) in KEYS and KEYS[name].shape == "numbered":
        return name, int(numbered[2])
    name = ALIASES.get(entry.key, entry.key)
    if name in KEYS or name in _WITHOUT_EFFECT or name in REFUSED or name.partition(".")[0] in ("simulator", "dataset"):
        return name, None
    known = [f"{key}_1" if KEYS[key].shape == "numbered" else key for key in KEYS]
    raise InputError(
        f"{entry.where}: unknown key {text.shown(entry.key)}. {text.nearest(entry.key, [*known, *_WITHOUT_EFFECT])}"
    )


def _absolute_folders(given: Any, beside: Path | None) -> Any:
    """From the working directory, then from beside the file that names them. A summary can then repeat the run."""
    names = given if isinstance(given, (list, tuple)) else [given]
    if not all(isinstance(name, (str, os.PathLike)) for name in names):
        return given  # the section's reader says what is wrong
    expanded = [os.path.expanduser(os.path.expandvars(name)) for name in names]
    return list(dict.fromkeys(os.path.abspath(Path(base, name)) for base in (".", beside or ".") for name in expanded))


def _parse(name: str, value: Any, entry: Entry) -> Any:
    key = KEYS[name]
    if key.shape == "section":
        section: Any = value
        folder = entry.folder
        if not isinstance(value, dict):
            path = text.locate(parsed(Path, value, entry.where, name), folder)
            section, folder = yaml_file.read_mapping(path), path.parent
        if name == "dataset":
            section = copy.copy(section)
            section["folder"] = _absolute_folders(section.get("folder") or ".", folder)
        return section
    if name == "realisation" and isinstance(value, (list, tuple)):
        value = ",".join(map(str, value))
    if name == "solar_velocity" and isinstance(value, (list, tuple)):
        value = " ".join(map(str, value))
    if key.kind in ("file", "file name", "folder"):
        overwrite = "!" * (key.kind == "file name" and str(value).startswith("!"))
        value = overwrite + parsed(
            lambda raw: text.expand(raw.removeprefix(overwrite).strip()), value, entry.where, entry.key
        )
    result = parsed(key.parse, value, entry.where, entry.key)
    if key.kind == "file name" and os.path.basename(result.lstrip("!")) in ("", ".", ".."):
        raise InputError(f"{entry.where}: {entry.key} = {text.shown(result)} names no file. Add a file name.")
    return text.locate(result, entry.folder) if key.kind == "file" else result


def _members(name: str, number: int | None, value: Any) -> Iterator[tuple[int | None, Any]]:
    """The (label, value) pairs that one entry gives to a key with many values."""
    if number is not None:
        yield number, value
    elif isinstance(value, (list, tuple)):
        yield from ((n if KEYS[name].shape == "numbered" else None, each) for n, each in enumerate(value, 1))
    elif name in ("tod", "detector") and value != "":
        yield from enumerate(map(text.unquote, str(value).split(",")), 1)
    else:
        yield 1 if KEYS[name].shape == "numbered" else None, value


class _Collector:
    """Later layers override earlier ones. Within a layer, a key has one value."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.where: dict[str, str] = {}
        self.without_effect: dict[str, None] = {}
        self.warnings: dict[str, str | None] = {}

    def add_layer(self, entries: Sequence[Entry], problems: Problems) -> None:
        seen: dict[tuple[str, int | None], tuple[Any, str]] = {}
        for entry in entries:
            with problems.collect():
                self._add(entry, seen)

    def _add(self, entry: Entry, seen: dict[tuple[str, int | None], tuple[Any, str]]) -> None:
        name, number = _identify(entry)
        unset = isinstance(entry.value, str) and not entry.value

        def claim(label: int | None, value: Any) -> None:
            earlier, where = seen.setdefault((name, label), (value, entry.where))
            if earlier != value:
                raise InputError(f"{entry.where}: {entry.key} was already given another value at {where}. Keep one.")

        if name in _WITHOUT_EFFECT:
            self.without_effect[name] = None
        elif name in REFUSED:
            if not unset and parsed(values.logical, entry.value, entry.where, name):
                raise InputError(f"{entry.where}: {name} is refused: {REFUSED[name]}. Remove the key.")
        elif "." in name:
            section, _, inner = name.partition(".")
            claim(None, entry.value)
            value = _absolute_folders(entry.value or ".", entry.folder) if name == "dataset.folder" else entry.value
            self.values[section] = {**(self.values.get(section) or {}), inner: value}
        elif KEYS[name].shape in ("one", "section"):
            value = None if unset else _parse(name, entry.value, entry)
            claim(None, value)
            self.values[name], self.where[name] = value, entry.where
            if KEYS[name].kind == "file":
                self.warnings[name] = None if unset else text.shadowed(str(entry.value), entry.folder)
        else:
            if number is None and not any(key == name for key, _ in seen):
                self.values[name] = {}  # without a number, the key replaces an earlier layer's whole list
            members = self.values.setdefault(name, {})
            self.where[name] = entry.where
            for label, raw in _members(name, number, entry.value):
                value = None if isinstance(raw, str) and not raw else _parse(name, raw, entry)
                label = len(members) if label is None else label
                claim(label, value)
                members[label] = value

    def given(self) -> dict[str, Any]:
        result = {name: value for name, value in self.values.items() if value is not None}
        for name in result:
            if KEYS[name].shape in ("numbered", "repeated"):
                members = sorted((label, value) for label, value in result[name].items() if value is not None)
                result[name] = tuple(members if name == "realisation" else (value for _, value in members))
        return result


def _has_relative_folder(entries: Sequence[Entry]) -> bool:
    """Only summaries from before `working_directory` can."""
    given = next((entry.value.get("folder") for entry in entries if entry.key == "dataset" and entry.value), None)
    return not all(os.path.isabs(str(name)) for name in (given if isinstance(given, list) else [given or "/"]))


def load(dialect: Dialect, *layers: Sequence[Entry]) -> Settings:
    problems, collector = Problems(), _Collector()
    for layer in layers:
        collector.add_layer([entry for entry in layer if entry.key != _REPEATED], problems)
    problems.raise_any()
    settings = resolve(collector.given(), collector.where, list(collector.without_effect), dialect)
    warnings = [*settings.warnings, *filter(None, collector.warnings.values())]
    directory = Path()
    for entry in (entry for layer in layers for entry in layer if entry.key == _REPEATED):
        directory = Path(str(entry.value))
        if not entry.value and _has_relative_folder(layers[0]):
            warnings.append(
                f"{entry.where} has a relative dataset.folder. Repeat it from the folder where it was made."
            )
    return replace(settings, warnings=tuple(warnings), working_directory=directory)


def as_plain(settings: Settings) -> dict[str, Any]:
    """Values that `from_mapping` reads back to the same settings, from any working directory."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, (list, tuple)):
            return [plain(each) for each in value]
        if isinstance(value, Path):
            return os.path.abspath(value)
        return value if value is None or type(value) in (bool, int, float, str) else str(value)

    result = {name: plain(getattr(settings, name)) for name in KEYS if name != "realisation"}
    result["memory_limit"] = settings.memory_limit and f"{settings.memory_limit} B"
    return result | {f"realisation_{number}": list(names) for number, names in settings.realisation}
