"""Plate signal, ground pickup and a common mode go, the sky stays, and what was fitted is returned."""

import functools

import numpy as np
import pytest
import yaml
from contaminated import ALONG, DETECTORS, GAINS, KEYS, NOISE, SCAN, atmosphere, contaminants, mapped, noise, rms, sky
from rasters import red_noise
from sweeps import FSAMPLE

import madam

SKY = sky()
CLEAN = SCAN.scanned(SKY) + noise()
LARGEST_SCALES = 4  # the degree of polynomials across the field


@functools.cache
def fitted(kind):
    return mapped(CLEAN + contaminants(kind), **KEYS[kind])


@functools.cache
def clean_errors():
    result = mapped(CLEAN)
    return rms(result, result.destriped - SKY, LARGEST_SCALES)


@pytest.mark.parametrize("kind", KEYS)
def test_it_goes_and_the_sky_stays(kind):
    result, unfitted = fitted(kind), mapped(CLEAN + contaminants(kind))
    assert rms(result, unfitted.destriped - SKY, LARGEST_SCALES)[0] > 3 * clean_errors()[0]
    assert np.all(rms(result, result.destriped - SKY, LARGEST_SCALES) < [1.3, 1.03, 1.03] * clean_errors())
    assert result.converged and len(result.residuals) <= 60
    assert result.chi2_per_dof == pytest.approx(1, abs=0.04)

    without_sky = mapped(noise() + contaminants(kind), **KEYS[kind])
    assert np.all(rms(result, result.destriped - without_sky.destriped - SKY) < 0.01 * rms(result, SKY))


def test_the_amplitudes_are_those_of_the_columns_that_the_manual_lists():
    signal = CLEAN + 7 * np.sin(3 * SCAN.plate) + 40 * (3 * ALONG**2 - 1) / 2
    templates = mapped(signal, plate_harmonics=3, plate_drift_order=1, azimuth_order=3).templates
    assert templates["plate"]["det5"].shape == (len(SCAN.periods), 12)
    np.testing.assert_allclose(templates["plate"]["det5"] - 7 * np.eye(12)[10], 0, atol=0.12)
    np.testing.assert_allclose(templates["azimuth"]["det2"] - [0, 40, 0], 0, atol=1)


def test_the_couplings_are_the_gains_and_the_stream_is_the_atmosphere():
    result = fitted("atmosphere")
    couplings = np.array([result.couplings[f"det{k}"][:, 0] for k in range(DETECTORS)])
    np.testing.assert_allclose(couplings.T, np.tile(GAINS / np.sqrt(np.mean(GAINS**2)), (4, 1)), atol=6e-3)
    errors = (result.streams["all"][0] - np.sqrt(np.mean(GAINS**2)) * atmosphere(0)).reshape(len(SCAN.periods), -1)
    assert errors.std(axis=1).max() < DETECTORS**-0.5  # the white noise of their mean


@pytest.mark.parametrize("is_own", [False, True])
def test_a_timeline_of_the_users_is_fitted_whatever_its_mean(is_own):
    heat = 300 + red_noise(SCAN.theta.shape if is_own else SCAN.plate.shape, FSAMPLE, 3, -2, 7, white=0)
    result = mapped(CLEAN + GAINS[:, None] * heat, templates={"heat": heat})
    assert np.all(rms(result, result.destriped - SKY, LARGEST_SCALES) < 1.05 * clean_errors())
    np.testing.assert_allclose(result.templates["heat"]["det3"], GAINS[3], atol=5e-3)


def test_a_sample_whose_template_has_no_value_is_flagged():
    heat, azimuth = red_noise(SCAN.plate.shape, FSAMPLE, 3, -2, 7), SCAN.azimuth.copy()
    signal = CLEAN + heat + contaminants("ground")
    heat[100:900], azimuth[9000:9500] = np.nan, np.inf
    result = mapped(signal, templates={"heat": heat}, azimuth=azimuth, **KEYS["ground"])
    assert result.hits.sum() == signal.size - 1300 * DETECTORS
    assert np.all(rms(result, result.destriped - SKY, LARGEST_SCALES) < 1.1 * clean_errors())


