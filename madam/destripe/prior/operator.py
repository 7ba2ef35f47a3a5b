"""C_a⁻¹ of Eq. 7: each piece is filtered by 1/P_a(f), and its mean is left free.

With T the filter, Π the removal of the mean and u a straight line through the piece's centre:

    pinned ends    Π T Π                             zeros lie beyond the ends, which pulls them to the mean
    free ends      Π (T − T u uᵀT / (uᵀT u + 1/V)) Π   the piece's mirror image lies beyond them

A mirror turns a drift into a kink, which steep spectra would punish. So the drift u is an unknown of its own, with
the variance V that noise slower than the piece gives it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from madam.destripe.prior.convolution import TREND, Convolution, Ends, reflected_reach, with_reach
from madam.destripe.prior.pieces import PieceTotals, by_model
from madam.destripe.prior.taps import shortened
from madam.kernels.compiled import summing_kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.parallel.team import Team
from madam.parallel.workers import Workers

NEGLIGIBLE_DRIFT = 0.3  # of V uᵀT u, which is the drift's variance over what the filter allows anyway

DriftVariance = Callable[[int, np.ndarray], np.ndarray]  # model, sizes of pieces -> V


@summing_kernel
def _moments(
    values: np.ndarray, pieces: np.ndarray, profiles: np.ndarray, profile_edges: np.ndarray, out: np.ndarray
) -> None:
    """For each piece, this rank's part of Σx, Σ u x, and Σ profile · x counted from its start and from its end.

    `values` is (detectors, baselines) in either precision, and `pieces` PIECE (pieces,). It overwrites `out` (pieces,
    4). Kernel k's profile lies in the flat `profiles`, between the int64 profile_edges[k : k + 2].
    """
    prefer_wide_vectors()
    for k in range(pieces.size):
        piece = pieces[k]
        start, stop = max(piece.start, 0), min(piece.stop, values.shape[1])
        own = values[piece.detector, start:stop]
        profile = profiles[profile_edges[piece.model] : profile_edges[piece.model + 1]]
        centre = (piece.start + piece.stop - 1) / 2 - start
        total = along_line = at_start = at_end = 0.0
        offset = np.float64(own[0]) if own.size else 0.0  # the filter magnifies any rounding error in the mean
        for i in range(own.size):
            total += own[i] - offset
            along_line += (i - centre) * own[i]
        head, tail = profile[start - piece.start :], profile[piece.stop - stop :]
        for i in range(min(head.size, own.size)):
            at_start += head[i] * own[i]
        for i in range(min(tail.size, own.size)):
            at_end += tail[i] * own[np.uint64(own.size - 1 - i)]
        out[k, 0], out[k, 1], out[k, 2], out[k, 3] = total + offset * own.size, along_line, at_start, at_end


def _beyond(values: np.ndarray) -> np.ndarray:
    """Element i is the sum of those from i on."""
    return np.cumsum(values[::-1])[::-1]


class _Prior:
    """Ranks hold consecutive parts, `bounds`, of the same detectors. Every method is collective."""

    def __init__(
        self,
        pieces: np.ndarray,
        convolution: Convolution,
        profiles: Sequence[np.ndarray],
        totals: PieceTotals,
        workers: Workers,
    ) -> None:
        self._pieces, self._convolution, self._totals, self._workers = pieces, convolution, totals, workers
        self._sizes = pieces["stop"] - pieces["start"]
        self._profiles = np.concatenate([np.zeros(0), *profiles])
        self._profile_edges = np.cumsum([0, *(each.size for each in profiles)])

    def bytes_sent(self, detectors: int) -> int:
        """By this rank in one application: the tails, and the moments."""
        return 8 * detectors * self._convolution.halos.sent + self._totals.bytes_sent(4)

    def _trends(self, moments: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def apply(self, diagonal: np.ndarray | None, rows: np.ndarray, out: np.ndarray, in_single: bool = False) -> None:
        """out = (diagonal + C_a⁻¹) rows on the pieces; the rest of `out` is left alone.

        `rows` is (detectors, baselines), and the others are flat. Without a diagonal, C_a⁻¹ rows is added to `out`.
        """
        moments = np.empty((self._pieces.size, 4))
        self._workers.ranges(
            self._pieces.size,
            lambda a, b: _moments(rows, self._pieces[a:b], self._profiles, self._profile_edges, moments[a:b]),
        )
        added = out if diagonal is None else rows.reshape(-1)
        self._convolution.apply(rows, self._trends(self._totals(moments)), diagonal, added, out, in_single)


class PinnedPrior(_Prior):
    def __init__(
        self,
        pieces: np.ndarray,
        taps: Sequence[np.ndarray],
        totals: PieceTotals,
        team: Team,
        bounds: np.ndarray,
        workers: Workers,
    ) -> None:
        # The weight that falls off the end from each baseline inside. It gives the mean of the filtered
        # piece before filtering, so that one sum over ranks serves both means.
        leaks = [_beyond(each[1:]) for each in taps]
        super().__init__(pieces, Convolution(pieces, taps, Ends.ZERO, team, bounds, workers), leaks, totals, workers)
        self._total_leak = np.empty(pieces.size)
        for model, own in by_model(pieces):
            running = np.append(0, np.cumsum(leaks[model]))
            self._total_leak[own] = 2 * running[np.minimum(self._sizes[own], running.size - 1)]

    def _trends(self, moments: np.ndarray) -> np.ndarray:
        total, _, at_start, at_end = moments.T
        trends = np.zeros(total.size, TREND)
        trends["level"] = total / self._sizes
        trends["filtered_level"] = (trends["level"] * self._total_leak - at_start - at_end) / self._sizes
        return trends


class FreePrior(_Prior):
    def __init__(
        self,
        pieces: np.ndarray,
        taps: Sequence[np.ndarray],
        drift_variance: DriftVariance,
        totals: PieceTotals,
        team: Team,
        bounds: np.ndarray,
        workers: Workers,
    ) -> None:
        variances = np.empty(pieces.size)
        for model, own in by_model(pieces):
            variances[own] = drift_variance(model, pieces["stop"][own] - pieces["start"][own])
        longest_reach = np.array([each.size - 1 for each in taps], np.int64)[pieces["model"]]
        pieces, needed = with_reach(pieces, np.minimum(reflected_reach(pieces), longest_reach))
        taps = [shortened(taps[model], reach) for model, reach in needed]
        # T u = (response at zero) · u + kink at the start − kink at the end, with kink[i] = 2 Σₖ taps[k] (k − i − ½).
        leaks = [_beyond(each[1:]) for each in taps]
        kinks = [2 * _beyond(leak) - leak for leak in leaks]
        convolution = Convolution(pieces, taps, Ends.MIRRORED, team, bounds, workers)
        super().__init__(pieces, convolution, kinks, totals, workers)

        self._response_at_zero = np.array([2 * each.sum() - each[0] for each in taps])[pieces["model"]]
        sizes = self._sizes.astype(float)
        stiffness = self._response_at_zero * sizes * (sizes**2 - 1) / 12  # uᵀT u
        for model, own in by_model(pieces):
            kink = kinks[model]
            stiffness[own] += 2 * (kink @ np.arange(kink.size) - (sizes[own] - 1) / 2 * kink.sum())
        relative = variances * stiffness
        self._drift_gains = np.where(relative > NEGLIGIBLE_DRIFT, variances / (1 + np.abs(relative)), 0)
        self._centres = (pieces["start"] + pieces["stop"] - 1) / 2

    def _trends(self, moments: np.ndarray) -> np.ndarray:
        total, along_line, at_start, at_end = moments.T
        trends = np.zeros(total.size, TREND)
        trends["slope"] = self._drift_gains * (self._response_at_zero * along_line + at_start - at_end)
        trends["level"] = total / self._sizes - trends["slope"] * self._centres
        return trends
