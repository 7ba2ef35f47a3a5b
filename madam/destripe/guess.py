"""A start for CG: the baselines that would be right if the sky were zero, K⁻¹FᵀC⁻¹y.

Zero baselines are as far from the solution as the noise is large in the modes that CG is slowest in. This guess is as
far as the sky is large. But CG never changes what the data leave free, so the guess must hold nothing of that: each
chain of pieces has its weighted mean taken off.
"""

import numpy as np

from madam.destripe.baseline_terms import BaselineTerms
from madam.destripe.vectors import Workspace

SETTLED = (
    1e-10  # cglimit. With a higher one, the map might keep the guess's lack of sky, where zero leaves only stripes
)


class Chains:
    """`numbers` names each piece's chain, and `weights` is this rank's part of its FᵀC⁻¹F."""

    def __init__(self, numbers: np.ndarray, weights: np.ndarray) -> None:
        self._numbers, self._weights = numbers, weights
        self._totals = np.maximum(np.bincount(numbers, weights), np.finfo(float).tiny)

    def without_means(self, levels: np.ndarray) -> np.ndarray:
        means = np.bincount(self._numbers, self._weights * levels) / self._totals
        return np.where(self._weights > 0, levels - means[self._numbers], 0)


def guess_without_sky(
    terms: BaselineTerms, sums: np.ndarray, levels: np.ndarray, chains: Chains | None, space: Workspace
) -> None:
    """Collective: fill the zeroed `space.direction`, from FᵀC⁻¹y and its pieces' levels. No chains is no ties."""
    terms.fit_within_pieces(sums, levels, space.residual, space.direction)
    if chains:
        terms.add_levels(chains.without_means(levels), space.direction)
