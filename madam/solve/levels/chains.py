"""Which differences between the pieces' levels the data fix. `__init__.py` has the words."""

import itertools

import numpy as np

from madam.destripe.cg.stopping import WEAK
from madam.destripe.pointing_matrix import ties
from madam.solve.equation import Equation

ENOUGH_ENTRIES, ENOUGH_PIXELS = 4, 1 << 11  # of a piece and of the map; with more of both, ties skip some pixels
MOST_SKIPPED = 5  # bits of a pixel's number
HEAVY = 0.05  # of a row's weight on this rank: a chain that is worth tying to others
MOST_HEAVY = 64  # on all ranks
MOST_PROBES = 1024  # pixels
AT_ONCE = 1 << 16  # pieces; without a prior, there are as many as baselines


def _entries(equation: Equation, pieces: int) -> ties.Entries:
    """How to read the packed pointing, with each baseline labelled by its piece, from 1."""
    labels = equation.unknowns.zeros(np.uint32)
    equation.levels.add(np.arange(1, 1 + pieces, dtype=np.uint32), labels)

    packing = equation.scan.stores[0].packing
    excluded = equation.scan.pixels.excluded
    left_out = np.zeros(0, np.uint8) if excluded is None else excluded
    return ties.Entries(packing.width, packing.count_shift, 0, labels, left_out)


def _chains(equation: Equation, entries: ties.Entries, may_tie: np.ndarray) -> np.ndarray:
    """Each piece's chain, from this rank's pointing alone."""
    reader = equation.reader
    stores = equation.scan.stores
    rows = equation.unknowns.rows
    if np.count_nonzero(may_tie) <= rows:  # with about one piece to a row, the probes alone will do
        return np.arange(may_tie.size, dtype=np.uint32)

    pixels = reader.table.count * reader.table.pixels_per_submap(reader.cross_grid)
    entries_per_piece = sum(each.entries for each in stores) // may_tie.size
    spare = max(min(entries_per_piece // ENOUGH_ENTRIES, pixels // ENOUGH_PIXELS), 1)
    entries = entries._replace(skipped=min(spare.bit_length() - 1, MOST_SKIPPED))

    runs = (run for row in range(rows) for store in stores for run in store.runs_of_row(row))
    return ties.chain_pieces(runs, entries, pixels, may_tie)


def _names(equation: Equation, heavy: np.ndarray, chains: np.ndarray) -> list[tuple]:
    """Of the `heavy` chains. A piece that runs on to other ranks is a chain of its own, named alike on all of them."""
    layout = equation.reader.plan.layout
    shared = {
        int(chains[piece]): (layout.parts[0].group, row, layout.offset + start)
        for piece, row, start in equation.levels.shared_pieces()
    }
    return [shared.get(chain, (equation.team.rank, chain)) for chain in heavy.tolist()]


def _free_levels(equation: Equation, entries: ties.Entries, nodes: np.ndarray, count: int) -> np.ndarray:
    """Collective: (count, n) spans those levels of the nodes that the probes do not fix.

    The probes are the first pixels of some submaps. This is Eq. 7 on them alone, with one baseline for each node.
    """
    table, team = equation.reader.table, equation.team
    seen = np.flatnonzero(team.max((table.slot_of >= 0).astype(np.int32)))
    chosen = seen[:: -(-seen.size // MOST_PROBES)]  # evenly spread
    probes = np.full(table.slot_of.size, -1)
    probes[chosen] = np.arange(chosen.size)

    entries = entries._replace(skipped=table.pixels_per_submap(equation.reader.cross_grid).bit_length() - 1)
    runs = (run for store in equation.scan.stores for run in store.each_run())
    sums = np.zeros((chosen.size, 3, count))
    matrices = np.zeros((chosen.size, 3, 3))
    ties.add_probes(runs, entries, probes[table.seen], nodes, sums, matrices)
    sums = team.sum(sums)
    matrices = team.sum(matrices)

    # A = FᵀF − FᵀP (PᵀP)⁻¹ PᵀF, scaled to unit hits. Its weak eigenvectors are the free levels.
    hits = sums[:, 0].sum(axis=0)
    mapped = np.einsum("pjm,pjn->mn", sums, np.linalg.pinv(matrices, 1e-12, hermitian=True) @ sums)
    scale = np.maximum(hits, 1) ** -0.5
    values, vectors = np.linalg.eigh((np.diag(hits) - mapped) * scale * scale[:, None])
    return scale[:, None] * vectors[:, values < WEAK]


class FixedLevels:
    """Within a chain all differences are fixed, and between nodes some are. Every method is collective."""

    def __init__(self, equation: Equation) -> None:
        self._team = equation.team
        self._weights = equation.levels.piece_sums(equation.scan.normals.reshape(-1))
        entries = _entries(equation, self._weights.size)
        self._chains = _chains(equation, entries, may_tie=(self._weights > 0) & equation.levels.wholly_own)
        self._chain_weights = self._over_chains(np.broadcast_to(1.0, self._weights.size))

        count = self._choose_nodes(equation)
        self._kept = np.zeros((count, count))  # from the nodes' weighted sums to the levels that they keep
        if count:
            node_of_chain = np.full(self._chain_weights.size, -1, np.int8)
            node_of_chain[self._heavy] = self._nodes
            free = _free_levels(equation, entries, node_of_chain[self._chains], count)
            totals = self._of_nodes(self._chain_weights)
            # Each node's mean level, less its weighted projection on the free levels.
            self._kept = np.diag(1 / totals) - free @ np.linalg.solve(free.T * totals @ free, free.T)

    def _choose_nodes(self, equation: Equation) -> int:
        """Sets this rank's heavy chains, and the node of each. Returns the number of all ranks' nodes."""
        heavy = np.flatnonzero(self._chain_weights * equation.unknowns.rows > HEAVY * self._weights.sum())
        names = _names(equation, heavy[: MOST_HEAVY + 1], self._chains)
        everyones = sorted(set(itertools.chain(*self._team.gather(names))))
        if not 1 < len(everyones) <= MOST_HEAVY:
            self._heavy = self._nodes = np.zeros(0, np.int64)
            return 0
        self._heavy = heavy
        self._nodes = np.array([everyones.index(each) for each in names], np.int64)
        return len(everyones)

    def _over_chains(self, levels: np.ndarray) -> np.ndarray:
        """For each chain, the weighted sum of its pieces' levels."""
        sums = np.zeros(int(self._chains.max(initial=0)) + 1)
        for start in range(0, levels.size, AT_ONCE):
            own = slice(start, start + AT_ONCE)
            np.add.at(sums, self._chains[own], self._weights[own] * levels[own])
        return sums

    def _of_nodes(self, of_chains: np.ndarray) -> np.ndarray:
        """For each node, the sum of its chains' values on all ranks."""
        own = np.bincount(self._nodes, of_chains[self._heavy], len(self._kept))
        return self._team.sum(own.astype(float))

    def remove_free(self, levels: np.ndarray) -> None:
        """Take each chain's mean off its pieces' levels, but for the part of a node's that the probes fix."""
        sums = self._over_chains(levels)
        removed = np.divide(sums, self._chain_weights, out=np.zeros(sums.size), where=self._chain_weights > 0)
        removed[self._heavy] -= (self._kept @ self._of_nodes(sums))[self._nodes]
        for start in range(0, levels.size, AT_ONCE):
            own = slice(start, start + AT_ONCE)
            levels[own] = np.where(self._weights[own] > 0, levels[own] - removed[self._chains[own]], 0)
