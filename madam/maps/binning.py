"""The sums over samples that maps are made from, and the pass that makes them for any selection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from madam.config.keys import Settings
from madam.destripe import binning
from madam.destripe.projection import add_up
from madam.destripe.samples import Chunk, Samples
from madam.kernels import buffers
from madam.parallel.log import Log
from madam.parallel.submaps import Exchange, GrowingMap
from madam.parallel.team import Team
from madam.pointing.grid import PixelGrid
from madam.products.outputs import subset_names
from madam.timelines.flags import without
from madam.timelines.passes import walk
from madam.timelines.reader import Reader
from madam.timelines.timelines import Subtraction, Timelines


@dataclass(frozen=True)
class Binned:
    """This rank's own submaps. Arrays are (submaps, pixels, columns)."""

    pixel_grid: PixelGrid
    nnz: int
    submaps: np.ndarray
    matrices: np.ndarray  # the upper triangle of PᵀC⁻¹P, then the hits
    sums: np.ndarray  # PᵀC⁻¹y
    cleaned: np.ndarray  # PᵀC⁻¹(y − Fa)
    energy: float = 0.0  # (y − Fa)ᵀC⁻¹(y − Fa) of the samples that this rank has binned

    @property
    def hits(self) -> np.ndarray:
        return self.matrices[..., -1]

    def degraded(self, pixel_grid: PixelGrid) -> "Binned":
        children = self.pixel_grid.pixels // pixel_grid.pixels
        if children == 1:
            return self
        arrays = (self.matrices, self.sums, self.cleaned)
        summed = (
            each.reshape(len(each), each.shape[1] // children, children, each.shape[2]).sum(axis=2) for each in arrays
        )
        return Binned(pixel_grid, self.nnz, self.submaps, *summed)


class LocalMaps:
    """A private map for each worker, summed onto the owners at the end."""

    def __init__(self, reader: Reader, team: Team, pixel_grid: PixelGrid, columns: int, kept: int) -> None:
        self._workers = team.workers
        self._kept = kept
        self._maps = [GrowingMap(reader.table, pixel_grid, columns) for _ in range(team.workers.count)]

    @classmethod
    def of_matrices(cls, reader: Reader, team: Team, pixel_grid: PixelGrid, nnz: int) -> "LocalMaps":
        return cls(reader, team, pixel_grid, binning.matrix_columns(nnz), binning.triangle_size(nnz) + 1)

    @classmethod
    def of_sums(cls, reader: Reader, team: Team, pixel_grid: PixelGrid, nnz: int) -> "LocalMaps":
        return cls(reader, team, pixel_grid, binning.map_columns(nnz), nnz)

    def __getitem__(self, worker: int) -> np.ndarray:
        return self._maps[worker].current()

    def collect(self, exchange: Exchange) -> np.ndarray:
        total = add_up([each.current() for each in self._maps], self._workers)
        self._maps = []
        exchange.sum_to_owners(total)

        owned = buffers.zeros((exchange.owned.size, total.shape[1], self._kept))
        for start in range(0, len(owned), 64):  # in steps, to make no second copy
            owned[start : start + 64] = total[exchange.owned[start : start + 64], :, : self._kept]
            buffers.discard(total, first_bytes=int(exchange.owned[start]) * total[0].nbytes)
        return owned


def exchange_for(reader: Reader, team: Team, pixel_grid: PixelGrid) -> Exchange:
    submap_bytes = 8 * binning.map_columns(reader.components) * reader.table.pixels_per_submap(pixel_grid)
    return Exchange(team, reader.table, submap_bytes)


def _cleaned(samples: Samples, subtract: Subtraction) -> Samples:
    chunk = samples.chunk
    own = zip(chunk.detectors, samples.signals, strict=True)
    return replace(samples, signals=tuple(subtract(row, chunk.start, signal) for row, signal in own))


@dataclass(frozen=True)
class Selection:
    detectors: frozenset[str] | None = None  # all
    spans: Sequence[tuple[float, float]] = ()  # all
    intensity_only: bool = False

    def has(self, name: str) -> bool:
        return self.detectors is None or name in self.detectors

    def chunks(self, reader: Reader) -> Sequence[Chunk]:
        if self.detectors is None:
            return reader.chunks
        narrowed = []
        for index in sorted({index for name in self.detectors for index in reader.chunks_of.get(name, ())}):
            chunk = reader.chunks[index]
            kept = [k for k, name in enumerate(reader.names_in(chunk)) if name in self.detectors]
            detectors = tuple(chunk.detectors[k] for k in kept)
            weights = tuple(chunk.weights[k] for k in kept)
            narrowed.append(chunk._replace(detectors=detectors, weights=weights))
        return narrowed

    def outside(self, chunk: Chunk, timelines: Timelines) -> np.ndarray | None:
        if not self.spans:
            return None
        times = timelines.times(chunk.start, chunk.stop)
        outside = np.ones(times.size, bool)
        earliest, latest = times.min(), times.max()
        for start, stop in self.spans:
            if start <= latest and earliest <= stop:
                outside &= (times < start) | (times > stop)
        return outside


def bin_selection(
    timelines: Timelines,
    reader: Reader,
    selection: Selection,
    subtract: Subtraction | None,
    pixel_grid: PixelGrid,
    team: Team,
    log: Log,
) -> Binned:
    """Collective: one pass over the selected samples. `subtract` cleans them."""
    nnz = 1 if selection.intensity_only else reader.nnz
    shift = reader.shift_to(pixel_grid)
    matrices = LocalMaps.of_matrices(reader, team, pixel_grid, nnz)
    sums, cleaned = (LocalMaps.of_sums(reader, team, pixel_grid, nnz) for _ in range(2))
    energies = [0.0] * team.workers.count

    def add(worker: int, chunk: Chunk) -> None:
        outside = selection.outside(chunk, timelines)
        if outside is not None and outside.all():
            return
        for samples in reader.read(timelines, chunk, for_map=True):
            if outside is not None:
                samples = replace(samples, pixels=without(samples.pixels, outside))
            if selection.intensity_only:
                samples = replace(samples, rows=None, general=None)
            energy = binning.add_samples(samples, shift, matrices[worker], sums[worker])
            if subtract:
                energy = binning.add_samples(_cleaned(samples, subtract), shift, sums=cleaned[worker])
            energies[worker] += energy

    walk(selection.chunks(reader), add, team, log)
    exchange = exchange_for(reader, team, pixel_grid)
    owned_matrices = matrices.collect(exchange)
    owned_sums = sums.collect(exchange)
    owned_cleaned = cleaned.collect(exchange) if subtract else owned_sums
    return Binned(pixel_grid, nnz, exchange.submaps, owned_matrices, owned_sums, owned_cleaned, sum(energies))


def subsets(settings: Settings) -> dict[tuple[str, str], Selection]:
    """By the names of their detector set and survey."""
    sets = {"": Selection()}
    for detsets, intensity_only in ((settings.detset, False), (settings.detset_nopol, not settings.force_pol)):
        sets |= {
            each.name: Selection(frozenset(each.detectors), (), intensity_only) for each in detsets if each.detectors
        }
    surveys = {"": ()} | {each.name: each.spans for each in settings.survey if each.spans}
    return {(detset, survey): replace(sets[detset], spans=surveys[survey]) for detset, survey in subset_names(settings)}
