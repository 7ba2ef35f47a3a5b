"""The offset of all baselines, which as a rule the data cannot tell from one of the map."""

import functools
from typing import NamedTuple

import numpy as np

from madam.destripe.cg.linear import NullSpace
from madam.destripe.cg.state import FREE
from madam.destripe.pixel_matrices import Criterion
from madam.destripe.vectors import Vectors
from madam.solve.equation import Equation


class _Weights(NamedTuple):
    of_unknowns: np.ndarray  # FᵀC⁻¹F times the offset
    total: float  # the offset times that


class Monopole(NullSpace):
    """From zero and in double precision, CG keeps the baselines' weighted mean at zero. Otherwise it needs this."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._vectors = Vectors(equation.team)

    @functools.cached_property
    def _weights(self) -> _Weights | None:
        """None if the data fix the offset."""
        equation = self._equation
        scan, model = equation.scan, equation.model
        may_drop_intensity = model.cross_rule.criterion == Criterion.DROP_SMALL_MODES
        if not (scan.general_weights or may_drop_intensity or model.damping or model.has_extras):
            return _Weights(scan.normals.reshape(-1), scan.weight)  # known without a pass over the pointing

        offset, weights, product = (equation.unknowns.zeros() for _ in range(3))
        equation.levels.shift(offset, 1.0)
        equation.terms.apply(offset, weights)
        equation.system.apply(offset, product)
        total = self._vectors.dot(weights, offset)
        return _Weights(weights, total) if self._vectors.dot(product, offset) < FREE * total else None

    def remove(self, solution: np.ndarray) -> None:
        """Shift all baselines so that their weighted mean is zero."""
        if weights := self._weights:
            mean = self._vectors.dot(weights.of_unknowns, solution) / weights.total
            self._equation.levels.shift(solution, -mean)

    def make_consistent(self, residual: np.ndarray) -> float | None:
        """A stiff prior magnifies the rounding of large offsets a million times, and CG would diverge."""
        equation = self._equation
        if not equation.terms.is_stiff or not (weights := self._weights):
            return None
        along_offset = equation.team.sum(equation.levels.piece_sums(residual).sum())
        return self._vectors.subtract(residual, along_offset / weights.total, weights.of_unknowns)
