"""A beam-smoothed model sky in K, in ecliptic coordinates. It looks like the real one, and is not for cosmology."""

import math

import healpy
import numpy as np

from madam.simulate.survey import Survey

BEAM = math.radians(12.68 / 60)  # FWHM at full size
GALACTIC_POLE = (math.radians(90 - 29.81), math.radians(180.02))  # ecliptic theta and phi
GALACTIC_CENTRE = (math.radians(90 + 5.54), math.radians(266.84))

# ℓ(ℓ+1)C_ℓ/2π in µK² near the peaks and troughs of ΛCDM; no TE or BB.
_TT = {
    2: 1000,
    10: 850,
    30: 1050,
    100: 2700,
    220: 5700,
    410: 1750,
    540: 2550,
    675: 1800,
    815: 2500,
    1020: 1050,
    1130: 1230,
    1430: 800,
    2000: 230,
    3000: 27,
}
_EE = {
    2: 0.05,
    5: 0.08,
    15: 0.005,
    50: 0.1,
    140: 1.1,
    200: 0.7,
    395: 22,
    525: 6.5,
    690: 38,
    835: 12,
    1000: 42,
    1300: 29,
    2000: 9,
    3000: 1,
}


def _lmax(survey: Survey) -> int:
    return min(2 * survey.sky_nside, 4 * survey.nside)


def _draw(random: np.random.Generator, spectrum: np.ndarray) -> np.ndarray:
    size = healpy.Alm.getsize(spectrum.size - 1)
    alm = (random.standard_normal(size) + 1j * random.standard_normal(size)) / math.sqrt(2)
    alm[: spectrum.size] = alm[: spectrum.size].real * math.sqrt(2)
    return healpy.almxfl(alm, np.sqrt(spectrum))


def _nested(ring: np.ndarray) -> np.ndarray:
    """(pixels, components)"""
    return np.ascontiguousarray(np.atleast_2d(healpy.reorder(ring.astype(np.float32), r2n=True)).T)


def cmb(survey: Survey) -> np.ndarray:
    ell = np.arange(2, _lmax(survey) + 1)
    random, alms = np.random.default_rng([survey.seed, 2]), []
    for table in (_TT, _EE):
        power = np.exp(np.interp(np.log(ell), np.log(list(table)), np.log(list(table.values()))))
        alms.append(_draw(random, np.append([0, 0], 1e-12 * power * 2 * np.pi / (ell * (ell + 1)))))
    return _nested(healpy.alm2map([*alms, 0 * alms[0]], survey.sky_nside, fwhm=survey.scale * BEAM))


def galaxy(survey: Survey) -> np.ndarray:
    """Unpolarised: a clumpy disc that brightens towards the centre, and point sources."""
    nside, lmax, random = survey.sky_nside, _lmax(survey), np.random.default_rng([survey.seed, 3])
    ell = np.arange(lmax + 1)
    clumps = healpy.alm2map(_draw(random, (ell + 10.0) ** -2.4), nside)
    sky = np.exp(0.8 * clumps / clumps.std() - 0.32)
    pole, centre = healpy.ang2vec(*GALACTIC_POLE), healpy.ang2vec(*GALACTIC_CENTRE)
    for start in range(0, sky.size, 1 << 20):
        vectors = np.array(healpy.pix2vec(nside, np.arange(start, min(start + (1 << 20), sky.size))))
        height, inwards = np.abs(pole @ vectors), (1 + centre @ vectors) / 2
        sky[start : start + height.size] *= (4e-4 + 3e-3 * inwards**6) * np.exp(-height / 0.025) + 5e-5 * np.exp(
            -height / 0.2
        )
    flux = 2e-9 * np.minimum(1 + random.pareto(1.5, 500), 30)  # K sr
    np.add.at(sky, random.integers(0, sky.size, flux.size), flux / healpy.nside2pixarea(nside))
    return _nested(healpy.alm2map(healpy.map2alm(sky, lmax, iter=0), nside, fwhm=survey.scale * BEAM))
