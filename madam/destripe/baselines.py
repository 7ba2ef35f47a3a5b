"""F of Eq. 3: which samples belong to which baseline, and the functions fitted to each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from madam.kernels.compiled import kernel

Amplitudes = Callable[[int, int, int], np.ndarray]  # detector, first and last baseline -> (baselines, basis size)


@kernel
def _edges(
    period_edges: np.ndarray, firsts: np.ndarray, length: int, opening: int, first: int, last: int
) -> np.ndarray:
    """int64 (last − first + 1,): the first sample of each of these baselines, and the end of the last.

    `period_edges` and `firsts` are int64 (periods + 1,): each period's first sample and first baseline. `opening` is
    the period of the baseline `first`.
    """
    out = np.full(last - first + 1, period_edges[-1])
    for period in range(opening, firsts.size - 1):
        if firsts[period] > last:
            break
        low = max(firsts[period], first)
        own = out[low - first : firsts[period + 1] - first]
        origin = period_edges[period] + (low - firsts[period]) * length
        for i in range(own.size):
            own[i] = origin + i * length
    return out


class BaselineGrid:
    """Baselines of `length` samples restart at each period, and the last takes what is left."""

    def __init__(self, period_edges: np.ndarray, length: int | None) -> None:
        self.period_edges = np.ascontiguousarray(period_edges, np.int64)
        sizes = np.diff(self.period_edges)
        self.length = min(length or 1 << 62, int(sizes.max(initial=1)))
        self.period_firsts = np.concatenate([[0], np.cumsum(-(-sizes // self.length))])
        self.count = int(self.period_firsts[-1])

    def edges(self, first: int, last: int) -> np.ndarray:
        """The first sample of baselines first..last, and the end of the last."""
        if first >= self.count:
            return self.period_edges[-1:].copy()
        opening = self.period_firsts.searchsorted(first, "right") - 1
        return _edges(self.period_edges, self.period_firsts, self.length, opening, first, last)

    def start_of(self, baseline: int) -> int:
        return int(self.edges(baseline, baseline)[0])

    def holding(self, sample: int) -> int:
        """The baseline that holds a sample; `count` for samples past the end."""
        if sample >= self.period_edges[-1]:
            return self.count
        period = self.period_edges.searchsorted(sample, "right") - 1
        return int(self.period_firsts[period] + (sample - self.period_edges[period]) // self.length)

    def holding_each(self, samples: np.ndarray) -> np.ndarray:
        """The same for an array of samples before the end."""
        periods = self.period_edges.searchsorted(samples, "right") - 1
        return self.period_firsts[periods] + (samples - self.period_edges[periods]) // self.length


@kernel
def _subtract_constants(signal: np.ndarray, edges: np.ndarray, amplitudes: np.ndarray, out: np.ndarray) -> None:
    """out = signal − its baseline's amplitude.

    `signal` and `out` are (samples,), `amplitudes` is (baselines,), and `edges` int64 (baselines + 1,).
    """
    for b in range(edges.size - 1):
        for i in range(max(edges[b], 0), min(edges[b + 1], signal.size)):
            out[i] = signal[i] - amplitudes[b]


@dataclass(frozen=True)
class Basis:
    """The functions of one baseline: orders 0 to `order` of a family."""

    family: str = "legendre"
    order: int = 0

    @property
    def size(self) -> int:
        return self.order + 1

    @property
    def starts_with_constant(self) -> bool:
        return self.family != "chebyshev"

    @property
    def is_constant(self) -> bool:
        return self.order == 0 and self.starts_with_constant

    def values(self, edges: np.ndarray, samples: int) -> np.ndarray:
        """(samples, size). `edges` count from the first sample, and may reach beyond both ends."""
        if self.is_constant:
            return np.ones((samples, 1))
        present = np.diff(np.clip(edges, 0, samples))
        position = np.arange(samples) - np.repeat(edges[:-1], present)
        length = np.repeat(np.diff(edges), present)
        orders = np.arange(self.size)
        if self.family == "fourier":
            phase = (np.pi * position / length)[:, None] * (orders + orders % 2)
            return np.where(orders % 2, np.sin(phase), np.cos(phase))
        x = (2 * position + 1) / length - 1
        if self.family == "chebyshev":  # the second kind, times the root of its weight function
            angle = np.arccos(x)[:, None]
            return np.sin((orders + 1) * angle) / np.sqrt(np.sin(angle))
        if self.family == "polynomial":
            return x[:, None] ** orders
        return np.ascontiguousarray(np.polynomial.legendre.legvander(x, self.order))

    def subtract(self, signal: np.ndarray, edges: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """y − F a, for amplitudes of shape (baselines, size)."""
        if self.is_constant:
            out = np.empty_like(signal)
            _subtract_constants(signal, edges, amplitudes.reshape(-1), out)
            return out
        spread = np.repeat(amplitudes, np.diff(np.clip(edges, 0, signal.size)), axis=0)
        return signal - np.einsum("ik,ik->i", spread, self.values(edges, signal.size))
