"""K = FᵀC⁻¹F + C_a⁻¹, the part of Eq. 7 that needs no map, and the preconditioner that inverts it."""

from typing import Protocol

import numpy as np

from madam.destripe.pixel_matrices import SINGULAR
from madam.destripe.tiles import Tiles
from madam.kernels import buffers
from madam.kernels.compiled import kernel, summing_kernel
from madam.parallel.workers import Workers


class BaselineTerms(Protocol):
    """Vectors are flat, in either precision. Baselines that neither data nor prior constrain stay at zero.

    `apply`, `precondition`, `levels` and `fit_within_pieces` are collective.
    """

    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        """out = K values, with errors of up to `tolerance` times FᵀC⁻¹F values if that is quicker."""

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        """out ≈ K⁻¹ values; returns this rank's values · out."""

    def shift(self, values: np.ndarray, constant: float) -> None:
        """Add a constant offset to every constrained baseline."""

    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        """This rank's part of the sum over each piece. Without a prior, each amplitude is a piece."""

    def levels(self, piece_sums: np.ndarray) -> np.ndarray:
        """From those of FᵀC⁻¹y, each piece's level in the best fit to y that the prior leaves wholly free."""

    def add_levels(self, levels: np.ndarray, values: np.ndarray) -> None:
        """Add each piece's level to its baselines."""

    def fit_within_pieces(self, sums: np.ndarray, levels: np.ndarray, room: np.ndarray, out: np.ndarray) -> None:
        """Fill the zeroed `out` with nearly K⁻¹ sums, less the pieces' `levels`. `room` is a zeroed vector to use."""

    def precondition_tile(self, tile: int, worker: int, values: np.ndarray, out: np.ndarray) -> float:
        """`precondition` on one tile, where the terms have tiles."""

    def count_free(self) -> float:
        """This rank's share of the levels that the data alone fix. Each takes a degree of freedom from χ²."""


@kernel
def _scale(normals: np.ndarray, factor: float, values: np.ndarray, out: np.ndarray) -> None:
    for i in range(values.size):
        out[i] = factor * normals[i] * values[i]


@summing_kernel
def _divide(normals: np.ndarray, values: np.ndarray, out: np.ndarray) -> float:
    product = 0.0
    for i in range(values.size):
        out[i] = values[i] / normals[i] if normals[i] > 0 else 0.0
        product += np.float64(values[i]) * out[i]
    return product


class _WithoutPrior:
    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        raise NotImplementedError

    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        return values

    def levels(self, piece_sums: np.ndarray) -> np.ndarray:
        levels = buffers.zeros(piece_sums.size, piece_sums.dtype)
        self.precondition(piece_sums, levels)
        return levels

    def add_levels(self, levels: np.ndarray, values: np.ndarray) -> None:
        values += levels

    def fit_within_pieces(self, sums: np.ndarray, levels: np.ndarray, room: np.ndarray, out: np.ndarray) -> None:
        """The levels are all there is."""

    def precondition_tile(self, tile: int, worker: int, values: np.ndarray, out: np.ndarray) -> float:
        raise NotImplementedError


class DiagonalTerms(_WithoutPrior):
    """Constant baselines without a prior. `damping` adds that fraction of FᵀC⁻¹F."""

    def __init__(self, normals: np.ndarray, damping: float, workers: Workers, tiles: Tiles | None = None) -> None:
        self._normals, self._factor, self._workers = normals.reshape(-1), 1 + damping, workers
        self._tiles, self._count = tiles, normals.shape[1]

    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        self._workers.ranges(values.size, lambda a, b: _scale(self._normals[a:b], self._factor, values[a:b], out[a:b]))

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        return sum(self._workers.ranges(values.size, lambda a, b: _divide(self._normals[a:b], values[a:b], out[a:b])))

    def precondition_tile(self, tile: int, worker: int, values: np.ndarray, out: np.ndarray) -> float:
        assert self._tiles
        runs = self._tiles.runs_of(tile).tolist()
        spans = (slice(row * self._count + first, row * self._count + last) for row, first, last, _ in runs)
        return sum(_divide(self._normals[own], values[own], out[own]) for own in spans)

    def shift(self, values: np.ndarray, constant: float) -> None:
        np.add(values, constant, out=values, where=self._normals > 0)

    def count_free(self) -> float:
        return np.count_nonzero(self._normals) / self._factor


class BlockTerms(_WithoutPrior):
    """Several functions per baseline. A baseline with too few samples gets the least-norm fit."""

    def __init__(self, normals: np.ndarray, damping: float) -> None:
        size = normals.shape[-1]
        self._blocks = normals.reshape(-1, size, size) * (1 + damping * np.eye(size))
        self._damping = damping
        self._inverses = np.linalg.pinv(self._blocks, SINGULAR, hermitian=True)

    @staticmethod
    def _multiply(blocks: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        np.einsum("bij,bj->bi", blocks, values.reshape(blocks.shape[:2]), out=out.reshape(blocks.shape[:2]))

    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        self._multiply(self._blocks, values, out)

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        self._multiply(self._inverses, values, out)
        return float(np.einsum("i,i->", values, out))

    def shift(self, values: np.ndarray, constant: float) -> None:
        values.reshape(self._blocks.shape[:2])[self._blocks[:, 0, 0] > 0, 0] += constant

    def count_free(self) -> float:
        return float(np.einsum("bij,bji->", self._inverses, self._blocks)) / (1 + self._damping)
