"""Preconditioned conjugate gradients on vectors spread over ranks. It knows only operators.

Steps may be taken in single precision. The solution is still added up in double precision, and the residual is made
again from it, in double precision too: whenever rounding may have caught up with it, and before CG stops.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from madam.destripe.convergence import DOMINANT, FREE, SETTLED_ERROR, WEAK, Limits, map_error, smallest_eigenvalue
from madam.destripe.vectors import Batch, Vectors, Workspace, narrow
from madam.kernels import buffers

GOOD_GUESS = 0.8  # the least factor by which a line search would scale it
UNSEEN_ERROR = 0.1  # of the last residual, from any one step

# When the true residual is due, in single precision. These are ratios of r · r, and steps, since the last one.
TRUSTED_FALL = 1e-12
SUSPECT_RISE = 1e3
TRUSTED_STEPS = 200
LOST = 100  # a true r · r this far above CG's own, which has not fallen by as much either, calls for double precision


class Operator(Protocol):
    """Every method is collective, and sums are over all ranks."""

    def apply(self, values: np.ndarray, out: np.ndarray, binned: np.ndarray | None = None) -> None:
        """out = A values, in double precision. `binned` gets their sums in this rank's own pixels."""

    def multiply(self, spaces: Sequence[Workspace], batch: Batch | None) -> list[float]:
        """Begin A p for each one's direction p, in its `product`; returns each p · A p."""

    def descend(self, space: Workspace, alpha: float) -> float:
        """r −= alpha A p; returns r · r."""

    def precondition(self, space: Workspace) -> float:
        """Put z ≈ A⁻¹ r in its `product`; returns r · z."""


class NullSpace(Protocol):
    """What A leaves free. Every method is collective."""

    def remove(self, amplitudes: np.ndarray) -> None:
        """Take off what a start or rounding may have put there."""

    def make_consistent(self, residual: np.ndarray) -> float | None:
        """Take off the rounding error that no step could lower. Returns the new r · r, or None if there was no need."""


@dataclass
class State:
    """The first three are all that is needed to go on from a step."""

    solution: np.ndarray
    direction: np.ndarray | None = None
    history: list[float] = field(default_factory=list)  # r · r / b · b after each step
    holds_offsets: bool = False  # a start from the data's offsets, to be dropped if it does not explain them
    guessed: bool = False  # it started from a sky of zero, which CG must not leave in any mode
    settled: bool = True  # no fast path has left a trace in the map
    converged: bool = False
    broke_down: bool = False  # a direction had no curvature
    limit: float = 0.0  # the r · r / b · b that counts as converged
    alphas: list[float] = field(default_factory=list)  # CG's coefficients, since it last started
    betas: list[float] = field(default_factory=list)
    chi2: float = 0.0  # what is left of it at the end, with the prior's term
    noise_level: float = 1.0  # the variance left in the data, over the stated one
    rz: float = 0.0  # r · (preconditioned r), before the last step
    earlier_eigenvalue: float = 1.0  # the smallest that CG met before it last started
    fast_paths: set[str] = field(default_factory=set)  # those that it really took

    def eigenvalue(self) -> float:
        """The smallest that CG has met."""
        latest = smallest_eigenvalue(self.alphas, self.betas) if self.alphas else 1.0
        return max(min(latest, self.earlier_eigenvalue), FREE)


