"""Eq. 7 from timelines, in one pass over them. What depends on the pointing alone serves any number of signals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from madam.config.keys import Settings
from madam.destripe import binning, pixel_matrices
from madam.destripe.baseline_terms import BaselineTerms, BlockTerms, DiagonalTerms
from madam.destripe.convergence import Scales
from madam.destripe.one_pass import OnePassSystem
from madam.destripe.pixel_matrices import Inverses
from madam.destripe.prior.terms import PriorTerms
from madam.destripe.projection import Projection
from madam.destripe.samples import Chunk, Samples
from madam.destripe.system import System
from madam.destripe.tiles import TILE_SAMPLES, Tiles
from madam.diagnosis.outlook import Outlook, foresee
from madam.kernels import buffers
from madam.maps.binning import Binned, LocalMaps, exchange_for
from madam.maps.pixel_rules import pixel_rule
from madam.parallel.log import Log
from madam.parallel.submaps import Exchange
from madam.parallel.team import Team
from madam.solve.pointing_store import PointingStore, checksum
from madam.solve.prior_layout import lay_out_prior
from madam.timelines.passes import walk
from madam.timelines.plan import is_accelerated
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


@dataclass(frozen=True)
class SignalSums:
    baselines: np.ndarray  # FᵀC⁻¹y (detectors, baselines, basis size); solving uses it up
    binned: Binned  # PᵀC⁻¹y, with PᵀC⁻¹P, at nside_cross
    energy: float  # this rank's yᵀC⁻¹y


@dataclass(frozen=True)
class DestripingPixels:
    """Arrays are of this rank's own submaps, but for `excluded`."""

    inverses: Inverses  # zero where masked or rejected
    masked: np.ndarray  # bool, and seen
    rejected: np.ndarray
    excluded: np.ndarray | None  # a byte for each local pixel: masked or rejected
    counts: dict[str, int]  # on all ranks: of pixels and samples that are seen, masked and rejected

    def usable(self, what: str) -> int:
        """The number of "pixels" or "samples" that take part in the solve."""
        return self.counts[f"seen_{what}"] - self.counts[f"masked_{what}"] - self.counts[f"rejected_{what}"]


@dataclass(frozen=True)
class Equation:
    reader: Reader
    system: System
    projection: Projection
    normals: np.ndarray  # FᵀC⁻¹F (detectors, baselines, basis size, basis size)
    matrices: np.ndarray  # PᵀC⁻¹P and the hits, as in `Binned`
    pixels: DestripingPixels
    exchange: Exchange
    stores: Sequence[PointingStore]
    breaks: Sequence[int] | None  # in time, if the prior depends on them
    checksums: dict[Chunk, int]  # of each chunk's pointing and flags, if it is to be reused
    weight: float  # Σ C⁻¹ over the samples in use, on all ranks
    recomputes: bool  # pointing, on any rank
    general_weights: bool  # on any rank: pointing weights that are not 1, cos 2ψ and sin 2ψ
    tiles: Tiles | None
    accelerated: bool  # see `is_accelerated`
    outlook: Outlook

    def binned_sky(self, sums: SignalSums, team: Team) -> tuple[np.ndarray, Scales]:
        """Collective: the map with all baselines zero, on the owned submaps."""
        sky = pixel_matrices.solve(self.pixels.inverses, sums.binned.sums, self.reader.nnz)
        own = [sums.baselines[..., 0].sum(), sums.energy, np.einsum("spk,spk->", sky, sums.binned.sums)]
        weight, (total, energy, sky_energy) = self.weight, team.sum(np.array(own)).tolist()
        length = team.max(self.reader.plan.layout.grid.length)
        mean_energy = total * (total / weight)
        samples, pixels = self.pixels.usable("samples"), self.pixels.usable("pixels")
        return sky, Scales(samples, weight, energy, sky_energy, mean_energy, length, pixels)

    def right_hand_side(self, sums: SignalSums, binned_sky: np.ndarray) -> np.ndarray:
        """Collective: the flat FᵀC⁻¹Zy, made in the place of `sums.baselines`."""
        self.projection.subtract_map(binned_sky, sums.baselines.reshape(-1))
        return sums.baselines.reshape(-1)

    def restore(self, sums: SignalSums, team: Team) -> None:
        """Collective: undo `right_hand_side`."""
        self.projection.subtract_map(-self.binned_sky(sums, team)[0], sums.baselines.reshape(-1))


