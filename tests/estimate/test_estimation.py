"""estimate_noise against the noise that was put in."""

import os
import re

import numpy as np
import pytest
import scans
import yaml
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from surveys import read_map

import madam
from madam.estimate.stuck import stuck_ranges
from madam.noise import octaves

FSAMPLE, SIGMA = 10.0, 1e-3
SIMULATED = {"simulator": {"scale": 32, "periods": 60, "gaps": 0.1}, "nside_map": 16, "info": 0}


def observe(models, samples=200_000, seed=0, galaxy=0.0, **changes):
    """The arguments of `make_maps`, with junk under the flags; and the noise."""
    random, angles = np.random.default_rng(seed), scans.pointing(samples, FSAMPLE, len(models))
    noise = np.array([scans.noise(random, samples, FSAMPLE, **each) for each in models])
    bad = scans.flags(random, noise.shape)
    signal = np.where(bad, 1.0, noise + scans.sky(**angles, galaxy=galaxy) + random.normal(size=(len(models), 1)))
    common = {"fsample": FSAMPLE, "nside_map": 32, "kfilter": True, "base_first": "0.5 s", "estimate_noise": True}
    return {"signal": signal, "flags": bad} | angles | common | changes, noise


def model(fknee=0.1, slope=-1.5, sigma=SIGMA, **more):
    return {"sigma": sigma, "fknee": fknee, "slope": slope} | more


def assert_recovered(found, true, sigma=0.01, others=0.1):
    assert found.sigma == pytest.approx(true["sigma"], rel=sigma) and found.good_fit
    assert found.fknee == pytest.approx(true["fknee"], rel=others)
    assert not true["fknee"] or found.slope == pytest.approx(true["slope"], rel=others)


@pytest.mark.slow
def test_a_million_samples_with_a_bright_sky_and_flags(tmp_path):
    models = [model(0.03, -0.9), model(0.3, -2.5, 1.3e-3), model(0.3, -0.9, 0.8e-3), model(0.03, -2.5), model(0)]
    given, noise = observe(models, 1_000_000, galaxy=5e-3, file_inmask=scans.write_mask(tmp_path / "mask.fits", 32))
    estimated = madam.make_maps(**given)
    for found, true in zip(estimated.noise.values(), models, strict=True):
        assert_recovered(found, true)

    def map_noise(each_model):
        stated = {key: [each[key] for each in each_model] for key in ("sigma", "fknee", "slope")}
        sky = madam.make_maps(**given | stated | {"signal": noise, "estimate_noise": False}).destriped
        return sky[:, sky[0] > -1e30].std(axis=1)

    np.testing.assert_allclose(map_noise([vars(each) for each in estimated.noise.values()]), map_noise(models), 0.01)


@pytest.mark.slow
def test_the_noise_that_a_fine_map_absorbs_is_allowed_for():
    models = [model(), model(sigma=2e-3), model(0.05), model()]
    for found, true in zip(madam.make_maps(**observe(models, nside_map=64)[0]).noise.values(), models, strict=True):
        assert_recovered(found, true, sigma=0.015, others=0.15)


@pytest.mark.slow
def test_what_is_no_power_law_is_said_to_be_a_poor_fit(capsys):
    line = model(extra=lambda f: 300 * (np.abs(f - 0.77) < 0.004))
    low_pass, levelling = model(extra=lambda f: 3 / (1 + (f / 1.5) ** 4)), model(0.3, -2, fmin=0.02)
    found = madam.make_maps(**observe([line, low_pass, levelling, model()], nside_map=16)[0]).noise
    assert [each.good_fit for each in found.values()] == [False, False, True, True]
    assert "poor fit to the noise of det0, det1." in capsys.readouterr().err
    assert [found["det0"].sigma, found["det0"].slope] == pytest.approx([SIGMA, -1.5], rel=0.15)
    assert found["det0"].fknee == pytest.approx(0.1, rel=0.4)
    assert found["det2"].fmin == pytest.approx(0.02, rel=0.5)


