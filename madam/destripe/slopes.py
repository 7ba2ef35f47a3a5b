"""A sky with two slopes in each pixel: their sums over samples, and their part of the inverse pixel matrices.

With n Stokes parameters, a pixel has 3n components: the n values, and then each one's slope along x and along y.
A slope's pointing weight is its value's weight times the sample's offset within the pixel. The pixel's matrix is

    [V  Cᵀ]
    [C  S ]

of which V is the usual one. A row of slope matrices holds, for each slope in turn, its row of C and of S's lower half.
"""

import numpy as np

from madam.destripe.binning import triangle_size
from madam.destripe.samples import QUANTA, STEPS, Samples
from madam.kernels import buffers
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import prefetch

AHEAD = 12  # samples between fetching a pixel and using it
MEASURED = 1e-4  # of the weight that a slope would have if the samples filled the pixel; one with less is left out


def matrix_columns(nnz: int) -> int:
    return 2 * nnz * nnz + triangle_size(2 * nnz)


# `scales` and `signs` are tuples of nnz numbers, so that the compiler knows nnz and unrolls the loops.


@inline
def _add_matrix(
    row: np.ndarray, values: np.ndarray, slopes: np.ndarray, i: int, scales: tuple, signs: tuple, one: float, two: float
) -> None:
    nnz = len(scales)
    column = 0
    for s in range(2 * nnz):
        slope = np.float64(slopes[i, s])
        for k in range(nnz):
            row[column] += slope * (one + two * signs[s >> 1] * signs[k]) * (values[i, k] * scales[k])
            column += 1
        for t in range(s + 1):
            row[column] += slope * (one + two * signs[s >> 1] * signs[t >> 1]) * np.float64(slopes[i, t])
            column += 1


