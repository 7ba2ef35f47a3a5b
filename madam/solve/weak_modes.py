"""How well a solve has settled the modes that the data hardly constrain, or not at all."""

import math
from dataclasses import dataclass

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.cg.state import FREE, State
from madam.destripe.cg.stopping import WEAK, fits_single, map_error
from madam.destripe.pixel_matrices import Criterion
from madam.destripe.vectors import Vectors
from madam.solve.equation import Equation

UNNOTICED = 10  # CG has not met a mode this much weaker than its own smallest eigenvalue


@dataclass(frozen=True)
class WeakMode:
    eigenvalue: float  # of the preconditioned equation, whose largest is about 1
    error: float  # how far it may still move the map, over the white noise of a typical destriping pixel


def _unmimicked(equation: Equation, weights: np.ndarray, usable: np.ndarray, dtype: type) -> np.ndarray:
    """Collective. `weights` (2, 2) is the white weight of a uniform Q and U in the `usable` pixels."""
    piece_sums = []
    for component in (1, 2):
        uniform = np.zeros((*usable.shape, 3), np.int8)
        uniform[..., component] = -usable.view(np.int8)
        sums = equation.unknowns.zeros(dtype)
        equation.scan.projection.subtract_map(uniform, sums)
        piece_sums.append(equation.levels.piece_sums(sums))

    levels = [equation.levels.fit(each) for each in piece_sums]
    vectors = Vectors(equation.team)
    mimicked = np.array([[vectors.dot(sums, each) for each in levels] for sums in piece_sums])
    whitening = np.linalg.inv(np.linalg.cholesky(weights))
    return np.linalg.eigvalsh(whitening @ (weights - mimicked) @ whitening.T)


def uniform_polarisation(equation: Equation) -> np.ndarray:
    """Collective: the parts of a uniform Q and U that offsets cannot mimic, which bound two eigenvalues from above.

    Where the angles hardly turn, these modes are too weak for CG to notice. Empty if the map has none, or if the
    scan's tracks show them to be strong, or a coarse level solves for them.
    """
    is_polarised = equation.reader.nnz == 3 and equation.model.cross_rule.criterion != Criterion.INTENSITY_ALONE
    if not is_polarised or equation.outlook.is_cross_linked or equation.model.has_extras:
        return np.zeros(0)

    inverses = equation.scan.pixels.inverses
    matrices = equation.scan.matrices
    usable = inverses.solved & (inverses.triangles[..., 0] != 0)
    in_all = equation.team.sum(usable.reshape(-1) @ matrices.reshape(-1, matrices.shape[2]))
    weights = pixel_matrices.unpack(in_all, 3)[1:, 1:]
    if not np.linalg.det(weights / in_all[0]) > FREE:
        return np.zeros(2)

    if equation.is_accelerated and fits_single(in_all[0] / in_all[-1]):
        rough = _unmimicked(equation, weights, usable, np.float32)
        if rough.min() > WEAK:
            return rough
    return _unmimicked(equation, weights, usable, np.float64)


def weakest_mode(state: State, uniform: np.ndarray, pixels: int) -> WeakMode | None:
    """None if CG took no step. `uniform` is from `uniform_polarisation`, and `pixels` counts those in use."""
    if not state.alphas:
        return None
    eigenvalue = state.eigenvalue()
    error = map_error(state.rz, eigenvalue, state.noise_level, pixels)
    unnoticed = float(uniform.min(where=uniform > FREE, initial=1))
    if unnoticed < eigenvalue / UNNOTICED:  # it then holds none of the noise that it would take on
        return WeakMode(unnoticed, max(error, 1 / math.sqrt(unnoticed * pixels)))
    return WeakMode(eigenvalue, error)


def count_undestriped(equation: Equation) -> int:
    """Collective: the baselines that nothing constrains, but whose masked or rejected samples are mapped."""
    scan, model, team = equation.scan, equation.model, equation.team
    if scan.pixels.usable("pixels") == scan.pixels.counts["seen_pixels"]:
        return 0

    values = equation.unknowns.zeros()
    constants = equation.unknowns.baselines(values)[..., 0]
    equation.levels.shift(values, 1.0)
    unconstrained = constants == 0
    if not team.max(int(unconstrained.any())):
        return 0

    mapped = scan.pixels.masked | scan.pixels.rejected
    if model.map_grid.side >= model.cross_grid.side:  # a coarser map may solve what is rejected here
        mapped[mapped] = pixel_matrices.invert(scan.matrices[mapped], equation.reader.nnz, model.map_rule).solved
    values[:] = 0
    scan.projection.subtract_map(mapped[..., None], values)
    return team.sum(int(np.count_nonzero(unconstrained & (constants != 0))))
