"""Baselines in a file: applying stored ones, and split-mode (section 4.4), which makes them chunk by chunk."""

import itertools
import shutil
from pathlib import Path

import numpy as np

from madam.destripe.baselines import BaselineGrid, Basis
from madam.errors import InputError
from madam.parallel.layout import even_cuts
from madam.products import baseline_file
from madam.products.baseline_file import BaselineFile
from madam.products.files import Target, new_file, updating, writing
from madam.sources.base import Pointing, Source
from madam.sources.mask import SkyMask
from madam.steps.binned import Amplitudes
from madam.steps.checkpoint import Milestone, clear_work_folder
from madam.steps.job import Job
from madam.steps.plan import Plan, baseline_length, make_plan
from madam.steps.problem import Problem
from madam.steps.reader import Reader
from madam.steps.solving import solve

PIECE = 1 << 18  # baselines


def amplitudes_in(file: BaselineFile, plan: Plan) -> Amplitudes:
    layout = plan.layout
    names, origin = layout.timelines[layout.timeline].names, layout.offset - layout.first
    return lambda detector, first, last: file.read(layout.timeline, names[detector], origin + first, origin + last)


def open_stored(job: Job, path: Path, plan: Plan) -> BaselineFile:
    file = job.team.on_root(lambda: baseline_file.open_file(path))
    with job.team.together():
        file.require(plan.layout, plan.length, job.basis)
    return file


class _Cleaned(Source):
    """A source with baselines subtracted."""

    def __init__(self, source: Source, grid: BaselineGrid, basis: Basis, amplitudes: Amplitudes) -> None:
        self._source, self._grid, self._basis, self._amplitudes = source, grid, basis, amplitudes
        for name in Source.__annotations__:
            setattr(self, name, getattr(source, name))

    def pointing(self, detector: int, start: int, stop: int, nside: int) -> Pointing:
        return self._source.pointing(detector, start, stop, nside)

    def signal(self, detector: int, start: int, stop: int) -> np.ndarray:
        first, last = self._grid.holding(start), self._grid.holding(stop - 1) + 1
        signal = self._source.signal(detector, start, stop)
        return self._basis.subtract(
            signal, self._grid.edges(first, last) - start, self._amplitudes(detector, first, last)
        )


def second_length(job: Job, source: Source, first: int | None) -> int | None:
    """A whole number of first baselines, so that one file can hold the sum of both."""
    if not source.shared or not job.basis.starts_with_constant:
        raise InputError(
            "Split-mode and ksecond need files or the simulator as input, and a basis other than chebyshev."
        )
    second = baseline_length(job.settings.base_second, source.fsample, "base_second")
    return None if first is None or second is None else first * max(1, round(second / first))


def _first_destriping(job: Job, source: Source, plan: Plan, mask: SkyMask | None) -> BaselineFile:
    grid, path = plan.layout.grid, job.names.work_folder() / "split-first.fits"
    chunks, earlier = job.settings.noloops_time, len(job.record.solves)
    cuts = np.unique(even_cuts(grid, chunks, snap=np.inf if chunks < grid.period_edges.size else 0))
    resuming = job.settings.checkpoint and job.team.on_root(path.exists)
    if not resuming:
        job.team.on_root(lambda: clear_work_folder(job))  # no old mark may vouch for the new file
        with new_file(job.team, Target(path, overwrite=True)) as partial:
            job.team.on_root(
                lambda: baseline_file.create(partial, path, plan.layout.timelines, plan.length, job.basis, [])
            )
    for number, (first, last) in enumerate(itertools.pairwise(cuts), 1):
        label = f"chunk {number} of {cuts.size - 1}"
        milestone = Milestone(job, source, label, wrote_maps=False)
        if resuming and milestone.reached():
            continue
        job.log.say(f"Split-mode: {label}")
        file = open_stored(job, path, plan)
        edges = np.unique(np.clip(grid.period_edges, grid.start_of(first), grid.start_of(last)))
        own = make_plan(job, source, edges, plan.length)
        problem = Problem(job, Reader(job, source, own, mask, job.basis), job.settings.kfilter)
        if problem.has_usable_pixels:
            amplitudes = solve(job, problem, label)
            with job.team.together():
                file.write_own(own.layout, amplitudes, path, skip=int(first))
            del amplitudes
        elif problem.counts["seen_samples"]:
            job.log.warn(f"Split-mode: {label} has no usable destriping pixel, so its first baselines are zero.")
        del problem
        milestone.mark()
    if len(job.record.solves) == earlier:
        raise InputError(
            "No chunk of split-mode has a usable destriping pixel. Lower noloops_time or nside_cross, check the mask, "
            "or set pixmode_cross = 4."
        )
    return open_stored(job, path, plan)


def destripe_in_stages(job: Job, source: Source, plan: Plan, mask: SkyMask | None) -> BaselineFile:
    """Collective. Returns a file with the first baselines, plus the second if there are any."""
    length = second_length(job, source, plan.length)
    short = _first_destriping(job, source, plan, mask)
    if not job.settings.ksecond:
        return short
    job.log.say("Second destriping, of all the data")
    grid, names = plan.layout.grid, plan.layout.timelines[0].names
    cleaned = _Cleaned(source, grid, job.basis, amplitudes_in(short, plan))
    second = make_plan(job, cleaned, grid.period_edges, length)
    long = solve(
        job,
        Problem(job, Reader(job, cleaned, second, mask, Basis(), first_grid=grid), with_prior=False),
        "second destriping",
    )
    long = long.reshape(len(names), second.layout.count)
    long_edges = second.layout.grid.edges(second.layout.first, second.layout.last)
    first, last = (grid.holding(int(sample)) for sample in long_edges[[0, -1]])
    path = short.path.with_name("split-total.fits")

    def copy() -> None:
        with writing(path):
            shutil.copyfile(short.path, path)

    job.team.on_root(copy)
    with job.team.together(), updating(path, path) as descriptor:
        for start in range(first, last, PIECE):
            stop = min(start + PIECE, last)
            parents = np.searchsorted(long_edges, grid.edges(start, stop)[:-1], "right") - 1
            for name, added in zip(names, long, strict=True):
                total = short.read(0, name, start, stop)
                total[:, 0] += added[parents]
                short.write(descriptor, 0, name, start, total)
    return open_stored(job, path, plan)
