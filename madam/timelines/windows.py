"""A few short stretches that stand for all the data, for checks that must cost far less than a pass."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madam.timelines.plan import Plan


class Window(NamedTuple):
    row: int
    centre: int  # a sample of this rank
    weight: float  # the detector's C⁻¹ there


def spread_windows(plan: Plan, count: int) -> Iterator[Window]:
    """This rank's, of `count` places among all detectors and times. The same on any number of ranks.

    Each lies at random within an equal share of the samples, so that no rhythm of the scan can hide from them.
    """
    layout = plan.layout
    random = np.random.default_rng(0)
    sizes = np.array([len(each.names) * np.ptp(each.period_edges) for each in layout.groups])
    ends = np.cumsum(sizes)
    places = (np.arange(count) + random.random(count)) * ends[-1] / count
    parts = {part.group: part for part in layout.parts}
    low, high = plan.sample_range

    for place, which_detector in zip(places.tolist(), random.random(count).tolist(), strict=True):
        group = int(ends.searchsorted(place, "right"))
        if group not in parts:
            continue
        rows = list(parts[group].names)
        first = layout.groups[group].period_edges[0] - layout.origin
        centre = int(first + (place - ends[group] + sizes[group]) // len(rows))
        row = rows[int(which_detector * len(rows))]
        if low <= centre < high and (weight := float(plan.weights[row].at(np.array(centre)))):
            yield Window(row, centre, weight)


def stretch_around(centre: int, size: int, edges: np.ndarray) -> tuple[int, int]:
    """The start and stop of up to `size` samples that hold `centre` and cross none of the `edges`."""
    after = int(edges.searchsorted(centre, "right"))
    low, high = int(edges[after - 1]), int(edges[after])
    start = max(min(centre - size // 2, high - size), low)
    return start, min(start + size, high)
