"""The one way to solve: read the timelines into a problem, and solve that into a fit. Everything is collective."""

import enum
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from madam.destripe.cg.state import State
from madam.destripe.cg.steps import run_in_step
from madam.destripe.vectors import Batch
from madam.diagnosis.leftovers import measure_leftovers
from madam.joint.coarse import CoarseLevel
from madam.joint.design import FittedExtras
from madam.kernels import buffers
from madam.maps.fit import Fit
from madam.maps.pixel_rules import no_pixel_solved
from madam.model import Method
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.record import Record
from madam.solve.assessment import Assessor
from madam.solve.equation import Equation, Problem, make_equation
from madam.solve.progress import Progress
from madam.solve.reading import read_first, read_further
from madam.solve.resume.checkpoint import Checkpoint, Checkpoints
from madam.solve.start import Starter
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


class Wanted(enum.Enum):
    """Of a fit, beside its amplitudes."""

    NO_MORE = enum.auto()
    SUMS = enum.auto()
    SKY = enum.auto()
    CLEANED_SUMS = enum.auto()  # in the place of the sky, and without those of the slopes


class Solver:
    """Of one equation, for any number of signals."""

    def __init__(self, equation: Equation, method: Method) -> None:
        self.equation = equation
        self._method = method
        self._starter = Starter(equation, method)
        self._assessor = Assessor(equation, method)
        # With weak modes, the map depends on CG's path to it, and only the plain path is the same for every sky.
        has_no_weak_modes = equation.outlook.is_cross_linked or equation.model.has_extras  # a coarse level has those
        self._takes_fast_paths = equation.is_accelerated and (method.is_rough or has_no_weak_modes)

    @property
    def has_pixels(self) -> bool:
        """Without any, `solve` refuses."""
        return self.equation.scan.pixels.usable("pixels") > 0

    def with_spectra_of(self, timelines: Timelines, method: Method, log: Log) -> "Solver":
        """For the same samples and weights under another prior."""
        old = self.equation
        return Solver(make_equation(old.scan, timelines, method, old.team, log), method)

    def read(self, signals: Sequence[Timelines], log: Log) -> list[Problem | None]:
        """In one pass, if the method keeps the equation. None for a signal with other pointing or flags."""
        return read_further(signals, self.equation, log) if signals else []

    def _iterate(
        self, problems: Sequence[Problem], checkpoints: Sequence[Checkpoint | None], log: Log, afresh: bool = False
    ) -> list[State]:
        """`afresh` takes no checkpoint's state, and no fast path."""
        equation = self.equation
        batch = Batch(len(problems), equation.unknowns.size) if self._takes_fast_paths and not afresh else None
        with_binned = (
            equation.scan.recomputes or equation.model.has_extras or len(problems) > 1
        )  # where it saves a costly pass at the end

        states, searches = [], []
        for lane, (problem, checkpoint) in enumerate(zip(problems, checkpoints, strict=True)):
            resumed = checkpoint.load() if checkpoint and not afresh else None
            state, search = self._starter.begin(problem, resumed, batch.workspace(lane) if batch else None, with_binned)
            states.append(state)
            searches.append(search)
        buffers.release_chunk_memory()

        progress = Progress(states, checkpoints, self._method.max_steps, equation.team, log)
        run_in_step(equation.system, searches, batch, progress.after_step)
        progress.after_last_step()
        return states

    def _iterate_until_settled(
        self, problems: Sequence[Problem], checkpoints: Sequence[Checkpoint | None], log: Log
    ) -> list[State]:
        states = self._iterate(problems, checkpoints, log)
        unsettled = [k for k, state in enumerate(states) if not state.settled]
        if not unsettled:
            return states

        log.say("  The accelerated solve has not settled within iter_max, so CG starts again with accelerate = never")
        for k in unsettled:
            self.equation.restore(problems[k])
        again = self._iterate([problems[k] for k in unsettled], [checkpoints[k] for k in unsettled], log, afresh=True)
        for k, state in zip(unsettled, again, strict=True):
            states[k] = state
        return states

    def _cleaned_sums(self, problem: Problem, state: State) -> np.ndarray:
        """The stored pointing gives PᵀC⁻¹(y − Fa) on the destriping grid, without reading the data."""
        removed = self.equation.scan.projection.to_map(state.solution) if state.binned is None else state.binned
        return np.subtract(problem.pixel_sums, removed, out=removed)

    def _leftovers(self, fit: Fit, problem: Problem, state: State) -> dict[str, Any]:
        scan = self.equation.scan
        sky = scan.projection.on_local_pixels(self.equation.sky_of(problem.pixel_sums - state.binned))
        return measure_leftovers(fit, sky, scan.pixels.excluded, self.equation.team)

    @functools.cached_property
    def _errors(self) -> tuple[Any, ...]:
        """Of the calibration, as `FittedExtras` takes them. They are the same for all signals."""
        equation = self.equation
        design, coarse = equation.scan.design, equation.preconditioner
        if not (
            design and isinstance(coarse, CoarseLevel) and any(each.is_calibration for each in equation.model.templates)
        ):
            return ()
        from madam.joint.errors import amplitude_errors  # scipy's linear algebra is slow to import

        return amplitude_errors(design, equation.system, coarse, coarse.dtype, equation.team)

    def _fit(self, problem: Problem, state: State, record: Record, wanted: Wanted) -> Fit:
        equation = self.equation
        model = equation.model
        fit = Fit(problem.timelines, equation.reader, equation.unknowns.amplitudes(state.solution), record)
        if design := equation.scan.design:
            fit = replace(fit, extras=FittedExtras(design, design.values_in(state.solution), *self._errors))
            if model.fits_contaminants and not problem.label and not self._method.is_rough:
                record.solves[0]["leftovers"] = self._leftovers(fit, problem, state)
        if wanted is Wanted.CLEANED_SUMS:
            return replace(fit, sky=np.ascontiguousarray(self._cleaned_sums(problem, state)[..., : problem.binned.nnz]))
        if wanted is Wanted.SKY:
            return replace(fit, sky=equation.sky_of(self._cleaned_sums(problem, state)))
        if wanted is Wanted.SUMS and equation.scan.serves_map:
            cleaned = np.ascontiguousarray(self._cleaned_sums(problem, state)[..., : problem.binned.nnz])
            return replace(fit, sums=replace(problem.binned, cleaned=cleaned).degraded(model.map_grid))
        return fit

    def solve(
        self,
        problems: Sequence[Problem],
        log: Log,
        checkpoints: Checkpoints | None = None,
        wanted: Wanted = Wanted.SUMS,
    ) -> list[Fit]:
        """Up to eight at once. Their sums are used up."""
        equation = self.equation
        if not self.has_pixels:
            raise no_pixel_solved(problems[0].binned, "cross", equation.model, equation.team)
        own_checkpoints = [checkpoints.of(each, equation, log) if checkpoints else None for each in problems]

        with log.phase("solving"):
            states = self._iterate_until_settled(problems, own_checkpoints, log)
            records = []
            for problem, state in zip(problems, states, strict=True):
                buffers.discard(problem.sums)
                if state.binned is None and equation.scan.design:  # it is needed more than once
                    state.binned = equation.scan.projection.to_map(state.solution)
                records.append(self._assessor.assess(problem, state, log))
            equation.scan.projection.release()

        return [self._fit(*each, wanted) for each in zip(problems, states, records, strict=True)]


def read(timelines: Timelines, reader: Reader, method: Method, team: Team, log: Log) -> tuple[Solver, Problem]:
    """The reader's plan has the model."""
    scan, problem = read_first(timelines, reader, method, team, log)
    equation = make_equation(scan, timelines, method, team, log)
    return Solver(equation, method), problem
