"""One whole solve: the start, the steps in either precision, and the end."""

import numpy as np

from madam.destripe.cg.linear import LinearSystem
from madam.destripe.cg.mixed_precision import SingleSteps
from madam.destripe.cg.start import Start, take_start
from madam.destripe.cg.state import State
from madam.destripe.cg.steps import Search, Steps
from madam.destripe.cg.stopping import Limits, StoppingRule
from madam.destripe.vectors import Workspace


def _in_double(system: LinearSystem, state: State, space: Workspace, rule: StoppingRule) -> Search:
    steps = Steps(system, state, space)
    steps.begin()
    yield from steps.until(lambda: rule.may_stop(state))
    state.broke_down = not steps.had_curvature and not state.converged


def _in_single(
    system: LinearSystem, state: State, space: Workspace, rule: StoppingRule, binned: np.ndarray | None
) -> Search:
    """It goes on in double precision if it has to."""
    is_done = yield from SingleSteps(system, state, space, rule).until_done(binned)
    if is_done:
        return

    double = Workspace.in_double(system.b.copy())
    double.adopt(space.exact)
    state.direction = None
    yield from _in_double(system, state, double, rule)
    system.null_space.remove(state.solution)


def search(
    system: LinearSystem, state: State, space: Workspace, start: Start, limits: Limits, binned: np.ndarray | None = None
) -> Search:
    """Collective. It leaves its result in `state`. A workspace in double precision uses up b.

    `binned` is room for B x, which a search in single precision gets for nothing.
    """
    if limits.nothing_to_solve(system.bb):
        state.solution[:] = 0
        state.chi2 = system.chi2_at_zero
        state.converged = True
        state.limit = limits.ratio
        state.direction = None
        return

    residual = take_start(system, state, space, start)
    rule = StoppingRule(limits, system.bb, residual.rr_without_offsets)
    if rule.may_stop(state, needs_steps=not start.is_given):  # the start is good enough
        if start.is_given or space.in_single:
            system.null_space.remove(state.solution)
    elif space.in_single:
        space.adopt(residual.values)
        yield from _in_single(system, state, space, rule, binned)
    else:
        space.adopt(residual.values)
        yield from _in_double(system, state, space, rule)
        if start.is_given or not state.converged:  # from zero, only rounding leads into the null space
            system.null_space.remove(state.solution)
    state.direction = None
