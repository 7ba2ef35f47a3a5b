"""One detector's N⁻¹ = PᵀC⁻¹P − Bᵀ K⁻¹ B, where B = FᵀC⁻¹P, with the solver's own K = FᵀC⁻¹F + C_a⁻¹.

Each column would take a solve with K. But K⁻¹ falls off quickly with time, so pixels that are seen far apart can share
one: time is cut into blocks, and a pixel holds a *slot* from the block before it is seen to the block after.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from madam.destripe import binning, pixel_matrices
from madam.destripe.cg.linear import LinearSystem
from madam.destripe.cg.state import State
from madam.destripe.cg.steps import solve_plainly
from madam.destripe.cg.stopping import fits_single
from madam.destripe.prior.layout import PriorLayout
from madam.destripe.samples import Chunk, Samples
from madam.destripe.system import SystemWithoutSky
from madam.destripe.vectors import Vectors, Workspace
from madam.errors import Interrupted, NotConverged
from madam.kernels import buffers
from madam.maps.binning import Selection
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.solve.terms import choose_terms
from madam.timelines.layout import Layout
from madam.timelines.passes import walk
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines

BLOCK_SECONDS = 1800.0  # a block is about this long
BLOCK_BASELINES = 256  # and with a prior, at least this long
SMALL = 5e7  # columns times baselines; up to this, no slot is shared
TOLERANCE, SMALL_TOLERANCE = 1e-5, 1e-11  # of a solve
PRODUCT_ERROR = 1e-4  # of rounding in single precision, which averages out within a pixel
MOST_STEPS = 1000


@dataclass(frozen=True)
class _Coupling:
    """This rank's part of Bᵀ, with a row for each block and column of the map that meet."""

    matrix: sparse.csr_array
    blocks: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class _Blocks:
    """How time is cut. They are numbered through the detector's rows."""

    rows: list[int]  # that the detector takes on this rank; [−1] if there are none
    length: int  # baselines
    per_row: int


def _cut_into_blocks(name: str, layout: Layout, length: int) -> _Blocks:
    rows = sorted({row for part in layout.parts for row, each in part.names.items() if each == name})
    return _Blocks(rows or [-1], length, int(layout.bounds[-1]) // length + 1)


def _on_rows(samples: Samples, reader: Reader, listed: np.ndarray, order: np.ndarray) -> Samples:
    """With each pixel's place among the `listed` ones, which `order` sorts, and without slopes."""
    size = reader.table.pixels_per_submap(reader.map_grid)
    slots, within = np.divmod(samples.pixels >> reader.shift_to(reader.map_grid), size)
    found = listed.searchsorted(reader.table.submap_in[slots] * size + within, sorter=order)
    places = np.where(samples.pixels < 0, -1, order[np.minimum(found, listed.size - 1)])
    return replace(samples, pixels=places.astype(np.int32), slopes=None)


def _entries(samples: Samples, reader: Reader) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of one detector: baselines within the chunk, pixels, and B's elements (entries, basis size, nnz)."""
    count = samples.pixels.size
    weights = samples.weights()

    baselines = np.repeat(np.arange(samples.edges.size - 1), np.diff(np.clip(samples.edges, 0, count)))
    used = np.flatnonzero(samples.pixels >= 0)
    keys = (baselines[used] << 32) + samples.pixels[used]
    order = np.argsort(keys, kind="stable")
    used = used[order]
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))

    products = reader.basis.values(samples.edges, count)[used, :, None] * weights[used, None, :]
    sums = samples.chunk.weights[0] * np.add.reduceat(products, starts) if starts.size else products
    return keys[starts] >> 32, keys[starts] & 0xFFFFFFFF, sums


