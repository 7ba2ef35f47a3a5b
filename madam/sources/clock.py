"""The time of each sample, where runs of evenly spaced samples have gaps between them."""

from dataclasses import dataclass

import numpy as np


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
