"""How well a solve has settled the modes that the data hardly constrain, or not at all."""

import math
from dataclasses import dataclass

import numpy as np

from madam.config.keys import Settings
from madam.destripe import cg, pixel_matrices
from madam.destripe.convergence import FREE, smallest_eigenvalue
from madam.kernels import buffers
from madam.maps.pixel_rules import pixel_rule
from madam.parallel.team import Team
from madam.solve.equation import Equation

UNNOTICED = 10  # CG has not met a mode this much weaker than its own smallest eigenvalue


@dataclass(frozen=True)
class WeakMode:
    eigenvalue: float  # of the preconditioned equation, whose largest is about 1
    error: float  # how far it may still move the map, over the white noise of a typical destriping pixel


def _mean_polarisation(equation: Equation, team: Team) -> float:
    """The part of a uniform Q and U that offsets cannot mimic, which bounds an eigenvalue from above.

    Where the angles hardly turn, this mode is too weak for CG to notice. 1 if there is none, or it is wholly free.
    """
    usable, vectors = (
        equation.pixels.inverses.solved & (equation.pixels.inverses.triangles[..., 0] != 0),
        cg.Vectors(team),
    )
    in_all = team.sum(equation.matrices.sum(axis=(0, 1), where=usable[..., None]))
    weights = pixel_matrices.unpack(in_all, 3)[1:, 1:]
    if not np.linalg.det(weights / in_all[0]) > FREE:
        return 1.0
    mimicked, size = np.zeros((2, 2)), equation.normals[..., 0].size
    sums, offsets = buffers.zeros(size), buffers.zeros(size)
    for k in range(2):
        sums[:] = 0
        equation.projection.subtract_map(usable[..., None] * -np.eye(3)[1 + k], sums)
        if k:
            mimicked[0, 1] = mimicked[1, 0] = vectors.dot(sums, offsets)
            offsets[:] = 0
        equation.system.terms.offsets(sums, offsets)
        mimicked[k, k] = vectors.dot(sums, offsets)
    whitening = np.linalg.inv(np.linalg.cholesky(weights))
    eigenvalues = np.linalg.eigvalsh(whitening @ (weights - mimicked) @ whitening.T)
    return float(eigenvalues.min(where=eigenvalues > FREE, initial=1))


def weakest_mode(equation: Equation, state: cg.State, settings: Settings, team: Team) -> WeakMode | None:
    """Collective. None if CG took no step."""
    if not state.alphas:
        return None
    pixels = equation.pixels.usable("pixels")
    eigenvalue = max(smallest_eigenvalue(state.alphas, state.betas), FREE)
    error = math.sqrt(abs(state.rz) / (state.noise_level * pixels)) / eigenvalue
    if equation.reader.nnz == 3 and settings.pixmode_cross != 3:
        uniform = _mean_polarisation(equation, team)
        if uniform < eigenvalue / UNNOTICED:  # it then holds none of the noise that it would take on
            return WeakMode(uniform, max(error, 1 / math.sqrt(uniform * pixels)))
    return WeakMode(eigenvalue, error)


def count_undestriped(equation: Equation, settings: Settings, team: Team) -> int:
    """Collective: the baselines that nothing constrains, but whose masked or rejected samples are mapped."""
    pixels, reader = equation.pixels, equation.reader
    if pixels.usable("pixels") == pixels.counts["seen_pixels"]:
        return 0
    values = buffers.zeros(equation.normals.shape[:3])
    equation.system.terms.shift(values.reshape(-1), 1.0)
    unconstrained = values[..., 0] == 0
    if not team.max(int(unconstrained.any())):
        return 0
    mapped = pixels.masked | pixels.rejected
    if settings.nside_map >= reader.nside_cross:  # a coarser map may solve what is rejected here
        mapped[mapped] = pixel_matrices.invert(
            equation.matrices[mapped], reader.nnz, pixel_rule(settings, "map")
        ).solved
    values[:] = 0
    equation.projection.subtract_map(mapped[..., None], values.reshape(-1))
    return team.sum(int(np.count_nonzero(unconstrained & (values[..., 0] != 0))))
