"""A quick map that needs no noise parameters, so that the sky can be taken off the timelines."""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from madam.check.footprint import Work
from madam.check.memory import MemoryModel
from madam.check.run import CheckedRun
from madam.config.keys import Settings
from madam.destripe.pixel_matrices import Criterion, Inverses
from madam.diagnosis.scatter import scatter
from madam.errors import InputError
from madam.estimate.bends import Bends, BendSums
from madam.joint.design import FittedExtras
from madam.joint.finding import own_noise, with_streams
from madam.kernels import buffers
from madam.kernels.compiled import kernel
from madam.maps.fit import Fit
from madam.model import Method, Model, Prior, is_per_period
from madam.noise import fitting
from madam.noise.draws import gaussians
from madam.noise.fitting import NoiseEstimate
from madam.noise.lines import Line, Stretch, without_lines
from madam.noise.octaves import COUNT, FULL_BEND, POWER, RAW_POWER, SKY, SQUARED_WEIGHT, TIME, VALUE, WEIGHT, WHITE
from madam.noise.spectra import KneeSpectrum
from madam.parallel.log import Log
from madam.parallel.resources import Share
from madam.parallel.submaps import Exchange
from madam.parallel.team import Team
from madam.pointing.grid import PixelGrid
from madam.pointing.mask import SkyMask
from madam.solve.equation import Equation, Problem
from madam.solve.solver import Solver, Wanted, read
from madam.timelines.dataset import Noise
from madam.timelines.noise import with_noise, with_stuck
from madam.timelines.plan import LONGEST_CHUNK, Plan, make_plan, used_periods
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines

# The first solve's prior is a generous one: too much power costs little, and too little leaves stripes in.
BASELINE_SECONDS = 2.0  # with 8 s, steep detectors' stripes reach the others' estimates
LEAST_SAMPLES = 4  # of a baseline
KNEE = 0.3  # cycles per baseline
SLOPE = -2.0
FIRST_CGLIMIT, CGLIMIT = 1e-4, 1e-8
MOST_STEPS = 200
PIXEL_LIMIT = 1e-3
WINDOWS = 12  # that each detector's rough sigma comes from
WINDOW_SAMPLES = 1024
LEAST_SIGMA = 0.5  # of the median: a dead detector must not take all the weight


@dataclass(frozen=True)
class Lessons:
    """What earlier rounds have shown."""

    stuck: dict[str, np.ndarray] = field(default_factory=dict)
    lines: dict[str, list[Line]] = field(default_factory=dict)
    blind: frozenset[str] = frozenset()
    length: int | None = None  # of the baselines, where the usual ones are too long
    estimates: Mapping[str, NoiseEstimate] = field(default_factory=dict)  # for the prior of those


@dataclass(frozen=True)
class FirstMap:
    timelines: Timelines  # with the rough noise
    without_lines: Timelines  # as they were mapped
    reader: Reader
    length: int  # of its baselines: 2ᵏ samples
    values: np.ndarray  # (local pixels, 2 nnz): the map, then a draw of its white noise
    excluded: np.ndarray | None  # a byte for each local pixel
    rough_sigmas: dict[str, float]  # its weights; infinite for a detector that it leaves out
    converged: bool
    lost_sky: float
    samples_per_pixel: float
    extras: FittedExtras | None  # to take off with the map


def _without_lines(
    timelines: Timelines, lines: Mapping[str, Sequence[Line]], mask: SkyMask | None, pixel_grid: PixelGrid
) -> Timelines:
    def subtracted(row: int, start: int, signal: np.ndarray) -> np.ndarray:
        stop = start + signal.size
        group = next(each for each in timelines.observations.groups if start < each.stop)
        own = lines.get(group.detectors[row].name) if row in group.detectors else None
        if not own:
            return signal

        good = timelines.usable(row, start, stop, pixel_grid)
        if mask:
            good[good] = ~mask.covers(timelines.pointing(row, start, stop, pixel_grid).pixels[good], pixel_grid)

        cuts = np.unique(np.clip(timelines.period_edges, start, stop))[1:-1] - start
        periods = map(Stretch, np.split(signal, cuts), np.split(good, cuts))
        return np.concatenate([without_lines(each, own).values for each in periods])

    return replace(timelines, subtracted=subtracted) if lines else timelines


