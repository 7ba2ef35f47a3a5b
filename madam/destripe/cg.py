"""Preconditioned conjugate gradients on vectors spread over ranks. It knows only operators."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from madam.destripe.convergence import DOMINANT, Limits
from madam.kernels import buffers
from madam.kernels.compiled import kernel, summing_kernel
from madam.parallel.team import Team


class Operator(Protocol):
    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        """out = A values"""

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        """out ≈ A⁻¹ values; returns this rank's values · out."""


@dataclass
class State:
    """The first three are all that is needed to go on from a step."""

    solution: np.ndarray
    direction: np.ndarray | None = None
    history: list[float] = field(default_factory=list)  # r · r / b · b after each step
    holds_offsets: bool = False  # a start from the data's offsets, to be dropped if it does not explain them
    converged: bool = False
    broke_down: bool = False  # a direction had no curvature
    limit: float = 0.0  # the r · r / b · b that counts as converged
    alphas: list[float] = field(default_factory=list)  # CG's coefficients, since it last started
    betas: list[float] = field(default_factory=list)
    noise_level: float = 1.0  # the variance left in the data, over the stated one
    rz: float = 0.0  # r · (preconditioned r), before the last step


@summing_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@summing_kernel
def _subtract(target: np.ndarray, factor: float, values: np.ndarray) -> float:
    """target −= factor · values; returns target · target."""
    total = 0.0
    for i in range(target.size):
        target[i] -= factor * values[i]
        total += target[i] * target[i]
    return total


@kernel
def _advance(x: np.ndarray, alpha: float, p: np.ndarray, beta: float, z: np.ndarray) -> None:
    for i in range(x.size):
        x[i] += alpha * p[i]
        p[i] = z[i] + beta * p[i]


class Vectors:
    """Sums over all threads and ranks."""

    def __init__(self, team: Team) -> None:
        self.team, self.workers = team, team.workers

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return self.team.sum(sum(self.workers.ranges(a.size, lambda i, j: _dot(a[i:j], b[i:j]))))

    def subtract(self, target: np.ndarray, factor: float, values: np.ndarray) -> float:
        parts = self.workers.ranges(target.size, lambda i, j: _subtract(target[i:j], factor, values[i:j]))
        return self.team.sum(sum(parts))

    def advance(self, x: np.ndarray, alpha: float, p: np.ndarray, beta: float, z: np.ndarray) -> None:
        self.workers.ranges(x.size, lambda i, j: _advance(x[i:j], alpha, p[i:j], beta, z[i:j]))


def solve(
    operator: Operator,
    r: np.ndarray,
    start: State | None,
    limits: Limits,
    vectors: Vectors,
    after_step: Callable[[State], None],
) -> State:
    """Solve A x = b from `start`, or from zero. `r` holds b on entry and the residual on return."""
    state = start or State(buffers.zeros(r.size))
    x, work = state.solution, buffers.zeros(r.size)  # `work` is A p and the preconditioned residual in turn
    bb = rr = vectors.dot(r, r)
    misfit, without_offsets = limits.scales.misfit, math.inf  # CG minimises this χ²
    if limits.nothing_to_solve(bb):
        x[:], state.converged, state.limit = 0, True, limits.ratio
        return state
    if start:
        operator.apply(x, work)
        from_start = misfit - 2 * vectors.dot(x, r) + vectors.dot(x, work)
        if state.holds_offsets and DOMINANT * from_start > misfit:
            x[:], state.holds_offsets = 0, False
        else:
            rr, misfit = vectors.subtract(r, 1.0, work), from_start
            without_offsets = rr if state.holds_offsets else math.inf

    def finished(min_steps: int) -> bool:
        threshold = max(limits.ratio * limits.reference(bb, misfit, without_offsets), limits.floor)
        state.converged, state.limit = rr < threshold, threshold / bb
        state.noise_level, steps = limits.scales.noise_level(misfit), len(state.history)
        return rr < limits.floor or steps >= limits.max_steps or (state.converged and steps >= min_steps)

    if finished(0 if start else limits.min_steps):
        return state
    state.rz = descent = vectors.team.sum(operator.precondition(r, work))
    if state.direction is None:
        state.direction = buffers.zeros(r.size)
        state.direction[:] = work
    else:  # made under a preconditioner that may have been cut elsewhere
        descent = vectors.dot(r, state.direction)
    p = state.direction
    while True:
        operator.apply(p, work)
        curvature = vectors.dot(p, work)
        if not curvature > 0:  # only rounding error in the null space is left
            state.broke_down = not state.converged
            return state
        alpha = descent / curvature
        rr, misfit = vectors.subtract(r, alpha, work), misfit - alpha * descent
        state.history.append(rr / bb)
        state.alphas.append(state.rz / curvature)
        if finished(limits.min_steps):
            vectors.advance(x, alpha, p, 0.0, work)
            state.direction = None
            after_step(state)
            return state
        descent = vectors.team.sum(operator.precondition(r, work))
        state.betas.append(descent / state.rz)
        vectors.advance(x, alpha, p, state.betas[-1], work)
        state.rz = descent
        after_step(state)
