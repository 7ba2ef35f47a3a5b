"""K = FᵀC⁻¹F + C_a⁻¹, the part of Eq. 7 that needs no map, and the preconditioner that inverts it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from madam.compiled import kernel, summing_kernel
from madam.destripe.pieces import cut_at_gaps, own_part
from madam.destripe.pixel_matrices import SINGULAR
from madam.destripe.prior import Prior
from madam.destripe.prior_kernel import NoiseModel, prior_taps
from madam.destripe.smoother import Smoother, fit_exponentials
from madam.parallel.team import Team
from madam.parallel.workers import Workers

# How much of the kernel may be cut off, relative to the data term. A stream has no recorded
# result to match more closely, and its transforms grow with the reach.
PERIOD_TOLERANCE = 1e-4
STREAM_TOLERANCE = 1e-3
# The preconditioner overstates the prior. Its errors then put eigenvalues below 1, among those that the
# sky term already has, and not above; this saves a step or two.
STIFFNESS = 1.3


class BaselineTerms(Protocol):
    """Vectors are flat. Baselines that neither data nor prior constrain stay at zero."""

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        """out = K values"""

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        """out ≈ K⁻¹ values; returns this rank's values · out."""

    def shift(self, values: np.ndarray, constant: float) -> None:
        """Add a constant offset to every constrained baseline."""


@kernel
def _scale(normals: np.ndarray, factor: float, values: np.ndarray, out: np.ndarray) -> None:
    for i in range(values.size):
        out[i] = factor * normals[i] * values[i]


@summing_kernel
def _divide(normals: np.ndarray, values: np.ndarray, out: np.ndarray) -> float:
    product = 0.0
    for i in range(values.size):
        out[i] = values[i] / normals[i] if normals[i] > 0 else 0.0
        product += values[i] * out[i]
    return product


class DiagonalTerms:
    """Constant baselines without a prior. `damping` adds that fraction of FᵀC⁻¹F."""

    def __init__(self, normals: np.ndarray, damping: float, workers: Workers) -> None:
        self._normals, self._factor, self._workers = normals.reshape(-1), 1 + damping, workers

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        self._workers.ranges(values.size, lambda a, b: _scale(self._normals[a:b], self._factor, values[a:b], out[a:b]))

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        return sum(self._workers.ranges(values.size, lambda a, b: _divide(self._normals[a:b], values[a:b], out[a:b])))

    def shift(self, values: np.ndarray, constant: float) -> None:
        np.add(values, constant, out=values, where=self._normals > 0)


class BlockTerms:
    """Several functions per baseline. A baseline with too few samples gets the least-norm fit."""

    def __init__(self, normals: np.ndarray, damping: float) -> None:
        size = normals.shape[-1]
        self._blocks = normals.reshape(-1, size, size) * (1 + damping * np.eye(size))
        self._inverses = np.linalg.pinv(self._blocks, SINGULAR, hermitian=True)

    @staticmethod
    def _multiply(blocks: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        np.einsum("bij,bj->bi", blocks, values.reshape(blocks.shape[:2]), out=out.reshape(blocks.shape[:2]))

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        self._multiply(self._blocks, values, out)

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        self._multiply(self._inverses, values, out)
        return float(np.einsum("i,i->", values, out))

    def shift(self, values: np.ndarray, constant: float) -> None:
        values.reshape(self._blocks.shape[:2])[self._blocks[:, 0, 0] > 0, 0] += constant


@dataclass(frozen=True)
class Stretches:
    """The periods or streams that touch this rank, before any cutting at gaps."""

    pieces: np.ndarray  # PIECE
    models: Sequence[NoiseModel]
    per_period: bool
    duration: float  # of a baseline, in seconds
    longest: int  # baselines, over all ranks
    team: Team  # the ranks that hold these detectors, in time order
    bounds: np.ndarray  # each one's first baseline


class PriorTerms:
    def __init__(self, normals: np.ndarray, stretches: Stretches, workers: Workers) -> None:
        rows, pieces, duration = normals.reshape(normals.shape[:2]), stretches.pieces, stretches.duration
        if stretches.per_period:
            pieces = cut_at_gaps(pieces, rows, duration, stretches.team, stretches.bounds)
        tolerance = PERIOD_TOLERANCE if stretches.per_period else STREAM_TOLERANCE
        taps = [prior_taps(model, duration, stretches.longest, tolerance) for model in stretches.models]
        fits = [
            fit_exponentials(STIFFNESS * each, model.normal) for each, model in zip(taps, stretches.models, strict=True)
        ]
        self._normals: np.ndarray = rows
        self.prior = Prior(pieces, taps, len(rows), stretches.team, stretches.bounds, workers)
        self._smoother = Smoother(rows, pieces, fits, workers)

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        self.prior.apply(self._normals.reshape(-1), values, out)

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        return self._smoother.apply(values, out)

    def shift(self, values: np.ndarray, constant: float) -> None:
        pieces = self.prior.pieces
        starts, stops = own_part(pieces, self._normals.shape[1])
        _shift_ranges(values.reshape(self._normals.shape), pieces["detector"].copy(), starts, stops, constant)


@kernel
def _shift_ranges(values: np.ndarray, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, constant: float) -> None:
    for k in range(rows.size):
        for i in range(starts[k], stops[k]):
            values[rows[k], i] += constant
