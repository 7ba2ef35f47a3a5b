"""Baselines that are read from a file as they are needed."""

from pathlib import Path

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
    file, layout = open_stored(path, plan, team), plan.layout
    names, origin = layout.groups[layout.group].names, layout.offset - layout.first
    return lambda detector, first, last: file.read(layout.group, names[detector], origin + first, origin + last)
