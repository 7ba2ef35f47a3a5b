"""Finding, from the data, detectors with the same pixels and opposite Q and U weights."""

from collections import defaultdict

import numpy as np

from madam.destripe.samples import STEPS
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.pointing.grid import PixelGrid
from madam.timelines.pixel_weights import Pointing
from madam.timelines.timelines import Timelines

TOLERANCE = np.float32(2.0**-21)  # the rounding of an angle stored in single precision
MOST_APART = 0.25  # of a pair's samples; beyond that, sharing the rest is not worth it
PROBE = 128  # samples


@kernel
def _mark_unequal(a: np.ndarray, b: np.ndarray, apart: np.ndarray) -> None:
    """Overwrite `apart`, bool (samples,), with whether the pixels `a` and `b`, int32 (samples,), differ."""
    prefer_wide_vectors()
    for i in range(a.size):
        apart[i] = a[i] != b[i]


@kernel
def _mark_uncancelled(a: np.ndarray, b: np.ndarray, pixels: np.ndarray, apart: np.ndarray) -> None:
    """Also set `apart` where an unflagged sample's weights `a` and `b` are not opposite.

    All are (samples,): the weights float32, `pixels` int32, and `apart` bool.
    """
    prefer_wide_vectors()
    for i in range(a.size):
        apart[i] |= (abs(a[i] + b[i]) > TOLERANCE) & (pixels[i] >= 0)


def samples_apart(a: Pointing, b: Pointing, known_opposite: bool = False) -> np.ndarray:
    """Where two detectors cannot share an entry."""
    apart = np.ones(a.pixels.size, bool)
    if a.weights is None and b.weights is None:
        _mark_unequal(a.pixels, b.pixels, apart)
        if a.q is not None and not known_opposite:
            _mark_uncancelled(a.q, b.q, a.pixels, apart)
            _mark_uncancelled(a.u, b.u, a.pixels, apart)
        if a.x is not None and a.x is not b.x:
            apart |= (np.hypot(a.x - b.x, a.y - b.y) > 1 / STEPS) & (a.pixels >= 0)  # type: ignore[operator]
    return apart


def _match(probes: dict[int, Pointing]) -> list[tuple[int, int]]:
    """Among detectors with equal pixels: sorted by a weight, partners lie at opposite ends."""

    def key(detector: int) -> float:
        pixels, q, u, *_ = probes[detector]
        return 0.0 if q is None or u is None else float(q[pixels.argmax()] + 0.618 * u[pixels.argmax()])

    order, pairs = sorted(probes, key=key), []
    low, high = 0, len(order) - 1
    while low < high:
        if samples_apart(probes[order[low]], probes[order[high]]).mean() <= MOST_APART:
            pairs.append((min(order[low], order[high]), max(order[low], order[high])))
            low, high = low + 1, high - 1
        elif key(order[low]) + key(order[high]) < 0:
            low += 1
        else:
            high -= 1
    return pairs


def group_detectors(
    timelines: Timelines, detectors: list[int], start: int, stop: int, pixel_grid: PixelGrid
) -> list[tuple[int, ...]]:
    """Likely pairs, and the rest alone. Each chunk is checked again when it is read."""
    left = set(detectors)
    pairs = [pair for pair in timelines.pointer.opposite_pairs if left.issuperset(pair)]
    left.difference_update(*pairs)
    for fraction in (0, 0.013, 0.31, 0.62):  # more than one place, in case of flags
        first = start + int(fraction * (stop - start))
        if len(left) < 2 or first == stop:
            break
        alike: dict[bytes, dict[int, Pointing]] = defaultdict(dict)
        flagged = False
        for detector in sorted(left):
            probe = timelines.pointing(detector, first, min(first + PROBE, stop), pixel_grid)
            flagged |= probe.pixels.min() < 0
            if probe.pixels.max() >= 0:
                alike[probe.pixels.tobytes()][detector] = probe
        pairs += [pair for probes in alike.values() for pair in _match(probes)]
        left.difference_update(*pairs)
        if not flagged:
            break
    return sorted([*pairs, *((detector,) for detector in left)])
