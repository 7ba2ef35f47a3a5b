"""Remembering which realisations, parts and split-mode chunks are finished, so that a rerun skips them."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

from madam.config.keys import KEYS, Settings, named_files
from madam.config.load import as_plain
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.files import Target, write_whole
from madam.products.input_sums import stamp
from madam.products.record import Record
from madam.solve.resume.work_folder import VERSION, parse_notes, refusal, remove_if_of, work_file
from madam.timelines.dataset import Description

_KEPT = ("solves", "maps", "files")


class DoneMarks:
    """Every method is collective."""

    def __init__(
        self, description: Description, folder: Path, settings: Settings, team: Team, *, of_maps: bool
    ) -> None:
        self._description = description
        self._folder = folder
        self._team = team
        self._given = settings
        self._enabled = settings.checkpoint and description.shared  # nothing vouches for a caller's arrays
        self._named_files = list(map(str, named_files(settings).values()))

        ignored = {"Running", "Convergence"}
        if not of_maps:
            ignored |= {"Outputs by name", "Outputs in libmadam's style"}
        plain = as_plain(settings)
        del plain["noise_realisations"], plain["noise_first_realisation"]  # a draw is the same in any range
        self._settings = {
            name: value for name, value in plain.items() if name not in KEYS or KEYS[name].group not in ignored
        }

    @functools.cached_property
    def _inputs(self) -> str:
        """The data are not read again, so files are known by their sizes and times of change."""
        stamps = map(stamp, {*self._named_files, *self._description.files})
        return hashlib.sha256(repr((sorted(stamps), self._description.summary)).encode()).hexdigest()

    def _read(self, path: Path) -> dict[str, Any] | None:
        if not path.exists():
            return None
        notes = parse_notes(path, path.read_text(errors="replace"), self._settings)
        if notes["inputs"] != self._inputs:
            raise refusal(path, "other input files")
        whole = all(Path(each["path"]).exists() for each in notes["files"])
        return notes if whole and all(each["converged"] for each in notes["solves"]) else None

    def recorded(self, label: str) -> Record | None:
        """What an earlier run recorded of it, if that finished it. One of other settings or inputs is refused."""
        path = work_file(self._folder, "done", label, ".json")
        notes = self._team.on_root(lambda: self._read(path)) if self._enabled else None
        return None if notes is None else Record(**{name: notes[name] for name in _KEPT})

    def finished(self, label: str, log: Log) -> Record | None:
        """As `recorded`, and tells the log that it is skipped."""
        if record := self.recorded(label):
            log.say(f"Skipping {label}: an earlier run finished it")
        return record

    def mark(self, label: str, record: Record, log: Log) -> None:
        def write() -> None:
            notes = {"version": VERSION, "settings": self._settings, "inputs": self._inputs}
            notes |= {name: getattr(record, name) for name in _KEPT}
            path = work_file(self._folder, "done", label, ".json")
            write_whole(Target(path, overwrite=True), json.dumps(notes).encode())
            remove_if_of(work_file(self._folder, "state", label, ".fits"), self._given)

        if self._enabled:
            self._team.on_root(write)
            log.has_saved_work |= record.converged  # or the next run would do it again
