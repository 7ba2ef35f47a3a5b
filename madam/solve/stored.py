"""Baselines that are read from a file as they are needed."""

from pathlib import Path

import numpy as np

from madam.destripe.baselines import Amplitudes
from madam.joint.design import Design, FittedExtras
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.baseline_file import BaselineFile
from madam.products.extras_file import StoredExtras
from madam.timelines.plan import Plan


def open_stored(path: Path, plan: Plan, team: Team) -> BaselineFile:
    """Collective."""
    file = team.on_root(lambda: baseline_file.open_file(path))
    with team.together():
        file.require(plan.layout, plan.length, plan.basis)
    return file


def stored_extras(path: Path, plan: Plan, team: Team) -> FittedExtras | None:
    """Collective."""
    stored = team.on_root(lambda: StoredExtras(baseline_file.open_file(path)).fitting(plan))
    return stored.fitted(plan, team) if plan.model.has_extras else None


def stored_amplitudes(path: Path, plan: Plan, team: Team) -> Amplitudes:
    """Collective."""
    file = open_stored(path, plan, team)
    layout = plan.layout
    groups = file.groups_for(layout)

    def amplitudes(detector: int, first: int, last: int) -> np.ndarray:
        part = layout.part_at(first)
        name = part.names[detector]
        group = groups[part.group, name]
        at = file.position(group, layout, first)
        return file.read(group, name, at, at + last - first)

    return amplitudes


def read_solution(file: BaselineFile, plan: Plan, design: Design | None) -> np.ndarray:
    """This rank's vector, to start from. Extras are zero unless the file has just the same ones."""
    baselines = file.read_own(plan.layout)
    if not design:
        return baselines
    stored = StoredExtras(file)
    extras = design.zeros() if stored.difference_from(plan) else stored.values_for(design)
    return np.concatenate([baselines, design.unscaled(extras.flat)])
