"""The checks that come before any sample is read."""

import itertools
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.config.keys import Settings, named_files
from madam.config.text import nearest
from madam.errors import InputError, Problems
from madam.products import baseline_file
from madam.products.files import check_writable, starts_with
from madam.products.names import Variant
from madam.sources.base import Source
from madam.sources.mask import SkyMask, read_mask
from madam.steps import memory, stored
from madam.steps.job import Job
from madam.steps.plan import CHUNK_SAMPLES, Plan, baseline_length, make_plan, used_periods
from madam.version import VERSION


@dataclass(frozen=True)
class Prepared:
    plan: Plan
    mask: SkyMask | None
    in_stages: bool  # split-mode, or a second destriping
    samples: int  # of all detectors and ranks
    pointing_budget: float


def _replaces_input(path: Path, kind: str, inputs: Iterable[str | Path], settings: Settings) -> bool:
    """A first guess may be replaced by the better baselines."""
    guess = settings.file_base_guess if kind == "baselines" else None
    return path.exists() and any(os.path.exists(each) and path.samefile(each) for each in inputs if each is not guess)


def check_outputs(job: Job, problems: Problems, data_files: Iterable[str] = ()) -> None:
    """On one rank; needs no data."""
    settings, names = job.settings, job.names
    paths: dict[Path, str] = {}
    inputs: list[str | Path] = [*data_files, *named_files(settings).values()]
    for kind in names.kinds:
        target = names.target(kind, Variant(), "detector" if kind == "leakage" else "")
        if paths.setdefault(target.path, kind) != kind:
            problems.add(f"The {paths[target.path]} and {kind} outputs are both called {target.path}. Rename one.")
        if target.overwrite and _replaces_input(target.path, kind, inputs, settings):
            problems.add(f"The {kind} output {target.path} would overwrite an input. Rename it.")
        if target.path.suffix == ".gz":
            problems.add(
                f"The {kind} output {target.path} would not be compressed. Name it .fits, and gzip it afterwards."
            )
    others = [names.summary(None).path] if names.kinds or settings.write_tod or settings.file_summary else []
    if others and others[0] in paths:
        problems.add(f"file_summary and the {paths[others[0]]} output are both called {others[0]}. Rename one.")
    if others and others[0].is_file() and not starts_with(others[0], b"madam_summary:"):
        problems.add(
            f"The summary would replace {others[0]}, which is not a summary. Set file_summary to another name."
        )
    if settings.checkpoint or settings.noloops_time > 1 or settings.ksecond:
        others += [names.work_folder() / "state"] if settings.path_checkpoint or not others else []
    for path in [*paths, *others]:
        with problems.collect():
            check_writable(path)


def problems_without_data(job: Job) -> list[str]:
    problems = Problems()
    check_outputs(job, problems)
    with problems.collect():
        if job.settings.file_inmask and job.settings.kfirst:
            read_mask(job.settings.file_inmask, "", lambda _: None)
    return problems.messages


def _check_sets(job: Job, names: set[str], problems: Problems) -> None:
    """TOAST's sets may name detectors that this run lacks, so a call only warns of them."""
    for detset in (*job.settings.detset, *job.settings.detset_nopol) if job.settings.bin_subsets else ():
        for name in detset.detectors:
            if name not in names:
                message = (
                    f"The detector set {detset.name!r} names {name!r}, which is not in use. {nearest(name, names)}"
                )
                (job.log.warn if job.lenient else problems.add)(message)


def prepare(job: Job, source: Source, check_memory: bool = True) -> Prepared:
    """Collective."""
    settings, team, problems = job.settings, job.team, Problems()
    job.log.say(f"madam {VERSION} on {team.size} ranks of {job.workers.count} threads")
    for note in settings.notes:
        job.log.say(f"Note: {note}")
    # Ranks with their own arrays have their own warnings; a few of those will do.
    of_source = (
        source.warnings if source.shared else list(dict.fromkeys(itertools.chain(*team.gather(source.warnings))))[:8]
    )
    for doubt in (*settings.warnings, *of_source):
        job.log.warn(doubt)
    for key in ("file_base_apply", "file_base_guess") if settings.kfirst and not job.needs_baselines else ():
        if getattr(settings, key):
            job.log.warn(f"{key} has no effect without an output that is destriped.")
    if settings.rm_monopole and source.nnz == 2:
        job.log.warn("rm_monopole has no effect on a map of Q and U alone.")
    if settings.bin_subsets and source.shared and source.breaks and any(each.spans for each in settings.survey):
        job.log.warn("The files have gaps in time. survey counts samples over fsample, as if there were none.")
    sigmas = [noise.sigma for each in source.detectors for noise in each.noise if noise.sigma < np.inf]
    if settings.kfilter and settings.mode_detweight == 1 and team.max(int(any(not 0.5 < s < 2 for s in sigmas))):
        job.log.warn(
            "mode_detweight = 1 takes sigma as 1 while the prior keeps the noise's own units, as in libmadam. "
            "The prior is then off by 1/σ², and may leave the stripes in. Use mode_detweight = 0 or 2."
        )
    with job.log.phase("checking"):
        in_stages = (
            job.needs_baselines and not settings.file_base_apply and (settings.noloops_time > 1 or settings.ksecond)
        )
        with team.together():
            edges = used_periods(settings, source)
            length = (
                baseline_length(settings.base_first, source.fsample, "base_first") if settings.kfirst else CHUNK_SAMPLES
            )
            if in_stages:
                stored.second_length(job, source, length)
        plan = make_plan(job, source, edges, length)

        def check_on_root() -> SkyMask | None:
            mask = None
            check_outputs(job, problems, source.input_files())
            _check_sets(job, {name for each in plan.layout.timelines for name in each.names}, problems)
            for path in (settings.file_base_apply, settings.file_base_guess):
                with problems.collect():
                    if path and settings.kfirst:
                        baseline_file.open_file(path).require(
                            plan.layout, length, job.basis, any_length=path is settings.file_base_guess
                        )
            with problems.collect():
                if settings.file_inmask and settings.kfirst:
                    mask = read_mask(settings.file_inmask, source.coordinates, job.log.warn)
            problems.raise_any()
            return mask

        mask = team.on_root(check_on_root)
        samples = sum(len(each.names) * int(np.ptp(each.period_edges)) for each in plan.layout.timelines)
        if not samples:
            raise InputError("There are no samples to map. Check the input.")
        job.log.say(f"  {describe_size(job, source, plan, samples)}")
        budget = memory.pointing_budget(job, source, plan) if check_memory else np.inf
    return Prepared(plan, mask, in_stages, samples, budget)


def describe_size(job: Job, source: Source, plan: Plan, samples: int) -> str:
    timelines = plan.layout.timelines
    detectors = len({name for each in timelines for name in each.names})
    periods = max(each.period_edges.size - 1 for each in timelines)
    baselines = f"baselines of {plan.length} samples" if plan.length else "one baseline per period"
    text = f"{samples:,} samples of {detectors} detectors in {periods} periods at {source.fsample:g} Hz"
    return f"{text}; {baselines}" if job.settings.kfirst else text


def already_made(job: Job, variant: Variant) -> bool:
    """Collective: `skip_existing`."""
    if not job.settings.skip_existing or "destriped" not in job.names.kinds:
        return False
    path = job.names.target("destriped", variant).path
    exists = job.team.on_root(path.exists)
    if exists and job.settings.write_tod and not variant.part:
        job.log.warn(f"skip_existing found {path}, so the TOD was not destriped either.")
    elif exists:
        job.log.say(f"Skipping {path}, which exists")
    return exists
