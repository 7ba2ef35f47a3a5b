"""Baselines and maps against a dense solve, and identities of the method."""

from dataclasses import replace

import dense
import healpy
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from dense import assert_close, knee, random_data

import madam
from madam.timelines import plan

FKNEE, SLOPE = np.array([0.05, 0.1, 0.02, 0.05]), np.array([-1.7, -1.0, -2.0, -1.4])


def run(data, psi, length, **settings):
    pointing = {"pixels": data.pixels} if "theta" not in settings else {}
    defaults = {"nside_map": data.nside, "cglimit": 1e-24, "base_first": length or "period", "sigma": data.sigma}
    result = madam.make_maps(
        data.signal, fsample=data.fsample, psi=psi, periods=data.periods, **pointing, **defaults | settings
    )
    assert result.converged
    return result


def with_prior(data):
    count = len(data.sigma)
    spectra = [knee(*each, 1e-3) for each in zip(data.sigma, FKNEE, SLOPE, strict=False)]
    return {"kfilter": True, "fknee": FKNEE[:count], "slope": SLOPE[:count], "fmin": 1e-3}, spectra


def compare(result, truth):
    amplitudes, _, sky = truth
    assert_close([each.ravel() for each in result.baselines.values()], amplitudes)
    assert_close(result.destriped, sky)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "span, length",
    [
        (None, 7),
        (None, 15),
        (None, 45),
        (None, None),
        ("stream", 1),
        ("stream", 7),
        ("period", 1),
        ("period", 7),
        ("period", 45),
    ],
)
def test_matches_dense_solve(span, length, masked, gaps, tmp_path):
    data, psi = random_data(gaps=gaps, detectors=3 if length == 1 else 4)
    settings, spectra = with_prior(data) if span else ({}, None)
    mask = None
    if masked:
        mask = (np.arange(12) % 4 != 1).astype(float)
        healpy.write_map(tmp_path / "mask.fits", mask, nest=True, dtype=float)
        settings["file_inmask"] = tmp_path / "mask.fits"
    result = run(data, psi, length, prior_span=span, **settings)
    compare(result, dense.solve(data, length, spectra=spectra, span=span, mask=mask))
    assert_close(result.binned, dense.bin_map(data, data.signal, 1))
    np.testing.assert_array_equal(result.hits, np.bincount(data.pixels[data.pixels >= 0], minlength=12))


@pytest.mark.parametrize("length", [7, 20, None])
def test_intensity_alone(length):
    data, _ = random_data(gaps=True, nside=2)
    data.weights = data.weights[..., :1]
    compare(run(data, None, length), dense.solve(data, length))


@pytest.mark.parametrize("nside_map, nside_cross", [(2, 1), (1, 2)])
def test_destriping_resolution(nside_map, nside_cross):
    data, psi = random_data(nside=2)
    theta, phi = healpy.pix2ang(2, data.pixels, nest=True)
    result = run(data, psi, 20, theta=theta, phi=phi, nside_map=nside_map, nside_cross=nside_cross)
    compare(result, dense.solve(data, 20, nside_map=nside_map, nside_cross=nside_cross))


@pytest.mark.parametrize("pixmode", [2, 3, 4])
@pytest.mark.parametrize("prior", [False, True])
def test_degenerate_pixels(pixmode, prior):
    data, psi = random_data(nside=2, gaps=True)
    psi = np.where(data.pixels % 5 == 0, 0.3 + np.pi / 2 * (np.arange(4) % 2)[:, None], psi)
    data.weights = np.stack([np.ones_like(psi), np.cos(2 * psi), np.sin(2 * psi)], -1)
    settings, spectra = with_prior(data) if prior else ({}, None)
    result = run(data, psi, 10, pixmode_cross=pixmode, **settings)
    assert np.all(result.destriped[:, ::5] == dense.UNSEEN)
    _, _, sky = dense.solve(data, 10, spectra=spectra, pixmode=pixmode)
    solved = sky[0] > -1e30
    sky[0, solved] += np.mean((result.destriped - sky)[0, solved])
    assert_close(result.destriped, sky)


@pytest.mark.parametrize("family", ["legendre", "polynomial", "chebyshev", "fourier"])
def test_higher_order_baselines(family):
    data, psi = random_data(nside=2)
    data.pixels[0, 40:47] = -1
    data.pixels[data.pixels == 5] = -1
    data.pixels[2, 200] = 5  # a rejected pixel
    result = run(data, psi, 70, basis_func=family, basis_order=2)
    amplitudes, _, sky = dense.solve(data, 70, family=family, order=2)
    compare(result, (amplitudes, None, sky))


def test_diagfilter():
    data, psi = random_data()
    compare(run(data, psi, 10, diagfilter=0.05), dense.solve(data, 10, damping=0.05))


def test_good_baseline_fraction_drops_samples_from_the_map_too():
    data, psi = random_data()
    data.pixels[0, 20:26] = data.pixels[2, 40:42] = -1
    result = run(data, psi, 10, good_baseline_fraction=0.7)
    data.pixels[0, 20:30] = -1
    compare(result, dense.solve(data, 10))


def test_flag_by_horn_and_horn_weights():
    data, psi = random_data()
    data.signal[0, 20:26] = np.nan
    result = run(data, psi, 10, flag_by_horn=True, mode_detweight=2, names=["LFI27M", "LFI27S", "D0A-150", "D0B-150"])
    data.pixels[:2, 20:26] = -1
    sigma = np.sqrt(np.mean(data.sigma.reshape(2, 2) ** 2, axis=1)).repeat(2)
    compare(result, dense.solve(replace(data, sigma=sigma), 10))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("length, prior", [(7, True), (None, False)])
