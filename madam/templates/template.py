"""What a kind of template must give, and what it may read. docs/architecture.md has an example."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

Columns = Callable[[int, int], np.ndarray]  # start and stop, within the segment -> finite values (size, samples)


class Source(Protocol):
    """The timelines."""

    @property
    def fsample(self) -> float:
        """In Hz."""

    @property
    def auxiliary_names(self) -> Mapping[str, bool]:
        """For each, whether all detectors share it."""

    def auxiliary(self, name: str, row: int, start: int, stop: int) -> np.ndarray:
        """NaN where it has no value, or all detectors are flagged."""

    def plate_angles(self, start: int, stop: int) -> np.ndarray | None:
        """In radians; None without a plate."""

    def has_plate(self) -> bool:
        """In any observation."""

    def sky_template(self, number: int, row: int, start: int, stop: int) -> np.ndarray:
        """One of `file_sky_template`, as this detector scans it."""

    def expected_signal(self, row: int, start: int, stop: int) -> np.ndarray:
        """The sky and the dipoles, as far as they are known."""


class Template(ABC):
    """The baselines own the constant, so no column need have it. A column of zeros is left out."""

    name: str  # of its amplitudes, in files and in `Result`
    key: str  # that asks for it
    size: int  # of columns
    is_shared = True
    periods = 1  # in a segment; 0 is all
    sums_to_zero = False  # each column's amplitudes, over all detectors and segments
    least_weight = 0.0  # a prior makes up what the data lack of this inverse variance, for each amplitude
    is_calibration = False  # its amplitudes go with the gains, and get errors
    has_level = False  # what it stands for has a mean of its own in each period, so the prior starts anew there

    @abstractmethod
    def in_segment(self, source: Source, row: int, start: int, stop: int) -> Columns:
        """For the segment with these samples. A shared template ignores the row."""


def bridged(values: np.ndarray) -> np.ndarray:
    """With straight lines in place of what is not finite; zeros if nothing is."""
    good = np.isfinite(values)
    if good.all():
        return values
    if not good.any():
        return np.zeros(values.size)
    filled = values.copy()
    filled[~good] = np.interp(np.flatnonzero(~good), np.flatnonzero(good), values[good])
    return filled
