"""B = PᵀC⁻¹F and its transpose, between this rank's baselines and the distributed map."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.binning import map_columns
from madam.destripe.pointing_matrix.batched import Lanes
from madam.destripe.prior.lanes import LANES
from madam.kernels import buffers
from madam.kernels.compiled import kernel
from madam.parallel.submaps import Exchange
from madam.parallel.workers import Workers


class PointingMatrix(Protocol):
    """The map has the precision of the amplitudes. With `Lanes`, it has LANES values for each of its components."""

    def scatter(self, amplitudes: np.ndarray | Lanes, sky: np.ndarray) -> None:
        """sky += B amplitudes"""

    def gather(self, sky: np.ndarray, amplitudes: np.ndarray | Lanes) -> None:
        """amplitudes −= Bᵀ sky"""


@kernel
def _move(source: np.ndarray, target: np.ndarray) -> None:
    """target += source, and source = 0. Both are (n,), in either precision."""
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
    """Each worker has its own parts, and its own map. Every method is collective."""

    def __init__(
        self,
        parts: Sequence[Sequence[PointingMatrix]],
        shape: tuple[int, int],
        nnz: int,
        exchange: Exchange,
        workers: Workers,
    ) -> None:
        self._parts = parts
        self.nnz = nnz
        self.exchange = exchange
        self._workers = workers
        self._shape = max(shape[0], 1), shape[1]  # an empty baseline's entry points at pixel 0
        self._double = [buffers.zeros((*self._shape, map_columns(nnz))) for _ in parts]
        self._lanes: list[np.ndarray] = []

    def single_maps(self, half: int = 0) -> list[np.ndarray]:
        """Each worker's, in one half of the memory of its double-precision map."""
        return [each.reshape(-1).view(np.float32).reshape(2, *each.shape)[half] for each in self._double]

    def _maps_for(self, amplitudes: np.ndarray | Lanes) -> list[np.ndarray]:
        if isinstance(amplitudes, Lanes):
            shape = *self._shape, self.nnz * LANES
            self._lanes = self._lanes or [buffers.zeros(shape, np.float32) for _ in self._parts]
            return self._lanes
        return self._double if amplitudes.dtype == np.float64 else self.single_maps()

    def release(self) -> None:
        """Return the maps' memory until they are next used."""
        self._lanes = []
        for each in self._double:
            buffers.discard(each)

    def scatter(self, amplitudes: np.ndarray | Lanes) -> np.ndarray:
        """This rank's part of B amplitudes."""
        maps = self._maps_for(amplitudes)
        self._workers.ranges(len(maps[0]), lambda a, b: buffers.clear(maps[0][a:b]))

        def scatter(worker: int) -> None:
            for part in self._parts[worker]:
                part.scatter(amplitudes, maps[worker])

        self._workers.each(scatter)
        return add_up(maps, self._workers)

    def _gather(self, sky: np.ndarray, out: np.ndarray | Lanes) -> None:
        def gather(worker: int) -> None:
            for part in self._parts[worker]:
                part.gather(sky, out)

        self._workers.each(gather)

    def to_map(self, amplitudes: np.ndarray) -> np.ndarray:
        """B amplitudes, on the owned submaps."""
        return self.on_owned(self.scatter(amplitudes))

    def on_owned(self, sky: np.ndarray) -> np.ndarray:
        """The sum of the ranks' parts, which it overwrites."""
        self.exchange.sum_to_owners(sky)
        return sky[self.exchange.owned, :, : self.nnz]

    def on_local_pixels(self, owned: np.ndarray) -> np.ndarray:
        """(local pixels, components), of a map on the owned submaps."""
        sky = np.zeros((*self._shape, owned.shape[2]))
        sky[self.exchange.owned] = owned
        self.exchange.share(sky)
        return sky.reshape(-1, owned.shape[2])

    def subtract_map(self, owned: np.ndarray, out: np.ndarray) -> None:
        """out −= Bᵀ map, given the map's first components on the owned submaps."""
        sky = self._maps_for(out)[0]
        buffers.clear(sky)
        sky[self.exchange.owned, :, : owned.shape[2]] = owned
        self.exchange.share(sky)
        self._gather(sky, out)

    def at_owners(self, sky: np.ndarray, change: Callable[[np.ndarray], None]) -> None:
        """Sum the ranks' maps, call change(positions among the owned submaps) on the sums, and share the result."""

        def on_all_workers(which: np.ndarray) -> None:
            self._workers.ranges(which.size, lambda a, b: change(which[a:b]))

        is_padded = sky.shape[2] == self.nnz + 1
        self.exchange.sum_and_share(sky, is_padded, on_all_workers)

    def solved_map(self, inverses: np.ndarray, amplitudes: np.ndarray | Lanes, binned: np.ndarray | None) -> np.ndarray:
        """W B amplitudes, on this rank's pixels. `binned` gets B amplitudes on the owned submaps."""
        sky = self.scatter(amplitudes)
        slots = self.exchange.owned
        multiply = pixel_matrices.multiply_lanes if isinstance(amplitudes, Lanes) else pixel_matrices.multiply

        def solve(which: np.ndarray) -> None:
            if binned is not None:
                binned[which] = sky[slots[which], :, : self.nnz]
            multiply(inverses, which, slots, self.nnz, sky)

        self.at_owners(sky, solve)
        return sky

    def subtract_sky_term(
        self,
        inverses: np.ndarray,
        amplitudes: np.ndarray | Lanes,
        out: np.ndarray | Lanes,
        binned: np.ndarray | None = None,
    ) -> None:
        """out −= Bᵀ W B amplitudes. `binned` is as in `solved_map`."""
        self._gather(self.solved_map(inverses, amplitudes, binned), out)
