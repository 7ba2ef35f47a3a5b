"""For scaling.py: one core's memory bandwidth, and our FFT filter against scipy's."""

import timeit

import numpy as np
import scipy.fft

from madam.destripe.prior import fft
from madam.kernels import buffers

values = buffers.zeros(30_000_000)
values[:] = 1
print(f"one core reads memory at\t{values.nbytes / min(timeit.repeat(values.max, number=1, repeat=5)) / 1e9:.1f} GB/s")

size, lanes = 8192, np.zeros(8, np.uint64)
data, rows, response = buffers.zeros(8 * size), np.ones((8, size)), np.ones(size // 2 + 1)
arguments = data, *fft.plan(size, data.dtype), fft.filter_for(np.ones(1), size)[None], lanes
ours = min(timeit.repeat(lambda: fft.convolve(*arguments), number=20, repeat=5))
theirs = min(timeit.repeat(lambda: scipy.fft.irfft(scipy.fft.rfft(rows) * response), number=20, repeat=5))
print(
    f"filtering 8192 baselines by FFT\t{ours / 20 / data.size * 1e9:.1f} ns each, {theirs / ours:.1f}× as fast as "
    "scipy.fft"
)
