"""The one pass over the timelines. What depends on the pointing alone then serves any number of signals."""

from collections.abc import Sequence

import numpy as np

from madam.destripe.pointing_matrix.packed import require_addressable
from madam.destripe.projection import Projection
from madam.destripe.samples import Chunk, Samples
from madam.destripe.unknowns import Unknowns
from madam.joint.design import Design
from madam.joint.sums import ExtraSums, leave_out, scales_for
from madam.joint.system import JointProjection
from madam.joint.windows import SampleStore
from madam.kernels import buffers
from madam.maps.binning import Binned, LocalMaps, exchange_for
from madam.model import Method
from madam.parallel.log import Log
from madam.parallel.submaps import Exchange
from madam.parallel.team import Team
from madam.pointing import transport
from madam.solve.equation import Equation, Problem, Scan
from madam.solve.pixels import DestripingPixels, judge_pixels
from madam.solve.pointing_store import PointingStore, checksum, packing_for
from madam.solve.sums import BaselineSums, SlopeSums
from madam.timelines.passes import walk
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


def _chunks_touching(pixels: np.ndarray, projection: Projection, reader: Reader, unknowns: Unknowns) -> list[Chunk]:
    """Collective. Bᵀ of a map of these pixels counts each baseline's samples in them."""
    grid = reader.plan.layout.grid
    counts = unknowns.zeros()
    projection.subtract_map(pixels[..., None], counts)
    counts_of = unknowns.amplitudes(counts)

    narrowed = []
    for chunk in reader.chunks:
        own = np.hstack([counts_of(row, chunk.first, chunk.last) for row in chunk.detectors])
        touching = chunk.first + np.flatnonzero(own.any(axis=1))
        if touching.size and unknowns.extras:  # whose columns are at hand for whole chunks
            narrowed.append(chunk)
        elif touching.size:
            first = int(touching[0])
            last = int(touching[-1]) + 1
            start = max(grid.start_of(first), chunk.start)
            stop = min(grid.start_of(last), chunk.stop)
            narrowed.append(chunk._replace(first=first, last=last, start=start, stop=stop))
    return narrowed


class _Sums:
    """All that is added up of one signal. With `for_scan`, the matrices and the normals too."""

    def __init__(self, timelines: Timelines, reader: Reader, design: Design | None, team: Team, for_scan: bool) -> None:
        threads = team.workers.count
        self._timelines = timelines
        self._reader = reader
        self.unknowns = design.unknowns if design else reader.plan.unknowns
        self.matrices = LocalMaps.of_matrices(reader, team, reader.cross_grid, reader.nnz) if for_scan else None
        self.maps = LocalMaps.of_sums(reader, team, reader.cross_grid, reader.nnz)
        self.baselines = BaselineSums(reader, self.unknowns, threads, with_normals=for_scan)
        self.slopes = SlopeSums(reader, team, with_matrices=for_scan)
        self.extras = ExtraSums(design, timelines, threads) if design else None

    def add(self, worker: int, samples: Samples, excluded: np.ndarray | None) -> None:
        matrices = self.matrices[worker] if self.matrices else None
        self.baselines.add(worker, samples, excluded, matrices, self.maps[worker])
        self.slopes.add(worker, samples)
        if self.extras:
            self.extras.add(worker, samples, self._reader.in_use(samples, excluded))

    def binned(self, exchange: Exchange, matrices: np.ndarray) -> Binned:
        """Collective."""
        sums = self.maps.collect(exchange)
        return Binned(self._reader.cross_grid, self._reader.nnz, exchange.submaps, matrices, sums, sums)

    def problem(self, binned: Binned, exchange: Exchange) -> Problem:
        """Collective."""
        if self.extras:
            self.extras.finish(self.baselines.sums)
        pixel_sums = self.slopes.behind(binned.sums, exchange)
        return Problem(self._timelines, self.baselines.sums, binned, pixel_sums, self.baselines.energy)


