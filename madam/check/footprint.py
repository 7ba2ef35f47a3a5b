"""The bytes that one rank needs in the largest phase of a run."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from madam.check.shape import Shape
from madam.config.keys import Settings
from madam.destripe import slopes
from madam.destripe.binning import map_columns, matrix_columns, triangle_size
from madam.destripe.prior.lanes import LANES
from madam.destripe.system import FEWEST_IN_LANES
from madam.destripe.tiles import FULL_TILE, TILE_SAMPLES
from madam.joint.coarse import most_maps
from madam.kernels import buffers
from madam.model import Model
from madam.parallel.submaps import SPARING_GROWTH
from madam.pointing.grid import PixelGrid
from madam.timelines.plan import CHUNK_SAMPLES, LONGEST_CHUNK

CODE_BYTES = 35e6  # compiled kernels and the FITS library, loaded after the estimate is made
CHUNK_BYTES = 80  # per sample of the chunk being read
FACTORS = 1.0  # the preconditioner's, in baseline vectors: from 0.1 without flags to 2.1 with flags everywhere
RESERVED_FACTORS = 2.5  # the room that is set aside for them


class Work(NamedTuple):
    """What a run does with its model. By default it solves once, and makes one map."""

    subtracts: bool = True  # baselines
    solves: bool = True  # for them
    time_ranges: int = 1  # of split-mode
    solves_again: bool = False
    bins_subsets: bool = False

    @classmethod
    def of(cls, settings: Settings, need_baselines: bool) -> "Work":
        solves = need_baselines and not settings.file_base_apply
        return cls(need_baselines, solves, settings.noloops_time, settings.ksecond, settings.bin_subsets)


@dataclass(frozen=True)
class Footprint:
    """Beyond what the process holds before the run."""

    model: Model
    work: Work
    shape: Shape
    ranks: int
    threads: int
    is_accelerated: bool
    keeps_equation: bool
    stored: float = 1.0  # the fraction of the pointing that is kept
    batch: int = 1  # the realisations that are solved at once

    def _local(self, pixel_grid: PixelGrid) -> float:
        """The pixels that a rank sees."""
        return pixel_grid.pixels * self.shape.own_sky

    def _owned(self, pixel_grid: PixelGrid) -> float:
        return pixel_grid.pixels * self.shape.sky / self.ranks

    @property
    def _triangle(self) -> int:
        """A pixel's bytes, as are the next two."""
        return 8 * triangle_size(self.shape.nnz)

    @property
    def _values(self) -> int:
        return 8 * self.shape.nnz

    @property
    def _padded_values(self) -> int:
        return 8 * map_columns(self.shape.nnz)

    @property
    def _vector(self) -> float:
        streams = self.model.common_modes.streams if self.model.common_modes else 0
        unknowns = self.model.basis.size * self.shape.baselines + streams * self.shape.samples / self.shape.detectors
        return 8 * unknowns / self._busy_ranks / self.work.time_ranges

    @property
    def _busy_ranks(self) -> float:
        """With common modes a period stays on one rank."""
        periods = max(self.shape.periods, 1)
        return periods / math.ceil(periods / self.ranks) if self.model.common_modes else self.ranks

    def _extras(self) -> float:
        """Columns, the preconditioner's parts, and the coarse level."""
        model, shape = self.model, self.shape
        if not model.has_extras:
            return 0
        samples = shape.samples / self._busy_ranks
        columns = sum(each.size for each in model.templates)
        shared = sum(each.size for each in model.templates if each.is_shared)
        streams = model.common_modes.streams if model.common_modes else 0
        by_time = (12 if streams else 4) * shared + 100 * streams
        of_samples = samples * (1 + 4 * (columns - shared) + by_time / shape.detectors)

        of_segments = 8 * columns**2 * shape.detectors * shape.periods / self._busy_ranks
        of_baselines = columns * shape.baselines / self._busy_ranks
        unknowns, values = self._vector / 8, self._owned(model.cross_grid) * self._components
        coarse = most_maps(samples, unknowns, values) * 4 * (unknowns + 2 * values)
        return of_samples + of_segments + 4 * of_baselines + max(8 * of_baselines + 3 * of_segments, coarse)

    @property
    def _components(self) -> int:
        """Of a destriping pixel."""
        return self.shape.nnz * (3 if self.model.is_sloped else 1)

    @property
    def _slope_sums(self) -> int:
        """A pixel's bytes for the slopes' matrix and sums."""
        nnz = self.shape.nnz
        return 8 * (slopes.matrix_columns(nnz) + 2 * nnz) * self.model.is_sloped

    def _growing_maps(self, pixel_grid: PixelGrid, beside_matrix: float) -> float:
        """The threads' maps in a pass. One that grows in small steps is there twice while it is copied."""
        matrix = 8 * matrix_columns(self.shape.nnz)
        per_pixel = self.threads * (matrix + beside_matrix)
        if not buffers.untouched_is_free():
            per_pixel = per_pixel * min(SPARING_GROWTH, 1 / max(self.shape.own_sky, 1e-9)) + matrix
        return self._local(pixel_grid) * per_pixel

    def _making_maps(self) -> float:
        return self._owned(self.model.map_grid) * (2 * self._triangle + 3 * self._values + 10)

    def _binning(self) -> float:
        map_grid = self.model.map_grid
        growing = self._growing_maps(map_grid, self._padded_values * (1 + self.work.subtracts))
        return growing + self._owned(map_grid) * (self._triangle + 8)

    def _after_solving(self) -> float:
        model, work = self.model, self.work
        is_finer = model.map_grid.side > model.cross_grid.side
        bins_again = work.time_ranges > 1 or work.solves_again or is_finer or work.bins_subsets
        binning = self._binning() + (self._making_maps() if work.bins_subsets else 0) if bins_again else 0
        return self._vector + max(self._making_maps(), binning)

    def _scan(self) -> float:
        """The stored pointing and the normals."""
        functions = self.model.basis.size
        pointing = self.stored * self.shape.pointing_bytes / self._busy_ranks / self.work.time_ranges
        return pointing + self._vector * functions * (1 if functions == 1 else 3)

    def _reading(self) -> float:
        cross_grid = self.model.cross_grid
        maps = self._growing_maps(cross_grid, self._padded_values + 8 + self._slope_sums)
        maps += self._owned(cross_grid) * 8 * self._components
        return self._scan() + self._vector + maps

    def _terms(self) -> float:
        prior = self.model.prior
        counts_reserved = not buffers.untouched_is_free()
        if prior is None:
            return 2 * self._vector * counts_reserved  # the start's work, which the prior's room otherwise covers
        return self._vector * ((0.5 if prior.free_ends else 1.0) + (RESERVED_FACTORS if counts_reserved else FACTORS))

    def _equation(self) -> float:
        window = 4 * self.shape.nnz * min(TILE_SAMPLES, FULL_TILE * self.shape.longest / 2) * (self.stored < 1)
        matrices = self._owned(self.model.cross_grid) * (self._triangle + 8 + 8 * triangle_size(self._components))
        return self._scan() + self.threads * window + self._terms() + self._extras() + matrices

    def _solving(self) -> float:
        cross_grid = self.model.cross_grid
        vectors = 3.5 if self.is_accelerated and buffers.untouched_is_free() else 4
        owned_maps = 2 if self.batch > 1 or self.stored < 1 else 1
        of_signal = vectors * self._vector + owned_maps * self._owned(cross_grid) * 8 * self._components

        lanes = 4 * self.shape.nnz * LANES * (self.batch >= FEWEST_IN_LANES and not self.model.is_sloped)
        local_maps = self.threads * self._local(cross_grid) * (8 * map_columns(self._components) + lanes)
        return self._equation() + self.batch * of_signal + local_maps

    def _with_kept_equation(self) -> float:
        """While one realisation's maps are made, or the next ones are read."""
        cross_grid = self.model.cross_grid
        waiting = (self.batch - 1) * (self._vector + self._owned(cross_grid) * 2 * self._values)
        reading = self.batch * (
            self._vector + self.threads * self._local(cross_grid) * 8 * map_columns(self._components)
        )
        return self._equation() + max(self._after_solving() + waiting, reading)

    def peak(self) -> float:
        chunk = min(max(self.shape.longest, CHUNK_SAMPLES), LONGEST_CHUNK)
        fixed = CODE_BYTES + self.threads * CHUNK_BYTES * chunk
        if not self.work.solves:
            return fixed + max(self._binning(), self._making_maps())
        kept = self._with_kept_equation() if self.keeps_equation else 0
        return fixed + max(self._reading(), self._solving(), self._after_solving(), kept)
