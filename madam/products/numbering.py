"""Which number the files of each series get, so that one number never holds two sets. On one rank.

Jobs do not know of each other. Each judges by the files in the folder, when it is about to add its first.
"""

import itertools
import random
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from madam.config.keys import Settings
from madam.parallel.log import Log
from madam.products.files import link_if_free, move_to_free_name, numbered
from madam.products.origin import Origin, read_origin, split_at_primary_end
from madam.products.series import Found, Series
from madam.version import VERSION

FOLLOWERS = ("file_noise", "file_covmat")  # their numbers never move those of the maps
RAW = ".dat"  # a matrix without a header
SLAB = 1 << 22  # values compared at a time


def _same_matrix(path: Path, other: Path) -> bool:
    """To the rounding that another number of ranks brings."""
    if path.stat().st_size != other.stat().st_size:
        return False
    for start in range(0, path.stat().st_size, 8 * SLAB):
        ours, theirs = (np.fromfile(each, count=SLAB, offset=start) for each in (path, other))
        if not np.allclose(theirs, ours, rtol=0, atol=1e-6 * np.abs(ours).max()):
            return False
    return True


def _same_flags(ours: Origin | None, theirs: Origin) -> bool:
    return ours is not None and np.allclose(ours.flag_sums, theirs.flag_sums, rtol=1e-8, atol=0)


def set_aside(path: Path, series: Series) -> Path:
    """Out of the series, and into a folder beside it."""
    folder = series.target.path.with_suffix(".superseded")
    folder.mkdir(exist_ok=True)
    return move_to_free_name(path, folder / path.name)


