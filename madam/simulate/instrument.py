"""What a raw satellite timeline has beside the sky and the noise: the orbit's velocity, gains and bandpasses."""

import numpy as np

from madam.simulate.scan import YEAR
from madam.simulate.survey import DETECTORS, Survey

ORBIT_SPEED = 30.1  # km/s, at L2


def velocity(survey: Survey, samples: np.ndarray) -> np.ndarray:
    """(n, 3), ecliptic. The orbit is a circle, and the spin axis points away from the Sun."""
    longitude = 2 * np.pi * survey.days / YEAR * samples / (survey.periods * survey.period_samples)
    return ORBIT_SPEED * np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * longitude])


def gains(survey: Survey) -> np.ndarray:
    """(detectors, periods): an offset and a random walk, with a mean of 1 and the rms `gain_drift`."""
    random = np.random.default_rng([survey.seed, 5])
    shape = len(DETECTORS), survey.periods
    drifts = random.normal(size=(shape[0], 1)) / 2 + random.normal(size=shape).cumsum(axis=1) / np.sqrt(survey.periods)
    return 1 + survey.gain_drift * (drifts - drifts.mean()) / drifts.std()


def bandpasses(survey: Survey) -> np.ndarray:
    """(detectors,): how much more of the galaxy each one sees, with a mean of 0 and the rms `bandpass`."""
    draws = np.random.default_rng([survey.seed, 6]).normal(size=len(DETECTORS))
    return survey.bandpass * (draws - draws.mean()) / draws.std()
