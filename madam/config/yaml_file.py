"""YAML files, read as text values so that they are parsed exactly as in a parameter file."""

from pathlib import Path
from typing import Any

import yaml

from madam.config.text import read_text, shown
from madam.errors import InputError
from madam.limits import MAX_NESTING, MAX_PARAMETER_BYTES

MAX_VALUES = 2_000_000  # aliases can make a short file huge


class Mapping(dict):
    """Lower-case keys to text, lists or mappings; `where` tells each key's file and line."""

    def __init__(self) -> None:
        super().__init__()
        self.where: dict[str, str] = {}


def _compose(path: Path) -> Any:
    text = read_text(path, MAX_PARAMETER_BYTES)
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        depth = 0
        for event in yaml.parse(text, loader):  # before anything recursive sees it
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_NESTING:
                raise InputError(f"{path} is nested deeper than the limit of {MAX_NESTING} levels. Flatten it.")
        return yaml.compose(text, loader)
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or " ".join(str(error).split())
        where = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{where}: not valid YAML: {problem}. Indent with spaces, and quote unusual text.") from None


def read_mapping(path: Path) -> Mapping:
    budget = MAX_VALUES

    def convert(node: Any, depth: int) -> Any:
        nonlocal budget
        budget -= 1
        if budget < 0 or depth > MAX_NESTING:
            raise InputError(f"{path}: its aliases expand past the limits of size or nesting. Write the values out.")
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            if str(node.tag).startswith("!"):  # an unquoted !map.fits is a file name, not a tag
                return f"{node.tag} {node.value}".strip()
            return "" if not node.style and node.value in ("~", "null") else node.value
        mapping, merged = Mapping(), list[Any]()
        for key_node, value_node in node.value:
            where = f"{path}, line {key_node.start_mark.line + 1}"
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be a plain word.")
            key, value = key_node.value.strip().lower(), convert(value_node, depth + 1)
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
                if not all(isinstance(each, Mapping) for each in merged):
                    raise InputError(f"{where}: << takes a mapping, or an alias of one.")
                continue
            if mapping.setdefault(key, value) != value:
                raise InputError(f"{where}: {shown(key)} is given twice with different values. Keep one.")
            mapping.where[key] = where
        for other in merged:
            for key in other.keys() - mapping.keys():
                mapping[key], mapping.where[key] = other[key], other.where[key]
        return mapping

    root = _compose(path)
    if not isinstance(root, yaml.MappingNode):
        raise InputError(
            f"{path}: expected lines of the form key: value. A file of key = value lines must not end in .yaml."
        )
    return convert(root, 0)
