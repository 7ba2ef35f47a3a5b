"""Solving one problem for its baselines: limits, progress, checkpoints and the free offset."""

import math
import time
from typing import Any

import numpy as np

from madam.destripe import cg
from madam.destripe.binning import map_columns
from madam.destripe.convergence import DOMINANT, FREE, Limits
from madam.destripe.prior.terms import PriorTerms
from madam.errors import InputError, Interrupted, OutputError
from madam.kernels import buffers
from madam.products import baseline_file
from madam.steps import advice, diagnosis
from madam.steps.checkpoint import Checkpoint
from madam.steps.job import Job
from madam.steps.problem import Problem
from madam.steps.weak_modes import weakest_mode

WORTH_SAVING = 300.0  # seconds of solving


def _first_guess(job: Job, problem: Problem) -> cg.State | None:
    path = job.settings.file_base_guess
    if path is None:
        return None
    file = job.team.on_root(lambda: baseline_file.open_file(path))
    with job.team.together():
        file.require(problem.layout, problem.reader.plan.length, problem.reader.basis, any_length=True)
        guess = file.read_own(problem.layout)
    constrained, size = np.zeros(guess.size), problem.reader.basis.size
    problem.system.terms.shift(constrained, 1.0)
    guess.reshape(-1, size)[constrained[::size] == 0] = 0  # CG would leave these as they are
    return cg.State(guess)


def _offsets(job: Job, problem: Problem) -> tuple[cg.State, float]:
    """The data's offsets as a start, and how much of yᵀC⁻¹y they explain."""
    sums = problem.baseline_sums.reshape(-1)
    offsets = buffers.zeros(sums.size)
    problem.system.terms.offsets(sums, offsets)
    return cg.State(offsets, holds_offsets=True), cg.Vectors(job.team, job.workers).dot(offsets, sums)


def _restore_monopole(job: Job, problem: Problem, amplitudes: np.ndarray) -> None:
    """If the data cannot tell an offset of all baselines from one of the map, make their weighted mean zero.

    From a start at zero, CG does so by itself.
    """
    vectors, system = cg.Vectors(job.team, job.workers), problem.system
    ones, product = buffers.zeros(amplitudes.size), buffers.zeros(amplitudes.size)
    system.terms.shift(ones, 1.0)
    system.terms.apply(ones, product)
    weight, weighted = vectors.dot(product, ones), vectors.dot(product, amplitudes)
    system.apply(ones, product)
    if vectors.dot(product, ones) < FREE * weight:
        system.terms.shift(amplitudes, -weighted / weight)


def _count_traffic(job: Job, problem: Problem) -> None:
    """The most that any rank holds, and sends in one step."""
    table, terms = problem.reader.table, problem.system.terms
    column, nnz = 8 * table.pixels_per_submap(problem.binned.nside), problem.binned.nnz  # bytes of a submap's column
    own = {
        "pointing_bytes": sum(store.bytes for store in problem.stores),
        "recomputed_samples": sum(store.recomputed.samples for store in problem.stores),
        "baselines": problem.normals.shape[0] * problem.layout.count,
        "local_map_bytes": column * map_columns(nnz) * table.count,
        "map_bytes_sent_per_step": column * nnz * problem.exchange.travelling,
        "prior_bytes_sent_per_step": terms.bytes_sent if isinstance(terms, PriorTerms) else 0,
    }
    most = job.team.max(np.array([max(value, job.record.traffic.get(key, 0)) for key, value in own.items()], np.int64))
    job.record.traffic = dict(zip(own, most.tolist(), strict=True))


def _show_step(job: Job, state: cg.State, seconds: float) -> None:
    history = state.history
    step, settings = len(history), job.settings
    job.log.say(f"  step {step:4d}   r.r/r0.r0 = {history[-1]:.3e}", 2)
    recent = history[-9:]
    if len(recent) > 1 and 0 < recent[-1] < recent[0]:
        rate = math.log(recent[-1] / recent[0]) / (len(recent) - 1)
        left = min(max(math.log(state.limit / recent[-1]) / rate, 0), settings.iter_max - step)
        job.log.progress(step / (step + left), left * seconds)


def _save_if_possible(job: Job, checkpoint: Checkpoint, state: cg.State) -> None:
    """The state can be far larger than the maps, so a disk that cannot take it need not end the run."""
    try:
        checkpoint.save(state)
    except OutputError as error:
        job.log.warn(f"The run goes on without a new checkpoint. {error}")


def solve(job: Job, problem: Problem, label: str) -> np.ndarray:
    """Collective. Returns this rank's flat vector of amplitudes, and adds to the record."""
    settings, vectors, counts = job.settings, cg.Vectors(job.team, job.workers), problem.counts
    if not problem.has_usable_pixels:
        raise diagnosis.no_pixel_solved(job, problem.binned, "cross")
    with job.log.phase("solving"):
        checkpoint = Checkpoint(job, problem, label) if settings.checkpoint else None
        start = (checkpoint and checkpoint.load()) or _first_guess(job, problem)
        offsets, explained = _offsets(job, problem)
        right_hand_side, scales = problem.take_right_hand_side(job)
        if start is None and scales.misfit > DOMINANT * (scales.energy - explained):
            start = offsets
        del offsets
        limits = Limits(settings.cglimit, settings.iter_min, settings.iter_max, scales)
        if not math.isfinite(limits.floor):
            raise InputError(
                "The weighted signal overflows double precision. Flag the samples with huge values, or check sigma."
            )
        buffers.release_chunk_memory()
        saved = stepped = time.monotonic()

        def after_step(state: cg.State) -> None:
            nonlocal saved, stepped
            now = time.monotonic()
            _show_step(job, state, now - stepped)
            stepped = now
            stop, due = job.team.max(
                np.array([job.team.asked_to_stop(), now - saved >= settings.checkpoint_interval], np.int32)
            )
            if checkpoint and stop:
                checkpoint.save(state)
            elif checkpoint and due:
                _save_if_possible(job, checkpoint, state)
                saved = stepped = time.monotonic()
            if stop:
                kept = (
                    f"Its state is in {checkpoint.path}: run the same command to go on."
                    if checkpoint
                    else "Set checkpoint = T to keep its state."
                )
                raise Interrupted(f"Stopped by a signal after CG step {len(state.history)}. {kept}")

        state = cg.solve(problem.system, right_hand_side, start, limits, vectors, after_step)
        if checkpoint and time.monotonic() - saved > WORTH_SAVING:  # a signal may yet come while the maps are made
            _save_if_possible(job, checkpoint, state)
        state.direction = None
        del right_hand_side
        weakest = weakest_mode(job, problem, state)
        if start:
            _restore_monopole(job, problem, state.solution)
        undestriped = problem.count_undestriped(job)
    _count_traffic(job, problem)
    record: dict[str, Any] = {
        "of": label,
        "converged": bool(state.converged),
        "steps": len(state.history),
        "limit": state.limit,
        "smallest_eigenvalue": weakest and weakest.eigenvalue,
        "undestriped_baselines": undestriped,
        "residuals": state.history,
    }
    job.record.solves.append(record | counts)
    if state.converged:
        job.log.say(f"  Converged in {len(state.history)} steps")
    terms = problem.system.terms
    pinning = job.team.sum(terms.pinning_weight if isinstance(terms, PriorTerms) else 0.0) / scales.weight
    for warning in advice.after_solving(settings, state, weakest, undestriped, pinning):
        job.log.warn(f"{label.capitalize()}: {warning}" if label else warning)
    return state.solution
