"""The simulator against the paper's description, and the modes that it feeds."""

import healpy
import numpy as np
import pytest
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import madam
from madam import analysis
from madam.destripe.prior.taps import baseline_spectrum
from madam.formats.simulator import simulated_timelines
from madam.noise.draws import NoiseMaker
from madam.noise.spectra import KneeSpectrum
from madam.pointing.grid import Healpix
from madam.simulate import sky
from madam.simulate.survey import read_survey

TINY = {"scale": 64, "periods": 48, "period_seconds": 600}
SOURCE = simulated_timelines(read_survey(TINY | {"gaps": 0.1, "hwp_hz": 0.13, "fsample": 7.3}))


@pytest.mark.slow
@pytest.mark.parametrize("slope", [-1.0, -1.7])
def test_noise_has_the_model_spectrum(slope):
    model = KneeSpectrum(2.0, 0.05, slope, 2e-3)
    maker = NoiseMaker(model, 10.0, 0)
    tod = np.array([maker.correlated(d, 0, 0, 1 << 19) for d in range(64)], float)
    frequencies, power = analysis.time_spectrum(tod, 10.0, 40)
    resolved = frequencies > 1e-3  # lower bins hold too few modes
    np.testing.assert_allclose(power[resolved], model(frequencies[resolved]), rtol=0.15)
    np.testing.assert_allclose(power[frequencies > 0.03], model(frequencies[frequencies > 0.03]), rtol=0.04)


def test_white_noise_is_gaussian_and_independent():
    maker = NoiseMaker(KneeSpectrum(0.4, 0.05, -1, 1e-3), 10.0, 0)
    streams = np.array([maker.white(d, r, 0, 400_000) for d, r in ((0, 0), (1, 0), (0, 1))], float) / 2
    assert stats.kstest(streams[0], "norm").pvalue > 0.01
    correlations = np.corrcoef([*streams, np.roll(streams[0], 1)]) - np.eye(4)
    assert np.abs(correlations).max() < 4 / np.sqrt(400_000)


def test_prior_matches_the_spectrum_of_baseline_averages():
    """Against noise shaped by a plain FFT."""
    fsample, length, model = 76.8, 48, KneeSpectrum(1.0, 0.05, -1.0, 1e-3)
    white = np.random.default_rng(0).normal(size=(12, length << 13))
    shape = np.sqrt(fsample * model(np.fft.rfftfreq(white.shape[1], 1 / fsample)))
    averages = np.fft.irfft(np.fft.rfft(white) * shape).reshape(12, -1, length).mean(axis=2)
    cycles = np.fft.rfftfreq(averages.shape[1])[1:]
    ratio = np.mean(np.abs(np.fft.rfft(averages)[:, 1:]) ** 2, axis=0) / averages.shape[1]
    ratio /= baseline_spectrum(model, length / fsample, cycles)
    np.testing.assert_allclose(ratio.reshape(8, -1).mean(axis=1), 1, atol=0.04)


@given(st.integers(0, 200_000), st.integers(1, 9000), st.integers(1, 3000), st.integers(0, 3))
def test_any_stretch_comes_out_the_same(start, first, second, detector):
    edges = start, start + first, start + first + second

    def read(a, b):
        return np.array([*SOURCE.pointing(detector, a, b, Healpix(64))[:3], SOURCE.signal(detector, a, b)])

    np.testing.assert_array_equal(read(edges[0], edges[2]), np.hstack([read(*edges[:2]), read(*edges[1:])]))


