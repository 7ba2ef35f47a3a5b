"""Gains and sky templates: the truth comes back, with errors that are right, and they can be stored and applied."""

import functools
from pathlib import Path

import healpy
import numpy as np
import pytest
import yaml
from astropy.io import fits
from orbit import (
    GALAXY,
    LEAKAGE,
    NSIDE,
    PERIODS,
    SAMPLES,
    SIGMA,
    SKY,
    SUN,
    YEAR,
    Orbit,
    dipole,
    noise,
    stacked,
    true_gains,
    without_monopole,
    write_maps,
)
from rasters import red_noise

import madam

GAINS = true_gains()
RAW = YEAR.raw(GAINS, LEAKAGE)
PRIOR = {"kfilter": True, "fknee": 0.01, "slope": -1.5, "base_first": 20}


@pytest.fixture
def keys(tmp_path):
    return write_maps(tmp_path) | {"gain_periods": 4, "path_output": tmp_path}


def assert_true(result, gains=GAINS, sky=SKY, tolerance=1):
    """Of data without noise."""
    assert result.converged
    np.testing.assert_allclose(stacked(result.gains), gains, atol=1e-5 * tolerance)
    np.testing.assert_allclose(without_monopole(result.destriped - sky), 0, atol=5e-8 * tolerance)


@pytest.mark.parametrize("more", [{}, PRIOR, {"pixel_model": "sloped"}, {"accelerate": "always"}, {"nthreads": 2}])
def test_the_truth_comes_back_even_with_large_offsets_and_flags(keys, more):
    signal = RAW + [[0.5], [-2], [0], [1]]
    signal[1, 300:900] = signal[:, 5000:5555] = np.nan
    result = YEAR.mapped(signal, **keys | more)
    assert_true(result, tolerance=10 if more.get("accelerate") else 1)
    np.testing.assert_allclose(stacked(result.sky_amplitudes)[:, 0], LEAKAGE, atol=3e-5)
    assert abs(stacked(result.sky_amplitudes).sum()) < 1e-12 and not result.templates


def test_gains_far_from_one_are_found_and_named(keys, capsys):
    gains = GAINS * [[1.3], [0.8], [1], [1.1]]
    assert_true(YEAR.mapped(YEAR.raw(gains, LEAKAGE), **keys), gains)
    assert "over 10% from 1" in capsys.readouterr().err


def test_with_the_suns_dipole_left_in_its_slope_does_not_set_the_scale(keys):
    result = YEAR.mapped(RAW, **keys, remove_dipole="orbital", pixel_model="sloped")
    assert abs(np.mean(stacked(result.gains) - GAINS)) < 1e-3
    centres = np.stack(healpy.pix2vec(NSIDE, np.arange(SKY.shape[1]), nest=True), -1)
    assert np.std(result.destriped[0] - SKY[0] - dipole(centres, SUN)) < 1e-4


