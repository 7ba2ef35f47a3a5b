"""χ² against a dense sum of squares, and the warnings of a model that does not fit."""

import re

import dense
import healpy
import numpy as np
import pytest
import rasters
import scans
import yaml
from astropy.io import fits
from calls import arguments
from rasters import blob, raster, red_noise

import libmadam_wrapper as wrapper
import madam


def fit_of(path):
    return yaml.safe_load(path.read_text())["fit"]


def dense_chi2(data, length, pixmode=2, mask=None, **model):
    """The residual's weighted squares plus the prior's term, and the samples less the rank of the free unknowns."""
    amplitudes, cleaned, _ = dense.solve(data, length, pixmode=pixmode, mask=mask, **model)
    good = (data.pixels >= 0) & (True if mask is None else mask[data.pixels] > 0.5)
    root = (np.sqrt(dense.sample_weights(data)) * good.ravel())[:, None]
    sky = root * dense.pointing_matrix(data, 1)[..., : 1 if pixmode == 3 else 3].reshape(root.size, -1)
    left = root[:, 0] * cleaned.ravel()
    chi2 = np.sum((left - sky @ np.linalg.lstsq(sky, left, rcond=None)[0]) ** 2)

    ranges = dense.baseline_ranges(data.periods, data.pixels.shape[1], length)
    one = dense.block_diag(*(dense.functions("legendre", model.get("order", 0), b - a) for _, a, b in ranges))
    free = root * dense.block_diag(*[one] * 4)
    if "spectra" in model:
        prior = dense.whole_prior(data, length, free.T @ free, model["spectra"], "stream", None, ())
        chi2 += amplitudes.ravel() @ prior @ amplitudes.ravel()
        free = free.reshape(root.size, 4, -1).sum(axis=2)
    return chi2, good.sum() - np.linalg.matrix_rank(np.hstack([sky, free]), 1e-8)


@pytest.mark.parametrize("accelerate", ["never", "always"])
@pytest.mark.parametrize("case", ["plain", "prior", "mask", "lines", "intensity"])
def test_chi2_is_the_dense_one(tmp_path, case, accelerate):
    data, psi = dense.random_data(gaps=True)
    mask = 1.0 * (np.arange(12) % 5 > 0)
    healpy.write_map(tmp_path / "mask.fits", mask, nest=True, dtype=float)
    spectra = [dense.knee(each, 0.05, -1.5, 1e-3) for each in data.sigma]
    keys, model = {
        "plain": ({}, {}),
        "prior": ({"kfilter": True, "fknee": 0.05, "slope": -1.5, "fmin": 1e-3}, {"spectra": spectra}),
        "mask": ({"file_inmask": tmp_path / "mask.fits"}, {"mask": mask}),
        "lines": ({"basis_order": 1}, {"order": 1}),
        "intensity": ({"pixmode_cross": 3}, {"pixmode": 3}),
    }[case]
    given = {"pixels": data.pixels, "psi": psi, "periods": data.periods, "sigma": data.sigma, "base_first": 7}
    given |= {"fsample": 1, "nside_map": 1, "accelerate": accelerate, "file_summary": tmp_path / "s.yaml"}
    result = madam.make_maps(data.signal, **given | keys)
    chi2, dof = dense_chi2(data, 7, **model)
    assert fit_of(result.summary)["dof"] == dof
    assert result.chi2_per_dof == pytest.approx(chi2 / dof, rel=2e-3 if case == "prior" else 1e-6)


def test_runs_that_solve_nothing_have_a_chi2_too(survey):
    summary = survey.folder / "out/map_summary.yaml"
    survey.run(file_base="base.fits")
    solved = fit_of(summary)
    survey.run(file_base_apply="out/base.fits")
    assert fit_of(summary)["chi2_per_dof"] == pytest.approx(solved["chi2_per_dof"], rel=1e-3)

    survey.run(kfirst=False, pixlim_map=0.45)  # some pixels are rejected
    data = survey.data
    left = data.signal - np.einsum("dtk,kdt->dt", data.weights, dense.bin_map(data, data.signal, 1)[:, data.pixels])
    content = yaml.safe_load(summary.read_text())
    assert content["maps"][0]["rejected_pixels"] and not content["warnings"] and content["fit"]["good"] is False
    chi2 = np.sum(left**2 / data.sigma[:, None] ** 2)
    assert content["fit"]["chi2_per_dof"] == pytest.approx(chi2 / (left.size - 36), rel=1e-6)

    data.signal[:] = data.signal[:, ::-1]
    survey.write_tod()
    code, said = survey.command("run.par", "--set=file_base_apply=out/base.fits")
    assert code == 0 and "file_base_apply holds the baselines of these very data" in said


SCAN = raster(128, side=40, lines=48, turn=0)
POINTING = {"theta": SCAN.theta, "phi": SCAN.phi, "fsample": 25, "nside_map": 128}
KNEE = {"kfilter": True, "sigma": 1.0, "fknee": 0.05, "slope": -1.5, "fmin": 1e-3, "base_first": 25}
NOISE = red_noise((2, SCAN.theta.size), 25, 0.05, -1.5)
CAUSES = "Correct sigma", "faster than a baseline", "varies within pixels", "more than the stated noise"


def test_a_run_that_fits_has_no_warning(capsys):
    result = madam.make_maps(NOISE + blob(SCAN), **POINTING | KNEE, info=1)
    said = capsys.readouterr()
    assert result.chi2_per_dof == pytest.approx(1, abs=0.02) and result.good_fit and result.chi2_is_scaled
    assert f"chi-square per degree of freedom: {result.chi2_per_dof:.4g}" in said.out and not said.err


