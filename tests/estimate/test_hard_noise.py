"""The estimate on noise that is steep, fast, under lines or under a mask, and on detectors that fail."""

import healpy
import numpy as np
import pytest
import rasters
import scans
from hypothesis import given
from hypothesis import strategies as st

import madam
from madam.estimate.stuck import merged
from madam.noise.lines import Line, Stretch, find_lines, without_lines
from madam.timelines.plan import CHUNK_SAMPLES

FSAMPLE, SAMPLES, NSIDE = 10.0, 80_000, 8
ANGLES = scans.pointing(SAMPLES, FSAMPLE, 4)
COMMON = ANGLES | {"fsample": FSAMPLE, "nside_map": NSIDE, "estimate_noise": True, "base_first": "2 s"}


def noise(fknee=0.1, slope=-1.5, seed=0):
    random = np.random.default_rng(seed)
    return np.array([scans.noise(random, SAMPLES, FSAMPLE, 1.0, fknee, slope, 1e-3) for _ in range(4)])


def flags():
    return scans.flags(np.random.default_rng(5), (4, SAMPLES))


def pixel_sky(rms):
    sky = rms * np.random.default_rng(2).normal(size=12 * NSIDE**2)
    return sky, sky[healpy.ang2pix(NSIDE, ANGLES["theta"], ANGLES["phi"], nest=True)]


def assert_found(estimates, fknee, slope, sigma=0.04, others=0.12):
    for each in estimates.values():
        assert each.sigma == pytest.approx(1, rel=sigma)
        assert [each.fknee, each.slope] == pytest.approx([fknee, slope], rel=others)


@pytest.mark.slow
@pytest.mark.parametrize("fknee, slope", [(0.5, -3.0), (0.3, -3.5), (2.5, -1.5), (2.5, -3.5)])
def test_steep_noise_and_high_knees(capsys, fknee, slope):
    signal = noise(fknee, slope) + 1e3 * scans.sky(**ANGLES, galaxy=0)
    assert_found(madam.make_maps(signal, flags=flags(), **COMMON).noise, fknee, slope)
    said = capsys.readouterr().err
    assert not any(word in said for word in ("has lines", "first map", "usual level", "is correlated", "poor fit"))


@pytest.mark.slow
@pytest.mark.parametrize("fknee, slope", [(1.0, -3.5), (6.25, -2.0), (6.25, -3.5)])
def test_the_same_on_a_raster_of_short_lines(fknee, slope):
    scan = rasters.raster(512, 30, 90)
    signal = rasters.red_noise((2, scan.ticks[-1] + 1), rasters.FSAMPLE, fknee, slope)[:, scan.ticks]
    given = {"theta": scan.theta, "phi": scan.phi, "times": scan.times, "fsample": rasters.FSAMPLE}
    assert_found(madam.make_maps(signal, **given, nside_map=512, base_first=4, estimate_noise=True).noise, fknee, slope)


@pytest.mark.slow
def test_fast_noise_under_a_bright_sky_calls_for_short_baselines():
    """The raw timelines then hold too much sky, and what long baselines leave holds too much of their map's error."""
    signal = noise(2.5, -2.5) + pixel_sky(300)[1]
    assert_found(madam.make_maps(signal, flags=flags(), **COMMON).noise, 2.5, -2.5)


@pytest.mark.slow
@pytest.mark.parametrize("height, fknee, slope", [(2, 0.1, -1.5), (300, 0.1, -1.5), (30, 0.5, -3.0)])
def test_the_continuum_under_lines(capsys, height, fknee, slope):
    phases = 2 * np.pi * np.arange(SAMPLES) / FSAMPLE
    lines = height * (np.sin(1.37 * phases) + np.sin(0.231 * phases + 1) / 2 + np.sin(4.4 * phases) / 3)
    found = madam.make_maps(noise(fknee, slope) + lines + pixel_sky(0.5)[1], flags=flags(), **COMMON).noise
    assert_found(found, fknee, slope, others=0.15)
    assert "det0, det1, det2, det3 has lines, the strongest at 1.37 Hz" in capsys.readouterr().err
    assert not any(each.good_fit for each in found.values())


