"""Sums over samples: PᵀC⁻¹P and hits, PᵀC⁻¹y, and FᵀC⁻¹F with FᵀC⁻¹y.

A pixel's row of matrices holds the upper triangle, then the hits. For I, Q, U the rows of
matrices and of maps are padded to 8 and 4 values, so that one vector operation updates a pixel.
"""

from typing import NamedTuple

import numpy as np

from madam.destripe.baselines import Basis
from madam.destripe.samples import QUANTA, Samples
from madam.kernels.compiled import kernel
from madam.kernels.simd import (
    lane,
    load4,
    load8,
    load_integers4,
    prefetch,
    store,
    vector,
)

AHEAD = np.uint64(24)  # samples between fetching a pixel and using it
_NOTHING = np.zeros(0)
_NONE_EXCLUDED = np.zeros(0, np.uint8)


def triangle_size(nnz: int) -> int:
    return nnz * (nnz + 1) // 2


def matrix_columns(nnz: int) -> int:
    return 8 if nnz == 3 else triangle_size(nnz) + 1


def map_columns(nnz: int) -> int:
    return 4 if nnz == 3 else nnz


class BaselineTargets(NamedTuple):
    """Where FᵀC⁻¹y and FᵀC⁻¹F go. They leave out the samples of `excluded` pixels."""

    sums: np.ndarray  # (detectors, baselines from `origin`, basis size)
    normals: np.ndarray | None  # with a second axis of the basis size
    origin: int
    basis: Basis
    excluded: np.ndarray | None  # a byte for each local pixel


