"""A sky with slopes in its pixels: the share of a smooth sky that comes back, its noise, and each way in."""

from pathlib import Path

import healpy
import numpy as np
import pytest
import sloped_cases
import yaml
from fields import field, healpix_offsets, share_kept
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from rasters import FSAMPLE, red_noise

import madam
from madam.pointing import offsets
from madam.pointing.grid import Healpix
from madam.pointing.locating import from_angles

STEEP = {"kfilter": True, "fknee": 3, "slope": -3.5, "base_first": 2, "nside_map": 512, "seen_only": True}
HEALPIX, TAN = {"nside_map": 512}, {"projection": "TAN", "pixel_size": "6.9 arcmin"}
SIMULATED = {"simulator": {"scale": 64, "periods": 40, "sky_nside": 64}, "tod": ["cmb", "galaxy"], "nside_map": 8}


@pytest.mark.slow
def test_it_equals_a_dense_solve(tmp_path):
    sloped_cases.check_all(MPI.COMM_SELF, tmp_path)


def test_it_equals_a_dense_solve_on_three_ranks(mpirun, tmp_path):
    assert "all cases ran" in mpirun(3, "-m", "mpi4py", Path(sloped_cases.__file__), tmp_path).stdout


@given(order=st.integers(0, 11), finer=st.integers(0, 2), seed=st.integers(0, 99))
def test_offsets_within_pixels_are_linear_in_those_from_healpy(order, finer, seed):
    nside = 2**order
    random = np.random.default_rng(seed)
    ends = np.array([0, 1, 2, 3, 4 * nside * 2, 12 * nside**2 - 1]) % (12 * nside**2)
    parents = healpy.ring2nest(nside, np.append(ends, random.integers(12 * nside**2, size=8)))
    children = (parents[:, None] << 32) + random.integers(1 << 32, size=(parents.size, 9))
    theta, phi = healpy.pix2ang(nside << 16, children.ravel(), nest=True)
    found = from_angles(theta, phi, phi, Healpix(nside << finer).with_offsets_in(Healpix(nside)))

    ours = np.stack([found.x, found.y], -1).reshape(-1, 9, 2)
    theirs = np.insert(healpix_offsets(nside, theta, phi), 0, 1, axis=1).reshape(-1, 9, 3)
    assert np.abs(ours - theirs @ np.linalg.pinv(theirs) @ ours).max() < 1e-3
    assert np.abs(ours).max() < 0.533 and np.linalg.svd(ours - ours.mean(1, keepdims=True))[1].min() > 0.05


def test_offsets_of_finer_pixels_are_those_of_their_centres():
    pixels = np.arange(12 * 32**2, dtype=np.int32)
    found = from_angles(
        *healpy.pix2ang(32, pixels, nest=True), np.zeros(pixels.size), Healpix(4).with_offsets_in(Healpix(4))
    )
    ours, theirs = (np.stack(each, -1).reshape(-1, 64, 2) for each in (offsets.from_pixels(pixels, 32, 4), found[3:]))
    np.testing.assert_allclose(theirs @ np.linalg.pinv(theirs) @ ours, ours, atol=1e-4)  # whichever way the axes point


@pytest.mark.slow
@pytest.mark.parametrize(
    ("latitude", "grid"), [(0, HEALPIX), (42, HEALPIX), (89.5, HEALPIX), (-90, HEALPIX), (89.5, TAN), (-90, TAN)]
)
def test_it_keeps_a_smooth_sky_that_constant_pixels_lose(latitude, grid):
    scan = field(512, 32, 70, latitude)
    keys = scan.arguments() | STEEP | grid | {"iter_max": 3000}
    sloped = madam.make_maps(scan.signal, **keys, pixel_model="sloped")
    constant = madam.make_maps(scan.signal, **keys)
    assert np.all(np.abs(share_kept(scan, sloped, **grid) - 1) < 0.03)
    assert np.all(share_kept(scan, constant, **grid) < 0.5)
    for name in ("binned", "hits", "covariance"):
        np.testing.assert_allclose(getattr(sloped, name), getattr(constant, name), rtol=1e-9, atol=1e-12)


