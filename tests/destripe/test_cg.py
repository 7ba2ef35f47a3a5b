"""CG's parts on small dense matrices."""

import numpy as np
import pytest
from mpi4py import MPI

from madam.destripe.cg import mixed_precision
from madam.destripe.cg.linear import LinearSystem, NullSpace
from madam.destripe.cg.search import search
from madam.destripe.cg.start import Start, take_start
from madam.destripe.cg.state import State
from madam.destripe.cg.steps import Steps, run_in_step, solve_plainly
from madam.destripe.cg.stopping import Limits, Scales, StoppingRule
from madam.destripe.preconditioners import Preconditioner
from madam.destripe.system import SystemWithoutSky
from madam.destripe.terms import Terms
from madam.destripe.vectors import Batch, Vectors, Workspace
from madam.parallel.team import Team

TEAM, SIZE = Team(MPI.COMM_SELF), 48


class Dense(Terms):
    """Its products in single precision are off by `error`, as if by rounding."""

    def __init__(self, matrix, error=0.0):
        self.matrix, self.error, self.products = matrix, error, []

    def apply(self, values, out, tolerance=0.0):
        self.products.append(values.dtype)
        out[:] = self.matrix @ values * (1 + self.error * (values.dtype == np.float32) * np.cos(np.arange(SIZE)))


class Diagonal(Preconditioner):
    def __init__(self, matrix):
        self.diagonal = np.diag(matrix)

    def apply(self, values, out):
        out[:] = values / self.diagonal
        return float(values.astype(float) @ out)


class Case:
    def __init__(self, condition=100.0, seed=0, error=0.0, truth=None):
        random = np.random.default_rng(seed)
        axes = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0]
        self.matrix = axes * np.geomspace(1, 1 / condition, SIZE) @ axes.T
        self.truth = random.normal(size=SIZE) if truth is None else truth
        self.b = self.matrix @ self.truth
        self.terms = Dense(self.matrix, error)
        self.operator = SystemWithoutSky(self.terms, Diagonal(self.matrix), TEAM)
        self.chi2 = self.b @ self.truth + 1e-3  # at zero
        self.system = LinearSystem(self.operator, self.b.copy(), Vectors(TEAM), self.chi2)

    def limits(self, ratio=1e-20, min_steps=0, max_steps=1000, rough=True):
        scales = Scales(10**4, 1e-4, self.chi2, 0.0, 0.0, 10**8, 1)
        return Limits(ratio, min_steps, max_steps, scales, rough)

    def space(self, single=False):
        return Batch(1, SIZE).workspace(0) if single else Workspace.in_double(self.system.b)

    def solved(self, single=False, state=None, start=None, **limits):
        state = state or State(np.zeros(SIZE))
        own = search(
            self.system, state, self.space(single), start or Start(), ExactLimits(**vars(self.limits(**limits)))
        )
        run_in_step(self.operator, [own], None, lambda: None)
        return state


class ExactLimits(Limits):
    """Without what belongs to maps: `ratio` is of b · b, and no residual counts as rounding."""

    floor = 0.0

    def reference(self, bb, misfit, without_offsets):
        return bb


def textbook(matrix, b, steps):
    x, r = np.zeros(b.size), b.copy()
    p = z = r / np.diag(matrix)
    for _ in range(steps):
        rz, product = r @ z, matrix @ p
        x, r = x + rz / (p @ product) * p, r - rz / (p @ product) * product
        z = r / np.diag(matrix)
        p = z + r @ z / rz * p
    return x, r


@pytest.mark.parametrize("steps", [1, 2, 7])
def test_the_steps_are_the_textbooks(steps):
    case = Case()
    state, (x, r) = case.solved(max_steps=steps), textbook(case.matrix, case.b, steps)
    np.testing.assert_allclose(state.solution, x, 1e-10)
    assert state.history[-1] == pytest.approx(r @ r / (case.b @ case.b)) and len(state.history) == steps
    assert state.chi2 == pytest.approx(case.chi2 - 2 * case.b @ x + x @ case.matrix @ x) and not state.converged


def test_the_coefficients_give_the_smallest_eigenvalue():
    case = Case()
    smallest = np.linalg.eigvals(case.matrix / np.diag(case.matrix)[:, None]).real.min()
    assert case.solved().eigenvalue() == pytest.approx(smallest, rel=1e-4)


def test_a_stored_direction_continues_the_same_path():
    case, state = Case(), State(np.zeros(SIZE))
    steps = Steps(case.system, state, case.space())
    steps.begin()
    running = steps.until(lambda: False)
    space = next(running)
    for _ in range(4):
        running.send(*case.operator.multiply([space], None))
    stored = State(state.solution.copy(), state.direction.copy(), list(state.history))
    resumed = Case().solved(state=stored, start=Start(is_given=True), max_steps=9)
    np.testing.assert_allclose(resumed.solution, textbook(case.matrix, case.b, 9)[0], 1e-8)


def test_searches_in_step_each_end_at_their_own_solution():
    cases, states, steps = [Case(truth=np.cos(k * np.arange(SIZE))) for k in (1, 2)], [], []
    searches = []
    for case, ratio in zip(cases, (1e-4, 1e-22), strict=True):
        states.append(State(np.zeros(SIZE)))
        searches.append(search(case.system, states[-1], case.space(), Start(), ExactLimits(**vars(case.limits(ratio)))))
    run_in_step(cases[0].operator, searches, None, lambda: steps.append(1))
    assert len(states[0].history) < len(states[1].history) == len(steps)
    np.testing.assert_allclose(states[0].solution, textbook(cases[0].matrix, cases[0].b, len(states[0].history))[0])
    np.testing.assert_allclose(states[1].solution, cases[1].truth, atol=1e-8)


