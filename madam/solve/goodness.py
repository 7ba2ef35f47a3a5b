"""The χ² that a solve has reached, and what it says of the model."""

import functools
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.destripe import cg, pixel_matrices
from madam.destripe.pixel_matrices import Criterion
from madam.diagnosis.causes import explain, slopes_within_pixels
from madam.diagnosis.outlook import COARSE
from madam.parallel.log import Log
from madam.parallel.sparse_map import SparseMap
from madam.parallel.team import Team
from madam.products.goodness import Goodness, is_scaled, warn_of
from madam.solve.equation import Equation, SignalSums
from madam.timelines.timelines import Timelines

EXACT = 1e-6  # of the χ² that slopes within pixels would leave
ABOVE_NOISE = 10  # times the slopes that white noise gives a map


class Judge:
    """Of one equation's solves. Every method is collective."""

    def __init__(self, equation: Equation, settings: Settings, team: Team) -> None:
        self._equation = equation
        self._settings = settings
        self._team = team
        self._has_explained = False

    def _pixel_values(self) -> float:
        equation, settings = self._equation, self._settings
        nnz = equation.reader.nnz
        if settings.pixmode_cross <= Criterion.CONDITION and not settings.incomplete_matrices:
            return nnz * equation.pixels.usable("pixels")
        return self._team.sum(pixel_matrices.count_modes(equation.pixels.inverses, equation.matrices, nnz))

    @functools.cached_property
    def _dof(self) -> float:
        """A baseline under the prior takes none: its term in χ² gives back what it fits."""
        levels = self._team.sum(self._equation.system.terms.count_free())
        monopole = self._equation.reader.nnz != 2  # which both the levels and the map could fit
        return self._equation.pixels.usable("samples") - self._pixel_values() - levels + monopole

    def _destriped(self, sums: SignalSums, amplitudes: np.ndarray) -> SparseMap:
        equation, binned = self._equation, sums.binned
        cleaned = binned.sums - equation.projection.to_map(amplitudes)
        sky = pixel_matrices.solve(equation.pixels.inverses, cleaned, binned.nnz)
        return SparseMap(binned.pixel_grid, binned.submaps, sky, 0.0)

    def _has_nothing_to_lose(self, goodness: Goodness, sums: SignalSums, state: cg.State) -> bool:
        """A simulated sky may be constant in pixels, which only data without noise can show.

        A coarse map is deep, so if it shows only noise, there is no sky.
        """
        equation = self._equation
        is_noiseless = goodness.chi2 <= EXACT * goodness.energy
        if not is_noiseless and equation.reader.cross_grid.side > COARSE:
            return False
        slopes = slopes_within_pixels(equation.outlook.tracks, self._destriped(sums, state.solution), self._team)
        if is_noiseless:
            return goodness.chi2 < EXACT * slopes * goodness.dof
        of_noise = (goodness.per_dof or 0) * self._pixel_values() / (3 * equation.pixels.usable("samples"))
        return slopes < ABOVE_NOISE * of_noise

    def fit(self, timelines: Timelines, sums: SignalSums, state: cg.State, label: str, log: Log) -> dict[str, Any]:
        """The summary's entry. It is in the log too, with a warning for each misfit."""
        team, outlook = self._team, self._equation.outlook
        goodness = Goodness(state.chi2, self._dof, team.sum(sums.energy), is_scaled(timelines, self._settings, team))
        log.say(f"  Fit: {goodness}")

        lost_sky = outlook.lost_sky(self._equation.reader.cross_grid.side)
        if lost_sky and self._has_nothing_to_lose(goodness, sums, state):
            lost_sky = None
        kinds = warn_of(filter(None, [lost_sky, outlook.long_baselines()]), log)

        if goodness.too_high and state.converged:
            kinds.append("chi2")
            if not self._has_explained:
                sky = self._destriped(sums, state.solution)
                warn_of([explain(goodness, outlook, timelines, sky, team)], log, label)
            self._has_explained = True
        return goodness.entry(kinds)