@pytest.mark.parametrize("accelerate", ["never", "always"])
def test_a_mean_that_the_plate_signal_hides_is_named_and_stays_as_it_is_binned(capsys, accelerate):
    """The sky does not turn within a scan, so the mean polarisation is the fourth harmonic exactly."""
    mapped(CLEAN, plate_harmonics=3)
    assert "cannot tell" not in capsys.readouterr().err
    result = mapped(CLEAN + contaminants("plate"), **KEYS["plate"], accelerate=accelerate, cglimit=1e-20)
    assert "cannot tell the mean of Q or the mean of U from the templates" in capsys.readouterr().err
    deep = result.hits > 0
    changes = np.average((result.destriped - result.binned)[1:, deep], axis=1, weights=result.hits[deep])
    assert result.converged and np.abs(changes).max() < 0.05


@pytest.mark.parametrize("kind", ["ground", "all"])
def test_a_sloped_sky_that_is_a_function_of_azimuth_does_not_run_wild(capsys, kind):
    result = mapped(CLEAN + contaminants(kind), **KEYS[kind], pixel_model="sloped")
    assert "so the map lacks that part of a smooth sky" in capsys.readouterr().err
    assert rms(result, result.destriped - SKY)[0] < 2 * rms(result, fitted(kind).destriped - SKY)[0]
    assert result.converged and len(result.residuals) <= 100


def test_a_sweep_through_north_is_no_special_case():
    result = mapped(CLEAN + contaminants("ground"), **KEYS["ground"], azimuth=(SCAN.azimuth - 1) % (2 * np.pi))
    assert rms(result, result.destriped - fitted("ground").destriped).max() < 1e-3


@pytest.mark.parametrize("jitter", [0, 1e-6])
def test_a_stare_and_a_stopped_plate_do_no_harm(jitter):
    still = 1 + jitter * np.random.default_rng(0).normal(size=SCAN.plate.size)
    signal = SCAN._replace(plate=still).scanned(SKY) + noise()
    given = {"hwp_angle": still, "azimuth": still, "prior_span": "period", "prior_ends": "free"}
    plain, result = mapped(signal, **given), mapped(signal, **given, **KEYS["plate"], **KEYS["ground"])
    assert rms(result, result.destriped - plain.destriped).max() < 0.1


def test_more_streams_than_the_data_hold_and_a_dead_period_do_no_harm():
    signal = CLEAN + contaminants("all")
    signal[:, 8005:16000] = signal[4:, 16000:24000] = np.nan
    result = mapped(signal, **KEYS["all"] | {"common_modes": 3})
    assert result.converged and np.all(
        rms(result, result.destriped - SKY, LARGEST_SCALES)[1:] < 1.1 * clean_errors()[1:]
    )
    assert not result.couplings["det7"][1:3].any()


def test_each_group_has_its_own_stream():
    sets = {"common_mode_group": ["low: det0, det1, det2, det3", "high: det4, det5, det6, det7"], "common_modes": 1}
    signal = CLEAN + np.repeat([atmosphere(0), atmosphere(1)], 4, axis=0)
    named = mapped(signal, **sets)
    by_column = mapped(signal, common_modes=1, common_mode_column="wafer", focal_plane={"wafer": [1] * 4 + [2] * 4})
    np.testing.assert_allclose(named.streams["high"], by_column.streams["2"], atol=1e-3)
    assert np.std(named.streams["high"][0, :8000] - atmosphere(1)[:8000]) < 4**-0.5
    assert named.chi2_per_dof < 1.02 < 2 < mapped(signal, common_modes=1).chi2_per_dof


