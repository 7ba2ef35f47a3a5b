"""How well a solve has settled the modes that the data hardly constrain, or not at all."""

import math
from dataclasses import dataclass

import numpy as np

from madam.config.keys import Settings
from madam.destripe import cg, pixel_matrices
from madam.destripe.convergence import FREE, WEAK, fits_single, map_error
from madam.destripe.vectors import Vectors
from madam.kernels import buffers
from madam.maps.pixel_rules import pixel_rule
from madam.parallel.team import Team
from madam.solve.equation import Equation

UNNOTICED = 10  # CG has not met a mode this much weaker than its own smallest eigenvalue


@dataclass(frozen=True)
class WeakMode:
    eigenvalue: float  # of the preconditioned equation, whose largest is about 1
    error: float  # how far it may still move the map, over the white noise of a typical destriping pixel


def _unmimicked(equation: Equation, weights: np.ndarray, usable: np.ndarray, dtype: type, team: Team) -> np.ndarray:
    terms, piece_sums = equation.system.terms, []
    for component in (1, 2):
        sums, uniform = buffers.zeros(equation.normals[..., 0].size, dtype), np.zeros((*usable.shape, 3), np.int8)
        uniform[..., component] = -usable.view(np.int8)
        equation.projection.subtract_map(uniform, sums)
        piece_sums.append(terms.piece_sums(sums))
    levels = [terms.levels(each) for each in piece_sums]
    mimicked = np.array([[Vectors(team).dot(sums, each) for each in levels] for sums in piece_sums])
    whitening = np.linalg.inv(np.linalg.cholesky(weights))
    return np.linalg.eigvalsh(whitening @ (weights - mimicked) @ whitening.T)


def uniform_polarisation(equation: Equation, settings: Settings, team: Team) -> np.ndarray:
    """Collective: the parts of a uniform Q and U that offsets cannot mimic, which bound two eigenvalues from above.

    Where the angles hardly turn, these modes are too weak for CG to notice. Empty if the map has none, or if the
    scan's tracks show them to be strong.
    """
    if equation.reader.nnz != 3 or settings.pixmode_cross == 3 or equation.outlook.smooth_sky.weakest > WEAK:
        return np.zeros(0)
    usable = equation.pixels.inverses.solved & (equation.pixels.inverses.triangles[..., 0] != 0)
    in_all = team.sum(usable.reshape(-1) @ equation.matrices.reshape(-1, equation.matrices.shape[2]))
    weights = pixel_matrices.unpack(in_all, 3)[1:, 1:]
    if not np.linalg.det(weights / in_all[0]) > FREE:
        return np.zeros(2)
    if equation.accelerated and fits_single(in_all[0] / in_all[-1]):
        rough = _unmimicked(equation, weights, usable, np.float32, team)
        if rough.min() > WEAK:
            return rough
    return _unmimicked(equation, weights, usable, np.float64, team)


def weakest_mode(state: cg.State, uniform: np.ndarray, pixels: int) -> WeakMode | None:
    """None if CG took no step. `uniform` is from `uniform_polarisation`, and `pixels` counts those in use."""
    if not state.alphas:
        return None
    eigenvalue = state.eigenvalue()
    error = map_error(state.rz, eigenvalue, state.noise_level, pixels)
    unnoticed = float(uniform.min(where=uniform > FREE, initial=1))
    if unnoticed < eigenvalue / UNNOTICED:  # it then holds none of the noise that it would take on
        return WeakMode(unnoticed, max(error, 1 / math.sqrt(unnoticed * pixels)))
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
    if reader.map_grid.side >= reader.cross_grid.side:  # a coarser map may solve what is rejected here
        mapped[mapped] = pixel_matrices.invert(
            equation.matrices[mapped], reader.nnz, pixel_rule(settings, "map")
        ).solved
    values[:] = 0
    equation.projection.subtract_map(mapped[..., None], values.reshape(-1))
    return team.sum(int(np.count_nonzero(unconstrained & (values[..., 0] != 0))))
