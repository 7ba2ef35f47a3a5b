"""The observer's velocity around the Sun: from the input, from a table, or from the dates. It is in km/s."""

import functools
import warnings
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from madam.errors import InputError

if TYPE_CHECKING:
    from madam.timelines.timelines import Timelines

DAY, MJD_ZERO = 86400.0, 2400000.5
KM_IN_AU = 149597870.7
ORBIT_SIZES = {"earth": 1.0, "l2": 1.01}  # L2 keeps pace with the Earth, 1.5 million km further out
AROUND_L2 = 1.5e-4  # of the gains' scale, from a satellite's unknown path around it, at some 100 m/s
STEPS_IN_DAY = 4  # of the ephemeris; between them it is good to 0.1 m/s
SPEEDS = 15.0, 60.0  # of any observer near the Earth's orbit


def seconds_of(timelines: "Timelines", samples: np.ndarray) -> np.ndarray:
    """Of some rising samples, on the data's own clock. Unlike `Timelines.times`, it counts the gaps between files."""
    if timelines.has_time_stamps:
        return timelines.times(int(samples[0]), int(samples[-1]) + 1)[samples - samples[0]]
    after_gaps, lost = timelines.lost_seconds
    return (timelines.first_sample + samples) / timelines.fsample + lost[after_gaps.searchsorted(samples, "right")]


def require_plausible(velocities: np.ndarray, source: str) -> None:
    """`velocities` is (n, 3)."""
    speeds = np.linalg.norm(velocities, axis=1)
    for speed in speeds[~((speeds > SPEEDS[0]) & (speeds < SPEEDS[1]))][:1]:
        raise InputError(
            f"{source} has a speed of {speed:.4g}. Give the velocity around the Sun in km/s, which is about 30, "
            "or take it from the dates with the key observer."
        )


class Velocity(ABC):
    source: str  # for the log, as in "the velocity is from ..."
    frame: str
    scale_error = 0.0  # that its own errors leave in the gains

    @abstractmethod
    def at(self, timelines: "Timelines", samples: np.ndarray) -> np.ndarray:
        """(n, 3), of some rising samples that lie close together."""


class StoredVelocity(Velocity):
    source = "the input"

    def __init__(self, frame: str) -> None:
        self.frame = frame

    def at(self, timelines: "Timelines", samples: np.ndarray) -> np.ndarray:
        edges = timelines.observations.edges
        observations = edges.searchsorted(samples, "right") - 1
        found = np.empty((samples.size, 3))
        for number in np.unique(observations).tolist():
            own = observations == number
            found[own] = timelines.dataset.velocity(number, samples[own] - edges[number])
            require_plausible(found[own], f"The velocity of {timelines.observations.all[number].name}")
        return found


class TabulatedVelocity(Velocity):
    """`seconds` (n,) are on the data's clock, and `velocities` (n, 3) are ecliptic."""

    frame = "E"

    def __init__(self, source: str, seconds: np.ndarray, velocities: np.ndarray) -> None:
        from scipy.interpolate import CubicSpline  # straight lines would cut the corners of a table of days

        self.source = source
        self._spline = CubicSpline(seconds, velocities)

    def at(self, timelines: "Timelines", samples: np.ndarray) -> np.ndarray:
        return self._spline(seconds_of(timelines, samples))


@functools.lru_cache(maxsize=4096)
def _of_earth(step: int) -> np.ndarray:
    """Around the solar system's barycentre, and equatorial."""
    import erfa

    with warnings.catch_warnings(action="ignore"):  # that it is less exact after 2100
        return erfa.epv00(MJD_ZERO, step / STEPS_IN_DAY)[1]["v"] * (KM_IN_AU / DAY)


class DatedVelocity(Velocity):
    """`date_of_zero` is the MJD at which the data's clock reads 0."""

    frame = "C"

    def __init__(self, observer: str, date_of_zero: float) -> None:
        self.source = f"the dates, for an observer {'at L2' if observer == 'l2' else 'on Earth'}"
        self.scale_error = AROUND_L2 if observer == "l2" else 0.0
        self._size = ORBIT_SIZES[observer]
        self._date_of_zero = date_of_zero

    def at(self, timelines: "Timelines", samples: np.ndarray) -> np.ndarray:
        steps = STEPS_IN_DAY * (self._date_of_zero + seconds_of(timelines, samples) / DAY)
        nodes = np.union1d(np.floor(steps), np.floor(steps) + 1)
        known = np.array([_of_earth(int(each)) for each in nodes])
        return self._size * np.column_stack([np.interp(steps, nodes, each) for each in known.T])
