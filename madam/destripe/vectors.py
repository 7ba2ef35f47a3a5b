"""CG's vectors: the room for them, and sums over them on all threads and ranks."""

from dataclasses import dataclass, field

import numpy as np

from madam.kernels import buffers
from madam.kernels.compiled import kernel, summing_kernel
from madam.kernels.simd import load8, prefer_wide_vectors, store
from madam.parallel.team import Team


@summing_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Both are (n,), in either precision."""
    prefer_wide_vectors()
    total = 0.0
    for i in range(a.size):
        total += np.float64(a[i]) * b[i]
    return total


@summing_kernel
def _subtract(target: np.ndarray, factor: float, values: np.ndarray) -> float:
    """target −= factor · values; returns target · target. Both are (n,), in either precision."""
    prefer_wide_vectors()
    total = 0.0
    for i in range(target.size):
        target[i] = left = target[i] - factor * values[i]
        total += left * left
    return total


@kernel
def _advance(x: np.ndarray, alpha: float, p: np.ndarray, beta: float, z: np.ndarray) -> None:
    """x += alpha · p, and then p = z + beta · p. All are (n,), and `p` and `z` may be float32."""
    prefer_wide_vectors()
    for i in range(x.size):
        x[i] += alpha * p[i]
        p[i] = z[i] + beta * p[i]


@summing_kernel
def _residual(b: np.ndarray, x: np.ndarray, product: np.ndarray) -> tuple[float, float]:
    """product becomes r = b − product; returns r · r and x · (b + r). All are (n,)."""
    prefer_wide_vectors()
    squares = explained = 0.0
    for i in range(b.size):
        product[i] = r = b[i] - product[i]
        squares += r * r
        explained += x[i] * (b[i] + r)
    return squares, explained


@kernel
def _narrow(values: np.ndarray, out: np.ndarray) -> None:
    """out = values. Both are (n,); `out` is float32, and may be the first half of the values' own memory."""
    whole = values.size & -8
    for i in range(0, whole, 8):
        store(out, i, load8(values, i))
    for i in range(whole, values.size):
        out[i] = values[i]


class Vectors:
    """Sums are taken in double precision."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.workers = team.workers

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return self.team.sum(sum(self.workers.ranges(a.size, lambda i, j: _dot(a[i:j], b[i:j]))))

    def subtract(self, target: np.ndarray, factor: float, values: np.ndarray) -> float:
        parts = self.workers.ranges(target.size, lambda i, j: _subtract(target[i:j], factor, values[i:j]))
        return self.team.sum(sum(parts))

    def advance(self, x: np.ndarray, alpha: float, p: np.ndarray, beta: float, z: np.ndarray) -> None:
        self.workers.ranges(x.size, lambda i, j: _advance(x[i:j], alpha, p[i:j], beta, z[i:j]))

    def residual(self, b: np.ndarray, x: np.ndarray, product: np.ndarray) -> list[float]:
        """Turn A x into the residual. Returns its r · r, and by how much x lowers χ²."""
        parts = self.workers.ranges(x.size, lambda i, j: _residual(b[i:j], x[i:j], product[i:j]))
        return self.team.sum(np.sum(parts, axis=0)).tolist()


@dataclass
class Workspace:
    """The vectors of one search."""

    residual: np.ndarray
    direction: np.ndarray
    product: np.ndarray  # A times the direction, and the preconditioned residual, in turn
    exact: np.ndarray  # in double precision. Using it overwrites `product`, and in single precision `residual`
    lane: int | None = None  # its place in a `Batch`; None in double precision
    beta: float | None = None  # if the direction is the last preconditioned residual plus this times the one before
    tolerance: float = 0.0  # a relative error in the next product that would not show in the last residual
    fast_paths: set[str] = field(default_factory=set)  # that the operator has taken with it

    @classmethod
    def in_double(cls, b: np.ndarray) -> "Workspace":
        """The residual takes the place of `b`."""
        product = buffers.zeros(b.size)
        return cls(b, buffers.zeros(b.size), product, product)

    @property
    def in_single(self) -> bool:
        return self.residual.dtype == np.float32

    def adopt(self, residual: np.ndarray) -> None:
        """Go on from this residual, which is in double precision and may be `exact`."""
        if self.in_single:
            _narrow(residual, self.residual)
        else:
            self.residual[:] = residual
        buffers.clear(self.product)
        self.beta = None


class Batch:
    """Single-precision workspaces in two arrays, so that one pass over the pointing can serve them all."""

    def __init__(self, count: int, size: int) -> None:
        self.size = size
        self.directions = buffers.zeros((count, size), np.float32)
        self.products = buffers.zeros((count, 2 * size), np.float32)  # each behind its residual

    def workspace(self, lane: int) -> Workspace:
        both = self.products[lane]
        return Workspace(
            residual=both[: self.size],
            direction=self.directions[lane],
            product=both[self.size :],
            exact=both.view(np.float64),
            lane=lane,
            fast_paths={"single precision"},
        )
