"""From the bends of all detectors to their noise parameters, and to the χ² of each period."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from madam.estimate.bends import Bends
from madam.noise import fitting
from madam.noise.fitting import Fit, NoiseEstimate
from madam.parallel.team import Team
from madam.products.noise_file import Measurements

BAD_CHI2, BAD_SIGMAS = 2.0, 8.0  # a bad period exceeds both
T = TypeVar("T")


@dataclass(frozen=True)
class Fitted:
    estimates: dict[str, NoiseEstimate]  # of all detectors, on all ranks
    measurements: Measurements  # on rank 0 alone
    bad_periods: list[str]  # the worst first
    absorbed: float  # the largest share of the white noise that the map took
    unmeasured: list[str]  # detectors that seem white, but whose slow octaves had no bends


def _on_root(own: dict[str, T], team: Team) -> dict[str, T]:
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
        absorption = (2 * ratios[name] - total / count) / variance
        whole = fitting.fit(totals[name], fsample, absorption)
        assert whole
        found[name] = [whole]
        groups = bends.moments[name]
        for start in sorted(groups) if len(groups) > 1 else ():
            if fit := fitting.fit(groups[start], fsample, absorption):
                found[name].append(fit._replace(estimate=replace(fit.estimate, start=start)))
    return found


def _bad_periods(chi2: Mapping[str, np.ndarray], weights: Mapping[str, np.ndarray]) -> list[str]:
    bad = []
    for name, values in chi2.items():
        usual = [np.quantile(each[each > 0], 0.25) if np.any(each > 0) else 1.0 for each in values.T]
        values = values / np.maximum(usual, 1)
        deviances = weights[name] / fitting.BENDS_PER_MODE * (values - np.log(values) - 1)
        for period in np.flatnonzero(np.any((values > BAD_CHI2) & (deviances > BAD_SIGMAS**2), axis=1)).tolist():
            bad.append((-np.nanmax(values[period]), f"{name} in period {period + 1}"))
    return [each for _, each in sorted(bad)]


def fit_all(
    bends: Bends, names: Sequence[str], rough_sigmas: Mapping[str, float], fsample: float, team: Team
) -> Fitted:
    """Collective."""
    own = _fits(bends, rough_sigmas, fsample, team)
    levels = [0, bends.baseline_level]
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = {name: bends.by_period[name][..., 0] for name in own}
        own_chi2 = {
            name: bends.by_period[name][..., 1] / weights[name] / own[name][0].bend_variances[levels] for name in own
        }
        fits, chi2 = _on_root(own, team), _on_root(own_chi2, team)
        bad_periods = _bad_periods(chi2, _on_root(weights, team))

    def estimate(name: str) -> NoiseEstimate:
        whole, *groups = [each.estimate for each in fits.get(name, ())] or [NoiseEstimate(math.inf)]
        return replace(whole, by_periods=tuple(groups))

    found = [name for name in names if name in fits]
    wholes = {name: fits[name][0] for name in found}
    slowest = fsample * bends.slowest_expected
    unmeasured = [name for name, each in wholes.items() if not each.estimate.fknee and each.frequencies[-1] > slowest]
    absorbed = max((each.absorbed for each in wholes.values()), default=0.0)
    shared = team.on_root(lambda: ({name: estimate(name) for name in names}, bad_periods, absorbed, unmeasured))

    seconds = (1 << bends.baseline_level) / fsample
    return Fitted(shared[0], Measurements(wholes, {name: chi2[name] for name in found}, seconds), *shared[1:])
