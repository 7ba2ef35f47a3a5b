"""Checksums of floating-point data that no division among ranks changes, beyond rounding."""

import numpy as np

from madam.kernels.compiled import kernel


@kernel
def scrambled_sums(values: np.ndarray, firsts: np.ndarray) -> tuple[float, float]:
    """Σ ±value, with signs drawn from each value's global position, and Σ value².

    `values` is (rows, n), and `firsts`, int64 (rows,), holds the position of each row's first value.
    """
    total = squares = 0.0
    for row in range(len(values)):
        for i in range(values.shape[1]):
            mixed = np.uint64(firsts[row] + i) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
            total += values[row, i] * (np.int64(mixed) * 2.0**-63)
            squares += values[row, i] ** 2
    return total, squares