@kernel
def _add_packed(
    pixels: np.ndarray,
    shift: int,
    rows: np.ndarray | None,
    edges: np.ndarray,
    weights: tuple[float, float],
    signals: tuple[np.ndarray, np.ndarray],
    maps: tuple[np.ndarray, np.ndarray],
    excluded: np.ndarray,
    of_baselines: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """All sums of a pair in one loop, where each hides the others' waits. An empty array is left out.

    `maps` are PᵀC⁻¹P (pixels · 8, or · 2) and PᵀC⁻¹y (pixels · 4, or · 1). `of_baselines` is FᵀC⁻¹y of each detector,
    and then FᵀC⁻¹F. `rows` is from `weight_rows`, or None for intensity. The second detector has −q and −u, so the
    terms linear in them take the difference of the two weights, and the others the sum. Returns yᵀC⁻¹y.

    `pixels` is int32 (samples,), `edges` int64 (baselines + 1,), and `excluded` uint8 (pixels,). Each of `signals` is
    (samples,), and each of `of_baselines` (baselines,). `maps` and `of_baselines` are added to.
    """
    (one, two), (first, second), (matrices, sums), last = weights, signals, maps, np.uint64(pixels.size - 1)
    both, linear, square, hits = one + two, (one - two) / QUANTA, (one + two) / QUANTA**2, 1 + (two > 0)
    scale = vector((both, linear, linear, square, square, square, hits, 0.0))
    of_first, of_second = (
        vector((one, one / QUANTA, one / QUANTA, 0.0)),
        vector((two, -two / QUANTA, -two / QUANTA, 0.0)),
    )
    first_squares = second_squares = 0.0
    for b in range(edges.size - 1):
        count, first_sum, second_sum = 0, 0.0, 0.0
        for i in range(np.uint64(max(edges[b], 0)), np.uint64(min(edges[b + 1], pixels.size))):
            pixel = np.int64(pixels[i]) >> shift
            if pixel < 0:
                continue
            y, z = first[i], second[i]
            if rows is None:
                if matrices.size:
                    matrices[np.uint64(2 * pixel)] += both
                    matrices[np.uint64(2 * pixel + 1)] += hits
                if sums.size:
                    sums[np.uint64(pixel)] += one * y + two * z
            else:
                later, row = (
                    np.int64(pixels[min(i + AHEAD, last)]) >> shift,
                    load_integers4(rows, np.uint64(4) * i, 0, sums),
                )
                if matrices.size:
                    prefetch(matrices, 8 * later)
                    unit, c, s = lane(row, 0), lane(row, 1), lane(row, 2)
                    products = vector((unit, c, s, c, c, s, unit, unit)) * vector(
                        (unit, unit, unit, c, s, s, unit, unit)
                    )
                    store(matrices, 8 * pixel, load8(matrices, 8 * pixel) + scale * products)
                if sums.size:
                    prefetch(sums, 4 * later)
                    store(sums, 4 * pixel, load4(sums, 4 * pixel) + (y * of_first + z * of_second) * row)
            if not (excluded.size and excluded[np.uint64(pixel)]):
                count, first_sum, second_sum = count + 1, first_sum + y, second_sum + z
                first_squares, second_squares = first_squares + y * y, second_squares + z * z
        if of_baselines[0].size:
            of_baselines[0][b] += one * first_sum
            of_baselines[1][b] += two * second_sum
        if of_baselines[2].size:
            of_baselines[2][b] += one * count
            of_baselines[3][b] += two * count
    return one * first_squares + (two * second_squares if two else 0.0)


@kernel
def _add_general(
    pixels: np.ndarray,
    shift: int,
    rows: np.ndarray,
    weight: float,
    signal: np.ndarray,
    matrices: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to PᵀC⁻¹P and PᵀC⁻¹y, for `rows` (samples, nnz) of any weights.

    `pixels` is int32 (samples,), and `signal` (samples,). `matrices` and `sums` are (pixels, columns), or empty.
    """
    nnz = rows.shape[1]
    for i in range(pixels.size):
        pixel, column = pixels[i] >> shift, 0
        if pixel >= 0 and matrices.size:
            for j in range(nnz):
                for k in range(j, nnz):
                    matrices[pixel, column] += weight * rows[i, j] * rows[i, k]
                    column += 1
            matrices[pixel, column] += 1
        if pixel >= 0 and sums.size:
            for j in range(nnz):
                sums[pixel, j] += weight * rows[i, j] * signal[i]


def _add_functions(samples: Samples, shift: int, baselines: BaselineTargets) -> float:
    """Baseline sums for any basis. Returns yᵀC⁻¹y."""
    sums, normals, origin, basis, excluded = baselines
    used = samples.pixels >= 0
    own = slice(samples.chunk.first - origin, samples.chunk.last - origin)
    if excluded is not None:
        used[used] = excluded[samples.pixels[used] >> shift] == 0

    functions = basis.values(samples.edges, used.size) * used[:, None]
    starts = np.maximum(samples.edges[:-1], 0)
    (detector,) = samples.chunk.detectors
    (weight,) = samples.chunk.weights
    signal = np.where(used, samples.signals[0], 0.0)
    sums[detector, own] += weight * np.add.reduceat(functions * signal[:, None], starts)
    if normals is not None:
        for order in range(basis.size):
            normals[detector, own, order] += weight * np.add.reduceat(functions * functions[:, [order]], starts)
    return weight * float(np.einsum("i,i->", signal, signal))


def add_samples(
    samples: Samples,
    shift: int,
    matrices: np.ndarray | None = None,
    sums: np.ndarray | None = None,
    baselines: BaselineTargets | None = None,
) -> float:
    """Add to those that are given. The local maps' pixels are `shift` bits coarser than the samples'.

    Returns yᵀC⁻¹y: with `baselines`, of the samples that they take.
    """
    chunk = samples.chunk
    signals = samples.signals
    maps = matrices, sums

    if samples.general is not None and (matrices is not None or sums is not None):
        rows = (np.empty((0, 0)) if each is None else each.reshape(-1, each.shape[2]) for each in maps)
        _add_general(samples.pixels, shift, samples.general, chunk.weights[0], signals[0], *rows)
        maps = None, None
    if samples.general is not None and baselines and not baselines.basis.is_constant:
        return _add_functions(samples, shift, baselines)

    # `_add_packed` takes all that is left, with an empty array for what is not wanted.
    of_baselines = [_NOTHING] * 4
    excluded = _NONE_EXCLUDED
    if baselines:
        own = slice(chunk.first - baselines.origin, chunk.last - baselines.origin)
        pair = chunk.detectors[0], chunk.detectors[-1]
        of_baselines = [
            _NOTHING if each is None else each[row, own].reshape(-1) for each in baselines[:2] for row in pair
        ]
        excluded = _NONE_EXCLUDED if baselines.excluded is None else baselines.excluded

    flat = tuple(_NOTHING if each is None else each.reshape(-1) for each in maps)
    inputs = samples.pixels, shift, samples.rows, samples.edges, samples.pair_weights, (signals[0], signals[-1])
    return _add_packed(*inputs, flat, excluded, tuple(of_baselines))
