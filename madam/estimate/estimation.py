"""Each detector's noise from the data or from an earlier estimate, and timelines that carry it."""

import contextlib
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from madam.check.run import CheckedRun
from madam.config.keys import Settings
from madam.errors import InputError
from madam.estimate.bends import Bends
from madam.estimate.first_map import first_map
from madam.estimate.residuals import measure_bends
from madam.noise import fitting
from madam.noise.fitting import Fit, NoiseEstimate
from madam.parallel.log import Log
from madam.parallel.resources import Share
from madam.parallel.team import Team
from madam.products import noise_file
from madam.products.noise_file import Measurements
from madam.products.outputs import Outputs
from madam.products.provenance import unit_of
from madam.products.record import Record, wrote
from madam.solve.done_marks import DoneMarks
from madam.timelines.dataset import Noise
from madam.timelines.noise import with_noise
from madam.timelines.timelines import Timelines

MOST_NAMED = 6  # detectors in a warning
MOST_ABSORBED = 0.4  # of the white noise; beyond this, the map's other errors show in the estimate
BAD_CHI2, BAD_SIGMAS = 2.0, 8.0  # a bad period exceeds both
QUIET = 1 / 3  # of the median sigma of a detector's groups of periods
T = TypeVar("T")


def _merged(own: dict[str, T], team: Team) -> dict[str, T]:
    """Collective: all ranks' items, on rank 0."""
    return {name: value for each in team.gather_on_root(own) for name, value in each.items()}


def _fits(bends: Bends, rough_sigmas: Mapping[str, float], fsample: float, team: Team) -> dict[str, list[Fit]]:
    """Collective: for each of this rank's detectors the fit to all its data, and then that to each group of periods.

    The first map weighted a detector by w = 1 / rough². With s the mean of w σ² and M the map's nominal covariance,
    its white noise lost (2 w σ² − s) PMPᵀ, and the probe is a draw of PMPᵀ.
    """
    totals = {name: bends.total(name) for name in bends.moments}
    plain = {name: fitting.fit(each, fsample, rough_sigmas[name] ** -2) for name, each in totals.items()}
    variances = {name: each.estimate.sigma**2 for name, each in plain.items() if each}
    ratios = {name: each / rough_sigmas[name] ** 2 for name, each in variances.items()}
    total, count = team.sum(np.array([sum(ratios.values()), len(ratios)], float))
    found = {}
    for name, variance in variances.items():
        absorption, groups = (2 * ratios[name] - total / count) / variance, bends.moments[name]
        whole = fitting.fit(totals[name], fsample, absorption)
        assert whole
        each_group = [
            (start, fitting.fit(groups[start], fsample, absorption)) for start in sorted(groups) if len(groups) > 1
        ]
        found[name] = [
            whole,
            *(fit._replace(estimate=replace(fit.estimate, start=start)) for start, fit in each_group if fit),
        ]
    return found


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def _quiet_groups(name: str, estimate: NoiseEstimate) -> list[str]:
    sigmas = [each.sigma for each in estimate.by_periods if each.sigma < math.inf]
    least = QUIET * statistics.median_high(sigmas or [0.0])
    return [f"{name} from sample {each.start}" for each in estimate.by_periods if each.sigma < least]


def _doubts(estimates: Mapping[str, NoiseEstimate]) -> Iterable[str]:
    if unused := [name for name, each in estimates.items() if each.sigma == math.inf]:
        yield f"These detectors have no unflagged samples that vary, and are left out: {_listed(unused)}."
    if poor := [name for name, each in estimates.items() if not all(own.good_fit for own in each.by_periods or [each])]:
        yield (
            f"A knee and a slope are a poor fit to the noise of {_listed(poor)}. See the report. If the sky is the "
            "cause, set file_inmask or a higher nside_cross; otherwise give file_spectrum."
        )
    if quiet := [each for name, estimate in estimates.items() for each in _quiet_groups(name, estimate)]:
        yield (
            f"The noise is far below the detector's usual level for {_listed(quiet)}, which gives these periods great "
            "weight. If the detector saw no sky then, or the samples were filled in, flag them."
        )


def _bad_periods(chi2: Mapping[str, np.ndarray], modes: Mapping[str, np.ndarray]) -> Iterable[str]:
    bad = [
        (-np.nanmax(values[period]), f"{name} in period {period + 1}")
        for name, values in chi2.items()
        for period in np.flatnonzero(
            np.any((values > BAD_CHI2) & (modes[name] * (values - np.log(values) - 1) > BAD_SIGMAS**2), axis=1)
        ).tolist()
    ]
    if bad:
        worst = _listed([each for _, each in sorted(bad)])
        yield f"The noise is far above the detector's usual level for {worst}. Flag these, or set noise_periods."


