"""A timeline of the user's own, such as a thermometer's, that each detector follows by some amount."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.templates.template import Columns, Source, Template, bridged

ROUNDING = 1e-12  # of its values; a timeline that varies less is constant


def _centred(values: np.ndarray) -> np.ndarray:
    filled = bridged(values)
    return filled - filled.mean() if np.ptp(filled) > ROUNDING * np.abs(filled).max() else np.zeros(values.size)


@dataclass(frozen=True)
class Timeline(Template):
    """Its one column is the timeline less its mean in the period."""

    name: str
    is_shared: bool = True
    key = "template"
    size = 1
    has_level = True

    def in_segment(self, source: Source, row: int, start: int, stop: int) -> Columns:
        whole = functools.cache(lambda: _centred(source.auxiliary(self.name, row, start, stop)))
        return lambda first, last: whole()[None, first - start : last - start]


def asked_for(settings: Settings, source: Source) -> Iterator[Template]:
    for name in settings.template:
        if name not in source.auxiliary_names:
            raise InputError(
                f"template names {name!r}, and this input has no such timeline. It must be a shared field of TOAST's, "
                "a column of dataset.common, or one of the templates that are passed to make_maps."
            )
        yield Timeline(name, source.auxiliary_names[name])
