"""What a run writes, and that nothing is lost when it cannot."""

import base64
import errno
import os
import re
from dataclasses import replace

import dense
import healpy
import numpy as np
import pytest
import yaml
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from surveys import NAMES, make_survey, read_map

import madam
from madam.parallel import log
from madam.products import headers

EVERYTHING = {
    f"file_{name}": f"{name}.fits"
    for name in ("binmap", "summap", "hit", "matrix", "cov", "mask", "base", "leakmatrix")
}


def test_every_product(survey, truth):
    survey.run(write_tod="T", **EVERYTHING)
    out, data, upper = survey.folder / "out", survey.data, np.triu_indices(3)
    matrix, weight = dense.pointing_matrix(data, 1), dense.sample_weights(data)
    blocks = np.einsum("tpi,t,tpj->pij", matrix, weight, matrix)
    own = np.einsum("tpi,t,tpj->pij", matrix[420:840], weight[420:840], matrix[420:840])
    eigenvalues = np.linalg.eigvalsh(blocks)
    expected = {
        "binmap": dense.bin_map(data, data.signal, 1),
        "summap": np.einsum("tpi,t->ip", matrix, weight * truth[1].ravel()),
        "hit": [np.bincount(data.pixels.ravel())],
        "matrix": blocks[:, *upper].T,
        "cov": np.linalg.inv(blocks)[:, *upper].T,
        "mask": [np.ones(12), eigenvalues[:, 0] / eigenvalues[:, 2]],
        "leakmatrix_19b": np.linalg.solve(blocks, own).reshape(12, 9).T,
    }
    for name, values in expected.items():
        assert_close(read_map(out / f"{name}.fits"), values)
    assert_close(list(madam.read_baselines(out / "base.fits").values()), truth[0])
    assert_close(
        [
            np.concatenate([fits.getdata(out / f"{name}_{k}_destriped.fits")["signal"] for k in range(3)])
            for name in NAMES
        ],
        truth[1],
    )
    for path in out.glob("*.fits"):
        with fits.open(path) as hdus:
            hdus.verify("exception")
            assert hdus[0].header["VERSION"] == madam.__version__ and hdus[0].header["CONVERGD"] is True
    header = fits.getheader(out / "map.fits", 1)
    assert header["TUNIT2"] == "K" and "base_first = 7 samples" in header["HISTORY"]


def test_time_range(survey):
    data = survey.data
    part = replace(
        data,
        pixels=data.pixels[:, 100:310],
        weights=data.weights[:, 100:310],
        signal=data.signal[:, 100:310],
        periods=[0, 30],
    )
    _, cleaned, sky = dense.solve(part, 7)
    assert_close(survey.run(start_time=1, mission_time=2, write_tod="T"), sky)
    first = fits.getdata(survey.folder / "out/19a_0_destriped.fits")["signal"]
    assert np.isnan(first[:100]).all() and "19a_2_destriped.fits" not in survey.outputs()
    assert_close(first[100:], cleaned[0, :30])
    assert_close(survey.run(time_unit=10, start_time=10, mission_time=21), sky)


def test_monopole_and_partial_sky(tmp_path):
    survey = make_survey(tmp_path, nside=4)
    whole = survey.run(nside_map=4, base_first="period", rm_monopole="T", pixlim_cross=1e-2)
    solved = whole[0] > -1e30
    assert 0 < solved.sum() < 192 and abs(whole[0, solved].mean()) < 1e-6
    survey.run(nside_map=4, base_first="period", rm_monopole="T", pixlim_cross=1e-2, write_cut="T")
    assert fits.getval(tmp_path / "out/map.fits", "NAXIS2", 1) == solved.sum()
    assert_close(read_map(tmp_path / "out/map.fits", partial=True), whole, 0)


def test_subsets_are_binned_with_all_the_baselines(survey, truth):
    survey.run(bin_subsets="T", detset="h: 19a, 22b", detset_nopol="one: 22a", survey="ends: 0 - 99, 300 - 419")
    data, times = survey.data, np.arange(420)
    for name, detectors, spans, nnz in (
        ("h", [0, 3], times >= 0, 3),
        ("ends", [0, 1, 2, 3], (times < 100) | (times >= 300), 3),
        ("one_ends", [2], (times < 100) | (times >= 300), 1),
    ):
        pixels = np.where(np.isin(np.arange(4), detectors)[:, None] & spans, data.pixels, -1)
        assert_close(
            read_map(survey.folder / f"out/map_{name}.fits"),
            dense.bin_map(replace(data, pixels=pixels, weights=data.weights[..., :nnz]), truth[1], 1),
        )
    survey.run(bin_subsets="T", detset_nopol="one: 22a", force_pol="T")
    assert len(read_map(survey.folder / "out/map_one.fits")) == 3


def test_half_rings_are_destriped_on_their_own(survey, truth):
    assert_close(survey.run(nsubchunk=2, isubchunk=1), truth[2])
    assert "map_sub1of2.fits" not in survey.outputs()
    for first, last in ((0, 50), (100, 115), (130, 220), (310, 365)):
        survey.data.pixels[:, first:last] = -1
    assert_close(read_map(survey.folder / "out/map_sub2of2.fits"), dense.solve(survey.data, 7)[2])


def test_realisations_from_the_command_line(survey, truth):
    (survey.folder / "run.par").open("a").write(
        "realisation_1 = noise\nrealisation_4 = sky, noise\nfile_hit = hits.fits\n"
    )
    code, output = survey.command("run.par")
    assert code == 0 and output.count("Inverting pixel matrices") == 1
    assert survey.outputs() == ["hits.fits", "map_mc0001.fits", "map_mc0001_summary.yaml", "map_mc0004.fits"]
    assert_close(read_map(survey.folder / "out/map_mc0004.fits"), truth[2])
    survey.data.signal[:] = np.sin(np.arange(420))
    assert_close(read_map(survey.folder / "out/map_mc0001.fits"), dense.solve(survey.data, 7)[2])