class _BaselineSums:
    """Adds up FᵀC⁻¹y and yᵀC⁻¹y, and FᵀC⁻¹F if asked. Threads add to different baselines."""

    def __init__(self, reader: Reader, workers: int, with_normals: bool) -> None:
        self._reader, self._shift = reader, reader.shift_to(reader.cross_grid)
        shape = reader.plan.layout.rows, reader.plan.layout.count, reader.basis.size
        self.sums, self._energies = buffers.zeros(shape), [0.0] * workers
        self.normals = buffers.zeros((*shape, reader.basis.size)) if with_normals else None

    @property
    def energy(self) -> float:
        return sum(self._energies)

    def add(
        self,
        worker: int,
        samples: Samples,
        excluded: np.ndarray | None,
        matrices: np.ndarray | None = None,
        sums: np.ndarray | None = None,
    ) -> None:
        """Also to the local maps that are given."""
        reader = self._reader
        targets = binning.BaselineSums(self.sums, self.normals, reader.plan.layout.first, reader.basis, excluded)
        self._energies[worker] += binning.add_samples(samples, self._shift, matrices, sums, targets)

    def forget(self, chunks: Sequence[Chunk]) -> None:
        assert self.normals is not None
        first = self._reader.plan.layout.first
        for chunk in chunks:
            own = chunk.detectors, slice(chunk.first - first, chunk.last - first)
            self.sums[own] = self.normals[own] = 0

    def add_again(self, worker: int, samples: Samples, excluded: np.ndarray | None) -> None:
        """After `forget`, of samples that were added with the mask alone."""
        counted, masked = samples.pixels >= 0, self._reader.masked()
        if masked is not None:
            counted[counted] = masked[samples.pixels[counted] >> self._shift] == 0
        for weight, signal in zip(samples.chunk.weights, samples.signals, strict=True):
            self._energies[worker] -= weight * float(np.square(signal[counted]).sum())
        self.add(worker, samples, excluded)


def _judge_pixels(
    binned: Binned, reader: Reader, exchange: Exchange, settings: Settings, team: Team
) -> DestripingPixels:
    inverses = pixel_matrices.invert(binned.matrices, binned.nnz, pixel_rule(settings, "cross"))
    local_shape = reader.table.count, reader.table.pixels_per_submap(binned.pixel_grid)
    seen, masked, excluded = binned.hits > 0, np.zeros(binned.hits.shape, bool), reader.masked()
    if excluded is not None:
        masked = excluded.reshape(local_shape)[exchange.owned].view(bool)
        inverses.triangles[masked] = 0
    kinds = {"seen": seen, "masked": seen & masked, "rejected": seen & ~masked & ~inverses.solved}
    counts = {f"{name}_pixels": team.sum(int(each.sum())) for name, each in kinds.items()}
    counts |= {f"{name}_samples": team.sum(int(binned.hits.sum(where=each))) for name, each in kinds.items()}
    if counts["rejected_pixels"]:
        rejected = buffers.zeros((*local_shape, 1))
        rejected[exchange.owned] = kinds["rejected"][..., None]
        exchange.share(rejected)
        excluded = (rejected.reshape(-1) > 0).view(np.uint8) | (0 if excluded is None else excluded)
    return DestripingPixels(inverses, kinds["masked"], kinds["rejected"], excluded, counts)


