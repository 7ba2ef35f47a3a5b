"""A map of which each detector sees a little more or less than the others, as when their bandpasses differ."""

from collections.abc import Iterator
from dataclasses import dataclass

from madam.config.keys import Settings
from madam.templates.template import Columns, Source, Template


def name_of(number: int) -> str:
    return f"sky {number + 1}"


@dataclass(frozen=True)
class SkyTemplate(Template):
    """Each detector has one amplitude. What they have in common is sky, so they sum to zero."""

    number: int  # in `file_sky_template`, from 0
    key = "file_sky_template"
    size = 1
    periods = 0
    is_shared = False
    is_calibration = True
    sums_to_zero = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return name_of(self.number)

    def in_segment(self, source: Source, row: int, start: int, stop: int) -> Columns:
        return lambda first, last: source.sky_template(self.number, row, first, last)[None]


def asked_for(settings: Settings, source: Source) -> Iterator[Template]:
    if not settings.file_gains_apply:
        yield from map(SkyTemplate, range(len(settings.file_sky_template)))