@pytest.mark.parametrize(
    ("orbit", "more", "reason"),
    [
        (Orbit.of(days=100), {}, "the survey is too short"),
        (YEAR, {"sigma": 300 * SIGMA, "gain_periods": PERIODS}, "the survey is too noisy"),
        (YEAR, {"remove_dipole": None}, "remove_dipole is not set"),
    ],
)
def test_without_a_scale_the_mean_gain_is_held_and_the_run_says_so(keys, capsys, orbit, more, reason):
    gains = true_gains(PERIODS // (keys | more)["gain_periods"])
    signal = orbit.raw(gains) if "remove_dipole" not in more else orbit.scanned(SKY) * gains.repeat(4 * SAMPLES, axis=1)
    result = orbit.mapped(signal, **keys | more)
    assert (
        f"The mean of the gains is held at 1: {'only the orbital' if 'remove_dipole' in more else reason}"
        in capsys.readouterr().err
    )
    assert stacked(result.gains).mean() == pytest.approx(1, abs=1e-7)
    np.testing.assert_allclose(stacked(result.gains), gains / gains.mean(), atol=4e-3 if "sigma" in more else 5e-4)


def test_a_period_with_few_samples_or_none_gets_its_neighbours_gain_and_a_large_error(keys):
    signal = YEAR.raw(np.full((4, 1), 1.05), LEAKAGE) + noise()
    signal[2, 5 * SAMPLES + 2 : 7 * SAMPLES] = np.nan
    result = YEAR.mapped(signal, **keys | {"gain_periods": 1})
    gains, errors = result.gains["det2"], result.gain_errors["det2"]
    assert np.all(np.abs(gains[5:7] - 1.05) < 0.02) and np.all(errors[5:7] > 10 * np.median(errors))
    assert abs(gains[6] - 1.05) < 5e-3


@pytest.mark.slow
def test_the_errors_and_the_draws_have_the_scatter_of_the_gains_and_of_the_map(keys):
    def drifting(seed):
        return SIGMA * red_noise(RAW.shape, 0.5, PRIOR["fknee"], PRIOR["slope"], seed)

    keys |= PRIOR | {"base_first": 4}  # longer baselines leave some of this noise, which the errors do not hold
    results = [YEAR.mapped(RAW + drifting(seed), **keys, accelerate="always") for seed in range(60)]
    pulls = [(stacked(each.gains) - GAINS) / stacked(each.gain_errors) for each in results]
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.25)
    pulls = [
        (stacked(each.sky_amplitudes)[:, 0] - LEAKAGE) / stacked(each.sky_amplitude_errors)[:, 0] for each in results
    ]
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.25)

    def scatter(maps):
        return np.sqrt(np.mean([without_monopole(each)[0] ** 2 for each in maps]))

    drawn = scatter(YEAR.mapped(RAW + drifting(0), **keys, noise_realisations=48).realisations.values())
    without = YEAR.mapped(RAW + drifting(0), **keys | {"gain_periods": 0}, noise_realisations=8)
    assert drawn == pytest.approx(scatter(each.destriped - SKY for each in results), rel=0.15)
    assert drawn > 1.1 * scatter(without.realisations.values())


def test_they_are_fitted_with_the_plates_signal_and_in_half_rings(keys, tmp_path):
    plate = 2.03 * np.arange(RAW.shape[1])
    signal = YEAR._replace(psi=YEAR.psi + 2 * plate).raw(GAINS, LEAKAGE) + noise() + 0.1 * np.cos(2 * plate)
    result = YEAR.mapped(signal, **keys, hwp_angle=plate, plate_harmonics=2, nsubchunk=2, file_gains="g.fits")
    assert result.converged and set(result.templates) == {"plate"}
    assert np.abs((stacked(result.gains) - GAINS) / stacked(result.gain_errors)).max() < 4
    half = fits.getdata(tmp_path / "g_sub1of2.fits", "GAINS")
    assert np.abs((half["VALUE"] - GAINS.ravel()) / half["ERROR"]).max() < 4


@pytest.mark.slow
def test_a_streams_couplings_follow_the_gains_and_are_found_without_the_sky(keys):
    stream = 30 * red_noise(RAW.shape[1:], 0.5, 0.05, -2, 3, white=0)
    signal = RAW + SIGMA * (stream + np.random.default_rng(0).normal(size=RAW.shape))
    result = YEAR.mapped(signal, **keys, common_modes=1, cglimit=1e-7, accelerate="always")
    assert result.chi2_per_dof < 1.2
    assert np.abs((stacked(result.gains) - GAINS) / stacked(result.gain_errors)).max() < 4


@pytest.mark.slow
def test_the_noise_is_estimated_without_them(keys):
    white = SIGMA / 10 * np.random.default_rng(0).normal(size=RAW.shape)
    result = YEAR.mapped(RAW + white, **keys, sigma=None, estimate_noise=True, kfilter=True)
    assert [each.sigma for each in result.noise.values()] == pytest.approx([SIGMA / 10] * 4, rel=0.06)
    assert np.abs((stacked(result.gains) - GAINS) / stacked(result.gain_errors)).max() < 4


def test_write_tod_gives_the_calibrated_sky(keys):
    signal = RAW.copy()
    YEAR.mapped(signal, **keys, write_tod=True)
    assert np.std(signal - YEAR.scanned(SKY)) < 3e-8


