"""Split-mode (section 4.4): short baselines for one time range after another, then long ones for all the data."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from madam.destripe.baselines import Amplitudes, Basis
from madam.errors import InputError
from madam.maps.fit import Fit
from madam.model import Method
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.files import Target, link_if_free, new_file, writing
from madam.products.record import Record
from madam.solve.resume.checkpoint import Checkpoints
from madam.solve.resume.done_marks import DoneMarks
from madam.solve.resume.work_folder import forget_split_mode
from madam.solve.solver import Wanted, read
from madam.solve.stored import open_stored, stored_amplitudes
from madam.timelines.layout import even_cuts
from madam.timelines.plan import Plan, make_plan, second_length
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


def _create_unless_there(path: Path, plan: Plan, team: Team) -> None:
    def publish_unless_there(partial: Path) -> Path:
        """The same job, started twice, must not wipe the chunks that its twin has filled in."""
        link_if_free(partial, path)
        return path

    if team.on_root(path.exists):
        return
    team.on_root(lambda: forget_split_mode(path.parent))  # no old mark may vouch for the new file
    with new_file(team, Target(path, overwrite=False, publish=publish_unless_there)) as partial:
        team.on_root(lambda: baseline_file.create(partial, path, plan.layout.groups, plan.length, plan.basis, []))


def _time_ranges(plan: Plan, count: int) -> list[np.ndarray]:
    """The period edges of each. They end at periods' ends, if there are enough periods."""
    grid = plan.layout.grid
    cuts = np.unique(even_cuts(grid, count, snap=np.inf if count < grid.period_edges.size else 0)).tolist()
    limits = itertools.pairwise(map(grid.start_of, cuts))
    return [np.unique(np.clip(grid.period_edges, start, stop)) for start, stop in limits]


def _first_destriping(
    timelines: Timelines, plan: Plan, method: Method, path: Path, checkpoints: Checkpoints, team: Team, log: Log
) -> Record:
    """Fills the baseline file at `path`."""
    _create_unless_there(path, plan, team)
    marks = DoneMarks(timelines.description, checkpoints.folder, checkpoints.settings, team, of_maps=False)

    def destripe_range(edges: np.ndarray, label: str) -> Record:
        log.say(f"Split-mode: {label}")
        file = open_stored(path, plan, team)
        own = make_plan(timelines, edges, plan.model, team, log)
        solver, problem = read(timelines, Reader(timelines, own, team), method, team, log)
        if not solver.has_pixels:
            if solver.equation.scan.pixels.counts["seen_samples"]:
                log.warn(f"Split-mode: {label} has no usable destriping pixel, so its first baselines are zero.")
            return Record()

        (fit,) = solver.solve([replace(problem, label=label)], log, checkpoints, Wanted.NO_MORE)
        assert fit.amplitudes
        marks.recorded(label)  # refuses to go on if a job with other settings has filled this chunk in meanwhile
        file.write(own.layout, fit.amplitudes, team, path)
        return fit.record

    ranges = _time_ranges(plan, checkpoints.settings.noloops_time)
    record = Record()
    for number, edges in enumerate(ranges, 1):
        label = f"chunk {number} of {len(ranges)}"
        finished = marks.finished(label, log)
        if finished is None:
            finished = destripe_range(edges, label)
            marks.mark(label, finished, log)
        record += finished

    if not record.solves:
        raise InputError(
            "No chunk of split-mode has a usable destriping pixel. Lower noloops_time, use larger pixels, "
            "check the mask, or set pixmode_cross = 4."
        )
    return record


def _second_destriping(first: Fit, method: Method, checkpoints: Checkpoints, team: Team, log: Log) -> Fit:
    """Of what the `first` leaves."""
    log.say("Second destriping, of all the data")
    short = first.reader.plan
    cleaned = first.cleaned()
    length = second_length(cleaned, short, checkpoints.settings)
    model = replace(short.model, length=length, basis=Basis(), prior=None)

    long = make_plan(cleaned, short.layout.grid.period_edges, model, team, log)
    reader = Reader(cleaned, long, team, first_grid=short.layout.grid)
    solver, problem = read(cleaned, reader, method, team, log)
    (fit,) = solver.solve([replace(problem, label="second destriping")], log, checkpoints, Wanted.NO_MORE)
    return fit


def _write_total(short_path: Path, short: Plan, second_values: Amplitudes, long: Plan, team: Team) -> Path:
    """A copy of the short baselines' file, with this rank's long ones added to those that they hold."""
    path = short_path.with_name("split-total.fits")
    grid = short.layout.grid
    first_values = stored_amplitudes(short_path, short, team)

    def copy(partial: Path) -> None:
        with writing(path):
            shutil.copyfile(short_path, partial)

    def total(row: int, first: int, last: int) -> np.ndarray:
        parents = long.layout.grid.holding_each(grid.edges(first, last)[:-1])
        values = first_values(row, first, last)
        values[:, 0] += second_values(row, parents[0], parents[-1] + 1)[parents - parents[0], 0]
        return values

    start, stop = long.sample_range
    own = replace(short.layout, first=grid.holding(start), last=grid.holding(stop))
    with new_file(team, Target(path, overwrite=True)) as partial:
        team.on_root(lambda: copy(partial))
        open_stored(partial, short, team).write(own, total, team, path)
    return path


def destripe_in_stages(unfitted: Fit, method: Method, checkpoints: Checkpoints, team: Team, log: Log) -> Fit:
    """Collective: with the first baselines, plus the second if there are any. They stay in the checkpoints' folder."""
    plan = unfitted.reader.plan
    path = checkpoints.folder / "split-first.fits"
    record = _first_destriping(unfitted.timelines, plan, method, path, checkpoints, team, log)
    first = replace(unfitted, amplitudes=stored_amplitudes(path, plan, team), record=record)
    if not checkpoints.settings.ksecond:
        return first

    second = _second_destriping(first, method, checkpoints, team, log)
    assert second.amplitudes
    path = _write_total(path, plan, second.amplitudes, second.reader.plan, team)
    return replace(first, amplitudes=stored_amplitudes(path, plan, team), record=record + second.record)
