"""file_covmat against dense matrices, and against the noise realisations."""

import dense
import numpy as np
import pytest
import scans
from astropy.io import fits
from scipy.linalg import eigh

import madam
from madam.covariance import probing


def raw(path):
    values = np.fromfile(path)
    return values.reshape(round(values.size**0.5), -1)


def covariance(folder, data, psi, **settings):
    pointing = {"pixels": data.pixels, "psi": psi, "periods": data.periods, "fsample": 1, "nside_map": data.nside}
    noise = {"sigma": data.sigma, "fknee": 0.05, "slope": -1.7, "fmin": 1e-4, "base_first": 7}
    madam.make_maps(data.signal, path_output=folder, file_covmat="!cov", **pointing | noise | settings)
    return fits.getdata(folder / "cov_inv.fits")


def worst_mode(found, expected):
    """The largest relative error of a mode that has any weight, and the largest weight of one that has none."""
    values, vectors = np.linalg.eigh(expected)
    kept = values > 1e-7 * values[-1]
    ratios = eigh(vectors[:, kept].T @ found @ vectors[:, kept], np.diag(values[kept]), eigvals_only=True)
    return max(np.abs(ratios - 1).max(), np.abs(found @ vectors[:, ~kept]).max(initial=0) / values[kept][0])


@pytest.mark.parametrize(
    "settings, same",
    [
        ({}, {}),
        ({"basis_order": 1, "nthreads": 2}, {"order": 1}),
        *(
            ({"kfilter": True, "prior_span": span, "prior_ends": ends}, {"span": span, "ends": ends})
            for span in ("stream", "period")
            for ends in ("free", "pinned")
        ),
    ],
)
def test_every_mode_is_that_of_the_dense_matrix(tmp_path, settings, same):
    data, psi = dense.random_data(gaps=True, nside=2)
    data.pixels[data.pixels == 5] = -1
    data.pixels[3][data.pixels[3] == 9] = -1
    if "span" in same:
        same = same | {"spectra": [dense.knee(sigma, 0.05, -1.7, 1e-4) for sigma in data.sigma]}
    found, expected = covariance(tmp_path, data, psi, **settings), dense.inverse_covariance(data, 7, **same)
    assert worst_mode(found, expected) < 1e-4

    own, of_one = raw(tmp_path / "cov_det3_inv_bin.dat"), dense.inverse_covariance(data, 7, only=3, **same)
    unseen = np.flatnonzero(np.diag(own) == -1)
    assert unseen.tolist() == [15, 16, 17, 27, 28, 29] and np.array_equal(own, own.T)
    own[unseen, unseen] = 0
    np.testing.assert_allclose(own, of_one, atol=1e-5)

    with fits.open(tmp_path / "cov.fits") as file:
        file.verify("exception")
        np.testing.assert_allclose(file["COVARIANCE"].data, np.linalg.pinv(expected, 1e-7, hermitian=True), atol=1e-5)
        monopole = np.outer(np.arange(48) != 5, [1, 0, 0]).ravel() / 47**0.5
        np.testing.assert_allclose(np.abs(file["FREE_MODES"].data), [monopole], atol=1e-6)
        assert (file[1].header["NFREE"], file[1].header["LEFTOUT"]) == (1, "nothing")


def test_free_modes_beyond_the_monopole_and_pixels_without_angles(tmp_path):
    data, _ = dense.random_data(paired=False, nside=2)
    psi = np.pi / 4 * np.arange(4)[:, None] + np.zeros(420)
    data.pixels[1:][data.pixels[1:] == 7] = -1  # one detector cannot solve it
    data.weights = np.stack([np.ones_like(psi), np.cos(2 * psi), np.sin(2 * psi)], -1)
    covariance(tmp_path, data, psi)
    found, free = (fits.getdata(tmp_path / "cov.fits", name) for name in ("COVARIANCE", "FREE_MODES"))
    solved = np.repeat(np.arange(48) != 7, 3)
    projection = np.diag(1.0 * solved) - free.T @ free
    expected = projection @ np.linalg.pinv(dense.inverse_covariance(data, 7), 1e-7, hermitian=True) @ projection
    assert len(free) == 3 and not found[~solved].any()
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_without_destriping_it_is_the_white_matrix(tmp_path):
    data, psi = dense.random_data()
    flat = dense.pointing_matrix(data, 1).reshape(-1, 36)
    np.testing.assert_allclose(
        covariance(tmp_path, data, psi, kfirst=False), flat.T * dense.sample_weights(data) @ flat, atol=1e-4
    )


