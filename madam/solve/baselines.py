"""Solving an equation for its baselines: the start, the limits, and what is said of the result."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from madam.config.keys import Settings
from madam.destripe import cg
from madam.destripe.binning import map_columns
from madam.destripe.convergence import DOMINANT, WEAK, Limits, Scales
from madam.destripe.prior.terms import PriorTerms
from madam.destripe.vectors import Batch, Vectors, Workspace
from madam.errors import InputError
from madam.kernels import buffers
from madam.maps.pixel_rules import no_pixel_solved
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.record import Record
from madam.solve import advice
from madam.solve.equation import Equation, SignalSums
from madam.solve.goodness import Judge
from madam.solve.levels.guess import SETTLED, FixedLevels
from madam.solve.levels.monopole import Monopole
from madam.solve.progress import Progress
from madam.solve.resume.checkpoint import Checkpoint
from madam.solve.weak_modes import count_undestriped, uniform_polarisation, weakest_mode
from madam.timelines.timelines import Timelines


def _first_guess(path: Path, equation: Equation, team: Team) -> cg.State:
    plan = equation.reader.plan
    file = team.on_root(lambda: baseline_file.open_file(path))
    with team.together():
        file.require(plan.layout, plan.length, plan.basis, any_length=True)
        guess = file.read_own(plan.layout)
    constrained, size = np.zeros(guess.size), plan.basis.size
    equation.system.terms.shift(constrained, 1.0)
    guess.reshape(-1, size)[constrained[::size] == 0] = 0  # CG would leave these as they are
    return cg.State(guess)


def _traffic(equation: Equation, team: Team) -> dict[str, int]:
    """The most that any rank holds, and sends in one step."""
    reader, terms = equation.reader, equation.system.terms
    column = 8 * reader.table.pixels_per_submap(reader.cross_grid)  # bytes of a submap's column
    own = {
        "pointing_bytes": sum(store.bytes for store in equation.stores),
        "recomputed_samples": sum(store.recomputed.samples for store in equation.stores if store.recomputed),
        "baselines": reader.plan.layout.rows * reader.plan.layout.count,
        "local_map_bytes": column * map_columns(reader.nnz) * reader.table.count,
        "map_bytes_sent_per_step": column * reader.nnz * equation.exchange.travelling,
        "prior_bytes_sent_per_step": terms.bytes_sent if isinstance(terms, PriorTerms) else 0,
    }
    return dict(zip(own, team.max(np.array(list(own.values()), np.int64)).tolist(), strict=True))


class Signal(NamedTuple):
    timelines: Timelines
    sums: SignalSums
    label: str
    checkpoint: Checkpoint | None


class Solved(NamedTuple):
    values: np.ndarray  # this rank's flat vector of amplitudes
    binned: np.ndarray | None  # PᵀC⁻¹F times them, if solving happened to give it
    record: Record


class Solver:
    """Of one equation, for any number of signals. Every method is collective."""

    def __init__(self, equation: Equation, settings: Settings, team: Team, rough: bool = False) -> None:
        """With `rough`, the map may lack a little sky, if that makes its error smaller."""
        self._rough = rough
        self._is_cross_linked = equation.outlook.smooth_sky.weakest > WEAK
        # With weak modes, the map depends on CG's path to it, and only the plain path is the same for every sky.
        self._accelerated = equation.accelerated and (rough or self._is_cross_linked)
        self._may_guess = rough or settings.cglimit <= SETTLED
        self.equation, self._settings, self._team = equation, settings, team
        self._monopole = Monopole(equation, settings, team)
        self._judge = Judge(equation, settings, team)

    @functools.cached_property
    def _uniform(self) -> np.ndarray:
        return uniform_polarisation(self.equation, self._settings, self._team)

    @functools.cached_property
    def _undestriped(self) -> int:
        return count_undestriped(self.equation, self._settings, self._team)

    @functools.cached_property
    def _fixed_levels(self) -> FixedLevels | None:
        """Angles that turn slowly would tie pieces into a chain that a uniform Q or U can bend."""
        return FixedLevels(self.equation, self._team) if self._is_cross_linked else None

    def _start(
        self, signal: Signal, levels: np.ndarray, explained: float, scales: Scales, again: bool
    ) -> cg.State | None:
        equation, settings = self.equation, self._settings
        start = signal.checkpoint.load() if signal.checkpoint and not again else None
        if start is None and settings.file_base_guess:
            start = _first_guess(settings.file_base_guess, equation, self._team)
        if start is None and scales.misfit > DOMINANT * (scales.energy - explained):
            start = cg.State(buffers.zeros(signal.sums.baselines.size), holds_offsets=True)
            equation.system.terms.add_levels(levels, start.solution)
        return start

    def _begin(self, signal: Signal, single: Workspace | None, one_of_many: bool, again: bool) -> cg.Search:
        equation, settings, team, terms = self.equation, self._settings, self._team, self.equation.system.terms
        sky, scales = equation.binned_sky(signal.sums, team)
        limits = Limits(settings.cglimit, settings.iter_min, settings.iter_max, scales, self._rough)
        if not math.isfinite(limits.floor):
            raise InputError(
                "The weighted signal overflows double precision. Flag the samples with huge values, or check sigma."
            )
        sums = signal.sums.baselines.reshape(-1)
        piece_sums = terms.piece_sums(sums)
        levels = terms.levels(piece_sums)
        start = self._start(signal, levels, team.sum(np.einsum("i,i->", levels, piece_sums)), scales, again)
        space = single if single and scales.fit_single else Workspace.in_double(sums)
        guesses = space is single and self._may_guess and (start is None or start.holds_offsets)
        if guesses:
            fixed = None if start else self._fixed_levels  # a start has the levels already
            terms.fit_within_pieces(sums, levels, space.residual, space.direction)
            if fixed:
                fixed.remove_free(levels)
                terms.add_levels(levels, space.direction)
        b = equation.right_hand_side(signal.sums, sky)
        del sky, levels
        state, worth_a_map = start or cg.State(buffers.zeros(b.size)), equation.recomputes or one_of_many
        binned = buffers.zeros(signal.sums.binned.sums.shape) if worth_a_map else None  # it saves a pass at the end
        search = cg.Search(equation.system, b, state, limits, Vectors(team), space, self._monopole, binned)
        search.begin(start is not None, guesses)
        return search

    def _assess(self, signal: Signal, state: cg.State, log: Log) -> Record:
        """The solve's record, with warnings of what it leaves in doubt."""
        equation, terms, team = self.equation, self.equation.system.terms, self._team
        label = signal.label
        weakest = weakest_mode(state, self._uniform, equation.pixels.usable("pixels"))
        pinning = team.sum(terms.pinning_weight if isinstance(terms, PriorTerms) else 0.0) / equation.weight
        if state.converged:
            log.say(f"  Converged in {len(state.history)} steps")
        for warning in advice.after_solving(self._settings, state, weakest, self._undestriped, pinning):
            log.warn(f"{label.capitalize()}: {warning}" if label else warning)
        entry = {
            "of": label,
            "converged": bool(state.converged),
            "steps": len(state.history),
            **({} if self._rough else {"fit": self._judge.fit(signal.timelines, signal.sums, state, label, log)}),
            "limit": state.limit,
            "smallest_eigenvalue": weakest and weakest.eigenvalue,
            "undestriped_baselines": self._undestriped,
            "lost_sky": equation.outlook.smooth_sky.lost,
            "fast_paths": sorted(state.fast_paths | ({"first guess"} if state.guessed else set())),
            "residuals": state.history,
        }
        return Record(solves=[entry | equation.pixels.counts], traffic=[_traffic(equation, team)])

    def _iterate(
        self, signals: Sequence[Signal], log: Log, again: bool = False
    ) -> list[tuple[cg.State, np.ndarray | None]]:
        """`again` starts afresh, and takes no fast path."""
        equation = self.equation
        batch = Batch(len(signals), signals[0].sums.baselines.size) if self._accelerated and not again else None
        searches = [
            self._begin(each, batch.workspace(k) if batch else None, len(signals) > 1, again)
            for k, each in enumerate(signals)
        ]
        solves = [(search.state, each.checkpoint) for search, each in zip(searches, signals, strict=True)]
        buffers.release_chunk_memory()
        progress = Progress(solves, self._settings, self._team, log)
        cg.solve(equation.system, searches, batch, progress.after_step)
        progress.after_last_step()
        return [(search.state, search.binned) for search in searches]

    def _iterate_until_settled(self, signals: Sequence[Signal], log: Log) -> list[tuple[cg.State, np.ndarray | None]]:
        found = self._iterate(signals, log)
        if unsettled := [k for k, (state, _) in enumerate(found) if not state.settled]:
            log.say(
                "  The accelerated solve has not settled within iter_max, so CG starts again with accelerate = never"
            )
            for k in unsettled:
                self.equation.restore(signals[k].sums, self._team)
            for k, each in zip(unsettled, self._iterate([signals[k] for k in unsettled], log, again=True), strict=True):
                found[k] = each
        return found

    def solve(self, signals: Sequence[Signal], log: Log) -> list[Solved]:
        """Up to LANES signals at once. Their baseline sums are used up."""
        equation, team, solved = self.equation, self._team, []
        if not equation.pixels.usable("pixels"):
            raise no_pixel_solved(signals[0].sums.binned, "cross", self._settings, team)
        with log.phase("solving"):
            for signal, (state, binned) in zip(signals, self._iterate_until_settled(signals, log), strict=True):
                buffers.discard(signal.sums.baselines)
                solved.append(Solved(state.solution, binned, self._assess(signal, state, log)))
            equation.projection.release()
        return solved
