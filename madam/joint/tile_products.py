"""What is done to a tile of (rows, samples) in a sweep. Its rows and its samples are padded to whole blocks.

In single precision, these products of matrices take under half the time of OpenBLAS's, whose own packing does not pay
for so few columns.
"""

from typing import Any

import numpy as np

from madam.kernels.compiled import inline, kernel, summing_kernel
from madam.kernels.simd import load16, prefer_wide_vectors, splat16, store, total

ROW_BLOCK, SAMPLE_BLOCK = 4, 64


def padded(size: int, block: int) -> int:
    return -(-size // block) * block


@inline
def _four(values: np.ndarray, at: int, step: int) -> tuple[Any, Any, Any, Any]:
    return load16(values, at), load16(values, at + step), load16(values, at + 2 * step), load16(values, at + 3 * step)


@inline
def _added(sums: tuple, factor: Any, values: tuple) -> tuple[Any, Any, Any, Any]:
    return (
        sums[0] + factor * values[0],
        sums[1] + factor * values[1],
        sums[2] + factor * values[2],
        sums[3] + factor * values[3],
    )


@kernel
def _combine(amounts: np.ndarray, columns: np.ndarray, first: int, out: np.ndarray) -> None:
    """out (even rows, samples) = amounts (rows, k) · columns (k or more, any) from `first` on. All are float32."""
    size, stride = out.shape[1], columns.shape[1]
    zero = splat16(0)
    for i in range(0, size, SAMPLE_BLOCK):
        for row in range(0, len(out), 2):
            one = two = zero, zero, zero, zero
            for k in range(amounts.shape[1]):
                values = _four(columns, k * stride + first + i, 16)
                one, two = (
                    _added(one, splat16(amounts[row, k]), values),
                    _added(two, splat16(amounts[row + 1, k]), values),
                )
            for k in range(4):
                store(out, row * size + i + 16 * k, one[k])
                store(out, (row + 1) * size + i + 16 * k, two[k])


@kernel
def _project(tile: np.ndarray, columns: np.ndarray, first: int, out: np.ndarray) -> None:
    """out (rows, k) += tile · the columns from `first` on. Those two are float32, and k is a multiple of 4."""
    size, stride = tile.shape[1], columns.shape[1]
    zero = splat16(0)
    for k in range(0, out.shape[1], 4):
        for row in range(0, len(tile), 4):
            a = b = c = d = zero, zero, zero, zero
            for i in range(0, size, 16):
                values, own = _four(columns, k * stride + first + i, stride), _four(tile, row * size + i, size)
                a, b = _added(a, own[0], values), _added(b, own[1], values)
                c, d = _added(c, own[2], values), _added(d, own[3], values)
            for j in range(4):
                out[row, k + j] += total(a[j])
                out[row + 1, k + j] += total(b[j])
                out[row + 2, k + j] += total(c[j])
                out[row + 3, k + j] += total(d[j])


def combine(amounts: np.ndarray, columns: np.ndarray, first: int, out: np.ndarray) -> None:
    """out = amounts · columns, from the sample `first` on."""
    if out.dtype == np.float32:
        _combine(amounts, columns, first, out)
    else:
        np.matmul(amounts, columns[: amounts.shape[1], first : first + out.shape[1]], out=out)


def project(tile: np.ndarray, columns: np.ndarray, first: int, out: np.ndarray) -> None:
    """The transpose, added to the float64 `out`."""
    if tile.dtype == np.float32:
        _project(tile, columns, first, out)
    else:
        out += tile @ columns[: out.shape[1], first : first + tile.shape[1]].T


@kernel
def add_baselines(amplitudes: np.ndarray, positions: np.ndarray, edges: np.ndarray, tile: np.ndarray) -> None:
    """tile += F amplitudes. Each row's first baseline is at its int64 position in the flat vector.

    `edges` is int64 (baselines + 1,), from 0 to the tile's last sample that is no padding.
    """
    for row in range(positions.size):
        own, values = amplitudes[positions[row] :], tile[row]
        for b in range(edges.size - 1):
            amplitude = own[b]
            for i in range(np.uint64(edges[b]), np.uint64(edges[b + 1])):
                values[i] += amplitude


@summing_kernel
def sum_baselines(tile: np.ndarray, positions: np.ndarray, edges: np.ndarray, out: np.ndarray) -> None:
    """The transpose of `add_baselines`, added to `out`."""
    for row in range(positions.size):
        own, values = out[positions[row] :], tile[row]
        for b in range(edges.size - 1):
            summed = 0.0
            for i in range(np.uint64(edges[b]), np.uint64(edges[b + 1])):
                summed += values[i]
            own[b] += summed


@kernel
def weigh(used: np.ndarray, places: np.ndarray, first: int, weights: np.ndarray, tile: np.ndarray) -> None:
    """tile *= C⁻¹. `used` is bool (parts, the window's padded samples), and each row has its int64 place in it."""
    prefer_wide_vectors()
    for row in range(places.size):
        own, values, weight = used[places[row], first:], tile[row], weights[row]
        for i in range(values.size):
            values[i] = weight * values[i] * own[i]


@kernel
def add_own(amounts: np.ndarray, columns: np.ndarray, first: int, tile: np.ndarray) -> None:
    """tile += amounts (k, rows) times each row's own float32 columns (k, rows, the window's padded samples)."""
    prefer_wide_vectors()
    for k in range(len(columns)):
        for row in range(columns.shape[1]):
            own, values, amount = columns[k, row, first:], tile[row], amounts[k, row]
            for i in range(values.size):
                values[i] += amount * own[i]


@summing_kernel
def sum_own(tile: np.ndarray, columns: np.ndarray, first: int, out: np.ndarray) -> None:
    """The transpose of `add_own`, added to the float64 `out`."""
    prefer_wide_vectors()
    for k in range(len(columns)):
        for row in range(columns.shape[1]):
            own, values, summed = columns[k, row, first:], tile[row], 0.0
            for i in range(values.size):
                summed += np.float64(own[i]) * values[i]
            out[k, row] += summed
