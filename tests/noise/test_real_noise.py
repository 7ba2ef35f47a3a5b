"""Measured PSDs, large offsets, free and weak modes: CG converges, and to the right map."""

import healpy
import numpy as np
import pytest
import yaml
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.signal import welch
from surveys import read_map

import libmadam_wrapper as wrapper
import madam
from madam.formats.spectrum_file import read_spectra
from madam.noise import measured

FSAMPLE, SAMPLES, SIGMA = 10.0, 60_000, 0.1
GRID = np.geomspace(1e-5, FSAMPLE / 2, 1500)
PERIODS = np.arange(0, SAMPLES, 10_000)
TURN = 2 * np.pi * np.arange(SAMPLES) / SAMPLES
PIXELS = healpy.ang2pix(8, np.arccos(0.999 * np.sin(197.3 * TURN)), 131.7 * TURN + np.sin(7.1 * TURN), nest=True)
PSI = 23.3 * TURN + np.pi * np.array([[0], [0.5], [0.25], [0.75]])
WEIGHTS = np.stack([np.ones_like(PSI), np.cos(2 * PSI), np.sin(2 * PSI)], -1).astype(np.float32)


def knee(f, fknee=0.1, alpha=1.5):
    """In units of the white level."""
    return 1 + (fknee / np.maximum(f, 1e-4)) ** alpha


def line(f, centre, height, width=0.005):
    return height * np.exp(-0.5 * ((f / centre - 1) / width) ** 2)


def noise(shape=knee):
    white = np.fft.rfft(np.random.default_rng(1).normal(size=(4, 4 * SAMPLES)))
    return SIGMA * np.fft.irfft(white * np.sqrt(shape(np.fft.rfftfreq(4 * SAMPLES, 1 / FSAMPLE))))[:, :SAMPLES]


def rms(sky):
    sky = sky[:, sky[0] > -1e30]
    return np.sqrt(np.var(sky[0]) + np.mean(sky[1:] ** 2) * 2)


def table_of(shape):
    return GRID, SIGMA**2 / FSAMPLE * shape(GRID)


def estimate(signal, segment=SAMPLES, bins=None):
    frequencies, psds = welch(signal, FSAMPLE, nperseg=segment)
    if bins is None:
        return frequencies, psds / 2
    edges = np.unique(np.geomspace(1, frequencies.size - 1, bins).astype(int))
    return [np.add.reduceat(each[..., :-1], edges[:-1], -1) / np.diff(edges) for each in (frequencies, psds / 2)]


@pytest.fixture
def call(tmp_path):
    """The map's rms, the steps and the warnings, from a libmadam call with some flags."""
    pixels = np.tile(PIXELS, (4, 1)).astype(np.int32)
    for detector, start in enumerate(range(700, SAMPLES, 1500)):
        pixels[detector % 4, start : start + 5 * detector] = -1

    def run(signal, frequencies, psds, **pars):
        pars = {"fsample": FSAMPLE, "nside_map": 8, "base_first": 1.0, "kfilter": True, "prior_ends": "free"} | pars
        timelines = np.arange(SAMPLES) / FSAMPLE, pixels.ravel(), WEIGHTS.ravel(), signal.ravel(), PERIODS
        tables = np.ones(4, int), np.zeros(4), frequencies, np.broadcast_to(psds, (4, frequencies.size)).ravel()
        output = {"info": 0, "path_output": tmp_path, "file_root": "!m"}
        wrapper.destripe(MPI.COMM_WORLD, pars | output, "abcd", np.full(4, SIGMA**-2), *timelines, *tables)
        summary = yaml.safe_load((tmp_path / "m_map_summary.yaml").read_text())
        assert summary["converged"]
        return rms(read_map(tmp_path / "m_map.fits")), summary["solves"][0]["steps"], " ".join(summary["warnings"])

    return run


def make_maps(signal, **settings):
    common = {"pixels": PIXELS, "psi": PSI, "fsample": FSAMPLE, "nside_map": 8, "sigma": SIGMA, "base_first": 10}
    result = madam.make_maps(signal, **common | {"periods": PERIODS} | settings)
    assert result.converged
    return result


@pytest.mark.parametrize("fknee, alpha", [(0.1, 1.0), (0.1, 1.5), (0.03, 2.0)])
@pytest.mark.parametrize("form", [{"segment": 256}, {"segment": 2048}, {"segment": 30_000}, {"bins": 100}])
def test_an_estimated_psd_does_as_well_as_the_true_one(call, fknee, alpha, form):
    signal = noise(lambda f: knee(f, fknee, alpha))
    best, steps, _ = call(signal, *table_of(lambda f: knee(f, fknee, alpha)))
    found, taken, _ = call(signal, *estimate(signal, **form), noise_weights_from_psd=True)
    assert found < 1.03 * best and taken <= 2 * steps


