"""A satellite's year in a few thousand samples, with dipoles, gains and bandpasses; and a dense calibration of it."""

from typing import NamedTuple

import healpy
import numpy as np
from astropy import units as u
from astropy.coordinates import ICRS, BarycentricMeanEcliptic, SkyCoord, get_body_barycentric_posvel
from scipy import sparse

import madam

NSIDE, PERIODS, SAMPLES, FSAMPLE, SIGMA, BASELINE = 4, 48, 400, 0.5, 2e-5, 100
NAMES = [f"det{k}" for k in range(4)]
LEAKAGE = np.array([0.012, -0.009, -0.011, 0.008])
T0, LIGHT = 2.72548, 299792.458


def towards(longitude, latitude):
    """An ecliptic unit vector, from Galactic degrees."""
    place = SkyCoord(longitude * u.deg, latitude * u.deg, frame="galactic").transform_to(BarycentricMeanEcliptic())
    return healpy.ang2vec(place.lon.deg, place.lat.deg, lonlat=True)


SUN = 369.816 * towards(264.021, 48.253)


def dipole(directions, velocity):
    beta = velocity / LIGHT
    return T0 * (np.sqrt(1 - np.sum(beta**2, -1)) / (1 - np.sum(directions * beta, -1)) - 1)


def of_earth(dates):
    velocity = get_body_barycentric_posvel("earth", dates)[1]
    return ICRS(velocity * u.s).transform_to(BarycentricMeanEcliptic()).cartesian.xyz.to_value(u.km).T


def _skies():
    random = np.random.default_rng(1)
    latitude = np.pi / 2 - healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), nest=True)[0]
    dust = 2e-3 * np.exp(random.normal(size=latitude.size) / 2) / (1 + 30 * latitude**2)
    galaxy = dust * np.vstack([np.ones(dust.size), 0.1 * random.normal(size=(2, dust.size))])
    return galaxy + random.normal(size=galaxy.shape) * [[1e-4], [5e-6], [5e-6]], galaxy


SKY, GALAXY = _skies()
MASK = GALAXY[0] < np.quantile(GALAXY[0], 0.9)


