"""A sloped sky against the dense solver, on all the ranks that run this."""

import itertools
import sys
from pathlib import Path

import dense
import healpy
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from fields import dense_sloped, healpix_offsets
from mpi4py import MPI

import madam

SAMPLES, PERIODS, LENGTH = 600, [0, 150, 210, 430], 6
ROUNDED = 1e-3  # slopes' weights are whole steps of 1/2048
WHOLE_SKY = {"NAXIS": 2, "NAXIS1": 4, "NAXIS2": 3, "CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"}
WHOLE_SKY |= {"CDELT1": -90, "CDELT2": 60, "CRPIX1": 2.5, "CRPIX2": 2, "CRVAL1": 10}


def scan(seed):
    """Two pairs, with a drift, a sky that varies within pixels, and flags that differ within a pair."""
    random = np.random.default_rng(seed)
    towards = np.cumsum(random.normal(size=(2, SAMPLES, 3)), axis=1) % 7 - 3.5
    theta, phi = (each.reshape(2, -1).repeat(2, axis=0) for each in healpy.vec2ang(towards.reshape(-1, 3)))
    psi = random.uniform(0, np.pi, (2, SAMPLES)).repeat(2, axis=0) + np.pi / 2 * (np.arange(4) % 2)[:, None]
    signal = 9 * np.sin(3 * theta) * np.cos(2 * phi + 2 * psi) + 20 * np.cos(theta)
    signal += np.cumsum(random.normal(size=psi.shape), axis=1) + random.normal(size=psi.shape)
    signal[1, 40:47] = signal[2:, 300:330] = np.nan
    return theta, phi, psi, signal


def pixels_and_offsets(grid, theta, phi):
    if grid == "flat":
        columns, rows = WCS(fits.Header(WHOLE_SKY)).world_to_pixel_values(np.degrees(phi), 90 - np.degrees(theta))
        places = np.stack([columns, rows], -1)
        return (np.rint(places) @ [1, 4]).astype(int), places - np.rint(places)
    if grid == "pixels":
        theta, phi = healpy.pix2ang(4, healpy.ang2pix(4, theta, phi, nest=True), nest=True)
    return healpy.ang2pix(4 if grid == "pixels" else 1, theta, phi, nest=True), healpix_offsets(1, theta, phi)


def check(comm, folder, grid, polarised, prior, efficiency=1.0, mask=None, order=0, **keys):
    theta, phi, psi, signal = scan(polarised + 2 * prior)
    pixels, offsets = pixels_and_offsets(grid, theta, phi)
    weights = np.stack([np.ones_like(psi), efficiency * np.cos(2 * psi), efficiency * np.sin(2 * psi)], -1)
    sigma = np.array([1, 1.3, 0.8, 1.1])
    nside = 4 if grid == "pixels" else 1
    data = dense.Data(
        np.where(np.isnan(signal), -1, pixels), weights[..., : 1 + 2 * polarised], signal, sigma, PERIODS, nside
    )
    spectra = [dense.knee(each, 0.1, -2, 1e-3) for each in sigma] if prior else None
    length = LENGTH * (1 + 4 * order)
    want = dense_sloped(data, offsets, length, spectra=spectra, nside_cross=1, mask=mask, order=order)

    cuts = [0, 430, 430, SAMPLES] if comm.size == 3 else [0, SAMPLES]  # uneven, and one is idle
    own = np.s_[:, cuts[comm.rank] : cuts[comm.rank + 1]]
    given = {"pixels": pixels[own]} if grid == "pixels" else {"theta": theta[own], "phi": phi[own]}
    given |= {"periods": [each - own[1].start for each in PERIODS if own[1].start <= each < own[1].stop]}
    given |= {"file_geometry": folder / "grid.fits"} if grid == "flat" else {"nside_map": nside, "nside_cross": 1}
    given |= {"file_inmask": folder / "mask.fits"} if mask is not None else {}
    given |= {"psi": psi[own], "efficiency": efficiency} if polarised else {}
    given |= {"sigma": sigma, "fknee": 0.1, "slope": -2, "fmin": 1e-3, "kfilter": prior, "basis_order": order}
    given |= {"fsample": 1, "base_first": length, "cglimit": 1e-20, "comm": comm, "frame": "equatorial"} | keys

    def mapped(model):
        sky = madam.make_maps(signal[own], pixel_model=model, **given).destriped
        return np.nan_to_num(sky.reshape(len(sky), -1), nan=dense.UNSEEN)

    sloped = mapped("sloped")
    if grid != "pixels":
        dense.assert_close(sloped, want, ROUNDED)
    else:  # its pixels have few samples, and those that are nearly singular would magnify the rounding
        deep = np.bincount(data.pixels[data.pixels >= 0], minlength=want.shape[1]) >= 12
        dense.assert_close(sloped[:, deep], want[:, deep], ROUNDED)
    solved = want > -1e30
    assert np.std((mapped("constant") - want)[solved]) > 20 * ROUNDED * np.std(want[solved])


def check_all(comm, folder):
    mask = (np.arange(12) % 5 != 1).astype(float)
    if comm.rank == 0:
        fits.writeto(folder / "grid.fits", np.zeros((3, 4)), fits.Header(WHOLE_SKY))
        healpy.write_map(folder / "mask.fits", mask, nest=True, dtype=float)
    comm.Barrier()
    for grid, polarised, prior in itertools.product(("healpix", "flat", "pixels"), (True, False), (True, False)):
        check(comm, folder, grid, polarised, prior)
    check(comm, folder, "healpix", True, True, accelerate="always", nthreads=2)
    check(comm, folder, "healpix", False, False, accelerate="always")
    check(comm, folder, "healpix", True, True, mask=mask, efficiency=0.8)
    check(comm, folder, "healpix", True, False, order=1)


if __name__ == "__main__":
    check_all(MPI.COMM_WORLD, Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print("all cases ran")
