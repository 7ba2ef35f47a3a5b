"""The stretches of baselines that the prior treats as one stationary process each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madam.destripe.tiles import Tiles
from madam.kernels.compiled import kernel, summing_kernel
from madam.parallel.halos import Halos, sum_from_side
from madam.parallel.team import Team

GAP_SECONDS = 60.0
ANCHOR, ANCHOR_FILL = 32, 0.25  # a cut needs so many baselines on each side, with this fraction of their samples

# start and stop count from this rank's first baseline, and may lie on other ranks.
PIECE = np.dtype([(name, np.int64) for name in ("detector", "start", "stop", "model")])


@kernel
def _cut_at_gaps(periods: np.ndarray, occupied: np.ndarray, origin: int, gap: int, out: np.ndarray) -> int:
    """Count the pieces, and write as many as fit in `out`.

    `periods` and `out` are PIECE (n,). `occupied` is uint8 (detectors, baselines with their halos), and this rank's
    first baseline is its column `origin`.
    """
    count = 0
    for period in periods:
        row = occupied[period.detector]
        start, last = -1, -1
        for b in range(period.start + origin, period.stop + origin + 1):
            at_end = b == period.stop + origin
            if not at_end and not row[b]:
                continue
            if start >= 0 and (at_end or b - last > gap):
                if count < out.size:
                    out[count] = period
                    out[count].start, out[count].stop = start - origin, last + 1 - origin
                count += 1
                start = -1
            start, last = (b if start < 0 else start), b
    return count


def cut_at_gaps(
    periods: np.ndarray, normals: np.ndarray, duration: float, team: Team, bounds: np.ndarray
) -> np.ndarray:
    """Trim empty baselines from each period's ends, and cut it at gaps of over a minute."""
    count = normals.shape[1]
    before = -int(periods["start"].min(initial=0))
    halos = Halos(team, bounds, before, int(periods["stop"].max(initial=count)) - count)
    own = (normals > 0).view(np.uint8)
    tails = halos.fetch(own)
    inputs = periods, np.hstack([tails[:, :before], own, tails[:, before:]]), before, int(GAP_SECONDS / duration) + 1
    pieces = np.empty(periods.size, PIECE)
    found = _cut_at_gaps(*inputs, pieces)
    if found > pieces.size:
        pieces = np.empty(found, PIECE)
        _cut_at_gaps(*inputs, pieces)
    pieces = pieces[:found]
    return pieces[(pieces["start"] < count) & (pieces["stop"] > 0)]


class PieceTotals:
    """Completes sums over pieces that run on to other ranks. Those hold consecutive parts, `bounds`, of each row."""

    def __init__(self, pieces: np.ndarray, detectors: int, team: Team, bounds: np.ndarray) -> None:
        """Collective."""
        count = int(bounds[team.rank + 1] - bounds[team.rank])
        self._team, self._detector_of = team, pieces["detector"]
        self._leaving = {1: np.flatnonzero(pieces["stop"] > count), -1: np.flatnonzero(pieces["start"] < 0)}
        self._through = np.full(detectors, count == 0)
        self._through[self._detector_of[np.intersect1d(self._leaving[1], self._leaving[-1])]] = True
        first_rank = np.searchsorted(bounds, bounds[team.rank] + pieces["start"], "right")
        last_rank = np.searchsorted(bounds, bounds[team.rank] + pieces["stop"] - 1, "right")
        self._most_ranks = team.max(1 + int((last_rank - first_rank).max(initial=0)))

    def bytes_sent(self, columns: int) -> int:
        rounds = 2 * (1 + (self._most_ranks - 2).bit_length()) if self._most_ranks > 1 else 0
        return 8 * self._through.size * (columns + 1) * rounds

    def __call__(self, own: np.ndarray) -> np.ndarray:
        """Collective: from this rank's sums (pieces, columns) to those of the whole pieces."""
        if self._most_ranks == 1:
            return own
        totals = own.copy()
        for direction, leaving in self._leaving.items():
            outgoing, arriving = np.zeros((self._through.size, own.shape[1])), self._leaving[-direction]
            outgoing[self._detector_of[leaving]] = own[leaving]
            incoming = sum_from_side(self._team, outgoing, self._through, direction, self._most_ranks)
            totals[arriving] += incoming[self._detector_of[arriving]]
        return totals


