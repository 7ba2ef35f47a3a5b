"""Sums over samples: PᵀC⁻¹P and hits, PᵀC⁻¹y, and FᵀC⁻¹F with FᵀC⁻¹y.

A pixel's row of matrices holds the upper triangle, then the hits. For I, Q, U the rows of
matrices and of maps are padded to 8 and 4 values, so that one vector operation updates a pixel.
"""

import numpy as np

from madam.destripe.baselines import Basis
from madam.destripe.samples import QUANTA, Samples
from madam.kernels.compiled import kernel, summing_kernel
from madam.kernels.simd import (
    lane,
    load4,
    load8,
    load_integers4,
    prefer_wide_vectors,
    prefetch,
    splat4,
    store,
    vector,
    where,
)

AHEAD = np.uint64(24)  # samples between fetching a pixel and using it


def triangle_size(nnz: int) -> int:
    return nnz * (nnz + 1) // 2


def matrix_columns(nnz: int) -> int:
    return 8 if nnz == 3 else triangle_size(nnz) + 1


def map_columns(nnz: int) -> int:
    return 4 if nnz == 3 else nnz


@kernel
def _add_matrices(
    pixels: np.ndarray, shift: int, rows: np.ndarray | None, weights: tuple[float, float], hits: int, out: np.ndarray
) -> None:
    """out (pixels · 8, or · 2) += the triangle of w (1, q, u)ᵀ(1, q, u) for both of a pair, and `hits`.

    `rows` is (samples, 4) from `weight_rows`, or None for intensity. The second detector has −q and −u, so the
    terms linear in them take the difference of the two weights, and the others the sum.
    """
    both, linear = weights[0] + weights[1], (weights[0] - weights[1]) / QUANTA
    square, last = both / QUANTA**2, np.uint64(pixels.size - 1)
    scale = vector((both, linear, linear, square, square, square, hits, 0.0))
    for i in range(np.uint64(pixels.size)):
        pixel = np.int64(pixels[i]) >> shift
        if pixel < 0:
            continue
        if rows is None:
            out[np.uint64(2 * pixel)] += both
            out[np.uint64(2 * pixel + 1)] += hits
        else:
            prefetch(out, 8 * (np.int64(pixels[min(i + AHEAD, last)]) >> shift))
            row = load_integers4(rows, np.uint64(4) * i, 0, out)
            one, c, s = lane(row, 0), lane(row, 1), lane(row, 2)
            products = vector((one, c, s, c, c, s, one, one)) * vector((one, one, one, c, s, s, one, one))
            store(out, 8 * pixel, load8(out, 8 * pixel) + scale * products)


@kernel
def _add_general_matrices(pixels: np.ndarray, shift: int, rows: np.ndarray, weight: float, out: np.ndarray) -> None:
    """out (pixels, triangle + 1) += the triangle of weight · rowᵀ row, and a hit. `rows` is (samples, nnz)."""
    nnz = rows.shape[1]
    for i in range(pixels.size):
        if pixels[i] >= 0:
            pixel, column = pixels[i] >> shift, 0
            for j in range(nnz):
                for k in range(j, nnz):
                    out[pixel, column] += weight * rows[i, j] * rows[i, k]
                    column += 1
            out[pixel, column] += 1


def add_matrices(samples: Samples, shift: int, matrices: np.ndarray) -> None:
    """Add PᵀC⁻¹P and the hits to a local map whose pixels are `shift` bits coarser than the samples'."""
    if samples.general is None:
        hits = len(samples.chunk.detectors)
        _add_matrices(samples.pixels, shift, samples.rows, samples.pair_weights, hits, matrices.reshape(-1))
    else:
        rows = matrices.reshape(-1, matrices.shape[2])
        _add_general_matrices(samples.pixels, shift, samples.general, samples.chunk.weights[0], rows)


@kernel
def _add_signal(
    pixels: np.ndarray,
    shift: int,
    rows: np.ndarray | None,
    weights: tuple[float, float],
    first: np.ndarray,
    second: np.ndarray,
    out: np.ndarray,
) -> None:
    """out (pixels · 4, or · 1) += w₁ y₁ (1, q, u) + w₂ y₂ (1, −q, −u), for the signals `first` and `second`."""
    scale, last = 1 / QUANTA, np.uint64(pixels.size - 1)
    of_first = vector((weights[0], weights[0] * scale, weights[0] * scale, 0.0))
    of_second = vector((weights[1], -weights[1] * scale, -weights[1] * scale, 0.0))
    for i in range(np.uint64(pixels.size)):
        pixel = np.int64(pixels[i]) >> shift
        if pixel < 0:
            continue
        if rows is None:
            out[np.uint64(pixel)] += weights[0] * first[i] + weights[1] * second[i]
        else:
            prefetch(out, 4 * (np.int64(pixels[min(i + AHEAD, last)]) >> shift))
            weighted = splat4(first[i]) * of_first + splat4(second[i]) * of_second
            store(out, 4 * pixel, load4(out, 4 * pixel) + weighted * load_integers4(rows, np.uint64(4) * i, 0, out))


