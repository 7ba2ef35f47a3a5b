"""A table in file_spectrum that stops inside the 1/f band gives the noise that it was taken from."""

import json

import dense
import numpy as np
import pytest
import yaml
from astropy.io import fits
from dense import assert_close, knee
from hypothesis import given
from hypothesis import strategies as st
from surveys import NAMES, options, read_map

from madam.formats.spectrum_file import read_spectra

FSAMPLE = 10.0
WHITE = 1 / FSAMPLE
RANGES = {
    "starts late": np.linspace(0, 5, 129)[1:],
    "stops early": np.geomspace(1e-4, 1e-2, 30),
    "both": np.geomspace(1e-3, 3e-2, 60),
    "dense": np.linspace(0, 0.02, 2001)[1:],
}


def power_law(frequencies, slope=-2.0):
    return WHITE * (frequencies / 0.3) ** slope


def write_table(path, frequencies, columns, names=("a",), sigmas=(1,), form="%.17g"):
    header = f"{len(frequencies)} {len(names)}\n{' '.join(names)}\n{' '.join(map(str, sigmas))}"
    np.savetxt(path, np.c_[frequencies, *columns], ["%.17g"] + [form] * len(names), header=header, comments="")
    return path


def read(folder, frequencies, values, ends=None, form="%.17g"):
    path = write_table(folder / "psd", frequencies, [values], form=form)
    return read_spectra(path, ["a"], FSAMPLE, ends)["a"].spectrum


@pytest.mark.parametrize("form, tolerance", [("%.17g", 1e-9), ("%.3e", 0.02)])
@pytest.mark.parametrize("slope", [-0.6, -2, -3.5])
@pytest.mark.parametrize("span", RANGES)
def test_a_smooth_table_goes_on_with_its_slope(tmp_path, span, slope, form, tolerance):
    spectrum = read(tmp_path, RANGES[span], power_law(RANGES[span], slope), form=form)
    probes = np.geomspace(1e-6, 15, 50)
    np.testing.assert_allclose(spectrum(probes), power_law(probes, slope), rtol=tolerance)


def test_a_table_that_levels_off_stays_level(tmp_path):
    frequencies = np.geomspace(1e-4, 1, 41)
    spectrum = read(tmp_path, frequencies, power_law(np.maximum(frequencies, 1e-3)))
    np.testing.assert_allclose(spectrum(np.array([1e-7, 4])), power_law(np.array([1e-3, 4])))


@pytest.mark.parametrize("slope", [-1, -2, -3])
@pytest.mark.parametrize("span", ["stops early", "both", "dense"])
def test_a_measured_table_goes_on_with_its_slope(tmp_path, span, slope):
    frequencies = RANGES[span]
    scatter = np.random.default_rng(0).gamma(100, 1 / 100, frequencies.size)
    scatter[-8] *= 2  # so that not even the steepest falls smoothly
    values = (WHITE + power_law(frequencies, slope)) * scatter - WHITE
    probes = np.geomspace(1.3 * frequencies[-1], 5, 20)
    totals = WHITE + read(tmp_path, frequencies, values)(probes)
    np.testing.assert_allclose(np.log(totals / (WHITE + power_law(probes, slope))), 0, atol=0.45)
    assert read(tmp_path, frequencies, values, "flat")(probes)[-1] > 0.8 * power_law(frequencies[-1], slope)


@given(st.integers(0, 2**32), st.integers(1, 40), st.floats(0, 3), st.floats(-8, 0))
def test_any_table_is_continued_without_rising(tmp_path_factory, seed, size, scatter, slope):
    random = np.random.default_rng(seed)
    frequencies = 1e-4 * np.cumprod(1 + 10 ** random.uniform(-3, 0, size))
    values = power_law(frequencies, slope) * np.exp(scatter * random.normal(size=size))
    spectrum = read(tmp_path_factory.mktemp("table"), frequencies, values)
    for probes in (np.geomspace(1e-12, 1e-4, 30), frequencies[-1] * np.geomspace(1.01, 1e8, 30)):
        power = spectrum(probes)
        assert np.all(np.isfinite(power) & (power >= 0)) and np.all(np.diff(power) <= 1e-9 * power[1:])