def _measure(
    timelines: Timelines, checked: CheckedRun, share: Share, settings: Settings, team: Team, log: Log
) -> tuple[dict[str, NoiseEstimate], Measurements]:
    """Collective. The measurements are on rank 0 alone."""
    first = first_map(timelines, checked.mask, share, settings, team, log)
    bends, stuck = measure_bends(first, settings, team, log)
    if stuck:
        places = _listed([f"{name} from sample {place}" for name, place in sorted(stuck.items())])
        log.warn(
            f"The signal has constant stretches that are not flagged: {places}. They are left out of the noise "
            "estimate, but the map takes them as sky. Flag them."
        )
    fits, levels = _fits(bends, first.rough_sigmas, timelines.fsample, team), [0, bends.baseline_level]
    if not first.converged:
        log.warn("The first map did not converge, so its stripes may be in the noise estimate. Try file_inmask.")
    absorbed = team.max(max((each[0].absorbed for each in fits.values()), default=0.0))
    if absorbed > MOST_ABSORBED:
        log.warn(
            f"The map takes up to {absorbed:.0%} of the white noise, which makes its estimate rough. "
            "Run `madam noise` with a lower nside_map, and give its file as file_noise_apply."
        )

    with np.errstate(invalid="ignore", divide="ignore"):
        weights = {name: bends.by_period[name][..., 0] for name in fits}
        chi2 = {
            name: bends.by_period[name][..., 1] / weights[name] / fits[name][0].bend_variances[levels] for name in fits
        }
        all_fits, all_chi2, all_weights = _merged(fits, team), _merged(chi2, team), _merged(weights, team)
        modes = {name: each / fitting.BENDS_PER_MODE for name, each in all_weights.items()}
        warnings = [] if settings.noise_periods else list(_bad_periods(all_chi2, modes))

    def estimate(name: str) -> NoiseEstimate:
        whole, *groups = [each.estimate for each in all_fits.get(name, ())] or [NoiseEstimate(math.inf)]
        return replace(whole, by_periods=tuple(groups))

    names = checked.plan.layout.all_names
    estimates, warnings = team.on_root(lambda: ({name: estimate(name) for name in names}, warnings))
    if all(each.sigma == math.inf for each in estimates.values()):
        raise InputError("There are too few unflagged samples to estimate the noise from. Give sigma, fknee and slope.")
    for warning in warnings:
        log.warn(warning)
    seconds = (1 << bends.baseline_level) / timelines.fsample
    found = [name for name in names if name in all_fits]
    return estimates, Measurements({n: all_fits[n][0] for n in found}, {n: all_chi2[n] for n in found}, seconds)


def _show(estimates: Mapping[str, NoiseEstimate], log: Log) -> None:
    for number, (name, each) in enumerate(estimates.items()):
        correlated = f"fknee {each.fknee:.4g} Hz, slope {each.slope:.2f}" if each.fknee else "white"
        remark = "" if each.good_fit else " (a poor fit)"
        log.say(f"  {name}: sigma {each.sigma:.5g}, {correlated}{remark}", 1 if number < 64 else 2)


def find_noise(
    timelines: Timelines, checked: CheckedRun, outputs: Outputs, share: Share, team: Team, log: Log
) -> Record:
    """Collective: estimate it, or read `file_noise_apply`. An interrupted run goes on with the estimate that it had."""
    settings, names, fsample = outputs.settings, checked.plan.layout.all_names, timelines.fsample
    if path := settings.file_noise_apply:
        return Record(noise=team.on_root(lambda: noise_file.read_estimates(path, names, fsample)))
    marks, record = DoneMarks(timelines.description, outputs.work_folder(), settings, team, of_maps=True), None
    with contextlib.suppress(InputError):  # of other settings or data: it is made again
        if earlier := marks.finished("the noise estimate", log):
            kept = Path(earlier.files[0]["path"])
            record = earlier + Record(noise=team.on_root(lambda: noise_file.read_estimates(kept, names, fsample)))
    if record is None:
        with log.phase("estimating the noise"):
            estimates, measurements = _measure(timelines, checked, share, settings, team, log)
            record = Record(noise=estimates)
            _show(estimates, log)
            if outputs.writes_noise:
                contents = estimates, measurements, fsample, unit_of(timelines, settings)
                written = team.on_root(lambda: noise_file.write(outputs.noise_target(), *contents))
                record += wrote("noise", "", written, log)
                marks.mark("the noise estimate", record, log)
    for warning in _doubts(record.noise):
        log.warn(warning)
    return record


def with_estimates(timelines: Timelines, estimates: Mapping[str, NoiseEstimate], origin: int) -> Timelines:
    def models(name: str) -> list[Noise]:
        own = estimates[name].by_periods or [estimates[name]]
        return [Noise(each.sigma, each.spectrum(timelines.fsample), each.start) for each in own]

    return with_noise(timelines, models, origin)
