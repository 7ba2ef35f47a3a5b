"""A x = b, as CG sees it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from madam.destripe.cg.state import State
from madam.destripe.vectors import Batch, Vectors, Workspace
from madam.kernels import buffers


class Operator(Protocol):
    """A and its preconditioner M. Every method is collective, and sums are over all ranks."""

    trusted_fall: float  # of r · r, before rounding in single precision may have caught up with it

    def apply(self, values: np.ndarray, out: np.ndarray, binned: np.ndarray | None = None) -> None:
        """out = A values, in double precision. `binned` gets their sums in this rank's own pixels."""

    def multiply(self, spaces: Sequence[Workspace], batch: Batch | None) -> list[float]:
        """Begin A p for each one's direction p, in its `product`; returns each p · A p."""

    def descend(self, space: Workspace, alpha: float) -> float:
        """r −= alpha A p; returns r · r."""

    def precondition(self, space: Workspace) -> float:
        """Put z = M r in its `product`; returns r · z."""


class NullSpace:
    """What A leaves free; here, nothing. Every method is collective."""

    def remove(self, solution: np.ndarray) -> None:
        """Take off what a start or rounding may have put there."""

    def make_consistent(self, residual: np.ndarray) -> float | None:
        """Take off the rounding error that no step could lower. Returns the new r · r, or None if there was no need."""
        return None


class LinearSystem:
    """Its solution minimises χ² = `chi2_at_zero` − 2 b · x + x · A x. Every method is collective.

    `has_offsets` says that x was given, and so may hold offsets far above the noise, whose rounding shows in A x.
    """

    def __init__(
        self,
        operator: Operator,
        b: np.ndarray,
        vectors: Vectors,
        chi2_at_zero: float = 0.0,
        null_space: NullSpace | None = None,
        has_offsets: bool = False,
    ) -> None:
        self.operator = operator
        self.b = b
        self.bb = vectors.dot(b, b)
        self.vectors = vectors
        self.chi2_at_zero = chi2_at_zero
        self.null_space = null_space or NullSpace()
        self._has_offsets = has_offsets

    def residual_of_zero(self, state: State) -> np.ndarray:
        """For a state whose solution is zero. Sets its `rr` and `chi2`."""
        state.rr = self.bb
        state.chi2 = self.chi2_at_zero
        return self.b

    def true_residual(self, state: State, out: np.ndarray, binned: np.ndarray | None = None) -> np.ndarray:
        """out = b − A x, in double precision. Sets the state's `rr` and `chi2`."""
        buffers.clear(out)
        self.operator.apply(state.solution, out, binned)
        state.rr, explained = self.vectors.residual(self.b, state.solution, out)
        state.chi2 = self.chi2_at_zero - explained
        if self._has_offsets:
            state.rr = self.null_space.make_consistent(out) or state.rr
        return out
