"""noise_realisations: the noise that they draw, and the maps that they give."""

import dense
import numpy as np
import pytest
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch
from surveys import NAMES, options, read_map

import madam
from madam.noise import measured
from madam.noise.draws import TotalNoise, stream_keys
from madam.noise.spectra import KneeSpectrum, LevellingSpectrum
from madam.timelines.noise import NoiseDraws

GRID = np.geomspace(1e-4, 5, 2000)
WITH_LINE = 0.4 * (1 + (GRID / 0.1) ** -1.5 + 200 * (np.abs(GRID - 1.3) < 0.01))


@pytest.mark.parametrize(
    "spectrum",
    [
        None,
        KneeSpectrum(0.4, 0.3, -0.9),
        KneeSpectrum(0.4, 0.3, -2.5),
        KneeSpectrum(0.4, 1.0, -3.5),
        LevellingSpectrum(0.4, 0.3, -2.0, 0.01),
        measured.smoothed(GRID, WITH_LINE, None, 0.4),
    ],
)
def test_a_draw_has_its_spectrum(spectrum):
    draw = TotalNoise(2.0, spectrum, 10.0, 10**10).draw(stream_keys((1, 2)), 10**9, 10**9 + 2**22)
    frequencies, power = welch(draw, 10.0, ("kaiser", 12), 2**16, detrend="linear")
    frequencies, power = frequencies[1:], power[1:] / 2
    expected = 0.4 + (spectrum(frequencies) if spectrum else 0 * power)
    for low, high, tolerance in (
        (0.003, 0.01, 0.08),
        (0.01, 0.1, 0.03),
        (0.1, 0.9, 0.015),
        (0.9, 2, 0.015),
        (2, 5, 0.01),
    ):
        band = (low < frequencies) & (frequencies < high)
        weights = 1 / np.minimum.accumulate(expected)[band]
        assert weights @ power[band] == pytest.approx(weights @ expected[band], rel=tolerance)


@given(st.integers(0, 10**12), st.integers(1, 300), st.integers(1, 300))
def test_any_stretch_of_a_draw_can_be_made_alone(start, first, second):
    maker, keys = TotalNoise(1.0, KneeSpectrum(1.0, 0.1, -1.5), 1.0, 3000), stream_keys((5,))
    parts = maker.draw(keys, start, start + first), maker.draw(keys, start + first, start + first + second)
    np.testing.assert_array_equal(np.concatenate(parts), maker.draw(keys, start, start + first + second))


@pytest.mark.parametrize("settings", [{"accelerate": "always"}, {"flag_by_horn": True}, {"kfirst": False}])
def test_a_realisation_is_the_map_of_its_draw_with_the_datas_flags(survey, monkeypatch, settings):
    survey.data.signal[:2, 150:240] = np.nan
    survey.write_tod()
    survey.data.pixels[:2, 150:240] = -1
    drawn, draw = np.zeros((6, 4, 420)), NoiseDraws.draw

    def keep(self, number, row, start, stop):
        drawn[number, row, start:stop] = draw(self, number, row, start, stop)
        return drawn[number, row, start:stop].copy()

    monkeypatch.setattr(NoiseDraws, "draw", keep)
    survey.run(noise_realisations=5, file_hit="hits.fits", **settings)
    maps = [f"map_mc000{k}.fits" for k in range(1, 6)]
    assert survey.outputs() == ["hits.fits", "map.fits", *maps, "map_summary.yaml"]
    for k in (1, 5):
        data = survey.data
        data.signal = drawn[k]
        expected = dense.solve(data, 7)[2] if settings.get("kfirst", True) else dense.bin_map(data, data.signal, 1)
        assert_close(read_map(survey.folder / "out" / maps[k - 1]), expected)
    correlations = np.corrcoef(np.diff(drawn[1:].reshape(20, -1)))
    assert np.abs(correlations - np.eye(20)).max() < 0.3


def test_a_draw_depends_on_its_seed_number_and_detector_alone(survey):
    def maps(**settings):
        return madam.run(
            survey.folder / "run.par", keep="realisations", file_map=None, kfirst=False, info=0, **settings
        )

    first = maps(noise_realisations=4, temperature_only=True).realisations
    later = maps(noise_realisations=2, noise_first_realisation=3, temperature_only=True, detector=NAMES[::-1])
    assert list(later.realisations) == [3, 4]
    assert_close(later.realisations[4], first[4], 1e-12)
    assert not np.allclose(maps(noise_realisations=1, noise_seed=1, temperature_only=True).realisations[1], first[1])


def test_finished_draws_survive_an_interruption(survey, signal_at):
    settings = {"noise_realisations": 3, "noise_first_realisation": 2, "kfilter": True}
    survey.command("run.par", *options(settings | {"file_map": "whole.fits"}))
    steps = sum(fits.getval(survey.folder / f"out/whole_mc000{k}.fits", "CGSTEPS") for k in (2, 3))
    signal_at(steps + 2)
    survey.refusal(code=4, **settings)
    code, output = survey.command("run.par", *options(settings | {"noise_realisations": 4}))
    assert code == 0 and output.count("an earlier run finished it") == 2 and "Resuming after step 2" in output
    assert_close(*(read_map(survey.folder / f"out/{name}_mc0004.fits") for name in ("map", "whole")))