@kernel
def _add(
    pixels: np.ndarray,
    shift: int,
    values: np.ndarray,
    slopes: np.ndarray,
    scales: tuple,
    signs: tuple,
    weights: tuple[float, float],
    signals: tuple[np.ndarray, np.ndarray],
    matrices: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `matrices` (local pixels, matrix columns), unless that is empty, and to `sums` (local pixels, 2 nnz).

    The samples' weights are `values` (samples, nnz or more) times `scales`, and `slopes` (samples, 2 nnz). Those of a
    pair's second detector are `signs` times the first's. `pixels` is int32 (samples,), and `signals` are (samples,).
    """
    one, two = weights
    first, second = signals
    columns = matrices.shape[1]
    for i in range(pixels.size):
        pixel = pixels[i] >> shift
        if pixel < 0:
            continue
        later = np.int64(pixels[min(i + AHEAD, pixels.size - 1)] >> shift)
        prefetch(sums, sums.shape[1] * later)
        if len(matrices):
            for line in range(0, columns + 7, 8):
                prefetch(matrices, columns * later + line)
            _add_matrix(matrices[np.uint64(pixel)], values, slopes, i, scales, signs, one, two)
        for s in range(2 * len(scales)):
            sums[np.uint64(pixel), s] += slopes[i, s] * (one * first[i] + two * signs[s >> 1] * second[i])


def add_samples(samples: Samples, shift: int, matrices: np.ndarray | None, sums: np.ndarray) -> None:
    """To local maps of the slopes' matrices and sums, whose pixels are `shift` bits coarser than the samples'."""
    assert samples.slopes is not None
    nnz = samples.slopes.shape[1] // 2
    scales = (1.0,) * nnz
    signs = (1.0,) + (-1.0,) * (nnz - 1)
    if samples.general is not None:
        values = samples.general
    elif samples.rows is not None:
        values = samples.rows
        scales = 1.0, 1 / QUANTA, 1 / QUANTA
    else:
        values = np.ones((samples.pixels.size, 1), np.int32)

    rows = np.empty((0, 0)) if matrices is None else matrices.reshape(-1, matrices.shape[2])
    signals = samples.signals[0], samples.signals[-1]
    weights = samples.pair_weights
    _add(
        samples.pixels, shift, values, samples.slopes, scales, signs, weights, signals, rows, sums.reshape(-1, 2 * nnz)
    )


@inline
def _invert_measured(matrix: np.ndarray, limits: np.ndarray, is_kept: np.ndarray, room: np.ndarray, size: int) -> int:
    """Sweep the best measured slope, while any is above its limit. `matrix` becomes the inverse among those."""
    is_kept[:] = False
    count = 0
    for _ in range(size):
        best, most = -1, 1.0
        for s in range(size):
            if not is_kept[s] and matrix[s, s] > most * limits[s]:
                best, most = s, matrix[s, s] / limits[s]
        if best < 0:
            break
        inverse = 1 / matrix[best, best]
        for s in range(size):
            room[s] = matrix[best, s]
        for s in range(size):
            for t in range(size):
                matrix[s, t] -= room[s] * room[t] * inverse
        for s in range(size):
            matrix[s, best] = matrix[best, s] = room[s] * inverse
        matrix[best, best] = -inverse
        is_kept[best] = True
        count += 1
    for s in range(size):
        for t in range(size):
            matrix[s, t] = -matrix[s, t] if is_kept[s] and is_kept[t] else 0.0
    return count


@kernel
def _invert(
    value_matrices: np.ndarray, value_inverses: np.ndarray, slope_matrices: np.ndarray, ones: tuple, out: np.ndarray
) -> int:
    """Fill the zeroed `out` (pixels, upper triangle of 3 nnz). Returns the number of slopes that are kept.

    The inputs are (pixels, columns), and the first two start with upper triangles. `ones` has nnz items. With
    G = C V⁻¹ and T = (S − G Cᵀ)⁻¹, the inverse is [[V⁻¹ + Gᵀ T G, −Gᵀ T], [−T G, T]].
    """
    nnz = len(ones)
    size = 2 * nnz
    v = np.empty((nnz, nnz))
    c, g, tg = np.empty((size, nnz)), np.empty((size, nnz)), np.empty((size, nnz))
    t = np.empty((size, size))
    limits, room, is_kept = np.empty(size), np.empty(size), np.empty(size, np.bool_)
    kept = 0
    for p in range(len(out)):
        column, trace = 0, 0.0
        for j in range(nnz):
            filled = value_matrices[p, column] * (STEPS**2 / 12)
            limits[2 * j] = limits[2 * j + 1] = MEASURED * filled if value_inverses[p, column] > 0 else np.inf
            trace += value_inverses[p, column]
            for k in range(j, nnz):
                v[j, k] = v[k, j] = value_inverses[p, column]
                column += 1
        if trace == 0:
            continue

        column = 0
        for s in range(size):
            for k in range(nnz):
                c[s, k] = slope_matrices[p, column + k]
            for k in range(nnz):
                g[s, k] = 0.0
                for j in range(nnz):
                    g[s, k] += c[s, j] * v[j, k]
            for r in range(s + 1):
                left = slope_matrices[p, column + nnz + r]
                for k in range(nnz):
                    left -= g[s, k] * c[r, k]
                t[s, r] = t[r, s] = left
            column += nnz + s + 1
        kept += _invert_measured(t, limits, is_kept, room, size)

        for s in range(size):
            for k in range(nnz):
                tg[s, k] = 0.0
                for r in range(size):
                    tg[s, k] += t[s, r] * g[r, k]
        column = 0
        for j in range(nnz):
            for k in range(j, nnz):
                total = v[j, k]
                for s in range(size):
                    total += g[s, j] * tg[s, k]
                out[p, column] = total
                column += 1
            for s in range(size):
                out[p, column] = -tg[s, j]
                column += 1
        for s in range(size):
            for r in range(s, size):
                out[p, column] = t[s, r]
                column += 1
    return kept


def invert(
    value_matrices: np.ndarray, value_inverses: np.ndarray, slope_matrices: np.ndarray, nnz: int
) -> tuple[np.ndarray, int]:
    """The upper triangles of the whole inverses, and the number of slopes in them. All are (submaps, pixels, columns).

    A pixel keeps the values that its own inverse has, and of their slopes those that the scan measures.
    """
    triangles = buffers.zeros((*value_matrices.shape[:2], triangle_size(3 * nnz)))
    matrices, inverses, slopes, out = (
        each.reshape(-1, each.shape[2]) for each in (value_matrices, value_inverses, slope_matrices, triangles)
    )
    return triangles, _invert(matrices, inverses, slopes, (1,) * nnz, out)
