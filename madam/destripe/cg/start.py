"""Where CG starts: from zero or from a solution that is given, and perhaps with a guess added."""

import math
from typing import NamedTuple

import numpy as np

from madam.destripe.cg.linear import LinearSystem
from madam.destripe.cg.state import State
from madam.destripe.cg.stopping import DOMINANT
from madam.destripe.vectors import Workspace

GOOD_GUESS = 0.8  # a guess is kept if χ² is lowest beyond this fraction of it


class Start(NamedTuple):
    is_given: bool = False  # in the state's solution, which is otherwise zero
    is_offsets: bool = False  # it is only the data's offsets, and is dropped unless they explain nearly all of χ²
    has_guess: bool = False  # in the workspace's direction; it is dropped unless it lowers χ² as it should


class FirstResidual(NamedTuple):
    values: np.ndarray  # in double precision
    rr_without_offsets: float  # r · r once the offsets alone were taken off; infinite if none were


def _from_zero(system: LinearSystem, state: State) -> np.ndarray:
    state.solution.fill(0)
    return system.residual_of_zero(state)


def _from_given(system: LinearSystem, state: State, space: Workspace, is_offsets: bool) -> FirstResidual:
    """Mere offsets are dropped unless they lower χ² by the factor DOMINANT."""
    residual = system.true_residual(state, space.exact)
    if not is_offsets:
        return FirstResidual(residual, math.inf)
    if DOMINANT * state.chi2 > system.chi2_at_zero:
        return FirstResidual(_from_zero(system, state), math.inf)
    return FirstResidual(residual, state.rr)


def _with_guess(system: LinearSystem, state: State, space: Workspace, residual: np.ndarray) -> np.ndarray:
    """Along the guess g, χ² falls by 2 t (g · r) − t² (g · A g). A good guess has its minimum near t = 1, or beyond."""
    guess = space.direction
    slope = system.vectors.dot(guess, residual)
    if not slope > 0:
        return residual

    was_zero = residual is system.b
    chi2_before = state.chi2
    state.solution += guess
    residual = system.true_residual(state, space.exact)
    curvature = 2 * slope - (chi2_before - state.chi2)  # g · A g, from the fall at t = 1
    if slope > GOOD_GUESS * curvature:
        state.guessed = True
        return residual

    if was_zero:
        return _from_zero(system, state)
    state.solution -= guess
    return system.true_residual(state, space.exact)


def take_start(system: LinearSystem, state: State, space: Workspace, start: Start) -> FirstResidual:
    """Collective: leave the best of the start in the state."""
    if start.is_given:
        first = _from_given(system, state, space, start.is_offsets)
    else:
        first = FirstResidual(system.residual_of_zero(state), math.inf)
    if start.has_guess:
        return first._replace(values=_with_guess(system, state, space, first.values))
    return first
