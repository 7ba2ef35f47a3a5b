"""A job's place in a work folder that other jobs may use too. On one rank.

Jobs of one set share the folder, since their files are named by realisation. A job leaves an empty note there, by
which one with other outputs or settings knows to take a folder of its own inside it.
"""

import contextlib
import os
import re
import shutil
import uuid
from pathlib import Path

from madam.products.files import make_empty, partial_mark, writing
from madam.products.input_sums import digest
from madam.products.origin import Origin
from madam.products.outputs import Outputs
from madam.solve.resume.work_folder import (
    OF_SPLIT_MODE,
    WORK_FILE,
    is_of_job,
    notes_in,
    outputs_tag,
    own_labels,
    remove_if_of,
)

_OF_A_SOLVE = re.compile(rf"main|(part|realisation)-[0-9]+|{OF_SPLIT_MODE}")
_SPLIT_FILES = ("split-first.fits", "split-total.fits")


class JobFolder:
    def __init__(self, outputs: Outputs, origin: Origin) -> None:
        self._settings = outputs.settings
        self._shared = outputs.work_folder()
        self._labels = own_labels(self._settings)
        self._outputs = outputs_tag(outputs)
        self._set = digest(self._outputs, {key: value for key, value in origin.compared.items() if key != "cglimit"})
        self._is_scratch = self._settings.in_stages and not self._settings.checkpoint
        self.path = self._shared

    def _note(self) -> Path:
        return self.path / f"job-{self._outputs}-{self._set}-{self._labels[0]}"

    def _progress(self) -> list[Path]:
        """The marks and states that have this job's names."""
        labels = set(self._labels)
        return [path for path in sorted(self.path.glob("*-*")) if is_of_job(path, labels, self._settings)]

    def _may_stay(self) -> bool:
        """Saved work of the same outputs is resumed or refused, whatever its settings."""
        notes = notes_in(self.path)
        if any(each.outputs != self._outputs for each in notes):
            return False
        return all(each.set == self._set for each in notes) or bool(self._progress())

    def enter(self) -> Path:
        """Before the first file is saved. Returns the folder to use."""
        settings = self._settings
        apart = self._shared / f"of-{self._set}"
        if self._is_scratch:
            self.path = self._shared / f"scratch-{uuid.uuid4().hex[:12]}"
        elif settings.checkpoint and (settings.path_checkpoint or settings.in_stages or settings.estimate_noise):
            if apart.is_dir():
                self.path = apart
            was_here = self._note().exists()
            with writing(self.path):
                make_empty(self._note())  # before looking, so that two jobs cannot both find the folder free
                if not was_here and self.path != apart and not self._may_stay():
                    self._note().unlink(missing_ok=True)
                    self.path = apart
                    make_empty(self._note())
        return self.path

    def _remove_own(self) -> None:
        progress = self._progress()
        for path in progress:  # the marks go before the baselines that they vouch for
            remove_if_of(path, self._settings)
        split_files = _SPLIT_FILES if self._settings.in_stages else ()
        for name in split_files:
            (self.path / name).unlink(missing_ok=True)

        names = [*split_files, *(path.name for path in progress)]
        names += [name for label in self._labels for name in (f"state-{label}.fits", f"done-{label}.json")]
        marks = set(map(partial_mark, names))
        for path in self.path.glob(".madam-*.part"):
            if self._settings.in_stages or path.name.count("-") == 1 or path.name.split("-")[1] in marks:
                path.unlink(missing_ok=True)

        for note in notes_in(self.path):
            if note.outputs == self._outputs and note.label in self._labels:
                note.path.unlink(missing_ok=True)

    def _remove_common(self) -> None:
        """The last job takes what all of them used, such as the mark of the noise estimate."""
        work = {path: found[2] for path in self.path.iterdir() if (found := WORK_FILE.fullmatch(path.name))}
        if not notes_in(self.path) and not any(map(_OF_A_SOLVE.fullmatch, work.values())):
            for path in work:
                path.unlink(missing_ok=True)

    def _remove_if_empty(self) -> None:
        for folder in (self.path, self._shared):
            with contextlib.suppress(OSError):
                os.rmdir(folder)

    def leave(self, finished: bool) -> None:
        """Saved progress stays unless the job is finished. Other jobs' files and the user's always stay."""
        if self._is_scratch:
            shutil.rmtree(self.path, ignore_errors=True)
        elif not self._settings.checkpoint:
            return
        with contextlib.suppress(OSError):
            if finished:
                self._remove_own()
                self._remove_common()
            elif not any(WORK_FILE.fullmatch(path.name) for path in self.path.iterdir()):
                self._note().unlink()
        self._remove_if_empty()
