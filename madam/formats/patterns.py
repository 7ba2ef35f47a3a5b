"""The files that a `dataset` section names by pattern."""

import fnmatch
import functools
import glob
import os
import re
from pathlib import Path

from madam.config.sections import Section
from madam.errors import InputError


def _natural(name: str) -> list[str | int]:
    """Sorts 9 before 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", name))]


def _listing(directory: str) -> list[str]:
    try:
        return [name for name in os.listdir(directory or ".") if name[0] != "."]
    except (OSError, ValueError):
        return []


class Finder:
    """It looks in each of the section's `folder`s in turn, and lists a directory only once."""

    def __init__(self, dataset: Section) -> None:
        self._folders, self._listing = dataset.each("folder", Path, ["."]), functools.cache(_listing)

    def matches(self, pattern: str) -> list[str]:
        for base in map(glob.escape, map(str, self._folders)):
            directory, name = os.path.split(os.path.join(base, os.path.expanduser(os.path.expandvars(pattern))))
            fixed = max(re.split(r"\[.*?\]|[*?]", name), key=len)  # a quick first test, for folders of many detectors
            found = [
                os.path.join(each, match)
                for each in (glob.glob(directory, recursive=True) if directory else [""])
                for match in fnmatch.filter([entry for entry in self._listing(each) if fixed in entry], name)
            ]
            if found:
                return sorted(found, key=_natural)
        return []

    def files(self, section: Section, in_folder: str) -> list[str]:
        """All that its key `files` names, each once. A folder stands for the files below it that match `in_folder`."""
        found = []
        for pattern in section.each("files", str):
            own = [path for path in self.matches(pattern) if not os.path.isdir(path)]
            own = own or self.matches(os.path.join(pattern, "**", in_folder))
            if not own:
                raise InputError(f"{section.where('files')}: no file matches {pattern!r}. Check the pattern.")
            found += own
        if not found:
            raise InputError(f"{section.where('files')}: files is an empty list. Name some.")
        return list(dict.fromkeys(map(os.path.normpath, found)))
