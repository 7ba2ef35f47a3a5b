"""The time of each sample, where runs of evenly spaced samples have gaps between them."""

import itertools
from dataclasses import dataclass

import numpy as np

from madam.timelines.dataset import Dataset
from madam.timelines.gaps import MARGIN, filled_in, find_gaps


@dataclass(frozen=True)
class Clock:
    starts: np.ndarray  # the first sample of each run, from 0
    times: np.ndarray  # its time in seconds, from 0
    samples: int
    fsample: float

    @property
    def stops(self) -> np.ndarray:
        return np.append(self.starts[1:], self.samples)

    @property
    def end(self) -> float:
        return float(self.times[-1] + (self.samples - self.starts[-1]) / self.fsample)

    def times_of(self, samples: np.ndarray) -> np.ndarray:
        run = np.searchsorted(self.starts, samples, "right") - 1
        return self.times[run] + (samples - self.starts[run]) / self.fsample

    def samples_at(self, times: np.ndarray) -> np.ndarray:
        """The first sample at or after each time."""
        run = np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)
        steps = np.ceil((times - self.times[run]) * self.fsample - 1e-6).astype(np.int64)
        return np.minimum(self.starts[run] + steps, self.stops[run])


def _follow_gaps(stamps: np.ndarray, samples: np.ndarray, fsample: float) -> np.ndarray:
    """For each of the samples, whether it does. Only the stamps around them are read."""
    around = samples[:, None] + np.arange(-MARGIN, MARGIN)
    inside = np.clip(around, 0, stamps.size - 1)
    stretches = stamps[inside] + (around - inside) / fsample
    found, _ = find_gaps(filled_in(stretches.reshape(-1), fsample), fsample)
    return np.isin(MARGIN + 2 * MARGIN * np.arange(samples.size), found)


def time_jumps(dataset: Dataset, observation_edges: np.ndarray, period_edges: np.ndarray) -> list[int]:
    """The periods' first samples whose time stamp does not follow that of the sample before."""
    jumps = []
    for observation, (first, end) in enumerate(itertools.pairwise(observation_edges.tolist())):
        starts = period_edges[period_edges.searchsorted(first, "right") : period_edges.searchsorted(end)] - first
        stamps = dataset.time_stamps(observation, 0, end - first) if starts.size else None
        if stamps is not None:
            jumps += (first + starts[_follow_gaps(stamps, starts, dataset.description.fsample)]).tolist()
    return jumps
