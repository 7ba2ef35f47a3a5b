"""A polarised field anywhere on the sky under crossed rasters, and where its samples lie within their pixels."""

from typing import NamedTuple

import dense
import healpy
import numpy as np
from rasters import FSAMPLE, raster
from scipy.spatial.transform import Rotation

import madam

ANGLES = np.radians([0, 90, 45, 135])[:, None]


class Field(NamedTuple):
    theta: np.ndarray
    phi: np.ndarray
    psi: np.ndarray  # (4, samples): two pairs, and no plate
    from_up: np.ndarray  # the same angles, from the rasters' own vertical
    times: np.ndarray
    signal: np.ndarray  # of I, Q and U that are waves about as long as the field is wide

    def arguments(self):
        pointing = {"theta": self.theta, "phi": self.phi, "psi": self.psi, "times": self.times}
        return pointing | {"fsample": FSAMPLE, "sigma": 1, "fmin": 0.01, "frame": "equatorial"}

    @property
    def lon_lat(self):
        return np.degrees(self.phi), 90 - np.degrees(self.theta)


def field(nside, side, lines, latitude=0.0, longitude=57.0, per_pixel=8):
    """`side` pixels of `nside` wide. The sky is smooth across a pole too, where Q and U are not."""
    scan = raster(nside, side, lines, per_pixel)
    x, y = scan.phi - 1, np.pi / 2 - scan.theta
    towards = np.stack([np.ones_like(x), x, y], 1) / np.sqrt(1 + x**2 + y**2)[:, None]
    up = [0, 0, 1] - towards[:, 2:] * towards
    turn = Rotation.from_euler("yz", [-latitude, longitude], degrees=True)
    towards, up = turn.apply(towards), turn.apply(up)

    theta, phi = healpy.vec2ang(towards)
    east = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], 1)
    of_up = np.arctan2(np.sum(up * east, 1), np.sum(up * np.cross(east, towards), 1))
    from_up = ANGLES + np.radians(30) * (scan.lines >= lines)

    random = np.random.default_rng(1)
    directions, phases = random.uniform(0, 2 * np.pi, (2, 3, 6, 1))
    wavenumbers = random.uniform(0.5, 1.5, (3, 6, 1)) * 2 * np.pi / scan.size
    i, q, u = np.cos(wavenumbers * (x * np.cos(directions) + y * np.sin(directions)) + phases).sum(axis=1)
    return Field(
        theta, phi, from_up + of_up, from_up, scan.times, i + q * np.cos(2 * from_up) + u * np.sin(2 * from_up)
    )


def share_kept(scan, result, **grid):
    """Of I, Q and U in the binned map, which is the truth where there is no noise.

    No angle turns along a line, so offsets mimic a uniform I, Q and U. Those are left out.
    """
    solved = result.binned[0] > -1e30
    keys = scan.arguments() | grid | {"kfirst": False, "seen_only": True}
    uniform = (wave(2 * scan.from_up) for wave in (np.ones_like, np.cos, np.sin))
    free = np.transpose([madam.make_maps(each, **keys).binned[:, solved].ravel() for each in uniform])
    maps = (each[:, solved].ravel() for each in (result.binned, result.destriped))
    truth, found = ((each - free @ np.linalg.lstsq(free, each)[0]).reshape(3, -1) for each in maps)
    return np.sum(truth * found, axis=1) / np.sum(truth**2, axis=1)


def healpix_offsets(nside, theta, phi):
    """(..., 2), from healpy: along the face's axes in the equatorial belt, and in Lambert's projection in the caps."""
    pixels = healpy.ang2pix(nside, theta, phi, nest=True)
    finer = 1 << 16
    x, y, _ = healpy.pix2xyf(nside * finer, healpy.ang2pix(nside * finer, theta, phi, nest=True), nest=True)
    in_belt = (x % finer + 1j * (y % finer)) / finer - (0.5 + 0.5j)

    centre_theta, centre_phi = healpy.pix2ang(nside, pixels, nest=True)
    pole = np.where(centre_theta < np.pi / 2, 0, np.pi)
    places = [np.sin(abs(t - pole) / 2) * np.exp(1j * p) for t, p in ((theta, phi), (centre_theta, centre_phi))]
    in_cap = (places[0] - places[1]) * nside * np.exp(-1j * centre_phi)
    offsets = np.where(abs(np.cos(centre_theta)) > 2 / 3 - 1e-9, in_cap, in_belt)
    return np.stack([offsets.real, offsets.imag], -1)


def dense_sloped(data, offsets, length, **options):
    """The map of y − Fa, with baselines that are solved against values and slopes."""
    slopes = (data.weights[..., None] * offsets[..., None, :]).reshape(*data.pixels.shape, -1)
    wide = dense.Data(**vars(data) | {"weights": np.concatenate([data.weights, slopes], -1)})
    cleaned = dense.solve(wide, length, pixmode=4, pixlim=1e-9, **options)[1]
    return dense.bin_map(data, cleaned, options.get("nside_map", data.nside))