class Search:
    """CG for A x = b, a step at a time, so that several can share their products with A. It uses up `b` if
    it starts in double precision.

    Every method is collective. `binned`, if there is one, ends as B x or as None.
    """

    def __init__(
        self,
        operator: Operator,
        b: np.ndarray,
        state: State,
        limits: Limits,
        vectors: Vectors,
        space: Workspace,
        null_space: NullSpace,
        binned: np.ndarray | None = None,
    ) -> None:
        self.state, self.space, self.binned, self.finished = state, space, binned, False
        self._operator, self._b, self._limits, self._vectors = operator, b, limits, vectors
        self._null_space, self._has_start, self._may_stray = null_space, False, False
        self._bb = self._rr = vectors.dot(b, b)
        self._misfit, self._without_offsets = limits.scales.misfit, math.inf  # CG minimises this χ²
        self._descent = 0.0  # r · p
        self._true_rr, self._true_at = self._bb, len(state.history)  # the last true r · r, and its step

    @property
    def _in_single(self) -> bool:
        return self.space.lane is not None

    def _evaluate(self, binned: np.ndarray | None = None) -> None:
        """The true residual of the solution, into `space.exact`."""
        x, exact = self.state.solution, self.space.exact
        buffers.clear(exact)
        self._operator.apply(x, exact, binned)
        self._rr, explained = self._vectors.residual(self._b, x, exact)
        self._misfit = self._limits.scales.misfit - explained
        if self._has_start:  # it may hold offsets far above the noise
            self._rr = self._null_space.make_consistent(exact) or self._rr

    def _adopt(self, residual: np.ndarray) -> None:
        if self._in_single:
            narrow(residual, self.space.residual)
        else:
            self.space.residual[:] = residual
        buffers.clear(self.space.product)
        self.space.beta, self._true_rr, self._true_at = None, self._rr, len(self.state.history)

    def _from_zero(self) -> np.ndarray:
        self.state.solution.fill(0)
        self._rr, self._misfit = self._bb, self._limits.scales.misfit
        return self._b

    def _from_start(self) -> np.ndarray:
        self._evaluate()
        if self.state.holds_offsets and DOMINANT * self._misfit > self._limits.scales.misfit:
            self.state.holds_offsets = False
            return self._from_zero()
        self._without_offsets = self._rr if self.state.holds_offsets else math.inf
        return self.space.exact

    def _from_guess(self, residual: np.ndarray) -> np.ndarray:
        """Add the guess that `space.direction` holds, and take it back unless it lowers χ² nearly as it should."""
        x, guess, before = self.state.solution, self.space.direction, self._misfit
        slope = self._vectors.dot(guess, residual)
        if not slope > 0:
            return residual
        x += guess
        self._evaluate()
        curvature = 2 * slope - (before - self._misfit)
        if slope > GOOD_GUESS * curvature:
            self.state.guessed = True
            return self.space.exact
        if residual is self._b:
            return self._from_zero()
        x -= guess
        self._evaluate()
        return self.space.exact

    def begin(self, has_start: bool, has_guess: bool) -> None:
        """From the state's solution or from zero, plus the guess in `space.direction` if that is a good one."""
        state, limits = self.state, self._limits
        if limits.nothing_to_solve(self._bb):
            state.solution[:], state.converged, state.limit = 0, True, limits.ratio
            return self._finish()
        self._has_start, self._may_stray = has_start, has_start or self._in_single
        residual = self._from_start() if has_start else self._b
        if has_guess:
            residual = self._from_guess(residual)
        if self._may_stop(0 if has_start else limits.min_steps):
            return self._finish()
        self._adopt(residual)
        self._aim()

    def _aim(self) -> None:
        """Begin a new run of steps, along the state's direction if it has one."""
        state, space = self.state, self.space
        state.earlier_eigenvalue = state.eigenvalue()
        state.alphas, state.betas = [], []
        state.rz = self._descent = self._operator.precondition(space)
        if state.direction is None:
            space.direction[:] = space.product
        else:  # made under a preconditioner that may have been cut elsewhere
            space.direction[:] = state.direction
            self._descent = self._vectors.dot(space.residual, space.direction)
        state.direction = space.direction

    def _may_stop(self, min_steps: int) -> bool:
        state, limits, rr = self.state, self._limits, self._rr
        threshold = max(limits.ratio * limits.reference(self._bb, self._misfit, self._without_offsets), limits.floor)
        state.converged, state.limit = rr < threshold, threshold / self._bb
        self.space.tolerance = UNSEEN_ERROR * math.sqrt(threshold / rr) if self._in_single and rr else 0.0
        state.noise_level, steps = limits.scales.noise_level(self._misfit), len(state.history)
        if rr < limits.floor:
            state.settled = True
            return True
        is_last = steps >= limits.max_steps
        if not (is_last or (state.converged and steps >= min_steps)):
            return False
        state.settled = limits.rough or self._has_settled()
        return is_last or state.settled

    def _has_settled(self) -> bool:
        """On the plain path, an unsettled mode holds the sky and a stripe that does not depend on the sky.

        From the guess it lacks the sky, and in single precision a weak one holds another stripe for every sky.
        """
        state = self.state
        if not (state.guessed or state.fast_paths):
            return True
        eigenvalue = state.eigenvalue()
        if not state.guessed and eigenvalue >= WEAK:
            return True
        error = map_error(state.rz, eigenvalue, state.noise_level, self._limits.scales.pixels)
        return state.rz != 0 and error < SETTLED_ERROR

    def _finish(self, just_checked: bool = False) -> None:
        self.finished, self.state.direction = True, None
        self.state.chi2 = self._misfit
        if not just_checked:
            self.binned = None
            if self._may_stray:
                self._null_space.remove(self.state.solution)

    def _true_residual_is_due(self) -> bool:
        recent = self.state.history[self._true_at :]
        fallen, risen = self._rr < TRUSTED_FALL * self._true_rr, recent[-1] > SUSPECT_RISE * min(recent)
        return fallen or risen or len(recent) >= TRUSTED_STEPS

    def _go_on_in_double(self) -> None:
        """After `_evaluate`."""
        residual = self.space.exact
        self.space = Workspace.in_double(self._b.copy())
        self.state.direction = None
        self._adopt(residual)
        self._aim()

    def _turn(self, alpha: float) -> None:
        """Move the solution by alpha along the direction, and find the next direction."""
        state, space = self.state, self.space
        self._descent = self._operator.precondition(space)
        state.betas.append(self._descent / state.rz)
        self._vectors.advance(state.solution, alpha, space.direction, state.betas[-1], space.product)
        state.rz = self._descent

    def _check(self, broke_down: bool = False) -> None:
        """Replace the single-precision residual by the true one, and go on as that advises."""
        state, own_rr = self.state, self._rr
        self._null_space.remove(state.solution)
        self._evaluate(self.binned)
        state.history[-1:] = [self._rr / self._bb for _ in state.history[-1:]]
        if self._may_stop(self._limits.min_steps):
            self._finish(just_checked=True)
        elif broke_down or self._rr > max(LOST * own_rr, self._true_rr / LOST) or self._rr > self._true_rr:
            self._go_on_in_double()
        else:
            self._adopt(self.space.exact)
            state.direction = None if self._rr > 2 * own_rr else state.direction
            self._aim() if state.direction is None else self._turn(0.0)

    def step(self, curvature: float) -> None:
        """After the operator's `multiply`."""
        state, space = self.state, self.space
        if not curvature > 0:  # only rounding error in the null space is left
            if self._in_single:
                return self._check(broke_down=True)
            state.broke_down = not state.converged
            return self._finish()
        alpha = self._descent / curvature
        state.fast_paths |= space.fast_paths
        self._rr, self._misfit = self._operator.descend(space, alpha), self._misfit - alpha * self._descent
        state.history.append(self._rr / self._bb)
        state.alphas.append(state.rz / curvature)
        if not (self._may_stop(self._limits.min_steps) or (self._in_single and self._true_residual_is_due())):
            self._turn(alpha)
            space.beta = state.betas[-1]
            return
        self._vectors.subtract(state.solution, -alpha, space.direction)
        self._check() if self._in_single else self._finish()


def solve(operator: Operator, searches: Sequence[Search], batch: Batch | None, after_step: Callable[[], None]) -> None:
    """Collective: finish searches that have begun, in step with each other."""
    while active := [each for each in searches if not each.finished]:
        curvatures = operator.multiply([each.space for each in active], batch)
        for search, curvature in zip(active, curvatures, strict=True):
            search.step(curvature)
        after_step()