def test_scan_follows_the_paper():
    survey = read_survey({})
    source, size = simulated_timelines(survey), survey.period_samples
    for period in (0, 3000, 11711):
        directions = [
            np.array(
                healpy.pix2vec(8192, source.pointing(d, period * size, (period + 1) * size, Healpix(8192)).pixels, True)
            )
            for d in (0, 2)
        ]
        spin = np.cross(directions[0][:, :-1000].T, directions[0][:, 1000:].T).mean(axis=0)
        spin /= np.linalg.norm(spin)
        longitude = 2 * np.pi * (period + 0.5) / 24 / 365.25
        assert np.degrees(np.arccos(spin @ [np.cos(longitude), np.sin(longitude), 0])) == pytest.approx(7.5, abs=0.03)
        for each in directions:
            opening = np.degrees(np.arccos(spin @ each))
            assert opening.mean() == pytest.approx(87.77, abs=0.02) and 0.002 < opening.std() < 0.06
        assert np.degrees(np.arccos(np.sum(directions[0] * directions[1], 0))).mean() == pytest.approx(3.1, abs=0.01)
        assert np.degrees(
            np.arccos(np.sum(directions[0][:, :-384] * directions[0][:, 384:], 0))
        ).mean() == pytest.approx(30, abs=2)
    assert size * survey.periods == pytest.approx(3.24e9, rel=1e-3)  # indices past 2³¹ were just read


def test_signal_is_the_sky_through_the_pointing():
    survey = read_survey(TINY | {"hwp_hz": 0.1})
    source = simulated_timelines(survey, components=["cmb", "galaxy"])
    pixels, q, u, *_ = source.pointing(1, 500, 3000, Healpix(survey.sky_nside))
    cmb, galaxy = sky.cmb(survey)[pixels], sky.galaxy(survey)[pixels, 0]
    assert_close(source.signal(1, 500, 3000), galaxy + cmb[:, 0] + q * cmb[:, 1] + u * cmb[:, 2], 1e-5)


def mapped(**settings):
    defaults = {
        "simulator": TINY | {"gaps": 0.05},
        "nside_map": 8,
        "base_first": "4 samples",
        "kfilter": True,
        "info": 0,
        "cglimit": 1e-20,
    }
    return madam.run(keep=["maps", "baselines"], **defaults | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"temperature_only": True},
        {"nside_cross": 4, "base_first": "48 samples"},
        {"nthreads": 2, "base_first": "13 samples"},
    ],
)
def test_recomputed_pointing_gives_the_stored_maps(settings):
    stored, recomputed = (mapped(recompute_pointing=mode, **settings) for mode in ("never", "always"))
    assert_close(recomputed.destriped, stored.destriped, 1e-9)
    assert_close(recomputed.baselines["22b"], stored.baselines["22b"], 1e-8)


@pytest.mark.slow
def test_paper_trends():
    """Section 7 and 8, on a survey small enough for a test."""

    def variances(signal=(), **settings):
        simulator = {"scale": 64, "periods": 92}
        return analysis.split_residual(simulator=simulator, nside_map=8, info=0, signal=signal, **settings).variances()

    crn = {length: variances(base_first=length)["correlated"][0] for length in ("1 h", "60 s", "10 s")}
    short = variances(base_first="2 samples", kfilter=True, signal=["cmb", "galaxy"])
    assert crn["1 h"] > crn["60 s"] > crn["10 s"] > short["correlated"][0]
    assert short["white"][1] == pytest.approx(2 * short["white"][0], rel=0.25)
    coarse = variances(base_first="2 samples", kfilter=True, signal=["cmb", "galaxy"], nside_cross=2)
    assert coarse["signal_error"][0] > 3 * short["signal_error"][0] > 0
    assert coarse["covariance"][0] < 0


def test_dips_where_the_baseline_divides_the_repointing_period(tmp_path):
    (tmp_path / "one.txt").write_text(f"1\n1 {92 * 4320}\n")
    settings = {
        "simulator": {"scale": 64, "periods": 92},
        "nside_map": 8,
        "info": 0,
        "file_pntperiod": tmp_path / "one.txt",
    }
    crn = [
        analysis.split_residual(signal=(), base_first=f"{n} min", **settings).variances()["correlated"][0]
        for n in (25, 30)
    ]
    assert crn[1] < 0.8 * crn[0]
