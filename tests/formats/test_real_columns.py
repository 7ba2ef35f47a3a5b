"""Efficiency, flag masks, a common flag, a plate, time stamps and IAU angles, in plain tables and in arrays."""

import dense
import healpy
import numpy as np
import pytest
from archives import EDGES, FSAMPLE, SPANS, Archive, Flight
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from surveys import table, write

import madam
from madam.errors import InputError
from madam.formats import overrides
from madam.formats.fits.headers import find_table
from madam.formats.fits.tables import TableReader
from madam.timelines.dataset import Flags
from madam.timelines.flags import bad_samples

JUMP = 50


@pytest.fixture
def flight():
    flight = Flight()
    flight.times[JUMP:] += 11
    flight.data = flight.observed(flight.psi + flight.polarisers[:, None] + 2 * flight.plate, (0, JUMP, *EDGES[1:3]))
    knees = zip(flight.sigma, flight.fknee, -flight.alpha, strict=True)
    spectra = [dense.knee(*each, 0, FSAMPLE) for each in knees]
    flight.want = dense.solve(flight.data, 7, spectra=spectra, breaks=[JUMP, EDGES[2]])[2]
    return flight


def write_tables(folder, flight, sense=1):
    for k, span in enumerate(SPANS):
        columns = {"t": 1e3 * flight.times, "hwp": sense * np.degrees(flight.plate), "state": 2 + flight.common_bad}
        hdus = [table("COMMON", ["ms", "deg"], **{key: values[span] for key, values in columns.items()})]
        for d, name in enumerate(flight.names):
            quality = fits.Column(
                "QUALITY", "I", bzero=32768, array=np.where(flight.bad[d, span], 32768, 1).astype(np.uint16)
            )
            signal = fits.Column("volts", "E", array=flight.data.signal[d, span])
            hdus.append(fits.BinTableHDU.from_columns([quality, signal], name=name))
            hdus.append(
                table(f"P{name}", theta=flight.theta[d, span], phi=flight.phi[d, span], psi=sense * flight.psi[d, span])
            )
        write(folder / f"day{k}.fits", *hdus)
    keys = {"sigma": flight.sigma, "fknee": flight.fknee, "slope": -flight.alpha, "efficiency": flight.efficiency}
    keys["psi_pol"] = sense * np.degrees(flight.polarisers)
    return Archive(folder, flight.data, None).configure(
        fsample=FSAMPLE,
        convention="COSMO" if sense > 0 else "IAU",
        detectors=[
            {"name": name} | {key: float(each[d]) for key, each in keys.items()} for d, name in enumerate(flight.names)
        ],
        pointing={"files": "day*.fits[P{detector}]"},
        components=[
            {"name": "signal", "files": "day*.fits[{detector}]", "flag_column": "QUALITY", "flag_mask": "0x8000"}
        ],
        common={
            "files": "day*.fits[COMMON]",
            "time_column": "t",
            "plate_column": "hwp",
            "flag_column": "state",
            "flag_mask": 1,
        },
    )


def from_arrays(flight, sense=1, **changes):
    arguments = {
        "psi": sense * (flight.psi + flight.polarisers[:, None]),
        "hwp_angle": sense * flight.plate,
        "convention": "COSMO" if sense > 0 else "IAU",
        "flags": np.where(flight.bad, -128, 1).astype(np.int8),
        "flag_mask": 128,
        "common_flags": flight.common_bad,
        "times": flight.times,
        "efficiency": flight.efficiency,
        "theta": flight.theta,
        "phi": flight.phi,
    }
    noise = {"sigma": flight.sigma, "fknee": flight.fknee, "slope": -flight.alpha, "kfilter": True}
    settings = {"fsample": FSAMPLE, "periods": EDGES[:2], "base_first": 7, "nside_map": 1, "cglimit": 1e-24}
    return madam.make_maps(flight.data.signal, **noise, **settings, **arguments | changes).destriped


@pytest.mark.parametrize("sense", [1, -1])
def test_tables_and_arrays_give_the_dense_map(tmp_path, flight, sense):
    assert_close(write_tables(tmp_path, flight, sense).run(kfilter=True), flight.want)
    assert_close(from_arrays(flight, sense), flight.want)
    pixels = healpy.ang2pix(1, flight.theta, flight.phi, nest=True)
    assert_close(from_arrays(flight, sense, theta=None, phi=None, pixels=pixels), flight.want)


def test_iau_angles_are_turned_before_the_rotation(flight):
    assert_close(from_arrays(flight, -1, to_galactic=True), from_arrays(flight, to_galactic=True))


@pytest.mark.parametrize(("frame", "letter"), [("equatorial", "C"), ("ecliptic", "E"), ("Galactic", "G")])
def test_arrays_name_their_frame(tmp_path, flight, frame, letter):
    result = from_arrays(flight, frame=frame, file_map=tmp_path / "map.fits")
    assert_close(result, flight.want)
    assert fits.getval(tmp_path / "map.fits", "COORDSYS", 1) == letter

    rotated = healpy.Rotator(coord=[letter, "G"])(flight.theta.ravel(), flight.phi.ravel())
    theta, phi = np.reshape(rotated, (2, *flight.theta.shape))
    want = from_arrays(flight, theta=theta, phi=phi, temperature_only=True)
    assert_close(from_arrays(flight, frame=frame, to_galactic=True, temperature_only=True), want)


def test_ignored_flags_and_clocks_name_their_setting(survey):
    survey.write_tod(lambda name, values: table(name, TIME=values, signal=values, QUALITY=0 * values))
    output = survey.command("check", "run.par")[1]
    assert "flag_column" in output and "dataset.common.time_column" in output


def test_stamps_in_another_unit_are_refused(tmp_path, flight):
    archive = write_tables(tmp_path, flight)
    archive.configure(common={"files": "day*.fits[COMMON]", "time_column": "t", "time_unit": "s"})
    assert "day0.fits[D0A]: 100% of the time stamps do not follow" in archive.refusal()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": np.arange(420) / 2.2}, "run at 2.2 Hz"),
        ({"times": np.r_[np.arange(419) / 2, np.nan]}, "sample 419 is not finite"),
        ({"efficiency": 1.1}, "from 0 to 1"),
        ({"flags": np.zeros(7, int)}, "flags must be integers or booleans that fit"),
        ({"flag_mask": -3}, "flag_mask = '-3'"),
        ({"convention": "WMAP"}, "COSMO or IAU"),
        ({"frame": "horizon"}, "ecliptic, galactic or equatorial"),
        ({"psi": None}, "hwp_angle needs psi"),
    ],
)
def test_bad_arrays_are_named(flight, changes, message):
    with pytest.raises(InputError, match=message):
        from_arrays(flight, **changes)


@given(st.sampled_from(["u1", "i2", "u2", "i4", "u4", "i8", "u8"]), st.integers(0, 999), st.integers(0, 63))
def test_every_bit_of_a_flag_column_can_be_masked(tmp_path_factory, dtype, seed, bit):
    limits, path = np.iinfo(dtype), tmp_path_factory.getbasetemp() / "bits.fits"
    values, bit = np.random.default_rng(seed).integers(limits.min, limits.max, 30, dtype), bit % limits.bits
    write(path, fits.BinTableHDU(np.rec.fromarrays([values], names="FLAG")))
    found, _, columns = find_table(path, "1")
    (read,) = TableReader().read_with_flags(found, (), columns, 0, 30)[1]
    bad = bad_samples([Flags(read, overrides.flag_mask(hex(1 << bit)))])
    assert bad.tolist() == [bool(int(value) >> bit & 1) for value in values]
