"""A timeline of baselines split over ranks, and the tails that a rank needs from its neighbours."""

import numpy as np
from mpi4py import MPI

from madam.parallel.team import Team


class Halos:
    """Fetches, for every detector, the `before` baselines ahead of this rank's and the `after` behind them.

    Rank r holds baselines bounds[r]..bounds[r + 1]. A tail may span several short ranks.
    """

    def __init__(self, team: Team, bounds: np.ndarray, before: int, after: int) -> None:
        self._team = team
        self.before, self.after = before, after
        starts, stops = bounds[:-1], bounds[1:]
        start, stop = starts[team.rank], stops[team.rank]
        befores, afters = np.array(team.gather((before, after))).T

        def overlaps(low: np.ndarray, high: np.ndarray, origin: int) -> list[tuple[int, slice]]:
            return [(int(r), slice(low[r] - origin, high[r] - origin)) for r in np.flatnonzero(high > low)]

        self._sends = overlaps(np.maximum(starts - befores, start), np.minimum(starts, stop), start)
        self._sends += overlaps(np.maximum(stops, start), np.minimum(stops + afters, stop), start)
        self._receives = overlaps(np.maximum(starts, start - before), np.minimum(stops, start), start - before)
        self._receives += overlaps(np.maximum(starts, stop), np.minimum(stops, stop + after), stop - before)
        self.sent = sum(part.stop - part.start for _, part in self._sends)  # baselines per detector

    def fetch(self, values: np.ndarray) -> np.ndarray:
        """(detectors, own baselines) -> (detectors, before + after)"""
        comm = self._team.comm
        tails = np.zeros((len(values), self.before + self.after), values.dtype)
        incoming = [np.empty_like(tails[:, part], order="C") for _, part in self._receives]
        outgoing = [np.ascontiguousarray(values[:, part]) for _, part in self._sends]
        requests = [comm.Irecv(data, rank, 0) for (rank, _), data in zip(self._receives, incoming, strict=True)]
        requests += [comm.Isend(data, rank, 0) for (rank, _), data in zip(self._sends, outgoing, strict=True)]
        MPI.Request.Waitall(requests)
        for (_, part), data in zip(self._receives, incoming, strict=True):
            tails[:, part] = data
        return tails


def sum_from_side(team: Team, outgoing: np.ndarray, through: np.ndarray, direction: int, span: int) -> np.ndarray:
    """For each row, the sum of `outgoing` over the neighbours on one side, up to the first that is not `through`.

    `direction` 1 passes sums to higher ranks, and −1 to lower. No chain is longer than `span` ranks.
    """

    def receive(message: np.ndarray, distance: int) -> np.ndarray:
        peers = [team.rank + sign * direction * distance for sign in (1, -1)]
        target, source = (peer if 0 <= peer < team.size else MPI.PROC_NULL for peer in peers)
        received = np.zeros_like(message)
        team.comm.Sendrecv(message, target, 1, received, source, 1)
        return received

    carried, distance = np.column_stack([outgoing, through]), 1
    while distance < span - 1:  # recursive doubling
        further = receive(carried, distance) * carried[:, -1:]
        carried[:, :-1] += further[:, :-1]
        carried[:, -1], distance = further[:, -1], 2 * distance
    return receive(carried, 1)[:, :-1]