def _scatters(timelines: Timelines, plan: Plan, pixel_grid: PixelGrid, team: Team) -> defaultdict[str, list[float]]:
    """Collective: each detector's, in those windows that have one. The windows do not depend on the ranks."""
    layout = plan.layout
    low, high = plan.sample_range
    found = defaultdict(list)
    with team.together():
        for part in layout.parts:
            first, end = layout.groups[part.group].period_edges[[0, -1]] - layout.origin
            for start in (first + (end - first) * np.arange(WINDOWS) // WINDOWS).tolist():
                for row, name in part.names.items() if low <= start < high else ():
                    stop = min(start + WINDOW_SAMPLES, end, layout.grid.period_edges[-1])
                    if plan.weights[row].at(np.array(start)) > 0:
                        found[name].append(scatter(timelines, row, start, stop, pixel_grid, plan.model.templates))

    merged = defaultdict[str, list[float]](list)
    for name, values in itertools.chain(*(each.items() for each in team.gather(dict(found)))):
        merged[name] += [each for each in values if not math.isnan(each)]
    return merged


def _rough_sigmas(timelines: Timelines, plan: Plan, pixel_grid: PixelGrid, team: Team) -> dict[str, float]:
    """Collective. It is infinite for a detector whose signal does not vary."""
    scatters = _scatters(timelines, plan, pixel_grid, team)
    varying = {name: [each for each in values if each > 0] for name, values in scatters.items()}
    sigmas = {name: float(np.median(values)) for name, values in varying.items() if values}
    if not sigmas and any(scatters.values()):
        raise InputError("No detector's signal varies, so there is no noise to estimate. Check the components.")

    typical = statistics.median_high(sigmas.values() or [1.0])  # also for one that is flagged in every window
    sigmas = {name: max(each, LEAST_SIGMA * typical) for name, each in sigmas.items()}
    return {name: sigmas.get(name, math.inf if scatters[name] else typical) for name in plan.layout.all_names}


def _model(run_model: Model, timelines: Timelines, settings: Settings) -> Model:
    """On the run's finest grid and under its mask, with plain weights. The baselines' length is yet to be chosen."""
    rule = replace(run_model.cross_rule, criterion=Criterion.DROP_SMALL_MODES, limit=PIXEL_LIMIT)
    return Model(
        map_grid=run_model.finest_grid,
        cross_grid=run_model.finest_grid,
        map_rule=rule,
        cross_rule=rule,
        length=None,
        prior=Prior(per_period=is_per_period(settings, run_model.templates), free_ends=True),
        mask=run_model.mask,
        templates=run_model.templates,
        common_modes=run_model.common_modes,
        is_sloped=settings.pixel_model == "sloped" and timelines.description.has_directions,
    )


def _method(run_method: Method) -> Method:
    return Method(
        cglimit=CGLIMIT,
        min_steps=0,
        max_steps=MOST_STEPS,
        accelerate=run_method.accelerate,
        is_rough=True,
        recompute_pointing=run_method.recompute_pointing,
        memory_limit=run_method.memory_limit,
    )


def _plan(
    timelines: Timelines,
    checked: CheckedRun,
    length: int | None,
    share: Share,
    settings: Settings,
    team: Team,
    log: Log,
) -> tuple[Plan, Method]:
    """Collective: with the shortest baselines that fit in memory, from `length` or the usual one on."""
    model = _model(checked.plan.model, timelines, settings)
    method = _method(checked.method)
    with team.together():
        edges = used_periods(settings, timelines, model)

    longest_period = team.max(int(np.diff(edges).max(initial=1)))
    longest = max(min(1 << (longest_period - 1).bit_length(), LONGEST_CHUNK), LEAST_SAMPLES)
    length = length or max(2 ** round(math.log2(BASELINE_SECONDS * timelines.fsample)), LEAST_SAMPLES)
    while True:
        length = min(length, longest)
        plan = make_plan(timelines, edges, replace(model, length=length), team, log)
        try:
            budget = MemoryModel(timelines, plan, method, Work(), team.workers.count).pointing_budget(share, team)
            return plan, replace(method, pointing_budget=budget)
        except InputError as error:
            if length >= longest:
                raise InputError(f"estimate_noise first maps all the data at once. {error}") from None
            length *= 4


@kernel
def _white_noise(triangles: np.ndarray, draws: np.ndarray, out: np.ndarray) -> None:
    """out = L draws in each pixel, where L Lᵀ is its covariance, which may be singular.

    `triangles` is (pixels, upper triangle), `draws` float32 (pixels · nnz or more,), and the zeroed `out` (pixels,
    nnz).
    """
    nnz = out.shape[1]
    left = np.empty((nnz, nnz))
    for p in range(len(out)):
        column = 0
        for j in range(nnz):
            for k in range(j, nnz):
                left[j, k], column = triangles[p, column], column + 1
        column = 0
        for j in range(nnz):
            if left[j, j] > 1e-9 * triangles[p, column]:
                for k in range(j, nnz):
                    out[p, k] += left[j, k] / np.sqrt(left[j, j]) * draws[nnz * p + j]
                for k in range(j + 1, nnz):
                    for m in range(k, nnz):
                        left[k, m] -= left[j, k] * left[j, m] / left[j, j]
            column += nnz - j


def _fit(solver: Solver, problem: Problem, log: Log) -> Fit:
    """Collective."""
    return solver.solve([problem], log, wanted=Wanted.SKY)[0]


def _with_their_errors(extras: FittedExtras, timelines: Timelines) -> FittedExtras:
    """Collective.

    A fitted stream holds some of each detector's own noise. A draw of that gives it back to the residual.
    """
    values = extras.design.views(extras.values.flat.copy())
    for streams, own in zip(extras.design.streams, values.streams, strict=True):
        noise = own_noise(streams, timelines)
        errors = replace(streams, powers=streams.powers * noise / (streams.powers + noise))
        own[:, : streams.stop - streams.start] += errors.draw(seed=0, number=0)
    return replace(extras, values=values)


def _residual_bends(problem: Problem, equation: Equation, fit: Fit, settings: Settings) -> Bends:
    """Collective: from a baseline's length up, which takes no reading."""
    plan = equation.reader.plan
    layout = plan.layout
    residual = problem.sums.copy()
    if fit.extras:
        extras, product = equation.unknowns.zeros(), equation.unknowns.zeros()
        equation.unknowns.extras_of(extras)[:] = fit.extras.design.unscaled(fit.extras.values.flat)
        equation.terms.apply(extras, product)
        residual -= product
    raw_sums = equation.unknowns.baselines(residual)[..., 0].copy()
    assert fit.sky is not None
    equation.scan.projection.subtract_map(fit.sky, residual)
    residual_sums = equation.unknowns.baselines(residual)[..., 0]

    bends = BendSums(problem.timelines, plan, settings, equation.team)
    starts = layout.grid.edges(layout.first, layout.last)[:-1]
    for row, blocks in enumerate(bends.baselines):
        weights = plan.weights[row].at(starts)
        variances = np.divide(1, weights, np.zeros(starts.size), where=weights > 0)
        blocks[COUNT] = equation.scan.normals[row, :, 0, 0] * variances
        blocks[VALUE] = residual_sums[row] * variances
        blocks[SKY] = (raw_sums[row] - residual_sums[row]) * variances
        blocks[TIME] = blocks[COUNT] * (layout.origin + starts)
    return bends.finish()


def _rough_spectra(bends: Bends, sigmas: Mapping[str, float], fsample: float, team: Team) -> dict[str, KneeSpectrum]:
    """Collective. The rough sigma stands in for the bends of single samples."""
    found = {}
    for name in bends.moments:
        moments = bends.total(name)
        moments[0, [WEIGHT, SQUARED_WEIGHT, POWER, WHITE]] = 1, 1, FULL_BEND * sigmas[name] ** 2, FULL_BEND
        moments[0, RAW_POWER] = moments[0, POWER]
        moments[0] *= WINDOWS * WINDOW_SAMPLES / 4  # a median is less exact than a mean
        if fit := fitting.fit(moments, fsample):
            found[name] = fit.estimate.spectrum(fsample)
    return {name: spectrum for each in team.gather(found) for name, spectrum in each.items()}


def _with_probe(sky: np.ndarray, inverses: Inverses, exchange: Exchange, reader: Reader) -> np.ndarray:
    """Collective: (local pixels, 2 nnz), from the owned submaps. With a sloped sky, nnz counts the slopes too."""
    nnz = reader.components
    size = reader.table.pixels_per_submap(reader.pixel_grid)
    values = buffers.zeros((reader.table.count, size, 2 * nnz))
    values[exchange.owned, :, :nnz] = sky
    for k, (slot, submap) in enumerate(zip(exchange.owned.tolist(), exchange.submaps.tolist(), strict=True)):
        draws = gaussians(np.uint64(1), submap * size * nnz, (submap + 1) * size * nnz)
        _white_noise(inverses.triangles[k], draws, values[slot, :, nnz:])
    exchange.share(values)
    return values.reshape(-1, 2 * nnz)


def _with_rough_noise(
    timelines: Timelines, sigmas: Mapping[str, float], spectra: Mapping[str, KneeSpectrum], plan: Plan
) -> Timelines:
    return with_noise(timelines, lambda name: [Noise(sigmas[name], spectra[name])], plan.layout.origin)


def with_guessed_noise(timelines: Timelines, plan: Plan, team: Team, log: Log) -> tuple[Timelines, Plan]:
    """Collective: with rough sigmas and a generous prior, for a solve that must come before the estimate."""
    sigmas = _rough_sigmas(timelines, plan, plan.model.finest_grid, team)
    longest_period = team.max(int(np.diff(plan.layout.grid.period_edges).max(initial=1)))
    knee = KNEE * timelines.fsample / (plan.length or longest_period)
    spectra = {name: KneeSpectrum(each**2 / timelines.fsample, knee, SLOPE) for name, each in sigmas.items()}
    timelines = _with_rough_noise(timelines, sigmas, spectra, plan)
    return timelines, make_plan(timelines, plan.layout.grid.period_edges, plan.model, team, log)


def first_map(
    timelines: Timelines, lessons: Lessons, checked: CheckedRun, share: Share, settings: Settings, team: Team, log: Log
) -> FirstMap:
    """Collective. Without estimates it solves twice: a prior far from the truth adds noise to the largest scales."""
    log = log.aside("first map")
    fsample = timelines.fsample
    plan, method = _plan(timelines, checked, lessons.length, share, settings, team, log)
    model = plan.model
    assert model.length
    timelines = with_stuck(timelines, lessons.stuck, plan.layout.origin)
    timelines = _without_lines(timelines, lessons.lines, model.mask, model.map_grid)

    sigmas = _rough_sigmas(timelines, plan, model.map_grid, team) | dict.fromkeys(lessons.blind, math.inf)
    knee = KNEE * fsample / model.length
    spectra = {name: KneeSpectrum(each**2 / fsample, knee, SLOPE) for name, each in sigmas.items()}
    spectra |= {name: each.spectrum(fsample) for name, each in lessons.estimates.items() if each.sigma < math.inf}
    timelines = _with_rough_noise(timelines, sigmas, spectra, plan)

    reweighted = make_plan(timelines, plan.layout.grid.period_edges, model, team, log)
    reader = Reader(timelines, with_streams(timelines, reweighted, team, log), team)
    first_method = method if lessons.estimates else replace(method, cglimit=FIRST_CGLIMIT)
    solver, problem = read(timelines, reader, first_method, team, log)
    if not lessons.estimates:
        bends = _residual_bends(problem, solver.equation, _fit(solver, problem.copy(), log), settings)
        spectra |= _rough_spectra(bends, sigmas, fsample, team)
        solver = solver.with_spectra_of(_with_rough_noise(timelines, sigmas, spectra, plan), method, log)
    fit = _fit(solver, problem, log)
    assert fit.sky is not None

    pixels = solver.equation.scan.pixels
    exchange = solver.equation.scan.exchange
    outlook = solver.equation.outlook
    del solver, problem  # the pointing's memory is needed

    speeds = list(itertools.chain(*team.gather([each.samples_per_pixel for each in outlook.tracks])))
    return FirstMap(
        timelines=replace(timelines, subtracted=None),
        without_lines=timelines,
        reader=reader,
        length=model.length,
        values=_with_probe(fit.sky, pixels.inverses, exchange, reader),
        excluded=pixels.excluded,
        rough_sigmas=sigmas,
        converged=fit.record.converged,
        lost_sky=outlook.smooth_sky.lost,
        samples_per_pixel=statistics.median(speeds or [1.0]),
        extras=fit.extras and _with_their_errors(fit.extras, _with_rough_noise(timelines, sigmas, spectra, plan)),
    )
