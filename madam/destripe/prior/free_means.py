"""Frees each piece's mean in a preconditioner R that ties it down.

With d the diagonal of FᵀC⁻¹F on a piece, the prior acts on x − mean(x) alone. So R is restricted to vectors
without a mean, and the mean is solved for beside them:

    R₀ = R − w wᵀ / (w · e)        e picks the mean, and w = R e
    z = R₀ r + g (g · r) / (g · d)     g = 1 − R₀ d

Pinned ends are pulled to the plain mean, e = 1. With free ends any mean will do, and e = d saves storing w.

This maps d to exactly 1. CG then keeps the baselines d-orthogonal to every offset that the data leave free, however
the pieces are cut among ranks.
"""

from collections.abc import Callable

import numpy as np

from madam.destripe.prior.pieces import add_levels
from madam.kernels import buffers
from madam.kernels.compiled import kernel, summing_kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.parallel.workers import Workers


@summing_kernel
def _products(pieces: np.ndarray, v: np.ndarray, w: np.ndarray | None, r: np.ndarray, out: np.ndarray) -> None:
    """out (pieces, 3) = this rank's part of Σr, v · r and w · r.

    `pieces` is PIECE (pieces,). The vectors are (detectors, baselines): `v` and `w` float32, and `r` in either
    precision. Without `w`, it is `v`.
    """
    prefer_wide_vectors()
    for k, piece in enumerate(pieces):
        own = slice(max(piece.start, 0), piece.stop)
        own_r, own_v = r[piece.detector, own], v[piece.detector, own]
        own_w = own_v if w is None else w[piece.detector, own]
        total = with_v = with_w = 0.0
        for i in range(own_r.size):
            total += own_r[i]
            with_v += np.float64(own_v[i]) * own_r[i]
            with_w += np.float64(own_w[i]) * own_r[i]
        out[k, 0], out[k, 1], out[k, 2] = total, with_v, with_w


@summing_kernel
def _combine(
    pieces: np.ndarray, amounts: np.ndarray, v: np.ndarray, w: np.ndarray | None, r: np.ndarray, z: np.ndarray
) -> float:
    """z += amounts · (1, v, w) on each piece, for `amounts` (pieces, 3). Returns r · z.

    The rest is as in `_products`, and `z` is like `r`.
    """
    prefer_wide_vectors()
    product = 0.0
    for k, piece in enumerate(pieces):
        own = slice(max(piece.start, 0), piece.stop)
        own_r, own_z, own_v = r[piece.detector, own], z[piece.detector, own], v[piece.detector, own]
        own_w = own_v if w is None else w[piece.detector, own]
        level, of_v, of_w = amounts[k, 0], amounts[k, 1], amounts[k, 2]
        for i in range(own_z.size):
            own_z[i] = value = own_z[i] + level + of_v * own_v[i] + of_w * own_w[i]
            product += own_r[i] * value
    return product


@kernel
def _nearly_equal(a: np.ndarray, b: np.ndarray) -> bool:
    """Both are (n,), and `b` is not negative."""
    prefer_wide_vectors()
    differs = False
    for i in range(a.size):
        differs |= abs(a[i] - b[i]) > 1e-10 * b[i]
    return not differs


def _inverse(values: np.ndarray) -> np.ndarray:
    """Zero for a piece without data."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


class FreeMeans:
    """`tied(r, z)` sets z = R r. `totals` completes sums over pieces, and may be collective.

    Vectors are (detectors, baselines).
    """

    def __init__(
        self,
        normals: np.ndarray,
        pieces: np.ndarray,
        tied: Callable[[np.ndarray, np.ndarray], None],
        plain_mean: bool,
        totals: Callable[[np.ndarray], np.ndarray],
        workers: Workers,
    ) -> None:
        self._pieces, self._totals, self._workers = pieces, totals, workers
        self._w: np.ndarray | None = None
        self._v, image = buffers.zeros(normals.shape, np.float32), buffers.zeros(normals.shape)
        tied(normals, image)
        self._v[:] = image
        picker = normals
        if plain_mean:  # e is scaled like d, so that w fits single precision in any unit
            picker = buffers.zeros(normals.shape)
            add_levels(pieces, self._piece_products(normals)[:, 0] / (pieces["stop"] - pieces["start"]), picker)
        if picker is not normals and not _nearly_equal(picker.reshape(-1), normals.reshape(-1)):  # there are flags
            tied(picker, image)
            self._w = buffers.zeros(normals.shape, np.float32)
            self._w[:] = image
        total, with_v, with_w = self._piece_products(normals).T
        self._restriction = _inverse(self._piece_products(picker)[:, 2])  # 1 / (w · e)
        self._w_in_g = with_w * self._restriction  # g = 1 − v + this · w
        self._mean_gain = _inverse(np.maximum(total - with_v + self._w_in_g * with_w, 1e-3 * total))  # 1 / (g · d)

    def _piece_products(self, r: np.ndarray) -> np.ndarray:
        pieces, own = self._pieces, np.empty((self._pieces.size, 3))
        self._workers.ranges(pieces.size, lambda a, b: _products(pieces[a:b], self._v, self._w, r, own[a:b]))
        return self._totals(own)

    def _amounts(self, products: np.ndarray, own: slice) -> np.ndarray:
        total, with_v, with_w = products.T
        of_g = (total - with_v + self._w_in_g[own] * with_w) * self._mean_gain[own]
        return np.stack([of_g, -of_g, of_g * self._w_in_g[own] - with_w * self._restriction[own]], axis=1)

    def apply(self, r: np.ndarray, z: np.ndarray) -> float:
        """Turn z = R r into the whole preconditioner's result, and return this rank's r · z."""
        pieces, amounts = self._pieces, self._amounts(self._piece_products(r), slice(None))
        parts = self._workers.ranges(
            pieces.size, lambda a, b: _combine(pieces[a:b], amounts[a:b], self._v, self._w, r, z)
        )
        return sum(parts)

    def apply_to(self, own: slice, r: np.ndarray, z: np.ndarray) -> float:
        """The same in this thread, for some pieces that lie wholly on this rank."""
        pieces, products = self._pieces[own], np.empty((own.stop - own.start, 3))
        _products(pieces, self._v, self._w, r, products)
        return _combine(pieces, self._amounts(products, own), self._v, self._w, r, z)
