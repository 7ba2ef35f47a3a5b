"""K = FᵀC⁻¹F + C_a⁻¹, the part of Eq. 7 that needs no map. prior/terms.py has the kind with a prior."""

from abc import ABC, abstractmethod

import numpy as np

from madam.kernels.compiled import kernel
from madam.parallel.workers import Workers


class Terms(ABC):
    """Vectors are this rank's flat ones, in either precision."""

    is_stiff = False  # it may magnify the rounding error of a large offset
    bytes_sent = 0  # by this rank, in one product
    pinning_weight = 0.0  # this rank's Σ FᵀC⁻¹F, each times the relative variance that pinned ends add

    @abstractmethod
    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        """Collective: out = K values, with errors of up to `tolerance` times FᵀC⁻¹F values if that is quicker."""

    def apply_prior(self, values: np.ndarray, out: np.ndarray) -> None:
        """Collective: out = (K − FᵀC⁻¹F) values, with none of the rounding error of that difference."""
        raise NotImplementedError("needed for constant baselines")


@kernel
def _scale(normals: np.ndarray, factor: float, values: np.ndarray, out: np.ndarray) -> None:
    """out = factor · normals · values. All three are (n,), and `values` and `out` may be float32."""
    for i in range(values.size):
        out[i] = factor * normals[i] * values[i]


class DiagonalTerms(Terms):
    """Constant baselines without a prior. `damping` adds that fraction of FᵀC⁻¹F."""

    def __init__(self, normals: np.ndarray, damping: float, workers: Workers) -> None:
        self._normals = normals.reshape(-1)
        self._factor = 1 + damping
        self._workers = workers

    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        def scale(start: int, stop: int) -> None:
            _scale(self._normals[start:stop], self._factor, values[start:stop], out[start:stop])

        self._workers.ranges(values.size, scale)

    def apply_prior(self, values: np.ndarray, out: np.ndarray) -> None:
        _scale(self._normals, self._factor - 1, values, out)


def multiply_blocks(blocks: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """`blocks` is (baselines, functions, functions), and the vectors are flat."""
    shape = blocks.shape[:2]
    np.einsum("bij,bj->bi", blocks, values.reshape(shape), out=out.reshape(shape))


class BlockTerms(Terms):
    """Several functions for each baseline, without a prior. `damping` adds that fraction of the diagonal."""

    def __init__(self, normals: np.ndarray, damping: float) -> None:
        functions = normals.shape[-1]
        self.blocks = normals.reshape(-1, functions, functions) * (1 + damping * np.eye(functions))

    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        multiply_blocks(self.blocks, values, out)
