"""The preconditioner with a prior: nearly K⁻¹ = (D + C_a⁻¹)⁻¹, where D = FᵀC⁻¹F has the true hits of every baseline.

It starts from the inverse for a prior that does not leave the means free:

    R r = (D + T̃)⁻¹ r + c ∗ r

T̃ is three exponentials that follow the prior's filter from above, so that recursion.py can solve for it. The filter
c is there only where that falls short: at a spectral line, or where a very stiff prior is cut into blocks.
free_means.py then frees each piece's mean. Where the prior is soft, it may free that of each part of a piece within a
tile instead, so that tiles do not depend on each other.
"""

from collections.abc import Sequence

import numpy as np

from madam.destripe.preconditioners import Preconditioner
from madam.destripe.prior.convolution import TREND, Convolution, Ends, reflected_reach, with_reach
from madam.destripe.prior.exponentials import Exponentials, fit_exponentials
from madam.destripe.prior.free_means import FreeMeans
from madam.destripe.prior.layout import PriorLayout
from madam.destripe.prior.pieces import Parts, PieceTotals
from madam.destripe.prior.recursion import BLOCK, Recursion
from madam.destripe.prior.taps import MIN_REACH
from madam.destripe.tiles import Tiles
from madam.parallel.team import Team
from madam.parallel.workers import Workers

WORTH_FILTERING = 2.5  # how far T̃ must overstate K somewhere before c saves more than it costs
WEAK_CUT = 0.02  # an eigenvalue, below those that the sky term has anyway
ACROSS_CUTS = 0.3  # how much of the stationary inverse then joins c
SOFT = 0.1  # the most that the prior may charge for a step between two parts, over their weight


def _correction(response: np.ndarray, fit: Exponentials, is_cut: bool) -> np.ndarray | None:
    """The response of c, for baselines without flags. None if it is not worth having."""
    exact, fitted = 1 + response, 1 + fit.response(np.linspace(0, 0.5, response.size))
    eigenvalue_at_cut = 1 / (exact.mean() * (1 / exact).mean())
    across = ACROSS_CUTS if is_cut and eigenvalue_at_cut < WEAK_CUT else 0.0
    if not across and np.max(fitted[1:] / exact[1:]) < WORTH_FILTERING:
        return None
    return np.maximum(1 / exact - 1 / fitted, 0) + across / exact


def _squared_kernel(response: np.ndarray, reach: int) -> np.ndarray:
    """Taps up to `reach`. As the square of a tapered root, they leak nearly nothing to where the prior is stiff."""
    root = np.fft.irfft(np.sqrt(response))[: min(reach // 2 + 1, response.size)]
    root *= np.cos(np.pi / 2 * np.arange(root.size) / root.size) ** 2
    if root.size < 4:  # too short to tell frequencies apart
        return np.zeros(1)
    size = 4 << root.size.bit_length()
    return np.fft.irfft((2 * np.fft.rfft(root, size).real - root[0]) ** 2)[: 2 * root.size - 1]


def _is_soft(pieces: np.ndarray, parts: Parts, fits: Sequence[Exponentials]) -> bool:
    sizes, whole = parts.stops - parts.starts, pieces[parts.pieces]
    is_cut = sizes < whole["stop"] - whole["start"]
    steps = np.array([np.sum(-each.amplitudes / (1 - each.poles) ** 2) for each in fits])
    return bool(steps[whole["model"][is_cut]].sum() <= SOFT * sizes[is_cut].sum())


def _correcting_filter(
    prior: PriorLayout, fits: Sequence[Exponentials], count: int, workers: Workers
) -> tuple[Convolution, np.ndarray] | None:
    """Collective: c on the pieces that need it, and their trends, which are zero. A row has `count` baselines here."""
    pieces = prior.pieces
    sizes = pieces["stop"] - pieces["start"]
    is_cut = (sizes > BLOCK) | (pieces["start"] < 0) | (pieces["stop"] > count)
    kinds, kind_of = np.unique(2 * pieces["model"] + is_cut, return_inverse=True)
    corrections = [_correction(prior.responses[kind // 2], fits[kind // 2], bool(kind % 2)) for kind in kinds.tolist()]

    corrected = pieces.copy()
    corrected["model"] = kind_of
    corrected = corrected[np.array([each is not None for each in corrections], bool)[kind_of]]
    if not prior.team.max(corrected.size):
        return None

    corrected, needed = with_reach(corrected, np.minimum(reflected_reach(corrected), 4 * MIN_REACH))
    taps = [
        _squared_kernel(np.asarray(corrections[kind]), reach) / prior.models[kinds[kind] // 2].normal
        for kind, reach in needed
    ]
    ends = Ends.MIRRORED if prior.free_ends else Ends.NEGATED  # zeros would not hold a pinned end down
    return Convolution(corrected, taps, ends, prior.team, prior.bounds, workers), np.zeros(corrected.size, TREND)


class PriorPreconditioner(Preconditioner):
    """`normals` is (rows, baselines). It works within `tiles` if it can on all ranks of `everyone`."""

    def __init__(
        self, normals: np.ndarray, prior: PriorLayout, totals: PieceTotals, everyone: Team, tiles: Tiles | None = None
    ) -> None:
        """Collective."""
        pieces = prior.pieces
        count = normals.shape[1]
        workers = everyone.workers
        fits = [fit_exponentials(each) for each in prior.responses]
        self._shape = normals.shape
        self._filter = _correcting_filter(prior, fits, count, workers)

        parts = Parts.of(pieces, count, tiles)
        could_tile = bool(tiles) and not self._filter and _is_soft(pieces, parts, fits)
        self.is_tiled = not everyone.max(int(not could_tile))
        self._parts = parts if self.is_tiled else Parts.of(pieces, count)

        ends = Ends.MIRRORED if prior.free_ends else Ends.ZERO
        full_normals = [model.normal for model in prior.models]
        self._recursion = Recursion(normals, pieces, self._parts, fits, full_normals, ends, workers)

        freed = parts.as_pieces(pieces) if self.is_tiled else pieces
        complete = (lambda own: own) if self.is_tiled else totals
        self._means = FreeMeans(normals, freed, self._apply_with_tied_means, not prior.free_ends, complete, workers)

    def _apply_with_tied_means(self, r: np.ndarray, z: np.ndarray) -> None:
        self._recursion.apply(r.reshape(-1), z.reshape(-1))
        if self._filter:
            convolution, no_trends = self._filter
            convolution.apply(r, no_trends, None, z.reshape(-1), z.reshape(-1))

    def apply(self, values: np.ndarray, out: np.ndarray) -> float:
        r = values.reshape(self._shape)
        z = out.reshape(self._shape)
        self._apply_with_tied_means(r, z)
        return self._means.apply(r, z)

    def apply_tile(self, tile: int, worker: int, values: np.ndarray, out: np.ndarray) -> float:
        self._recursion.apply_tile(tile, worker, values, out)
        own = slice(*self._parts.tiles.searchsorted([tile, tile + 1]))
        return self._means.apply_to(own, values.reshape(self._shape), out.reshape(self._shape))
