"""Convolution of eight real sequences at once by FFT, one in each vector lane, and each with its own symmetric kernel.

A sequence of 2n values is taken as n complex ones, with its second half imaginary, and the j-th is twisted by
exp(iπj / 2n). A transform of size n then gives it at the frequencies (k − ¼) / n. What wraps around changes sign.

The forward transform leaves its output in digit-reversed order and the inverse takes it so, which saves both
reorderings. The passes go depth first, so all but the first few stay in the L1 cache. docs/performance.md compares
this with scipy.fft.
"""

import functools
from typing import Any

import numpy as np

from madam.destripe.prior.lanes import LANES
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import in_precision_of, splat8, store, stored8, vector

LEAF = 128  # complex rows that stay in the L1 cache

# Over the complex rows start..stop, in blocks of radix · stride. Its twiddle factors begin at `origin`.
PASS = np.dtype([(name, np.int64) for name in ("kind", "start", "stop", "stride", "radix", "origin")])
FORWARD, FILTER, BACKWARD = range(3)


def size_for(samples: int) -> int:
    """The smallest multiple of 16 that holds them and has no other factor than 2s and up to three 3s."""
    return min(threes * max(16, 1 << (-(-samples // threes) - 1).bit_length()) for threes in (1, 3, 9, 27))


def _radices(rows: int) -> list[int]:
    """From the first pass to the last."""
    threes = next(count for count in (3, 2, 1, 0) if rows % 3**count == 0)
    bits = (rows // 3**threes).bit_length() - 1
    return [3] * threes + [2] * (bits % 2) + [4] * (bits // 2)


@functools.lru_cache(32)
def _frequencies(size: int) -> np.ndarray:
    """Of each row after the forward transform, in cycles per 2 · size samples, and folded to the positive half."""
    order = np.zeros(1, np.int64)
    for radix in reversed(_radices(size // 2)):
        order = (radix * order + np.arange(radix)[:, None]).ravel()
    cycles = np.abs(4 * order - 1)
    return np.minimum(cycles, 2 * size - cycles)


@functools.lru_cache(64)
def plan(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Each PASS in turn, and the cosines and sines of the twist and then of the passes."""
    rows = size // 2
    radices = _radices(rows)[:-1]  # the last pass is fused with the filter
    blocks = (rows // np.cumprod([1, *radices])).tolist()
    turns = [np.arange(rows) / (-2 * size)]
    turns += [np.outer(np.arange(b // r), np.arange(1, r)).ravel() / b for b, r in zip(blocks, radices, strict=False)]
    origins = np.cumsum([2 * each.size for each in turns]).tolist()

    def passes(level: int, start: int, stop: int) -> list[tuple[int, ...]]:
        if level == len(radices):
            return [(FILTER, start, stop, 1, 4, 0)]
        own = start, stop, blocks[level + 1], radices[level], origins[level]
        part = blocks[level + 1] if stop - start > LEAF else stop - start
        inner = (each for first in range(start, stop, part) for each in passes(level + 1, first, first + part))
        return [(FORWARD, *own), *inner, (BACKWARD, *own)]

    twiddles = np.exp(-2j * np.pi * np.concatenate(turns)).view(np.float64)
    return np.array(passes(0, 0, rows), PASS), twiddles.astype(dtype)


def filter_for(taps: np.ndarray, size: int) -> np.ndarray:
    """(size / 2,): the response, in transform order, of the symmetric kernel with these taps at lags 0, 1, ..."""
    return (2 * np.fft.rfft(taps[: size // 2], 2 * size).real[_frequencies(size)] - taps[0]) / (size // 2)


# `data` is the array, and the position of its first imaginary row.


@inline
def _get(data: tuple[np.ndarray, int], row: int) -> Any:
    return stored8(data[0], LANES * row), stored8(data[0], LANES * row + data[1])


@inline
def _put(data: tuple[np.ndarray, int], row: int, value: Any) -> None:
    store(data[0], LANES * row, value[0])
    store(data[0], LANES * row + data[1], value[1])


@inline
def _turn(value: Any, twiddles: np.ndarray, index: int) -> Any:
    cos, sin = twiddles[np.uint64(index)], twiddles[np.uint64(index + 1)]
    return value[0] * cos - value[1] * sin, value[0] * sin + value[1] * cos


@inline
def _swap(value: Any) -> Any:
    """Exchanging real and imaginary parts before and after a step conjugates that step."""
    return value[1], value[0]


@inline
def _butterfly3(a: Any, b: Any, c: Any) -> Any:
    half, root = 0.5, 0.75**0.5
    sum_re, sum_im = b[0] + c[0], b[1] + c[1]
    mid_re, mid_im = a[0] - half * sum_re, a[1] - half * sum_im
    side_re, side_im = root * (b[1] - c[1]), root * (c[0] - b[0])
    return (a[0] + sum_re, a[1] + sum_im), (mid_re + side_re, mid_im + side_im), (mid_re - side_re, mid_im - side_im)


@inline
def _butterfly4(a: Any, b: Any, c: Any, d: Any) -> Any:
    s0, s1, d0, d1 = a[0] + c[0], a[1] + c[1], a[0] - c[0], a[1] - c[1]
    t0, t1, e0, e1 = b[0] + d[0], b[1] + d[1], b[0] - d[0], b[1] - d[1]
    return (s0 + t0, s1 + t1), (d0 + e1, d1 - e0), (s0 - t0, s1 - t1), (d0 - e1, d1 + e0)


@inline
def _forward(data: tuple, twiddles: np.ndarray, each: Any, radix: int) -> None:
    """Decimation in frequency. The rows j, j + stride, ... of a block get a DFT of size `radix`, and its m-th result
    is turned by exp(−2πi jm / block).
    """
    stride, first, stop, origin = each.stride, each.start, each.stop, each.origin
    while first < stop:
        for j in range(stride):
            i, k = first + j, origin + 2 * (radix - 1) * j
            if radix == 4:
                a, b, c, d = _butterfly4(
                    _get(data, i), _get(data, i + stride), _get(data, i + 2 * stride), _get(data, i + 3 * stride)
                )
                _put(data, i + 2 * stride, _turn(c, twiddles, k + 2))
                _put(data, i + 3 * stride, _turn(d, twiddles, k + 4))
            elif radix == 3:
                a, b, c = _butterfly3(_get(data, i), _get(data, i + stride), _get(data, i + 2 * stride))
                _put(data, i + 2 * stride, _turn(c, twiddles, k + 2))
            else:
                c, d = _get(data, i), _get(data, i + stride)
                a, b = (c[0] + d[0], c[1] + d[1]), (c[0] - d[0], c[1] - d[1])
            _put(data, i, a)
            _put(data, i + stride, _turn(b, twiddles, k))
        first += radix * stride


@inline
def _backward(data: tuple, twiddles: np.ndarray, each: Any, radix: int) -> None:
    """The adjoint of `_forward`."""
    stride, first, stop, origin = each.stride, each.start, each.stop, each.origin
    while first < stop:
        for j in range(stride):
            i, k = first + j, origin + 2 * (radix - 1) * j
            a, b = _swap(_get(data, i)), _turn(_swap(_get(data, i + stride)), twiddles, k)
            if radix == 2:
                a, b = (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])
            else:
                c = _turn(_swap(_get(data, i + 2 * stride)), twiddles, k + 2)
                if radix == 4:
                    a, b, c, d = _butterfly4(a, b, c, _turn(_swap(_get(data, i + 3 * stride)), twiddles, k + 4))
                    _put(data, i + 3 * stride, _swap(d))
                else:
                    a, b, c = _butterfly3(a, b, c)
                _put(data, i + 2 * stride, _swap(c))
            _put(data, i, _swap(a))
            _put(data, i + stride, _swap(b))
        first += radix * stride


@inline
def _filtered(value: Any, filters: np.ndarray, lanes: np.ndarray, same: bool, row: int) -> Any:
    """Also swapped, for the inverse."""
    f, k, i = filters, lanes, np.uint64(row)
    if same:
        gains = splat8(f[k[0], i])
    else:
        gains = vector((f[k[0], i], f[k[1], i], f[k[2], i], f[k[3], i], f[k[4], i], f[k[5], i], f[k[6], i], f[k[7], i]))
    gain = in_precision_of(value[0], gains)
    return value[1] * gain, value[0] * gain


@kernel
def convolve(
    values: np.ndarray, passes: np.ndarray, twiddles: np.ndarray, filters: np.ndarray, lanes: np.ndarray
) -> None:
    """Filter the flat `values` (size, LANES) in place; lane l uses the row filters[lanes[l]] from `filter_for`.

    `passes`, PASS (n,), and the flat `twiddles` are from `plan`. The twiddles have the values' precision, which may be
    either. `filters` is (filters, size / 2), and `lanes` uint64 (LANES,).
    """
    rows, same = filters.shape[1], min(lanes) == max(lanes)
    data = values, LANES * rows
    for i in range(rows):
        _put(data, i, _turn(_get(data, i), twiddles, 2 * i))
    for each in passes:
        if each.kind == FILTER:
            for i in range(each.start, each.stop, 4):
                a, b, c, d = _butterfly4(_get(data, i), _get(data, i + 1), _get(data, i + 2), _get(data, i + 3))
                a, b = _filtered(a, filters, lanes, same, i), _filtered(b, filters, lanes, same, i + 1)
                c, d = _filtered(c, filters, lanes, same, i + 2), _filtered(d, filters, lanes, same, i + 3)
                a, b, c, d = _butterfly4(a, b, c, d)
                _put(data, i, _swap(a))
                _put(data, i + 1, _swap(b))
                _put(data, i + 2, _swap(c))
                _put(data, i + 3, _swap(d))
        elif each.kind == FORWARD:
            _forward(data, twiddles, each, 4) if each.radix == 4 else _forward(data, twiddles, each, each.radix)
        else:
            _backward(data, twiddles, each, 4) if each.radix == 4 else _backward(data, twiddles, each, each.radix)
    for i in range(rows):
        _put(data, i, _swap(_turn(_swap(_get(data, i)), twiddles, 2 * i)))
