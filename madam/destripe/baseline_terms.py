"""K = FᵀC⁻¹F + C_a⁻¹, the part of Eq. 7 that needs no map, and the preconditioner that inverts it."""

from typing import Protocol

import numpy as np

from madam.destripe.pixel_matrices import SINGULAR
from madam.kernels.compiled import kernel, summing_kernel
from madam.parallel.workers import Workers


class BaselineTerms(Protocol):
    """Vectors are flat. Baselines that neither data nor prior constrain stay at zero."""

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        """out = K values"""

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        """out ≈ K⁻¹ values; returns this rank's values · out."""

    def shift(self, values: np.ndarray, constant: float) -> None:
        """Add a constant offset to every constrained baseline."""

    def offsets(self, sums: np.ndarray, out: np.ndarray) -> None:
        """From FᵀC⁻¹y, fill the zeroed `out` with the best fit to y that the prior leaves wholly free."""


@kernel
def _scale(normals: np.ndarray, factor: float, values: np.ndarray, out: np.ndarray) -> None:
    for i in range(values.size):
        out[i] = factor * normals[i] * values[i]


@summing_kernel
def _divide(normals: np.ndarray, values: np.ndarray, out: np.ndarray) -> float:
    product = 0.0
    for i in range(values.size):
        out[i] = values[i] / normals[i] if normals[i] > 0 else 0.0
        product += values[i] * out[i]
    return product


class DiagonalTerms:
    """Constant baselines without a prior. `damping` adds that fraction of FᵀC⁻¹F."""

    def __init__(self, normals: np.ndarray, damping: float, workers: Workers) -> None:
        self._normals, self._factor, self._workers = normals.reshape(-1), 1 + damping, workers

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        self._workers.ranges(values.size, lambda a, b: _scale(self._normals[a:b], self._factor, values[a:b], out[a:b]))

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        return sum(self._workers.ranges(values.size, lambda a, b: _divide(self._normals[a:b], values[a:b], out[a:b])))

    def shift(self, values: np.ndarray, constant: float) -> None:
        np.add(values, constant, out=values, where=self._normals > 0)

    def offsets(self, sums: np.ndarray, out: np.ndarray) -> None:
        self.precondition(sums, out)


class BlockTerms:
    """Several functions per baseline. A baseline with too few samples gets the least-norm fit."""

    def __init__(self, normals: np.ndarray, damping: float) -> None:
        size = normals.shape[-1]
        self._blocks = normals.reshape(-1, size, size) * (1 + damping * np.eye(size))
        self._inverses = np.linalg.pinv(self._blocks, SINGULAR, hermitian=True)

    @staticmethod
    def _multiply(blocks: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        np.einsum("bij,bj->bi", blocks, values.reshape(blocks.shape[:2]), out=out.reshape(blocks.shape[:2]))

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        self._multiply(self._blocks, values, out)

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        self._multiply(self._inverses, values, out)
        return float(np.einsum("i,i->", values, out))

    def shift(self, values: np.ndarray, constant: float) -> None:
        values.reshape(self._blocks.shape[:2])[self._blocks[:, 0, 0] > 0, 0] += constant

    def offsets(self, sums: np.ndarray, out: np.ndarray) -> None:
        self.precondition(sums, out)
