"""map(sky + noise) − map(noise) is the sky, with every fast path; and what a sky within pixels loses is foretold."""

import healpy
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from rasters import blob, raster, red_noise

import madam
from madam.pointing.centres import pixel_centres

NSIDE = 32
ANGLES = np.radians([[0], [90], [45], [135]])
STEEP = {"kfilter": True, "fknee": 3.0, "slope": -3.0, "fmin": 1e-3, "base_first": 8}


def solved(tmp_path, signal, **keys):
    result = madam.make_maps(signal, file_summary=tmp_path / "summary.yaml", **{"accelerate": "always"} | keys)
    return result, yaml.safe_load(result.summary.read_text())["solves"][0]


def sky_error(tmp_path, pixels, psi, **keys):
    """The rms error of a sky that is constant in pixels and has means of 1 and −1 in Q and U; and the last solve."""
    random = np.random.default_rng(1)
    sky = np.array([[0], [1.0], [-1.0]]) + 0.3 * random.normal(size=(3, 12 * NSIDE**2))
    sky[0] += 3 * healpy.pix2vec(NSIDE, np.arange(sky.shape[1]), nest=True)[2]
    signal = sky[0, pixels] + sky[1, pixels] * np.cos(2 * psi) + sky[2, pixels] * np.sin(2 * psi)
    noise = red_noise(signal.shape, 25, keys["fknee"], keys["slope"])
    keys |= {"pixels": pixels, "psi": psi, "fsample": 25, "nside_map": NSIDE, "sigma": 1.0}
    both, _ = solved(tmp_path, signal + noise, **keys)
    alone, solve = solved(tmp_path, noise, **keys)
    error = (both.destriped - alone.destriped - sky)[:, both.hits > 0]
    error[0] -= error[0].mean()
    return np.sqrt(np.mean(error**2)), solve


def field(tilt, turning=0.0):
    scan = raster(NSIDE, side=14, lines=30, tilt=tilt)
    pixels = healpy.ang2pix(NSIDE, scan.theta, scan.phi, nest=True)
    return pixels, ANGLES + tilt * (scan.lines >= 30) + turning * np.arange(pixels.size)


def test_a_poorly_crossed_field_keeps_its_mean_polarisation(tmp_path):
    error, solve = sky_error(tmp_path, *field(0.1), **STEEP)
    assert error < 1e-4 and solve["fast_paths"] == []


def test_a_well_crossed_field_takes_the_fast_paths(tmp_path):
    error, solve = sky_error(tmp_path, *field(1.5, turning=0.3), **STEEP | {"fknee": 0.2, "slope": -1.5})
    assert error < 1e-4 and solve["fast_paths"] == ["first guess", "single precision"]


@pytest.mark.parametrize("stopping", [{"iter_max": 4}, {"iter_max": 0}, {"cglimit": 1e-4}])
def test_a_solve_that_stops_early_keeps_the_sky(tmp_path, stopping):
    error, solve = sky_error(tmp_path, *field(1.5, turning=0.3), **STEEP | {"fknee": 0.2, "slope": -1.5} | stopping)
    assert error < 1e-4 and "first guess" not in solve["fast_paths"]
    assert ("single precision" in solve["fast_paths"]) == ("cglimit" in stopping)  # it did not have to start again


@pytest.mark.parametrize("span", ["stream", "period"])
def test_a_small_second_field_keeps_its_level(tmp_path, span):
    """No track of the scan falls in it, so only CG and the ties can tell that its level is weak, or free."""
    pixels, psi = field(1.5, turning=0.3)
    pixels[-40:] = 1020 + np.arange(40) % 2
    keys = STEEP | {"fknee": 0.2, "slope": -1.5, "periods": [0, pixels.size - 40], "prior_span": span}
    error, solve = sky_error(tmp_path, pixels, psi, **keys)
    assert error < 1e-4 and "first guess" in solve["fast_paths"]


def test_the_guess_leaves_a_separate_fields_level_to_the_map(tmp_path):
    """The data cannot tell it from that period's offset, and CG would never take it out of the guess."""
    pixels, psi = field(1.5, turning=0.3)
    pixels[-40:] = 1020 + np.arange(40) % 2
    signal = red_noise(psi.shape, 25, 0.2, -1.5) + 8.0 * (pixels // 2 == 510)
    keys = {"pixels": pixels, "psi": psi, "fsample": 25, "nside_map": NSIDE, "periods": [0, pixels.size - 40]}
    keys |= STEEP | {"fknee": 0.2, "slope": -1.5, "prior_span": "period"}
    fast, solve = solved(tmp_path, signal, **keys)
    plain, _ = solved(tmp_path, signal, **keys, accelerate="never")
    assert "first guess" in solve["fast_paths"]
    np.testing.assert_allclose(fast.destriped[0, 1020:1022], plain.destriped[0, 1020:1022], atol=0.01)


def test_the_guess_is_dropped_under_a_bright_sky(tmp_path):
    pixels, psi = field(1.5, turning=0.3)
    signal = red_noise(psi.shape, 25, 0.2, -1.5) + 300 * healpy.pix2vec(NSIDE, pixels, nest=True)[2]
    keys = {"pixels": pixels, "psi": psi, "fsample": 25, "nside_map": NSIDE} | STEEP | {"fknee": 0.2, "slope": -1.5}
    assert solved(tmp_path, signal, **keys)[1]["fast_paths"] == ["single precision"]


@pytest.mark.parametrize(
    "scan, keys",
    [
        ({}, {"kfilter": True, "fknee": 0.2, "slope": -2, "base_first": 2}),
        ({}, {"kfilter": True, "fknee": 1, "slope": -3, "base_first": 2}),
        ({"turn": 0}, {"kfilter": True, "fknee": 3, "slope": -3.5, "base_first": 16}),
        ({"tilt": 0.5}, {"kfilter": True, "fknee": 1, "slope": -2, "base_first": 4, "prior_span": "period"}),
        ({"per_pixel": 30, "side": 24}, {"kfilter": True, "fknee": 0.1, "slope": -1.7, "base_first": 5}),
        ({}, {"kfilter": True, "fknee": 1, "slope": -3, "base_first": 2, "prior_span": "period"}),
        ({"turn": 0}, {"base_first": 25}),
        ({"turn": 0}, {"base_first": 101, "basis_order": 1}),
    ],
)
def test_the_share_of_a_smooth_sky_that_is_lost_is_foretold(tmp_path, scan, keys):
    scan = raster(128, **{"side": 48, "lines": 64} | scan)
    pointing = {"theta": scan.theta, "phi": scan.phi, "times": scan.times, "fsample": 25, "nside_map": 128}
    result, solve = solved(tmp_path, blob(scan), **pointing | keys | {"accelerate": "never", "cglimit": 1e-9})
    seen = result.hits > 0
    lost = 1 - np.polyfit(result.binned[0, seen], result.destriped[0, seen], 1)[0]
    assert lost > 0.01 and 1 / 1.5 < solve["lost_sky"] / lost < 1.5


@given(st.integers(0, 13), st.integers(0, 2**32))
def test_pixel_centres_are_healpys(order, seed):
    nside = 1 << order
    pixels = np.append(np.random.default_rng(seed).integers(12 * nside**2, size=50), [0, 12 * nside**2 - 1])
    np.testing.assert_allclose(pixel_centres(nside, pixels), healpy.pix2vec(nside, pixels, nest=True), atol=1e-11)
