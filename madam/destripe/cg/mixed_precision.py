"""Steps in single precision, kept true by residuals in double precision.

The solution is added up in double precision. The true residual is made from it whenever rounding may have caught up
with CG's own, and before CG stops. If the two then differ much, the search must go on in double precision.
"""

import math
from collections.abc import Generator

import numpy as np

from madam.destripe.cg.linear import LinearSystem
from madam.destripe.cg.state import State
from madam.destripe.cg.steps import Steps
from madam.destripe.cg.stopping import StoppingRule
from madam.destripe.vectors import Workspace

UNSEEN_ERROR = 0.1  # of the last residual, from any one step

# When the true residual is due. These are ratios of r · r, and steps, since the last one.
SUSPECT_RISE = 1e3
TRUSTED_STEPS = 200
LOST = 100  # a true r · r this far above CG's own, which has not fallen by as much either, calls for double precision


class SingleSteps:
    """From the true residual in `space`. Every method is collective."""

    def __init__(self, system: LinearSystem, state: State, space: Workspace, rule: StoppingRule) -> None:
        self._system = system
        self._state = state
        self._space = space
        self._rule = rule
        self._steps = Steps(system, state, space)
        self._trust_residual()

    def _allow_errors(self) -> None:
        """A product may be as rough as will not show in the last residual."""
        state = self._state
        last_rr = state.limit * self._system.bb
        self._space.tolerance = UNSEEN_ERROR * math.sqrt(last_rr / state.rr) if state.rr else 0.0

    def _trust_residual(self) -> None:
        self._true_rr = self._state.rr
        self._true_step = len(self._state.history)
        self._allow_errors()

    def _needs_true_residual(self) -> bool:
        state = self._state
        may_stop = self._rule.may_stop(state)
        self._allow_errors()

        recent = state.history[self._true_step :]
        has_fallen = state.rr < self._system.operator.trusted_fall * self._true_rr
        has_risen = recent[-1] > SUSPECT_RISE * min(recent)
        return may_stop or has_fallen or has_risen or len(recent) >= TRUSTED_STEPS

    def _make_true_residual(self, binned: np.ndarray | None) -> None:
        system, state = self._system, self._state
        system.null_space.remove(state.solution)
        system.true_residual(state, self._space.exact, binned)
        if state.history:
            state.history[-1] = state.rr / system.bb

    def _is_lost(self, own_rr: float) -> bool:
        """Has single precision stopped lowering the true residual? `own_rr` is what CG took it to be."""
        true_rr = self._state.rr
        is_far_off = true_rr > max(LOST * own_rr, self._true_rr / LOST)
        return is_far_off or true_rr > self._true_rr or not self._steps.had_curvature

    def _go_on(self, own_rr: float) -> None:
        """From the true residual. The direction is kept if CG's own was near it."""
        self._space.adopt(self._space.exact)
        self._trust_residual()
        if self._state.rr > 2 * own_rr:
            self._state.direction = None
            self._steps.begin()
        else:
            self._steps.turn(alpha=0.0)  # x has had its step already

    def until_done(self, binned: np.ndarray | None) -> Generator[Workspace, float, bool]:
        """Returns False if single precision is not enough; the true residual is then in the workspace's `exact`.

        `binned` is room for B x, which the state gets.
        """
        state = self._state
        self._steps.begin()
        while True:
            yield from self._steps.until(self._needs_true_residual)
            own_rr = state.rr
            self._make_true_residual(binned)

            if self._rule.may_stop(state):
                state.binned = binned
                return True
            if self._is_lost(own_rr):
                return False
            self._go_on(own_rr)
