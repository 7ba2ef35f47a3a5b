"""The order in which a run's variants are made, and where each one's baselines come from. All is collective."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

from madam.maps.fit import Fit
from madam.parallel.log import Log
from madam.prepared_run import Run
from madam.products.outputs import Variant, variants
from madam.products.record import Record
from madam.solve import solver
from madam.solve.equation import Problem
from madam.solve.resume.checkpoint import Checkpoints
from madam.solve.solver import Solver
from madam.solve.split_mode import destripe_in_stages
from madam.solve.stored import stored_amplitudes, stored_extras
from madam.timelines.reader import Reader, Subchunk
from madam.timelines.timelines import Timelines


class Queue:
    """The parts of the periods, all the data, and the realisations, in turn. It skips those that are finished."""

    def __init__(self, run: Run, log: Log) -> None:
        self._run = run
        self._log = log
        self._variants = variants(run.settings)
        self._finished = run.job.finished(self._variants)
        self._position = 0
        self.record = Record()  # of the variants before the next one
        self._move_on()

    def _move_on(self) -> None:
        """To the next that is not finished, which the log then names."""
        while self._position < len(self._variants):
            variant = self._variants[self._position]
            if variant not in self._finished:
                if variant.label:
                    self._log.say(variant.label.capitalize())
                return
            self.record += self._finished.pop(variant)
            self._position += 1

    def _waiting(self) -> Iterator[Variant]:
        later = (self._variants[k] for k in range(self._position, len(self._variants)))
        return (each for each in later if each not in self._finished)

    def next_batch(self) -> list[Variant]:
        """As many as may be solved at once. Those that are not marked come again."""
        return list(itertools.islice(self._waiting(), self._run.checked.batch_size))

    def record_of_same_pointing(self, variant: Variant, reuses_equation: bool) -> Record | None:
        """The record of an earlier signal that has made this one's hits and matrices, if there is one."""
        follows_another = self._position > 0 and variant.realisation is not None
        return self.record if reuses_equation or follows_another else None

    def mark(self, variant: Variant, record: Record) -> None:
        """The first that was waiting is finished. A run with more to do saves that, so that a rerun skips it."""
        if len(self._variants) > 1 or self._run.settings.file_covmat:
            self._run.job.marks.mark(variant.label, record, self._log)
        self._finished[variant] = record
        self._move_on()


class Destriper(ABC):
    """Gives the fits of a batch's first variant, and perhaps of some that follow it."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def _reader(self, timelines: Timelines, variant: Variant) -> Reader:
        run = self._run
        subchunk = Subchunk(variant.subchunk, run.settings.nsubchunk) if variant.subchunk else None
        return Reader(timelines, run.checked.plan, run.team, subchunk)

    @abstractmethod
    def read(self, batch: Sequence[Variant], timelines: Timelines, log: Log) -> None:
        """What `solve` needs of the data."""

    @abstractmethod
    def solve(self, log: Log) -> list[Fit]:
        """It lets go of what was read, but for an equation that later signals will use."""

    def release(self) -> None:
        """Let go of that equation too."""
        return


class _OneAtATime(Destriper):
    """For baselines that are not wanted, stored, or solved in stages. None needs a first pass over all the data."""

    def read(self, batch: Sequence[Variant], timelines: Timelines, log: Log) -> None:
        own = timelines.of_realisation(batch[0].realisation, self._run.settings)
        self._unfitted = [Fit(own, self._reader(own, batch[0]))]

    def solve(self, log: Log) -> list[Fit]:
        run = self._run
        fit = self._unfitted.pop()
        if not run.job.outputs.need_baselines:
            return [fit]
        if path := run.settings.file_base_apply:
            stored = path, run.checked.plan, run.team
            return [replace(fit, amplitudes=stored_amplitudes(*stored), extras=stored_extras(*stored))]
        checkpoints = Checkpoints(run.job.outputs.work_folder(), run.settings)
        return [destripe_in_stages(fit, run.checked.method, checkpoints, run.team, log)]


class _Solving(Destriper):
    """It keeps the last equation for signals with the same pointing and flags, if the method says that some follow."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._solver: Solver | None = None
        self._problems: list[Problem] = []
        self._is_new = True  # the equation
        self._differing: set[int | None] = set()  # realisations that are known not to fit it

    def release(self) -> None:
        self._solver = None

    def _read_alike(self, batch: Sequence[Variant], signals: Sequence[Timelines], log: Log) -> list[Problem]:
        """Up to the first that does not fit the equation."""
        assert self._solver
        problems = self._solver.read(signals, log)
        self._differing = {each.realisation for each, own in zip(batch, problems, strict=True) if not own} - {None}
        return list(filter(None, itertools.takewhile(bool, problems)))

    def _read_anew(self, batch: Sequence[Variant], signals: Sequence[Timelines], log: Log) -> list[Problem]:
        if self._solver:
            log.warn("The pointing or the flags differ from the last signal's, so nothing could be reused.")
            self.release()  # its memory is needed
        reader = self._reader(signals[0], batch[0])
        self._solver, first = solver.read(signals[0], reader, self._run.checked.method, self._run.team, log)
        return [first, *self._read_alike(batch[1:], signals[1:], log)]

    def read(self, batch: Sequence[Variant], timelines: Timelines, log: Log) -> None:
        signals = [timelines.of_realisation(each.realisation, self._run.settings) for each in batch]
        may_fit = self._solver and batch[0].realisation not in self._differing
        problems = self._read_alike(batch, signals, log) if may_fit else []
        self._is_new = not problems
        problems = problems or self._read_anew(batch, signals, log)
        self._problems = [replace(each, label=variant.label) for each, variant in zip(problems, batch, strict=False)]
        if self._run.guess and not batch[0].subchunk and signals[0].draw is None:
            self._problems[0] = replace(self._problems[0], guess=self._run.guess)
            self._run.guess = None

    def solve(self, log: Log) -> list[Fit]:
        run = self._run
        assert self._solver
        if len(self._problems) > 1:
            log.say(f"Solving {len(self._problems)} realisations at once")
        fits = self._solver.solve(self._problems, log, Checkpoints(run.job.outputs.work_folder(), run.settings))

        self._problems = []
        if not run.checked.method.keeps_equation:
            self.release()
        return [replace(fit, reuses_equation=k > 0 or not self._is_new) for k, fit in enumerate(fits)]


def destriper_for(run: Run) -> Destriper:
    settings = run.settings
    solves_at_once = run.job.outputs.need_baselines and not settings.file_base_apply and not settings.in_stages
    return _Solving(run) if solves_at_once else _OneAtATime(run)