def _chunks_touching(pixels: np.ndarray, projection: Projection, reader: Reader) -> list[Chunk]:
    """Collective. Bᵀ of a map of these pixels counts each baseline's samples in them."""
    layout = reader.plan.layout
    touched = buffers.zeros((layout.rows, layout.count))
    projection.subtract_map(pixels[..., None], touched.reshape(-1))
    narrowed = []
    for chunk in reader.chunks:
        rows = touched[chunk.detectors, chunk.first - layout.first : chunk.last - layout.first]
        hit = chunk.first + np.flatnonzero(rows.any(axis=0))
        if hit.size:
            first, last = int(hit[0]), int(hit[-1]) + 1
            start, stop = max(layout.grid.start_of(first), chunk.start), min(layout.grid.start_of(last), chunk.stop)
            narrowed.append(chunk._replace(first=first, last=last, start=start, stop=stop))
    return narrowed


def _tiles(stores: Sequence[PointingStore], reader: Reader, team: Team) -> Tiles | None:
    """Collective. None unless a baseline's pointing fits in one."""
    if team.max(reader.plan.layout.grid.length) > TILE_SAMPLES:
        return None
    tiles: list[list[Chunk]] = []
    for store in stores:
        tiles += store.make_tiles(len(tiles))
    return Tiles(tiles, reader.plan.layout.first)


def _terms(
    normals: np.ndarray,
    timelines: Timelines,
    reader: Reader,
    with_prior: bool,
    tiles: Tiles | None,
    settings: Settings,
    team: Team,
) -> tuple[BaselineTerms, bool]:
    """Collective. The last value says whether their preconditioner works within the tiles."""
    if with_prior:
        terms = PriorTerms(normals, lay_out_prior(timelines, reader.plan, settings, team), team.workers, tiles)
        return terms, not team.max(int(not terms.tiled))
    damping = 0.0 if settings.kfilter else settings.diagfilter
    if reader.basis.size > 1:
        return BlockTerms(normals, damping), False
    return DiagonalTerms(normals, damping, team.workers, tiles), tiles is not None


def build_equation(
    timelines: Timelines,
    reader: Reader,
    settings: Settings,
    team: Team,
    log: Log,
    *,
    with_prior: bool,
    pointing_budget: float,
    reusable: bool = False,
) -> tuple[Equation, SignalSums]:
    """Collective. `pointing_budget` is the bytes of pointing that this rank may store."""
    cross_grid, nnz, threads = reader.cross_grid, reader.nnz, team.workers.count
    matrices, sums = (
        LocalMaps.of_matrices(reader, team, cross_grid, nnz),
        LocalMaps.of_sums(reader, team, cross_grid, nnz),
    )
    baselines, checksums = _BaselineSums(reader, threads, with_normals=True), dict[Chunk, int]()
    stores = [PointingStore(timelines, reader, pointing_budget / threads) for _ in range(threads)]

    def add(worker: int, chunk: Chunk) -> None:
        read = reader.read(timelines, chunk)
        for samples in read:
            baselines.add(worker, samples, reader.masked(), matrices[worker], sums[worker])
            stores[worker].add(samples)
        if reusable:
            checksums[chunk] = checksum(read)

    with log.phase("reading"):
        walk(reader.chunks, add, team, log)
        pointing_matrices, exchange = [store.finish() for store in stores], exchange_for(reader, team, cross_grid)
        owned_sums = sums.collect(exchange)
        binned = Binned(cross_grid, nnz, exchange.submaps, matrices.collect(exchange), owned_sums, owned_sums)
        local_shape = reader.table.count, reader.table.pixels_per_submap(cross_grid)
        projection = Projection(pointing_matrices, local_shape, nnz, exchange, team.workers)

    def add_again(worker: int, chunk: Chunk) -> None:
        for samples in reader.read(timelines, chunk):
            baselines.add_again(worker, samples, pixels.excluded)

    with log.phase("inverting pixel matrices"):
        pixels = _judge_pixels(binned, reader, exchange, settings, team)
        log.say(
            "  {seen_pixels} destriping pixels seen, {masked_pixels} masked, {rejected_pixels} rejected".format(
                **pixels.counts
            )
        )
        if pixels.counts["rejected_pixels"]:  # known only after the pass, so the baselines in them are summed again
            chunks = _chunks_touching(pixels.rejected, projection, reader) if reader.basis.is_constant else []
            if not reader.basis.is_constant or any(store.has_general_weights for store in stores):
                chunks = reader.chunks  # such weights could cancel in that count
            baselines.forget(chunks)
            walk(chunks, add_again, team, log)

    assert baselines.normals is not None
    accelerated, inverses = is_accelerated(reader.plan, settings), pixels.inverses.triangles
    recomputes = bool(team.max(int(any(store.recomputed and store.recomputed.samples for store in stores))))
    buffers.release_chunk_memory()
    with log.phase("building the prior and preconditioner" if with_prior else "building the preconditioner"):
        tiles = _tiles(stores, reader, team) if accelerated and recomputes else None
        terms, tiled = _terms(baselines.normals, timelines, reader, with_prior, tiles, settings, team)
    with log.phase("judging the fit"):
        outlook = foresee(timelines, reader, pixels.usable("pixels"), with_prior, settings, team)
    general = bool(team.max(int(any(store.has_general_weights for store in stores))))
    system = (
        OnePassSystem(terms, projection, inverses, stores, team)
        if tiled
        else System(terms, projection, inverses, not general, team)
    )
    equation = Equation(
        reader,
        system,
        projection,
        baselines.normals,
        binned.matrices,
        pixels,
        exchange,
        stores,
        breaks=timelines.breaks if with_prior else None,
        checksums=checksums,
        weight=team.sum(baselines.normals[..., 0, 0].sum()),
        recomputes=recomputes,
        general_weights=general,
        tiles=tiles,
        accelerated=accelerated,
        outlook=outlook,
    )
    return equation, SignalSums(baselines.sums, binned, baselines.energy)


