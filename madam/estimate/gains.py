"""The gains, by Gauss–Newton rounds. Everything is collective.

Each round divides the timelines by the gains so far, and fits a small change of each with the baselines. Its template
is the sky of the round before, with the dipoles. The run's own solve is the last round, so noise draws and half-rings
pass through the same fit.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madam.destripe import pixel_matrices
from madam.joint.design import FittedExtras
from madam.joint.finding import with_streams
from madam.maps.fit import Fit
from madam.model import Method
from madam.parallel.local_sky import LocalSky
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.pointing.doppler import LIGHT_SPEED, T_CMB
from madam.pointing.grid import PixelGrid
from madam.products.extra_records import by_detector
from madam.solve.equation import Equation, Guess
from madam.solve.solver import Wanted, read
from madam.templates.gain import LARGEST_ERROR, NAME
from madam.timelines import plan as plans
from madam.timelines.calibration import ByDetector, Calibration, Steps
from madam.timelines.plan import Plan
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines

MOST_ROUNDS = 10
CGLIMIT = 1e-7  # of a round; what it leaves is found by the next
NEXT_CHANGE, NEXT_CHANGE_EXACTLY = 2e-3, 1e-6  # rms; the run's own solve leaves about a hundredth of it
UNKNOWN_CHANGE = 0.1  # that is expected after a round whose template was not yet like the signal
UNLIKE = 0.3  # of the template's rms
MOSTLY_NOISE = 2.0  # χ² per degree of freedom
NEIGHBOURS_WEIGHT = 25 / LARGEST_ERROR**2


class Found(NamedTuple):
    calibration: Calibration
    guess: Guess | None  # for the run's own solve


def sky_for_gains(pixel_grid: PixelGrid, nnz: int, submaps: np.ndarray, values: np.ndarray) -> LocalSky:
    """From the `values` (submaps, pixels, nnz) of this rank's submaps. It is zero elsewhere."""
    slots = np.full(pixel_grid.pixels // values.shape[1], -1)
    slots[submaps] = np.arange(submaps.size)

    def fetch(pixels: np.ndarray) -> np.ndarray:
        submap, within = np.divmod(pixels, values.shape[1])
        known = slots[submap] >= 0
        sky = np.zeros((pixels.size, nnz))
        sky[known] = values[slots[submap[known]], within[known]]
        return np.column_stack([sky, pixel_grid.centres(pixels).T])

    return LocalSky(pixel_grid, nnz + 3, fetch)


def first_calibration(calibration: Calibration, plan: Plan, nnz: int) -> Calibration:
    """Gains of 1, to be fitted on the dipoles alone. Without the Sun's, the first round only makes a map."""
    (periods,) = (each.periods for each in plan.model.templates if each.name == NAME)
    gains = {
        name: Steps(starts, stops, np.ones(starts.size), np.full(starts.size, LARGEST_ERROR))
        for name, (starts, stops) in plan.layout.segments_of_detectors(periods).items()
    }
    pixel_grid = plan.model.cross_grid
    no_sky = sky_for_gains(pixel_grid, nnz, np.zeros(0, int), np.zeros((0, pixel_grid.side**2, nnz)))
    return replace(calibration, gains=gains, sky=no_sky if calibration.dipole and calibration.dipole.is_total else None)


def _from_neighbours(gains: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each `wanted` place: the weighted mean over the narrowest window round it that has weight enough."""
    summed, totals = (np.cumsum(np.append(0, each)) for each in (gains * weights, weights))
    found = np.ones(wanted.size)
    is_open = np.ones(wanted.size, bool)
    for reach in 2 ** np.arange(gains.size.bit_length() + 1):
        low, high = np.maximum(wanted - reach, 0), np.minimum(wanted + reach + 1, gains.size)
        total = totals[high] - totals[low]
        np.divide(summed[high] - summed[low], total, out=found, where=is_open & (total > 1 / LARGEST_ERROR**2))
        is_open &= total < NEIGHBOURS_WEIGHT
    return found


def _next_gains(gains: Steps, changes: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> Steps:
    """`shares` of the `weights` are the data's. One that needed the prior starts anew from its neighbours."""
    measured = gains.values * (1 + np.divide(changes, shares, out=np.zeros(shares.size), where=shares > 0))
    weak = np.flatnonzero(shares < 1)
    values = measured.copy()
    values[weak] = _from_neighbours(measured, shares * weights, weak)
    return gains._replace(values=np.where(values > 0, values, gains.values / 2))


def _with_held_mean(gains: ByDetector, weights: Mapping[str, np.ndarray]) -> tuple[ByDetector, float]:
    """With what they were divided by."""
    values = np.concatenate([each.values[weights[name] > 0] for name, each in gains.items()])
    mean = float(values.mean()) if values.size else 1.0
    return {name: each._replace(values=each.values / mean) for name, each in gains.items()}, mean


def _without_noisy_detail(sky: np.ndarray, weights: np.ndarray, is_masked: np.ndarray, team: Team) -> np.ndarray:
    """Noise in the template would pass for information on the gains. So detail that is mostly noise is averaged away.

    `sky` is (submaps, pixels, components), and the others are (submaps, pixels), with the inverse variance of a pixel.
    """
    submaps, size, components = sky.shape
    smooth = sky
    for children in 4 ** np.arange(1, size.bit_length() // 2 + 1):
        shape = submaps, size // children, children
        own = weights.reshape(*shape, 1)
        means = np.sum(own * sky.reshape(*shape, components), axis=2, keepdims=True) / np.maximum(
            own.sum(axis=2, keepdims=True), 1e-300
        )
        coarser = np.broadcast_to(means, (*shape, components)).reshape(sky.shape)

        is_counted = (own[..., 0] > 0) & ~is_masked.reshape(shape).any(axis=2, keepdims=True)
        chi2 = np.sum(weights[..., None] * (sky - coarser) ** 2, where=is_counted.reshape(submaps, size, 1))
        dof = components * (is_counted.sum() - is_counted.any(axis=2).sum())
        if team.sum(chi2) > MOSTLY_NOISE * team.sum(int(dof)):
            break
        smooth = np.where(is_counted.reshape(submaps, size, 1), coarser, smooth)
    return smooth


def _whole_sky(fit: Fit, equation: Equation) -> np.ndarray:
    """(local pixels, nnz), under the mask too, since the gains apply there as well."""
    assert fit.sky is not None
    reader, scan = fit.reader, equation.scan
    inverses = pixel_matrices.invert(scan.matrices, reader.nnz, reader.model.cross_rule)
    sky = pixel_matrices.solve(inverses, fit.sky, reader.nnz)
    if reader.nnz != 2:  # the monopole is only the detectors' mean offset, and may be huge
        weights = scan.matrices[..., 0] * inverses.solved * ~scan.pixels.masked
        total, weight = equation.team.sum(np.array([np.vdot(weights, sky[..., 0]), weights.sum()]))
        sky[inverses.solved, 0] -= total / weight
    weights = scan.matrices[..., 0] * inverses.solved
    for own, share in ((slice(0, 1), 1.0), (slice(1, 3), 0.5)) if reader.nnz == 3 else ((slice(None), 1 / reader.nnz),):
        sky[..., own] = _without_noisy_detail(sky[..., own], share * weights, scan.pixels.masked, equation.team)
    return scan.projection.on_local_pixels(sky)


def with_own_streams(timelines: Timelines, plan: Plan, team: Team, log: Log) -> Plan:
    """Their couplings change with the gains, and are measured best without the sky."""
    sky = timelines.calibration and timelines.calibration.sky

    def without_sky(row: int, start: int, signal: np.ndarray) -> np.ndarray:
        return signal - timelines.scanned(sky, row, start, start + signal.size) if sky else signal

    return with_streams(replace(timelines, subtracted=without_sky), plan, team, log)


class _Rounds:
    def __init__(self, timelines: Timelines, plan: Plan, method: Method, team: Team, log: Log) -> None:
        assert timelines.calibration
        self.calibration = timelines.calibration
        self._timelines = timelines
        self._plan = plan
        self._team = team
        self._log = log

        is_quick = plans.is_accelerated(plan, method)
        self._is_quick = is_quick
        self.usual_error = 0.0
        cglimit = max(CGLIMIT * is_quick, method.cglimit)
        self._method = replace(method, cglimit=cglimit, is_rough=True, keeps_equation=False, stored_start=None)
        self._sky: np.ndarray | None = None  # the last round's, on the owned submaps
        self.guess: Guess | None = None

    def _sky_change(self, sky: np.ndarray, equation: Equation) -> float:
        """Its rms since the last round, over that of the gains' template. `sky` is I on the owned submaps."""
        weights = equation.scan.matrices[..., 0] * ~equation.scan.pixels.masked
        before = self._sky if self._sky is not None and np.shape(self._sky) == sky.shape else 0 * sky
        self._sky = sky
        dipole = self.calibration.dipole
        of_dipole = dipole.kelvin * T_CMB * dipole.solar_speed / LIGHT_SPEED if dipole and dipole.is_total else 0.0

        def variance(values: np.ndarray) -> float:
            total, first, second = self._team.sum(np.array([np.sum(weights * values**k) for k in range(3)]))
            return max(second / total - (first / total) ** 2, 0)

        return (variance(sky - before) / max(variance(sky) + of_dipole**2 / 3, np.finfo(float).tiny)) ** 0.5

    def _update_gains(self, extras: FittedExtras, equation: Equation) -> float:
        """Returns the rms of their change."""
        design, team = extras.design, self._team
        changes = by_detector(extras, NAME, team)
        weights, priors = (by_detector(FittedExtras(design, each), NAME, team) for each in equation.template_weights())
        gains = {}
        for name, own in self.calibration.gains.items():
            shares = 1 - priors[name] / np.where(weights[name] > 0, weights[name], np.inf)
            gains[name] = _next_gains(own, changes[name], shares * (weights[name] > 0), weights[name])
        is_held = any(each.name == NAME and each.sums_to_zero for each in self._plan.model.templates)
        self.calibration = replace(self.calibration, gains=_with_held_mean(gains, weights)[0] if is_held else gains)

        of_data = np.concatenate([weights[name] - priors[name] for name in changes])
        total = max(of_data.sum(), 1e-300)
        self.usual_error = (np.count_nonzero(of_data) / total) ** 0.5 if of_data.any() else 0.0
        return float(of_data @ np.concatenate(list(changes.values())) ** 2 / total) ** 0.5

    def run_one(self, number: int) -> bool:
        """Whether the change that is expected of the next is small enough for that to be the last."""
        log = self._log.aside(f"round {number}")
        timelines = replace(self._timelines, calibration=self.calibration)
        reader = Reader(timelines, with_own_streams(timelines, self._plan, self._team, log), self._team)
        solver, problem = read(timelines, reader, self._method, self._team, log)
        (fit,) = solver.solve([replace(problem, guess=self.guess)], log, wanted=Wanted.CLEANED_SUMS)
        assert fit.extras and fit.amplitudes
        equation = solver.equation

        change = self._update_gains(fit.extras, equation)
        sky = _whole_sky(fit, equation).reshape(-1, reader.table.pixels_per_submap(reader.cross_grid), reader.nnz)
        seen = reader.table.seen.copy()
        template = sky_for_gains(reader.cross_grid, reader.nnz, seen, sky.astype(np.float32))
        self.calibration = replace(self.calibration, sky=template)
        self.guess = None if self._plan.model.common_modes else Guess.of(fit, without=NAME)

        unlike = self._sky_change(sky[equation.scan.exchange.owned, :, 0], equation)
        steps = len(fit.record.solves[0]["residuals"])
        self._log.say(f"  Round {number}: {steps} steps, and the gains change by {change:.1e} rms")
        expected = max(change, UNKNOWN_CHANGE * (unlike > UNLIKE)) * max(unlike, change)
        return expected < (max(NEXT_CHANGE, self.usual_error) if self._is_quick else NEXT_CHANGE_EXACTLY)


def find_gains(timelines: Timelines, plan: Plan, method: Method, team: Team, log: Log) -> Found:
    """The timelines have the `first_calibration`."""
    with log.phase("calibrating"):
        rounds = _Rounds(timelines, plan, method, team, log)
        for number in range(1, MOST_ROUNDS + 1):
            if rounds.run_one(number):
                break
    return Found(rounds.calibration, rounds.guess)
