"""When files start, by their TIME0."""

import datetime
import itertools
from collections.abc import Iterable, Sequence

from madam.formats.tables.columns import FileTable
from madam.timelines.gaps import LEAST_GAP, without_wander

DAY = 86400
MJD_RANGE = (15_000, 100_000)


def _may_be_days(time: float | str, difference: float, duration: float) -> bool:
    """Text may be. So may a number as large as an MJD, if in seconds the files would all but coincide."""
    return isinstance(time, str) or (MJD_RANGE[0] < time < MJD_RANGE[1] and abs(difference) < duration / 100)


def _seconds_between(before: FileTable, after: FileTable, fsample: float) -> list[float]:
    """What the difference of their TIME0 may mean; nothing unless both have one."""
    if before.time is None or after.time is None:
        return []
    try:
        difference = float(after.time) - float(before.time)
        in_days = _may_be_days(after.time, difference, before.samples / fsample)
        return [difference, DAY * difference] if in_days else [difference]
    except ValueError:
        try:
            first, second = (datetime.datetime.fromisoformat(str(each.time).strip()) for each in (before, after))
            return [(second - first).total_seconds()]
        except (ValueError, TypeError):
            return []


def starts_after(before: FileTable, after: FileTable, samples: int, fsample: float) -> bool:
    """Does `after` start that many samples later than `before`? Yes, unless both have a TIME0 that says otherwise."""
    gaps = _seconds_between(before, after, fsample)
    return not gaps or any(abs(gap - samples / fsample) < max(LEAST_GAP / fsample, 2e-3) for gap in gaps)


def gaps_between(timelines: Iterable[Sequence[FileTable]], fsample: float) -> dict[int, float]:
    """By file number, the seconds missing before each file whose TIME0 says that it does not follow the last."""
    gaps = {}
    for own in timelines:
        filled = [(number, each) for number, each in enumerate(own) if each.samples]
        for (_, before), (number, after) in itertools.pairwise(filled):
            if not starts_after(before, after, before.samples, fsample):
                missing = [each - before.samples / fsample for each in _seconds_between(before, after, fsample)]
                gaps[number] = next((each for each in missing if each >= 0), missing[0])
    return without_wander(gaps, fsample)
