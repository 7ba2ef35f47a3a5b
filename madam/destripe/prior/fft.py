"""Circular convolution of 16 real sequences at once, by FFT.

Each vector lane carries one complex sequence, whose real and imaginary parts are two real
sequences with the same symmetric filter. The forward transform leaves its output in digit-reversed
order and the inverse takes it so, which saves both reorderings. The passes go depth first, so all
but the first few stay in the L1 cache. docs/performance.md compares this with scipy.fft.
"""

import functools
from typing import Any

import numpy as np

from madam.destripe.prior.lanes import LANES
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import load8, splat8, store

ROW = 2 * LANES  # one sample of every sequence: the real parts, then the imaginary
MIN_SIZE = 16
LEAF = 64


def size_for(samples: int) -> int:
    """The smallest 2ᵏ or 3 · 2ᵏ that holds them."""
    size = max(MIN_SIZE, 1 << (samples - 1).bit_length())
    return 3 * size // 4 if 3 * size // 4 >= max(samples, 3 * MIN_SIZE) else size


@functools.lru_cache(32)
def plan(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radices from the first pass to the last, the twiddle factors, and each position's frequency."""
    radices = [3] if size % 3 == 0 else []
    bits = (size // 3 if radices else size).bit_length() - 1
    radices += [2] * (bits % 2) + [4] * (bits // 2)
    order = np.zeros(1, np.int64)
    for radix in reversed(radices):
        order = (radix * order + np.arange(radix)[:, None]).ravel()
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size).view(np.float64)
    return np.array(radices), twiddles, order


def filter_for(taps: np.ndarray, size: int) -> np.ndarray:
    """The response, in transform order, of the symmetric kernel with these taps at lags 0, 1, ..."""
    reach = min(taps.size - 1, size // 2 - 1)
    wrapped = np.zeros(size)
    wrapped[: reach + 1] = taps[: reach + 1]
    wrapped[size - reach :] = taps[reach:0:-1]
    order = plan(size)[2]
    return np.fft.rfft(wrapped).real[np.minimum(order, size - order)] / size


@inline
def _get(data: np.ndarray, row: int) -> Any:
    return load8(data, ROW * row), load8(data, ROW * row + LANES)


@inline
def _put(data: np.ndarray, row: int, value: Any) -> None:
    store(data, ROW * row, value[0])
    store(data, ROW * row + LANES, value[1])


@inline
def _turn(value: Any, twiddles: np.ndarray, index: int) -> Any:
    cos, sin = splat8(twiddles[np.uint64(2 * index)]), splat8(twiddles[np.uint64(2 * index + 1)])
    return value[0] * cos - value[1] * sin, value[0] * sin + value[1] * cos


@inline
def _swap(value: Any) -> Any:
    """Exchanging real and imaginary parts before and after a step conjugates that step."""
    return value[1], value[0]


@inline
def _butterfly3(a: Any, b: Any, c: Any) -> Any:
    half, root = splat8(0.5), splat8(0.75**0.5)
    sum_re, sum_im = b[0] + c[0], b[1] + c[1]
    mid_re, mid_im = a[0] - half * sum_re, a[1] - half * sum_im
    side_re, side_im = root * (b[1] - c[1]), root * (c[0] - b[0])
    return (a[0] + sum_re, a[1] + sum_im), (mid_re + side_re, mid_im + side_im), (mid_re - side_re, mid_im - side_im)


@inline
def _butterfly4(a: Any, b: Any, c: Any, d: Any) -> Any:
    s0, s1, d0, d1 = a[0] + c[0], a[1] + c[1], a[0] - c[0], a[1] - c[1]
    t0, t1, e0, e1 = b[0] + d[0], b[1] + d[1], b[0] - d[0], b[1] - d[1]
    return (s0 + t0, s1 + t1), (d0 + e1, d1 - e0), (s0 - t0, s1 - t1), (d0 - e1, d1 + e0)


@kernel
def _forward(data: np.ndarray, twiddles: np.ndarray, start: int, stop: int, block: int, radix: int) -> None:
    """One pass of decimation in frequency over the rows start..stop, in blocks of `block` rows.

    The rows j, j + block/radix, ... of a block get a DFT of size `radix`, and its m-th result is turned by
    exp(−2πi jm / block). `twiddles` holds cos and sin of −2πk / size.
    """
    stride, step = block // radix, twiddles.size // 2 // block
    for first in range(start, stop, block):
        for j in range(stride):
            i, k = first + j, j * step
            if radix == 4:
                a, b, c, d = _butterfly4(
                    _get(data, i), _get(data, i + stride), _get(data, i + 2 * stride), _get(data, i + 3 * stride)
                )
                _put(data, i + 2 * stride, _turn(c, twiddles, 2 * k))
                _put(data, i + 3 * stride, _turn(d, twiddles, 3 * k))
            elif radix == 3:
                a, b, c = _butterfly3(_get(data, i), _get(data, i + stride), _get(data, i + 2 * stride))
                _put(data, i + 2 * stride, _turn(c, twiddles, 2 * k))
            else:
                c, d = _get(data, i), _get(data, i + stride)
                a, b = (c[0] + d[0], c[1] + d[1]), (c[0] - d[0], c[1] - d[1])
            _put(data, i, a)
            _put(data, i + stride, _turn(b, twiddles, k))


@kernel
def _backward(data: np.ndarray, twiddles: np.ndarray, start: int, stop: int, block: int, radix: int) -> None:
    """The adjoint of `_forward`."""
    stride, step = block // radix, twiddles.size // 2 // block
    for first in range(start, stop, block):
        for j in range(stride):
            i, k = first + j, j * step
            a, b = _swap(_get(data, i)), _turn(_swap(_get(data, i + stride)), twiddles, k)
            if radix == 2:
                a, b = (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])
            else:
                c = _turn(_swap(_get(data, i + 2 * stride)), twiddles, 2 * k)
                if radix == 4:
                    a, b, c, d = _butterfly4(a, b, c, _turn(_swap(_get(data, i + 3 * stride)), twiddles, 3 * k))
                    _put(data, i + 3 * stride, _swap(d))
                else:
                    a, b, c = _butterfly3(a, b, c)
                _put(data, i + 2 * stride, _swap(c))
            _put(data, i, _swap(a))
            _put(data, i + stride, _swap(b))


@inline
def _filtered(value: Any, response: np.ndarray, row: int) -> Any:
    gain = load8(response, LANES * row)
    return value[1] * gain, value[0] * gain  # swapped, for the inverse


@kernel
def convolve(
    data: np.ndarray, radices: np.ndarray, twiddles: np.ndarray, filters: np.ndarray, lanes: np.ndarray
) -> None:
    """Filter `data` (size · ROW values) in place; lane l uses the row filters[lanes[l]] from `filter_for`."""
    size, passes = twiddles.size // 2, radices.size - 1  # the last pass is fused with the filter
    blocks = np.empty(passes + 1, np.int64)
    blocks[0] = leaf = size
    for level in range(passes):
        blocks[level + 1] = blocks[level] // radices[level]
        leaf = leaf if leaf <= LEAF else blocks[level + 1]
    response = np.empty(leaf * LANES)
    same = min(lanes) == max(lanes)
    for start in range(0, size, leaf):
        stop = start + leaf
        for level in range(passes):
            block = blocks[level]
            if block <= leaf or start % block == 0:
                _forward(data, twiddles, start, start + max(block, leaf), block, radices[level])
        for lane in range(1 if same else LANES):
            gains = filters[lanes[lane], start:stop]
            for row in range(leaf):
                if same:
                    store(response, LANES * row, splat8(gains[row]))
                else:
                    response[LANES * row + lane] = gains[row]
        for i in range(start, stop, 4):
            a, b, c, d = _butterfly4(_get(data, i), _get(data, i + 1), _get(data, i + 2), _get(data, i + 3))
            row = i - start
            a, b = _filtered(a, response, row), _filtered(b, response, row + 1)
            a, b, c, d = _butterfly4(a, b, _filtered(c, response, row + 2), _filtered(d, response, row + 3))
            _put(data, i, _swap(a))
            _put(data, i + 1, _swap(b))
            _put(data, i + 2, _swap(c))
            _put(data, i + 3, _swap(d))
        for level in range(passes - 1, -1, -1):
            block = blocks[level]
            if block <= leaf or stop % block == 0:
                _backward(data, twiddles, stop - max(block, leaf), stop, block, radices[level])
