"""`remove_dipole`: the formula, each source of the velocity, and what is refused."""

import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st
from orbit import NSIDE, SUN, YEAR, dipole, of_earth, towards

import madam
from madam.config import values

TIMES = 1641.0 * np.arange(len(YEAR.velocity))  # a year
SLOW = {"fsample": 1 / 1641.0, "velocity": None}


def left_of(signal, **keys):
    """What the run takes for the signal."""
    signal = signal.copy()
    YEAR.mapped(signal, kfirst=False, write_tod=True, **keys)
    return signal


def test_the_total_dipole_goes_with_its_quadrupole_and_the_orbital_one_leaves_the_suns():
    assert np.abs(left_of(YEAR.dipoles())).max() < 1e-8
    np.testing.assert_allclose(
        left_of(YEAR.dipoles(), remove_dipole="orbital"), dipole(YEAR.directions, SUN), atol=1e-8
    )


def test_the_suns_velocity_can_be_given():
    signal = dipole(YEAR.directions, 600 * towards(10, -20) + YEAR.velocity)
    assert np.abs(left_of(signal, solar_velocity=(600, 10, -20))).max() < 2e-8


@pytest.mark.parametrize(("unit", "kelvin"), [("mK_CMB", 1e3), ("uK", 1e6)])
def test_it_is_in_the_signals_unit(unit, kelvin):
    assert np.abs(left_of(kelvin * YEAR.dipoles(), unit_tod=unit)).max() < 1e-8 * kelvin


@pytest.mark.parametrize("keys", [{"to_galactic": True}, {"projection": "CAR", "pixel_size": "20 deg"}, {}])
def test_any_frame_of_the_pointing_or_of_the_map_will_do(keys):
    turn = healpy.Rotator(coord="EC").mat
    theta, phi = (each.reshape(4, -1) for each in healpy.vec2ang((YEAR.directions @ turn.T).reshape(-1, 3)))
    equatorial = {"theta": theta, "phi": phi, "velocity": YEAR.velocity @ turn.T * u.km / u.s, "frame": "equatorial"}
    assert np.abs(left_of(YEAR.dipoles(), **equatorial, **keys)).max() < 1e-8


def test_pixels_give_their_centres(capsys):
    centres = np.stack(healpy.pix2vec(NSIDE, YEAR.pixels, nest=True), -1)
    left = left_of(dipole(centres, SUN + YEAR.velocity), theta=None, phi=None, pixels=YEAR.pixels, info=1)
    assert np.abs(left).max() < 1e-8 and "at the pixels' centres" in capsys.readouterr().out


def test_a_sample_without_a_direction_keeps_its_value():
    theta = YEAR.arguments()["theta"]
    theta[1, 5] = np.nan
    assert left_of(YEAR.dipoles(), theta=theta)[1, 5] == YEAR.dipoles()[1, 5]


@pytest.mark.parametrize(("observer", "size"), [("earth", 1), ("L2", 1.01)])
def test_dates_give_astropys_velocity_also_across_a_gap(capsys, observer, size):
    times = 5e8 + TIMES + 40 * 86400 * (TIMES > 1e7)
    velocity = size * of_earth(Time("2021-03-04T05:00") + (times - 5e8) * u.s)
    keys = {"times": times, "start_date": "2021-03-04T05:00", "observer": observer, "info": 1}
    assert np.abs(left_of(dipole(YEAR.directions, SUN + velocity), **SLOW, **keys)).max() < 2e-8
    assert f"from the dates, for an observer {'on Earth' if size == 1 else 'at L2'}" in capsys.readouterr().out


def write_table(path, times, velocities, title="time, vx, vy, vz\r\n"):
    rows = np.column_stack([times, velocities]).tolist()
    path.write_text(title + "".join(", ".join(map(repr, row)) + "\r\n" for row in rows), encoding="utf-8-sig")
    return path


@pytest.mark.parametrize("in_mjd", [False, True])
def test_a_table_of_days_is_enough(tmp_path, capsys, in_mjd):
    times = 61000 + TIMES[::52] / 86400 if in_mjd else TIMES[::52]
    keys = {"file_velocity": write_table(tmp_path / "v.csv", times, YEAR.velocity[::52]), "info": 1}
    assert np.abs(left_of(YEAR.dipoles(), **SLOW, **keys, start_date=61000 if in_mjd else None)).max() < 1e-8
    said = capsys.readouterr()
    assert "The velocity is from" in said.out and "v.csv" in said.out and "v.csv" not in said.err


@pytest.mark.parametrize(
    ("times", "velocities", "message"),
    [
        (TIMES[:9000], YEAR.velocity[:9000], "covers 0 to .* Extend the table"),
        (61000 + TIMES / 86400, YEAR.velocity, "For times in MJD, set start_date"),
        (TIMES, 1000 * YEAR.velocity, "has a speed of 3e.04. Give the velocity around the Sun in km/s"),
        (TIMES[::-1], YEAR.velocity, "line 3: the times must rise"),
        (TIMES, YEAR.velocity[:, :2], "line 2: write four numbers"),
        (TIMES[:1], YEAR.velocity[:1], "at least two lines"),
    ],
)
def test_bad_tables(tmp_path, times, velocities, message):
    with pytest.raises(madam.InputError, match=message):
        left_of(YEAR.dipoles(), **SLOW, file_velocity=write_table(tmp_path / "v.txt", times, velocities))


def test_a_table_in_equatorial_coordinates_draws_a_warning(tmp_path, capsys):
    path = write_table(tmp_path / "v.txt", TIMES[::50], YEAR.velocity[::50] @ healpy.Rotator(coord="EC").mat.T)
    left_of(YEAR.dipoles(), **SLOW, file_velocity=path)
    assert "leave the plane of the ecliptic" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"unit_tod": ""}, "its unit is unknown"),
        ({"unit_tod": "K_RJ"}, "needs a signal in K_CMB .* its unit is K_RJ"),
        ({"unit_tod": "MJy/sr"}, "needs a signal in K_CMB"),
        ({"frame": None}, "needs the pointing's coordinate system"),
        ({"velocity": None}, "Set file_velocity, or start_date and observer"),
        ({"velocity": None, "start_date": 61000}, "set observer = L2 or earth"),
        ({"velocity": YEAR.velocity / 1731}, "has a speed of 0.017"),
        ({"observer": "earth", "file_velocity": __file__}, "Keep one"),
        ({"solar_velocity": "369816, 264, 48"}, "write the speed in km/s"),
        ({"start_date": "next week"}, "write an MJD, or a date"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(madam.InputError, match=message):
        left_of(YEAR.dipoles(), **keys)


@given(st.floats(16000, 100000))
def test_a_date_reads_as_astropy_has_it(mjd):
    assert values.date(Time(mjd, format="mjd", scale="tai").isot) == pytest.approx(mjd, abs=1e-7)
    assert values.date(repr(mjd)) == mjd


def test_the_simulators_dipole_is_that_of_its_orbit():
    survey = {"scale": 128, "periods": 40, "dipoles": True}
    keys = {"simulator": survey, "tod": "dipole", "nside_map": 4, "kfirst": False, "keep": "maps", "info": 0}
    solar = madam.run(**keys, remove_dipole="orbital").binned[0]
    centres = np.stack(healpy.pix2vec(4, np.arange(192), nest=True), -1)
    assert np.std((solar - dipole(centres, SUN))[solar > -1]) < 1e-4
    assert np.abs(madam.run(**keys, remove_dipole="total").binned[:, solar > -1]).max() < 1e-8
