"""A start for CG: the baselines that would be right if the sky were zero, K⁻¹FᵀC⁻¹y.

Zero baselines are as far from the solution as the noise is large, in the modes that CG is slowest in. This guess is as
far as the sky is. But CG never changes what the data leave free, so the guess must hold nothing of that: the monopole,
that of each separate patch, or a polarisation that turns with the scan. All these are levels of whole pieces. So the
guess keeps only those differences of levels that the data can be shown to fix.

CG also leaves in its start what the data hardly fix. So fast paths are taken only where the scan's tracks show no weak
smooth sky (smooth_sky.py), and CG then goes on until its weakest mode has settled too.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from madam.destripe.convergence import WEAK
from madam.destripe.pointing_matrix import ties
from madam.destripe.prior.terms import PriorTerms
from madam.kernels import buffers
from madam.parallel.team import Team
from madam.solve.equation import Equation

SETTLED = (
    1e-10  # cglimit. With a higher one, the map might keep the guess's lack of sky, where zero leaves only stripes
)
ENOUGH_ENTRIES, ENOUGH_PIXELS = 4, 1 << 11  # of a piece and of the map; with more of both, ties skip some pixels
HEAVY = 0.05  # of a row's weight on this rank: a chain that is worth tying to others
MOST_HEAVY = 64  # on all ranks
MOST_PROBES = 1024  # pixels
AT_ONCE = 1 << 16  # pieces; without a prior, there are as many as baselines


def _entries(equation: Equation, pieces: int) -> ties.Entries:
    labels, packing, excluded = (
        buffers.zeros(equation.normals.size, np.uint32),
        equation.stores[0].packing,
        equation.pixels.excluded,
    )
    equation.system.terms.add_levels(np.arange(1, 1 + pieces, dtype=np.uint32), labels)
    left_out = np.zeros(0, np.uint8) if excluded is None else excluded
    return ties.Entries(packing.width, packing.count_shift, 0, labels, left_out)


def _chains(equation: Equation, entries: ties.Entries, may_tie: np.ndarray) -> np.ndarray:
    """Within this rank's pointing."""
    reader, stores = equation.reader, equation.stores
    if np.count_nonzero(may_tie) <= reader.plan.layout.rows:
        return np.arange(may_tie.size, dtype=np.uint32)
    pixels = reader.table.count * reader.table.pixels_per_submap(reader.cross_grid)
    spare = min(sum(each.entries for each in stores) // (ENOUGH_ENTRIES * may_tie.size), pixels // ENOUGH_PIXELS)
    runs = (run for row in range(reader.plan.layout.rows) for store in stores for run in store.runs_of_row(row))
    entries = entries._replace(skipped=min(max(spare, 1).bit_length() - 1, 5))
    return ties.chain_pieces(runs, entries, pixels, may_tie)


def _names(equation: Equation, pieces: np.ndarray, team: Team) -> Iterator[tuple]:
    """For a piece that runs on to other ranks, the same on all of them."""
    terms, layout = equation.system.terms, equation.reader.plan.layout
    for piece in pieces.tolist():
        if isinstance(terms, PriorTerms) and not terms.wholly_own[piece]:
            row, start, *_ = terms.pieces[piece].tolist()
            yield layout.parts[0].group, row, layout.offset + start
        else:
            yield team.rank, piece


def _free_levels(equation: Equation, entries: ties.Entries, nodes: np.ndarray, count: int, team: Team) -> np.ndarray:
    """Collective: (count, n) spans those levels of the nodes that the first pixels of some submaps do not fix."""
    table = equation.reader.table
    seen = np.flatnonzero(team.max((table.slot_of >= 0).astype(np.int32)))
    chosen = seen[:: -(-seen.size // MOST_PROBES)]
    probes = np.full(table.slot_of.size, -1)
    probes[chosen] = np.arange(chosen.size)
    entries = entries._replace(skipped=table.pixels_per_submap(equation.reader.cross_grid).bit_length() - 1)
    sums, matrices = np.zeros((chosen.size, 3, count)), np.zeros((chosen.size, 3, 3))
    runs = (run for store in equation.stores for run in store.each_run())
    ties.add_probes(runs, entries, probes[table.seen], nodes, sums, matrices)
    sums, matrices = team.sum(sums), team.sum(matrices)
    hits = sums[:, 0].sum(axis=0)
    mapped = np.einsum("pjm,pjn->mn", sums, np.linalg.pinv(matrices, 1e-12, hermitian=True) @ sums)
    scale = np.maximum(hits, 1) ** -0.5
    values, vectors = np.linalg.eigh((np.diag(hits) - mapped) * scale * scale[:, None])
    return scale[:, None] * vectors[:, values < WEAK]


class FixedLevels:
    """Pieces form chains within a rank, and the heaviest chains, or nodes, are then tied to each other.

    Every method is collective.
    """

    def __init__(self, equation: Equation, team: Team) -> None:
        terms, self._team = equation.system.terms, team
        weights = self._weights = terms.piece_sums(equation.normals.reshape(-1))
        entries = _entries(equation, weights.size)
        self._chains = _chains(
            equation, entries, (weights > 0) & (not isinstance(terms, PriorTerms) or terms.wholly_own)
        )
        self._chain_weights = self._over_chains(np.broadcast_to(1.0, weights.size))

        heavy = np.flatnonzero(self._chain_weights * equation.reader.plan.layout.rows > HEAVY * weights.sum())
        names = list(_names(equation, heavy[: MOST_HEAVY + 1], team))
        everyones = sorted(set(itertools.chain(*team.gather(names))))
        if not 1 < len(everyones) <= MOST_HEAVY:
            heavy, names, everyones = heavy[:0], [], []
        self._heavy, self._nodes = heavy, np.array([everyones.index(each) for each in names], np.int64)
        self._kept = np.zeros((len(everyones),) * 2)  # from the nodes' weighted sums to the levels that they keep
        if everyones:
            nodes = np.full(self._chain_weights.size, -1, np.int8)
            nodes[heavy] = self._nodes
            free = _free_levels(equation, entries, nodes[self._chains], len(everyones), team)
            totals = self._of_nodes(self._chain_weights)
            self._kept = np.diag(1 / totals) - free @ np.linalg.solve(free.T * totals @ free, free.T)

    def _over_chains(self, levels: np.ndarray) -> np.ndarray:
        """Their weighted sums."""
        sums = np.zeros(int(self._chains.max(initial=0)) + 1)
        for start in range(0, levels.size, AT_ONCE):
            own = slice(start, start + AT_ONCE)
            np.add.at(sums, self._chains[own], self._weights[own] * levels[own])
        return sums

    def _of_nodes(self, of_chains: np.ndarray) -> np.ndarray:
        return self._team.sum(np.bincount(self._nodes, of_chains[self._heavy], len(self._kept)).astype(float))

    def remove_free(self, levels: np.ndarray) -> None:
        """Take all that may be free off the pieces' levels."""
        sums = self._over_chains(levels)
        removed = np.divide(sums, self._chain_weights, out=np.zeros(sums.size), where=self._chain_weights > 0)
        removed[self._heavy] -= (self._kept @ self._of_nodes(sums))[self._nodes]
        for start in range(0, levels.size, AT_ONCE):
            own = slice(start, start + AT_ONCE)
            levels[own] = np.where(self._weights[own] > 0, levels[own] - removed[self._chains[own]], 0)
