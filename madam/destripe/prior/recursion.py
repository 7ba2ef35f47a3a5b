"""Solving (D + T̃) x = r in linear time, where D is diagonal and T̃ has a kernel of three exponentials.

Below the diagonal, T̃[i, j] = Σₖ uₖ ρₖ^(i − j − 1). Its factors L Δ Lᵀ then have the same form, with
L[i, j] = Σₖ uₖ ρₖ^(i − j − 1) wₖ[j], so they take four numbers per baseline: 1/Δ and w. With products of
3-vectors taken element by element, and S a 3 × 3 matrix:

    factorise    Δ = D[i] + T̃[i, i] − uᵀS u     t = 1 − ρ (S u)     w = t / Δ     S ← ρρᵀ S + t wᵀ
    forward      z = r[i] − u · f               f ← ρ f + w z
    backward     x = z / Δ − w · g              g ← ρ g + u x

The mirror image beyond a block's start enters exactly through the first S, and that beyond its end through the
first g. Long pieces are cut into blocks, and eight blocks share the lanes of each vector operation.
Everything is in units of a full baseline's D, so that the factors fit single precision. Away from flags and ends
they settle, and like blocks have the same ones, so a row of factors that was stored lately is not stored again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from madam.destripe.prior.convolution import Ends
from madam.destripe.prior.exponentials import Exponentials
from madam.destripe.prior.lanes import LANES, from_lanes, to_lanes
from madam.destripe.prior.pieces import Parts, split_among_data
from madam.kernels import buffers
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import load8, prefetch, splat8, store, where
from madam.parallel.workers import Workers

BLOCK = 8192  # baselines; longer pieces are cut, which keeps the sweeps in cache
FACTORS = 4 * LANES  # values in a row: 1/Δ, w₁, w₂, w₃
RECENT = 1 << 13  # rows of factors that are remembered, by their hash

# Eight blocks, which end at the same row. `spans` is as in lanes.py, and `offset` counts the rows of earlier groups.
GROUP = np.dtype(
    [
        ("spans", np.int64, (3, LANES)),
        ("rows", np.int64),
        ("offset", np.int64),
        ("scale", np.float64, LANES),  # 1 over a full baseline's D
        ("centre", np.float64, LANES),
        ("u", np.float64, (3, LANES)),
        ("rho", np.float64, (3, LANES)),
        ("first_s", np.float64, (3, LANES)),  # its diagonal
        ("closing", np.float64, (9, LANES)),  # the first g from the last f; at first, the last S
    ]
)


@inline
def _three(values: np.ndarray, first: int) -> tuple[Any, Any, Any]:
    return load8(values, LANES * first), load8(values, LANES * (first + 1)), load8(values, LANES * (first + 2))


@inline
def _dot(a: tuple[Any, Any, Any], b: tuple[Any, Any, Any]) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _first_equal(bits: np.ndarray, row: int, recent: np.ndarray) -> int:
    """A recent row of `bits` (rows, FACTORS / 2) that equals this one, or else this one."""
    mixed, differs = np.uint64(0), np.uint64(0)
    for k in range(FACTORS // 2):
        mixed += bits[row, k] * np.uint64(2 * k + 1)
    slot = (mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) % np.uint64(RECENT)
    for k in range(FACTORS // 2):
        differs |= bits[row, k] ^ bits[recent[slot], k]
    if differs:
        recent[slot] = row
    return recent[slot]


@kernel
def _factorise(
    groups: np.ndarray, normals: np.ndarray, data: np.ndarray, factors: np.ndarray, bits: np.ndarray, places: np.ndarray
) -> None:
    """Append to `factors`, float32 (rows, 4, LANES) but flat, and note in `places` which one each row takes.

    `groups` is GROUP (n,), and each gets its last S in `closing`. `normals` is flat, and `data` is flat room for one
    group. `bits` views the factors as uint64 (rows, FACTORS / 2), and `places` is uint32 (rows,).
    """
    zero, one, padding = splat8(0.0), splat8(1.0), np.empty(LANES)
    used = groups[0].offset
    recent = np.full(RECENT, used, np.uint32)
    for group in groups:
        u, (r1, r2, r3) = _three(group.u, 0), _three(group.rho, 0)
        to_lanes(normals, group.spans, np.zeros(LANES), data, group.rows)
        for lane in range(LANES):
            padding[lane] = group.spans[1, lane]
        s11, s22, s33 = _three(group.first_s, 0)
        s12 = s13 = s23 = zero
        for i in range(group.rows):
            su = _dot((s11, s12, s13), u), _dot((s12, s22, s23), u), _dot((s13, s23, s33), u)
            pivot = load8(data, LANES * i) * load8(group.scale, 0) + load8(group.centre, 0) - _dot(u, su)
            waiting = load8(padding, 0) > i  # a shorter block has not begun, and keeps its S
            inverse = where(waiting, zero, one / pivot)
            t1, t2, t3 = one - r1 * su[0], one - r2 * su[1], one - r3 * su[2]
            w1, w2, w3 = t1 * inverse, t2 * inverse, t3 * inverse
            d1, d2, d3 = where(waiting, one, r1), where(waiting, one, r2), where(waiting, one, r3)
            s11, s12, s13 = d1 * d1 * s11 + t1 * w1, d1 * d2 * s12 + t1 * w2, d1 * d3 * s13 + t1 * w3
            s22, s23, s33 = d2 * d2 * s22 + t2 * w2, d2 * d3 * s23 + t2 * w3, d3 * d3 * s33 + t3 * w3
            for k, value in enumerate((inverse, w1, w2, w3)):
                store(factors, FACTORS * used + LANES * k, value)
            places[group.offset + i] = place = _first_equal(bits, used, recent)
            used += place == used
        for k, value in enumerate((s11, s12, s13, s12, s22, s23, s13, s23, s33)):
            store(group.closing, LANES * k, value)


@inline
def _send_for(factors: np.ndarray, row: int) -> None:
    prefetch(factors, FACTORS * row)
    prefetch(factors, FACTORS * row + FACTORS // 2)


@kernel
def _sweep(
    groups: np.ndarray, factors: np.ndarray, places: np.ndarray, values: np.ndarray, data: np.ndarray, out: np.ndarray
) -> None:
    """out = (D + T̃)⁻¹ values, block by block. Both are flat, in either precision.

    `groups`, `factors` and `places` are as `_factorise` left them, but for `closing`. `data` is flat room for one
    group.
    """
    no_offsets = np.zeros(LANES)
    for group in groups:
        own, scale = places[group.offset :], load8(group.scale, 0)
        (u1, u2, u3), (r1, r2, r3) = _three(group.u, 0), _three(group.rho, 0)
        to_lanes(values, group.spans, no_offsets, data, group.rows)
        f1 = f2 = f3 = splat8(0.0)
        for i in range(group.rows):
            _send_for(factors, own[np.uint64(min(i + 16, group.rows - 1))])
            w1, w2, w3 = _three(factors, 4 * own[i] + 1)
            z = (load8(data, LANES * i) * scale - u1 * f1) - (u2 * f2 + u3 * f3)
            f1, f2, f3 = w1 * z + r1 * f1, w2 * z + r2 * f2, w3 * z + r3 * f3
            store(data, LANES * i, z * load8(factors, FACTORS * own[i]))
        f, closing = (f1, f2, f3), group.closing
        g1, g2, g3 = _dot(_three(closing, 0), f), _dot(_three(closing, 3), f), _dot(_three(closing, 6), f)
        for i in range(group.rows - 1, -1, -1):
            _send_for(factors, own[np.uint64(max(i - 16, 0))])
            w1, w2, w3 = _three(factors, 4 * own[np.uint64(i)] + 1)
            x = (load8(data, LANES * i) - w1 * g1) - (w2 * g2 + w3 * g3)
            g1, g2, g3 = u1 * x + r1 * g1, u2 * x + r2 * g2, u3 * x + r3 * g3
            store(data, LANES * i, x)
        from_lanes(data, group.spans, no_offsets, None, None, out)


def _in_lanes(values: np.ndarray) -> np.ndarray:
    """(blocks, n) -> (groups, n, LANES)"""
    return values.reshape(-1, LANES, values.shape[1]).transpose(0, 2, 1)


def _in_groups(sizes: np.ndarray, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order in which blocks of like length share a vector, and where it only repeats a tile's last to fill one."""
    counts, repeats = np.unique(tiles, return_counts=True)[1], np.ones(sizes.size, np.int64)
    repeats[np.cumsum(counts) - 1] += -counts % LANES
    order = np.lexsort((-sizes, tiles)).repeat(repeats)
    return order, np.diff(order, prepend=-1) == 0


