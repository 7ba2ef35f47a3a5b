"""A satellite workload as its instrument would deliver it: with dipoles, drifting gains and bandpass mismatch."""

from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np

from madam.formats.simulator import simulated_timelines
from madam.simulate import instrument, sky
from madam.simulate.survey import Survey

PIECE = 1 << 16
DIPOLE = {"remove_dipole": "total"}
CALIBRATION = DIPOLE | {"gain_periods": 48, "file_sky_template": "galaxy.fits"}


def as_raw(survey: Survey) -> Survey:
    return replace(survey, dipoles=True, gain_drift=0.007, bandpass=0.01)


def with_raw_signal(arguments: dict, survey: Survey, first: int, folder: Path) -> dict:
    """For `make_maps`, from the sample `first` on. `contaminated` is to take the place of `signal`."""
    timelines = simulated_timelines(as_raw(survey), as_raw(survey).components)
    raw = np.empty_like(arguments["signal"])
    for start in range(0, raw.shape[1], PIECE):
        stop = min(start + PIECE, raw.shape[1])
        raw[:, start:stop] = [timelines.signal(row, first + start, first + stop) for row in range(len(raw))]

    galaxy = healpy.ud_grade(sky.galaxy(survey)[:, 0], survey.nside, order_in="NEST")
    for name, values in (("galaxy", galaxy), ("mask", galaxy < np.quantile(galaxy, 0.85))):
        healpy.write_map(folder / f"{name}.fits", values, nest=True, coord="E", dtype=np.float32, overwrite=True)
    velocity = instrument.velocity(survey, first + np.arange(raw.shape[1]))
    own = {"frame": "ecliptic", "unit_tod": "K_CMB", "file_inmask": "mask.fits"}
    return arguments | own | {"contaminated": raw, "velocity": velocity}
