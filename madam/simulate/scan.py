"""The paper's scan (section 5.1): a cycloid, stepped once a period, with nutation and an uneven spin."""

import math

import numpy as np

from madam.kernels.compiled import kernel
from madam.pointing.elementary import sin_cos
from madam.pointing.frames import about, compose, product
from madam.pointing.satellite import Attitude
from madam.simulate.survey import Survey

YEAR = 365.25  # days
CYCLOID_RADIUS = math.radians(7.5)
CYCLOID_DAYS = YEAR / 2
SPIN, SPIN_RMS = math.radians(6.0), math.radians(0.1)  # per second
NUTATION = math.radians(1.6 / 60)  # the mean amplitude
NUTATION_SECONDS = 367.0  # not in the paper: any period that is no multiple of the spin's will do


@kernel
def _spin(axis: np.ndarray, motion: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill `out` (seconds, 4) with one period's attitude, from its second `first` on.

    `axis` (4,) is the quaternion of the spin axis. `motion` (4,) is the spin's phase and rate, and the nutation's
    amplitude and phase.
    """
    phase, rate, nutation, nutation_phase = motion
    lean, upright = sin_cos(nutation / 2)
    for i in range(len(out)):
        sin, cos = sin_cos(nutation_phase + (first + i) * (2 * math.pi / NUTATION_SECONDS))
        half_sin, half_cos = sin_cos((phase + rate * (first + i)) / 2)
        tilted = product((axis[0], axis[1], axis[2], axis[3]), (0.0, lean * cos, lean * sin, upright))
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = product(tilted, (half_sin, 0.0, 0.0, half_cos))


def attitude(survey: Survey) -> Attitude:
    """In ecliptic coordinates, at steps of 1 s. Each period draws its own spin rate and nutation."""
    count, samples = survey.periods, survey.period_samples
    days = (np.arange(count) + 0.5) * survey.days / count
    around = 2 * np.pi * days / CYCLOID_DAYS
    axes = compose(about(2, 2 * np.pi * days / YEAR), about(0, around), about(1, CYCLOID_RADIUS), about(0, -around))
    random = np.random.default_rng([survey.seed, 0])
    motions = np.column_stack(
        [
            random.uniform(0, 2 * np.pi, count),
            random.normal(SPIN, SPIN_RMS, count),
            random.rayleigh(survey.scale * NUTATION * math.sqrt(2 / math.pi), count),
            random.uniform(0, 2 * np.pi, count),
        ]
    )

    def read(period: int, first: int, last: int) -> np.ndarray:
        out = np.empty((last - first, 4))
        _spin(axes[period], motions[period], first, out)
        return out

    starts, rows = samples * np.arange(count), math.ceil(samples / survey.fsample) + 1
    return Attitude(starts, starts + samples, np.zeros(count), np.full(count, rows), 1 / survey.fsample, read)
