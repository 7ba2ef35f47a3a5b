"""Does PSI include the polariser's angle? The two detectors of a horn show it: they differ by that angle, or not."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from madam.errors import InputError
from madam.formats.fits.tables import TableReader
from madam.formats.planck.days import Day
from madam.formats.planck.rimo import Entry
from madam.timelines.weights import horn_of

TOLERANCE = 10.0  # degrees
PROBE = 2048  # samples
DAYS = 8  # the most that are tried


def _pairs(day: Day, rimo: Mapping[str, Entry]) -> Iterator[tuple[str, str]]:
    horns = defaultdict(list)
    for name in day.signals.keys() & rimo.keys():
        horns[horn_of(rimo[name].name)].append(name)
    for horn, names in sorted(horns.items()):
        if horn and len(names) == 2:
            yield min(names), max(names)


def _apart(degrees: float | np.ndarray) -> np.ndarray:
    """From 0 to 90."""
    return np.abs((np.asarray(degrees) + 90) % 180 - 90)


def _difference(day: Day, pair: tuple[str, str], reader: TableReader) -> float | None:
    """The median of |ΔPSI| in degrees, over some samples without any flag of invalid data."""
    found = []
    for start in sorted({day.samples * k // 4 for k in range(4)} if day.samples else ()):
        span = start, min(start + PROBE, day.samples)
        first, second = (
            reader.read(own.table, own.values[2:], *span)[0] for own in map(day.pointings.__getitem__, pair)
        )
        good = (np.abs(first) < 100) & (np.abs(second) < 100)
        for own in (day.clock, *(day.signals[name] for name in pair)):
            good &= reader.read_with_flags(own.table, (), own.flags, *span)[1][0] & 1 == 0
        found += _apart(np.degrees(first[good] - second[good])).tolist()
    return float(np.median(found)) if found else None


def psi_includes_polariser(days: Sequence[Day], rimo: Mapping[str, Entry]) -> tuple[bool, str] | None:
    """The answer and the evidence; None if no horn has both of its detectors."""
    reader, verdicts = TableReader(), dict[bool, str]()
    for day in itertools.islice((each for each in days if any(_pairs(each, rimo))), DAYS):
        for pair in _pairs(day, rimo):
            first, second = (rimo[name] for name in pair)
            expected, measured = float(_apart(first.polariser - second.polariser)), _difference(day, pair, reader)
            if measured is None or not expected > 2 * TOLERANCE:
                continue
            evidence = f"the PSI of {first.name} and {second.name} differ by {measured:.1f}°"
            if measured > TOLERANCE and not math.isclose(measured, expected, abs_tol=TOLERANCE):
                raise InputError(
                    f"In day {day.number}, {evidence}: neither 0° nor the RIMO's {expected:.1f}°. "
                    "Check the RIMO, or set dataset.psi_includes_pol."
                )
            verdicts.setdefault(measured > TOLERANCE, evidence)
        if verdicts:
            break
    if len(verdicts) > 1:
        raise InputError(f"The horns disagree: {' but '.join(verdicts.values())}. Set dataset.psi_includes_pol.")
    return next(iter(verdicts.items()), None)