class Recursion:
    """`normals` is D as (detectors, baselines). `fits` and `full_normals` hold each noise model's T̃ and unit.

    `parts` cuts the pieces, and no group holds parts of two tiles.
    """

    def __init__(
        self,
        normals: np.ndarray,
        pieces: np.ndarray,
        parts: Parts,
        fits: Sequence[Exponentials],
        full_normals: Sequence[float],
        ends: Ends,
        workers: Workers,
    ) -> None:
        count = normals.shape[1]
        part, starts, stops = split_among_data(parts, pieces, np.array(full_normals), BLOCK, normals)
        order, spare = _in_groups(stops - starts, parts.tiles[part])
        pieces, starts, stops = pieces[parts.pieces[part[order]]], starts[order], stops[order]
        sizes, self._tile_of = np.where(spare, 0, stops - starts), parts.tiles[part[order[::LANES]]]
        rows = (sizes[::LANES] + 7) & ~7
        padding = rows.repeat(LANES) - sizes
        spans = np.stack([pieces["detector"] * count + starts - padding, padding, padding + sizes], axis=1)

        # A negated image at a cut overstates the matrix, so that no eigenvalue of the preconditioned one exceeds 1.
        start_sign = np.where(starts > pieces["start"], Ends.NEGATED, ends)[:, None]
        end_sign = np.where(stops < pieces["stop"], Ends.NEGATED, ends)[:, None]
        u = np.reshape([each.amplitudes for each in fits], (-1, 3))[pieces["model"]]
        rho = np.reshape([each.poles for each in fits], (-1, 3))[pieces["model"]]
        first_s = np.divide(-start_sign, u, out=np.zeros_like(u), where=u != 0)

        groups = self._groups = np.zeros(rows.size, GROUP)
        groups["spans"], groups["rows"], groups["offset"] = _in_lanes(spans), rows, np.cumsum(rows) - rows
        groups["scale"] = 1 / np.array(full_normals)[pieces["model"]].reshape(-1, LANES)
        groups["centre"] = np.array([each.centre for each in fits])[pieces["model"]].reshape(-1, LANES)
        groups["u"], groups["rho"], groups["first_s"] = _in_lanes(u), _in_lanes(rho), _in_lanes(first_s)

        self._factors = buffers.zeros(FACTORS * int(rows.sum()), np.float32)  # only what is written takes memory
        self._places = buffers.zeros(int(rows.sum()), np.uint32)
        self._data = [buffers.zeros(LANES * int(rows.max(initial=0))) for _ in range(workers.count)]
        self._workers = workers
        shares = np.searchsorted(groups["offset"], np.linspace(0, rows.sum(), workers.count + 1)[1:-1])
        self._shares = np.split(groups, shares)
        flat, stored = normals.reshape(-1), (self._factors, self._factors.view(np.uint64).reshape(-1, FACTORS // 2))
        workers.each(
            lambda worker: (
                self._shares[worker].size
                and _factorise(self._shares[worker], flat, self._data[worker], *stored, self._places)
            )
        )

        # The image beyond the end adds W C Wᵀ, with W[i, k] = ρₖ^(size − 1 − i) plus its own image beyond the start.
        # The last f is Wᵀ(L Δ Lᵀ)⁻¹ r, so Woodbury's identity gives the first g = (1 + C Wᵀ(L Δ Lᵀ)⁻¹W)⁻¹ C f.
        round_trip = rho ** (2 * np.maximum(sizes, 1)[:, None])
        image = (end_sign * u / (1 - start_sign * end_sign * round_trip))[:, :, None]
        seen = groups["closing"].transpose(0, 2, 1).reshape(-1, 3, 3) - (round_trip * first_s)[:, :, None] * np.eye(3)
        seen[sizes == 0] = 0
        groups["closing"] = _in_lanes(np.linalg.solve(np.eye(3) + image * seen, image * np.eye(3)).reshape(-1, 9))

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        """out = (D + T̃)⁻¹ values on the pieces; both are flat."""
        self._workers.each(lambda worker: self._solve(self._shares[worker], worker, values, out))

    def apply_tile(self, tile: int, worker: int, values: np.ndarray, out: np.ndarray) -> None:
        self._solve(self._groups[slice(*self._tile_of.searchsorted([tile, tile + 1]))], worker, values, out)

    def _solve(self, groups: np.ndarray, worker: int, values: np.ndarray, out: np.ndarray) -> None:
        _sweep(groups, self._factors, self._places, values, self._data[worker], out)