@pytest.mark.parametrize(
    "shape",
    [
        lambda f: knee(f) * (1 + (f / 3) ** 2),
        lambda f: knee(f) + line(f, 0.2, 300) + line(f, 1.37, 100),
        lambda f: knee(f) * (1 - line(f, 0.15, 0.999, 0.05)),
        lambda f: knee(f) / (1 + (0.005 / np.maximum(f, 1e-9)) ** 4),
        lambda f: 1 + (knee(f) - 1) * (f < 0.1),
    ],
    ids=["rising", "lines", "notch", "high-pass", "step"],
)
@pytest.mark.parametrize("ends", ["free", "pinned"])
def test_psds_with_features_converge(call, shape, ends):
    signal = noise(shape)
    plain, steps, _ = call(signal, *table_of(knee), prior_ends=ends)
    found, taken, _ = call(signal, *table_of(shape), prior_ends=ends)
    assert found < 1.05 * plain and taken <= 2 * steps


def test_a_line_in_the_psd_is_destriped(call):
    def shape(f):
        return knee(f) + line(f, 0.2, 3000)

    signal = noise(shape)
    assert call(signal, *table_of(shape), base_first=0.2)[0] < 0.7 * call(signal, *table_of(knee), base_first=0.2)[0]


def test_baselines_of_one_sample(call):
    signal = noise()
    true = make_maps(signal, base_first=1, kfilter=True, fknee=0.1, slope=-1.5, prior_span="period")
    best, steps = rms(true.destriped), len(true.residuals)
    found, taken, _ = call(signal, *table_of(knee), base_first=0.1, prior_ends="pinned")
    assert found < 1.03 * best and taken <= 2 * steps


def test_pinned_ends_warn_where_they_add_noise(call):
    def steep(f):
        return knee(f, 0.2, 3)

    free, _, quiet = call(noise(steep), *table_of(steep))
    pinned, _, warning = call(noise(steep), *table_of(steep), prior_ends="pinned")
    assert pinned > 5 * free and "prior_ends = free" in warning and "prior_ends" not in quiet
    assert "prior_ends" not in call(noise(), *table_of(knee), prior_ends="pinned")[2]


@given(st.integers(0, 2**32), st.integers(1, 300), st.booleans(), st.floats(0, 3))
def test_any_table_gives_a_positive_continuum_that_does_not_rise(seed, size, linear, scatter):
    random = np.random.default_rng(seed)
    frequencies = np.arange(1.0, size + 1) if linear else np.geomspace(1e-4, 10, size)
    totals = knee(frequencies, random.uniform(0, 30)) * np.exp(scatter * random.normal(size=size))
    spectrum, probes = measured.smoothed(frequencies, totals, None), np.geomspace(1e-9, 1e4, 500)
    continuum = spectrum.continuum(probes)
    assert np.all(continuum > 0) and np.all(np.diff(continuum) <= 1e-9 * continuum[1:])
    assert np.all(np.isfinite(spectrum(probes)) & (spectrum(probes) >= continuum))


def test_a_spectrum_file_may_hold_an_estimate_less_its_white_level(tmp_path):
    signal = noise()
    frequencies, psds = estimate(signal, 2048)
    header = f"{frequencies.size} 4\ndet0 det1 det2 det3\n" + f"{SIGMA} " * 4
    np.savetxt(tmp_path / "psd", np.vstack([frequencies, psds - SIGMA**2 / FSAMPLE]).T, header=header, comments="")
    best = make_maps(signal, kfilter=True, fknee=0.1, slope=-1.5)
    found = make_maps(signal, kfilter=True, file_spectrum=tmp_path / "psd")
    assert rms(found.destriped) < 1.03 * rms(best.destriped) and len(found.residuals) <= 2 * len(best.residuals)


def test_a_smooth_falling_table_is_used_as_it_is(tmp_path):
    (tmp_path / "psd").write_text("3 2\na unused\n1 0\n0.01 50 nan\n0.1 1 x\n1 1e-3 -1\n")
    spectrum = read_spectra(tmp_path / "psd", ["a"], 1.0)["a"].spectrum
    np.testing.assert_allclose(spectrum(np.array([1e-4, 0.1, 0.1**0.5, 10])), [50**3, 1, 1e-3**0.5, 1e-6])


@pytest.mark.parametrize("fknee", [0, 1e-12, 1e-7])
def test_a_white_detector_gets_an_offset_and_no_more(fknee):
    signal = noise(np.ones_like) + [[3], [-1], [0], [7]]
    result = make_maps(signal, kfilter=True, fknee=fknee, slope=-2, fmin=1e-5)
    assert_close(result.destriped, make_maps(signal, base_first="period", periods=[0]).destriped, 1e-5)
    assert len(result.residuals) < 15


@pytest.mark.parametrize("accelerate", ["never", "always"])
@pytest.mark.parametrize("size", [1e3, 1e5])
@pytest.mark.parametrize("fknee", [0, [0, 0.1, 0.1, 0.1]])
def test_large_offsets_on_a_white_detector(fknee, size, accelerate):
    """Its prior is so stiff that their rounding made CG diverge."""
    settings = {"kfilter": True, "fknee": fknee, "slope": -1.5, "accelerate": accelerate}
    signal, offsets = noise(np.ones_like), SIGMA * size * np.array([[1.1], [-0.3], [0.77], [-1.57]])
    plain, shifted = make_maps(signal, **settings), make_maps(signal + offsets, **settings)
    assert shifted.converged
    assert rms(shifted.destriped - plain.destriped) < 0.01 * SIGMA / np.sqrt(plain.hits.mean())


