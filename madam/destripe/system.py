"""Eq. 7: (FᵀC⁻¹ZF + C_a⁻¹) a = FᵀC⁻¹Zy, written as (K − Bᵀ W B) a = FᵀC⁻¹y − Bᵀ W PᵀC⁻¹y.

K = FᵀC⁻¹F + C_a⁻¹, B = PᵀC⁻¹F, and W = (PᵀC⁻¹P)⁻¹, which is zero in masked and rejected pixels.
"""

from collections.abc import Sequence

import numpy as np

from madam.destripe.pointing_matrix.batched import Lanes
from madam.destripe.preconditioners import Preconditioner
from madam.destripe.projection import Projection
from madam.destripe.terms import Terms
from madam.destripe.vectors import Batch, Vectors, Workspace
from madam.parallel.team import Team

FEWEST_IN_LANES = 4  # the work on the map is that of all lanes, however few are in use


class SystemWithoutSky:
    """A = K, as a `cg.Operator`."""

    trusted_fall = 1e-12

    def __init__(self, terms: Terms, preconditioner: Preconditioner, team: Team) -> None:
        self._terms = terms
        self._preconditioner = preconditioner
        self._team = team
        self._vectors = Vectors(team)

    def apply(self, values: np.ndarray, out: np.ndarray, binned: np.ndarray | None = None) -> None:
        self._terms.apply(values, out)

    def _subtract_sky_terms(self, spaces: Sequence[Workspace], batch: Batch | None) -> None:
        """There are none."""

    def multiply(self, spaces: Sequence[Workspace], batch: Batch | None) -> list[float]:
        for each in spaces:
            self._terms.apply(each.direction, each.product, each.tolerance)
        self._subtract_sky_terms(spaces, batch)
        return [self._vectors.dot(each.direction, each.product) for each in spaces]

    def descend(self, space: Workspace, alpha: float) -> float:
        return self._vectors.subtract(space.residual, alpha, space.product)

    def precondition(self, space: Workspace) -> float:
        return self._team.sum(self._preconditioner.apply(space.residual, space.product))


class System(SystemWithoutSky):
    """A = K − Bᵀ W B. `inverses` is W on the owned submaps, and `has_lanes` says if all ranks' pointing takes them."""

    def __init__(
        self,
        terms: Terms,
        preconditioner: Preconditioner,
        projection: Projection,
        inverses: np.ndarray,
        has_lanes: bool,
        team: Team,
    ) -> None:
        super().__init__(terms, preconditioner, team)
        self._projection = projection
        self._inverses = inverses
        self._has_lanes = has_lanes

    def apply(self, values: np.ndarray, out: np.ndarray, binned: np.ndarray | None = None) -> None:
        self._terms.apply(values, out)
        self._projection.subtract_sky_term(self._inverses, values, out, binned)

    def _subtract_sky_terms(self, spaces: Sequence[Workspace], batch: Batch | None) -> None:
        lanes = [each.lane for each in spaces if each.lane is not None]
        together = self._has_lanes and len(lanes) >= FEWEST_IN_LANES
        for each in spaces:
            if together and each.lane is not None:
                each.fast_paths.add("batch")
            else:
                self._projection.subtract_sky_term(self._inverses, each.direction, each.product)

        if batch and together:
            directions = Lanes.of(batch.directions, lanes, 0)
            products = Lanes.of(batch.products, lanes, batch.size)
            self._projection.subtract_sky_term(self._inverses, directions, products)