@summing_kernel
def own_sums(pieces: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(pieces, 1): the sum of `values` (detectors, baselines) over this rank's part of each piece.

    `pieces` is PIECE (pieces,), and `values` may be float32.
    """
    sums = np.empty((pieces.size, 1))
    for k, piece in enumerate(pieces):
        own, total = values[piece.detector, max(piece.start, 0) : piece.stop], 0.0
        for i in range(own.size):
            total += own[i]
        sums[k, 0] = total
    return sums


@kernel
def add_levels(pieces: np.ndarray, levels: np.ndarray, values: np.ndarray) -> None:
    """Add each piece's level to its part of `values` (detectors, baselines).

    `pieces` is PIECE (pieces,), and `levels` (pieces,). `values` may be float32, or with `levels`, uint32 labels.
    """
    for k, piece in enumerate(pieces):
        own = values[piece.detector, max(piece.start, 0) : piece.stop]
        for i in range(own.size):
            own[i] += levels[k]


@kernel
def subtract_levels(
    pieces: np.ndarray, levels: np.ndarray, normals: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """out = sums − normals · level, on each piece. The vectors are (detectors, baselines).

    `pieces` is PIECE (pieces,), and `levels` (pieces,). `out` may be float32.
    """
    for k, piece in enumerate(pieces):
        own = piece.detector, slice(max(piece.start, 0), piece.stop)
        own_normals, own_sums, own_out = normals[own], sums[own], out[own]
        for i in range(own_out.size):
            own_out[i] = own_sums[i] - own_normals[i] * levels[k]


def own_part(pieces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(pieces["start"], 0), np.minimum(pieces["stop"], count)


class Parts(NamedTuple):
    """Ranges of this rank's baselines that make up its pieces, in order of tile."""

    pieces: np.ndarray  # positions
    starts: np.ndarray
    stops: np.ndarray
    tiles: np.ndarray

    @classmethod
    def of(cls, pieces: np.ndarray, count: int, tiles: Tiles | None = None) -> "Parts":
        if tiles:
            return cls(*tiles.cut(pieces["detector"], pieces["start"], pieces["stop"]))
        return cls(np.arange(pieces.size), *own_part(pieces, count), np.zeros(pieces.size, np.int64))

    def as_pieces(self, whole: np.ndarray) -> np.ndarray:
        pieces = whole[self.pieces]
        pieces["start"], pieces["stop"] = self.starts, self.stops
        return pieces


def split_evenly(starts: np.ndarray, stops: np.ndarray, most: np.ndarray | int) -> tuple[np.ndarray, ...]:
    """Cut ranges into equal parts of at most `most`: each part's range number, start and stop."""
    parts = -(-(stops - starts) // most)
    which = np.repeat(np.arange(starts.size), parts)
    position = np.arange(which.size) - np.repeat(np.cumsum(parts) - parts, parts)
    start, size, parts = starts[which], (stops - starts)[which], parts[which]
    return which, start + size * position // parts, start + size * (position + 1) // parts


def split_among_data(
    parts: Parts, pieces: np.ndarray, filled: np.ndarray, most: int, normals: np.ndarray
) -> tuple[np.ndarray, ...]:
    """As `split_evenly`, but a cut that falls in a gap moves on to its end, by up to 8 × `most`.

    Only the prior holds the baselines in a gap, so each cut there would leave CG a slow mode of its own.
    `filled` is each noise model's FᵀC⁻¹F of a baseline without flags.
    """
    which, starts, stops = split_evenly(parts.starts, parts.stops, most)
    own, cuts = pieces[parts.pieces[which]], np.flatnonzero(np.diff(which) == 0) + 1
    around = np.clip(starts[cuts, None] + np.arange(-ANCHOR, ANCHOR), 0, normals.shape[1] - 1)
    sides = normals[own["detector"][cuts, None], around].reshape(-1, 2, ANCHOR).mean(axis=2)
    least = ANCHOR_FILL * filled[own["model"]]
    for k in cuts[sides.min(axis=1) < least[cuts]].tolist():
        ahead = normals[own["detector"][k], starts[k] : min(starts[k] + 8 * most, parts.stops[which[k]])]
        has_data = ahead[: ahead.size // ANCHOR * ANCHOR].reshape(-1, ANCHOR).mean(axis=1) >= least[k]
        if (places := np.flatnonzero(has_data[:-1] & has_data[1:])).size:
            starts[k] += ANCHOR * (places[0] + 1)
    for k in cuts.tolist():
        stops[k - 1] = starts[k] = max(starts[k], starts[k - 1])
    kept = stops > starts
    return which[kept], starts[kept], stops[kept]


def by_model(pieces: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each noise model in use, and the positions of its pieces."""
    order = np.argsort(pieces["model"], kind="stable")
    models, starts = np.unique(pieces["model"][order], return_index=True)
    return zip(models.tolist(), np.split(order, starts[1:]), strict=False)