class _FirstPass:
    """Every method is collective."""

    def __init__(self, timelines: Timelines, reader: Reader, method: Method, team: Team) -> None:
        threads = team.workers.count
        self._timelines = timelines
        self._reader = reader
        self._team = team
        self._keeps_checksums = method.keeps_equation
        self._checksums: dict[Chunk, int] = {}

        self._design = Design(reader.plan, team) if reader.model.has_extras else None
        self._sums = _Sums(timelines, reader, self._design, team, for_scan=True)
        self._stores: list[PointingStore] = []
        self._by_sample = None
        if self._design:
            self._by_sample = SampleStore(
                self._design, packing_for(reader), reader.shift_to(reader.cross_grid), threads
            )
        else:
            self._stores = [PointingStore(timelines, reader, method.pointing_budget / threads) for _ in range(threads)]

    def _add(self, worker: int, chunk: Chunk) -> None:
        reader = self._reader
        read = reader.read(self._timelines, chunk)
        require_addressable(reader.table.count * reader.table.pixels_per_submap(reader.cross_grid))
        for samples in read:
            self._sums.add(worker, samples, reader.masked())
            if self._by_sample:
                self._by_sample.add(worker, samples, reader.in_use(samples, reader.masked()), self._timelines)
            else:
                self._stores[worker].add(samples)
        if self._keeps_checksums:
            self._checksums[chunk] = checksum(read)

    @property
    def _all_stores(self) -> Sequence[PointingStore | SampleStore]:
        return [self._by_sample] if self._by_sample else self._stores

    @property
    def _has_general_weights(self) -> bool:
        return any(store.has_general_weights for store in self._all_stores)

    def _projection(self, exchange: Exchange) -> Projection:
        reader, workers = self._reader, self._team.workers
        shape = reader.table.count, reader.table.pixels_per_submap(reader.cross_grid)
        if self._design and (store := self._by_sample):
            return JointProjection(
                self._design, store.windows(), store.packing, shape, reader.components, exchange, workers
            )
        return Projection([store.finish() for store in self._stores], shape, reader.components, exchange, workers)

    def _leave_out_rejected(self, pixels: DestripingPixels, projection: Projection, log: Log) -> None:
        """They are known only after the pass, so the baselines in them are summed again."""
        reader, sums = self._reader, self._sums
        chunks = (
            _chunks_touching(pixels.rejected, projection, reader, sums.unknowns) if reader.basis.is_constant else []
        )
        if not reader.basis.is_constant or self._has_general_weights:
            chunks = reader.chunks  # such weights could cancel in that count

        def add_again(worker: int, chunk: Chunk) -> None:
            for samples in reader.read(self._timelines, chunk):
                sums.baselines.add_again(worker, samples, pixels.excluded)
                if sums.extras and isinstance(projection, JointProjection):
                    rejected = reader.in_use(samples, reader.masked()) & ~reader.in_use(samples, pixels.excluded)
                    sums.extras.add(worker, samples, rejected, sign=-1)
                    leave_out(projection.windows, samples, rejected)

        sums.baselines.forget(chunks)
        walk(chunks, add_again, self._team, log)

    def _on_any_rank(self, is_so: bool) -> bool:
        return bool(self._team.max(int(is_so)))

    def _serves_map(self) -> bool:
        reader = self._reader
        may_turn = reader.model.is_sloped and reader.nnz > 1 and self._timelines.description.has_directions
        is_turned = may_turn and transport.may_turn(reader.cross_grid, reader.table.submaps, reader.table.seen)
        return not self._on_any_rank(is_turned) and reader.map_grid.side <= reader.cross_grid.side

    def run(self, log: Log) -> tuple[Scan, Problem]:
        reader, team, sums = self._reader, self._team, self._sums
        normals = sums.baselines.normals
        assert sums.matrices and normals is not None
        with log.phase("reading"):
            walk(reader.chunks, self._add, team, log)
            exchange = exchange_for(reader, team, reader.cross_grid)
            projection = self._projection(exchange)
            binned = sums.binned(exchange, sums.matrices.collect(exchange))

        with log.phase("inverting pixel matrices"):
            pixels = judge_pixels(binned, reader, exchange, team, sums.slopes.matrices(exchange))
            log.say(f"  {pixels}")
            if pixels.counts["rejected_pixels"]:
                self._leave_out_rejected(pixels, projection, log)
        buffers.release_chunk_memory()

        weight = team.sum(normals[..., 0, 0].sum())
        if isinstance(projection, JointProjection):
            of_baseline = weight / max(team.sum(np.count_nonzero(normals)), 1)
            projection.design.set_scales(scales_for(projection.design, projection.windows, of_baseline))
        scan = Scan(
            reader=reader,
            unknowns=sums.unknowns,
            projection=projection,
            normals=normals,
            matrices=binned.matrices,
            pixels=pixels,
            exchange=exchange,
            stores=self._stores,
            pointing_bytes=sum(store.bytes for store in self._all_stores),
            checksums=self._checksums,
            weight=weight,
            recomputes=self._on_any_rank(any(store.recomputed_samples for store in self._stores)),
            general_weights=self._on_any_rank(self._has_general_weights),
            serves_map=self._serves_map(),
        )
        return scan, sums.problem(binned, exchange)


def read_first(timelines: Timelines, reader: Reader, method: Method, team: Team, log: Log) -> tuple[Scan, Problem]:
    """Collective."""
    return _FirstPass(timelines, reader, method, team).run(log)


def read_further(signals: Sequence[Timelines], equation: Equation, log: Log) -> list[Problem | None]:
    """Collective: other signals for an equation that was kept, in one pass.

    A signal gets None if its pointing, flags or gaps differ from the equation's.
    """
    scan, reader, team = equation.scan, equation.reader, equation.team
    if team.max(int(equation.breaks not in (None, signals[0].breaks))):
        return [None] * len(signals)
    sums = [_Sums(each, reader, scan.design, team, for_scan=False) for each in signals]
    differs = np.zeros(len(signals), np.int32)

    def add(worker: int, chunk: Chunk) -> None:
        checked: list[Samples] | None = None  # its pointing serves the signals that follow
        for k in np.flatnonzero(differs == 0).tolist():
            read = reader.with_other_signal(checked, signals[k], chunk) if checked else None
            if read is None:
                read = reader.read(signals[k], chunk)
                if checksum(read) != scan.checksums[chunk]:
                    differs[k] = True
                    continue
                checked = read
            for samples in read:
                sums[k].add(worker, samples, scan.pixels.excluded)

    with log.phase("reading"):
        walk(reader.chunks, add, team, log)
        return [
            None if is_other else own.problem(own.binned(scan.exchange, scan.matrices), scan.exchange)
            for own, is_other in zip(sums, team.max(differs), strict=True)
        ]