def _slot_holders(seen: np.ndarray, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """From `seen` (blocks, pixels): the pixel of each (block, slot), and each slot's first block.

    So that no sum is lost, a pixel keeps its slot until another needs it, and the first one has it from the start.
    """
    holders = np.zeros(0, np.int32)
    last_needed = np.zeros(0, np.int64)
    history = []
    for block in range(len(seen)):
        needed = seen[max(block - margin, 0) : block + margin + 1].max(axis=0)
        last_needed[needed[holders]] = block
        needed[holders] = False

        new = np.flatnonzero(needed)
        free = np.flatnonzero(last_needed < block)
        free = free[np.argsort(last_needed[free], kind="stable")][: new.size]
        holders[free] = new[: free.size]
        last_needed[free] = block
        holders = np.append(holders, new[free.size :].astype(np.int32))
        last_needed = np.append(last_needed, np.full(new.size - free.size, block))
        history.append(holders.copy())

    table = np.empty((len(seen), holders.size), np.int32)
    for block in reversed(range(len(seen))):
        holders[: history[block].size] = history[block]
        table[block] = holders
    return table, np.searchsorted([each.size for each in history], np.arange(holders.size), "right")


class DetectorCovariance:
    """Every method is collective, also for ranks that do not have the detector. The matrix has rows for `pixels`."""

    def __init__(
        self,
        name: str,
        timelines: Timelines,
        reader: Reader,
        pixels: np.ndarray,
        prior: PriorLayout | None,
        team: Team,
        log: Log,
    ) -> None:
        layout = reader.plan.layout
        self._team = team
        self._nnz = reader.nnz
        self._listed = pixels
        self._pixels = pixels.size

        is_large = self._pixels * self._nnz * int(layout.bounds[-1]) > SMALL
        self.is_exact = not prior or not team.max(int(is_large))
        blocks = _cut_into_blocks(name, layout, self._block_length(layout, prior, timelines.fsample))

        normals, self.matrices, self._coupling = self._read(name, timelines, reader, blocks, log)
        self.white = pixel_matrices.unpack(self.matrices, self._nnz)
        self._holders, self._first_blocks = self._share_slots(blocks, layout, margin=1 if prior else 0)

        self._without_sky = None
        if reader.model.has_baselines:
            terms, preconditioner, _ = choose_terms(reader.model, normals, prior and prior.of_rows(blocks.rows), team)
            self._without_sky = SystemWithoutSky(terms, preconditioner, team)

    def _block_length(self, layout: Layout, prior: PriorLayout | None, fsample: float) -> int:
        """In baselines. Without a prior, K⁻¹ links no two of them, so any length is exact."""
        if prior and self.is_exact:
            return int(layout.bounds[-1]) + 1
        duration = (prior.duration if prior else self._team.max(layout.grid.length) / fsample) or 1.0
        return max(round(BLOCK_SECONDS / duration), BLOCK_BASELINES if prior else 1)

    def _read(
        self, name: str, timelines: Timelines, reader: Reader, blocks: _Blocks, log: Log
    ) -> tuple[np.ndarray, np.ndarray, _Coupling]:
        """One pass gives this rank's FᵀC⁻¹F, all ranks' PᵀC⁻¹P as (pixels, upper triangle and more), and Bᵀ."""
        team = self._team
        layout = reader.plan.layout
        shape = len(blocks.rows), layout.count, reader.basis.size
        normals = np.zeros((*shape, reader.basis.size))
        targets = binning.BaselineTargets(np.zeros(shape), normals, layout.first, reader.basis, None)
        order = np.argsort(self._listed)
        found = [list[tuple]() for _ in range(team.workers.count)]
        matrices = [np.zeros((1, self._pixels, binning.matrix_columns(self._nnz))) for _ in found]

        def add(worker: int, chunk: Chunk) -> None:
            (samples,) = reader.read(timelines, chunk, for_map=True)
            samples = _on_rows(samples, reader, self._listed, order)
            row = blocks.rows.index(chunk.detectors[0])
            in_own_row = replace(samples, chunk=chunk._replace(detectors=(row,)))
            binning.add_samples(in_own_row, 0, matrices[worker], None, targets)

            baselines, pixels, values = _entries(samples, reader)
            baselines += chunk.first - layout.first
            block = row * blocks.per_row + (layout.offset + baselines) // blocks.length
            found[worker].append((block * self._pixels + pixels, row * layout.count + baselines, values))

        walk(Selection(frozenset([name])).chunks(reader), add, team, log)
        total = team.sum(sum(matrices[1:], matrices[0])[0])
        return normals, total, self._assemble([each for own in found for each in own], shape)

    def _share_slots(self, blocks: _Blocks, layout: Layout, margin: int) -> tuple[np.ndarray, np.ndarray]:
        """As `_slot_holders`, for the pixels that any rank with these rows sees."""
        seen = np.zeros((len(blocks.rows) * blocks.per_row, self._pixels), np.uint8)
        seen[self._coupling.blocks, self._coupling.columns // self._nnz] = 1
        return _slot_holders(layout.team.max(seen) > 0, margin)

    def _assemble(self, found: list[tuple], shape: tuple[int, int, int]) -> _Coupling:
        nnz = self._nnz
        basis = shape[2]
        nothing = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, basis, nnz))
        keys, baselines, values = map(np.concatenate, zip(nothing, *found, strict=True))

        distinct, back = np.unique(keys, return_inverse=True)
        places = np.broadcast_arrays(
            nnz * back[:, None, None] + np.arange(nnz), basis * baselines[:, None, None] + np.arange(basis)[:, None]
        )
        size = nnz * distinct.size, int(np.prod(shape))
        matrix = sparse.csr_array((values.reshape(-1), tuple(each.reshape(-1) for each in places)), size)

        blocks, pixels = np.divmod(distinct, self._pixels)
        return _Coupling(matrix, blocks.repeat(nnz), (nnz * pixels[:, None] + np.arange(nnz)).reshape(-1))

    def _through_baselines(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """Bᵀ K⁻¹ B, on the coupling's rows, by CG. Its preconditioner is nearly K⁻¹."""
        if self._team.max(int(self._team.asked_to_stop())):
            raise Interrupted("Stopped by a signal while making file_covmat. Run the same command again.")
        if self._without_sky is None:
            return np.zeros(values.size)

        in_single = tolerance >= TOLERANCE and fits_single(self.white.max())
        used = np.flatnonzero(values)
        b = (self._coupling.matrix[used].T @ values[used]).astype(np.float32 if in_single else np.float64)
        direction, product = (buffers.zeros(b.size, b.dtype) for _ in range(2))
        space = Workspace(b, direction, product, product, tolerance=PRODUCT_ERROR if in_single else 0.0)

        state = State(buffers.zeros(b.size))
        system = LinearSystem(self._without_sky, b, Vectors(self._team))
        if not solve_plainly(system, state, space, tolerance, MOST_STEPS):
            raise NotConverged(
                "The prior could not be inverted for file_covmat. Check the noise model, or use kfilter = F."
            )
        return self._coupling.matrix @ state.solution

    def times(self, sky: np.ndarray) -> np.ndarray:
        """N⁻¹ times a flat map, with no approximation."""
        columns = self._coupling.columns
        removed = np.bincount(columns, self._through_baselines(sky[columns], SMALL_TOLERANCE), sky.size).astype(float)
        return np.einsum("pjk,pk->pj", self.white, sky.reshape(-1, self._nnz)).reshape(-1) - self._team.sum(removed)

    def subtract_own_part(self, matrix: np.ndarray, progress: Callable[[float], None]) -> None:
        """Of Bᵀ K⁻¹ B, from the square `matrix`."""
        coupling = self._coupling
        nnz = self._nnz
        slots = self._team.max(self._holders.shape[1])
        tolerance = SMALL_TOLERANCE if self.is_exact else TOLERANCE

        for slot in range(slots):
            has_slot = slot < self._holders.shape[1]
            holders = self._holders[coupling.blocks, slot] if has_slot else np.full(coupling.blocks.size, -1)
            in_use = has_slot and coupling.blocks >= self._first_blocks[slot]
            for component in range(nnz):
                rows = nnz * holders.astype(np.int64) + component
                products = self._through_baselines(1.0 * ((coupling.columns == rows) & in_use), tolerance)
                if has_slot:
                    np.subtract.at(matrix.reshape(-1), rows * len(matrix) + coupling.columns, products)
            progress((slot + 1) / slots)
