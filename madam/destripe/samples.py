"""The unit of work: a bounded run of samples of one detector, or of two with opposite polarisation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import prefer_wide_vectors

# Q and U weights are rounded to multiples of 2⁻²⁴, so that merging samples adds them exactly and
# PᵀC⁻¹F stays consistent with PᵀC⁻¹P. Rounded sums would turn the null space of Eq. 7 indefinite.
QUANTA = 2.0**24
# The weights of a sloped sky are rounded likewise, to whole steps of a pixel's side.
STEPS = 2048
LARGEST_SLOPE = 1092  # a little over half a side


@inline
def quantise(weight: float) -> np.int32:
    return np.int32(np.rint(np.float32(weight) * np.float32(QUANTA)))


@kernel
def weight_rows(q: np.ndarray, u: np.ndarray) -> np.ndarray:
    """int32 (samples, 4): 1, q and u in units of 2⁻²⁴, and 0. `q` and `u` are float32 (samples,)."""
    prefer_wide_vectors()
    halves = np.empty(2 * q.size, np.int64)
    for i in range(q.size):
        halves[2 * i], halves[2 * i + 1] = 1 | np.int64(quantise(q[i])) << 32, np.uint32(quantise(u[i]))
    return halves.view(np.int32).reshape(q.size, 4)


@kernel
def slope_rows(x: np.ndarray, y: np.ndarray, q: np.ndarray | None, u: np.ndarray | None) -> np.ndarray:
    """int16 (samples, 2 or 6): x and y, and then qx, qy, ux and uy, in STEPS. The inputs are float32 (samples,)."""
    prefer_wide_vectors()
    width = 2 if q is None else 6
    most = np.float32(LARGEST_SLOPE / 1.002)  # q and u may be a little over 1
    rows = np.empty(width * x.size, np.int16)
    for i in range(x.size):
        across = min(max(x[i] * np.float32(STEPS), -most), most)
        up = min(max(y[i] * np.float32(STEPS), -most), most)
        rows[width * i], rows[width * i + 1] = np.rint(across), np.rint(up)
        if q is not None and u is not None:
            rows[6 * i + 2], rows[6 * i + 3] = np.rint(q[i] * across), np.rint(q[i] * up)
            rows[6 * i + 4], rows[6 * i + 5] = np.rint(u[i] * across), np.rint(u[i] * up)
    return rows.reshape(x.size, width)


def general_slopes(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The same for any `weights` (samples, nnz), as float64 (samples, 2 nnz)."""
    steps = STEPS * np.stack([x, y], axis=1, dtype=float)
    return (weights[:, :, None] * steps[:, None, :]).reshape(len(weights), -1)


class Chunk(NamedTuple):
    detectors: tuple[int, ...]  # one, or a candidate pair
    weights: tuple[float, ...]  # C⁻¹ of each
    first: int  # baselines first..last; a very long baseline is spread over several chunks
    last: int
    start: int  # samples start..stop
    stop: int


@dataclass(frozen=True, slots=True)
class Samples:
    """A chunk as read. The second detector of a pair has the first one's pixels and −q, −u."""

    chunk: Chunk
    edges: np.ndarray  # of the baselines, counted from chunk.start
    pixels: np.ndarray  # local numbers at the finest resolution in use; -1 where flagged
    rows: np.ndarray | None  # from `weight_rows`; None for intensity alone, and with general weights
    general: np.ndarray | None  # (samples, nnz) weights, where (1, q, u) will not do; never with a pair
    signals: tuple[np.ndarray, ...]
    slopes: np.ndarray | None = None  # for a sloped sky: from `slope_rows`, or with general weights `general_slopes`

    def weights(self) -> np.ndarray:
        """float64 (samples, components): of the first detector, the slopes' included."""
        values = self.general
        if values is None:
            values = np.ones((self.pixels.size, 1)) if self.rows is None else self.rows[:, :3] / [1, QUANTA, QUANTA]
        return values if self.slopes is None else np.hstack([values, self.slopes])

    @property
    def pair_weights(self) -> tuple[float, float]:
        """A lone detector is a pair whose second member has no weight."""
        weights = self.chunk.weights
        return weights[0], weights[1] if len(weights) > 1 else 0.0
