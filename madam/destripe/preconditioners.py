"""M ≈ K⁻¹, which CG applies to each residual. prior/preconditioner.py has the kind with a prior."""

from abc import ABC, abstractmethod

import numpy as np

from madam.destripe.pixel_matrices import SINGULAR
from madam.destripe.terms import multiply_blocks
from madam.destripe.tiles import Tiles
from madam.kernels.compiled import summing_kernel
from madam.parallel.workers import Workers


class Preconditioner(ABC):
    """Symmetric, and zero on the baselines that neither data nor prior constrain.

    The one-pass step calls `apply_tile` in place of `apply`, and only where `is_tiled` is set. So one that wraps
    another is applied whole at every step, unless it says itself that it works tile by tile.
    """

    is_tiled = False  # the same on all ranks

    @abstractmethod
    def apply(self, values: np.ndarray, out: np.ndarray) -> float:
        """Collective: out = M values. Returns this rank's values · out."""

    def apply_tile(self, tile: int, worker: int, values: np.ndarray, out: np.ndarray) -> float:
        """The same for the baselines of one tile, from that tile's values alone."""
        raise NotImplementedError("needed where is_tiled is set")


@summing_kernel
def _divide(normals: np.ndarray, values: np.ndarray, out: np.ndarray) -> float:
    """out = values / normals, or 0 where a normal is. Returns values · out.

    All three are (n,), and `values` and `out` may be float32.
    """
    product = 0.0
    for i in range(values.size):
        out[i] = values[i] / normals[i] if normals[i] > 0 else 0.0
        product += np.float64(values[i]) * out[i]
    return product


class DiagonalPreconditioner(Preconditioner):
    def __init__(self, normals: np.ndarray, workers: Workers, tiles: Tiles | None = None) -> None:
        self._normals = normals.reshape(-1)
        self._row_size = normals.shape[1]
        self._workers = workers
        self._tiles = tiles
        self.is_tiled = tiles is not None

    def _apply_to(self, start: int, stop: int, values: np.ndarray, out: np.ndarray) -> float:
        return _divide(self._normals[start:stop], values[start:stop], out[start:stop])

    def apply(self, values: np.ndarray, out: np.ndarray) -> float:
        return sum(self._workers.ranges(values.size, lambda start, stop: self._apply_to(start, stop, values, out)))

    def apply_tile(self, tile: int, worker: int, values: np.ndarray, out: np.ndarray) -> float:
        assert self._tiles
        product = 0.0
        for row, first, last, _ in self._tiles.runs_of(tile).tolist():
            origin = row * self._row_size
            product += self._apply_to(origin + first, origin + last, values, out)
        return product


class BlockPreconditioner(Preconditioner):
    """A baseline with too few samples for its functions gets the least-norm fit."""

    def __init__(self, blocks: np.ndarray) -> None:
        self.inverses = np.linalg.pinv(blocks, SINGULAR, hermitian=True)

    def apply(self, values: np.ndarray, out: np.ndarray) -> float:
        multiply_blocks(self.inverses, values, out)
        return float(np.einsum("i,i->", values, out))
