"""Products with columns that are stored in single precision. The sums are in double precision."""

import numpy as np

from madam.kernels.compiled import kernel, summing_kernel
from madam.kernels.simd import prefer_wide_vectors

AT_ONCE = 2048  # samples, which then stay in the cache


@summing_kernel
def products(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(k,): columns · values, for float32 `columns` (k, samples) and `values` (samples,)."""
    prefer_wide_vectors()
    sums = np.zeros(len(columns))
    for start in range(0, values.size, AT_ONCE):
        own = values[start : start + AT_ONCE]
        for k in range(len(columns)):
            column, total = columns[k, start : start + AT_ONCE], 0.0
            for i in range(own.size):
                total += np.float64(column[i]) * own[i]
            sums[k] += total
    return sums


@kernel
def add_combination(columns: np.ndarray, amounts: np.ndarray, out: np.ndarray) -> None:
    """out (samples,) += amounts (k,) · columns, which are float32 (k, samples)."""
    prefer_wide_vectors()
    for start in range(0, out.size, AT_ONCE):
        own = out[start : start + AT_ONCE]
        for k in range(len(columns)):
            column, amount = columns[k, start : start + AT_ONCE], amounts[k]
            for i in range(own.size):
                own[i] += amount * column[i]


def pseudo_inverses(matrices: np.ndarray, sizes: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Of symmetric (..., k, k), and their ranks.

    A mode counts if it has `least` of the `sizes` (..., k) of its parts.
    """
    scales = np.divide(1, np.sqrt(np.abs(sizes)), out=np.zeros(sizes.shape), where=sizes > 0)
    values, modes = np.linalg.eigh(matrices * scales[..., None] * scales[..., None, :])
    modes *= scales[..., None]
    inverted = np.divide(1, values, out=np.zeros_like(values), where=values > least)
    return (modes * inverted[..., None, :]) @ np.swapaxes(modes, -1, -2), np.count_nonzero(inverted, axis=-1)
