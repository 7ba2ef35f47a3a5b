"""The χ² that a solve has reached, and what it says of the model."""

import functools
from typing import Any

from madam.destripe.cg.state import State
from madam.diagnosis.causes import explain, slopes_within_pixels
from madam.diagnosis.outlook import NOTICEABLE_LOSS
from madam.joint.coarse import CoarseLevel
from madam.parallel.log import Log
from madam.parallel.sparse_map import SparseMap
from madam.products.goodness import Goodness, Misfit, is_scaled, warn_of
from madam.solve.equation import Equation, Problem

EXACT = 1e-6  # of the χ² that slopes within pixels would leave
ABOVE_NOISE = 10  # times the slopes that white noise gives a map


class Judge:
    """Of one equation's solves. Every method is collective."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._pixels = equation.scan.pixels
        self._team = equation.team
        self._has_explained = False

    @functools.cached_property
    def _dof(self) -> float:
        """A baseline under the prior takes none: its term in χ² gives back what it fits."""
        levels = self._team.sum(self._equation.levels.free_count)
        monopole = self._equation.reader.nnz != 2  # which both the levels and the map could fit
        return self._pixels.usable("samples") - self._pixels.values - levels + monopole

    def _destriped(self, problem: Problem, state: State) -> SparseMap:
        binned = problem.binned
        removed = self._equation.scan.projection.to_map(state.solution) if state.binned is None else state.binned
        cleaned = problem.pixel_sums - removed
        return SparseMap(binned.pixel_grid, binned.submaps, self._equation.sky_of(cleaned)[..., : binned.nnz], 0.0)

    def _has_nothing_to_lose(self, goodness: Goodness, problem: Problem, state: State) -> bool:
        """A simulated sky may be constant in pixels, which only data without noise can show.

        A coarse map is deep, so if it shows only noise, there is no sky.
        """
        equation = self._equation
        is_noiseless = goodness.chi2 <= EXACT * goodness.energy
        if not is_noiseless and not equation.outlook.is_coarse:
            return False

        slopes = slopes_within_pixels(equation.outlook.tracks, self._destriped(problem, state), self._team)
        if is_noiseless:
            return goodness.chi2 < EXACT * slopes * goodness.dof
        of_noise = (goodness.per_dof or 0) * self._pixels.values / (3 * self._pixels.usable("samples"))
        return slopes < ABOVE_NOISE * of_noise

    def _lost_to_extras(self, goodness: Goodness, problem: Problem, state: State) -> Misfit | None:
        """Extras weaken the largest scales alone, so that is news only where the loss exceeds their errors."""
        coarse = self._equation.preconditioner
        if not isinstance(coarse, CoarseLevel) or not self._equation.model.fits_contaminants:
            return None
        outlook = self._equation.outlook
        sky = self._destriped(problem, state).values
        noise = min(goodness.per_dof or 0, 1) ** 0.5
        worst = None
        for errors in (each for each in coarse.errors if each.degree):
            lost = outlook.lost_of_polynomials(errors.degree, errors.size, errors.mean_excess)
            if lost > NOTICEABLE_LOSS and lost * coarse.rms_in(sky, errors) > 2 * noise * errors.rms:
                worst = max(worst or (0.0, 0.0), (lost, errors.size))
        return outlook.loss_warning(*worst, "the templates or the streams take") if worst else None

    def fit(self, problem: Problem, state: State, log: Log) -> dict[str, Any]:
        """The summary's entry. It is in the log too, with a warning for each misfit."""
        team = self._team
        model = self._equation.model
        outlook = self._equation.outlook
        scaled = is_scaled(problem.timelines, model.weighting, team)
        goodness = Goodness(state.chi2, self._dof, team.sum(problem.energy), scaled)
        log.say(f"  Fit: {goodness}")

        lost_sky = outlook.lost_sky() or self._lost_to_extras(goodness, problem, state)
        if lost_sky and self._has_nothing_to_lose(goodness, problem, state):
            lost_sky = None
        kinds = warn_of(filter(None, [lost_sky, outlook.long_baselines()]), log)

        if goodness.too_high and state.converged:
            kinds.append("chi2")
            if not self._has_explained:
                sky = self._destriped(problem, state)
                warn_of([explain(goodness, outlook, problem.timelines, sky, team)], log, problem.label)
            self._has_explained = True
        return goodness.entry(kinds)
