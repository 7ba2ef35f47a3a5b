"""Eq. 7: (FᵀC⁻¹ZF + C_a⁻¹) a = FᵀC⁻¹Zy, written as (K − Bᵀ M B) a = FᵀC⁻¹y − Bᵀ M PᵀC⁻¹y.

K = FᵀC⁻¹F + C_a⁻¹, B = PᵀC⁻¹F, and M = (PᵀC⁻¹P)⁻¹, which is zero in masked and rejected pixels.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.baseline_terms import BaselineTerms
from madam.destripe.binning import map_columns
from madam.kernels import buffers
from madam.kernels.compiled import kernel
from madam.parallel.submaps import Exchange
from madam.parallel.workers import Workers


class PointingMatrix(Protocol):
    def scatter(self, amplitudes: np.ndarray, sky: np.ndarray) -> None: ...

    def gather(self, sky: np.ndarray, amplitudes: np.ndarray) -> None: ...


@kernel
def _move(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.size):
        target[i] += source[i]
        source[i] = 0


def add_up(maps: Sequence[np.ndarray], workers: Workers) -> np.ndarray:
    """Sum the workers' private maps into the first, and leave the others at zero."""
    first, *others = (each.reshape(-1) for each in maps)
    if others:
        workers.ranges(first.size, lambda a, b: [_move(other[a:b], first[a:b]) for other in others])
    return maps[0]


class Projection:
    """B and Bᵀ between this rank's baselines and the distributed map. Each worker has its own parts."""

    def __init__(
        self,
        parts: Sequence[Sequence[PointingMatrix]],
        shape: tuple[int, int],
        nnz: int,
        exchange: Exchange,
        workers: Workers,
    ) -> None:
        self._parts, self._nnz, self._exchange, self._workers = parts, nnz, exchange, workers
        shape = max(shape[0], 1), shape[1]  # an empty baseline's entry points at pixel 0
        self._maps = [buffers.zeros((*shape, map_columns(nnz))) for _ in parts]

    def _scatter(self, amplitudes: np.ndarray) -> np.ndarray:
        sky = self._maps[0]
        self._workers.ranges(len(sky), lambda a, b: sky[a:b].fill(0))

        def scatter(worker: int) -> None:
            for part in self._parts[worker]:
                part.scatter(amplitudes, self._maps[worker])

        self._workers.each(scatter)
        return add_up(self._maps, self._workers)

    def _gather(self, out: np.ndarray) -> None:
        def gather(worker: int) -> None:
            for part in self._parts[worker]:
                part.gather(self._maps[0], out)

        self._workers.each(gather)

    def to_map(self, amplitudes: np.ndarray) -> np.ndarray:
        """B amplitudes, on the owned submaps."""
        sky = self._scatter(amplitudes)
        self._exchange.sum_to_owners(sky)
        return sky[self._exchange.owned, :, : self._nnz]

    def subtract_map(self, owned: np.ndarray, out: np.ndarray) -> None:
        """out −= Bᵀ map, given the map's first components on the owned submaps."""
        sky = self._maps[0]
        sky.fill(0)
        sky[self._exchange.owned, :, : owned.shape[2]] = owned
        self._exchange.share(sky)
        self._gather(out)

    def subtract_sky_term(self, inverses: np.ndarray, amplitudes: np.ndarray, out: np.ndarray) -> None:
        """out −= Bᵀ M B amplitudes"""
        sky, slots = self._scatter(amplitudes), self._exchange.owned

        def multiply(which: np.ndarray) -> None:
            self._workers.ranges(
                which.size, lambda a, b: pixel_matrices.multiply(inverses, which[a:b], slots, self._nnz, sky)
            )

        self._exchange.sum_and_share(sky, sky.shape[2] > self._nnz, multiply)
        self._gather(out)


class System:
    def __init__(self, terms: BaselineTerms, projection: Projection, inverses: np.ndarray) -> None:
        self.terms, self._projection, self._inverses = terms, projection, inverses

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        self.terms.apply(values, out)
        self._projection.subtract_sky_term(self._inverses, values, out)

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        return self.terms.precondition(values, out)
