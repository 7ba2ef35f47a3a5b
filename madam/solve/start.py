"""Where a search starts: from a checkpoint, stored baselines, the data's offsets or zero, and perhaps with a guess."""

import functools
import math
from pathlib import Path

import numpy as np

from madam.destripe.cg.linear import LinearSystem
from madam.destripe.cg.search import search
from madam.destripe.cg.start import Start
from madam.destripe.cg.state import State
from madam.destripe.cg.steps import Search
from madam.destripe.cg.stopping import DOMINANT, Limits, Scales
from madam.destripe.vectors import Vectors, Workspace
from madam.errors import InputError
from madam.kernels import buffers
from madam.model import Method
from madam.products import baseline_file
from madam.solve.equation import Equation, Problem
from madam.solve.levels.chains import FixedLevels
from madam.solve.levels.guess import LOOSEST_CGLIMIT, guess_without_sky
from madam.solve.levels.monopole import Monopole
from madam.solve.stored import read_solution


def _from_file(path: Path, equation: Equation) -> State:
    plan = equation.reader.plan
    file = equation.team.on_root(lambda: baseline_file.open_file(path))
    with equation.team.together():
        file.require(plan.layout, plan.length, plan.basis, any_length=True)
        solution = read_solution(file, plan, equation.scan.design)

    unknowns = equation.unknowns
    constrained = unknowns.zeros()
    equation.levels.shift(constrained, 1.0)
    unknowns.baselines(solution)[unknowns.baselines(constrained)[..., 0] == 0] = 0  # CG would leave these as they are
    return State(solution)


class Starter:
    """Of one equation's searches. Every method is collective."""

    def __init__(self, equation: Equation, method: Method) -> None:
        self._equation = equation
        self._method = method
        self._vectors = Vectors(equation.team)
        self._monopole = Monopole(equation)
        self._may_guess = (method.is_rough or method.cglimit <= LOOSEST_CGLIMIT) and not equation.model.has_extras

    @functools.cached_property
    def _fixed_levels(self) -> FixedLevels | None:
        """Angles that turn slowly would tie pieces into a chain that a uniform Q or U can bend.

        Nor does a shared pixel tie two pieces where a slope can take up their difference.
        """
        can_tie = self._equation.outlook.is_cross_linked and not self._equation.model.is_sloped
        return FixedLevels(self._equation) if can_tie else None

    def _limits(self, scales: Scales) -> Limits:
        method = self._method
        limits = Limits(method.cglimit, method.min_steps, method.max_steps, scales, method.is_rough)
        if not math.isfinite(limits.floor):
            raise InputError(
                "The weighted signal overflows double precision. Flag the samples with huge values, or check sigma."
            )
        return limits

    def _first_state(
        self, problem: Problem, resumed: State | None, levels: np.ndarray, piece_sums: np.ndarray, scales: Scales
    ) -> tuple[State, Start]:
        equation = self._equation
        if resumed:
            return resumed, Start(is_given=True)
        if problem.guess and (design := equation.scan.design):
            return State(np.concatenate([problem.guess.baselines, design.unscaled(problem.guess.extras)])), Start(
                is_given=True
            )
        if self._method.stored_start:
            return _from_file(self._method.stored_start, equation), Start(is_given=True)

        state = State(equation.unknowns.zeros())
        explained = equation.team.sum(np.einsum("i,i->", levels, piece_sums))
        if scales.misfit > DOMINANT * (scales.energy - explained):
            equation.levels.add(levels, state.solution)
            return state, Start(is_given=True, is_offsets=True)
        return state, Start()

    def begin(
        self, problem: Problem, resumed: State | None, single: Workspace | None, with_binned: bool
    ) -> tuple[State, Search]:
        """In the `single` workspace, if there is one and the data fit it. `with_binned` asks for B x at the end."""
        equation = self._equation
        binned_sky = equation.sky_of(problem.pixel_sums)
        scales = equation.scales(problem, binned_sky)
        limits = self._limits(scales)
        space = single if single and scales.fit_single else Workspace.in_double(problem.sums)

        piece_sums = equation.levels.piece_sums(problem.sums)
        levels = equation.levels.fit(piece_sums)
        state, start = self._first_state(problem, resumed, levels, piece_sums, scales)
        if space.in_single and self._may_guess and (start.is_offsets or not start.is_given):
            fixed = None if start.is_offsets else self._fixed_levels  # the offsets are the levels already
            guess_without_sky(equation, problem.sums, levels, fixed, space)
            start = start._replace(has_guess=True)

        b = equation.right_hand_side(problem, binned_sky)
        has_offsets = start.is_given or equation.model.has_extras
        system = LinearSystem(equation.system, b, self._vectors, scales.misfit, self._monopole, has_offsets)
        binned = buffers.zeros(problem.pixel_sums.shape) if with_binned else None
        return state, search(system, state, space, start, limits, binned)
