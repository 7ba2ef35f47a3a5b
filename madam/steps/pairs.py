"""Finding, from the data, detectors with the same pixels and opposite Q and U weights."""

from collections import defaultdict

import numpy as np

from madam.compiled import kernel
from madam.sources.base import Pointing, Source

TOLERANCE = np.float32(2.0**-21)  # the rounding of an angle stored in single precision
PROBE = 128  # samples


@kernel
def _cancel(a: np.ndarray, b: np.ndarray, pixels: np.ndarray) -> bool:
    apart = 0
    for i in range(a.size):
        apart |= (abs(a[i] + b[i]) > TOLERANCE) & (pixels[i] >= 0)
    return apart == 0


def are_opposite(a: Pointing, b: Pointing) -> bool:
    if a.weights is not None or b.weights is not None or not np.array_equal(a.pixels, b.pixels):
        return False
    return a.q is None or (_cancel(a.q, b.q, a.pixels) and _cancel(a.u, b.u, a.pixels))


def _match(probes: dict[int, Pointing]) -> list[tuple[int, int]]:
    """Among detectors with equal pixels: sorted by a weight, partners lie at opposite ends."""

    def key(detector: int) -> float:
        pixels, q, u, _ = probes[detector]
        return 0.0 if q is None or u is None else float(q[pixels.argmax()] + 0.618 * u[pixels.argmax()])

    order, pairs = sorted(probes, key=key), []
    low, high = 0, len(order) - 1
    while low < high:
        if are_opposite(probes[order[low]], probes[order[high]]):
            pairs.append((min(order[low], order[high]), max(order[low], order[high])))
            low, high = low + 1, high - 1
        elif key(order[low]) + key(order[high]) < 0:
            low += 1
        else:
            high -= 1
    return pairs


def group_detectors(source: Source, detectors: list[int], start: int, stop: int, nside: int) -> list[tuple[int, ...]]:
    """Likely pairs, and the rest alone. Each chunk is checked again when it is read."""
    left = set(detectors)
    pairs = [pair for pair in source.opposite_pairs if left.issuperset(pair)]
    left.difference_update(*pairs)
    for fraction in (0, 0.013, 0.31, 0.62):  # more than one place, in case of flags
        first = start + int(fraction * (stop - start))
        if len(left) < 2 or first == stop:
            break
        alike: dict[bytes, dict[int, Pointing]] = defaultdict(dict)
        flagged = False
        for detector in sorted(left):
            probe = source.pointing(detector, first, min(first + PROBE, stop), nside)
            flagged |= probe.pixels.min() < 0
            if probe.pixels.max() >= 0:
                alike[probe.pixels.tobytes()][detector] = probe
        pairs += [pair for probes in alike.values() for pair in _match(probes)]
        left.difference_update(*pairs)
        if not flagged:
            break
    return sorted([*pairs, *((detector,) for detector in left)])
