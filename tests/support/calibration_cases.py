"""The calibration against a dense one. As a script, on three ranks that share by time and by detector."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from orbit import LEAKAGE, NAMES, SAMPLES, YEAR, dense_calibration, noise, stacked, true_gains, without_monopole

SIGNAL = YEAR.raw(true_gains(), LEAKAGE) + noise()
# For each rank: its detectors, and its first and last period. Gains run on across the ranks.
LAYOUTS = {
    "time": [(range(4), 0, 7), (range(4), 7, 34), (range(4), 34, 48)],
    "an idle rank": [(range(4), 0, 22), (range(4), 22, 22), (range(4), 22, 48)],
    "mixed": [(range(1), 0, 48), (range(1, 4), 0, 13), (range(1, 4), 13, 48)],
}


def on_share(comm, rows, first, last, **keys):
    times = slice(first * SAMPLES, last * SAMPLES)
    given = YEAR.arguments()
    given |= {name: given[name][list(rows), times] for name in ("theta", "phi", "psi")}
    given |= {"velocity": YEAR.velocity[times], "periods": given["periods"][: last - first]}
    return YEAR.mapped(SIGNAL[list(rows), times], **given, names=[NAMES[row] for row in rows], comm=comm, **keys)


def check(comm, shares, folder, hold_mean):
    gains, amplitudes, errors, amplitude_errors, sky = dense_calibration(YEAR, SIGNAL, 12, hold_mean)
    keys = {"file_sky_template": folder / "galaxy.fits", "file_inmask": folder / "mask.fits"}
    for share in shares:
        result = on_share(comm, *share, gain_periods=4, hold_mean_gain=hold_mean, cglimit=1e-20, **keys)
        assert result.converged
        np.testing.assert_allclose(stacked(result.gains), gains, atol=5e-6, rtol=0)
        np.testing.assert_allclose(stacked(result.sky_amplitudes)[:, 0], amplitudes, atol=2e-6)
        np.testing.assert_allclose(without_monopole(result.destriped - sky), 0, atol=2e-8)
        np.testing.assert_allclose(stacked(result.gain_errors), errors, rtol=0.15)
        np.testing.assert_allclose(stacked(result.sky_amplitude_errors)[:, 0], amplitude_errors, rtol=0.15)


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    for hold_mean in (False, True):
        check(world, [each[world.rank] for each in LAYOUTS.values()], Path(sys.argv[1]), hold_mean)
    if world.rank == 0:
        print("all cases ran")