@pytest.mark.parametrize("most_steps", [3, 200])
def test_a_plain_solve_says_whether_it_got_there(most_steps):
    case, state = Case(), State(np.zeros(SIZE))
    assert solve_plainly(case.system, state, case.space(), 1e-10, most_steps) == (most_steps > 3)
    assert (np.abs(state.solution - case.truth).max() < 1e-7) == (most_steps > 3)


def test_a_direction_without_curvature_ends_the_search():
    case = Case()
    case.terms.matrix = -case.matrix
    state = case.solved()
    assert state.broke_down and not state.converged and not state.solution.any()


# The start


@pytest.mark.parametrize("scale, is_kept", [(1.0, True), (0.3, True), (1.2, True), (1.3, False), (-1.0, False)])
@pytest.mark.parametrize("given", [0.0, 0.5])
def test_a_guess_is_kept_unless_it_overshoots(scale, is_kept, given):
    case, space = Case(), Batch(1, SIZE).workspace(0)
    state = State(given * case.truth)
    space.direction[:] = scale * (1 - given) * case.truth
    residual = take_start(case.system, state, space, Start(is_given=given > 0, has_guess=True))
    assert state.guessed == is_kept
    np.testing.assert_allclose(state.solution, (given + is_kept * scale * (1 - given)) * case.truth, atol=1e-6)
    np.testing.assert_allclose(residual.values, case.b - case.matrix @ state.solution, atol=1e-12)


@pytest.mark.parametrize("share, is_kept", [(0.9999, True), (0.9, False)])
def test_offsets_are_kept_only_if_they_explain_nearly_everything(share, is_kept):
    case = Case()
    state = State(share * case.truth)
    residual = take_start(case.system, state, case.space(), Start(is_given=True, is_offsets=True))
    assert state.solution.any() == is_kept
    assert residual.rr_without_offsets == (state.rr if is_kept else np.inf)


def test_a_start_loses_what_it_has_in_the_null_space():
    class Mean(NullSpace):
        def remove(self, solution):
            solution -= solution.mean()

    case, centring = Case(), np.eye(SIZE) - 1 / SIZE
    case.terms.matrix = centring @ case.matrix @ centring
    case.system = LinearSystem(case.operator, case.terms.matrix @ case.truth, Vectors(TEAM), case.chi2, Mean())
    state = case.solved(state=State(np.full(SIZE, 5.0)), start=Start(is_given=True))
    np.testing.assert_allclose(state.solution, centring @ case.truth, atol=1e-7)


# Mixed precision


def test_single_precision_reaches_the_accuracy_of_double():
    case = Case()
    state = case.solved(single=True, ratio=1e-26)
    np.testing.assert_allclose(state.solution, case.truth, atol=1e-10)
    residual = case.b - case.matrix @ state.solution
    assert state.history[-1] == pytest.approx(residual @ residual / (case.b @ case.b), rel=0.01, abs=0)
    assert 2 <= case.terms.products.count(np.float64) <= 4 and state.fast_paths == {"single precision"}


def test_rounding_that_catches_up_sends_the_search_to_double_precision(monkeypatch):
    monkeypatch.setattr(mixed_precision, "TRUSTED_STEPS", 30)
    case = Case(condition=1e3, error=0.9)
    state = case.solved(single=True)
    assert (
        state.converged and case.terms.products[0] == np.float32 and set(case.terms.products[-20:]) == {np.dtype(float)}
    )
    np.testing.assert_allclose(state.solution, case.truth, atol=1e-6)


# Stopping


def state_at(rr, steps, **more):
    return State(np.zeros(1), history=[rr] * steps, rr=rr, chi2=100.0, **more)


SCALES = Scales(samples=100, weight=100.0, energy=200.0, sky_energy=0.0, mean_energy=0.0, baseline_length=10, pixels=4)


@pytest.mark.parametrize(
    "rr, steps, stops, converged",
    [
        (1e-3, 5, False, False),
        (1e-9, 5, True, True),
        (1e-9, 2, False, True),
        (1e-3, 9, True, False),
        (1e-30, 0, True, True),
    ],
)
def test_the_limit_and_the_least_and_most_steps(rr, steps, stops, converged):
    state = state_at(rr, steps)
    assert StoppingRule(Limits(1e-8, 3, 9, SCALES), bb=1.0).may_stop(state) == stops and state.converged == converged


def test_large_offsets_do_not_count_towards_the_limit():
    state = state_at(1e-3, 5)
    assert not StoppingRule(Limits(1e-8, 0, 9, SCALES), bb=1e9).may_stop(state)
    assert state.limit * 1e9 == pytest.approx(1e-8 * SCALES.weight * SCALES.baseline_length)


@pytest.mark.parametrize(
    "eigenvalue, path, stops",
    [
        (1e-5, {}, True),
        (1e-5, {"guessed": True}, False),
        (1e-5, {"fast_paths": {"batch"}}, False),
        (0.5, {"guessed": True}, True),
    ],
)
def test_a_fast_path_goes_on_until_its_weakest_mode_has_settled(eigenvalue, path, stops):
    state = state_at(1e-9, 5, rz=1e-9, earlier_eigenvalue=eigenvalue, **path)
    assert StoppingRule(Limits(1e-8, 0, 9, SCALES), bb=1.0).may_stop(state) == stops == state.settled