def satellite(samples, **settings):
    given = scans.pointing(samples, 1.0) | {"flags": scans.flags(np.random.default_rng(0), (4, samples))}
    noise = {"sigma": [1.0, 1.2, 0.9, 1.0], "fknee": 0.03, "slope": -1.7, "fmin": 1e-5, "kfilter": True}
    return madam.make_maps(np.zeros((4, samples)), fsample=1, **{"base_first": 1} | given | noise | settings)


@pytest.mark.slow
@pytest.mark.parametrize("slope", [-1.0, -2.5])
def test_pixels_that_share_their_solves_stay_within_a_per_cent(tmp_path, monkeypatch, slope):
    given = {"nside_map": 2, "path_output": tmp_path, "slope": slope, "temperature_only": True, "base_first": 4}
    satellite(100_000, file_covmat="exact", **given)
    monkeypatch.setattr(probing, "SMALL", 0)
    satellite(100_000, file_covmat="shared", **given)
    exact, shared = (fits.getdata(tmp_path / f"{name}_inv.fits") for name in ("exact", "shared"))
    assert 1e-7 < worst_mode(shared, exact) < 0.01
    assert fits.getval(tmp_path / "shared.fits", "NFREE") == 1


@pytest.mark.slow
def test_the_realisations_have_the_chi2_of_the_matrix(tmp_path):
    draws = satellite(8_000, nside_map=2, path_output=tmp_path, file_covmat="cov", noise_realisations=200).realisations
    inverse, modes = fits.getdata(tmp_path / "cov_inv.fits"), 48 * 3 - 1
    maps = np.array([each.T.ravel() for each in draws.values()])
    chi2 = np.sum(maps @ inverse * maps, axis=1)
    assert abs(chi2.mean() - modes) < 3 * (2 * modes / 200) ** 0.5
    assert chi2.std() == pytest.approx((2 * modes) ** 0.5, rel=3 / 400**0.5)
    values, vectors = np.linalg.eigh(inverse)
    assert np.mean((maps @ vectors[:, 1:11]) ** 2 * values[1:11]) == pytest.approx(1, abs=3 * (2 / 2000) ** 0.5)


def test_what_it_leaves_out_is_said(survey):
    code, output = survey.command("run.par", "--set=file_covmat=cov", "--set=nside_cross=2")
    assert code == 0 and "file_covmat leaves out nside_cross" in output
    assert fits.getval(survey.folder / "out/cov.fits", "LEFTOUT") == "nside_cross"


@pytest.mark.parametrize("command", ["run", "check"])
def test_a_matrix_that_cannot_fit_is_refused(survey, command):
    settings = "--set=file_covmat=cov", "--set=nside_map=64", "--set=memory_limit=4 GB", "--set=covmat_pixels=all"
    code, output = survey.command(command, "run.par", *settings)
    assert code == 2 and "Set nside_map = 16" in output and not survey.outputs()


def test_a_matrix_that_fits_only_for_the_seen_pixels_is_made_for_those(survey):
    code, output = survey.command("run.par", "--set=file_covmat=cov", "--set=nside_map=64", "--set=memory_limit=4 GB")
    assert code == 0 and "the 12 seen pixels alone" in output
    survey.run(file_covmat="whole")
    np.testing.assert_allclose(*(fits.getdata(survey.folder / f"out/{name}_inv.fits") for name in ("cov", "whole")))
