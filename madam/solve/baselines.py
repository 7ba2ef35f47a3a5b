"""Solving one equation for its baselines: the start, the limits, and the free monopole."""

import math
from pathlib import Path

import numpy as np

from madam.config.keys import Settings
from madam.destripe import cg
from madam.destripe.binning import map_columns
from madam.destripe.convergence import DOMINANT, FREE, Limits, Scales
from madam.destripe.prior.terms import PriorTerms
from madam.destripe.system import System
from madam.errors import InputError
from madam.kernels import buffers
from madam.maps.pixel_rules import no_pixel_solved
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.record import Record
from madam.solve import advice
from madam.solve.checkpoint import Checkpoint
from madam.solve.equation import Equation, SignalSums
from madam.solve.progress import Progress
from madam.solve.weak_modes import count_undestriped, weakest_mode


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


def _offsets(equation: Equation, sums: SignalSums, team: Team) -> tuple[cg.State, float]:
    """The data's offsets as a start, and how much of yᵀC⁻¹y they explain."""
    flat, offsets = sums.baselines.reshape(-1), buffers.zeros(sums.baselines.size)
    equation.system.terms.offsets(flat, offsets)
    return cg.State(offsets, holds_offsets=True), cg.Vectors(team).dot(offsets, flat)


def _restore_monopole(system: System, amplitudes: np.ndarray, team: Team) -> None:
    """If the data cannot tell an offset of all baselines from one of the map, make their weighted mean zero.

    From a start at zero, CG does so by itself.
    """
    vectors = cg.Vectors(team)
    ones, product = buffers.zeros(amplitudes.size), buffers.zeros(amplitudes.size)
    system.terms.shift(ones, 1.0)
    system.terms.apply(ones, product)
    weight, weighted = vectors.dot(product, ones), vectors.dot(product, amplitudes)
    system.apply(ones, product)
    if vectors.dot(product, ones) < FREE * weight:
        system.terms.shift(amplitudes, -weighted / weight)


def _traffic(equation: Equation, team: Team) -> dict[str, int]:
    """The most that any rank holds, and sends in one step."""
    reader, terms = equation.reader, equation.system.terms
    column = 8 * reader.table.pixels_per_submap(reader.nside_cross)  # bytes of a submap's column
    own = {
        "pointing_bytes": sum(store.bytes for store in equation.stores),
        "recomputed_samples": sum(store.recomputed.samples for store in equation.stores if store.recomputed),
        "baselines": reader.plan.layout.rows * reader.plan.layout.count,
        "local_map_bytes": column * map_columns(reader.nnz) * reader.table.count,
        "map_bytes_sent_per_step": column * reader.nnz * equation.exchange.travelling,
        "prior_bytes_sent_per_step": terms.bytes_sent if isinstance(terms, PriorTerms) else 0,
    }
    return dict(zip(own, team.max(np.array(list(own.values()), np.int64)).tolist(), strict=True))


def _assess(
    equation: Equation, state: cg.State, scales: Scales, label: str, settings: Settings, team: Team, log: Log
) -> Record:
    """The solve's record, with warnings of what it leaves in doubt."""
    terms, weakest = equation.system.terms, weakest_mode(equation, state, settings, team)
    undestriped = count_undestriped(equation, settings, team)
    pinning = team.sum(terms.pinning_weight if isinstance(terms, PriorTerms) else 0.0) / scales.weight
    if state.converged:
        log.say(f"  Converged in {len(state.history)} steps")
    for warning in advice.after_solving(settings, state, weakest, undestriped, pinning):
        log.warn(f"{label.capitalize()}: {warning}" if label else warning)
    entry = {
        "of": label,
        "converged": bool(state.converged),
        "steps": len(state.history),
        "limit": state.limit,
        "smallest_eigenvalue": weakest and weakest.eigenvalue,
        "undestriped_baselines": undestriped,
        "residuals": state.history,
    }
    return Record(solves=[entry | equation.pixels.counts], traffic=[_traffic(equation, team)])


def solve_baselines(
    equation: Equation,
    sums: SignalSums,
    checkpoint: Checkpoint | None,
    label: str,
    settings: Settings,
    team: Team,
    log: Log,
) -> tuple[np.ndarray, Record]:
    """Collective: this rank's flat vector of amplitudes."""
    if not equation.pixels.usable("pixels"):
        raise no_pixel_solved(sums.binned, "cross", settings, team)
    with log.phase("solving"):
        start = checkpoint.load() if checkpoint else None
        if start is None and settings.file_base_guess:
            start = _first_guess(settings.file_base_guess, equation, team)
        offsets, explained = _offsets(equation, sums, team)
        right_hand_side, scales = equation.right_hand_side(sums, team)
        if start is None and scales.misfit > DOMINANT * (scales.energy - explained):
            start = offsets
        del offsets
        limits = Limits(settings.cglimit, settings.iter_min, settings.iter_max, scales)
        if not math.isfinite(limits.floor):
            raise InputError(
                "The weighted signal overflows double precision. Flag the samples with huge values, or check sigma."
            )
        buffers.release_chunk_memory()

        progress = Progress(checkpoint, settings, team, log)
        state = cg.solve(equation.system, right_hand_side, start, limits, cg.Vectors(team), progress.after_step)
        progress.after_last_step(state)
        state.direction = None
        buffers.discard(right_hand_side)
        if start:
            _restore_monopole(equation.system, state.solution, team)
        return state.solution, _assess(equation, state, scales, label, settings, team, log)
