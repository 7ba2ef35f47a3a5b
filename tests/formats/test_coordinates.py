"""Tables with a longitude and a latitude, times as MJD, and flags in which 1 is good."""

import re
from pathlib import Path

import dense
import healpy
import numpy as np
import pytest
import yaml
from archives import Archive
from astropy import units
from astropy.coordinates import Latitude
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from surveys import FILE_EDGES, NAMES, options, read_map, table, write

import madam
from madam.formats.fits.angles import as_named
from madam.formats.fits.headers import Column


def write_coordinates(survey, longitude, latitude, unit="deg", first="longitude", extra=(), **cards):
    def make(theta, phi, psi):
        scale = 180 / np.pi if unit == "deg" else 1
        columns = {longitude: scale * phi, latitude: scale * (np.pi / 2 - theta)}
        columns = columns if first == "longitude" else dict(reversed(columns.items()))
        columns = dict.fromkeys(extra, 0 * phi + 1) | columns | {"PSI": scale * psi}
        return table(units=[unit] * len(columns), **columns)

    survey.write_pointing(make, **cards)


def in_yaml(survey, **dataset):
    detectors = [
        {"name": name, "pointing": d // 2, "psi_pol": 10 + 90 * (d % 2), "sigma": float(survey.data.sigma[d])}
        for d, name in enumerate(NAMES)
    ]
    components = [
        {"name": "sky", "files": "{detector}_?.fits[1]"},
        {"name": "noise", "files": "{detector}_?.fits[2]", "weight": 0.5},
    ]
    pointing = {"files": "p{pointing}_?.fits"} | dataset.pop("pointing", {})
    (survey.folder / "run.yaml").write_text(
        "{file_pntperiod: periods.txt, base_first: 7, nside_map: 1, cglimit: 1e-24, path_output: out, "
        "file_map: '!map.fits', dataset: {}}"
    )
    archive = Archive(survey.folder, survey.data, None)
    return archive.configure(fsample=1, detectors=detectors, components=components, pointing=pointing, **dataset)


@pytest.mark.parametrize(
    ("longitude", "latitude", "frame", "form"),
    [
        ("RA", "DEC", "C", {}),
        ("raj2000", "decj2000", "C", {"unit": "radians", "first": "latitude"}),
        ("ObsRa", "ObsDec", "C", {"extra": ["SCAN", "AZ", "EL"]}),
        ("GLON", "GLAT", "G", {}),
        ("l", "b", "G", {}),
        ("ecl_lon", "ecl_lat", "E", {"first": "latitude"}),
        ("LONGITUDE", "LATITUDE", None, {}),
    ],
)
def test_names_show_the_coordinates_and_their_frame(survey, truth, longitude, latitude, frame, form):
    write_coordinates(survey, longitude, latitude, **form)
    assert_close(survey.run(), truth[2])
    assert fits.getheader(survey.folder / "out/map.fits", 1).get("COORDSYS") == frame


@pytest.mark.parametrize(
    ("names", "pointing"),
    [
        (("RA", "DEC"), {"columns": ["RA", "DEC", "PSI"]}),
        (("RA", "DEC"), {"columns": ["DEC", "RA", "PSI"]}),
        (("x", "y"), {"longitude": "x", "latitude": "y", "psi": "PSI"}),
    ],
)
def test_named_columns_draw_no_warning(survey, truth, names, pointing):
    write_coordinates(survey, *names, extra=["other"])
    archive = in_yaml(survey, pointing=pointing)
    assert_close(archive.run(), truth[2])
    assert "warning" not in archive.command("check", "run.yaml")[1]


def test_right_ascension_in_hours(survey, truth):
    survey.write_pointing(
        lambda t, p, s: table(units=["h", "arcmin", "rad"], RA=p * 12 / np.pi, DEC=60 * (90 - np.degrees(t)), pa=s)
    )
    assert_close(survey.run(), truth[2])


@pytest.mark.parametrize(
    ("names", "form", "message"),
    [
        (("RA", "Y"), {}, "dataset.pointing.longitude and latitude"),
        (("RA", "Y"), {"first": "latitude"}, "dataset.pointing.longitude and latitude"),
        (("RA", "GLAT"), {}, "dataset.pointing.longitude and latitude"),
        (("AZ", "EL"), {}, "a latitude on the sky"),
        (("PHI_0", "THETA_0"), {}, "by position theta is 'PHI_0'"),
        (("RA", "DEC"), {"unit": ""}, "may be degrees or radians"),
        (("RA", "DEC"), {"extra": ["GLON", "GLAT"]}, "several longitudes"),
        (("RA", "DEC"), {"COORDSYS": "GALACTIC"}, "and the columns equatorial ones"),
    ],
)
def test_what_the_names_leave_open_is_refused(survey, names, form, message):
    write_coordinates(survey, *names, **form)
    assert message in survey.refusal()


def test_settings_close_what_is_open(survey, truth):
    write_coordinates(survey, "RA", "DEC", unit="", extra=["GLON", "GLAT"], COORDSYS="HORIZON")
    assert_close(in_yaml(survey, frame="equatorial", angle_unit="rad").run(), truth[2])
    swapped = {"longitude": "DEC", "latitude": "RA", "psi": "PSI"}
    assert "Swap longitude and latitude" in in_yaml(survey, pointing=swapped, angle_unit="rad").refusal()


def test_no_other_column_is_taken_for_psi(survey):
    survey.write_pointing(lambda t, p, s: table(units=["rad"] * 4, RA=p, DEC=np.pi / 2 - t, AZ=s, EL=s))
    assert "no column PSI" in survey.refusal()


def test_another_equinox_draws_a_warning(survey):
    write_coordinates(survey, "RA", "DEC", EQUINOX=1950.0)
    assert "equinox 1950.0 as J2000" in survey.command("check", "run.par")[1]


def test_a_signal_is_looked_for_past_the_coordinates(survey, truth):
    survey.write_tod(lambda name, values: table(name, RA=0 * values, DEC=0 * values, power=values))
    assert_close(survey.run(), truth[2])


@given(
    st.sampled_from(["", "src_", "Mean "]),
    st.sampled_from(["RA", "ra", "RightAscension", "R.A."]),
    st.sampled_from(["", "J2000", "_2000", "_deg", "_ICRS"]),
    st.text("abcdeglt_ ", max_size=5),
)
def test_a_right_ascension_is_never_theta(prefix, word, suffix, other):
    columns = [Column(name, "D", 1, 8 * k, "rad", 1, 0, None) for k, name in enumerate([prefix + word + suffix, other])]
    try:
        (theta, phi), _ = as_named("table", columns, "")
    except madam.InputError as refusal:
        assert "latitude" in str(refusal)
    else:
        assert (theta.name, theta.scale, phi) == (other, -1, columns[0])


def test_an_astropy_latitude_is_no_theta():
    with pytest.raises(madam.InputError, match="90° minus the latitude"):
        madam.make_maps(np.zeros(9), theta=[Latitude(np.ones(9) * units.deg)], phi=0, fsample=1, nside_map=1)


@pytest.mark.parametrize(
    ("form", "good", "bad"), [("L", True, False), ("J", -1, 0), ("E", 1, np.nan), ("1X", [1], [0])]
)
def test_a_column_in_which_zero_is_bad(survey, form, good, bad):
    for k, size in enumerate(np.diff(FILE_EDGES)):
        values = np.array([bad if sample % 9 == 2 else good for sample in range(size)])
        write(survey.folder / f"common{k}.fits", table(form=form, FLAG=values))
        survey.data.pixels[:, FILE_EDGES[k] + 2 : FILE_EDGES[k + 1] : 9] = -1
    archive = in_yaml(survey, common={"files": "common?.fits", "good_column": "FLAG"})
    assert_close(archive.run(), dense.solve(survey.data, 7)[2])


def test_the_single_dish_example_of_the_manual(tmp_path, mpirun):
    page = (Path(__file__).parents[2] / "docs/formats.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    (tmp_path / "run.yaml").write_text(example)
    data, _ = dense.random_data(detectors=2, periods=FILE_EDGES[:-1])
    random, samples = np.random.default_rng(0), np.arange(FILE_EDGES[-1])
    ra, dec = np.radians(healpy.pix2ang(1, data.pixels[0], nest=True, lonlat=True))
    days = 56811.38 + (samples / 25 + 10 * np.searchsorted(FILE_EDGES, samples, "right")) / 86400
    on_track, calibrating = random.random((2, samples.size)) < [[0.9], [0.05]]
    (tmp_path / "scans").mkdir()
    for k in range(3):
        columns = {"epoch": days, "ra_icrs": ra, "dec_icrs": dec, "diode_on": calibrating, "on_track": on_track}
        own = slice(*FILE_EDGES[k : k + 2])
        write(
            tmp_path / f"scans/{k + 8}.fits",
            table("SCAN LOG", ["MJD", "radians", "radians"], **{key: each[own] for key, each in columns.items()}),
            table("RECEIVER", ["K", "K"], left=data.signal[0, own], right=data.signal[1, own]),
        )
    settings = {"nside_map": 1, "nside_cross": 1, "base_first": 7, "cglimit": 1e-24, "write_cut": False}
    mpirun(2, "-m", "madam", "run.yaml", *options(settings), cwd=tmp_path)

    noise = yaml.safe_load(example)["dataset"]["detectors"][0]
    pixels = np.where(on_track & ~calibrating, data.pixels, -1)
    seen = dense.Data(pixels, data.weights[..., :1], data.signal, np.full(2, noise["sigma"]), data.periods, 1, 25.0)
    spectra = [dense.knee(noise["sigma"], noise["fknee"], noise["slope"], 0, 25)] * 2
    want = dense.solve(seen, 7, spectra=spectra, breaks=FILE_EDGES[1:3])[2]
    assert_close(read_map(tmp_path / "map.fits"), want)
    assert "warning" not in Archive(tmp_path, None, None).command("check", "run.yaml")[1]
