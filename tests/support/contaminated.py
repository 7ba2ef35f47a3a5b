"""The ground telescope of sweeps.py with plate signal, ground pickup and an atmosphere. White noise has sigma 1."""

import healpy
import numpy as np
from rasters import red_noise
from sweeps import FSAMPLE, sweeps

import madam

SCAN, NSIDE = sweeps(pairs=4), 64
DETECTORS = len(SCAN.theta)
GAINS = 1 + 0.05 * np.cos(np.arange(DETECTORS))
KEYS = {
    "plate": {"plate_harmonics": 4, "plate_drift_order": 1},
    "ground": {"azimuth_order": 4},
    "atmosphere": {"common_modes": 1},
}
KEYS["all"] = KEYS["plate"] | KEYS["ground"] | KEYS["atmosphere"]
NOISE = {"sigma": 1, "fknee": 0.05, "slope": -1.5, "fmin": 1e-3}
ALONG = (SCAN.azimuth - 1) / np.radians(9)


def atmosphere(seed):
    return red_noise(SCAN.plate.shape, FSAMPLE, 2.0, -2.7, seed + 50, white=0)


def contaminants(kind, seed=0):
    phases = np.random.default_rng(seed).uniform(0, 6, (DETECTORS, 1))
    drift = 1 + 0.01 * np.arange(SCAN.plate.size) / SCAN.periods[1]
    found = {
        "plate": 500 * drift * np.cos(2 * SCAN.plate + phases) + 20 * np.cos(4 * SCAN.plate - phases),
        "ground": 200 * ALONG**2 + 30 * phases * ALONG**3,
        "atmosphere": GAINS[:, None] * atmosphere(seed),
    }
    return sum(found.values()) if kind == "all" else found[kind]


def noise(seed=0):
    return red_noise(SCAN.theta.shape, FSAMPLE, NOISE["fknee"], NOISE["slope"], seed)


def sky(seed=0):
    """(3, pixels), with structure on all scales."""
    theta, phi = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), nest=True)
    smooth = np.array([np.sin(9 * theta + k) * np.cos(11 * phi - k) for k in range(3)])
    return (np.random.default_rng(seed).normal(size=smooth.shape) + 3 * smooth) * [[2], [0.5], [0.5]]


def mapped(signal, **keys):
    given = SCAN.arguments() | NOISE | {"azimuth": SCAN.azimuth, "frame": "equatorial"}
    given |= {} if "projection" in keys else {"nside_map": NSIDE}
    return madam.make_maps(signal, **given | {"base_first": "1 s", "kfilter": True} | keys)


def rms(result, errors, degree=0):
    """Of I, Q and U in units of the white noise, without the polynomials up to this degree."""
    deep = np.flatnonzero((result.hits > 200) & (result.covariance[3] > 0))
    theta, phi = healpy.pix2ang(NSIDE, deep, nest=True)
    smooth = np.array([(theta - 1.57) ** i * (phi - 2) ** j for i in range(degree + 1) for j in range(degree + 1 - i)])
    found = []
    for values, white in zip(errors[:, deep], np.sqrt(result.covariance[[0, 3, 5]][:, deep]), strict=True):
        basis = np.linalg.qr((smooth / white).T)[0]
        found.append(np.sqrt(np.mean((values / white - basis @ (basis.T @ (values / white))) ** 2)))
    return np.array(found)
