"""A spinning satellite's timelines with a bright sky and noise from numpy's FFT, as `make_maps` takes them."""

import healpy
import numpy as np


def noise(random, samples, fsample, sigma, fknee, slope, fmin=0.0, extra=lambda f: 0):
    f = np.maximum(np.fft.rfftfreq(2 * samples, 1 / fsample), max(fmin, fsample / samples / 2))
    power = 1 + (fknee and (f / fknee) ** slope) + extra(f)
    return sigma * np.fft.irfft(np.fft.rfft(random.normal(size=2 * samples)) * np.sqrt(power))[:samples]


def pointing(samples, fsample, detectors=4, spin=60.0):
    """Circles of 80°, about an axis that goes once round the sky and nods."""
    turn, phase = 2 * np.pi * np.arange(samples) / samples, 2 * np.pi * np.arange(samples) / fsample / spin
    axis = healpy.ang2vec(np.pi / 2 + 0.5 * np.sin(7 * turn), turn)
    side = np.stack([-np.sin(turn), np.cos(turn), 0 * turn], 1)
    around = np.cos(phase)[:, None] * side + np.sin(phase)[:, None] * np.cross(axis, side)
    theta, phi = healpy.vec2ang(np.cos(1.4) * axis + np.sin(1.4) * around)
    east = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], 1)
    along, south = np.cross(axis, around), np.cross(east, healpy.ang2vec(theta, phi))
    angles = np.radians([0, 90, 45, 135, 20, 110][:detectors])[:, None]
    return {"theta": theta, "phi": phi, "psi": np.arctan2(np.sum(along * east, 1), np.sum(along * south, 1)) + angles}


def sky(theta, phi, psi, galaxy):
    """A dipole and a polarised galaxy, in K. Neither is constant within a pixel."""
    galaxy = galaxy * np.exp(-(((theta - np.pi / 2) / 0.04) ** 2)) * (1.2 + np.cos(phi))
    return 3.4e-3 * np.sin(theta) * np.cos(phi - 1) + galaxy * (1 + 0.1 * np.cos(2 * psi))


def write_mask(path, nside):
    healpy.write_map(path, np.abs(healpy.pix2ang(nside, np.arange(12 * nside**2))[0] - np.pi / 2) > 0.12, dtype=float)
    return path


def flags(random, shape, fraction=0.1):
    """Half of them single samples, and half in runs of up to 2000."""
    bad = random.random(shape) < fraction / 2
    for row in bad:
        for start in random.integers(shape[1], size=round(fraction / 2 * shape[1] / 500)):
            row[start : start + int(random.choice([10, 100, 1400]))] = True
    return bad
