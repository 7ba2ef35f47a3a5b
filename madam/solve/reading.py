"""The one pass over the timelines. What depends on the pointing alone then serves any number of signals."""

from collections.abc import Sequence

import numpy as np

from madam.destripe.projection import Projection
from madam.destripe.samples import Chunk, Samples
from madam.kernels import buffers
from madam.maps.binning import Binned, LocalMaps, exchange_for
from madam.model import Method
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.pointing import transport
from madam.solve.equation import Equation, Problem, Scan
from madam.solve.pixels import DestripingPixels, judge_pixels
from madam.solve.pointing_store import PointingStore, checksum
from madam.solve.sums import BaselineSums, SlopeSums
from madam.timelines.passes import walk
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


def _chunks_touching(pixels: np.ndarray, projection: Projection, reader: Reader) -> list[Chunk]:
    """Collective. Bᵀ of a map of these pixels counts each baseline's samples in them."""
    unknowns = reader.plan.unknowns
    grid = reader.plan.layout.grid
    counts = unknowns.zeros()
    projection.subtract_map(pixels[..., None], counts)
    counts_of = unknowns.amplitudes(counts)

    narrowed = []
    for chunk in reader.chunks:
        own = np.hstack([counts_of(row, chunk.first, chunk.last) for row in chunk.detectors])
        touching = chunk.first + np.flatnonzero(own.any(axis=1))
        if touching.size:
            first = int(touching[0])
            last = int(touching[-1]) + 1
            start = max(grid.start_of(first), chunk.start)
            stop = min(grid.start_of(last), chunk.stop)
            narrowed.append(chunk._replace(first=first, last=last, start=start, stop=stop))
    return narrowed


class _FirstPass:
    """Every method is collective."""

    def __init__(self, timelines: Timelines, reader: Reader, method: Method, team: Team) -> None:
        threads = team.workers.count
        self._timelines = timelines
        self._reader = reader
        self._team = team
        self._keeps_checksums = method.keeps_equation
        self._matrices = LocalMaps.of_matrices(reader, team, reader.cross_grid, reader.nnz)
        self._sums = LocalMaps.of_sums(reader, team, reader.cross_grid, reader.nnz)
        self._baselines = BaselineSums(reader, threads, with_normals=True)
        self._slopes = SlopeSums(reader, team, with_matrices=True)
        self._stores = [PointingStore(timelines, reader, method.pointing_budget / threads) for _ in range(threads)]
        self._checksums: dict[Chunk, int] = {}

    def _add(self, worker: int, chunk: Chunk) -> None:
        read = self._reader.read(self._timelines, chunk)
        for samples in read:
            self._baselines.add(worker, samples, self._reader.masked(), self._matrices[worker], self._sums[worker])
            self._slopes.add(worker, samples)
            self._stores[worker].add(samples)
        if self._keeps_checksums:
            self._checksums[chunk] = checksum(read)

    def _leave_out_rejected(self, pixels: DestripingPixels, projection: Projection, log: Log) -> None:
        """They are known only after the pass, so the baselines in them are summed again."""
        reader = self._reader
        chunks = _chunks_touching(pixels.rejected, projection, reader) if reader.basis.is_constant else []
        if not reader.basis.is_constant or any(store.has_general_weights for store in self._stores):
            chunks = reader.chunks  # such weights could cancel in that count

        def add_again(worker: int, chunk: Chunk) -> None:
            for samples in reader.read(self._timelines, chunk):
                self._baselines.add_again(worker, samples, pixels.excluded)

        self._baselines.forget(chunks)
        walk(chunks, add_again, self._team, log)

    def _on_any_rank(self, is_so: bool) -> bool:
        return bool(self._team.max(int(is_so)))

    def _serves_map(self) -> bool:
        reader = self._reader
        may_turn = reader.model.is_sloped and reader.nnz > 1 and self._timelines.description.has_directions
        is_turned = may_turn and transport.may_turn(reader.cross_grid, reader.table.submaps, reader.table.seen)
        return not self._on_any_rank(is_turned) and reader.map_grid.side <= reader.cross_grid.side

    def run(self, log: Log) -> tuple[Scan, Problem]:
        reader, team = self._reader, self._team
        with log.phase("reading"):
            walk(reader.chunks, self._add, team, log)
            parts = [store.finish() for store in self._stores]
            exchange = exchange_for(reader, team, reader.cross_grid)
            sums = self._sums.collect(exchange)
            matrices = self._matrices.collect(exchange)
            pixel_sums = self._slopes.behind(sums, exchange)
            binned = Binned(reader.cross_grid, reader.nnz, exchange.submaps, matrices, sums, sums)
            local_shape = reader.table.count, reader.table.pixels_per_submap(reader.cross_grid)
            projection = Projection(parts, local_shape, reader.components, exchange, team.workers)

        with log.phase("inverting pixel matrices"):
            pixels = judge_pixels(binned, reader, exchange, team, self._slopes.matrices(exchange))
            log.say(f"  {pixels}")
            if pixels.counts["rejected_pixels"]:
                self._leave_out_rejected(pixels, projection, log)
        buffers.release_chunk_memory()

        normals = self._baselines.normals
        assert normals is not None
        scan = Scan(
            reader=reader,
            projection=projection,
            normals=normals,
            matrices=matrices,
            pixels=pixels,
            exchange=exchange,
            stores=self._stores,
            checksums=self._checksums,
            weight=team.sum(normals[..., 0, 0].sum()),
            recomputes=self._on_any_rank(any(store.recomputed_samples for store in self._stores)),
            general_weights=self._on_any_rank(any(store.has_general_weights for store in self._stores)),
            serves_map=self._serves_map(),
        )
        return scan, Problem(self._timelines, self._baselines.sums, binned, pixel_sums, self._baselines.energy)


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
    baselines = [BaselineSums(reader, team.workers.count, with_normals=False) for _ in signals]
    maps = [LocalMaps.of_sums(reader, team, reader.cross_grid, reader.nnz) for _ in signals]
    slopes = [SlopeSums(reader, team, with_matrices=False) for _ in signals]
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
                baselines[k].add(worker, samples, scan.pixels.excluded, sums=maps[k][worker])
                slopes[k].add(worker, samples)

    def problem(k: int) -> Problem:
        sums = maps[k].collect(scan.exchange)
        binned = Binned(reader.cross_grid, reader.nnz, scan.exchange.submaps, scan.matrices, sums, sums)
        return Problem(
            signals[k], baselines[k].sums, binned, slopes[k].behind(sums, scan.exchange), baselines[k].energy
        )

    with log.phase("reading"):
        walk(reader.chunks, add, team, log)
        return [None if is_other else problem(k) for k, is_other in enumerate(team.max(differs))]
