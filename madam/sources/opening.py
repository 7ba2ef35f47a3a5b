"""The source that a parameter file names."""

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.team import Team
from madam.sources.base import Source


def open_source(team: Team, settings: Settings) -> Source:
    """Collective. Reads headers only."""
    if settings.simulator is not None:
        from madam.sources.simulated import open_simulator

        return open_simulator(team, settings)
    if settings.simulation is None and settings.dataset is None:
        raise InputError("The settings name no data. Add a line such as simulation = survey.sim.")
    from madam.sources.files import FileSource
    from madam.sources.inventory import take_inventory

    return FileSource(take_inventory(team, settings), settings)
