"""What the `madam` command's parallel subcommands do."""

import argparse
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from madam.check.covariance import covariance_bytes, covariance_pixels
from madam.check.footprint import Work
from madam.check.memory import MemoryModel
from madam.check.run import check_run, describe_size, problems_without_data
from madam.check.understood import understood
from madam.config import load
from madam.config.keys import KEYS, Settings
from madam.errors import InputError, Interrupted, NotConverged, Problems
from madam.formats.opening import open_timelines
from madam.parallel import resources
from madam.parallel.log import Log, size
from madam.parallel.team import Team
from madam.pipeline import Pipeline
from madam.prepared_run import Run
from madam.products.outputs import Outputs
from madam.products.record import Record
from madam.solve.resume.work_folder import as_checkpointed
from madam.timelines.timelines import Timelines

SMALL_SURVEY = {"scale": "16", "period_seconds": "240"}
PROGRESS = "This run has saved progress."  # job scripts look for these words
NO_PROGRESS = "It saved nothing new, so a run that is stopped as early will never finish."
OUTPUT_KEYS = [
    name for name, key in KEYS.items() if key.group.startswith("Outputs") and name not in ("path_output", "file_root")
]


def _open_checked(outputs: Outputs, settings: Settings, team: Team) -> Timelines:
    """If the data have faults, the same message names those of the outputs and the mask too."""
    problems = Problems()
    if not outputs.kinds and not outputs.named() and not settings.write_tod:
        problems.add("The settings name no output. Add a line such as file_map = map.fits.")
    with problems.collect():
        timelines = open_timelines(team, settings)
        if not problems.messages:
            return timelines
    problems.messages += team.on_root(lambda: problems_without_data(outputs, settings))
    problems.raise_any()
    raise AssertionError("unreachable")


def _settings(options: argparse.Namespace, team: Team, **forced: object) -> Settings:
    overrides = load.from_assignments(options.set), load.from_mapping(forced, f"madam {options.command}")
    return team.on_root(lambda: load.load("command", load.from_file(options.parameters), *overrides))


def map_files(
    settings: Settings, team: Team, keep: Sequence[str] = (), seen_only: bool = False
) -> tuple[Record, Path | None]:
    """Run the pipeline on the data that the settings name."""
    settings = as_checkpointed(settings, team)
    log = Log(settings.info, team.rank == 0)
    outputs = Outputs(settings, keep, seen_only)
    try:
        timelines = _open_checked(outputs, settings, team)
        return Pipeline(timelines, outputs, settings, team, log).run(timelines, outputs, log)
    except Interrupted as error:
        raise Interrupted(f"{error} {PROGRESS if log.has_saved_work else NO_PROGRESS}") from None


def run(options: argparse.Namespace, team: Team) -> None:
    record, _ = map_files(_settings(options, team), team)
    if not record.converged:
        raise NotConverged("CG did not converge. The outputs were written, with CONVERGD = F in their headers.")


def noise(options: argparse.Namespace, team: Team) -> None:
    """The other outputs only give the noise file its name. Their checkpoints and summary are left alone."""
    given = _settings(options, team, estimate_noise=True, file_noise_apply="")
    target = Outputs(given).noise_target()
    only_noise: dict[str, Any] = {key: type(getattr(given, key))() for key in OUTPUT_KEYS}
    only_noise["file_noise"] = "!" * target.overwrite + os.path.abspath(target.path)
    settings = replace(given, **only_noise, checkpoint=False, noloops_time=1, ksecond=False)

    outputs = Outputs(settings)
    log = Log(settings.info, team.rank == 0)
    timelines = _open_checked(outputs, settings, team)
    noise_run = Run(timelines, outputs, settings, team, log)
    noise_run.find_noise(timelines, log)
    noise_run.finish(Record(), timelines, log)


def _judge_process_limit(allowance: resources.Allowance, most: float, least: float, runs_here: bool, log: Log) -> None:
    """A check for other ranks than its own may be made on a login node, whose limits the job will not have."""
    if allowance.process_limit is None or most <= allowance.memory - allowance.spare:
        return
    start = f"Here {allowance.process_limit} leaves a rank {size(max(allowance.memory, 0))}"
    if least <= allowance.memory - allowance.spare:
        log.warn(f"{start}. To fit, the run may recompute pointing or solve fewer maps at once, which is slower.")
    elif least <= allowance.memory:
        log.warn(f"{start}, which is barely enough. Raise the limit, or at least run `madam compile` first.")
    else:
        message = f"{start}, so the run cannot fit. Raise the limit, or use more ranks or split-mode (noloops_time)."
        if runs_here:
            raise InputError(message)
        log.warn(message)


def check(options: argparse.Namespace, team: Team) -> None:
    settings = _settings(options, team)
    ranks = options.ranks or team.size
    outputs = Outputs(settings)
    log = Log(0, team.rank == 0)
    timelines = _open_checked(outputs, settings, team)
    checked = check_run(timelines, outputs, None, settings, team, log)
    plan = checked.plan

    share = resources.share_of_node(team)  # now that the headers are held
    threads = resources.thread_count(settings.nthreads, share)
    work = Work.of(settings, outputs.need_baselines)
    memory = MemoryModel(timelines, plan, checked.method, work, threads)
    most, least = team.on_root(lambda: memory.estimate(share.held, ranks))

    lines = [f"Note: {note}" for note in (*settings.notes, *timelines.description.notes, *checked.calibration.notes)]
    lines += [f"Data: {describe_size(timelines, plan, settings)}", *understood(timelines, plan, settings, team)]
    lines.append(f"Memory: about {size(most)} per rank on {ranks} ranks, {size(most * ranks)} in all")
    if least < 0.99 * most:
        how = "with recompute_pointing = always, or between" if memory.wanted_batch == 1 else "at the least,"
        lines.append(f"  or {size(least)} per rank {how} with memory_limit")
    log.say("\n".join(lines), level=0)

    if settings.file_covmat:
        allowance = share.allowance(settings.memory_limit or share.memory * team.size, threads)
        listed = covariance_pixels(timelines, plan, ranks, allowance, share.held, outputs, team, log)
        pixels = plan.model.map_grid.pixels if listed is None else listed.size
        needed, on_disk = covariance_bytes(plan, pixels, timelines.nnz, ranks)
        log.say(f"file_covmat: about {size(needed + share.held)} on one rank, and {size(on_disk)} of files", level=0)
    if settings.memory_limit and least > settings.memory_limit:
        raise InputError(
            f"That is above memory_limit = {size(settings.memory_limit)}. Use more ranks, or split-mode (noloops_time)."
        )

    allowance = share.allowance(math.inf, threads)
    team.on_root(lambda: _judge_process_limit(allowance, most, least, ranks == team.size, log))
    free = share.memory * team.size
    if not settings.memory_limit and least * ranks > free:
        log.say(f"That is more than the {size(free)} free here: it needs more or larger nodes.", level=0)
    log.say("No problems found.", level=0)


def simulate(options: argparse.Namespace, team: Team) -> None:
    from madam.products.simulated_survey import write_dataset
    from madam.simulate.survey import read_survey

    given = {entry.key: entry.value for entry in load.from_assignments(options.set)}
    survey = read_survey(({} if options.paper else SMALL_SURVEY) | given)
    written = write_dataset(team, survey, options.folder, not options.no_files, options.satellite)
    if team.rank == 0:
        print(
            f"A survey of {4 * survey.periods * survey.period_samples:,} samples is ready. Map it with: "
            f"madam {written[0]}"
        )
