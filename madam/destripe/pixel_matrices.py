"""(PᵀC⁻¹P)⁻¹ pixel by pixel, and what becomes of the pixels where it does not exist (section 4.2)."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from madam.destripe.binning import triangle_size
from madam.kernels import buffers
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import load8, store, stored8

SINGULAR = 1e-12  # smallest over largest eigenvalue
DECOUPLED = 1e-10  # correlation coefficient between I and the rest
BATCH = 1 << 14
_REJECTED, _SOLVED, _UNDECIDED = 0, 1, 2


class Criterion(IntEnum):
    DETERMINANT = 0
    SCALED_DETERMINANT = 1
    CONDITION = 2
    INTENSITY_ALONE = 3
    DROP_SMALL_MODES = 4


@dataclass(frozen=True)
class PixelRule:
    criterion: Criterion
    limit: float
    decouple: bool = False  # where I is independent of the rest, judge the rest alone
    incomplete: bool = False  # leave out the components that no sample measures


@kernel
def _invert_clear_cases(
    matrices: np.ndarray, limit: float, may_reject: bool, inverse: np.ndarray, state: np.ndarray
) -> None:
    """3 × 3 matrices whose eigenvalue ratio is far from the limit, found without eigenvalues.

    `matrices` is (pixels, 6 or more), with the upper triangle first. `state`, uint8 (pixels,), gets the verdict, and
    `inverse` (pixels, 6) is written where that is solved. The inverse comes from L D Lᵀ, and the ratio is bounded by 1
    / (trace × the inverse's trace).
    """
    for p in range(len(matrices)):
        a, b, c, d, e, f = (
            matrices[p, 0],
            matrices[p, 1],
            matrices[p, 2],
            matrices[p, 3],
            matrices[p, 4],
            matrices[p, 5],
        )
        if a + d + f == 0:
            state[p] = _REJECTED
            continue
        i0 = 1 / a  # L D Lᵀ
        l10, l20 = b * i0, c * i0
        d1 = d - l10 * b
        i1 = 1 / d1
        l21 = (e - l20 * b) * i1
        d2 = f - l20 * c - l21 * l21 * d1
        if not (a > 0 and d1 > 0 and d2 > 0):
            state[p] = _REJECTED if may_reject else _UNDECIDED
            continue
        i2, m = 1 / d2, l10 * l21 - l20
        first, second = i0 + l10 * l10 * i1 + m * m * i2, i1 + l21 * l21 * i2
        bound = 1 / ((a + d + f) * (first + second + i2))  # the ratio lies between this and 9 times this
        if bound >= limit:
            inverse[p, 0], inverse[p, 1], inverse[p, 2] = first, -l10 * i1 - m * l21 * i2, m * i2
            inverse[p, 3], inverse[p, 4], inverse[p, 5] = second, -l21 * i2, i2
            state[p] = _SOLVED
        else:
            state[p] = _REJECTED if may_reject and 9 * bound < limit else _UNDECIDED


def unpack(triangles: np.ndarray, nnz: int) -> np.ndarray:
    """(..., upper triangle) -> (..., nnz, nnz)"""
    rows, columns = np.triu_indices(nnz)
    full = np.empty((*triangles.shape[:-1], nnz, nnz))
    full[..., rows, columns] = full[..., columns, rows] = triangles[..., : rows.size]
    return full


def _invert_by_eigenvalues(full: np.ndarray, rule: PixelRule) -> tuple[np.ndarray, np.ndarray]:
    """The inverses, zero where rejected, and the criterion's values."""
    nnz = full.shape[1]
    each = np.arange(nnz)
    diagonal = full[:, each, each]
    measured = diagonal > SINGULAR * diagonal.max(axis=1, keepdims=True)  # a weight of sin π is not quite zero
    judged = measured if rule.incomplete else np.ones(diagonal.shape, bool)
    apart = np.zeros(len(full), bool)
    if rule.decouple:
        apart = np.all(full[:, 0, 1:] ** 2 <= DECOUPLED**2 * diagonal[:, :1] * diagonal[:, 1:], axis=1)
        apart &= judged[:, 1:].any(axis=1)
        judged[apart, 0] = False
    # A component left out gets the others' mean, which changes neither extreme eigenvalue.
    size = judged.sum(axis=1)
    mean = (diagonal * judged).sum(axis=1) / size
    both = judged[:, :, None] & judged[:, None, :]
    full = full * both
    full[:, each, each] = np.where(judged, diagonal, mean[:, None])
    values, vectors = np.linalg.eigh(full)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.nan_to_num(np.maximum(values[:, 0], 0) / values[:, -1])
        scaled = np.nan_to_num(np.prod(values / mean[:, None], axis=1))
        figure = {Criterion.DETERMINANT: scaled * mean**size, Criterion.SCALED_DETERMINANT: scaled}.get(
            rule.criterion, ratio
        )
        if rule.criterion == Criterion.DROP_SMALL_MODES:
            kept = (values > 0) & (values >= max(rule.limit, SINGULAR) * values[:, -1:])
        else:
            kept = ((figure >= rule.limit) & (ratio >= SINGULAR))[:, None]
        inverse = np.einsum("pik,pk,pjk->pij", vectors, np.where(kept, 1 / values, 0), vectors) * both
    apart &= kept.any(axis=1) & (diagonal[:, 0] > 0)
    inverse[apart, 0, 0] = 1 / diagonal[apart, 0]
    return inverse, figure


@dataclass(frozen=True)
class Inverses:
    triangles: np.ndarray  # (..., upper triangle); zero where unsolved
    solved: np.ndarray  # bool
    criterion: np.ndarray | None  # on request


def invert(matrices: np.ndarray, nnz: int, rule: PixelRule, with_criterion: bool = False) -> Inverses:
    """`matrices` is (..., columns), and each row starts with an upper triangle."""
    shape, size = matrices.shape[:-1], triangle_size(nnz)
    rows = matrices.reshape(-1, matrices.shape[-1])
    inverse = buffers.zeros((len(rows), size))
    criterion = np.zeros(len(rows), np.float32) if with_criterion else None
    if nnz == 1 or rule.criterion == Criterion.INTENSITY_ALONE:
        state = (rows[:, 0] > 0).view(np.uint8)
        np.divide(1, rows[:, 0], out=inverse[:, 0], where=rows[:, 0] > 0)
        if criterion is not None:
            criterion[:] = state
    elif nnz == 3 and rule.criterion >= Criterion.CONDITION and not (with_criterion or rule.decouple):
        state = np.empty(len(rows), np.uint8)
        may_reject = rule.criterion == Criterion.CONDITION and not rule.incomplete
        _invert_clear_cases(rows, max(rule.limit, SINGULAR), may_reject, inverse, state)
    else:
        state = np.where(rows[:, :size].any(axis=1), _UNDECIDED, _REJECTED).astype(np.uint8)
    undecided = np.flatnonzero(state == _UNDECIDED)
    for start in range(0, undecided.size, BATCH):
        batch = undecided[start : start + BATCH]
        full, figure = _invert_by_eigenvalues(unpack(rows[batch], nnz), rule)
        inverse[batch] = full[(slice(None), *np.triu_indices(nnz))]
        state[batch] = full.any(axis=(1, 2))
        if criterion is not None:
            criterion[batch] = figure
    return Inverses(
        inverse.reshape(*shape, size),
        state.view(bool).reshape(shape),
        None if criterion is None else criterion.reshape(shape),
    )


@inline
def _multiply_nine(t: np.ndarray, m: np.ndarray, p: np.uint64) -> None:
    """With sizes that the compiler knows, so that it unrolls both loops."""
    old = m[p, 0], m[p, 1], m[p, 2], m[p, 3], m[p, 4], m[p, 5], m[p, 6], m[p, 7], m[p, 8]
    for j in range(9):
        total = 0.0
        for k in range(9):
            low, high = min(j, k), max(j, k)
            total += t[p, np.uint64(low * (17 - low) // 2 + high)] * old[k]
        m[p, j] = total


@kernel
def multiply(triangles: np.ndarray, which: np.ndarray, slots: np.ndarray, nnz: int, maps: np.ndarray) -> None:
    """maps[slots[k]] = triangles[k] · maps[slots[k]], pixel by pixel, for each k in `which`.

    `triangles` is (owned submaps, pixels, upper triangle), and `maps` (slots, pixels, nnz or more) in either precision.
    `slots` is int64 (owned submaps,), and `which` int64 (n,).
    """
    old = np.empty(nnz)
    for k in which:
        t, m = triangles[k], maps[slots[k]]
        if nnz == 3:
            for p in range(len(m)):
                i, q, u = m[p, 0], m[p, 1], m[p, 2]
                a, b, c, d, e, f = t[p, 0], t[p, 1], t[p, 2], t[p, 3], t[p, 4], t[p, 5]
                m[p, 0], m[p, 1], m[p, 2] = a * i + b * q + c * u, b * i + d * q + e * u, c * i + e * q + f * u
        elif nnz == 1:
            for p in range(len(m)):
                m[p, 0] *= t[p, 0]
        elif nnz == 9:
            for p in range(len(m)):
                _multiply_nine(t, m, np.uint64(p))
        else:
            for p in range(len(m)):
                for j in range(nnz):
                    old[j], m[p, j] = m[p, j], 0.0
                column = 0
                for j in range(nnz):
                    for n in range(j, nnz):
                        m[p, j] += t[p, column] * old[n]
                        if n > j:
                            m[p, n] += t[p, column] * old[j]
                        column += 1


@kernel
def multiply_lanes(triangles: np.ndarray, which: np.ndarray, slots: np.ndarray, nnz: int, maps: np.ndarray) -> None:
    """As `multiply`, for 1 or 3 components of eight lanes each: `maps` is float32 (slots, pixels, nnz · 8)."""
    for k in which:
        t, m = triangles[k], maps[slots[k]]
        for p in range(len(m)):
            if nnz == 1:
                store(m, 8 * p, stored8(m, 8 * p) * t[p, 0])
                continue
            i, q, u = load8(m, 24 * p), load8(m, 24 * p + 8), load8(m, 24 * p + 16)
            a, b, c, d, e, f = t[p, 0], t[p, 1], t[p, 2], t[p, 3], t[p, 4], t[p, 5]
            store(m, 24 * p, a * i + b * q + c * u)
            store(m, 24 * p + 8, b * i + d * q + e * u)
            store(m, 24 * p + 16, c * i + e * q + f * u)


def solve(inverses: Inverses, sums: np.ndarray, nnz: int) -> np.ndarray:
    """The map of Eq. 10 from its sum map, both (submaps, pixels, nnz)."""
    result = buffers.zeros((*sums.shape[:2], nnz))
    result[:] = sums[..., :nnz]
    every = np.arange(len(result))
    multiply(inverses.triangles, every, every, nnz, result)
    return result


def count_modes(inverses: Inverses, matrices: np.ndarray, nnz: int) -> float:
    """The number of values that the map fits: the trace of the inverses times their matrices."""
    twice_off_diagonal = 2 - np.equal(*np.triu_indices(nnz))
    by_column = np.einsum("spk,spk->k", inverses.triangles, matrices[..., : triangle_size(nnz)])
    return float(by_column @ twice_off_diagonal)
