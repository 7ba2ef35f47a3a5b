"""CG's step with one pass over the pointing instead of two, for pointing that has to be made again each time.

A tile's residual is complete once that tile has been gathered. If the preconditioner works within tiles, its result z
can be scattered at once, while the tile's pointing is still at hand. The rest follows on the map:

    B p = B z + β B p′        p · A p = p · K p − (B p) · W (B p)
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from madam.destripe.preconditioners import Preconditioner
from madam.destripe.projection import PointingMatrix, Projection, add_up
from madam.destripe.system import System
from madam.destripe.terms import Terms
from madam.destripe.vectors import Batch, Workspace
from madam.kernels import buffers
from madam.kernels.compiled import summing_kernel
from madam.parallel.team import Team


class TiledPointing(Protocol):
    def each_tile(self) -> Iterator[tuple[int, PointingMatrix]]:
        """Each tile's number, and its pointing, which lasts until the next is asked for."""


@summing_kernel
def _turn_and_solve(
    triangles: np.ndarray, which: np.ndarray, slots: np.ndarray, beta: float, binned: np.ndarray, maps: np.ndarray
) -> float:
    """On these submaps, binned = maps + beta · binned, and maps = W binned. Returns binned · maps.

    `triangles` is W (owned submaps, pixels, 1 or 6), and `binned` is (owned submaps, pixels, 1 or 3). `maps` is (slots,
    pixels, 1 or 4). `which` picks among the owned submaps, and `slots` has the slot of each.

    `which` and `slots` are int64, and `binned` and `maps` are float32.
    """
    total = 0.0
    for k in which:
        t, s, m = triangles[k], binned[k], maps[slots[k]]
        for p in range(len(m)):
            i = s[p, 0] = m[p, 0] + beta * s[p, 0]
            if s.shape[1] == 1:
                m[p, 0] = t[p, 0] * i
                total += t[p, 0] * i * i
                continue
            q = s[p, 1] = m[p, 1] + beta * s[p, 1]
            u = s[p, 2] = m[p, 2] + beta * s[p, 2]
            a, b, c, d, e, f = t[p, 0], t[p, 1], t[p, 2], t[p, 3], t[p, 4], t[p, 5]
            of_i, of_q, of_u = a * i + b * q + c * u, b * i + d * q + e * u, c * i + e * q + f * u
            m[p, 0], m[p, 1], m[p, 2] = of_i, of_q, of_u
            total += i * of_i + q * of_q + u * of_u
    return total


class OnePassSystem(System):
    """`pointing` has each worker's tiles. A batch shares its two passes instead, and double precision takes two."""

    def __init__(
        self,
        terms: Terms,
        preconditioner: Preconditioner,
        projection: Projection,
        inverses: np.ndarray,
        pointing: Sequence[TiledPointing],
        team: Team,
    ) -> None:
        assert preconditioner.is_tiled
        super().__init__(terms, preconditioner, projection, inverses, True, team)
        self._pointing = pointing
        self._binned = buffers.zeros((*inverses.shape[:2], projection.nnz), np.float32)  # B p, on the owned submaps
        self._stepping: Workspace | None = None  # the one whose W B p is in the map
        self._ahead: Workspace | None = None  # the one whose B z is
        self._rz: float | None = None  # of that z, until CG asks for it
        self._half = 0  # of the first worker's memory for maps, which holds either

    def apply(self, values: np.ndarray, out: np.ndarray, binned: np.ndarray | None = None) -> None:
        self._stepping = self._ahead = self._rz = None
        super().apply(values, out, binned)

    def _solve_map(self, beta: float) -> float:
        """From B z in the map to W B p. Returns (B p) · W (B p)."""
        projection = self._projection
        sky = projection.single_maps(self._half)[0]
        shares: list[float] = []

        def solve(which: np.ndarray) -> None:
            shares.append(_turn_and_solve(self._inverses, which, projection.exchange.owned, beta, self._binned, sky))

        projection.at_owners(sky, solve)
        return self._team.sum(sum(sorted(shares), 0.0))

    def multiply(self, spaces: Sequence[Workspace], batch: Batch | None) -> list[float]:
        space = spaces[0]
        beta = space.beta if self._ahead is space else None
        self._stepping = self._ahead = None
        if len(spaces) > 1 or not space.in_single:
            return super().multiply(spaces, batch)

        if beta is None:  # the last pass has not left this direction's B z
            self._projection.scatter(space.direction)
            self._binned.fill(0)
            self._half = 0
        of_sky = self._solve_map(beta or 0.0)
        self._terms.apply(space.direction, space.product, space.tolerance)

        self._stepping = space
        space.fast_paths.add("one pass")
        return [self._vectors.dot(space.direction, space.product) - of_sky]

    def descend(self, space: Workspace, alpha: float) -> float:
        if self._stepping is not space:
            return super().descend(space, alpha)
        projection = self._projection
        r = space.residual
        z = space.product  # K p, until the sweep overwrites it

        self._vectors.subtract(r, alpha, z)
        sky = projection.single_maps(self._half)[0]
        sky *= -alpha

        self._half = 1 - self._half
        targets = [projection.single_maps(self._half)[0], *projection.single_maps()[1:]]
        buffers.clear(targets[0])

        def sweep(worker: int) -> float:
            rz = 0.0
            for tile, pointing in self._pointing[worker].each_tile():
                pointing.gather(sky, r)
                rz += self._preconditioner.apply_tile(tile, worker, r, z)
                pointing.scatter(z, targets[worker])
            return rz

        self._rz = self._team.sum(sum(self._team.workers.each(sweep)))
        add_up(targets, self._team.workers)
        self._stepping = None
        self._ahead = space
        return self._vectors.dot(r, r)

    def precondition(self, space: Workspace) -> float:
        rz = self._rz
        self._rz = None
        return super().precondition(space) if rz is None else rz
