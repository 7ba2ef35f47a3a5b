"""Moves eight stretches of a baseline vector into the lanes of a vector kernel, and back.

Lane l holds, at row i, the element starts[l] + i, for i in lows[l]..highs[l].
`spans` is the int64 array (starts, lows, highs).
"""

import numpy as np

from madam.kernels.compiled import kernel
from madam.kernels.simd import load8, prefetch, splat8, store, transpose8

LANES = 8
AHEAD = 64  # elements; eight streams at once outrun the hardware's prefetcher


@kernel
def to_lanes(values: np.ndarray, spans: np.ndarray, offsets: np.ndarray, data: np.ndarray, rows: int) -> None:
    """data[i · LANES + l] = element − offsets[l], and zero outside the spans. `rows` is a multiple of 8.

    `values` and `data` are flat, in either precision. `spans` is int64 (3, LANES), and `offsets` (LANES,).
    """
    s, lows, highs = spans[0], spans[1], spans[2]
    all_from, all_to, none_from = max(lows), min(highs), max(highs)
    offset = load8(offsets, 0)
    for i in range(0, rows, 8):
        if all_from <= i and i + 8 <= all_to:
            for lane in range(LANES):
                prefetch(values, s[lane] + i + AHEAD)
            tile = transpose8(
                (
                    load8(values, s[0] + i),
                    load8(values, s[1] + i),
                    load8(values, s[2] + i),
                    load8(values, s[3] + i),
                    load8(values, s[4] + i),
                    load8(values, s[5] + i),
                    load8(values, s[6] + i),
                    load8(values, s[7] + i),
                )
            )
            for j in range(8):
                store(data, (i + j) * LANES, tile[j] - offset)
            continue
        for j in range(8):
            store(data, (i + j) * LANES, splat8(0.0))
        if i < none_from:
            for lane in range(LANES):
                for j in range(max(i, lows[lane]), min(i + 8, highs[lane])):
                    data[j * LANES + lane] = values[s[lane] + j] - offsets[lane]


@kernel
def from_lanes(
    data: np.ndarray,
    spans: np.ndarray,
    offsets: np.ndarray,
    diagonal: np.ndarray | None,
    values: np.ndarray | None,
    out: np.ndarray,
) -> None:
    """element of `out` = data[i · LANES + l] − offsets[l] + diagonal · values. No diagonal is 1; no values are 0.

    `spans` is int64 (3, LANES), and `offsets` (LANES,). The others are flat, in either precision. `out` is written only
    within the spans, and may be `values`.
    """
    starts, lows, highs = spans[0], spans[1], spans[2]
    offset = load8(offsets, 0)
    for i in range(min(lows) & ~7, max(highs), 8):
        tile = transpose8(
            (
                load8(data, i * LANES) - offset,
                load8(data, (i + 1) * LANES) - offset,
                load8(data, (i + 2) * LANES) - offset,
                load8(data, (i + 3) * LANES) - offset,
                load8(data, (i + 4) * LANES) - offset,
                load8(data, (i + 5) * LANES) - offset,
                load8(data, (i + 6) * LANES) - offset,
                load8(data, (i + 7) * LANES) - offset,
            )
        )
        for lane in range(LANES):
            at = starts[lane] + i
            if lows[lane] <= i and i + 8 <= highs[lane]:
                prefetch(out, at + AHEAD)
                if values is None:
                    store(out, at, tile[lane])
                elif diagonal is None:
                    store(out, at, tile[lane] + load8(values, at))
                else:
                    prefetch(diagonal, at + AHEAD)
                    prefetch(values, at + AHEAD)
                    store(out, at, tile[lane] + load8(diagonal, at) * load8(values, at))
                continue
            for j in range(max(i, lows[lane]), min(i + 8, highs[lane])):
                at = starts[lane] + j
                total = data[j * LANES + lane] - offsets[lane]
                if values is not None:
                    total += values[at] if diagonal is None else diagonal[at] * values[at]
                out[at] = total
