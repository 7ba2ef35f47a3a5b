"""K = FᵀC⁻¹F + C_a⁻¹ with the prior, and its preconditioner."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from madam.destripe.prior.operator import FreePrior, PinnedPrior
from madam.destripe.prior.pieces import PieceTotals, add_levels, cut_at_gaps, own_sums, subtract_levels
from madam.destripe.prior.preconditioner import Preconditioner
from madam.destripe.prior.taps import NoiseModel, drift_variance, prior_response, taps_of
from madam.destripe.tiles import Tiles
from madam.parallel.team import Team
from madam.parallel.workers import Workers

# How much of the kernel may be cut off, relative to the data term. A stream has no recorded
# result to match more closely, and its transforms grow with the reach.
PERIOD_TOLERANCE = 1e-4
STREAM_TOLERANCE = 1e-3
SINGLE_FFT_ERROR = 3e-7  # of a transform in single precision, relative to the filter's largest response


@dataclass(frozen=True)
class PriorLayout:
    """The periods or streams that touch this rank, before any cutting at gaps."""

    pieces: np.ndarray  # PIECE
    models: Sequence[NoiseModel]
    per_period: bool
    free_ends: bool
    duration: float  # of a baseline, in seconds
    longest: int  # baselines, over all ranks
    team: Team  # the ranks that hold these detectors, in time order
    bounds: np.ndarray  # each one's first baseline


def _end_error(response: np.ndarray, longest: int) -> float:
    """The summed squares of the error that pinning one end makes, over a baseline's white-noise variance.

    The end differs from its piece's mean by a step, of which the error is the part that the prior resists.
    """
    size = 2 * (response.size - 1)
    resolved = np.arange(max(1, size // (2 * longest)), response.size)
    step_variance = 2 * np.sum(1 / response[resolved]) / size
    resisted = response[resolved] / (1 + response[resolved])
    unit_step = 1 / (2 * np.sin(np.pi * resolved / size))
    return step_variance * np.sum((resisted * unit_step) ** 2) / size


class PriorTerms:
    """See `BaselineTerms`. `tiled` says whether the preconditioner works within the `tiles`."""

    def __init__(
        self, normals: np.ndarray, stretches: PriorLayout, workers: Workers, tiles: Tiles | None = None
    ) -> None:
        rows, pieces, models = normals.reshape(normals.shape[:2]), stretches.pieces, stretches.models
        duration, longest, team, bounds = stretches.duration, stretches.longest, stretches.team, stretches.bounds
        if stretches.per_period:
            pieces = cut_at_gaps(pieces, rows, duration, team, bounds)
        self._normals: np.ndarray = rows
        count = normals.shape[1]
        self.pieces, self._totals = pieces, PieceTotals(pieces, len(rows), team, bounds)

        tolerance = PERIOD_TOLERANCE if stretches.per_period else STREAM_TOLERANCE
        responses = [prior_response(model, duration, longest) for model in models]
        self._single_error = SINGLE_FFT_ERROR * max((each.max() for each in responses), default=0)
        full_normals = [model.normal for model in models]
        taps = [
            normal * taps_of(response, duration, longest, tolerance)
            for response, normal in zip(responses, full_normals, strict=True)
        ]
        ranks = self._totals, team, bounds, workers
        self._prior = (
            FreePrior(pieces, taps, lambda model, sizes: drift_variance(models[model], duration, sizes), *ranks)
            if stretches.free_ends
            else PinnedPrior(pieces, taps, *ranks)
        )
        self._preconditioner = Preconditioner(rows, pieces, responses, full_normals, stretches.free_ends, *ranks, tiles)
        self.tiled = self._preconditioner.tiled
        self.wholly_own = (pieces["start"] >= 0) & (pieces["stop"] <= count)  # of each piece

        own_weights = own_sums(pieces, rows)
        self._weights = self._totals(own_weights)[:, 0]
        self._free = float(np.sum(own_weights[:, 0] / np.where(self._weights > 0, self._weights, np.inf)))
        self.pinning_weight = 0.0  # this rank's Σ FᵀC⁻¹F, each times the relative variance that pinned ends add
        if not stretches.free_ends:
            errors = np.array([2 * _end_error(each, longest) for each in responses])[pieces["model"]]
            self.pinning_weight = float(own_weights[:, 0] @ (errors / (pieces["stop"] - pieces["start"])))

    @property
    def bytes_sent(self) -> int:
        return self._prior.bytes_sent(len(self._normals)) + self._totals.bytes_sent(3)

    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        self._prior.apply(self._normals, values, out, in_single=tolerance > self._single_error)

    def precondition(self, values: np.ndarray, out: np.ndarray) -> float:
        return self._preconditioner.apply(values, out)

    def shift(self, values: np.ndarray, constant: float) -> None:
        add_levels(self.pieces, np.full(self.pieces.size, constant), values.reshape(self._normals.shape))

    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        return own_sums(self.pieces, values.reshape(self._normals.shape))[:, 0]

    def levels(self, piece_sums: np.ndarray) -> np.ndarray:
        totals = self._totals(piece_sums[:, None])[:, 0]
        return np.divide(totals, self._weights, out=np.zeros_like(totals), where=self._weights > 0)

    def add_levels(self, levels: np.ndarray, values: np.ndarray) -> None:
        add_levels(self.pieces, levels, values.reshape(self._normals.shape))

    def fit_within_pieces(self, sums: np.ndarray, levels: np.ndarray, room: np.ndarray, out: np.ndarray) -> None:
        shape = self._normals.shape
        subtract_levels(self.pieces, levels, self._normals, sums.reshape(shape), room.reshape(shape))
        self.precondition(room, out)

    def precondition_tile(self, tile: int, worker: int, values: np.ndarray, out: np.ndarray) -> float:
        return self._preconditioner.apply_tile(tile, worker, values, out)

    def count_free(self) -> float:
        return self._free
