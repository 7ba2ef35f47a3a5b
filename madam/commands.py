"""What the `madam` command's parallel subcommands do."""

import argparse
import contextlib

from madam import pipeline
from madam.config import load
from madam.errors import InputError, NotConverged, Problems
from madam.parallel.team import Team
from madam.products.log import size
from madam.sources.base import Source
from madam.sources.opening import open_source
from madam.steps import memory, preflight
from madam.steps.job import Job

SMALL_SURVEY = {"scale": "16", "period_seconds": "240"}


def open_checked(job: Job) -> Source:
    """Collective. If the data have faults, the same message names those of the outputs and the mask too."""
    problems = Problems()
    if not job.kinds and not job.settings.write_tod:
        problems.add("The settings name no output. Add a line such as file_map = map.fits.")
    with problems.collect():
        source = open_source(job.team, job.settings)
        if not problems.messages:
            return source
    problems.messages += job.team.on_root(lambda: preflight.problems_without_data(job))
    problems.raise_any()
    raise AssertionError("unreachable")


def _job(options: argparse.Namespace, team: Team) -> Job:
    overrides = load.from_assignments(options.set)
    return Job(team.on_root(lambda: load.load("command", load.from_file(options.parameters), overrides)), team)


def run(options: argparse.Namespace, team: Team) -> None:
    job = _job(options, team)
    pipeline.run(job, open_checked(job))
    if not job.record.converged:
        raise NotConverged("CG did not converge. The outputs were written, with CONVERGD = F in their headers.")


def check(options: argparse.Namespace, team: Team) -> None:
    job = _job(options, team)
    source, ranks = open_checked(job), options.ranks or team.size
    job.log.level = 0
    prepared = preflight.prepare(job, source, check_memory=False)
    most, least = team.on_root(lambda: memory.estimate(job, source, prepared.plan, ranks))
    lines = [f"Note: {note}" for note in job.settings.notes]
    lines.append(f"Data: {preflight.describe_size(job, source, prepared.plan, prepared.samples)}")
    with contextlib.suppress(KeyError):
        inputs = source.describe()
        lines.append(f"Files: {inputs['files']}, with {size(inputs['table_bytes'])} to read")  # type: ignore[arg-type]
    lines.append(f"Memory: about {size(most)} per rank on {ranks} ranks, {size(most * ranks)} in all")
    if least < 0.99 * most:
        lines.append(f"  or {size(least)} per rank with recompute_pointing = always, or between with memory_limit")
    job.log.say("\n".join(lines), level=0)
    if job.settings.memory_limit and least > job.settings.memory_limit:
        raise InputError(
            f"That is above memory_limit = {size(job.settings.memory_limit)}. "
            "Use more ranks, or split-mode (noloops_time)."
        )
    if not job.settings.memory_limit and least * ranks > job.share.memory * team.size:
        job.log.say(
            f"That is more than the {size(job.share.memory * team.size)} free here: it needs more or larger nodes.",
            level=0,
        )
    job.log.say("No problems found.", level=0)


def simulate(options: argparse.Namespace, team: Team) -> None:
    from madam.simulate.dataset import write_dataset
    from madam.simulate.survey import read_survey

    given = {entry.key: entry.value for entry in load.from_assignments(options.set)}
    survey = read_survey(({} if options.paper else SMALL_SURVEY) | given)
    written = write_dataset(team, survey, options.folder, not options.no_files, options.satellite)
    if team.rank == 0:
        print(
            f"A survey of {4 * survey.periods * survey.period_samples:,} samples is ready. Map it with: "
            f"madam {written[0]}"
        )
