"""What all files of a data set must agree on."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeVar

from madam.config.keys import Settings
from madam.errors import InputError
from madam.formats.signal_units import SignalUnits, Stored, reconcile
from madam.timelines.dataset import Observation

RATE_TOLERANCE = 1e-4


class Sampled(Protocol):
    @property
    def path(self) -> str: ...

    @property
    def fsample(self) -> float: ...


File = TypeVar("File", bound=Sampled)


def common_rate(rates: Mapping[str, float]) -> float:
    """`rates` is by file, or by detector."""
    first, rate = next(iter(rates.items()))
    for name, other in rates.items():
        if not 0 < other < math.inf:
            raise InputError(f"{name} has the sampling rate {other:g} Hz. Write it again.")
        if not math.isclose(rate, other, rel_tol=RATE_TOLERANCE):
            raise InputError(f"{first} is sampled at {rate:g} Hz and {name} at {other:g}. Map one rate at a time.")
    return rate


def common_unit(
    units: Mapping[str, Mapping[str, str]], weights: Mapping[str, float], settings: Settings
) -> SignalUnits:
    """`units` is by file and component, in time order."""
    found: dict[Stored, str] = {}
    for path, own in units.items():
        for name, unit in own.items():
            found.setdefault((name, unit), f"{name!r} of {path}")
    return reconcile(found, weights, settings)


def at_one_rate(files: Sequence[File], is_used: Callable[[File], bool]) -> tuple[list[File], float]:
    """The rate of the files in use, and all that have it. The others hold no detector of this run."""
    rate = common_rate({each.path: each.fsample for each in files if is_used(each)})
    return [each for each in files if math.isclose(each.fsample, rate, rel_tol=RATE_TOLERANCE)], rate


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
                    "Narrow dataset.files to one of them, or if two detectors have the same name, rename one."
                )
            ends[detector.name] = own