@pytest.mark.parametrize(
    "cause, signal, keys",
    [
        (0, 3 * NOISE, {}),
        (1, red_noise(NOISE.shape, 25, 1, -2), {"fknee": 1, "slope": -2, "base_first": 400}),
        (2, NOISE + 300 * blob(SCAN), {}),
        (3, NOISE + 100 * (np.arange(SCAN.theta.size) % 997 == 0), {}),
    ],
)
def test_a_high_chi2_names_its_cause_and_no_other(capsys, cause, signal, keys):
    result = madam.make_maps(signal, **POINTING | KNEE | keys)
    said = capsys.readouterr().err
    assert result.converged and result.good_fit is False and result.chi2_per_dof > 2
    assert [each for each in CAUSES if each in said] == [CAUSES[cause]]


@pytest.mark.slow
@pytest.mark.parametrize("fknee, slope, length", [(2, -2.7, 25), (1, -2, 100), (0.2, -1.7, 100)])
def test_the_cost_of_long_baselines_is_foretold(capsys, fknee, slope, length):
    def map_noise(length):
        keys = POINTING | KNEE | {"fknee": fknee, "slope": slope, "base_first": length, "cglimit": 1e-9}
        result = madam.make_maps(red_noise(NOISE.shape, 25, fknee, slope), **keys)
        return result.destriped[0, result.hits > 0].std()

    best = map_noise(1)
    ratio = map_noise(length) / best
    told = re.search(r"about (\S+) times as noisy .* base_first = (\d+) samples", capsys.readouterr().err)
    assert 1 / 1.4 < (float(told[1]) if told else 1) / ratio < 1.4
    assert not told or map_noise(int(told[2])) < 1.2 * best


def test_lost_sky_is_warned_of_unless_the_data_are_constant_in_pixels(capsys):
    keys = POINTING | KNEE | {"fknee": 1, "slope": -2, "base_first": 2}
    assert madam.make_maps(1e-5 * blob(SCAN), **keys).good_fit is False
    assert re.search(r"lose about \d\d% of a smooth sky.*nside_cross", capsys.readouterr().err)
    madam.make_maps(np.sin(healpy.ang2pix(128, SCAN.theta, SCAN.phi)), **keys)
    assert "lose" not in capsys.readouterr().err


@pytest.mark.parametrize("keys", [{"sigma": None}, {"mode_detweight": 1, "kfilter": False, "base_first": 400}])
def test_relative_weights_give_an_unscaled_chi2(capsys, keys):
    result = madam.make_maps(10 * NOISE, **POINTING | KNEE | keys, info=1)
    said = capsys.readouterr()
    assert result.chi2_per_dof == pytest.approx(100, rel=0.05) and not result.chi2_is_scaled
    assert result.good_fit is None and "unscaled" in said.out and not said.err


@pytest.mark.parametrize("factor, scaled", [(1, True), (7, False), (0, False)])
def test_a_libmadam_call_is_scaled_if_its_weights_agree_with_its_psds(tmp_path, factor, scaled):
    from mpi4py import MPI

    data = dense.random_data()[0]
    data.sigma[:] = 1
    *given, psds = arguments(data).values()
    keys = {"nside_map": 1, "base_first": 7, "path_output": tmp_path, "info": 0}
    wrapper.destripe(MPI.COMM_SELF, keys, *given, factor * psds)
    assert fit_of(next(tmp_path.glob("*summary.yaml")))["scaled"] is scaled


def test_a_chi2_that_rounding_hides_is_not_given():
    assert madam.make_maps(NOISE + 1e4, **POINTING | KNEE).chi2_per_dof == pytest.approx(1, abs=0.02)
    result = madam.make_maps(NOISE + 1e9, **POINTING | KNEE)
    assert result.chi2_per_dof is None and result.good_fit is None


@pytest.mark.slow
@pytest.mark.parametrize("scale, colour", [(1, "good"), (5, "bad"), (0.01, "unknown")])
def test_converged_is_green_only_if_the_fit_is_good(survey, scale, colour):
    survey.data.signal[:] *= scale
    survey.write_tod()
    survey.run(file_hit="!hits.fits")
    assert survey.command("report", "out/map_summary.yaml")[0] == 0
    chi2 = fit_of(survey.folder / "out/map_summary.yaml")["chi2_per_dof"]
    first = re.search(
        r'</h1>\s*<p class="(\w+)">Converged(.*?)</p>', (survey.folder / "out/map_report.html").read_text()
    )
    assert first[1] == colour and f"{chi2:.4g}" in first[2]
    assert fits.getval(survey.folder / "out/map.fits", "CHI2DOF", 1) == pytest.approx(chi2)


@pytest.mark.parametrize("dipole", [0, 3])
def test_a_coarse_map_warns_of_its_loss_only_if_it_shows_a_sky(capsys, dipole):
    angles = scans.pointing(60_000, 10.0)
    signal = rasters.red_noise((4, 60_000), 10.0, 0.3, -1.5) + dipole * np.cos(angles["theta"])
    madam.make_maps(
        signal, **angles, fsample=10, sigma=1, fknee=0.3, slope=-1.5, nside_map=4, base_first=2, kfilter=True
    )
    assert ("of a smooth sky" in capsys.readouterr().err) == bool(dipole)