@pytest.fixture
def short_table(survey):
    """The settings, and the spectra that each value of spectrum_ends means."""
    ends = np.array([0.01, 0.03])
    sloped = [knee(sigma, 0.1, -2, 1e-12) for sigma in survey.data.sigma]
    write_table(survey.folder / "psd", ends, [each(ends) for each in sloped], NAMES, survey.data.sigma)
    flat = [lambda f, each=each: each(np.clip(f, *ends)) for each in sloped]
    return {"kfilter": "T", "file_spectrum": "psd"}, {"sloped": sloped, "flat": flat}


@pytest.mark.parametrize("ends, key", [("sloped", {}), ("flat", {"spectrum_ends": "flat"})])
def test_the_map_is_the_dense_one(survey, short_table, ends, key):
    settings, spectra = short_table
    code, log = survey.command("run.par", *options(settings | key))
    assert code == 0 and ("set spectrum_ends = sloped" in log) == (ends == "flat")
    assert_close(read_map(survey.folder / "out/map.fits"), dense.solve(survey.data, 7, spectra=spectra[ends])[2])


@pytest.mark.parametrize(
    "frequencies, values, warns",
    [([0.01], [50], True), ([0.001, 0.01], [50, 49], True), ([0.01], [1e-3], False), ([0.01, 0.5], [50, 50], False)],
)
def test_a_table_that_gives_no_fall_to_go_on_with_warns(survey, frequencies, values, warns):
    write_table(survey.folder / "psd", frequencies, [values] * 4, NAMES, [1] * 4)
    log = survey.command("run.par", *options({"noise_realisations": 1, "file_spectrum": "psd"}))[1]
    assert ("psd stops far below fsample/2" in log) == warns


def test_a_summary_from_before_the_key_repeats_its_run(survey, short_table):
    settings, spectra = short_table
    survey.run(**settings)
    summary = yaml.safe_load((survey.folder / "out/map_summary.yaml").read_text())
    del summary["settings"]["spectrum_ends"]
    summary["derived"].remove("spectrum_ends")
    (survey.folder / "old.yaml").write_text(yaml.safe_dump(summary))
    assert_close(survey.run("old.yaml"), dense.solve(survey.data, 7, spectra=spectra["flat"])[2])


def test_draws_begun_before_the_key_stay_flat(survey, short_table, signal_at):
    settings = short_table[0] | {"file_map": "map.fits", "noise_realisations": 3, "noise_first_realisation": 2}

    def run(**changes):
        return survey.command("run.par", *options(settings | changes))

    steps = run(spectrum_ends="flat", path_output="whole")[1].count("  step ")
    signal_at(steps // 2)
    assert run(spectrum_ends="flat")[0] == 4
    mark, *_ = (survey.folder / "out/map.checkpoint").glob("done-*")
    notes = json.loads(mark.read_text())
    del notes["settings"]["spectrum_ends"]
    mark.write_text(json.dumps(notes))
    with fits.open(survey.folder / "out/map_mc0002.fits", "update") as hdus:
        header = hdus[1].header
        del header[list(header.values()).index("spectrum_ends = flat")]
    for state in (survey.folder / "out/map.checkpoint").glob("state-*"):
        state.unlink()

    assert "spectrum_ends was flat" in run(spectrum_ends="sloped")[1]
    code, log = run()
    assert code == 0 and "Skipping realisation 2" in log
    assert_close(*(read_map(survey.folder / folder / "map_mc0004.fits") for folder in ("out", "whole")))
    (survey.folder / "out/map_mc0003.fits").unlink()
    (survey.folder / "out/map_mc0004.fits").unlink()
    assert "spectrum_ends was flat" in run(noise_first_realisation=5, noise_realisations=1)[1]
    assert "map_mc0005_001.fits" in survey.outputs()
