"""The timelines that a parameter file names. A new format needs one line in FORMATS."""

import importlib

from madam.config.keys import Settings
from madam.errors import InputError, Problems
from madam.formats.period_table import read_periods
from madam.parallel.team import Team
from madam.timelines.dataset import Dataset
from madam.timelines.scan import scan
from madam.timelines.timelines import Timelines, assemble

# By `dataset.format`: a module with a collective `open_dataset(team, settings)`. It is imported only when used.
FORMATS = {
    "tables": "madam.formats.tables.dataset",
    "planck": "madam.formats.planck.dataset",
    "toast": "madam.formats.toast.dataset",
    "litebird_sim": "madam.formats.litebird.dataset",
}


def _open_dataset(team: Team, settings: Settings) -> Dataset:
    if settings.simulator is not None:
        module = "madam.formats.simulator"
    elif settings.simulation is None and settings.dataset is None:
        raise InputError("The settings name no data. Add a line such as simulation = survey.sim.")
    else:
        name = str((settings.dataset or {}).get("format") or "tables").strip().lower()
        if name not in FORMATS:
            raise InputError(f"dataset.format = {name!r} is unknown. Write one of {', '.join(FORMATS)}.")
        module = FORMATS[name]
    return importlib.import_module(module).open_dataset(team, settings)


def open_timelines(team: Team, settings: Settings) -> Timelines:
    """Collective. Reads only headers and time stamps, and raises one error that names every problem."""
    problems, period_sizes = Problems(), None
    with problems.collect():
        dataset = _open_dataset(team, settings)
    if table := settings.file_pntperiod:
        with problems.collect():
            period_sizes = team.on_root(lambda: read_periods(table))
    problems.raise_any()
    found = scan(dataset, team)
    with team.together():
        return assemble(dataset, settings, period_sizes, found)
