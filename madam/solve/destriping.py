"""Destriping signals, with an equation that is kept for the next where there will be one."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from madam.check.run import CheckedRun
from madam.config.keys import Settings
from madam.maps.solution import Solution
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.outputs import Variant
from madam.products.record import Record
from madam.solve.baselines import Signal, Solved, Solver
from madam.solve.equation import Equation, SignalSums, build_equation, read_signals
from madam.solve.resume.checkpoint import Checkpoint
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


def _signal(
    timelines: Timelines,
    equation: Equation,
    sums: SignalSums,
    label: str,
    folder: Path,
    settings: Settings,
    team: Team,
    log: Log,
) -> Signal:
    """Collective: with a checkpoint in `folder` if the settings ask for one."""
    if not settings.checkpoint:
        return Signal(timelines, sums, label, None)
    return Signal(timelines, sums, label, Checkpoint(folder, label, timelines, equation, sums, settings, team, log))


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
    """Collective: this rank's flat vector of amplitudes, for an equation's only signal."""
    signal = _signal(timelines, equation, sums, label, folder, settings, team, log)
    ((values, _, record),) = Solver(equation, settings, team).solve([signal], log)
    return values, record


class Destriper:
    """In Monte Carlo mode, it keeps the last equation for signals with the same pointing and flags."""

    def __init__(self, checked: CheckedRun, settings: Settings, team: Team) -> None:
        self._checked, self._settings, self._team = checked, settings, team
        self._reusable = settings.mcmode or settings.signal_count > 1
        self._kept: Solver | None = None
        self._differing: set[int | None] = set()  # realisations that are known not to fit the kept equation

    def release(self) -> None:
        self._kept = None

    def _build(self, timelines: Timelines, subchunk: int, log: Log) -> tuple[Solver, SignalSums]:
        if self._kept:
            log.warn("The pointing or the flags differ from the last signal's, so nothing could be reused.")
            self._kept = None  # its memory is needed
        checked, settings, team = self._checked, self._settings, self._team
        reader = Reader(timelines, checked.plan, checked.mask, settings, team, subchunk)
        options = {"with_prior": settings.kfilter, "reusable": self._reusable}
        equation, sums = build_equation(
            timelines, reader, settings, team, log, pointing_budget=checked.pointing_budget, **options
        )
        solver, self._differing = Solver(equation, settings, team), set()
        self._kept = solver if self._reusable else None
        return solver, sums

    def _read(
        self, variants: Sequence[Variant], each_signal: Sequence[Timelines], log: Log
    ) -> tuple[Solver, list[SignalSums], bool]:
        """The sums of the first signal, and of those that follow it with the same flags.

        The last value says whether the equation is the one that was kept.
        """

        def leading(signals: Sequence[Timelines], solver: Solver) -> list[SignalSums]:
            read = read_signals(signals, solver.equation, self._team, log) if signals else []
            own = variants[len(variants) - len(signals) :]
            self._differing = {each.realisation for each, sums in zip(own, read, strict=True) if not sums} - {None}
            return list(itertools.takewhile(bool, read))  # type: ignore[arg-type]

        may_fit = variants[0].realisation not in self._differing
        if self._kept and may_fit and (sums := leading(each_signal, self._kept)):
            return self._kept, sums, True
        solver, first = self._build(each_signal[0], variants[0].subchunk, log)
        return solver, [first, *leading(each_signal[1:], solver)], False

    def _solution(
        self, variant: Variant, timelines: Timelines, equation: Equation, sums: SignalSums, solved: Solved, reused: bool
    ) -> Solution:
        """The stored pointing gives PᵀC⁻¹(y − Fa) without reading the data. A finer map takes another pass."""
        cleaned = None
        if self._settings.nside_map <= self._settings.nside_cross:
            removed = equation.projection.to_map(solved.values) if solved.binned is None else solved.binned
            cleaned = replace(sums.binned, cleaned=np.subtract(sums.binned.sums, removed, out=removed))
            cleaned = cleaned.degraded(equation.reader.map_grid)
        amplitudes = equation.reader.plan.layout.amplitudes_in(solved.values)
        return Solution(variant, timelines, equation.reader, amplitudes, solved.record, cleaned, reused)

    def destripe(self, variants: Sequence[Variant], timelines: Timelines, folder: Path, log: Log) -> list[Solution]:
        """Collective: read and solve the first variant, and with it as many of the next as share its equation."""
        settings, team = self._settings, self._team
        variants = variants[: self._checked.batch_size]
        each_signal = [timelines.of_realisation(each.realisation, settings) for each in variants]
        solver, each_sums, reused = self._read(variants, each_signal, log)
        read = list(zip(variants, each_signal, each_sums, strict=False))
        if len(read) > 1:
            log.say(f"Solving {len(read)} realisations at once")
        signals = [
            _signal(own, solver.equation, sums, variant.label, folder, settings, team, log)
            for variant, own, sums in read
        ]
        return [
            self._solution(variant, own, solver.equation, sums, solved, reused or k > 0)
            for k, ((variant, own, sums), solved) in enumerate(zip(read, solver.solve(signals, log), strict=True))
        ]