def test_the_warning_of_lost_sky_names_it_and_it_silences_that(tmp_path):
    scan = field(512, 24, 52)
    keys = scan.arguments() | STEEP | {"fknee": 1, "slope": -2, "file_summary": tmp_path / "s.yaml"}

    def said(model):
        summary = madam.make_maps(scan.signal, **keys, pixel_model=model).summary
        return " ".join(yaml.safe_load(summary.read_text())["warnings"])

    assert "Set pixel_model = sloped" in said("constant")
    assert "smooth sky" not in said("sloped")


@pytest.mark.parametrize(("lines", "per_pixel"), [(52, 8), (12, 8), (24, 1)])
def test_where_constant_pixels_lose_nothing_it_adds_little_noise_however_thin_the_scan(lines, per_pixel):
    scan = field(512, 24, lines, per_pixel=per_pixel)
    keys = scan.arguments() | STEEP | {"fknee": 0.05, "slope": -1.5, "base_first": 8, "times": None}

    def noise(model):
        result = madam.make_maps(0 * scan.signal, **keys, pixel_model=model, noise_realisations=12)
        solved = result.destriped[0] > -1e30
        maps = np.array(list(result.realisations.values()))[..., solved]
        maps[:, 0] -= maps[:, 0].mean(axis=1, keepdims=True)
        return np.sqrt(np.mean(maps**2 / result.covariance[[0, 3, 5]][:, solved]))

    assert noise("sloped") < 1.05 * noise("constant") < 1.15


@pytest.mark.slow
@pytest.mark.parametrize(("fknee", "slope"), [(1, -3), (3, -3.5)])
def test_what_the_slopes_leave_of_a_smooth_sky_is_predicted(tmp_path, fknee, slope):
    scan = field(512, 32, 70)
    keys = scan.arguments() | STEEP | {"fknee": fknee, "slope": slope, "file_summary": tmp_path / "s.yaml"}
    result = madam.make_maps(scan.signal, **keys, pixel_model="sloped")
    predicted = yaml.safe_load(result.summary.read_text())["solves"][0]["lost_sky"]
    assert 1 / 1.5 < predicted / (1 - share_kept(scan, result, nside_map=512)[0]) < 1.5


def test_pixels_alone_need_a_finer_map():
    keys = {"pixels": np.arange(48), "fsample": 1, "nside_map": 2, "pixel_model": "sloped"}
    with pytest.raises(madam.InputError, match="nside_map that is finer than nside_cross"):
        madam.make_maps(np.ones(48), **keys)


@pytest.mark.slow
def test_recomputed_pointing_gives_the_same_map_and_less_signal_error_than_constant_pixels():
    def error(**keys):
        result = madam.run(keep="maps", info=0, base_first=20, **SIMULATED | keys)
        difference = (result.destriped - result.binned)[0, result.binned[0] > -1e30]
        return difference - difference.mean()

    stored = error(pixel_model="sloped")
    recomputed = error(pixel_model="sloped", recompute_pointing="always", accelerate="always")
    assert np.std(recomputed - stored) < 1e-3 * np.std(stored) < 0.8e-3 * np.std(error())


@pytest.mark.slow
def test_a_draw_is_the_map_of_its_own_noise_alone_or_in_a_batch():
    scan = field(512, 10, 24)
    keys = scan.arguments() | STEEP | {"fknee": 1, "slope": -2, "pixel_model": "sloped", "cglimit": 1e-16}
    batch = madam.make_maps(scan.signal, **keys, noise_realisations=5, accelerate="always")
    alone = madam.make_maps(scan.signal, **keys, noise_realisations=1, noise_first_realisation=4, accelerate="never")
    constant = madam.make_maps(scan.signal, **keys | {"pixel_model": "constant"}, noise_realisations=4)
    np.testing.assert_allclose(batch.realisations[4], alone.realisations[4], atol=1e-4)
    assert np.abs(batch.realisations[4] - constant.realisations[4]).max() > 0.01


@pytest.mark.slow
def test_the_noise_is_estimated_under_a_bright_smooth_sky():
    scan = field(512, 24, 52)
    signal = 20 * scan.signal + red_noise(scan.signal.shape, FSAMPLE, 1, -2)
    keys = scan.arguments() | STEEP | {"sigma": None, "fknee": None, "slope": None, "fmin": 0, "times": None}
    result = madam.make_maps(signal, **keys, pixel_model="sloped", estimate_noise=True)
    for noise in result.noise.values():
        assert (noise.sigma, noise.fknee, noise.slope) == pytest.approx((1, 1, -2), rel=0.15)
