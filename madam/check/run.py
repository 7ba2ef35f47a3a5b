"""The checks that come before any sample is read, and the plan that they arrive at."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from madam.check.calibration import Prepared, prepare_calibration
from madam.check.covariance import covariance_pixels
from madam.check.footprint import Work
from madam.check.grids import require_directions, require_room_for_whole_maps, with_fitted_grid
from madam.check.memory import MemoryModel
from madam.check.outputs import check_outputs
from madam.config.keys import Settings
from madam.config.text import nearest
from madam.errors import InputError, Problems
from madam.formats.mask import read_mask
from madam.formats.spectrum_file import is_held_high
from madam.model import CommonModes, Method, method_of, model_of
from madam.parallel.log import Log
from madam.parallel.resources import Share
from madam.parallel.team import Team
from madam.pointing.mask import SkyMask
from madam.products import baseline_file, tod_files
from madam.products.extras_file import StoredExtras
from madam.products.noise_subject import Subject, fitted_to
from madam.products.outputs import Outputs
from madam.products.provenance import unit_of
from madam.products.timeline_outputs import tod_inputs
from madam.timelines.plan import CHUNK_SAMPLES, Plan, baseline_length, make_plan, second_length, used_periods
from madam.timelines.timelines import Timelines
from madam.version import VERSION

MOST_WARNINGS = 8  # from ranks that bring their own arrays


@dataclass(frozen=True)
class CheckedRun:
    plan: Plan
    method: Method
    batch_size: int  # the most realisations to solve at once
    covariance_pixels: np.ndarray | None = None  # in the order of the matrix's rows; None for all
    calibration: Prepared = Prepared()


def problems_without_data(outputs: Outputs, settings: Settings) -> list[str]:
    """On one rank."""
    problems = Problems()
    check_outputs(outputs, settings, problems)
    with problems.collect():
        if settings.file_inmask and (settings.kfirst or settings.estimate_noise):
            read_mask(settings.file_inmask, "", lambda _: None, settings.verify_checksums)
    return problems.messages


def _warnings(timelines: Timelines, outputs: Outputs, settings: Settings, team: Team) -> Iterator[str]:
    """Collective."""
    yield from settings.warnings
    if timelines.shared:
        yield from timelines.warnings
    else:
        yield from list(dict.fromkeys(itertools.chain(*team.gather(timelines.warnings))))[:MOST_WARNINGS]
    for key in ("file_base_apply", "file_base_guess") if settings.kfirst and not outputs.need_baselines else ():
        if getattr(settings, key):
            yield f"{key} has no effect without an output that is destriped."
    if settings.rm_monopole and timelines.nnz == 2:
        yield "rm_monopole has no effect on a map of Q and U alone."
    unseen_gaps = timelines.shared and timelines.breaks and not timelines.has_time_stamps
    if settings.bin_subsets and unseen_gaps and any(each.spans for each in settings.survey):
        yield "The files have gaps in time. survey counts samples over fsample, as if there were none."
    if settings.uses_stated_noise:
        yield from noise_warnings(timelines, settings, team)


def noise_warnings(timelines: Timelines, settings: Settings, team: Team) -> Iterator[str]:
    """Collective."""
    detectors = timelines.detectors if np.ptp(timelines.period_edges) else ()  # an idle rank's noise is not used
    models = [noise for each in detectors for noise in each.noise if noise.sigma < np.inf]
    if settings.draws and team.max(int(any(each.spectrum is None for each in models))):
        yield "Where a detector has no fknee and slope, its noise realisations are white. Give them, or estimate_noise."
    if settings.file_spectrum and team.max(int(any(is_held_high(each, timelines.fsample) for each in models))):
        yield (
            f"A table in {settings.file_spectrum} stops far below fsample/2, and past its end the noise stays above "
            "the white level. The prior and noise realisations then have too much power. Add higher frequencies"
            f"{', or set spectrum_ends = sloped' if settings.spectrum_ends == 'flat' else ''}."
        )
    sigmas = [noise.sigma for noise in models]
    if settings.kfilter and settings.mode_detweight == 1 and team.max(int(any(not 0.5 < s < 2 for s in sigmas))):
        yield (
            "mode_detweight = 1 takes sigma as 1 while the prior keeps the noise's own units, as in libmadam. "
            "The prior is then off by 1/σ², and may leave the stripes in. Use mode_detweight = 0 or 2."
        )


def _unknown_members(names: set[str], settings: Settings) -> Iterator[str]:
    for detset in (*settings.detset, *settings.detset_nopol) if settings.bin_subsets else ():
        for name in detset.detectors:
            if name not in names:
                yield f"The detector set {detset.name!r} names {name!r}, which is not in use. {nearest(name, names)}"


def _group_problems(modes: CommonModes, timelines: Timelines, names: list[str], settings: Settings) -> Iterator[str]:
    if timelines.description.relative_weights and settings.uses_stated_noise and not settings.file_base_apply:
        yield "common_modes needs each detector's true white noise. Give sigma, or set estimate_noise = T."
    if modes.column and not all(modes.column in dict(each.properties) for each in timelines.detectors):
        yield f"common_mode_column: this input has no focal-plane column {modes.column!r}. Use common_mode_group."
    for group in modes.sets:
        for member in group.detectors:
            if not any(map(replace(group, detectors=(member,)).has, names)):
                hint = nearest(member, names)
                yield f"common_mode_group {group.name!r} names {member!r}, which is not in use. {hint}"
    for name in names if modes.sets else ():
        if len(own := [each.name for each in modes.sets if each.has(name)]) > 1:
            yield f"common_mode_group puts {name!r} in both {own[0]!r} and {own[1]!r}. Keep it in one."
            return


def _check_files(timelines: Timelines, plan: Plan, outputs: Outputs, settings: Settings, log: Log) -> SkyMask | None:
    """On one rank. Returns the mask, which it has to read."""
    problems, mask = Problems(), None
    check_outputs(outputs, settings, problems, timelines.description.files, plan.layout.all_names)
    with problems.collect():
        if settings.write_tod:
            tod_files.check_names(tod_inputs(timelines))
    for message in _unknown_members(set(plan.layout.all_names), settings):
        (log.warn if settings.from_libmadam else problems.add)(message)  # TOAST's sets may name more than it passes
    for path in (settings.file_base_apply, settings.file_base_guess):
        with problems.collect():
            if path and settings.kfirst:
                any_length = path is settings.file_base_guess
                file = baseline_file.open_file(path)
                file.require(plan.layout, plan.length, plan.basis, any_length)
                if not any_length:
                    StoredExtras(file).fitting(plan)
    with problems.collect():
        if settings.file_inmask and (settings.kfirst or settings.estimate_noise):
            mask = read_mask(settings.file_inmask, timelines.pointer.coordinates, log.warn, settings.verify_checksums)
    with problems.collect():
        if settings.file_noise_apply:
            fitted_to(
                Subject(plan.layout.all_names, timelines.fsample, unit_of(timelines, settings)),
                settings.file_noise_apply,
            )
    if modes := plan.model.common_modes:
        for message in _group_problems(modes, timelines, plan.layout.all_names, settings):
            problems.add(message)
    problems.raise_any()
    return mask


def describe_size(timelines: Timelines, plan: Plan, settings: Settings) -> str:
    layout = plan.layout
    periods = max(each.period_edges.size - 1 for each in layout.groups)
    text = f"{layout.all_samples:,} samples of {len(layout.all_names)} detectors"
    text += f" in {periods} periods at {timelines.fsample:g} Hz"
    baselines = f"baselines of {plan.length} samples" if plan.length else "one baseline per period"
    return f"{text}; {baselines}" if settings.kfirst else text


def _checked_plan(timelines: Timelines, outputs: Outputs, settings: Settings, team: Team, log: Log) -> Plan:
    with team.together():
        length: int | None = CHUNK_SAMPLES
        if settings.kfirst:
            length = baseline_length(settings.base_first, timelines.fsample, "base_first")
        model = model_of(settings, length, timelines)
        require_directions(model, timelines, settings)
        edges = used_periods(settings, timelines, model)
    plan = make_plan(timelines, edges, model, team, log)

    if outputs.need_baselines and settings.in_stages:
        second_length(timelines, plan, settings)
    mask = team.on_root(lambda: _check_files(timelines, plan, outputs, settings, log))
    if not plan.layout.all_samples:
        raise InputError("There are no samples to map. Check the input.")
    plan = replace(plan, model=replace(model, mask=mask))
    return with_fitted_grid(plan, timelines, settings, team, log) if settings.projection else plan


def _fitted_to_memory(
    timelines: Timelines, plan: Plan, outputs: Outputs, share: Share, settings: Settings, team: Team, log: Log
) -> CheckedRun:
    allowance = share.allowance(settings.memory_limit, team.workers.count)
    with team.together():
        require_room_for_whole_maps(plan.model, timelines.nnz, outputs, allowance, share.held)
    pixels = None
    if settings.file_covmat:
        pixels = covariance_pixels(timelines, plan, team.size, allowance, share.held, outputs, team, log)

    method = method_of(settings)
    memory = MemoryModel(timelines, plan, method, Work.of(settings, outputs.need_baselines), team.workers.count)
    budget = memory.pointing_budget(share, team)
    return CheckedRun(plan, replace(method, pointing_budget=budget), memory.batch_size(share, budget, team), pixels)


def check_run(
    timelines: Timelines, outputs: Outputs, share: Share | None, settings: Settings, team: Team, log: Log
) -> CheckedRun:
    """Collective. A run that does not fit this rank's `share` of its node is refused; None skips that check."""
    log.say(f"madam {VERSION} on {team.size} ranks of {team.workers.count} threads")
    for note in (*settings.notes, *timelines.description.notes):
        log.say(f"Note: {note}")
    for warning in _warnings(timelines, outputs, settings, team):
        log.warn(warning)
    with log.phase("checking"):
        plan = _checked_plan(timelines, outputs, settings, team, log)
        log.say(f"  {describe_size(timelines, plan, settings)}")
        plan, calibration = prepare_calibration(timelines, plan, settings, team, log)
        for note in calibration.notes:
            log.say(f"Note: {note}")
        if share is None:
            return CheckedRun(plan, method_of(settings), 1, calibration=calibration)
        return replace(_fitted_to_memory(timelines, plan, outputs, share, settings, team, log), calibration=calibration)