def test_small_chunks_and_threads_change_nothing(length, prior, threads, monkeypatch):
    monkeypatch.setattr(plan, "CHUNK_SAMPLES", 30)
    monkeypatch.setattr(plan, "LONGEST_CHUNK", 41)
    data, psi = random_data(gaps=True, nside=2)
    data.pixels[data.pixels == 5] = -1
    data.pixels[2, 200] = 5
    settings, spectra = with_prior(data) if prior else ({}, None)
    compare(run(data, psi, length, nthreads=threads, **settings), dense.solve(data, length, spectra=spectra))


def test_more_samples_in_a_pixel_than_an_entry_can_count():
    data, psi = random_data(detectors=2, samples=900, periods=(0, 600))
    data.pixels[:, :500] = 3
    compare(run(data, psi, None), dense.solve(data, None))


@pytest.mark.parametrize("offset", [0, 2.7])
@pytest.mark.parametrize("prior", [False, True])
def test_noiseless_sky_comes_back(offset, prior):
    data, psi = random_data(nside=4, samples=20000, periods=range(0, 20000, 500))
    sky = 1e-4 * np.random.default_rng(1).normal(size=(3, 192))
    sky[:, :40] = 0  # zeros are data too
    data.signal = np.einsum("dtk,kdt->dt", data.weights, sky[:, data.pixels]) + offset
    result = run(data, psi, 10, cglimit=1e-12, **(with_prior(data)[0] if prior else {}))
    assert np.abs(result.destriped - sky - [[offset], [0], [0]]).max() < 1e-6 * sky.std()


def test_zero_signal_is_data():
    data, psi = random_data()
    data.signal[data.pixels < 4] = 0
    compare(run(data, psi, 10), dense.solve(data, 10))
    data.signal[:] = 0
    result = run(data, psi, 10)
    assert not result.destriped.any() and result.hits.sum() == data.signal.size


def test_order_of_detectors_changes_nothing():
    data, psi = random_data(gaps=True)
    settings, _ = with_prior(data)
    first, order = run(data, psi, 5, **settings), [3, 0, 2, 1]
    shuffled = replace(data, pixels=data.pixels[order], signal=data.signal[order], sigma=data.sigma[order])
    second = run(shuffled, psi[order], 5, **settings | {"fknee": FKNEE[order], "slope": SLOPE[order]})
    assert_close(second.destriped, first.destriped)
    assert_close(second.baselines["det0"], first.baselines["det3"])


def test_masked_arrays_quantities_and_unseen():
    data, psi = random_data()
    flags = np.zeros(data.signal.shape, bool)
    flags[1, 30:50] = True
    signal = np.ma.array(np.where(flags, 1e4, data.signal), mask=flags)
    signal[2, 7] = dense.UNSEEN
    result = run(replace(data, signal=signal), np.degrees(psi) * units.deg, 10)
    data.pixels[flags] = data.pixels[2, 7] = -1
    compare(result, dense.solve(data, 10))


def test_a_pair_that_differs_in_a_few_samples():
    data, psi = random_data()
    data.pixels[0, 200:204], data.pixels[1, 333], psi[3, 250] = -1, (data.pixels[1, 333] + 1) % 12, 1.0
    data.weights[3, 250, 1:] = np.cos(2), np.sin(2)
    data.signal[2, 400] = np.nan
    result = run(data, psi, 20)
    data.pixels[2, 400] = -1
    compare(result, dense.solve(data, 20))
    np.testing.assert_array_equal(result.hits, np.bincount(data.pixels[data.pixels >= 0]))


def test_lists_of_rows_keep_their_masks_and_units():
    data, psi = random_data()
    flags = np.arange(420) % 9 == np.arange(4)[:, None]
    rows = [np.ma.array(np.where(mask, 1e4, row), mask=mask) for row, mask in zip(data.signal, flags, strict=True)]
    angles = [np.degrees(psi[0]) * units.deg, *(row * units.rad for row in psi[1:])]
    in_units = replace(data, signal=[data.signal[0] * units.K, *(1e3 * row * units.mK for row in data.signal[1:])])
    compare(run(in_units, angles, 10, sigma=1e6 * data.sigma * units.uK), dense.solve(data, 10))
    result = run(replace(data, signal=rows), angles, 10)
    data.pixels[flags] = -1
    compare(result, dense.solve(data, 10))


@pytest.mark.parametrize("order", [0, 1])
def test_a_weight_of_sin_pi_is_no_data(order):
    data, psi = random_data()
    psi[data.pixels == 2] = np.pi / 2 * (np.arange(np.count_nonzero(data.pixels == 2)) % 2)
    binned = run(data, psi, 70, incomplete_matrices=True, basis_order=order).binned
    assert np.all(binned > -1e30) and binned[2, 2] == 0


def test_baselines_wholly_in_the_mask_are_dropped_or_reported(tmp_path, capsys):
    data, psi = random_data()
    data.pixels[:2, 20:30], mask = 1, np.arange(12) != 1
    healpy.write_map(tmp_path / "mask.fits", mask, nest=True, dtype=float)
    fits.setval(tmp_path / "mask.fits", "NSIDE", value=1.0, ext=1)
    compare(run(data, psi, 10, file_inmask=tmp_path / "mask.fits"), dense.solve(data, 10, mask=mask))
    assert "2 baselines lie wholly in masked" in capsys.readouterr().err
    result = run(data, psi, 10, file_inmask=tmp_path / "mask.fits", good_baseline_fraction=0.01)
    data.pixels[:2, 20:30] = -1
    compare(result, dense.solve(data, 10, mask=mask))
    assert not capsys.readouterr().err
