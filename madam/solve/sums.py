"""The equation's sums over samples, added up chunk by chunk: for the baselines, and for the destriping pixels."""

from collections.abc import Sequence

import numpy as np

from madam.destripe import binning, slopes
from madam.destripe.samples import Chunk, Samples
from madam.destripe.unknowns import Unknowns
from madam.kernels import buffers
from madam.maps.binning import LocalMaps
from madam.parallel.submaps import Exchange
from madam.parallel.team import Team
from madam.timelines.reader import Reader


class BaselineSums:
    """Threads add to different baselines."""

    def __init__(self, reader: Reader, unknowns: Unknowns, workers: int, with_normals: bool) -> None:
        self._reader = reader
        self._shift = reader.shift_to(reader.cross_grid)
        self._unknowns = unknowns
        self._energies = [0.0] * workers
        self.sums = unknowns.zeros()
        self.normals = buffers.zeros((*unknowns.shape, unknowns.functions)) if with_normals else None
        self._by_baseline = unknowns.baselines(self.sums)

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
        first = self._unknowns.first
        targets = binning.BaselineTargets(self._by_baseline, self.normals, first, self._reader.basis, excluded)
        self._energies[worker] += binning.add_samples(samples, self._shift, matrices, sums, targets)

    def forget(self, chunks: Sequence[Chunk]) -> None:
        assert self.normals is not None
        first = self._unknowns.first
        for chunk in chunks:
            own = chunk.detectors, slice(chunk.first - first, chunk.last - first)
            self._by_baseline[own] = 0
            self.normals[own] = 0

    def add_again(self, worker: int, samples: Samples, excluded: np.ndarray | None) -> None:
        """After `forget`, of samples that were added with the mask alone."""
        counted = self._reader.in_use(samples, self._reader.masked())
        for weight, signal in zip(samples.chunk.weights, samples.signals, strict=True):
            self._energies[worker] -= weight * float(np.square(signal[counted]).sum())
        self.add(worker, samples, excluded)


class SlopeSums:
    """The slopes' part of PᵀC⁻¹y, and of PᵀC⁻¹P if asked. It does nothing unless the sky is sloped."""

    def __init__(self, reader: Reader, team: Team, with_matrices: bool) -> None:
        self._shift = reader.shift_to(reader.cross_grid)

        def maps(columns: int) -> LocalMaps | None:
            return LocalMaps(reader, team, reader.cross_grid, columns, columns) if reader.model.is_sloped else None

        self._sums = maps(2 * reader.nnz)
        self._matrices = maps(slopes.matrix_columns(reader.nnz)) if with_matrices else None

    def add(self, worker: int, samples: Samples) -> None:
        if self._sums:
            matrices = self._matrices[worker] if self._matrices else None
            slopes.add_samples(samples, self._shift, matrices, self._sums[worker])

    def behind(self, of_values: np.ndarray, exchange: Exchange) -> np.ndarray:
        """Collective: PᵀC⁻¹y of all components, on the owned submaps."""
        return np.concatenate([of_values, self._sums.collect(exchange)], axis=2) if self._sums else of_values

    def matrices(self, exchange: Exchange) -> np.ndarray | None:
        """Collective: on the owned submaps."""
        return self._matrices.collect(exchange) if self._matrices else None
