"""Eq. 7: (FᵀC⁻¹ZF + C_a⁻¹) a = FᵀC⁻¹Zy, written as (K − Bᵀ M B) a = FᵀC⁻¹y − Bᵀ M PᵀC⁻¹y.

K = FᵀC⁻¹F + C_a⁻¹, B = PᵀC⁻¹F, and M = (PᵀC⁻¹P)⁻¹, which is zero in masked and rejected pixels.
"""

from collections.abc import Sequence

import numpy as np

from madam.destripe.baseline_terms import BaselineTerms
from madam.destripe.pointing_matrix.batched import Lanes
from madam.destripe.projection import Projection
from madam.destripe.vectors import Batch, Vectors, Workspace
from madam.parallel.team import Team

FEWEST_IN_LANES = 4  # the work on the map is that of all lanes, however few are in use


class System:
    """The operator that CG works with. `batches` says whether all ranks' pointing takes `Lanes`."""

    def __init__(
        self, terms: BaselineTerms, projection: Projection, inverses: np.ndarray, batches: bool, team: Team
    ) -> None:
        self.terms, self._projection, self._inverses = terms, projection, inverses
        self._batches, self._vectors = batches, Vectors(team)

    def apply(self, values: np.ndarray, out: np.ndarray, binned: np.ndarray | None = None) -> None:
        self.terms.apply(values, out)
        self._projection.subtract_sky_term(self._inverses, values, out, binned)

    def multiply(self, spaces: Sequence[Workspace], batch: Batch | None) -> list[float]:
        lanes = [each.lane for each in spaces if each.lane is not None]
        together = self._batches and len(lanes) >= FEWEST_IN_LANES
        for each in spaces:
            self.terms.apply(each.direction, each.product, each.tolerance)
            if each.lane is None or not together:
                self._projection.subtract_sky_term(self._inverses, each.direction, each.product)
            else:
                each.fast_paths.add("batch")
        if batch and together:
            directions, products = Lanes.of(batch.directions, lanes, 0), Lanes.of(batch.products, lanes, batch.size)
            self._projection.subtract_sky_term(self._inverses, directions, products)
        return [self._vectors.dot(each.direction, each.product) for each in spaces]

    def descend(self, space: Workspace, alpha: float) -> float:
        return self._vectors.subtract(space.residual, alpha, space.product)

    def precondition(self, space: Workspace) -> float:
        return self._vectors.team.sum(self.terms.precondition(space.residual, space.product))