class Orbit(NamedTuple):
    directions: np.ndarray  # (detectors, samples, 3), ecliptic
    psi: np.ndarray
    velocity: np.ndarray  # (samples, 3)

    @classmethod
    def of(cls, days=365.0):
        steps = np.arange(PERIODS * SAMPLES)
        year = 2 * np.pi * days / 365 * steps / steps.size
        spin, precession = 0.0917 * steps + np.array([[0], [0], [0.4], [0.4]]), 0.00713 * steps
        axis = np.cos(0.8), np.sin(0.8) * np.exp(1j * precession)
        along = np.cos(0.9) * axis[0] - np.sin(0.9) * np.sin(0.8) * np.cos(spin)
        across = np.cos(0.9) * axis[1] + np.sin(0.9) * (np.cos(0.8) * np.cos(spin) + 1j * np.sin(spin)) * np.exp(
            1j * precession
        )
        in_plane = (along + 1j * across.real) * np.exp(1j * year)
        psi = spin + precession + np.radians([[0], [90], [45], [135]])
        velocity = 30 * np.column_stack([-np.sin(year), np.cos(year), 0 * year])
        return cls(np.stack([in_plane.real, in_plane.imag, across.imag], -1), psi, velocity)

    @property
    def pixels(self):
        return healpy.vec2pix(NSIDE, *np.moveaxis(self.directions, -1, 0), nest=True)

    def scanned(self, sky):
        i, q, u = sky[:, self.pixels]
        return i + q * np.cos(2 * self.psi) + u * np.sin(2 * self.psi)

    def dipoles(self):
        return dipole(self.directions, SUN + self.velocity)

    def raw(self, gains=1.0, leakage=0 * LEAKAGE, sky=SKY):
        """Without noise. `gains` is (detectors, any divisor of PERIODS)."""
        seen = self.scanned(sky) + self.dipoles() + leakage[:, None] * self.scanned(GALAXY)
        return seen * (np.repeat(gains, seen.shape[1] // np.shape(gains)[1], axis=1) if np.ndim(gains) else gains)

    def arguments(self):
        theta, phi = (each.reshape(self.psi.shape) for each in healpy.vec2ang(self.directions.reshape(-1, 3)))
        given = {"theta": theta, "phi": phi, "psi": self.psi, "velocity": self.velocity, "frame": "ecliptic"}
        return given | {
            "fsample": FSAMPLE,
            "periods": SAMPLES * np.arange(PERIODS),
            "sigma": SIGMA,
            "unit_tod": "K_CMB",
        }

    def mapped(self, signal, **keys):
        usual = {"nside_map": NSIDE, "base_first": BASELINE, "remove_dipole": "total"}
        return madam.make_maps(signal, **self.arguments() | usual | keys)


YEAR = Orbit.of()


def true_gains(count=12, seed=0):
    return 1.004 + 0.007 * np.random.default_rng(seed).normal(size=(4, count))


def noise(seed=0):
    random = np.random.default_rng([seed, 1])
    drift = np.repeat(random.normal(size=(4, PERIODS * SAMPLES // BASELINE)), BASELINE, axis=1)
    return SIGMA * (random.normal(size=drift.shape) + 5 * drift)


def write_maps(folder):
    """Returns the keys that name them."""
    healpy.write_map(folder / "galaxy.fits", GALAXY, nest=True, coord="E", dtype=float, overwrite=True)
    healpy.write_map(folder / "mask.fits", MASK, nest=True, coord="E", dtype=float, overwrite=True)
    return {"file_sky_template": folder / "galaxy.fits", "file_inmask": folder / "mask.fits"}


def _by_sample(values, columns):
    return sparse.csr_array((values.ravel(), (np.arange(values.size), columns.ravel())))


def dense_calibration(orbit, signal, count, hold_mean=False):
    """Gauss–Newton on all unknowns at once, under the mask. Returns gains, amplitudes, their errors and the map."""
    pixels, (detectors, samples) = orbit.pixels, signal.shape
    place = np.arange(signal.size).reshape(signal.shape)
    weights = [np.ones(signal.shape), np.cos(2 * orbit.psi), np.sin(2 * orbit.psi)]
    pointing = sparse.hstack([_by_sample(each, pixels) for each in weights]).tocsr()
    offsets = _by_sample(np.ones(signal.shape), place // BASELINE)
    centred = np.eye(detectors) - 1 / detectors
    leakage = _by_sample(orbit.scanned(GALAXY), place // samples) @ sparse.csr_array(centred)
    of_gains = np.eye(detectors * count) - hold_mean / (detectors * count)
    at_centres = dipole(np.stack(healpy.pix2vec(NSIDE, pixels, nest=True), -1), SUN + orbit.velocity)
    used = MASK[pixels].ravel()

    gains, sky = np.ones((detectors, count)), np.zeros(SKY.shape)
    for _ in range(6):
        left = (signal / gains.repeat(samples // count, axis=1) - orbit.dipoles()).ravel()
        changes = _by_sample(orbit.scanned(sky) + at_centres, place // (samples // count))
        columns = sparse.hstack([changes, leakage, offsets, pointing]).tocsr()[used]
        gram = (columns.T @ columns).toarray()
        constraint = sparse.block_diag([of_gains, sparse.eye(len(gram) - gains.size)]).tocsr()
        gram = constraint @ (constraint @ gram).T
        scales = np.diag(gram).clip(1e-30) ** -0.5
        inverse = np.linalg.pinv(gram * scales * scales[:, None], 1e-11, hermitian=True) * scales * scales[:, None]
        solution = constraint @ (inverse @ (constraint @ (columns.T @ left[used])))
        change, amplitudes, baselines, _ = np.split(solution, np.cumsum([gains.size, detectors, offsets.shape[1]]))
        cleaned = left - changes @ change - leakage @ amplitudes - offsets @ baselines
        sky = np.linalg.solve((pointing.T @ pointing).toarray(), pointing.T @ cleaned).reshape(3, -1)
        gains = gains * (1 + change.reshape(gains.shape))
        gains /= gains.mean() if hold_mean else 1
    errors = SIGMA * np.sqrt(np.diag(inverse))
    return gains, centred @ amplitudes, errors[: gains.size].reshape(gains.shape), errors[gains.size :][:detectors], sky


def stacked(by_name):
    return np.array([by_name[name] for name in NAMES])


def without_monopole(sky):
    return sky - [[sky[0].mean()], [0], [0]]
