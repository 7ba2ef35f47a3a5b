"""The files that go by one output's name: its subsets, parts and realisations, under each number. On one rank."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from madam.products.files import Target
from madam.products.origin import Origin, read_origin


class Found(NamedTuple):
    path: Path
    number: int  # 0 without one
    is_own: bool  # this run may write a file of that name


def _either(words: Iterable[str]) -> str:
    return "(" + "|".join(f"_{re.escape(word)}" for word in words) + ")"


class Series:
    def __init__(
        self, key: str, target: Target, own_paths: Callable[[], Iterable[Path]], endings: Sequence[str] = ()
    ) -> None:
        """`key` gives the name, and `target` is that name alone. `endings` are those of libmadam's kinds of file."""
        self.key, self.target = key, target
        self._own_paths, self._endings = own_paths, endings
        self._origins: dict[tuple[Path, int, int], Origin | None] = {}

    @functools.cached_property
    def _own(self) -> frozenset[Path]:
        return frozenset(self._own_paths())

    def identify(self, path: Path) -> Found:
        numbered = re.fullmatch(r"(.+)_([0-9]{3,})", path.stem)
        if not numbered or path in self._own:
            return Found(path, 0, path in self._own)
        return Found(path, int(numbered[2]), path.with_stem(numbered[1]) in self._own)

    def by_number(self) -> dict[int, list[Found]]:
        """What is in the folder now, and starts with the name."""
        found, name = dict[int, list[Found]](), self.target.path
        with contextlib.suppress(OSError):  # no folder yet
            for entry in sorted(each for each in os.listdir(name.parent) if each.startswith(name.stem)):
                file = self.identify(name.with_name(entry))
                found.setdefault(file.number, []).append(file)
        return found

    def origin(self, path: Path) -> Origin | None:
        try:
            status = path.stat()
        except OSError:
            return None
        version = path, status.st_ino, status.st_mtime_ns
        if version not in self._origins:
            self._origins[version] = read_origin(path)
        return self._origins[version]

    def _pattern(self, origin: Origin) -> str:
        """Of the stems that a run with those settings gives its files."""
        settings, pattern = origin.settings, re.escape(self.target.path.stem)
        pattern += _either([*origin.subsets("detset"), *origin.subsets("detset_nopol")]) + "?"
        pattern += _either(origin.subsets("survey")) + "?"
        pattern += _either(self._endings)
        if origin.cards.get("OBJTYPE") == "madam.leakage":
            pattern += "_.+"
        if settings.get("nsubchunk", "0") != "0":
            pattern += "(_sub[0-9]+of[0-9]+)?"
        reads_files = not settings.keys().isdisjoint(["simulation", "dataset", "simulator"])
        is_older = reads_files and "SETUPSUM" not in origin.cards  # such headers do not tell of realisation_N
        if origin.has_draws or origin.realisations or is_older:
            pattern += "(_mc[0-9]{4,})?"
        return pattern

    def origin_if_member(self, file: Found) -> Origin | None:
        """A user's copy, or the output of a run with a longer name, may start with this name too."""
        if file.path.suffix != self.target.path.suffix or not (origin := self.origin(file.path)):
            return None
        given = os.path.basename(origin.settings.get(self.key, "").removeprefix("!"))
        name = self.target.path.stem if self._endings else self.target.path.name
        pattern = self._pattern(origin) + (f"_{file.number:03d}" if file.number else "")
        is_member = given == name and re.fullmatch(pattern, file.path.stem)
        return origin if file.is_own or is_member else None
