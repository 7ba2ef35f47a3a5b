"""Saving the solver's state, and remembering which parts of a run are finished."""

import contextlib
import hashlib
import itertools
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from madam.config.keys import KEYS, named_files
from madam.config.load import as_plain
from madam.destripe import cg
from madam.errors import InputError
from madam.kernels.compiled import kernel
from madam.products import baseline_file
from madam.products.files import Target, new_file, write_whole
from madam.sources.base import Source
from madam.sources.fits_headers import split_hdu
from madam.steps.job import Job
from madam.steps.problem import Problem

VERSION = 1
SAME_SUM = 1e-7  # of the terms' own size; other ranks may round weights and sums differently
OWN_FILES = re.compile(r"state-[\w-]*\.fits|done-[\w-]*\.json|split-(first|total)\.fits|\.madam-\w+\.part")


def _file(job: Job, kind: str, label: str, suffix: str) -> Path:
    return job.names.work_folder() / f"{kind}-{re.sub(r'[^a-z0-9]+', '-', label) or 'main'}{suffix}"


def _refusal(path: Path, difference: str) -> InputError:
    return InputError(
        f"The checkpoint {path} comes from {difference}. Restore them to resume, or delete the folder {path.parent} "
        "to start again."
    )


def _parse_notes(path: Path, text: str, settings: dict[str, Any]) -> dict[str, Any]:
    try:
        notes = json.loads(text)
        version, theirs = notes["version"], dict(notes["settings"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"The checkpoint {path} is damaged. Delete the folder {path.parent} to start again.") from None
    if version > VERSION:
        raise InputError(f"The checkpoint {path} was written by a later release of madam. Upgrade to resume.")
    theirs.setdefault("prior_ends", "pinned" if theirs.get("kfilter") else settings.get("prior_ends"))
    changed = [f"{key} was {theirs[key]}" for key, value in settings.items() if theirs.get(key, value) != value]
    if changed:
        raise _refusal(path, f"other settings ({'; '.join(changed)})")
    return notes


@kernel
def scrambled_sums(values: np.ndarray, firsts: np.ndarray) -> tuple[float, float]:
    """Σ ±value, with signs drawn from each value's global position, and Σ value²."""
    total = squares = 0.0
    for row in range(len(values)):
        for i in range(values.shape[1]):
            mixed = np.uint64(firsts[row] + i) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
            total += values[row, i] * (np.int64(mixed) * 2.0**-63)
            squares += values[row, i] ** 2
    return total, squares


def _fingerprint(job: Job, problem: Problem) -> list[list[float]]:
    """Checksums of the signal, flags, weights, noise and pointing that no division among ranks changes."""
    names = sorted({name for timeline in problem.layout.timelines for name in timeline.names})
    place = {name: index << 40 for index, name in enumerate(names)}
    detectors = np.array([place[each.name] for each in problem.reader.source.detectors], np.int64)
    binned, sums = problem.binned, []
    for values, firsts, skipped in (
        (problem.baseline_sums, detectors, problem.layout.offset),
        (problem.normals, detectors, problem.layout.offset),
        (binned.matrices, np.zeros_like(binned.submaps), binned.submaps * binned.sums.shape[1]),
        (binned.sums, np.zeros_like(binned.submaps), binned.submaps * binned.sums.shape[1]),
    ):
        width = int(np.prod(values.shape[2:]))
        sums.append(scrambled_sums(values.reshape(len(values), values.shape[1] * width), firsts + skipped * width))
    return job.team.sum(np.array(sums)).tolist()


def _noise(job: Job, source: Source) -> dict[str, list[float]]:
    """Each detector's spectra at a few frequencies."""
    probes = source.fsample * np.array([1e-6, 1e-4, 1e-2, 0.3])
    own = [
        (each.name, noise.spectrum.as_given(probes))
        for each in source.detectors
        for noise in each.noise
        if noise.spectrum
    ]
    found: dict[str, set[float]] = {}
    for name, values in own if source.shared else itertools.chain(*job.team.gather(own)):
        found.setdefault(name, set()).update(float(f"{value:.9g}") for value in values)
    return {name: sorted(values) for name, values in found.items()}


def has_pinned_ends(job: Job) -> bool:
    """On one rank. Work from before the key `prior_ends` had pinned ends, and goes on with them."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, InputError):  # loading it will say what is wrong
        for path in sorted(job.names.work_folder().glob("*")):
            if path.name.startswith(("state-", "done-")) and OWN_FILES.fullmatch(path.name):
                notes = path.read_text() if path.suffix == ".json" else baseline_file.open_file(path).notes
                return json.loads(notes)["settings"].get("prior_ends", "pinned") == "pinned"
    return False


class Checkpoint:
    """A baseline file with CG's direction beside its solution. The residual is made again from the data."""

    def __init__(self, job: Job, problem: Problem, label: str) -> None:
        """Collective; made before the right-hand side replaces the baseline sums."""
        self._job, self._problem = job, problem
        self.path = _file(job, "state", label, ".fits")
        plain = as_plain(job.settings)
        # Files are judged by what they hold, not by their paths.
        self._settings = {
            name: plain[name] for name, key in KEYS.items() if key.changes_baselines and key.kind != "file"
        }
        self._fingerprint = _fingerprint(job, problem)
        self._noise = _noise(job, problem.reader.source)

    def save(self, state: cg.State) -> None:
        job, layout, reader = self._job, self._problem.layout, self._problem.reader
        images = {"BASELINES": state.solution} | ({} if state.direction is None else {"DIRECTION": state.direction})
        notes = {
            "version": VERSION,
            "settings": self._settings,
            "data": self._fingerprint,
            "noise": self._noise,
            "residuals": state.history,
        }
        with new_file(job.team, Target(self.path, overwrite=True)) as partial:
            contents = layout.timelines, reader.plan.length, reader.basis, (), list(images), json.dumps(notes)
            file = job.team.on_root(lambda: baseline_file.create(partial, self.path, *contents))
            with job.team.together():
                for name, values in images.items():
                    file.write_own(layout, values, self.path, name)
        job.log.say(f"  Saved the state after step {len(state.history)} in {self.path}")

    def load(self) -> cg.State | None:
        job, layout, reader = self._job, self._problem.layout, self._problem.reader
        file = job.team.on_root(lambda: baseline_file.open_file(self.path) if self.path.exists() else None)
        if file is None:
            return None
        with job.team.together():
            notes = _parse_notes(self.path, file.notes, self._settings)
            theirs, ours = np.array(notes["data"]), np.array(self._fingerprint)
            if np.any(np.abs(theirs - ours)[:, 0] > SAME_SUM * np.sqrt(ours[:, 1])) or notes["noise"] != self._noise:
                raise _refusal(self.path, "other data, noise parameters or mask")
            file.require(layout, reader.plan.length, reader.basis)
            direction = file.read_own(layout, "DIRECTION") if "DIRECTION" in file.images else None
            state = cg.State(file.read_own(layout), direction, notes["residuals"])
        job.log.say(f"  Resuming after step {len(state.history)} from {self.path}")
        return state


class Milestone:
    """A finished realisation, part or split-mode chunk, which a rerun skips."""

    def __init__(self, job: Job, source: Source, label: str, wrote_maps: bool) -> None:
        self._job, self._source, self._label = job, source, label
        self._kept = job.settings.checkpoint and source.shared  # nothing vouches for a caller's arrays
        self._path = _file(job, "done", label, ".json")
        plain = as_plain(job.settings)
        ignored = {"Running", "Convergence"} | (
            set() if wrote_maps else {"Outputs by name", "Outputs in libmadam's style"}
        )
        self._settings = {
            name: value for name, value in plain.items() if name not in KEYS or KEYS[name].group not in ignored
        }
        self._before = {name: len(getattr(job.record, name)) for name in ("solves", "maps", "files")}

    def _inputs(self) -> Any:
        """The data are not read again, so files are known by their sizes and times of change."""
        named = {*map(str, named_files(self._job.settings).values()), *self._source.input_files()}
        paths = sorted(path if os.path.exists(path) else split_hdu(path)[0] for path in named)
        stamps = [(os.path.getsize(path), os.stat(path).st_mtime_ns) for path in paths]
        return hashlib.sha256(repr((sorted(stamps), self._source.describe())).encode()).hexdigest()

    def _read(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        notes = _parse_notes(self._path, self._path.read_text(errors="replace"), self._settings)
        if notes["inputs"] != self._inputs():
            raise _refusal(self._path, "other input files")
        whole = all(Path(each["path"]).exists() for each in notes["files"])
        return notes if whole and all(each["converged"] for each in notes["solves"]) else None

    def reached(self) -> bool:
        """Collective. If so, what it recorded joins this run's record."""
        notes = self._job.team.on_root(self._read) if self._kept else None
        if notes:
            self._job.log.say(f"Skipping {self._label}: an earlier run finished it")
            for name in self._before:
                getattr(self._job.record, name).extend(notes[name])
        return notes is not None

    def mark(self) -> None:
        """Collective."""
        notes = {"version": VERSION, "settings": self._settings}
        notes |= {name: getattr(self._job.record, name)[count:] for name, count in self._before.items()}

        def write() -> None:
            write_whole(Target(self._path, overwrite=True), json.dumps(notes | {"inputs": self._inputs()}).encode())
            _file(self._job, "state", self._label, ".fits").unlink(missing_ok=True)

        if self._kept:
            self._job.team.on_root(write)


def clear_work_folder(job: Job) -> None:
    """On one rank. Anything else in the folder is the user's, and stays."""
    folder = job.names.work_folder()
    with contextlib.suppress(OSError):
        for path in sorted(folder.iterdir()):  # the marks go before the baselines that they vouch for
            if OWN_FILES.fullmatch(path.name):
                path.unlink()
        folder.rmdir()
