"""Solving one problem for its baselines: limits, progress, checkpoints and the free offset."""

import math
import time
from typing import Any

import numpy as np

from madam import buffers
from madam.destripe import cg
from madam.destripe.baseline_terms import PriorTerms
from madam.destripe.binning import map_columns
from madam.errors import InputError, Interrupted, OutputError
from madam.products import baseline_file
from madam.steps import diagnosis
from madam.steps.checkpoint import Checkpoint
from madam.steps.job import Job
from madam.steps.problem import Problem

ROUNDING = 3e-13  # of FᵀC⁻¹y: what subtracting the sky from it leaves behind in double precision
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


def _fix_offset(job: Job, problem: Problem, amplitudes: np.ndarray) -> None:
    """The data cannot tell an offset of all baselines from one of the map. Make their weighted mean zero."""
    settings, basis = job.settings, problem.reader.basis
    damped = settings.diagfilter and not settings.kfilter
    scaled = job.team.max(int(basis.is_constant and any(store.has_general_weights for store in problem.stores)))
    if damped or scaled or not basis.is_constant or (settings.pixmode_cross == 4 and problem.binned.nnz > 1):
        return  # the offset is not free, or not one constant
    normals = problem.normals.reshape(-1)
    weighted = cg.Vectors(job.team, job.workers).dot(normals, amplitudes)
    problem.system.terms.shift(amplitudes, -weighted / job.team.sum(float(normals.sum())))


def _count_traffic(job: Job, problem: Problem) -> None:
    """The most that any rank holds, and sends in one step."""
    table, terms = problem.reader.table, problem.system.terms
    column, nnz = 8 * table.pixels_per_submap(problem.binned.nside), problem.binned.nnz  # bytes of a submap's column
    prior = terms.prior if isinstance(terms, PriorTerms) else None
    own = {
        "pointing_bytes": sum(store.bytes for store in problem.stores),
        "recomputed_samples": sum(store.recomputed.samples for store in problem.stores),
        "baselines": problem.normals.shape[0] * problem.layout.count,
        "local_map_bytes": column * map_columns(nnz) * table.count,
        "map_bytes_sent_per_step": column * nnz * problem.exchange.travelling,
        "prior_bytes_sent_per_step": prior.bytes_sent if prior else 0,
    }
    most = job.team.max(np.array([max(value, job.record.traffic.get(key, 0)) for key, value in own.items()], np.int64))
    job.record.traffic = dict(zip(own, most.tolist(), strict=True))


def _show_step(job: Job, history: list[float], seconds: float) -> None:
    step, settings = len(history), job.settings
    job.log.say(f"  step {step:4d}   r.r/r0.r0 = {history[-1]:.3e}", 2)
    recent = history[-9:]
    if len(recent) > 1 and 0 < recent[-1] < recent[0]:
        rate = math.log(recent[-1] / recent[0]) / (len(recent) - 1)
        left = min(max(math.log(max(settings.cglimit, 1e-30) / recent[-1]) / rate, 0), settings.iter_max - step)
        job.log.progress(step / (step + left), left * seconds)


def _save_if_possible(job: Job, checkpoint: Checkpoint, state: cg.State) -> None:
    """The state can be far larger than the maps, so a disk that cannot take it need not end the run."""
    try:
        checkpoint.save(state)
    except OutputError as error:
        warning = f"The run goes on without a new checkpoint. {error}"
        if warning not in job.log.warnings:
            job.log.warn(warning)


def solve(job: Job, problem: Problem, label: str) -> np.ndarray:
    """Collective. Returns this rank's flat vector of amplitudes, and adds to the record."""
    settings, vectors, counts = job.settings, cg.Vectors(job.team, job.workers), problem.counts
    if not problem.has_usable_pixels:
        raise diagnosis.no_pixel_solved(job, problem.binned, "cross")
    with job.log.phase("solving"):
        checkpoint = Checkpoint(job, problem, label) if settings.checkpoint else None
        start = (checkpoint and checkpoint.load()) or _first_guess(job, problem)
        sums = problem.baseline_sums.reshape(-1)
        limits = cg.Limits(
            settings.cglimit, settings.iter_min, settings.iter_max, ROUNDING**2 * vectors.dot(sums, sums)
        )
        del sums
        if not math.isfinite(limits.floor):
            raise InputError(
                "The weighted signal overflows double precision. Flag the samples with huge values, or check sigma."
            )
        buffers.release_chunk_memory()
        saved = stepped = time.monotonic()

        def after_step(state: cg.State) -> None:
            nonlocal saved, stepped
            now = time.monotonic()
            _show_step(job, state.history, now - stepped)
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

        state = cg.solve(problem.system, problem.take_right_hand_side(), start, limits, vectors, after_step)
        if checkpoint and time.monotonic() - saved > WORTH_SAVING:  # a signal may yet come while the maps are made
            _save_if_possible(job, checkpoint, state)
        _fix_offset(job, problem, state.solution)
    _count_traffic(job, problem)
    record: dict[str, Any] = {"of": label, "converged": bool(state.converged), "steps": len(state.history)}
    job.record.solves.append(record | {"residuals": state.history} | counts)
    if state.converged:
        job.log.say(f"  Converged in {len(state.history)} steps")
    else:
        last = state.history[-1] if state.history else 1.0
        job.log.warn(
            f"CG DID NOT CONVERGE{f' for {label}' if label else ''}: after {len(state.history)} steps the residual is "
            f"{last:.2e}, above cglimit = {settings.cglimit:g}. Raise iter_max or cglimit."
        )
    return state.solution
