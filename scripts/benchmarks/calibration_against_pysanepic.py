"""Calibrate one simulated year with this package and with pysanepic, on one rank. Both must be installed."""

import tempfile
import time
from pathlib import Path

import healpy
import numpy as np
import pysanepic
from harness import table
from raw import as_raw

import madam
from madam.formats.simulator import simulated_timelines
from madam.limits import MAX_NSIDE
from madam.pointing.grid import Healpix
from madam.simulate import instrument, sky
from madam.simulate.survey import read_survey

QUIET = {"sigma": 5e-5, "fknee": 0.02, "fmin": 1e-4}
SURVEY = as_raw(read_survey({"scale": 16, "period_seconds": 240, "days": 365, "sky_nside": 32} | QUIET))
GAIN_PERIODS = 1
NSIDE, SAMPLES = SURVEY.nside, SURVEY.periods * SURVEY.period_samples
GALAXY = sky.galaxy(SURVEY)[:, 0].astype(float)
MASK = np.quantile(GALAXY, 0.85) > GALAXY


def arrays_for_madam(data: list, folder: Path) -> dict:
    """The same samples, so that neither side's time holds their simulation."""
    for name, values in (("galaxy", GALAXY), ("mask", MASK)):
        healpy.write_map(folder / f"{name}.fits", values, nest=True, coord="E", dtype=float, overwrite=True)
    raw = simulated_timelines(SURVEY)
    finest = np.array([raw.pointing(row, 0, SAMPLES, Healpix(MAX_NSIDE)).pixels for row in range(len(data))])
    theta, phi = healpy.pix2ang(MAX_NSIDE, finest, nest=True)
    given = {
        "signal": np.array([each.tod for each in data]),
        "theta": theta,
        "phi": phi,
        "psi": np.array([each.pointing.psi for each in data]),
        "velocity": instrument.velocity(SURVEY, np.arange(SAMPLES)),
        "periods": np.arange(0, SAMPLES, SURVEY.period_samples),
    }
    given |= {key: getattr(SURVEY, key) for key in ("fsample", "sigma", "fknee", "slope", "fmin")}
    given |= {"frame": "ecliptic", "unit_tod": "K_CMB", "nside_map": NSIDE, "base_first": 3, "kfilter": True}
    given |= {"file_sky_template": folder / "galaxy.fits", "file_inmask": folder / "mask.fits"}
    return given | {"remove_dipole": "total", "gain_periods": GAIN_PERIODS}


def by_madam(given: dict) -> tuple[np.ndarray, np.ndarray]:
    result = madam.make_maps(**given)
    return result.destriped, np.array(list(result.gains.values()))


def data_for_pysanepic() -> list:
    raw = simulated_timelines(SURVEY, SURVEY.components)
    dipoles = simulated_timelines(read_survey(SURVEY.as_plain() | {"gain_drift": 0}), ["dipole"])
    net = 1e6 * SURVEY.sigma / SURVEY.fsample**0.5
    noise = pysanepic.OneOverFNoise(net_ukrts=net, fknee_hz=SURVEY.fknee, alpha=-SURVEY.slope, fmin_hz=SURVEY.fmin)
    found = []
    for row in range(len(raw.detectors)):
        pixels, q, u, *_ = raw.pointing(row, 0, SAMPLES, Healpix(NSIDE))
        pointing = pysanepic.Pointing(
            pix=healpy.nest2ring(NSIDE, pixels), nside=NSIDE, psi=np.arctan2(u, q, dtype=float) / 2, coordinates="E"
        )
        signal, dipole = (each.signal(row, 0, SAMPLES) for each in (raw, dipoles))
        found.append(
            pysanepic.DetectorData(
                tod=signal,
                pointing=pointing,
                sampling_rate_hz=SURVEY.fsample,
                noise=noise,
                dipole=dipole,
                name=str(row),
            )
        )
    return found


def by_pysanepic(data: list) -> tuple[np.ndarray, np.ndarray]:
    mask, galaxy = (healpy.reorder(each.astype(float), n2r=True) for each in (MASK, GALAXY))
    calibration = pysanepic.CalibrationParameters(gain_period_s=GAIN_PERIODS * SURVEY.period_seconds, mask=mask > 0.5)
    template = np.array([galaxy, 0 * galaxy, 0 * galaxy])
    result = pysanepic.make_maps(
        data, NSIDE, "E", nthreads=1, calibration=calibration, bandpass_templates={"galaxy": template}
    )
    return healpy.reorder(result.maps, r2n=True), np.array(result.gains)


def row_of(name: str, calibrate) -> list[str]:
    calibrate()  # compiles
    start = time.perf_counter()
    found, gains = calibrate()
    seconds = time.perf_counter() - start

    true = sky.cmb(SURVEY).T + GALAXY * [[1], [0], [0]]
    used = np.flatnonzero(MASK & np.all(np.abs(found) < 1, axis=0) & (found[1] != 0))
    errors = (found - true)[:, used]
    dipoles = np.vstack([np.ones(used.size), healpy.pix2vec(NSIDE, used, nest=True)]).T
    errors[0] -= dipoles @ np.linalg.lstsq(dipoles, errors[0])[0]
    of_gains = gains - instrument.gains(SURVEY)
    return [
        name,
        f"{seconds:.1f} s",
        f"{of_gains.std():.1e}",
        f"{of_gains.mean():.1e}",
        *(f"{1e6 * np.median(np.abs(each)):.2f}" for each in errors[:2]),
    ]


if __name__ == "__main__":
    data = data_for_pysanepic()
    with tempfile.TemporaryDirectory() as folder:
        arrays = arrays_for_madam(data, Path(folder))
        rows = [row_of("Madam", lambda: by_madam(arrays)), row_of("pysanepic", lambda: by_pysanepic(data))]
    print(table(["map-maker", "time", "gains' rms error", "their scale's", "median error in I (µK)", "in Q"], rows))
