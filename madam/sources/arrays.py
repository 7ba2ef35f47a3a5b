"""Samples that are already in this rank's memory. They are read in place."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.parallel.team import Team
from madam.products.headers import Card
from madam.sources.base import Detector, Pointing, Source, TodWriter

PointingOf = Callable[[int, int, int, int], Pointing]  # as Source.pointing
LEAST_POLARISED = 0.1  # weaker Q and U weights would lose digits as multiples of 2⁻²⁴


@kernel
def _split_weights(pixels: np.ndarray, weights: np.ndarray, q: np.ndarray, u: np.ndarray) -> bool:
    """Copy out q and u. True if every unflagged sample has weights that the packed pointing can hold."""
    prefer_wide_vectors()
    unusual = strong = polarised = False
    for i in range(pixels.size):
        good = pixels[i] >= 0
        one, c, s = weights[3 * i], weights[3 * i + 1], weights[3 * i + 2]
        q[i], u[i] = c if good else np.float32(0), s if good else np.float32(0)
        unusual |= good & ~((one == 1) & (abs(c) <= np.float32(1.001)) & (abs(s) <= np.float32(1.001)))
        strong |= good & (abs(c) + abs(s) >= np.float32(LEAST_POLARISED))
        polarised |= good & ((c != 0) | (s != 0))
    return not unusual and strong == polarised


@kernel
def _flag_weightless(pixels: np.ndarray, weights: np.ndarray) -> None:
    for i in range(pixels.size):
        weighted = False
        for j in range(weights.shape[1]):
            weighted |= weights[i, j] != 0
        if not weighted:
            pixels[i] = -1


@kernel
def _copy_pixels(given: np.ndarray, shift: int, count: int, pixels: np.ndarray) -> bool:
    prefer_wide_vectors()
    bad = False
    for i in range(given.size):
        bad |= (given[i] < -1) | (given[i] >= count)
        pixels[i] = given[i] >> shift
    return not bad


def checked_pixels(given: np.ndarray, nside: int, wanted: int, name: str, start: int) -> np.ndarray:
    """A copy at the resolution `wanted`. `start` numbers the first sample in a message."""
    pixels, count = np.empty(given.size, np.int32), 12 * nside**2
    given = np.ascontiguousarray(given, np.int32 if given.dtype == np.int32 else np.int64)
    if not _copy_pixels(given, 2 * (nside.bit_length() - wanted.bit_length()), count, pixels):
        at = int(np.argmax((given < -1) | (given >= count)))
        raise InputError(
            f"Detector {name!r}: sample {start + at} has pixel {given[at]}. Pixels are NESTED at nside_map = {nside}, "
            f"from 0 to {count - 1}, or -1 for a flag."
        )
    return pixels


def weighted_pointing(pixels: np.ndarray, weights: np.ndarray, nnz: int, name: str, start: int) -> Pointing:
    """From weights of shape (samples, any). All-zero weights flag a sample; with nnz = 1 they do nothing else."""
    weights = np.ascontiguousarray(weights, np.float32 if weights.dtype == np.float32 else np.float64)
    for flagged in (False, True):  # most chunks have no all-zero weights to look for
        if flagged:
            _flag_weightless(pixels, weights)
        if nnz == 3:
            q, u = np.empty((2, pixels.size), np.float32)
            if _split_weights(pixels, weights.reshape(-1), q, u):
                return Pointing(pixels, q, u)
    if not np.isfinite(weights.sum()):
        bad = ~np.isfinite(weights).all(axis=1)
        if np.any(bad & (pixels >= 0)):
            at = start + int(np.argmax(bad & (pixels >= 0)))
            raise InputError(
                f"Detector {name!r}: the pointing weights of sample {at} are not finite. Flag it with pixel -1."
            )
        weights = np.where(bad[:, None], 0, weights)
    return Pointing(pixels) if nnz == 1 else Pointing(pixels, weights=weights.astype(float))


def period_edges(starts: np.ndarray, samples: int, warn: Callable[[str, str], None]) -> np.ndarray:
    """From the index of each period's first sample. Empty periods are dropped."""
    if samples == 0:
        return np.zeros(1, np.int64)
    if not np.all((starts >= 0) & (starts <= samples) & (starts % 1 == 0)) or np.any(starts[1:] < starts[:-1]):
        raise InputError(
            f"periods must hold the index of each period's first sample, rising from 0 to at most {samples}."
        )
    if not starts.size or starts[0]:
        warn("periods", "periods does not start with 0. The samples before its first entry are one more period.")
    return np.unique(np.concatenate([[0], starts.astype(np.int64), [samples]]))


class ArraySource(Source):
    shared = False
    first_sample = 0  # in the whole timeline; the clock where there are no timestamps

    def __init__(
        self,
        fsample: float,
        nnz: int,
        detectors: Sequence[Detector],
        edges: np.ndarray,
        signal: np.ndarray,
        pointing: PointingOf,
        timestamps: np.ndarray | None = None,
    ) -> None:
        """`signal` is (detectors, samples)."""
        self.fsample, self.nnz, self.detectors, self.period_edges = fsample, nnz, detectors, edges
        self._signal, self._pointing, self._timestamps = signal, pointing, timestamps
        if timestamps is not None:
            starts = edges[1:-1]
            self.breaks = starts[np.abs((timestamps[starts] - timestamps[starts - 1]) * fsample - 1) >= 0.5].tolist()

    def pointing(self, detector: int, start: int, stop: int, nside: int) -> Pointing:
        return self._pointing(detector, start, stop, nside)

    def signal(self, detector: int, start: int, stop: int) -> np.ndarray:
        return np.require(self._signal[detector, start:stop], np.float64, ["C", "W", "A"])

    def times(self, start: int, stop: int) -> np.ndarray:
        return (
            super().times(self.first_sample + start, self.first_sample + stop)
            if self._timestamps is None
            else self._timestamps[start:stop]
        )

    @contextlib.contextmanager
    def tod_writer(
        self, team: Team, settings: Settings, span: tuple[int, int], cards: Sequence[Card], published: list[Path]
    ) -> Iterator[TodWriter]:
        def write(detector: int, start: int, values: np.ndarray) -> None:
            self._signal[detector, start : start + values.size] = values

        yield write

    def describe(self) -> dict[str, object]:
        return {"source": "arrays"}
