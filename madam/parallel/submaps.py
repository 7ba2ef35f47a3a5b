"""Sparse maps across ranks: which submaps a rank sees, who owns them, and how shared ones travel."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from madam.kernels import buffers
from madam.kernels.compiled import kernel
from madam.kernels.simd import in_precision_of, store, stored4, vector
from madam.parallel.team import Team
from madam.pointing.grid import PixelGrid

MOST_SUBMAPS = 12 * 128**2  # bounds their table, the one array that spans the sky
ROUND_BYTES = 1 << 19  # an exchange goes in rounds of about this size, so its buffers stay in cache
MAX_ROUNDS = 24
SPARING_GROWTH = 1.25  # of a map, where reserved memory counts


def submap_grid(coarse: PixelGrid, fine: PixelGrid, ranks: int) -> PixelGrid:
    """The grid whose pixels are the submaps: 16 × 16 fine pixels, or fewer so that each rank can own many."""
    side = max(fine.side // 16, 1)
    while fine.with_side(side).pixels < 64 * ranks:
        side *= 2
    side = min(side, coarse.side)
    while fine.with_side(side).pixels > MOST_SUBMAPS and side > 1:
        side //= 2
    return fine.with_side(side)


@kernel
def _renumber(pixels: np.ndarray, bits: int, moves: np.ndarray) -> np.ndarray:
    """Each of `pixels`, int32 (n,), plus its submap's move. `moves` is int32 (1 + submaps,), with a flag's first."""
    local = np.empty_like(pixels)
    for i in range(pixels.size):
        local[i] = pixels[i] + moves[np.uint64((pixels[i] >> (bits & 31)) + 1)]
    return local


class SubmapTable:
    """The submaps that this rank has seen, in slots numbered by first appearance.

    A local pixel number is slot · (pixels per submap) + position. As with NESTED numbers,
    dropping two bits halves its resolution.
    """

    def __init__(self, submaps: PixelGrid, pixel_grid: PixelGrid) -> None:
        self.submaps = submaps
        self._bits = self.pixels_per_submap(pixel_grid).bit_length() - 1
        self._moves = np.full(1 + submaps.pixels, -(2**31), np.int32)  # added to a pixel; the first is for flags
        self._moves[0] = 0
        self.slot_of = np.full(submaps.pixels, -1, np.int32)
        self.submap_in = np.empty(submaps.pixels, np.int64)
        self.count = 0
        self._lock = threading.Lock()

    @property
    def seen(self) -> np.ndarray:
        return self.submap_in[: self.count]

    def pixels_per_submap(self, pixel_grid: PixelGrid) -> int:
        return pixel_grid.pixels // self.submaps.pixels

    def renumber(self, pixels: np.ndarray) -> np.ndarray:
        """Local numbers; −1 stays, and pixels of submaps without a slot go below it."""
        return _renumber(pixels, self._bits, self._moves)

    def localise(self, pixels: np.ndarray) -> np.ndarray:
        """Local numbers, giving a slot to each new submap."""
        local = self.renumber(pixels)
        if local.min() >= -1:
            return local

        missing = np.flatnonzero(local < -1)
        submaps = pixels[missing] >> self._bits
        with self._lock:
            new = np.unique(submaps[self.slot_of[submaps] < 0])
            first = self.count
            self.submap_in[first : first + new.size] = new
            self.count += new.size  # before the slots show, so other threads size their maps for them
            self.slot_of[new] = np.arange(first, self.count)
            self._moves[new + 1] = (self.slot_of[new] - new) << self._bits
        local[missing] = self.renumber(pixels[missing])
        return local


class GrowingMap:
    """Values for every local pixel, with room added as the table grows."""

    def __init__(self, table: SubmapTable, pixel_grid: PixelGrid, columns: int, dtype: type = np.float64) -> None:
        self._table = table
        self._slots = 0
        self._values = buffers.zeros((0, table.pixels_per_submap(pixel_grid), columns), dtype)

    def current(self) -> np.ndarray:
        """(slots, pixels per submap, columns)"""
        slots = self._table.count
        old = self._values
        if slots > len(old):
            slot_bytes = old.shape[1] * old.shape[2] * old.itemsize
            if buffers.untouched_is_free():  # growing copies, so reserve generously
                room = max(4 * slots, (256 << 20) // slot_bytes)
            else:
                room = max(int(SPARING_GROWTH * slots), (4 << 20) // slot_bytes)
            self._values = buffers.zeros((min(room, self._table.slot_of.size), *old.shape[1:]), old.dtype)
            self._values[: self._slots] = old[: self._slots]
        self._slots = slots
        return self._values[:slots]


@kernel
def _pack(values: np.ndarray, slots: np.ndarray, buffer: np.ndarray) -> None:
    """buffer = the rows `slots` of `values` (slots, values per submap), end to end.

    `slots` is int64 (n,), and `buffer` is flat. It has the type of `values`, which may be any.
    """
    size = values.shape[1]
    for i in range(slots.size):
        source, target = values[slots[i]], buffer[i * size : (i + 1) * size]
        for j in range(size):
            target[j] = source[j]


@kernel
def _unpack(values: np.ndarray, slots: np.ndarray, buffer: np.ndarray, add: bool) -> None:
    """The reverse of `_pack`: the rows `slots` of `values` are overwritten from `buffer`, or added to."""
    size = values.shape[1]
    for i in range(slots.size):
        target, source = values[slots[i]], buffer[i * size : (i + 1) * size]
        if add:
            for j in range(size):
                target[j] += source[j]
        else:
            for j in range(size):
                target[j] = source[j]


@kernel
def _pack_three(values: np.ndarray, slots: np.ndarray, buffer: np.ndarray) -> None:
    """As `_pack`, but only three of each pixel's four values, which are in either precision.

    The next pixel overwrites the fourth; `buffer` has room for the last one.
    """
    pixels = values.shape[1] // 4
    for i in range(slots.size):
        source = values[slots[i]]
        for p in range(pixels):
            store(buffer, 3 * (i * pixels + p), stored4(source, 4 * p))


@kernel
def _unpack_three(values: np.ndarray, slots: np.ndarray, buffer: np.ndarray, add: bool) -> None:
    """The reverse of `_pack_three`, overwriting or adding to `values`. The fourth value arrives as zero."""
    pixels, three = values.shape[1] // 4, in_precision_of(values, vector((1.0, 1.0, 1.0, 0.0)))
    for i in range(slots.size):
        target = values[slots[i]]
        for p in range(pixels):
            sent = stored4(buffer, 3 * (i * pixels + p)) * three
            store(target, 4 * p, sent + stored4(target, 4 * p) if add else sent)


@dataclass(frozen=True)
class _Side:
    """Slots in order of peer rank, and how many belong to each peer."""

    slots: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True)
class _Round:
    borrowed: _Side  # seen here, owned elsewhere
    lent: _Side  # owned here, seen elsewhere; a slot appears once for each such rank
    owned: np.ndarray  # positions in `Exchange.owned`


class Exchange:
    """Each submap is owned by one of the ranks that see it, so a submap seen once never travels."""

    def __init__(self, team: Team, table: SubmapTable, submap_bytes: int) -> None:
        self._team = team
        seen = table.seen

        # Consecutive submaps go to consecutive viewers.
        sees = (table.slot_of >= 0).astype(np.int32)
        viewers = team.sum(sees)
        turn = team.sum_before(sees)
        place = np.cumsum(viewers > 0)
        mine = sees.astype(bool) & (place % np.maximum(viewers, 1) == turn)
        owner = team.max(np.where(mine, team.rank, -1).astype(np.int32))[seen]
        self.owned = np.flatnonzero(owner == team.rank)  # slots
        self.submaps = seen[self.owned]

        # Tell each owner which of its submaps this rank sees.
        borrowed = np.flatnonzero(owner != team.rank)
        borrowed = borrowed[np.argsort(owner[borrowed], kind="stable")]
        asked = np.bincount(owner[borrowed], minlength=team.size)
        offered = np.empty_like(asked)
        team.comm.Alltoall(asked, offered)
        lent = np.empty(offered.sum(), np.int64)
        team.comm.Alltoallv([seen[borrowed], asked], [lent, offered])
        borrower = np.repeat(np.arange(team.size), offered)
        self.travelling = borrowed.size + lent.size  # submaps sent in a sum and its return

        rounds = int(np.clip(team.max(borrowed.size) * submap_bytes // ROUND_BYTES, 1, MAX_ROUNDS))

        def in_round(submaps: np.ndarray, number: int) -> np.ndarray:
            return place[submaps] // team.size % rounds == number

        def side(slots: np.ndarray, peers: np.ndarray, number: int) -> _Side:
            chosen = in_round(seen[slots], number)
            return _Side(slots[chosen], np.bincount(peers[chosen], minlength=team.size))

        self._rounds = [
            _Round(
                borrowed=side(borrowed, owner[borrowed], number),
                lent=side(table.slot_of[lent].astype(np.int64), borrower, number),
                owned=np.flatnonzero(in_round(self.submaps, number)),
            )
            for number in range(rounds)
        ]
        self._outgoing = self._incoming = np.empty(0)

    def _send(self, values: np.ndarray, source: _Side, target: _Side, add: bool, padded: bool = False) -> None:
        if self._team.size == 1:
            return
        pack, unpack = (_pack_three, _unpack_three) if padded else (_pack, _unpack)
        size = values.shape[1] * (values.shape[2] - padded)
        needed = size * max(source.slots.size, target.slots.size) + 1
        if needed > self._outgoing.size or values.dtype != self._outgoing.dtype:
            self._outgoing, self._incoming = buffers.zeros((2, needed), values.dtype)

        rows = values.reshape(len(values), values.shape[1] * values.shape[2])
        pack(rows, source.slots, self._outgoing)
        submap = MPI.BYTE.Create_contiguous(size * values.itemsize).Commit()  # keeps the counts below 2³¹
        self._team.comm.Alltoallv([self._outgoing, source.counts, submap], [self._incoming, target.counts, submap])
        submap.Free()
        unpack(rows, target.slots, self._incoming, add)

    def sum_to_owners(self, values: np.ndarray) -> None:
        """Complete the owned slots of `values` (slots, pixels, columns) with the other ranks' parts."""
        for turn in self._rounds:
            self._send(values, turn.borrowed, turn.lent, add=True)
        self._outgoing = self._incoming = np.empty(0)  # these may be far larger than the solver needs

    def share(self, values: np.ndarray) -> None:
        """Copy the owners' slots to every rank that sees them."""
        for turn in self._rounds:
            self._send(values, turn.lent, turn.borrowed, add=False)

    def sum_and_share(self, values: np.ndarray, padded: bool, at_owner: Callable[[np.ndarray], object]) -> None:
        """Both, with `at_owner(positions in self.owned)` changing the sums in between.

        `padded` pixels have three values and an unused fourth, which does not travel.
        """
        for turn in self._rounds:
            self._send(values, turn.borrowed, turn.lent, add=True, padded=padded)
            at_owner(turn.owned)
            self._send(values, turn.lent, turn.borrowed, add=False, padded=padded)
