"""Saving the solver's state, and knowing it again."""

import itertools
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.config.keys import KEYS, Settings
from madam.config.load import as_plain
from madam.destripe.cg.state import State
from madam.joint.design import FittedExtras
from madam.parallel.checksums import scrambled_sums
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.extras_file import append_extras
from madam.products.files import Target, new_file
from madam.solve.equation import Equation, Problem
from madam.solve.resume.work_folder import VERSION, parse_notes, refusal, work_file
from madam.solve.stored import read_solution
from madam.timelines.timelines import Timelines

SAME_SUM = 1e-7  # of the terms' own size; other ranks may round weights and sums differently


def _fingerprint(equation: Equation, problem: Problem) -> list[list[float]]:
    """Collective: checksums of the signal, flags, weights and pointing that no division among ranks changes."""
    layout = equation.reader.plan.layout
    binned = problem.binned
    place = {name: index << 40 for index, name in enumerate(sorted(layout.all_names))}
    rows = [place[name] for name in layout.parts[0].names.values()]
    detectors = np.array(rows, np.int64) if len(layout.parts) == 1 else np.arange(layout.rows, dtype=np.int64) << 40
    first_pixels = binned.submaps * binned.sums.shape[1]

    checksums = []
    for values, origins, skipped in (
        (equation.unknowns.baselines(problem.sums), detectors, layout.offset),
        (equation.scan.normals, detectors, layout.offset),
        (binned.matrices, 0, first_pixels),
        (binned.sums, 0, first_pixels),
    ):
        width = int(np.prod(values.shape[2:]))
        by_origin = values.reshape(len(values), values.shape[1] * width)
        checksums.append(scrambled_sums(by_origin, origins + skipped * width))
    return equation.team.sum(np.array(checksums)).tolist()


def _noise(timelines: Timelines, team: Team) -> dict[str, list[float]]:
    """Each detector's spectra at a few frequencies."""
    probes = timelines.fsample * np.array([1e-6, 1e-4, 1e-2, 0.3])
    own = [
        (each.name, noise.spectrum.as_given(probes))
        for each in timelines.detectors
        for noise in each.noise
        if noise.spectrum
    ]

    found: dict[str, set[float]] = {}
    for name, values in own if timelines.shared else itertools.chain(*team.gather(own)):
        found.setdefault(name, set()).update(float(f"{value:.9g}") for value in values)
    return {name: sorted(values) for name, values in found.items()}


class Checkpoint:
    """A baseline file with CG's direction beside its solution. The residual is made again from the data.

    Every method is collective.
    """

    def __init__(self, path: Path, problem: Problem, equation: Equation, settings: Settings, log: Log) -> None:
        """Made before the right-hand side replaces the problem's sums."""
        self.path = path
        self.interval = settings.checkpoint_interval
        self._plan = equation.reader.plan
        self._design = equation.scan.design
        self._team = equation.team
        self._log = log
        self._may_have_guessed = equation.is_accelerated  # where the notes do not say

        plain = as_plain(settings)
        # Files are judged by what they hold, not by their paths.
        self._settings = {
            name: plain[name] for name, key in KEYS.items() if key.changes_baselines and key.kind != "file"
        }
        self._fingerprint = _fingerprint(equation, problem)
        self._noise = _noise(problem.timelines, equation.team)

    def save(self, state: State) -> None:
        plan = self._plan
        team = self._team
        design = self._design
        images = {"BASELINES": state.solution}
        if state.direction is not None and not design:  # with a coarse level, little is lost by beginning anew
            images["DIRECTION"] = state.direction
        notes = {
            "version": VERSION,
            "settings": self._settings,
            "data": self._fingerprint,
            "noise": self._noise,
            "residuals": state.history,
            "guessed": state.guessed,
        }

        with new_file(team, Target(self.path, overwrite=True)) as partial:
            contents = plan.layout.groups, plan.length, plan.basis, (), list(images), json.dumps(notes), bool(design)
            file = team.on_root(lambda: baseline_file.create(partial, self.path, *contents))
            for name, values in images.items():
                file.write(plan.layout, plan.unknowns.amplitudes(values), team, self.path, name)
            if design:
                append_extras(FittedExtras(design, design.values_in(state.solution)), partial, self.path, team)
        self._log.has_saved_work = True
        self._log.say(f"  Saved the state after step {len(state.history)} in {self.path}")

    def load(self) -> State | None:
        plan = self._plan
        team = self._team
        file = team.on_root(lambda: baseline_file.open_file(self.path) if self.path.exists() else None)
        if file is None:
            return None

        with team.together():
            notes = parse_notes(self.path, file.notes, self._settings)
            theirs, _ = np.transpose(notes["data"])
            ours, squares = np.transpose(self._fingerprint)
            differs = np.abs(theirs - ours) > SAME_SUM * np.sqrt(squares)
            # The rounds before this solve give slightly other gains on other ranks, and so other sums of the signal.
            has_other_data = np.any(differs[1:3] if self._settings["gain_periods"] else differs)
            if has_other_data or notes["noise"] != self._noise:
                raise refusal(self.path, "other data, noise parameters or mask")

            file.require(plan.layout, plan.length, plan.basis)
            if file.has_extras != bool(self._design):
                raise refusal(self.path, "other templates or common modes")
            direction = file.read_own(plan.layout, "DIRECTION") if "DIRECTION" in file.images else None
            state = State(read_solution(file, plan, self._design), direction, notes["residuals"])
            state.guessed = notes.get("guessed", self._may_have_guessed)
        self._log.say(f"  Resuming after step {len(state.history)} from {self.path}")
        return state


@dataclass(frozen=True)
class Checkpoints:
    """Where a run keeps them, and the settings that they hold for."""

    folder: Path
    settings: Settings

    def of(self, problem: Problem, equation: Equation, log: Log) -> Checkpoint | None:
        """Collective. None unless the settings ask for one."""
        if not self.settings.checkpoint:
            return None
        path = work_file(self.folder, "state", problem.label, ".fits")
        return Checkpoint(path, problem, equation, self.settings, log)