@pytest.mark.parametrize("form", ["ring", "partial", "finer", "IAU", "gzip", "two"])
def test_a_sky_template_may_be_saved_in_any_usual_way(tmp_path, form):
    path = tmp_path / ("t.fits.gz" if form == "gzip" else "t.fits")
    write = functools.partial(healpy.write_map, dtype=np.float32, coord="E")
    paths, want = [path], LEAKAGE[:, None]
    if form == "two":
        paths, want = [path, tmp_path / "u.fits"], np.column_stack([LEAKAGE, LEAKAGE / 2])
        write(path, GALAXY[0], nest=True)
        write(paths[1], 2 * GALAXY * [[0], [1], [1]], nest=True)
    elif form == "ring":
        write(path, healpy.reorder(GALAXY, n2r=True))
    elif form == "IAU":
        write(path, GALAXY * [[1], [1], [-1]], nest=True, extra_header=[("POLCCONV", "IAU")])
    else:
        write(path, GALAXY.repeat(16 if form == "finer" else 1, axis=1), nest=True, partial=form == "partial")
    pointing = {"theta": None, "phi": None, "pixels": YEAR.pixels} if form == "finer" else {}
    signal = YEAR.scanned(SKY) + LEAKAGE[:, None] * YEAR.scanned(GALAXY)
    result = YEAR.mapped(signal, file_sky_template=paths, remove_dipole=None, cglimit=1e-20, **pointing)
    np.testing.assert_allclose(stacked(result.sky_amplitudes), want, atol=1e-7)
    assert not result.gains


def test_stored_gains_give_the_same_map_and_their_file_is_plain_fits(keys, tmp_path):
    signal = RAW + noise() + 0.1
    fitted = YEAR.mapped(signal, **keys | PRIOR, file_map="map.fits")
    with fits.open(tmp_path / "map_gains.fits") as file:
        file.verify("exception")
        table = file["GAINS"].data[file["GAINS"].data["DETECTOR"] == "det1"]
        np.testing.assert_array_equal(
            [table["VALUE"], table["ERROR"]], [fitted.gains["det1"], fitted.gain_errors["det1"]]
        )
        assert table["START"][1] == 4 * SAMPLES and file["SKY1"].data["VALUE"][3] == fitted.sky_amplitudes["det3"][0]
    applied = YEAR.mapped(signal, **keys | PRIOR, file_gains_apply=tmp_path / "map_gains.fits")
    np.testing.assert_allclose(without_monopole(applied.destriped - fitted.destriped), 0, atol=2e-9)
    assert "The orbital dipole sets the gains' scale." in yaml.safe_load(fitted.summary.read_text())["notes"]


def test_gains_of_the_first_format_still_apply(keys):
    result = YEAR.mapped(RAW, **keys, file_gains_apply=Path(__file__).parents[1] / "stored/gains-v1.fits")
    np.testing.assert_allclose(without_monopole(result.destriped - SKY), 0, atol=5e-8)


def test_stored_gains_are_refused_for_other_data(keys, tmp_path):
    YEAR.mapped(RAW, **keys, file_gains="g.fits")
    keys |= {"file_gains_apply": tmp_path / "g.fits"}
    for message, changes in {
        "lacks the detector 'other'": {"names": ["det0", "det1", "det2", "other"]},
        "start at another time": {"times": 1e3 + 2.0 * np.arange(RAW.shape[1])},
        "change within this run's periods": {"periods": [0, 1000]},
        "Let file_sky_template name galaxy.fits": {"file_sky_template": None},
        "not a whole file of gains": {"file_gains_apply": tmp_path / "mask.fits"},
    }.items():
        with pytest.raises(madam.InputError, match=message):
            YEAR.mapped(RAW, **keys | changes)
    longer = Orbit(np.tile(YEAR.directions, (2, 1)), np.tile(YEAR.psi, 2), np.tile(YEAR.velocity, (2, 1)))
    with pytest.raises(madam.InputError, match="does not cover all the samples of 'det0'"):
        longer.mapped(np.tile(RAW, 2), **keys)
    fits.setval(tmp_path / "g.fits", "MADAMGAI", value=2)
    with pytest.raises(madam.InputError, match="a later release"):
        YEAR.mapped(RAW, **keys)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"sigma": None}, "gain_periods needs each detector's true white noise"),
        ({"mode_detweight": 1}, "gain_periods needs each detector's true weight"),
        ({"file_covmat": "c"}, "gain_periods cannot be combined with file_covmat"),
        ({"ksecond": True}, "gain_periods cannot be combined with split-mode"),
        ({"file_base_apply": __file__}, "gains cannot be fitted with file_base_apply"),
        (
            {"to_galactic": True, "file_inmask": None},
            "The sky template .* is in ecliptic coordinates, and the map in Galactic",
        ),
        ({"file_sky_template": __file__}, "test_gains.py"),
    ],
)
def test_refusals(keys, more, message):
    with pytest.raises(madam.InputError, match=message):
        YEAR.mapped(RAW, **keys | more)
