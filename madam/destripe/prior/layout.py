"""What K, its preconditioner and the levels all need to know of the prior."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from madam.destripe.prior.pieces import PieceTotals, cut_at_gaps
from madam.destripe.prior.taps import NoiseModel, prior_response
from madam.parallel.team import Team


@dataclass(frozen=True)
class PriorLayout:
    """The pieces that touch this rank, each with its noise."""

    pieces: np.ndarray  # PIECE
    models: Sequence[NoiseModel]
    per_period: bool
    free_ends: bool
    duration: float  # of a baseline, in seconds
    longest: int  # baselines, over all ranks
    team: Team  # the ranks that hold these detectors, in time order
    bounds: np.ndarray  # each one's first baseline

    @functools.cached_property
    def responses(self) -> list[np.ndarray]:
        """Each model's 1/P_a, in units of its normal."""
        return [prior_response(model, self.duration, self.longest) for model in self.models]

    def cut_at_gaps(self, normals: np.ndarray) -> "PriorLayout":
        """Collective. `normals` is (rows, baselines). A stream runs on through its gaps."""
        if not self.per_period:
            return self
        return replace(self, pieces=cut_at_gaps(self.pieces, normals, self.duration, self.team, self.bounds))

    def totals(self, rows: int) -> PieceTotals:
        """Collective."""
        return PieceTotals(self.pieces, rows, self.team, self.bounds)

    def of_rows(self, rows: Sequence[int]) -> "PriorLayout":
        """For a vector that has these rows alone, which must be in order."""
        pieces = self.pieces[np.isin(self.pieces["detector"], rows)]
        used, pieces["model"] = np.unique(pieces["model"], return_inverse=True)
        pieces["detector"] = np.searchsorted(rows, pieces["detector"])
        return replace(self, pieces=pieces, models=[self.models[each] for each in used.tolist()])
