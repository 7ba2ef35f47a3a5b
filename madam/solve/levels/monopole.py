"""The offset of all baselines, which as a rule the data cannot tell from one of the map."""

import functools

import numpy as np

from madam.config.keys import Settings
from madam.destripe.convergence import FREE
from madam.destripe.prior.terms import PriorTerms
from madam.destripe.vectors import Vectors
from madam.kernels import buffers
from madam.parallel.team import Team
from madam.solve.equation import Equation


class Monopole:
    """From zero and in double precision, CG keeps the baselines' weighted mean at zero. Otherwise it needs this."""

    def __init__(self, equation: Equation, settings: Settings, team: Team) -> None:
        self._equation, self._settings, self._vectors = equation, settings, Vectors(team)

    @functools.cached_property
    def _weights(self) -> tuple[np.ndarray, float] | None:
        """FᵀC⁻¹F times the offset, and the offset times that. None if the data fix it."""
        equation, settings = self._equation, self._settings
        if (
            not equation.general_weights
            and settings.pixmode_cross != 4
            and (settings.kfilter or not settings.diagfilter)
        ):
            return equation.normals.reshape(-1), equation.weight  # known without a pass over the pointing
        ones, weights, product = (buffers.zeros(equation.normals[..., 0].size) for _ in range(3))
        equation.system.terms.shift(ones, 1.0)
        equation.system.terms.apply(ones, weights)
        equation.system.apply(ones, product)
        total = self._vectors.dot(weights, ones)
        return (weights, total) if self._vectors.dot(product, ones) < FREE * total else None

    def remove(self, amplitudes: np.ndarray) -> None:
        """Collective."""
        if self._weights:
            weights, total = self._weights
            self._equation.system.terms.shift(amplitudes, -self._vectors.dot(weights, amplitudes) / total)

    def make_consistent(self, residual: np.ndarray) -> float | None:
        """Collective. A stiff prior magnifies the rounding of large offsets a million times, and CG would diverge."""
        terms = self._equation.system.terms
        if not isinstance(terms, PriorTerms) or not self._weights:
            return None
        weights, total = self._weights
        return self._vectors.subtract(
            residual, self._vectors.team.sum(terms.piece_sums(residual).sum()) / total, weights
        )
