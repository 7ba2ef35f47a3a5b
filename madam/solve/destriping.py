"""Destriping one signal, with an equation that is kept for the next where there will be one."""

from pathlib import Path

import numpy as np

from madam.check.run import CheckedRun
from madam.config.keys import Settings
from madam.maps.solution import Solution
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.outputs import Variant
from madam.products.record import Record
from madam.solve.baselines import solve_baselines
from madam.solve.checkpoint import Checkpoint
from madam.solve.equation import Equation, SignalSums, build_equation, read_signal
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


class Equations:
    """In Monte Carlo mode, it keeps the last one for signals with the same pointing and flags."""

    def __init__(self, checked: CheckedRun, settings: Settings) -> None:
        self._checked, self._settings = checked, settings
        self._reusable = settings.mcmode or len(settings.realisation) > 1
        self._kept: Equation | None = None

    def read(self, timelines: Timelines, subchunk: int, team: Team, log: Log) -> tuple[Equation, SignalSums, bool]:
        """Collective: one pass over the data. The last value says whether the equation is the one that was kept."""
        sums = read_signal(timelines, self._kept, team, log) if self._kept else None
        if self._kept and sums:
            return self._kept, sums, True
        if self._kept:
            log.warn("The pointing or the flags differ from the last signal's, so nothing could be reused.")
            self._kept = None  # its memory is needed
        checked, settings = self._checked, self._settings
        reader = Reader(timelines, checked.plan, checked.mask, settings, team, subchunk)
        options = {"with_prior": settings.kfilter, "reusable": self._reusable}
        equation, sums = build_equation(
            timelines, reader, settings, team, log, pointing_budget=checked.pointing_budget, **options
        )
        self._kept = equation if self._reusable else None
        return equation, sums, False


def solve_resumably(
    timelines: Timelines,
    equation: Equation,
    sums: SignalSums,
    label: str,
    folder: Path,
    settings: Settings,
    team: Team,
    log: Log,
) -> tuple[np.ndarray, Record]:
    """Collective: `solve_baselines`, with a checkpoint in `folder` if the settings ask for one."""
    checkpoint = (
        Checkpoint(folder, label, timelines, equation, sums, settings, team, log) if settings.checkpoint else None
    )
    return solve_baselines(equation, sums, checkpoint, label, settings, team, log)


def destripe(
    variant: Variant, timelines: Timelines, equations: Equations, folder: Path, settings: Settings, team: Team, log: Log
) -> Solution:
    """Collective: read once, solve Eq. 7, and take the baselines off the sums."""
    equation, sums, reused = equations.read(timelines, variant.subchunk, team, log)
    values, record = solve_resumably(timelines, equation, sums, variant.label, folder, settings, team, log)
    amplitudes = equation.reader.plan.layout.amplitudes_in(values)
    cleaned = None
    if settings.nside_map <= settings.nside_cross:  # a finer map takes another pass
        cleaned = equation.cleaned(sums.binned, values).degraded(settings.nside_map)
    return Solution(variant, timelines, equation.reader, amplitudes, record, cleaned, reused)
