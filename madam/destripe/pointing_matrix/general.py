"""PᵀC⁻¹F for any pointing weights and any basis: one dense block per baseline and pixel."""

from typing import Any

import numpy as np

from madam.destripe.baselines import Basis
from madam.destripe.samples import Samples
from madam.kernels.compiled import kernel


@kernel
def _merge(
    pixels: np.ndarray,
    shift: int,
    rows: np.ndarray,
    functions: np.ndarray,
    edges: np.ndarray,
    latest: np.ndarray,
    base: int,
    starts: np.ndarray,
    targets: np.ndarray,
    values: np.ndarray,
) -> None:
    """values (samples, basis size, nnz) += functions ⊗ rows of each sample, with an entry per baseline and pixel.

    `pixels` is int32 (samples,), `rows` (samples, nnz), `functions` (samples, basis size), and `edges` int64 (baselines
    + 1,). It writes `starts`, int32 (baselines + 1,), and `targets`, int32 (samples,): baseline b gets the entries
    starts[b : b + 2], whose pixels go to `targets`. `latest`, int64 (local pixels,), is kept at base + each pixel's
    last entry.
    """
    used = 0
    for b in range(edges.size - 1):
        for i in range(max(edges[b], 0), min(edges[b + 1], pixels.size)):
            pixel = pixels[i] >> shift
            if pixel < 0:
                continue
            entry = latest[pixel] - base
            if entry < starts[b]:
                entry, latest[pixel], targets[used] = used, base + used, pixel
                used += 1
            for k in range(functions.shape[1]):
                for j in range(rows.shape[1]):
                    values[entry, k, j] += functions[i, k] * rows[i, j]
        starts[b + 1] = used


@kernel
def _scatter(
    starts: np.ndarray, pixels: np.ndarray, values: np.ndarray, amplitudes: np.ndarray, sky: np.ndarray
) -> None:
    """sky += B amplitudes.

    `starts` is int32 (baselines + 1,), `pixels` int32 (entries,), and `values` (entries, basis size, nnz). `amplitudes`
    is flat from the first baseline on, and `sky` is (local pixels, nnz or more), both in either precision.
    """
    _, size, nnz = values.shape
    for b in range(starts.size - 1):
        for entry in range(np.uint64(starts[b]), np.uint64(starts[b + 1])):
            pixel = np.uint64(pixels[entry])
            for j in range(nnz):
                total = 0.0
                for k in range(size):
                    total += values[entry, k, j] * amplitudes[b * size + k]
                sky[pixel, j] += total


@kernel
def _gather(
    starts: np.ndarray, pixels: np.ndarray, values: np.ndarray, sky: np.ndarray, amplitudes: np.ndarray
) -> None:
    """amplitudes −= Bᵀ sky. The arrays are as in `_scatter`."""
    _, size, nnz = values.shape
    for b in range(starts.size - 1):
        for k in range(size):
            total = 0.0
            for entry in range(np.uint64(starts[b]), np.uint64(starts[b + 1])):
                for j in range(nnz):
                    total += values[entry, k, j] * sky[np.uint64(pixels[entry]), j]
            amplitudes[b * size + k] -= total


class GeneralPointing:
    """One worker's entries, chunk by chunk. They take one vector at a time."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._blocks: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]] = []
        self.entries = 0
        self.bytes = 0

    def add(self, samples: Samples, shift: int, latest: np.ndarray, offset: int) -> None:
        """`latest` is an int64 per local pixel, zero at first."""
        assert samples.general is not None
        weights = samples.weights()
        size, nnz = weights.shape
        functions = samples.chunk.weights[0] * self._basis.values(samples.edges, size)
        starts, pixels = np.zeros(samples.edges.size, np.int32), np.empty(size, np.int32)
        values = np.zeros((size, self._basis.size, nnz))
        inputs = samples.pixels, shift, weights, functions, samples.edges
        _merge(*inputs, latest.reshape(-1), 1 + self.entries, starts, pixels, values)
        kept = starts, pixels[: starts[-1]].copy(), values[: starts[-1]].copy()
        self._blocks.append((offset, *kept))
        self.entries += int(starts[-1])
        self.bytes += sum(array.nbytes for array in kept)

    def add_unmerged(self, samples: Samples, shift: int) -> None:
        """With a constant baseline for each sample."""
        good = samples.pixels >= 0
        starts = np.append(0, np.cumsum(good)).astype(np.int32)
        values = samples.chunk.weights[0] * samples.weights()[good, None]
        self._blocks.append((0, starts, samples.pixels[good] >> shift, np.ascontiguousarray(values)))

    def part(self, first: int, last: int, offset: int) -> "GeneralPointing":
        """These baselines of its one chunk, at that place in the vector."""
        ((_, starts, pixels, values),) = self._blocks
        part = GeneralPointing(self._basis)
        part._blocks = [(offset, starts[first : last + 1], pixels, values)]
        return part

    def scatter(self, amplitudes: Any, sky: np.ndarray) -> None:
        """sky += PᵀC⁻¹F amplitudes"""
        for offset, *entries in self._blocks:
            _scatter(*entries, amplitudes[offset:], sky.reshape(-1, sky.shape[2]))

    def gather(self, sky: np.ndarray, amplitudes: Any) -> None:
        """amplitudes −= FᵀC⁻¹P sky"""
        for offset, *entries in self._blocks:
            _gather(*entries, sky.reshape(-1, sky.shape[2]), amplitudes[offset:])
