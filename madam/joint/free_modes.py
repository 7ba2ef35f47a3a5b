"""Smooth skies that the extras mimic so well that the data do not measure them. Left alone, they would run wild.

Each is held by a map V, and A gains BᵀV VᵀB. There are two kinds:

- *Flattened.* A sloped sky that is a function of declination is one of azimuth too. Only its slopes make it so, and
  those are held at zero: W becomes W − V Vᵀ wherever it stands. So the map lacks that pattern, and the pickup goes.
- *Pinned.* What is free even so, such as the mean of Q under the plate's fourth harmonic, stays as it is in the binned
  map. For that, only A changes.
"""

from typing import NamedTuple

import numpy as np

from madam.joint.coarse_space import CoarseSpace, Operators, Pixels
from madam.parallel.team import Team

NEARLY_FREE = 1e-3  # of a mode's weight; M's own error may be all that such a one seems to keep
SUSPECT_IF_SLOPED = 2e-2  # since the coarse maps have no slopes
FREE = 1e-5  # its error would be over 300 times the white one
SLOPED = 1e-5  # of a mode's weight, in its slopes
REFINEMENTS = 2
MOST_MODES = 24


class FreeModes(NamedTuple):
    """Arrays are (modes, components, pixels)."""

    flattened: np.ndarray  # V
    pinned: np.ndarray
    sums: tuple[np.ndarray, np.ndarray]  # PᵀC⁻¹P times the skies of each kind, which have a white weight of 1


def _binned(space: CoarseSpace, limit: float) -> np.ndarray:
    """B z, of the weak modes."""
    return np.tensordot(space.weak_modes(limit), space.binned, 1)


def _refined(coarse: CoarseSpace) -> CoarseSpace:
    """Its weakest modes in double precision, and steps of inverse iteration from them."""
    pixels = coarse.operators.pixels
    is_sloped = coarse.operators.projection.nnz > len(pixels.weights)
    suspect = SUSPECT_IF_SLOPED if is_sloped else NEARLY_FREE
    candidates = coarse.weak_modes(suspect)[:MOST_MODES]
    space = CoarseSpace(coarse.operators, np.float64, len(candidates) * (1 + REFINEMENTS))
    for amounts in candidates:
        space.add(coarse.combined(amounts))
    for _ in range(REFINEMENTS):
        modes = space.weak_modes(suspect)[: len(candidates)]
        for vector, sums in [(space.combined(each), np.tensordot(each, space.binned, 1)) for each in modes]:
            space.add_mimic(pixels.solved(sums), less=vector)
    return space


def _skies(sums: np.ndarray, pixels: Pixels) -> np.ndarray:
    return np.array([pixels.solved(each) for each in sums]).reshape(sums.shape)


def _products(one: np.ndarray, other: np.ndarray, team: Team) -> np.ndarray:
    return team.sum(np.tensordot(one, other, ([1, 2], [1, 2])))


def _flattening(sums: np.ndarray, operators: Operators) -> tuple[np.ndarray, np.ndarray]:
    """V = W U, where U weighs the modes' slopes. With it come the sums of the modes that have any."""
    pixels = operators.pixels
    diagonal = np.equal(*np.triu_indices(sums.shape[1]))
    variances = pixels.inverses.triangles[pixels.usable][:, diagonal].T
    weights = np.divide(1, variances, out=np.zeros(variances.shape), where=variances > 0)
    weights[: len(pixels.weights)] = 0

    weighed = _skies(sums, pixels) * weights
    maps = _skies(weighed, pixels)
    shares, axes = np.linalg.eigh(_products(weighed, maps, operators.team))
    axes = axes[:, shares > SLOPED].T
    return np.tensordot(axes / np.sqrt(shares[shares > SLOPED, None]), maps, 1), np.tensordot(axes, sums, 1)


def _without_monopole(sums: np.ndarray, operators: Operators) -> np.ndarray:
    """The skies. The solver counts on the monopole of I being free."""
    pixels, team = operators.pixels, operators.team
    skies = _skies(sums, pixels)
    if len(pixels.weights) != 2:
        skies[:, 0] -= team.sum(sums[:, 0].sum(axis=1))[:, None] / team.sum(pixels.weights[0].sum())
    return skies


def find_free_modes(coarse: CoarseSpace) -> FreeModes:
    """Collective."""
    operators = coarse.operators
    space = _refined(coarse)
    # Slow templates leave a whole ladder of weak modes. A stream alone leaves a gradient, which is worth its error.
    has_ladder = any(each.has_level for each in operators.projection.design.plan.model.templates)
    flattened, of_flattened = _flattening(_binned(space, NEARLY_FREE if has_ladder else FREE), operators)
    space.hold(flattened)
    of_pinned = _binned(space, FREE)
    return FreeModes(flattened, _without_monopole(of_pinned, operators), (of_flattened, of_pinned))
