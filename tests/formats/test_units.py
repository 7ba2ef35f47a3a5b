"""Units that convert are converted, in every format, and values that a run does not use are not judged."""

import dense
import numpy as np
import pytest
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from surveys import table

import madam
from madam.formats import units


@pytest.mark.parametrize(
    ("stored", "wanted", "factor"),
    [
        ("mK_CMB", "Kcmb", 1e-3),
        ("K", "uK_CMB", 1e6),
        ("mK_RJ", "K_RJ", 1e-3),
        ("MJy_over_sr", "Jy/sr", 1e6),
        ("pW", "W", 1e-12),
        ("K_RJ", "K_CMB", None),
        ("MK", "K", None),
        ("pW", "K", None),
    ],
)
def test_factors(stored, wanted, factor):
    assert units.factor(stored, wanted) == pytest.approx(factor)


@given(st.text("mKuW_/*^()-.12 se", max_size=8))
def test_any_word_gives_a_factor_or_none(word):
    factor = units.factor(word, "K")
    assert factor is None or 0 < factor < np.inf


def test_tables_in_multiples_of_a_unit(survey, truth):
    def in_units(name, values):
        scale, unit = (1e3, "mK") if name == "NOISE" or values.size == 180 else (1, "K")
        return table(name, [unit], signal=values * scale / (2 if name == "NOISE" else 1))

    survey.edit("survey.sim", "2 0.5 noise", "2 1 noise")
    survey.write_tod(in_units)
    assert_close(survey.run(), truth[2])
    assert fits.getval(survey.folder / "out/map.fits", "TUNIT1", 1) == "K"
    output = survey.command("check", "run.par")[1]
    assert "converted from mK to K" in output and "sigma is taken to be in K" in output
    assert "only renames that" in survey.command("check", "run.par", "--set=unit_tod=K")[1]


def test_a_weight_that_converts_is_not_applied_twice(survey, truth):
    survey.write_tod(lambda name, v: table(name, ["K" if name == "SKY" else "mK"], signal=v * (name == "SKY" or 500)))
    assert "needs the factor 0.001" in survey.command("check", "run.par")[1]
    survey.edit("survey.sim", "2 0.5 noise", "2 1e-3 noise")
    assert_close(survey.run(), truth[2])
    assert "warning" not in survey.command("check", "run.par")[1]


def test_arrays_may_have_anything_where_the_run_does_not_look():
    data, _ = dense.random_data(periods=[0])
    data.weights, data.sigma[:] = data.weights[..., :1], 1
    usual = {"pixels": data.pixels, "fsample": 1, "nside_map": 1, "base_first": 7, "cglimit": 1e-24}
    unused = {"sigma": np.nan, "fknee": np.inf, "slope": np.nan, "efficiency": np.nan}
    assert_close(madam.make_maps(data.signal, mode_detweight=1, **usual, **unused).destriped, dense.solve(data, 7)[2])
    for used in ({"sigma": np.inf}, {"kfilter": True, "fknee": np.inf, "slope": -1}):
        with pytest.raises(madam.InputError, match="det0"):
            madam.make_maps(data.signal, **usual, **used)
