"""FᵀC⁻¹y, yᵀC⁻¹y and FᵀC⁻¹F, added up chunk by chunk."""

from collections.abc import Sequence

import numpy as np

from madam.destripe import binning
from madam.destripe.samples import Chunk, Samples
from madam.kernels import buffers
from madam.timelines.reader import Reader


class BaselineSums:
    """Threads add to different baselines."""

    def __init__(self, reader: Reader, workers: int, with_normals: bool) -> None:
        self._reader = reader
        self._shift = reader.shift_to(reader.cross_grid)
        self._unknowns = unknowns = reader.plan.unknowns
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
        counted = samples.pixels >= 0
        masked = self._reader.masked()
        if masked is not None:
            counted[counted] = masked[samples.pixels[counted] >> self._shift] == 0
        for weight, signal in zip(samples.chunk.weights, samples.signals, strict=True):
            self._energies[worker] -= weight * float(np.square(signal[counted]).sum())
        self.add(worker, samples, excluded)
