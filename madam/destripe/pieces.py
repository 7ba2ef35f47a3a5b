"""The stretches of baselines that the prior treats as one stationary process each."""

import numpy as np

from madam.compiled import kernel
from madam.parallel.halos import Halos
from madam.parallel.team import Team

GAP_SECONDS = 60.0

# start and stop count from this rank's first baseline, and may lie on other ranks.
PIECE = np.dtype([(name, np.int64) for name in ("detector", "start", "stop", "model")])


@kernel
def _cut_at_gaps(periods: np.ndarray, occupied: np.ndarray, origin: int, gap: int, out: np.ndarray) -> int:
    """Count the pieces, and write as many as fit."""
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


def own_part(pieces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(pieces["start"], 0), np.minimum(pieces["stop"], count)


def split_evenly(starts: np.ndarray, stops: np.ndarray, most: np.ndarray | int) -> tuple[np.ndarray, ...]:
    """Cut ranges into equal parts of at most `most`: each part's range number, start and stop."""
    parts = -(-(stops - starts) // most)
    which = np.repeat(np.arange(starts.size), parts)
    position = np.arange(which.size) - np.repeat(np.cumsum(parts) - parts, parts)
    start, size, parts = starts[which], (stops - starts)[which], parts[which]
    return which, start + size * position // parts, start + size * (position + 1) // parts
