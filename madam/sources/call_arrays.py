"""The flat arrays of a libmadam call, checked and made into a source."""

import collections
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.sources import arrays
from madam.sources.base import Detector, Pointing
from madam.sources.numeric import numbers

LEAST_GOOD = 1e-3  # a period with a smaller fraction of good samples is dropped
PIECE = 1 << 16


@dataclass(frozen=True)
class CallArrays:
    timestamps: np.ndarray
    pixels: np.ndarray  # (detectors, samples)
    weights: np.ndarray  # (detectors, samples, nnz)
    signal: np.ndarray

    @property
    def nnz(self) -> int:
        return self.weights.shape[2]


def check(
    settings: Settings, names: Sequence[str], timestamps: Any, pixels: Any, pixweights: Any, signal: Any
) -> CallArrays:
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise InputError(f"Detector {name!r} is in dets {count} times. Give each its own name.")
    if settings.nside_cross > settings.nside_map and settings.kfirst:
        raise InputError(
            "nside_cross cannot be above nside_map in a libmadam call, whose pixels are at nside_map. Lower it."
        )
    times, flat_pixels = numbers("timestamps", timestamps), numbers("pixels", pixels)
    weights, flat_signal = numbers("pixweights", pixweights), numbers("signal", signal)
    shape, total = (len(names), times.size), len(names) * times.size
    nnz = weights.size // total if total else 0
    for label, array, expected in (
        ("pixels", flat_pixels, total),
        ("signal", flat_signal, total),
        ("pixweights", weights, total * max(nnz, 1)),
    ):
        if array.size != expected:
            listed = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
            raise InputError(
                f"{label} has {array.size} values, but {len(names)} detectors ({listed}) with {times.size} timestamps "
                f"need {'a multiple of ' * (label == 'pixweights')}{total}."
            )
    if total and flat_pixels.dtype.kind == "f":
        raise InputError("pixels must be integers.")
    in_place = isinstance(signal, np.ndarray) and np.may_share_memory(signal, flat_signal) and signal.flags.writeable
    if settings.write_tod and total and not (in_place and signal.dtype.kind == "f"):
        raise InputError("write_tod destripes signal in place, so it must be a writable, contiguous array of floats.")
    return CallArrays(times, flat_pixels.reshape(shape), weights.reshape(*shape, nnz), flat_signal.reshape(shape))


def source(
    settings: Settings, detectors: Sequence[Detector], edges: np.ndarray, nnz: int, given: CallArrays
) -> arrays.ArraySource:
    assert settings.fsample
    nnz = 1 if settings.temperature_only else nnz

    def good_samples(detector: int, start: int, stop: int, nside: int) -> Pointing:
        name = detectors[detector].name
        pixels = arrays.checked_pixels(given.pixels[detector, start:stop], settings.nside_map, nside, name, start)
        return arrays.weighted_pointing(pixels, given.weights[detector, start:stop], nnz, name, start)

    @functools.lru_cache(1 << 12)
    def nearly_empty(detector: int, period: int) -> bool:
        start, stop = edges[period : period + 2].tolist()
        missing = LEAST_GOOD * (stop - start)
        for first in range(start, stop, PIECE):
            missing -= np.count_nonzero(good_samples(detector, first, min(first + PIECE, stop), 1).pixels >= 0)
            if missing <= 0:
                return False
        return True

    def pointing(detector: int, start: int, stop: int, nside: int) -> Pointing:
        result = good_samples(detector, start, stop, nside)
        if result.pixels.min() >= 0 and _covers_enough(edges, start, stop):
            return result
        first, last = edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)
        cuts = np.clip(edges[first : last + 1], start, stop) - start
        good = np.add.reduceat(result.pixels >= 0, cuts[:-1], dtype=np.int64)
        for k in np.flatnonzero((good > 0) & (good < LEAST_GOOD * np.diff(edges[first : last + 1]))).tolist():
            if nearly_empty(detector, int(first) + k):
                result.pixels[cuts[k] : cuts[k + 1]] = -1
        return result

    return arrays.ArraySource(settings.fsample, nnz, detectors, edges, given.signal, pointing, given.timestamps)


def _covers_enough(edges: np.ndarray, start: int, stop: int) -> bool:
    """Do samples start..stop, all good, vouch for the periods at both of their ends?"""
    for period in edges.searchsorted([start, stop - 1], "right") - 1:
        first, last = edges[period : period + 2].tolist()
        if min(stop, last) - max(start, first) < LEAST_GOOD * (last - first):
            return False
    return True