@pytest.mark.parametrize("unit", [1e-60, 1e-26, 1e21, 1e60])
@pytest.mark.parametrize("ends", ["free", "pinned"])
def test_any_unit(unit, ends):
    prior, signal = {"kfilter": True, "fknee": 0.1, "slope": -1.5, "prior_ends": ends}, noise()
    assert_close(
        make_maps(signal * unit, sigma=SIGMA * unit, **prior).destriped / unit,
        make_maps(signal, **prior).destriped,
        1e-4,
    )


@pytest.mark.parametrize("size", [1e3, 1e5, 1e7])
@pytest.mark.parametrize("sky", [0, 1e4])
@pytest.mark.parametrize("span, every", [(None, 50), ("period", 10_000), ("stream", SAMPLES)])
def test_offsets_that_the_baselines_absorb_leave_the_map_as_it_is(span, every, sky, size):
    random = np.random.default_rng(2)
    settings = {"kfilter": True, "fknee": 0.1, "slope": -1.5, "prior_span": span} if span else {"base_first": 50}
    signal = noise() + SIGMA * sky * random.normal(size=768)[PIXELS]
    offsets = SIGMA * size * random.normal(size=(4, SAMPLES // every)).repeat(every, axis=1)
    plain, shifted = make_maps(signal, **settings), make_maps(signal + offsets, **settings)
    change = shifted.destriped - plain.destriped - [[offsets.mean()], [0], [0]]
    assert np.sqrt(np.mean(change**2)) < 0.01 * SIGMA / np.sqrt(plain.hits.mean())


def test_cglimit_keeps_its_meaning_whatever_sigma_says():
    signal = noise()
    for sigma in (1e-5, SIGMA, 1e3):
        residuals = make_maps(signal, sigma=sigma, base_first=50, cglimit=1e-9).residuals
        assert residuals[-1] < 1e-9 <= residuals[-2]


def test_a_map_with_a_huge_mean_is_written_in_double_precision(tmp_path):
    for offset, form in ((0, "E"), (1e6, "D")):
        result = make_maps(noise() + offset, base_first=50, file_map=tmp_path / f"{form}.fits")
        assert fits.getval(result.files[0], "TFORM1", 1) == form
        assert np.abs(read_map(result.files[0]) - result.destriped).max() < 1e-5


@pytest.mark.parametrize("settings", [{}, {"base_first": "period", "pixmode_cross": 4}])
def test_data_with_nothing_to_solve_converge_at_once(settings):
    sky = np.random.default_rng(0).normal(size=(3, 768))
    signal = sky[0, PIXELS] + np.cos(2 * PSI) * sky[1, PIXELS] + np.sin(2 * PSI) * sky[2, PIXELS]
    result = make_maps(signal - signal.mean(), **settings)
    assert not result.residuals and np.array_equal(result.destriped, result.binned)


@pytest.mark.parametrize("turning, settled", [(1.0, True), (1e-4, False)])
def test_weak_modes_are_reported(tmp_path, turning, settled):
    psi = np.pi / 4 * np.arange(4)[:, None] + turning * (PSI[0] % np.pi)
    result = make_maps(noise(), psi=psi, base_first=200, cglimit=1e-8, file_summary=tmp_path / "s.yaml")
    summary = yaml.safe_load(result.summary.read_text())
    assert (summary["solves"][0]["smallest_eigenvalue"] > 1e-3) == settled
    assert any("weak modes unsettled" in each for each in summary["warnings"]) != settled


def test_the_smallest_eigenvalue_is_that_of_the_dense_equation(tmp_path):
    pixels = PIXELS // 16
    result = make_maps(
        noise()[0],
        pixels=pixels,
        psi=None,
        nside_map=2,
        base_first=100,
        cglimit=1e-20,
        file_summary=tmp_path / "s.yaml",
    )
    counts = np.array([np.bincount(each, minlength=48) for each in pixels.reshape(-1, 100)])
    eigenvalues = np.linalg.eigvalsh(np.eye(600) - counts / counts.sum(axis=0) @ counts.T / 100)
    found = yaml.safe_load(result.summary.read_text())["solves"][0]["smallest_eigenvalue"]
    assert found == pytest.approx(eigenvalues[1], rel=0.01)


def test_advice_after_a_failure_says_how_many_steps_are_needed(capsys):
    steps = len(make_maps(noise(), base_first=50).residuals)
    madam.make_maps(noise(), pixels=PIXELS, psi=PSI, fsample=FSAMPLE, nside_map=8, base_first=50, iter_max=steps // 2)
    needed = int(capsys.readouterr().err.split("needs about ")[1].split()[0])
    assert 0.6 * steps < needed < 2 * steps