@given(st.floats(0.02, 0.47), st.floats(0, 6), st.floats(0, 0.4), st.integers(0, 99))
def test_a_line_is_found_and_taken_off_whatever_the_flags(frequency, phase, flagged, seed):
    random = np.random.default_rng(seed)
    white, good = random.normal(size=8192), random.random(8192) >= flagged
    stretch = Stretch(white + 20 * np.cos(2 * np.pi * frequency * np.arange(8192) + phase), good)
    lines = find_lines([stretch], [Stretch(0 * white, good)])
    assert lines[0].frequency == pytest.approx(frequency, abs=2e-5)
    left = without_lines(stretch, [Line(lines[0].frequency, 0)]).values
    assert np.std((left - white)[good]) < 0.3


def test_what_the_map_put_into_the_residual_is_no_line():
    white, good = np.random.default_rng(0).normal(size=8192), np.ones(8192, bool)
    wave = 5 * np.cos(0.3 * np.arange(8192))
    assert find_lines([Stretch(white + wave, good)], [Stretch(-wave, good)]) == []
    assert find_lines([Stretch(white, good)], [Stretch(0 * wave, good)]) == []


def test_slow_noise_is_seen_through_a_mask_of_most_of_the_sky(tmp_path):
    theta = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2))[0]
    healpy.write_map(tmp_path / "mask.fits", np.abs(theta - np.pi / 2) > 0.9, dtype=float)
    found = madam.make_maps(noise(0.03), **COMMON, file_inmask=tmp_path / "mask.fits").noise
    assert_found(found, 0.03, -1.5, others=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dead", [0.1 * noise(seed=9)[0], 3 + 1e-4 * np.arange(SAMPLES), noise(seed=9)[0], 4 * noise(seed=9)[0]]
)
def test_a_detector_that_does_not_see_the_sky_is_left_out(capsys, dead):
    sky, scanned = pixel_sky(0.5)
    signal = noise() + scanned
    signal[1] = dead
    result = madam.make_maps(signal, **COMMON, kfilter=True, temperature_only=True)
    assert "are left out: det1." in capsys.readouterr().err
    seen = result.hits > 0
    assert np.polyfit(sky[seen], result.destriped[0, seen], 1)[0] == pytest.approx(1, abs=0.03)
    assert result.hits.sum() == 3 * SAMPLES


@pytest.mark.parametrize("sigma", [0.1, 1e-6])
def test_a_quiet_detector_that_sees_the_sky_is_kept(capsys, sigma):
    signal = noise() * np.array([[1], [sigma], [1], [1]]) + pixel_sky(0.5)[1]
    result = madam.make_maps(signal, **COMMON, kfilter=True, temperature_only=True)
    assert result.hits.sum() == 4 * SAMPLES and "left out" not in capsys.readouterr().err
    assert result.noise["det1"].sigma == pytest.approx(sigma, abs=0.01)


def test_a_quiet_detector_is_named_where_no_sky_can_judge_it(capsys):
    result = madam.make_maps(noise() * np.array([[1], [0.1], [1], [1]]), **COMMON, temperature_only=True)
    assert "take most of the weight: det1." in capsys.readouterr().err and result.good_fit is False


@pytest.mark.slow
@pytest.mark.parametrize(
    "start, stop", [(1000, 9000), (CHUNK_SAMPLES - 20, CHUNK_SAMPLES + 20), (SAMPLES - 40, SAMPLES)]
)
def test_a_constant_stretch_is_flagged_in_the_map_and_by_the_noise_file(tmp_path, start, stop):
    signal, bad = noise() + pixel_sky(1)[1], np.zeros((4, SAMPLES), bool)
    signal[2, start:stop], bad[2, start:stop] = 50.0, True
    common = COMMON | {"kfilter": True, "path_output": tmp_path}
    found = madam.make_maps(signal, **common, file_noise="n.fits")
    flagged = madam.make_maps(signal, flags=bad, **common)
    stored = madam.make_maps(signal, **common | {"estimate_noise": False}, file_noise_apply=tmp_path / "n.fits")
    for other in (flagged, stored):
        np.testing.assert_array_equal(found.hits, other.hits)
        np.testing.assert_allclose(found.destriped, other.destriped, atol=1e-4)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 15)), min_size=1, max_size=12))
def test_merged_ranges_cover_the_same_samples_and_do_not_touch(pieces):
    ranges = np.array([(start, start + size) for start, size in pieces])
    joined = merged(ranges)
    assert [k for each in joined for k in range(*each)] == sorted({k for each in ranges for k in range(*each)})
    assert np.all(joined[1:, 0] > joined[:-1, 1])