@pytest.mark.slow
@pytest.mark.parametrize("kind", KEYS)
def test_the_estimate_is_of_each_detectors_own_noise(capsys, kind):
    unknown = {"sigma": None, "fknee": None, "slope": None, "fmin": 0, "estimate_noise": True}
    result = mapped(CLEAN + contaminants(kind), **KEYS[kind], **unknown)
    assert [
        line for line in capsys.readouterr().err.splitlines() if "smooth sky" not in line and "mean of Q" not in line
    ] == []
    assert [each.sigma for each in result.noise.values()] == pytest.approx([1] * DETECTORS, abs=0.03)
    assert 1 / 1.7 < np.median([each.fknee for each in result.noise.values()]) / NOISE["fknee"] < 1.7


@pytest.mark.slow
def test_draws_and_the_errors_of_the_largest_scales_have_the_scatter_of_the_map(tmp_path):
    def errors(result, maps):
        """All of it, and what is left without the largest scales."""
        return [np.sqrt(np.mean([rms(result, each, k) ** 2 for each in maps], axis=0)) for k in (0, LARGEST_SCALES)]

    real = [mapped(noise(seed) + contaminants("all", seed), **KEYS["all"]).destriped for seed in range(12)]
    result = mapped(CLEAN + contaminants("all"), **KEYS["all"], noise_realisations=12, file_summary=tmp_path / "s.yaml")
    (whole, small), (drawn, drawn_small) = errors(result, real), errors(result, result.realisations.values())
    assert whole[0] > 2 * small[0]
    np.testing.assert_allclose(drawn_small, small, rtol=0.08)
    np.testing.assert_allclose(drawn, whole, rtol=0.3)

    stated = yaml.safe_load(result.summary.read_text())["solves"][0]["largest_scales"]
    in_all = np.sqrt(sum(each["error"] ** 2 for each in stated if each["component"] == "I"))
    seen = result.destriped[0] > -1e30
    measured = np.sqrt(np.mean([np.cov(each[0, seen], aweights=result.hits[seen]) for each in real]))
    assert in_all == pytest.approx(measured, rel=0.3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"azimuth_order": 2, "azimuth": None}, "azimuth_order needs the telescope's azimuth"),
        ({"azimuth_order": 2, "azimuth": np.degrees(SCAN.azimuth)}, "Give it in radians"),
        ({"plate_harmonics": 2, "hwp_angle": None}, "plate_harmonics needs the half-wave plate's angle"),
        ({"template": "heat"}, "template names 'heat', and this input has no such timeline"),
        ({"templates": [SCAN.plate]}, "must give each timeline a name"),
        ({"templates": {"heat": [1, 2]}}, r"templates\['heat'\] has the shape"),
        ({"templates": {"plate": SCAN.plate}, "plate_harmonics": 1}, "Two templates are called 'plate'"),
        ({"azimuth_order": 2, "basis_order": 1, "kfilter": False}, "azimuth_order cannot be combined with basis_order"),
        ({"common_modes": 1, "ksecond": True}, "common_modes cannot be combined with split-mode"),
        ({"plate_harmonics": 1, "file_covmat": "c"}, "plate_harmonics cannot be combined with file_covmat"),
        ({"plate_harmonics": 1, "recompute_pointing": "always"}, "cannot be combined with recompute_pointing"),
        ({"common_modes": 1, "mode_detweight": 1}, "needs each detector's true weight"),
        ({"common_modes": 1, "sigma": None, "kfilter": False}, "needs each detector's true white noise"),
        ({"common_modes": 1, "common_mode_column": "wafer"}, r"needs focal_plane\['wafer'\]"),
        ({"common_modes": 1, "common_mode_group": "g: det1, dot2"}, "names 'dot2', which is not in use"),
        ({"common_modes": 1, "common_mode_group": ["g: det*", "h: det1"]}, "puts 'det1' in both 'g' and 'h'"),
        ({"common_modes": 1, "common_mode_group": "g: det1", "common_mode_column": "w"}, "Keep one"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(madam.InputError, match=message):
        mapped(CLEAN, **keys)
