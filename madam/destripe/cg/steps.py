"""CG's steps, as in the textbook:

    z = M r;  p = z
    repeat:
        α = r·z / p·Ap
        r = r − α A p
        x = x + α p
        z = M r
        β = r·z / (the last r·z)
        p = z + β p

x and p are both updated in the last line's pass, so that p is read once. α is taken as r·p / p·Ap, which is the same
unless p comes from a checkpoint. There it is still the best step along p.
"""

from collections.abc import Callable, Generator, Sequence

from madam.destripe.cg.linear import LinearSystem, Operator
from madam.destripe.cg.state import State
from madam.destripe.vectors import Batch, Workspace

# It yields the workspace whose direction p it needs A p of, and is sent p · A p.
Search = Generator[Workspace, float, None]


class Steps:
    """From the residual in `space`. Every method is collective."""

    def __init__(self, system: LinearSystem, state: State, space: Workspace) -> None:
        self._system = system
        self._state = state
        self._space = space
        self._rp = 0.0  # r · p, which equals r · z unless the direction was given
        self.had_curvature = True  # p · A p > 0; otherwise p is only rounding error in the null space

    def begin(self) -> None:
        """z = M r and p = z; or the state's own direction, which another preconditioner may have made."""
        state, space = self._state, self._space
        state.earlier_eigenvalue = state.eigenvalue()
        state.alphas = []
        state.betas = []

        state.rz = self._system.operator.precondition(space)
        if state.direction is None:
            space.direction[:] = space.product
            self._rp = state.rz
        else:
            space.direction[:] = state.direction
            self._rp = self._system.vectors.dot(space.residual, space.direction)
        state.direction = space.direction

    def turn(self, alpha: float) -> float:
        """z = M r, x = x + α p, and p = z + β p. Returns β."""
        state, space = self._state, self._space
        rz = self._system.operator.precondition(space)
        beta = rz / state.rz
        self._system.vectors.advance(state.solution, alpha, space.direction, beta, space.product)

        state.rz = self._rp = rz
        state.betas.append(beta)
        return beta

    def _record(self, alpha: float, curvature: float) -> None:
        state = self._state
        state.chi2 -= alpha * self._rp
        state.history.append(state.rr / self._system.bb)
        state.alphas.append(state.rz / curvature)  # the textbook's α, which the Lanczos matrix needs
        state.fast_paths |= self._space.fast_paths

    def until(self, is_done: Callable[[], bool]) -> Search:
        """After `begin` or `turn`. `is_done` is asked once a step, when the residual is new."""
        state, space = self._state, self._space
        while True:
            curvature = yield space
            self.had_curvature = curvature > 0
            if not self.had_curvature:
                return

            alpha = self._rp / curvature
            state.rr = self._system.operator.descend(space, alpha)
            self._record(alpha, curvature)

            if is_done():  # x = x + α p is still due, and no new direction is
                self._system.vectors.subtract(state.solution, -alpha, space.direction)
                return
            space.beta = self.turn(alpha)


def _resume(search: Search, curvature: float) -> Workspace | None:
    """Take one step. Returns the workspace whose product it needs next, or None if it has ended."""
    try:
        return search.send(curvature)
    except StopIteration:
        return None


def run_in_step(
    operator: Operator, searches: Sequence[Search], batch: Batch | None, after_step: Callable[[], None]
) -> None:
    """Collective: finish these searches, with one product of A for all in each step."""
    waiting = {search: space for search in searches if (space := next(search, None))}
    while waiting:
        curvatures = operator.multiply(list(waiting.values()), batch)
        resumed = {search: _resume(search, curvature) for search, curvature in zip(waiting, curvatures, strict=True)}
        waiting = {search: space for search, space in resumed.items() if space}
        after_step()


def solve_plainly(system: LinearSystem, state: State, space: Workspace, accuracy: float, most_steps: int) -> bool:
    """Collective: from zero, until √(r · z) has fallen by `accuracy`. False if it does not."""
    steps = Steps(system, state, space)
    steps.begin()
    limit = accuracy**2 * state.rz

    search = steps.until(lambda: False)
    next(search)  # to its first request for A p
    for _ in range(most_steps):
        if state.rz <= limit:
            return True
        (curvature,) = system.operator.multiply([space], None)
        if not _resume(search, curvature):
            break
    return state.rz <= limit
