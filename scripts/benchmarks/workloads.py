"""The benchmark's surveys, as the arrays of a libmadam call."""

from dataclasses import dataclass, replace

import healpy
import numpy as np
from ground import GroundWorkload

from madam.formats.simulator import simulated_timelines
from madam.pointing.grid import Healpix
from madam.simulate.survey import DETECTORS, Survey, read_survey

FINE = {"scale": 2, "periods": 2928, "period_seconds": 120, "sky_nside": 256}
SCALED = {"scale": 16}
DIPOLE = 3.362e-3 * healpy.ang2vec(171.6, -11.1, lonlat=True)  # K, in ecliptic coordinates


@dataclass(frozen=True)
class Workload:
    simulator: dict
    baseline: float  # seconds
    prior: bool

    def survey(self, size: float = 1) -> Survey:
        survey = read_survey(self.simulator)
        return replace(survey, periods=round(survey.periods * size))

    def pars(self) -> dict:
        survey = self.survey()
        return {
            "fsample": survey.fsample,
            "base_first": self.baseline,
            "kfilter": self.prior,
            "nside_map": survey.nside,
            "cglimit": 1e-12,
            "write_map": True,
            "info": 2,
        }

    def call_arrays(self, rank: int, ranks: int, size: float = 1) -> dict:
        return call_arrays(self.survey(size), rank, ranks)


WORKLOADS = {
    "fine": Workload(FINE, 0.625, True),
    "scaled": Workload(SCALED, 0.625, True),
    "hwp": Workload(FINE | {"hwp_hz": 0.77, "detector_offset": 0.4}, 0.625, True),
    "fine-120s": Workload(FINE, 120, False),
    "scaled-10s": Workload(SCALED, 10, False),
    "ground": GroundWorkload(DIPOLE),
}


def call_arrays(survey: Survey, rank: int, ranks: int) -> dict:
    """One rank's arguments of `destripe` after `pars`, in order. Ranks take whole periods."""
    timelines = simulated_timelines(survey)
    size, count = survey.period_samples, len(DETECTORS)
    start, stop = (size * (survey.periods * k // ranks) for k in (rank, rank + 1))
    pixels, signal = np.empty((count, stop - start), np.int32), np.empty((count, stop - start))
    weights = np.ones((count, stop - start, 3), np.float32)
    for first in range(start, stop, 1 << 16):
        last = min(first + (1 << 16), stop)
        own = slice(first - start, last - start)
        for d in range(count):
            pixels[d, own], weights[d, own, 1], weights[d, own, 2], *_ = timelines.pointing(
                d, first, last, Healpix(survey.nside)
            )
            directions = healpy.pix2vec(1024, timelines.pointing(d, first, last, Healpix(1024)).pixels, nest=True)
            signal[d, own] = timelines.signal(d, first, last) + DIPOLE @ directions
    frequencies = np.geomspace(1e-6, survey.fsample / 2, 400)
    psd = survey.sigma**2 / survey.fsample + timelines.detectors[0].noise[0].spectrum(frequencies)
    return {
        "dets": list(DETECTORS),
        "weights": np.full(count, survey.sigma**-2),
        "timestamps": np.arange(start, stop) / survey.fsample,
        "pixels": pixels.ravel(),
        "pixweights": weights.ravel(),
        "signal": signal.ravel(),
        "periods": np.arange(0, stop - start, size),
        "npsd": np.ones(count, np.int64),
        "psdstarts": np.zeros(count),
        "psdfreqs": frequencies,
        "psdvals": np.tile(psd, count),
    }