@kernel
def _add_general_signal(
    pixels: np.ndarray, shift: int, rows: np.ndarray, weight: float, signal: np.ndarray, out: np.ndarray
) -> None:
    for i in range(pixels.size):
        if pixels[i] >= 0:
            for j in range(rows.shape[1]):
                out[pixels[i] >> shift, j] += weight * rows[i, j] * signal[i]


def add_signal(samples: Samples, signals: tuple[np.ndarray, ...], shift: int, sums: np.ndarray) -> None:
    """Add PᵀC⁻¹y to a local map."""
    if samples.general is None:
        weights = samples.pair_weights
        _add_signal(samples.pixels, shift, samples.rows, weights, signals[0], signals[-1], sums.reshape(-1))
    else:
        rows = sums.reshape(-1, sums.shape[2])
        _add_general_signal(samples.pixels, shift, samples.general, samples.chunk.weights[0], signals[0], rows)


@kernel
def _add_baseline_sums(
    pixels: np.ndarray,
    shift: int,
    excluded: np.ndarray | None,
    edges: np.ndarray,
    weights: tuple[float, float],
    signals: tuple[np.ndarray, np.ndarray],
    sums: tuple[np.ndarray, np.ndarray],
    normals: tuple[np.ndarray, np.ndarray],
    with_normals: bool,
) -> None:
    """For each of a pair and each baseline: sums += w Σy, and normals += w × count, over the samples in use."""
    first, second = signals
    for b in range(edges.size - 1):
        count, of_first, of_second = 0, 0.0, 0.0
        for i in range(np.uint64(max(edges[b], 0)), np.uint64(min(edges[b + 1], pixels.size))):
            pixel = pixels[i] >> shift
            if pixel < 0 or (excluded is not None and excluded[np.uint64(pixel)]):
                continue
            count += 1
            of_first += first[i]
            of_second += second[i]
        sums[0][b] += weights[0] * of_first
        sums[1][b] += weights[1] * of_second
        if with_normals:
            normals[0][b] += weights[0] * count
            normals[1][b] += weights[1] * count


def add_baseline_sums(
    samples: Samples,
    basis: Basis,
    shift: int,
    excluded: np.ndarray | None,
    sums: np.ndarray,
    normals: np.ndarray | None,
    origin: int,
) -> None:
    """Add FᵀC⁻¹y to `sums` and FᵀC⁻¹F to `normals`, leaving out the samples of excluded pixels.

    The arrays are (detectors, baselines from `origin`, basis size[, basis size]).
    """
    chunk = samples.chunk
    own = slice(chunk.first - origin, chunk.last - origin)
    if basis.is_constant:

        def of_pair(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return values[chunk.detectors[0], own].reshape(-1), values[chunk.detectors[-1], own].reshape(-1)

        signals = samples.signals[0], samples.signals[-1]
        targets = of_pair(sums), of_pair(sums if normals is None else normals), normals is not None
        _add_baseline_sums(samples.pixels, shift, excluded, samples.edges, samples.pair_weights, signals, *targets)
        return
    used = samples.pixels >= 0
    if excluded is not None:
        used[used] = excluded[samples.pixels[used] >> shift] == 0
    functions = basis.values(samples.edges, used.size) * used[:, None]
    starts = np.maximum(samples.edges[:-1], 0)
    (detector,), (weight,) = chunk.detectors, chunk.weights
    signal = np.where(used, samples.signals[0], 0.0)
    sums[detector, own] += weight * np.add.reduceat(functions * signal[:, None], starts)
    if normals is not None:
        for order in range(basis.size):
            normals[detector, own, order] += weight * np.add.reduceat(functions * functions[:, [order]], starts)


@summing_kernel
def _sum_of_squares(pixels: np.ndarray, shift: int, excluded: np.ndarray | None, signal: np.ndarray) -> float:
    prefer_wide_vectors()
    total = 0.0
    for i in range(pixels.size):
        used = pixels[i] >= 0
        if excluded is not None:
            used = used and not excluded[np.uint64(pixels[i] >> shift)]
        total += where(used, signal[i] * signal[i], 0.0)
    return total


def signal_energy(samples: Samples, shift: int, excluded: np.ndarray | None) -> float:
    """yᵀC⁻¹y, leaving out the samples of excluded pixels."""
    weighted = zip(samples.chunk.weights, samples.signals, strict=True)
    return sum(weight * _sum_of_squares(samples.pixels, shift, excluded, signal) for weight, signal in weighted)
