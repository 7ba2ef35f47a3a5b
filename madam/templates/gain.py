"""A small change of each detector's gain: the signal that it is expected to see, in each run of periods."""

from collections.abc import Iterator
from dataclasses import dataclass

from madam.config.keys import Settings
from madam.templates.template import Columns, Source, Template

NAME = "gain"
LARGEST_ERROR = 0.02  # a gain that is measured worse than this is drawn towards its neighbours'


@dataclass(frozen=True)
class Gain(Template):
    """estimate/gains.py finds the gains that it is a change of, and the sky that it expects."""

    periods: int
    sums_to_zero: bool = True  # so the mean gain is held
    name = NAME
    key = "gain_periods"
    size = 1
    is_shared = False
    is_calibration = True
    least_weight = LARGEST_ERROR**-2

    def in_segment(self, source: Source, row: int, start: int, stop: int) -> Columns:
        return lambda first, last: source.expected_signal(row, first, last)[None]


def asked_for(settings: Settings, source: Source) -> Iterator[Template]:
    if settings.gain_periods and not settings.file_gains_apply:
        yield Gain(settings.gain_periods)