class Numbering:
    def __init__(self, series: Sequence[Series], origin: Origin, settings: Settings, log: Log) -> None:
        """The first series is that of the first output."""
        self._series = [each for each in series if not each.target.overwrite]
        self._first, self._origin, self._settings, self._log = series[:1], origin, settings, log
        self._is_set = bool(settings.draws or settings.realisation)
        self.settled: dict[Series, int] = {}
        self.resumed = False
        self.kept: set[Path] = set()  # which were there, and the same

    def is_other_jobs(self, theirs: Origin) -> bool:
        """Hits or matrices from other `realisation_N` keys. They do for this run if the flags agree."""
        ours = self._origin.realisations
        return bool(ours and theirs.flag_sums and theirs.realisations.keys() - ours.keys())

    def _is_same(self, theirs: Origin) -> bool:
        """Is a file of this set known to hold what this run would write under its name?"""
        return self._origin.has_same_data(theirs) or self.is_other_jobs(theirs)

    def _skips(self, series: Series) -> bool:
        maps_key = "file_map" if self._settings.file_map else "file_root" if self._settings.write_map else None
        return self._settings.skip_existing and series.key == maps_key

    def _clashes(self, series: Series, file: Found) -> bool:
        """Is it under one of this run's names, and not to be taken for this run's own?"""
        if not file.is_own or self._skips(series):
            return False
        if not self._is_set:
            return True
        theirs = series.origin(file.path)
        return file.path.suffix != RAW and not (theirs and self._is_same(theirs))

    def _foreign(self, series: Series, files: Iterable[Found]) -> str:
        """Of the first file that is from another set: which, and why. Otherwise empty."""
        for file in files:
            theirs = series.origin_if_member(file)
            if theirs and (difference := self._origin.difference(theirs)):
                return f"{file.path} comes from {difference}"
        return ""

    def _fits(self, series: Series, files: Sequence[Found]) -> bool:
        return not any(self._clashes(series, file) for file in files) and not self._foreign(series, files)

    def _lowest(self, found: Mapping[Series, Mapping[int, list[Found]]], start: int) -> int:
        """From `start` on, the first number that fits all of these series."""
        numbers = itertools.count(start)
        return next(n for n in numbers if all(self._fits(each, files.get(n, [])) for each, files in found.items()))

    def number(self, series: Series) -> int:
        """A name that is free stays plain. Those that are not get the same number."""
        if series.target.overwrite:
            return 0
        if series in self.settled:
            return self.settled[series]
        found = series.by_number()
        is_free = self._fits(series, found.get(0, []))
        if series.key in FOLLOWERS:
            first = 0 if self._first[0].key in (series.key, "file_noise") else self.number(self._first[0])
            named_after_first = series.key == "file_noise" and not self._settings.file_noise
            return 0 if is_free and not named_after_first else self._lowest({series: found}, first)
        if is_free:
            return 0
        leaders = [each for each in self._series if each.key not in FOLLOWERS]
        waiting = {each: each.by_number() for each in leaders if each not in self.settled}
        taken = {each: files for each, files in waiting.items() if not self._fits(each, files.get(0, []))}
        return self._lowest(taken, max([1, *(self.settled.get(each, 0) for each in leaders)]))

    def settle(self, series: Series, number: int) -> None:
        """With a warning, unless the number is what the user must expect."""
        if series in self.settled:
            return
        self.settled[series] = number
        plain = series.by_number().get(0, []) if number and not self.resumed else []
        is_expected = any(file.is_own for file in plain) and not self._skips(series)
        if not is_expected and (foreign := self._foreign(series, plain)):
            self._log.warn(
                f"{foreign}, so this run's files of that name end in _{number:03d}. Restore those to add to that "
                f"set, or change {series.key} or path_output."
            )

    def _begin(self, series: Series, partial: Path, plain: Path) -> Path | None:
        """Settle the number. Returns the file's path if its name was free."""
        while True:
            number = self.number(series)
            path = numbered(plain, number)
            linked = link_if_free(partial, path)
            others = [file for file in series.by_number().get(number, []) if not (linked and file.path == path)]
            if self._fits(series, others):
                self.settle(series, number)
                return path if linked else None
            # Another job took the number in the same moment, and may give way too.
            if linked:
                link_if_free(path, partial)  # it was moved, where there are no links
                path.unlink(missing_ok=True)
            time.sleep(random.SystemRandom().uniform(0, 0.2))

    def _is_there(self, series: Series, partial: Path, path: Path) -> bool:
        """Does `path` hold this already? A lesser form of it is set aside."""
        if path.suffix == RAW:
            return _same_matrix(partial, path)
        if series.key == "file_noise":  # it may have been edited, and a resumed run reads it back
            return split_at_primary_end(partial)[1] == split_at_primary_end(path)[1]
        theirs = series.origin(path)
        if not theirs or self._origin.difference(theirs, but_for_cglimit=True):
            return False
        if self.is_other_jobs(theirs) and not _same_flags(read_origin(partial), theirs):
            return False
        is_sound = theirs.cards.get("VERSION") == VERSION and theirs.cards.get("CONVERGD") != "F"
        if self._is_same(theirs) and is_sound and self._origin.is_met_by(theirs):
            return True
        if self._is_same(theirs) or self.resumed:
            self._log.say(f"  Moved the earlier {path} to {set_aside(path, series)}")
        return False

    def publish(self, series: Series, partial: Path, plain: Path) -> Path:
        """Give the finished file its name, which is `plain` with the series' number. Nothing is replaced."""
        if series not in self.settled and (published := self._begin(series, partial, plain)):
            return published
        path = numbered(plain, self.settled[series])
        if link_if_free(partial, path):
            return path
        if self._is_there(series, partial, path):
            self.kept.add(path)
            return path
        written = move_to_free_name(partial, plain, self.settled[series])
        if written != path and series.key != "file_noise":
            self._log.warn(f"{path} is not this run's, which is {written}. Move the first away, and rename the second.")
        return written

    def warn_of_unequal_numbers(self) -> None:
        numbers = {each: number for each, number in self.settled.items() if each in self._series}
        numbers = {each: number for each, number in numbers.items() if each.key not in FOLLOWERS}
        if len(set(numbers.values())) > 1:
            names = ", ".join(numbered(each.target.path, number).name for each, number in numbers.items())
            self._log.warn(f"Only some output names were taken, so this run's have unequal numbers: {names}.")