def with_prior_of(timelines: Timelines, equation: Equation, settings: Settings, team: Team) -> Equation:
    """Collective: with the spectra of these timelines, whose weights must be the equation's."""
    terms, tiled = _terms(equation.normals, timelines, equation.reader, True, equation.tiles, settings, team)
    outlook = foresee(timelines, equation.reader, equation.pixels.usable("pixels"), True, settings, team)
    equation = replace(equation, outlook=outlook)
    of_map = equation.projection, equation.pixels.inverses.triangles
    if tiled:
        return replace(equation, system=OnePassSystem(terms, *of_map, equation.stores, team))
    return replace(equation, system=System(terms, *of_map, not equation.general_weights, team))


def read_signals(each_signal: Sequence[Timelines], equation: Equation, team: Team, log: Log) -> list[SignalSums | None]:
    """Collective: the sums of other signals with one pointing, for a reusable equation, in one pass.

    A signal gets None if its pointing, flags or gaps differ from the equation's.
    """
    reader, changed = equation.reader, np.zeros(len(each_signal), np.int32)
    cross_grid = reader.cross_grid
    if team.max(int(equation.breaks not in (None, each_signal[0].breaks))):
        return [None] * len(each_signal)
    baselines = [_BaselineSums(reader, team.workers.count, with_normals=False) for _ in each_signal]
    sums = [LocalMaps.of_sums(reader, team, cross_grid, reader.nnz) for _ in each_signal]

    def add(worker: int, chunk: Chunk) -> None:
        unchanged: list[Samples] | None = None
        for k in np.flatnonzero(changed == 0).tolist():
            read = reader.with_other_signal(unchanged, each_signal[k], chunk) if unchanged else None
            if read is None:
                read = reader.read(each_signal[k], chunk)
                if checksum(read) != equation.checksums[chunk]:
                    changed[k] = True
                    continue
                unchanged = read
            for samples in read:
                baselines[k].add(worker, samples, equation.pixels.excluded, sums=sums[k][worker])

    def collected(k: int) -> SignalSums:
        owned = sums[k].collect(equation.exchange)
        binned = Binned(cross_grid, reader.nnz, equation.exchange.submaps, equation.matrices, owned, owned)
        return SignalSums(baselines[k].sums, binned, baselines[k].energy)

    with log.phase("reading"):
        walk(reader.chunks, add, team, log)
        return [None if differs else collected(k) for k, differs in enumerate(team.max(changed))]