@pytest.mark.slow
def test_groups_of_periods_and_bad_periods(tmp_path, capsys):
    given, noise = observe([model()] * 4, periods=np.arange(0, 200_000, 5000), file_noise=tmp_path / "n.fits")
    given["path_output"] = tmp_path
    given["signal"][1, 100_000:] += noise[1, 100_000:]
    given["signal"][2, 35_000:40_000] += 2 * noise[2, 35_000:40_000]
    madam.make_maps(**given)
    assert "usual level for det2 in period 8." in capsys.readouterr().err
    chi2 = fits.getdata(tmp_path / "n.fits", "CHI2")
    assert chi2["OF_SAMPLES"][chi2["DETECTOR"] == "det0"].mean() == pytest.approx(1, abs=0.02)
    early, late = madam.make_maps(**given, noise_periods=20).noise["det1"].by_periods
    assert (early.start, late.start) == (0, 100_000)
    assert_recovered(early, model(), 0.02, 0.2)
    assert_recovered(late, model(sigma=2 * SIGMA), 0.02, 0.2)


def test_offsets_between_periods_are_no_noise_with_the_period_prior():
    given, _ = observe([model()] * 4, periods=np.arange(0, 200_000, 4900), prior_span="period")
    given["signal"] += np.random.default_rng(1).normal(size=(4, 41)).repeat(4900, axis=1)[:, :200_000]
    for found in madam.make_maps(**given).noise.values():
        assert_recovered(found, model(), others=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("start, stop", [(0, 20_000), (62_000, 100_000)])
def test_a_stuck_stretch_gets_no_great_weight(capsys, start, stop):
    given, _ = observe([model()] * 4, 100_000, nside_map=8, periods=np.arange(0, 100_000, 20_000), noise_periods=1)
    given["signal"][2, start:stop] = given["signal"][2, ~given["flags"][2]].mean()
    groups = madam.make_maps(**given).noise["det2"].by_periods
    first = start + np.argmin(given["flags"][2, start:])
    assert f"are now flagged: det2 from sample {first}." in capsys.readouterr().err
    assert len(groups) == 4 and all(0.9 * SIGMA < each.sigma < 1.5 * SIGMA for each in groups)


def test_a_group_that_is_far_quieter_than_the_others_is_named(capsys):
    given, noise = observe([model()] * 4, 100_000, nside_map=8, periods=np.arange(0, 100_000, 20_000), noise_periods=1)
    given["signal"][1, 80_000:] -= 0.95 * noise[1, 80_000:]
    madam.make_maps(**given)
    assert "far below the detector's usual level for det1 from sample 80000," in capsys.readouterr().err


@given(st.integers(0, 150), st.integers(0, 100), st.integers(0, 9))
def test_only_long_runs_of_equal_samples_are_stuck(start, length, seed):
    signal, pixels = np.random.default_rng(seed).normal(size=250).round(), np.zeros(250, np.int32)
    signal[start : start + length] = 0.5
    assert stuck_ranges(signal, pixels).tolist() == [[start, start + length]] * (length >= 32)


def test_dead_and_wholly_flagged_detectors_are_left_out(capsys):
    given, _ = observe([model()] * 6, 100_000, nside_map=8)
    given["signal"][4], given["flags"][5] = 0.25, True
    result = madam.make_maps(**given)
    assert "are left out: det4, det5." in capsys.readouterr().err
    assert result.hits.sum() == np.count_nonzero(~given["flags"][:4])
    given["signal"][:] = 0
    with pytest.raises(madam.InputError, match="No detector's signal varies"):
        madam.make_maps(**given)


@pytest.mark.slow
def test_the_command_recovers_the_simulators_noise_and_a_later_run_takes_it(survey):
    settings = SIMULATED | {"kfilter": True, "base_first": 2, "path_output": "out", "file_map": "!map.fits"}
    (survey.folder / "run.yaml").write_text(yaml.safe_dump(settings | {"tod": ["cmb", "white", "oof"]}))
    assert survey.command("noise", "run.yaml")[0] == 0
    assert survey.outputs() == ["map_noise.fits", "map_noise_summary.yaml"]
    summary = yaml.safe_load((survey.folder / "out/map_noise_summary.yaml").read_text())
    true = summary["inputs"]["survey"]
    for found in summary["noise"].values():
        assert found["sigma"] == pytest.approx(true["sigma"], rel=0.01)
        assert [found["fknee"], found["slope"]] == pytest.approx([true["fknee"], true["slope"]], rel=0.05)
    assert survey.command("report", "out/map_noise_summary.yaml")[0] == 0
    assert len(re.findall("<img", (survey.folder / "out/map_noise_report.html").read_text())) == 2
    applied = survey.run("run.yaml", file_noise_apply="out/map_noise.fits")
    assert_close(survey.run("run.yaml", estimate_noise=True), applied, 1e-12)


def test_files_need_no_noise_parameters(survey):
    text = (survey.folder / "survey.sim").read_text()
    (survey.folder / "survey.sim").write_text(re.sub(r" T \S+ \S+ \S+ \S+", " T n/a n/a n/a n/a", text))
    assert "estimate_noise = T" in survey.refusal(kfilter=True)
    assert "remove noise_realisations" in survey.refusal(mode_detweight=1, noise_realisations=1)
    survey.run(kfilter=True, estimate_noise=True, mode_detweight=2)
    assert fits.getdata(survey.folder / "out/map_noise.fits")["SIGMA"] == pytest.approx(1, rel=0.15)


def test_bad_noise_files_are_refused(survey):
    survey.run(estimate_noise=True, file_noise="../n.fits")
    path, applying = survey.folder / "n.fits", {"file_noise_apply": "n.fits"}
    whole = path.read_bytes()
    for old, new, message in (
        (b"19b", b"19c", "has no detector '19b'"),
        (b"MADAMNOI=                    2", b"MADAMNOI=                    3", "later release"),
        (b"FSAMPLE =  1.0", b"FSAMPLE =  2.0", "holds for 2 Hz"),
        (b"SLOPE  ", b"SLIPE  ", "not a whole noise file"),
    ):
        path.write_bytes(whole.replace(old, new))
        assert message in survey.refusal(**applying)
    path.write_bytes(whole[:5790])
    assert "not a whole noise file" in survey.refusal(**applying)
    path.write_bytes(whole)
    with fits.open(path, "update") as file:
        file["NOISE"].data["SLOPE"][0] = 1.7
    assert "'19a' needs" in survey.refusal(**applying)


def test_an_interrupted_run_keeps_its_estimate(survey, monkeypatch):
    from madam.solve import progress

    expected, settings = survey.run(estimate_noise=True, kfilter=True), {"estimate_noise": True, "kfilter": True}
    with monkeypatch.context() as patch:
        patch.setattr(progress, "_show_step", lambda state, *given: given[1] == 1000 and os.kill(os.getpid(), 15))
        survey.refusal(code=4, **settings)
    code, output = survey.command("run.par", "--set=estimate_noise=T", "--set=kfilter=T")
    assert code == 0 and "Skipping the noise estimate" in output and "Resuming after" in output
    assert_close(read_map(survey.folder / "out/map.fits"), expected)


@given(st.integers(0, 2**32), st.integers(0, 37), st.integers(3, 200), st.floats(0, 0.6))
def test_bends_ignore_drifts_and_know_their_white_variance(seed, origin, count, flagged):
    """Summed over unit impulses, the power is the variance under white noise."""
    good, times = np.random.default_rng(seed).random(count) >= flagged, np.arange(count, dtype=float)

    def moments(values):
        out, blocks = (
            np.zeros((1, 6, octaves.MOMENTS)),
            good * np.array([1 + 0 * times, times, values, 5 + 3 * times, 0 * times]),
        )
        octaves.add_levels(blocks, origin, np.array([[origin, origin + count, 0]]), 0, 6, out)
        return out[0]

    total = sum(moments(each) for each in np.eye(count))
    np.testing.assert_allclose(total[:, octaves.POWER], total[:, octaves.WHITE] / count, 1e-9)
    assert total[:, octaves.PROBE_POWER].max() < 1e-15


@pytest.mark.slow
def test_the_report_shows_the_half_ring_difference(survey):
    survey.run(nsubchunk=2, estimate_noise=True, pixmode_cross=4)
    assert survey.command("report", "out/map_summary.yaml")[0] == 0
    shown = re.findall('alt="(.*?)"', (survey.folder / "out/map_report.html").read_text())
    assert {"Half-ring difference", "Noise spectra", "Residual χ²"} <= set(shown)
