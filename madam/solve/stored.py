"""Baselines that are read from a file as they are needed."""

from pathlib import Path

import numpy as np

from madam.destripe.baselines import Amplitudes
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.baseline_file import BaselineFile
from madam.timelines.plan import Plan


def open_stored(path: Path, plan: Plan, team: Team) -> BaselineFile:
    """Collective."""
    file = team.on_root(lambda: baseline_file.open_file(path))
    with team.together():
        file.require(plan.layout, plan.length, plan.basis)
    return file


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
