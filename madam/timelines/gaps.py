"""Telling gaps in time from jitter in the time stamps.

A sample's lag is how late its stamp is for an even clock, in samples. Missing samples change the lag for good, and
jitter does not. So a gap is where all the lags that follow lie to one side of all those before.
"""

import numpy as np

REACH = 16  # samples on either side that are compared; no jitter is taken to be this large
MARGIN = 2 * REACH  # the stamps on either side that decide a gap and its length
LEAST_GAP = 0.75  # samples
LEAST_SEPARATION = 0.25  # samples, between the lags before a gap and those after it
WANDER_MARGIN = 1.5


def _lags(stamps: np.ndarray, samples: np.ndarray, origins: np.ndarray, fsample: float) -> np.ndarray:
    """Relative to the samples `origins`. Past either end, the lag stays as it is."""
    samples = np.clip(samples, 0, stamps.size - 1)
    return (stamps[samples] - stamps[origins]) * fsample - (samples - origins)


def _lasting(stamps: np.ndarray, samples: np.ndarray, steps: np.ndarray, fsample: float) -> np.ndarray:
    """Those of the samples at which the step of the lag is not undone on either side."""
    sense = np.sign(steps)
    highest_before = -np.abs(steps)
    lowest_after = np.zeros(steps.size)
    for distance in range(1, REACH):
        before = sense * _lags(stamps, samples - 1 - distance, samples, fsample)
        after = sense * _lags(stamps, samples + distance, samples, fsample)
        highest_before = np.maximum(highest_before, before)
        lowest_after = np.minimum(lowest_after, after)

        apart = lowest_after - highest_before >= LEAST_SEPARATION
        samples, sense = samples[apart], sense[apart]
        highest_before, lowest_after = highest_before[apart], lowest_after[apart]
    return samples


def _sizes(stamps: np.ndarray, samples: np.ndarray, fsample: float) -> np.ndarray:
    """The change of the mean lag at each, with neither mean taken across a neighbour."""
    edges = np.concatenate([[0], samples, [stamps.size]])
    counts = np.minimum(np.diff(edges), REACH)
    sizes = np.zeros(samples.size)
    for distance in range(REACH):
        after = _lags(stamps, samples + distance, samples, fsample)
        before = _lags(stamps, samples - 1 - distance, samples, fsample)
        sizes += after * (distance < counts[1:]) / counts[1:]
        sizes -= before * (distance < counts[:-1]) / counts[:-1]
    return sizes


def find_gaps(stamps: np.ndarray, fsample: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples that come after a gap, and the seconds missing there: negative where time goes back."""
    steps = np.diff(stamps) * fsample - 1
    uneven = np.flatnonzero(np.abs(steps) >= LEAST_SEPARATION)
    if not uneven.size:
        return uneven, np.zeros(0)
    is_large = np.abs(steps[uneven]) >= REACH
    small = uneven[~is_large]
    samples = np.union1d(uneven[is_large] + 1, _lasting(stamps, small + 1, steps[small], fsample))
    sizes = _sizes(stamps, samples, fsample)
    is_gap = np.abs(sizes) >= LEAST_GAP
    return samples[is_gap], sizes[is_gap] / fsample


def without_wander(gaps: dict[int, float], fsample: float) -> dict[int, float]:
    """Leave out the steps of a clock that jitters once for each packet or file.

    Such a clock steps back as often as forward, which time never does.
    """
    sizes = np.array(list(gaps.values())) * fsample
    backward = -sizes[(sizes < 0) & (sizes > -REACH)]
    limit = WANDER_MARGIN * backward.max(initial=0)
    forward = sizes[(sizes > 0) & (sizes <= limit)]
    fewer, more = sorted((backward.size, forward.size))
    if fewer < 2 or more > 3 * fewer:
        return gaps
    return {sample: seconds for sample, seconds in gaps.items() if abs(seconds) * fsample > limit}


def filled_in(stamps: np.ndarray, fsample: float) -> np.ndarray:
    """Stamps that are not finite go on evenly from the last that is, or lead up to the first."""
    known = np.isfinite(stamps)
    if known.all():
        return stamps
    samples = np.arange(stamps.size)
    nearest = np.maximum.accumulate(np.where(known, samples, known.argmax()))
    return np.where(known, stamps, 0)[nearest] + (samples - nearest) / fsample
