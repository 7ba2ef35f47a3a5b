"""Split-mode (section 4.4): short baselines for one time range after another, then long ones for all the data."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from madam.check.run import CheckedRun
from madam.config.keys import Settings
from madam.destripe.baselines import Amplitudes, Basis
from madam.errors import InputError
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.files import Target, link_if_free, new_file, writing
from madam.products.record import Record
from madam.solve.destriping import solve_resumably
from madam.solve.equation import build_equation
from madam.solve.resume.done_marks import DoneMarks
from madam.solve.resume.work_folder import forget_split_mode
from madam.solve.stored import open_stored, stored_amplitudes
from madam.timelines.layout import even_cuts
from madam.timelines.plan import Plan, make_plan, second_length
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


def _first_destriping(
    timelines: Timelines, checked: CheckedRun, path: Path, settings: Settings, team: Team, log: Log
) -> Record:
    """Fills the baseline file at `path`."""
    plan, grid, folder, ranges = checked.plan, checked.plan.layout.grid, path.parent, settings.noloops_time
    cuts = np.unique(even_cuts(grid, ranges, snap=np.inf if ranges < grid.period_edges.size else 0)).tolist()

    def destripe_range(first: int, last: int, label: str) -> Record:
        log.say(f"Split-mode: {label}")
        file = open_stored(path, plan, team)
        edges = np.unique(np.clip(grid.period_edges, grid.start_of(first), grid.start_of(last)))
        own = make_plan(timelines, edges, plan.length, plan.basis, settings, team, log)
        reader, budget = Reader(timelines, own, checked.mask, settings, team), checked.pointing_budget
        equation, sums = build_equation(
            timelines, reader, settings, team, log, with_prior=settings.kfilter, pointing_budget=budget
        )
        if not equation.pixels.usable("pixels"):
            if equation.pixels.counts["seen_samples"]:
                log.warn(f"Split-mode: {label} has no usable destriping pixel, so its first baselines are zero.")
            return Record()
        amplitudes, record = solve_resumably(timelines, equation, sums, label, folder, settings, team, log)
        marks.recorded(label)  # refuses to go on if a job with other settings has filled this chunk in meanwhile
        file.write(own.layout, own.layout.amplitudes_in(amplitudes), team, path)
        return record

    def publish_unless_there(partial: Path) -> Path:
        """The same job, started twice, must not wipe the chunks that its twin has filled in."""
        link_if_free(partial, path)
        return path

    if not team.on_root(path.exists):
        team.on_root(lambda: forget_split_mode(folder))  # no old mark may vouch for the new file
        with new_file(team, Target(path, overwrite=False, publish=publish_unless_there)) as partial:
            team.on_root(lambda: baseline_file.create(partial, path, plan.layout.groups, plan.length, plan.basis, []))
    marks = DoneMarks(timelines.description, folder, settings, team, of_maps=False)
    record = Record()
    for number, (first, last) in enumerate(itertools.pairwise(cuts), 1):
        label = f"chunk {number} of {len(cuts) - 1}"
        finished = marks.finished(label, log)
        if finished is None:
            finished = destripe_range(first, last, label)
            marks.mark(label, finished, log)
        record += finished
    if not record.solves:
        raise InputError(
            "No chunk of split-mode has a usable destriping pixel. Lower noloops_time or nside_cross, check the mask, "
            "or set pixmode_cross = 4."
        )
    return record


def _cleaned(timelines: Timelines, plan: Plan, amplitudes: Amplitudes) -> Timelines:
    grid = plan.layout.grid

    def subtracted(detector: int, start: int, signal: np.ndarray) -> np.ndarray:
        first, last = grid.holding(start), grid.holding(start + signal.size - 1) + 1
        return plan.basis.subtract(signal, grid.edges(first, last) - start, amplitudes(detector, first, last))

    return replace(timelines, subtracted=subtracted)


def _write_total(short_path: Path, short: Plan, long_values: np.ndarray, long: Plan, team: Team) -> Path:
    """A copy of the short baselines' file, with this rank's long ones added to those that they hold."""
    path, grid = short_path.with_name("split-total.fits"), short.layout.grid
    first_values, second_values = stored_amplitudes(short_path, short, team), long.layout.amplitudes_in(long_values)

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


def destripe_in_stages(
    timelines: Timelines, checked: CheckedRun, folder: Path, settings: Settings, team: Team, log: Log
) -> tuple[Amplitudes, Record]:
    """Collective: the first baselines, plus the second if there are any. They are kept in `folder`."""
    plan, grid, path = checked.plan, checked.plan.layout.grid, folder / "split-first.fits"
    record = _first_destriping(timelines, checked, path, settings, team, log)
    if settings.ksecond:
        log.say("Second destriping, of all the data")
        cleaned = _cleaned(timelines, plan, stored_amplitudes(path, plan, team))
        second = make_plan(
            cleaned, grid.period_edges, second_length(timelines, plan, settings), Basis(), settings, team, log
        )
        reader, budget = Reader(cleaned, second, checked.mask, settings, team, first_grid=grid), checked.pointing_budget
        equation, sums = build_equation(cleaned, reader, settings, team, log, with_prior=False, pointing_budget=budget)
        values, solved = solve_resumably(cleaned, equation, sums, "second destriping", folder, settings, team, log)
        path, record = _write_total(path, plan, values, second, team), record + solved
    return stored_amplitudes(path, plan, team), record
