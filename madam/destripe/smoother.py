"""The preconditioner with a prior: (FᵀC⁻¹F + C̃⁻¹)⁻¹, with the true hits of every baseline.

C̃⁻¹ approximates the prior's kernel by a constant at lag 0 and three decaying exponentials.
The matrix then has an L D Lᵀ factorisation with four numbers per baseline, and each sweep through
it is a short recursion. Eight blocks share the lanes of each vector operation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from madam import buffers
from madam.compiled import inline, kernel
from madam.destripe.lanes import LANES, from_lanes, to_lanes
from madam.destripe.pieces import own_part, split_evenly
from madam.parallel.workers import Workers
from madam.simd import load8, prefetch, splat8, store

BLOCK = 8192  # baselines; longer pieces are cut, which keeps the sweeps in cache
FACTORS = 4 * LANES


def fit_exponentials(taps: np.ndarray, normal: float) -> np.ndarray:
    """(t₀, u₁..u₃, ρ₁..ρ₃) with taps[k] ≈ Σ u ρᵏ⁻¹, as a positive sum of high-pass filters."""
    size = max(256, 1 << (2 * taps.size).bit_length())
    bins = np.unique(np.geomspace(1, size // 2, 60).astype(int))
    response = np.maximum(2 * np.fft.rfft(taps, size).real - taps[0], 0)[bins]
    angle = 2 * np.pi * bins / size
    cos = np.cos(angle)[:, None]
    weight = 1 / (response + 0.3 * normal)  # well below the knee the data term dominates, except in gaps
    knee = angle[min(np.searchsorted(np.maximum.accumulate(response), normal), bins.size - 1)]
    best, least = np.zeros(7), np.inf
    for lowest in (knee / 4, knee / 2, knee):
        for highest in (0.7, 1.2, 1.8):  # corners as tan(ω/2)
            corners = np.geomspace(min(np.tan(lowest / 2), highest / 4), highest, 3)
            poles = (1 - corners) / (1 + corners)
            shapes = np.hstack([np.ones_like(cos), (1 - cos) / (1 + poles**2 - 2 * poles * cos)]) * weight[:, None]
            active, amounts = np.ones(4, bool), np.zeros(4)
            while active.any():
                amounts[:] = 0
                amounts[active] = np.linalg.lstsq(shapes[:, active], response * weight, rcond=None)[0]
                if amounts.min() >= 0:
                    break
                active[amounts.argmin()] = False
            amounts = np.maximum(amounts, 0)
            error = np.abs(shapes @ amounts - response * weight).max()
            if error < least:
                centre = amounts[0] + np.sum(amounts[1:] / (1 + poles)) + 1e-5 * normal  # definite in any gap
                best, least = np.array([centre, *(-amounts[1:] * (1 - poles) / (2 + 2 * poles)), *poles]), error
    return best


@inline
def _exponentials(fit: np.ndarray) -> tuple[Any, ...]:
    """u₁..u₃ and ρ₁..ρ₃ of all lanes."""
    return load8(fit, 8), load8(fit, 16), load8(fit, 24), load8(fit, 32), load8(fit, 40), load8(fit, 48)


@inline
def _stiffen_cuts(data: np.ndarray, sizes: np.ndarray, fit: np.ndarray, cuts: np.ndarray) -> None:
    """Add the coupling lost at a cut to the diagonal beside it, so that no eigenvalue of K̃⁻¹K rises above 1."""
    for lane in range(LANES):
        for term in range(1, 4):
            pole = fit[3 + term, lane]
            lost = -fit[term, lane] / (1 - pole)
            for i in range(sizes[lane] if cuts[lane] else 0):
                data[LANES * i + lane] += lost * (cuts[lane] & 1)
                data[LANES * (sizes[lane] - 1 - i) + lane] += lost * (cuts[lane] >> 1)
                lost *= pole
                if abs(lost) < 1e-9 * fit[0, lane]:
                    break


@kernel
def _factorise(
    normals: np.ndarray,
    cuts: np.ndarray,
    spans: np.ndarray,
    fits: np.ndarray,
    edges: np.ndarray,
    data: np.ndarray,
    factors: np.ndarray,
) -> None:
    one = splat8(1.0)
    for g in range(len(spans)):
        rows, fit, out = edges[g + 1] - edges[g], fits[g], factors[FACTORS * edges[g] :]
        to_lanes(normals, spans[g], np.zeros(LANES), data, LANES, rows)
        _stiffen_cuts(data, spans[g, 2], fit, cuts[LANES * g :])
        u1, u2, u3, r1, r2, r3 = _exponentials(fit)
        s11 = s12 = s13 = s22 = s23 = s33 = splat8(0.0)
        for i in range(rows):
            t1 = s11 * u1 + s12 * u2 + s13 * u3
            t2 = s12 * u1 + s22 * u2 + s23 * u3
            t3 = s13 * u1 + s23 * u2 + s33 * u3
            inverse = one / (load8(data, LANES * i) + load8(fit, 0) - (u1 * t1 + u2 * t2 + u3 * t3))
            t1, t2, t3 = one - r1 * t1, one - r2 * t2, one - r3 * t3
            w1, w2, w3 = t1 * inverse, t2 * inverse, t3 * inverse
            s11, s12, s13 = r1 * r1 * s11 + t1 * w1, r1 * r2 * s12 + t1 * w2, r1 * r3 * s13 + t1 * w3
            s22, s23, s33 = r2 * r2 * s22 + t2 * w2, r2 * r3 * s23 + t2 * w3, r3 * r3 * s33 + t3 * w3
            for k, value in enumerate((inverse, w1, w2, w3)):
                store(out, FACTORS * i + LANES * k, value)
        for lane in range(LANES):
            for i in range(4 * spans[g, 2, lane], 4 * rows):
                out[LANES * i + lane] = 0


@kernel
def _sweep(
    values: np.ndarray,
    spans: np.ndarray,
    fits: np.ndarray,
    edges: np.ndarray,
    factors: np.ndarray,
    mean_gains: np.ndarray,
    data: np.ndarray,
    products: np.ndarray,
    out: np.ndarray | None,
) -> None:
    """out = K⁻¹ values, block by block; products = valuesᵀ K⁻¹ values of each block."""
    offsets = np.empty(LANES)
    for g in range(len(spans)):
        rows, fit, own = edges[g + 1] - edges[g], fits[g], factors[FACTORS * edges[g] :]
        offsets[:] = 0
        to_lanes(values, spans[g], offsets, data, LANES, rows)
        u1, u2, u3, r1, r2, r3 = _exponentials(fit)
        f1 = f2 = f3 = total = product = splat8(0.0)
        for i in range(rows):
            at = FACTORS * i
            prefetch(own, at + 16 * FACTORS)
            prefetch(own, at + 16 * FACTORS + 16)
            given = load8(data, LANES * i)
            z = (given - u1 * f1) - (u2 * f2 + u3 * f3)
            f1, f2 = load8(own, at + 8) * z + r1 * f1, load8(own, at + 16) * z + r2 * f2
            f3 = load8(own, at + 24) * z + r3 * f3
            scaled = z * load8(own, at)
            store(data, LANES * i, scaled)
            total, product = total + given, product + z * scaled
        mean = load8(mean_gains, LANES * g) * total
        store(products, LANES * g, product + mean * total)
        if out is None:
            continue
        f1 = f2 = f3 = splat8(0.0)
        for i in range(rows - 1, -1, -1):
            at = FACTORS * i
            prefetch(own, at - 16 * FACTORS)
            prefetch(own, at - 16 * FACTORS + 16)
            x = (load8(data, LANES * i) - load8(own, at + 8) * f1) - (
                load8(own, at + 16) * f2 + load8(own, at + 24) * f3
            )
            f1, f2, f3 = u1 * x + r1 * f1, u2 * x + r2 * f2, u3 * x + r3 * f3
            store(data, LANES * i, x)
        store(offsets, 0, splat8(0.0) - mean)
        from_lanes(data, LANES, spans[g], offsets, None, values, out)


class Smoother:
    """`normals` is (detectors, baselines), and `fits` holds `fit_exponentials` of each model."""

    def __init__(self, normals: np.ndarray, pieces: np.ndarray, fits: Sequence[np.ndarray], workers: Workers) -> None:
        count = normals.shape[1]
        which, starts, stops = split_evenly(*own_part(pieces, count), BLOCK)
        order = np.argsort(starts - stops, kind="stable")  # blocks of like length share a vector
        spare = -order.size % LANES
        order = np.concatenate([order, order[-1:].repeat(spare)])
        which, starts, sizes = which[order], starts[order], (stops - starts)[order]
        sizes[order.size - spare :] = 0
        cuts = (starts > pieces["start"][which]) + 2 * (starts + sizes < pieces["stop"][which])
        starts = starts + pieces["detector"][which] * count
        spans = np.stack([starts, np.zeros_like(sizes), sizes]).reshape(3, -1, LANES)
        self._spans = np.ascontiguousarray(spans.transpose(1, 0, 2))
        lane_fits = np.reshape(fits, (-1, 7))[pieces["model"][which]].reshape(-1, LANES, 7)
        self._fits = np.ascontiguousarray(lane_fits.transpose(0, 2, 1))
        self._edges = np.concatenate([[0], np.cumsum((sizes[::LANES] + 7) & ~7)])
        self._factors = buffers.zeros(FACTORS * int(self._edges[-1]), np.float32)
        self._data = [buffers.zeros(LANES * BLOCK) for _ in range(workers.count)]
        self._workers = workers
        self._shares = np.searchsorted(self._edges, np.linspace(0, self._edges[-1], workers.count + 1))
        self._products, self._mean_gains = np.zeros(sizes.size), np.zeros(sizes.size)

        flat = normals.reshape(-1)
        workers.each(
            lambda worker: _factorise(
                flat, cuts[LANES * self._shares[worker] :], *self._share(worker), self._data[worker], self._factors
            )
        )
        # The prior leaves a whole piece's mean free, while the factors tie its ends to zero.
        # This gain on the mean makes up the difference.
        self._run(flat, None)
        rising = np.argsort(starts[: sizes.size - spare])
        hits = np.zeros(sizes.size)
        if rising.size:  # between blocks there are only empty baselines
            hits[rising] = np.add.reduceat(flat, starts[rising])
        whole = (cuts == 0) & (hits > 0)
        self._mean_gains[whole] = np.maximum(hits - self._products, 0)[whole] / hits[whole] ** 2

    def _share(self, worker: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, last = self._shares[worker : worker + 2]
        return self._spans[first:last], self._fits[first:last], self._edges[first : last + 1]

    def _run(self, values: np.ndarray, out: np.ndarray | None) -> None:
        def work(worker: int) -> None:
            first = LANES * self._shares[worker]
            gains, products = self._mean_gains[first:], self._products[first:]
            _sweep(values, *self._share(worker), self._factors, gains, self._data[worker], products, out)

        self._workers.each(work)

    def apply(self, values: np.ndarray, out: np.ndarray) -> float:
        """Set `out` on the pieces, and return this rank's values · out."""
        self._run(values, out)
        return float(self._products.sum())
