"""How well a solve has settled the modes that the scan hardly constrains."""

import math
from dataclasses import dataclass

import numpy as np

from madam.destripe import cg, pixel_matrices
from madam.destripe.convergence import FREE, smallest_eigenvalue
from madam.kernels import buffers
from madam.steps.job import Job
from madam.steps.problem import Problem

UNNOTICED = 10  # CG has not met a mode this much weaker than its own smallest eigenvalue


@dataclass(frozen=True)
class WeakMode:
    eigenvalue: float  # of the preconditioned equation, whose largest is about 1
    error: float  # how far it may still move the map, over the white noise of a typical destriping pixel


def _mean_polarisation(job: Job, problem: Problem) -> float:
    """The part of a uniform Q and U that offsets cannot mimic, which bounds an eigenvalue from above.

    Where the angles hardly turn, this mode is too weak for CG to notice. 1 if there is none, or it is wholly free.
    """
    usable, vectors = (
        problem.inverses.solved & (problem.inverses.triangles[..., 0] != 0),
        cg.Vectors(job.team, job.workers),
    )
    in_all = job.team.sum(problem.binned.matrices.sum(axis=(0, 1), where=usable[..., None]))
    weights = pixel_matrices.unpack(in_all, 3)[1:, 1:]
    if not np.linalg.det(weights / in_all[0]) > FREE:
        return 1.0
    mimicked, size = np.zeros((2, 2)), problem.normals[..., 0].size
    sums, offsets = buffers.zeros(size), buffers.zeros(size)
    for k in range(2):
        sums[:] = 0
        problem.projection.subtract_map(usable[..., None] * -np.eye(3)[1 + k], sums)
        if k:
            mimicked[0, 1] = mimicked[1, 0] = vectors.dot(sums, offsets)
            offsets[:] = 0
        problem.system.terms.offsets(sums, offsets)
        mimicked[k, k] = vectors.dot(sums, offsets)
    whitening = np.linalg.inv(np.linalg.cholesky(weights))
    eigenvalues = np.linalg.eigvalsh(whitening @ (weights - mimicked) @ whitening.T)
    return float(eigenvalues.min(where=eigenvalues > FREE, initial=1))


def weakest_mode(job: Job, problem: Problem, state: cg.State) -> WeakMode | None:
    """Collective. None if CG took no step."""
    if not state.alphas:
        return None
    counts = problem.counts
    pixels = counts["seen_pixels"] - counts["masked_pixels"] - counts["rejected_pixels"]
    eigenvalue = max(smallest_eigenvalue(state.alphas, state.betas), FREE)
    error = math.sqrt(abs(state.rz) / (state.noise_level * pixels)) / eigenvalue
    if problem.binned.nnz == 3 and job.settings.pixmode_cross != 3:
        uniform = _mean_polarisation(job, problem)
        if uniform < eigenvalue / UNNOTICED:  # it then holds none of the noise that it would take on
            return WeakMode(uniform, max(error, 1 / math.sqrt(uniform * pixels)))
    return WeakMode(eigenvalue, error)
