"""What all files of a data set must agree on."""

import math
from collections.abc import Mapping, Sequence

from madam.config.keys import Settings
from madam.errors import InputError
from madam.timelines.dataset import Observation

RATE_TOLERANCE = 1e-4


def common_rate(rates: Mapping[str, float]) -> float:
    """`rates` is by file, or by detector."""
    first, rate = next(iter(rates.items()))
    for name, other in rates.items():
        if not 0 < other < math.inf:
            raise InputError(f"{name} has the sampling rate {other:g} Hz. Write it again.")
        if not math.isclose(rate, other, rel_tol=RATE_TOLERANCE):
            raise InputError(f"{first} is sampled at {rate:g} Hz and {name} at {other:g}. Map one rate at a time.")
    return rate


def common_unit(units: Mapping[str, Mapping[str, str]], weights: Mapping[str, float], settings: Settings) -> str:
    """`units` is by file and component. A component with a weight may be in another unit, which the weight converts."""
    named = {
        unit: f"{name!r} of {path}"
        for path, own in units.items()
        for name, unit in own.items()
        if unit and weights[name] == 1
    }
    if len(named) > 1 and not settings.unit_tod:
        (one, first), (two, second) = list(named.items())[:2]
        raise InputError(
            f"{first} is in {one} and {second} in {two}: the units differ. "
            "Give one a weight in dataset.components, or set unit_tod if they mean the same."
        )
    return next(iter(named), "")


def require_no_repeats(observations: Sequence[Observation], fsample: float) -> None:
    """Refuse two that hold the same detector at the same time, as a file and its copy do. They are in time order."""
    ends: dict[str, tuple[float, str]] = {}
    for each in observations:
        start = each.start_time or 0.0
        own = start + (each.samples - 1) / fsample, each.name
        for detector in each.detectors if each.samples else ():
            end, other = ends.get(detector.name, (-math.inf, ""))
            if start < end - (each.samples - 1) / fsample / 2:  # a small overlap is no copy
                raise InputError(
                    f"{other} and {each.name} both hold detector {detector.name!r} at the same time. "
                    "Narrow dataset.files to one of them."
                )
            ends[detector.name] = own