def test_existing_files_are_kept_unless_marked(survey):
    survey.run()
    (survey.folder / "out/hits.fits").write_text("mine")
    for _ in range(2):
        survey.run(file_hit="hits.fits")
    assert survey.outputs() == ["hits.fits", "hits_001.fits", "hits_002.fits", "map.fits", "map_summary.yaml"]
    assert (survey.folder / "out/hits.fits").read_text() == "mine"
    code, output = survey.command("run.par", "--set", "skip_existing=T")
    assert code == 0 and "Skipping" in output and "Reading" not in output


@pytest.mark.parametrize("failing", ["fsync", "replace"])
def test_a_failed_overwrite_loses_nothing(survey, monkeypatch, failing):
    survey.run()
    before = (survey.folder / "out/map.fits").read_bytes()

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, failing, full)
    assert "out/map.fits: No space left" in survey.refusal(code=5, base_first=20)
    assert (survey.folder / "out/map.fits").read_bytes() == before and survey.outputs() == [
        "map.fits",
        "map_summary.yaml",
    ]


def test_no_convergence_is_said_everywhere(survey):
    assert "DID NOT CONVERGE" in survey.refusal(code=3, iter_max=2, info=0)
    assert fits.getval(survey.folder / "out/map.fits", "CONVERGD", 1) is False
    assert yaml.safe_load((survey.folder / "out/map_summary.yaml").read_text())["converged"] is False
    survey.command("report", "out/map_summary.yaml")
    assert "did not converge" in (survey.folder / "out/map_report.html").read_text()


def test_a_run_that_solves_no_pixel_says_why(survey):
    healpy.write_map(survey.folder / "none.fits", np.zeros(12), dtype=float)
    assert "masks every usable pixel" in survey.refusal(file_inmask="none.fits")
    survey.angles[2] = 0.2
    survey.write_pointing()
    for settings in ({}, {"kfirst": "F"}):
        assert "too little range of polarisation angle" in survey.refusal(**settings)
    survey.data.signal[:] = np.nan
    survey.write_tod()
    assert "every sample is flagged" in survey.refusal() and not survey.outputs()


def test_a_run_that_cannot_fit_is_refused_with_settings_that_do():
    settings = {
        "simulator": {"scale": 1},
        "tod": "white",
        "kfilter": True,
        "base_first": "0.625 s",
        "info": 0,
        "keep": ["maps"],
    }
    with pytest.raises(
        madam.InputError, match=r"would need about .* ranks with this much memory each; or noloops_time = \d+"
    ):
        madam.run(**settings, memory_limit="6 GB")
    with pytest.raises(madam.InputError, match="recompute_pointing = auto"):
        madam.run(**settings, memory_limit="30 GB", recompute_pointing="never")


def test_the_summary_repeats_the_run(survey, tmp_path_factory, monkeypatch):
    survey.data.signal[1, :17] = np.nan
    survey.write_tod()
    first = survey.run(kfilter="T", detector="19a,19b,22b")
    summary = yaml.safe_load((survey.folder / "out/map_summary.yaml").read_text())
    assert summary["inputs"]["flagged_samples"] == 17 and summary["inputs"]["samples"] == 1260
    assert summary["solves"][0]["residuals"][-1] < 1e-20 and summary["resources"]["peak_bytes"] > 1e7
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    again = madam.run(survey.folder / "out/map_summary.yaml", path_output="again", info=0)
    np.testing.assert_array_equal(read_map(again.files[0]), first)


@pytest.mark.slow
def test_the_report_is_one_page_and_keeps_text_as_text(tmp_path):
    survey = make_survey(tmp_path, nside=2)
    survey.edit("survey.sim", " 1 19a\n", " 1 <script>alert(1)</script>$\\frac{$\n")
    survey.run(nside_map=2, unit_tod="<b>$^^$", **EVERYTHING | {"file_leakmatrix": ""})
    assert survey.command("report", "out/map_summary.yaml", "-o", "page.html")[0] == 0
    page = (tmp_path / "page.html").read_text()
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 7 and all(
        base64.b64decode(each.removeprefix("data:image/png;base64,"))[1:4] == b"PNG" for each in sources
    )
    assert "<script" not in page and "&lt;script&gt;" in page and "&lt;b&gt;$^^$" in page
    assert "not a run's summary" in survey.command("report", "run.par")[1]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_on_a_terminal_and_in_a_log(terminal, monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(log, "output_is_terminal", lambda: terminal)
    monkeypatch.setattr(log, "TERMINAL_SECONDS" if terminal else "BATCH_SECONDS", 0)
    own = log.Log(1, speaks=True)
    with own.phase("reading"):
        own.progress(0.25, remaining=600)
    output = capsys.readouterr().out
    assert "reading: 25%, about 10 min left" in output and ("\r" in output) == ("\033" in output) == terminal


@given(st.text(max_size=200), st.floats(allow_nan=False, allow_infinity=False, width=32))
def test_any_text_survives_a_header(text, number):
    from urllib.parse import unquote

    header = fits.Header.fromstring(
        headers.primary([("NAME", text, "a comment"), ("X", number, ""), ("HISTORY", text, ""), ("LAST", 1, "")])
    )
    assert (
        unquote(header["NAME"]) == text.rstrip(" ")
        and header["X"] == pytest.approx(number, rel=1e-12)
        and header["LAST"] == 1
    )
